"""`streamkf serve`."""

import gc
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import click


@click.command("serve")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """Filter streams from ZeroMQ, and publish the estimates.

    CONFIG is a TOML file with the sockets and the models. A line that starts with "ready" goes to standard error
    once the sockets are open. SIGTERM or Ctrl-C finishes the messages taken in, saves, and exits.
    """
    # Nothing is taken in until the service takes the signal over, and the compiler would swallow an exception.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    _allow_many_connections()
    gc.disable()  # until it is ready: the imports make no garbage, and looking for it slows them by a fifth
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and idle BLAS threads spin

    import logging

    from streamkf.cli._warm_up import warm_up
    from streamkf.service.config import load_setup
    from streamkf.service.server import serve

    log = logging.getLogger("streamkf")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    setup = load_setup(config)
    warm_up(setup, config, log.info)
    if not serve(setup):
        raise click.ClickException("the last checkpoint failed: the store holds the state of the one before")


def _allow_many_connections() -> None:
    """Each connected sensor takes a descriptor, and the usual soft limit is 1,024."""
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
