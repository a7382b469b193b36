"""`streamkf serve`."""

import gc
import os
import signal
import sys
from pathlib import Path

import click


@click.command("serve")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """Filter streams from ZeroMQ, and publish the estimates.

    CONFIG is a TOML file with the sockets and the models. A line that starts with "ready" goes to standard error
    once the sockets are open. SIGTERM or Ctrl-C finishes the messages taken in, saves, and exits.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # nothing has been taken in until the service takes over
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
