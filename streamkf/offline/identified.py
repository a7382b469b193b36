"""Find a model's matrices from the log itself: `--model identify`, and `--model auto` with inputs."""

import glob
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.ndimage import uniform_filter1d

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.identification import Identified, identify
from streamkf.identification.record import LONGEST_GAP, held
from streamkf.model import Model
from streamkf.offline import auto_model
from streamkf.offline.columns import distinct
from streamkf.offline.lookahead import sensor_intervals
from streamkf.offline.model_tables import AUTO, Recipe, short_period
from streamkf.offline.stream import Rows
from streamkf.options import Options
from streamkf.reader import LogReader
from streamkf.reader.cells import quoted
from streamkf.reader.period import find_period

MOST_STREAMS = 8  # that are identified: each takes seconds
PHASE_ROWS = 21  # stamps whose mean places the grid
BEAT_ROWS = 1000  # stamps that are searched for the grid's period
NO_WORSE = 1.1  # times a preset's error


class Attempt(NamedTuple):
    """What came of one stream."""

    found: Identified | str
    """Or why nothing was."""
    used: bool
    rows: int
    times: Array
    """Of each period."""


def complete(
    recipe: Recipe, first: dict[str, Rows], log: LogReader, dt: float | None
) -> tuple[Recipe, dict[str, Attempt]]:
    """Return the recipe with tables that need no more of the log. Streams with no model of their own get presets."""
    insisted, tables, attempts = recipe.tables[0]["preset"] != AUTO, [], {}
    for name, rows in sorted(first.items(), key=lambda item: -len(item[1].y))[:MOST_STREAMS]:
        try:
            y, u, times, period = _on_grid(rows, recipe.settings, dt)
            found = identify(y, u, period, None, list(map(quoted, [*log.columns, *log.inputs])))
        except InputError as error:
            if insisted and len(first) == 1:
                raise
            attempts[name] = Attempt(str(error), False, len(rows.y), np.empty(0))
            continue
        # Inputs that stand still give a model no chance to win.
        trial = found.trial
        used = insisted or not trial or trial.better or (trial.idle and np.divide(*trial.errors).max() < NO_WORSE)
        attempts[name] = Attempt(found, bool(used), len(rows.y), times)
        if used:
            tables.append(({"streams": glob.escape(name)} if name else {}) | _as_table(found.model, log.columns))
    if tables and "streams" not in tables[0]:
        return replace(recipe, tables=tables), attempts
    presets = auto_model.complete(replace(recipe, tables=[{"preset": AUTO}]), first, log.columns, dt)
    for table, spec in zip(presets.tables, presets.specs(), strict=True):
        if table.get("streams", "*") not in [each["streams"] for each in tables]:
            axes = replace(spec, sensors=None).model(short_period(spec), len(log.columns) // (spec.sensors or 1))
            tables.append(table | ({"B": [[0] * len(log.inputs)] * axes.n} if log.inputs else {}))
    return replace(recipe, tables=tables), attempts


def _on_grid(rows: Rows, settings: dict[str, Any], dt: float | None) -> tuple[Array, Array, Array, float]:
    """Return the readings, the inputs and the time of each period, and the period. A long gap is shortened."""
    if refused := [key for key in ("sensors", "counter") if settings.get(key)]:
        raise InputError(f"a model cannot be identified with --{refused[0]}")
    y, u = rows.y.copy(), rows.y[:, :0] if rows.u is None else rows.u
    low, high = np.transpose(Options(valid=settings.get("valid"))._ranges())
    wrap = np.array(settings.get("wrap") or 0, float, ndmin=1)
    if {len(low), len(wrap)} - {1, y.shape[1]}:
        raise InputError(f"--valid and --wrap must each have one value, or one for each of the {y.shape[1]} columns")
    y[(y < low) | (y > high)] = np.nan
    for column, turn in zip(y.T, np.broadcast_to(wrap, y.shape[1]), strict=True):
        if turn:
            column[np.isfinite(column)] = np.unwrap(column[np.isfinite(column)], period=turn)
    period = None if rows.t is None else find_period(sensor_intervals(rows.t, y))
    stated, dt = dt, dt or (period.seconds if period else 1.0)
    if rows.t is None or not period or period.stamps == "bunched":
        return y, u, (0 if rows.t is None else np.nan_to_num(rows.t[0])) + dt * np.arange(len(y)), dt
    places, t = np.arange(len(y)), held(rows.t[:, None])[:, 0]
    dt = stated or _sharpened(dt, rows.t[~np.isnan(rows.t)][:BEAT_ROWS])
    t += dt * (places - np.maximum.accumulate(places * ~np.isnan(rows.t)))  # a row without a stamp follows the last
    ticks = (t - t[0]) / dt
    phase = np.unwrap(np.angle(uniform_filter1d(np.exp(2j * np.pi * ticks), PHASE_ROWS))) / (2 * np.pi)
    steps = np.diff(np.rint(ticks - phase), prepend=0)
    cells = np.cumsum(np.where(np.abs(steps) > LONGEST_GAP, LONGEST_GAP + 2, steps)).astype(int)
    cells -= cells.min()
    table = np.full((cells.max() + 1, y.shape[1] + u.shape[1]), np.nan)
    for j, column in enumerate(np.hstack([y, u]).T):  # of several in one period, the first reading and the last input
        given = np.flatnonzero(~np.isnan(column))[:: 1 if j < y.shape[1] else -1]
        filled, firsts = np.unique(cells[given], return_index=True)
        table[filled, j] = column[given[firsts]]
    filled, firsts = np.unique(cells, return_index=True)
    return table[:, : y.shape[1]], table[:, y.shape[1] :], np.interp(np.arange(len(table)), filled, t[firsts]), dt


def _sharpened(dt: float, t: Array) -> float:
    """Return the period near `dt` at which the stamps beat. Their intervals miscount it, if they scatter widely."""
    ticks = (t - t[0]) / dt
    ticks, rates = ticks[np.abs(ticks) < BEAT_ROWS], np.linspace(0.8, 1.2, 4 * BEAT_ROWS + 1)
    beats = np.array([abs(np.exp(2j * np.pi * rate * ticks).sum()) for rate in rates])
    clear = beats.max() > max(2 * beats[len(rates) // 2], 4 * len(ticks) ** 0.5)  # beyond chance, and beyond dt's own
    return float(f"{dt / rates[beats.argmax()]:.4g}") if clear else dt


def _as_table(model: Model, columns: list[str]) -> dict[str, Any]:
    """The numbers are rounded before they are used, so the printed table gives the very same estimates."""
    matrices = {"A": model.A, "B": model.B, "H": model.H, "noise_input": model._traits.G}
    rounded = {
        key: [[int(x) if x in (0, 1) else float(f"{x:.10g}") for x in row] for row in matrix]
        for key, matrix in matrices.items()
        if matrix is not None
    }
    return {"dt": model.dt, "states": distinct([*columns, *model.states[model.m :]], range(model.m))} | rounded
