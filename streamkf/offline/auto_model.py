"""Complete a model from the log itself: `--model auto`, and a cycle whose period was not given."""

import glob
import shlex
from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from streamkf.choice import as_table, as_toml, channels
from streamkf.choice.contest import choose_axis, fit_cycle
from streamkf.errors import InputError
from streamkf.offline.lookahead import sensor_intervals
from streamkf.offline.model_tables import AUTO, Recipe
from streamkf.offline.stream import Rows
from streamkf.options import Options
from streamkf.reader.cells import quoted
from streamkf.reader.period import find_period
from streamkf.spec import Axis

MOST_CHOSEN = 64  # channels, over all streams, that get a choice of their own


def complete(recipe: Recipe, first: dict[str, Rows], names: list[str], dt: float | None) -> Recipe:
    """Return the recipe with tables that need no more of the log. `names` are the measured columns.

    The busiest streams choose for themselves, and all others take the commonest of those choices.
    """
    (wanted,) = recipe.tables
    seen = sorted(first.items(), key=lambda item: -len(item[1].y))
    chosen = {
        stream: _choose(wanted, recipe.settings, rows, names, dt)
        for stream, rows in seen[: max(MOST_CHOSEN // len(names), 1)]
    }
    if not (found := Counter(axes for axes in chosen.values() if None not in axes)):
        lacking = names[next(iter(chosen.values())).index(None)]
        option = "--frequency" if wanted["preset"] == "oscillator" else "--period"
        raise InputError(f"column {quoted(lacking)} shows no cycle. Give {option}, or --model {AUTO}")
    usual = found.most_common(1)[0][0]
    tables = [
        {"streams": glob.escape(stream)} | as_table(list(filter(None, axes)), sized=False)
        for stream, axes in chosen.items()
        if axes in found and axes != usual
    ]
    return msgspec.structs.replace(recipe, tables=[*tables, as_table(list(filter(None, usual)), sized=False)])


def _choose(
    wanted: dict[str, Any], settings: dict[str, Any], rows: Rows, names: list[str], dt: float | None
) -> tuple[Axis | None, ...]:
    period = None if rows.t is None else find_period(sensor_intervals(rows.t, rows.y))
    t = None if period and period.stamps == "bunched" and settings.get("timing") != "exact" else rows.t
    options = Options(**{key: value for key, value in settings.items() if key in Options.__struct_fields__})
    if isinstance(options.wrap, list) and len(options.wrap) != len(names):
        raise InputError(f"--wrap must be one period, or one for each of the {len(names)} columns")
    if len(options._ranges()) not in (1, len(names)):
        raise InputError(f"--valid must be one range, or one for each of the {len(names)} columns")
    first = np.s_[:, : max(len(names) // settings.get("sensors", 1), 1)]
    found = channels(rows.y[first], t, rows.accuracy, dt or (period.seconds if period else 1.0), options)
    if wanted["preset"] == AUTO:
        return tuple(map(choose_axis, found))
    return tuple(fit_cycle(channel, Axis(**wanted)) for channel in found)


def report(recipe: Recipe, names: list[str], periods: dict[str, float]) -> Iterator[str]:
    """Yield the lines that tell what was chosen, in forms that can be used again. `periods` are the streams' own."""
    last = recipe.tables[-1]
    if len(recipe.tables) == 1 and "preset" in last and "B" not in last:
        words = [word for key, value in last.items() for word in (f"--{key}", str(value))[: 1 + (value is not True)]]
        yield f"Chosen from the log: {shlex.join(['--model', *words[1:]])}"
        yield "The same as a model file, or for the service:"
    else:
        yield f"Chosen from the log for {', '.join(map(quoted, names))}, as a model file or for the service:"
    own = {glob.escape(stream): dt for stream, dt in periods.items()}
    served = {table.get("streams") for table in recipe.tables}
    usual = Counter([dt for stream, dt in own.items() if stream not in served] or own.values()).most_common(1)[0][0]
    dims = len(names) // recipe.settings.get("sensors", 1)
    for table in recipe.tables:
        sizes = {"dims": dims} if dims > 1 and "preset" in table else {}
        whole = table | sizes | {"dt": own.get(table.get("streams", "*"), usual)} | recipe.settings
        if "valid" in whole:  # TOML has no None
            ranges = [list(ends) for ends in Options(valid=recipe.settings["valid"])._ranges()]
            whole["valid"] = ranges if len(ranges) > 1 else ranges[0]
        yield from (f"  {line}" for line in ["[[model]]", *as_toml(whole).split("\n")])
