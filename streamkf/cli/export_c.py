"""`streamkf export-c`: a learned filter as a C header."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from streamkf.errors import InputError
from streamkf.support.files import Replacement, require_apart

if TYPE_CHECKING:
    from streamkf.filter import AdaptiveFilter

SQLITE = b"SQLite format 3\0"
NAMES_LISTED = 12


@click.command("export-c")
@click.argument("saved", type=click.Path(exists=True, dir_okay=False))
@click.option("--stream", metavar="NAME", help="The stream to export, where SAVED holds several.")
@click.option("-o", "--output", metavar="OUT.h", default="-", help="Write the header here. [default: stdout]")
@click.option(
    "--type",
    "real",
    type=click.Choice(["double", "float"]),
    default="double",
    show_default=True,
    help="The C type of all numbers.",
)
@click.option("--name", default="streamkf", show_default=True, help="The prefix of every C identifier.")
def command(saved: str, stream: str | None, output: str, real: str, name: str) -> None:
    """Write a learned filter as one C99 header.

    SAVED is a file from `streamkf filter --save`, the bytes of `AdaptiveFilter.to_bytes`, or a service's store.
    """
    from streamkf.export.header import c_header, caveats

    require_apart({"--output": None if output == "-" else output}, {"SAVED": saved})
    with open(saved, "rb") as file:
        is_store = file.read(len(SQLITE)) == SQLITE
    filter, columns, states = (_from_store(saved, stream), [], []) if is_store else _from_file(saved, stream)
    header = c_header(filter, name, real, columns, states)
    if output == "-":
        click.echo(header, nl=False)
    else:
        with Replacement(output) as target:
            target.write(header.encode())
    for caveat in caveats(filter):
        click.echo(f"note: {caveat}", err=True)
    if filter.learn and (verdict := filter.diagnose().verdict) != "converged":
        click.echo(f"note: the gain is fixed from here on, and the filter's verdict was '{verdict}'", err=True)


def _from_store(path: str, stream: str | None) -> "AdaptiveFilter":
    from streamkf.service.state.store import read_filters, read_rows

    chosen = _choose(path, stream, (row.name for row in read_rows(path)))
    return dict(read_filters(path, chosen))[chosen]


def _from_file(path: str, stream: str | None) -> tuple["AdaptiveFilter", list[str], list[str]]:
    from streamkf.offline import saved
    from streamkf.offline.columns import state_names
    from streamkf.offline.model_tables import spec_for

    run = saved.load(path)
    chosen = _choose(path, stream, run.filters)
    filter = saved.revive(run.filters[chosen], path)
    spec = spec_for(run.recipe.specs(), chosen or None) if run.recipe else None
    return filter, run.columns + run.inputs, state_names(filter.model, run.columns, spec)


def _choose(path: str, stream: str | None, streams: Iterable[str]) -> str:
    from streamkf.reader.cells import quoted

    names = list(streams)
    if stream in names or (stream is None and len(names) == 1):
        return names[0] if stream is None else stream
    if not any(names):
        raise InputError(
            f"{path} holds one filter with no name: leave out --stream" if names else f"{path} holds no streams"
        )
    listed = ", ".join(map(quoted, names[:NAMES_LISTED])) + (", ..." if len(names) > NAMES_LISTED else "")
    problem = f"holds {len(names)} streams" if stream is None else f"has no stream {quoted(stream)}"
    raise InputError(f"{path} {problem}. Choose one with --stream: {listed}")
