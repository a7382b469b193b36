"""`streamkf export-c`: a filter as a C header."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from streamkf.cli._modelling import device_options, make_recipe, model_file
from streamkf.errors import InputError
from streamkf.support.files import Replacement, require_apart

if TYPE_CHECKING:
    from streamkf.filter import AdaptiveFilter

SQLITE = b"SQLite format 3\0"
NAMES_LISTED = 12


@click.command("export-c")
@click.argument("saved", type=click.Path(exists=True, dir_okay=False), required=False)
@click.option("--learn", is_flag=True, help="Write the whole filter, which follows moves and goes on learning.")
@click.option("--stream", metavar="NAME", help="The stream to export, where SAVED or a model's file holds several.")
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
@click.option("--dims", type=click.IntRange(1), metavar="N", help="The preset has N axes. [default: 1]")
@device_options
def command(
    saved: str | None, learn: bool, stream: str | None, output: str, real: str, name: str, **modelling: Any
) -> None:
    """Write a filter as one C99 header: with --learn the whole of it, and otherwise its fixed gain.

    SAVED is a file from `streamkf filter --save`, the bytes of `AdaptiveFilter.to_bytes`, or a service's store.
    With --learn, --model and --dt can take its place, and no log is needed.
    """
    from streamkf.export.header import c_header, caveats
    from streamkf.export.learning import learning_header

    given = {key: value for key, value in modelling.items() if value is not None}
    if saved and given:
        option = next(iter(given)).replace("_", "-")
        raise InputError(f"--{option} cannot go with SAVED, which has its own model and settings")
    if not saved and not (learn and "model" in given):
        raise InputError("give SAVED, or start from nothing with --learn --model PRESET --dt SECONDS")
    sources = {"SAVED": saved, "--model": model_file(given.get("model"))}
    require_apart({"--output": None if output == "-" else output}, sources)
    filter, columns, states = _from_saved(saved, stream) if saved else (_from_model(stream, **modelling), [], [])
    header = (learning_header if learn else c_header)(filter, name, real, columns, states)
    if output == "-":
        click.echo(header, nl=False)
    else:
        with Replacement(output) as target:
            target.write(header.encode())
    if learn:
        return
    for caveat in caveats(filter):
        click.echo(f"note: {caveat}", err=True)
    if filter.learn and (verdict := filter.diagnose().verdict) != "converged":
        click.echo(f"note: the gain is fixed from here on, and the filter's verdict was '{verdict}'", err=True)


def _from_model(stream: str | None, dt: float | None, dims: int | None, **options: Any) -> "AdaptiveFilter":
    from streamkf.filter import AdaptiveFilter
    from streamkf.offline.model_tables import MOST_CHANNELS, Sizes, build_model, spec_for
    from streamkf.reader import ReadOptions

    recipe = make_recipe(ReadOptions(), None, **options)
    if recipe.incomplete:
        raise InputError(
            "with no log, --model must name a preset or a file. An oscillator needs --frequency, and seasonal --period"
        )
    spec = spec_for(recipe.specs(), stream)
    if dt is None and spec.dt is None:
        raise InputError("with no log, give --dt: the usual time between samples, in seconds")
    if dims and (spec.dims or not spec.preset):
        raise InputError("--dims is for a preset that does not state its `dims`")
    if dt and spec.dt and dt != spec.dt:
        raise InputError(f"--dt is {dt:g}, but the model's file has dt = {spec.dt:g}")
    dims, dt = dims or spec.dims or 1, dt or spec.dt or 1.0
    if (channels := dims * (spec.sensors or 1)) > MOST_CHANNELS:
        raise InputError(f"the model has {channels} channels, over the limit of {MOST_CHANNELS}")
    gain = recipe.input_gain
    model = spec.model(dt, dims) if gain is None else build_model(spec, dt, Sizes(channels, dims, 0), gain)
    return AdaptiveFilter(model, **spec.settings())


def _from_saved(path: str, stream: str | None) -> tuple["AdaptiveFilter", list[str], list[str]]:
    with open(path, "rb") as file:
        is_store = file.read(len(SQLITE)) == SQLITE
    return (_from_store(path, stream), [], []) if is_store else _from_file(path, stream)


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
