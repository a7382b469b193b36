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
    """Filter streams from ZeroMQ or MQTT, and publish the estimates.

    CONFIG is a TOML file with the sockets and the models. A line that starts with "ready" goes to standard error
    once the sockets are open. SIGTERM or Ctrl-C answers queued messages for up to 2 seconds, saves, and exits.
    SIGUSR1 reloads the models, the allowed keys, and the brokers' passwords and certificates.
    """
    # Nothing is taken in until the service takes the signal over, and the compiler would swallow an exception.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    if hasattr(signal, "SIGUSR1"):  # it waits until the service is ready, where it would have killed the process
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    _allow_many_connections()
    gc.disable()  # until it is ready: the imports make no garbage, and looking for it slows them by a fifth
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and idle BLAS threads spin

    import logging

    from streamkf.cli._warm_up import warm_up
    from streamkf.service.failures import TRY_AGAIN, PassingError
    from streamkf.service.main import serve
    from streamkf.service.settings.config import Setup, load_setup

    log = logging.getLogger("streamkf")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)

    def read() -> Setup:
        setup = load_setup(config)
        warm_up(setup, config, log.info)
        return setup

    try:
        saved = serve(read)
    except PassingError as error:
        log.error("Error: %s", error)
        sys.exit(TRY_AGAIN)
    if not saved:
        raise click.ClickException("the last checkpoint failed, so what was learned since the one before is lost")


def _allow_many_connections() -> None:
    """Each connected sensor takes a descriptor, and the usual soft limit is 1,024."""
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
