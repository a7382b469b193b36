"""`streamkf forget`."""

from pathlib import Path

import click


@click.command("forget")
@click.argument("store", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("streams")
def command(store: Path, streams: str) -> None:
    """Delete saved streams, so that they start anew.

    STREAMS is a name, or a glob such as 'boiler/*'. The service must be stopped: while it runs, use `streamkf ask`.
    """
    from contextlib import closing

    from streamkf.errors import InputError
    from streamkf.service.state.store import Store

    with closing(Store(store)) as opened:
        count = opened.forget(streams)
    if not count:
        raise InputError(f"{store} has no stream that matches {streams!r}")
    click.echo(f"forgot {count} stream{'s' * (count != 1)}")
