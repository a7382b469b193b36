"""Find a model from a log of inputs and readings. `Model.identify` is the public way in.

`screening` drops wild readings, `subspace` makes first guesses, `plant` refines them, `search` picks the order and the
dead times, `realisation` writes the `Model`, `trial` tests its forecasts, and `dynamics` describes it.
"""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamkf.core.arrays import Array, as_count, as_floats, as_positive
from streamkf.errors import InputError
from streamkf.identification.dynamics import Dynamics, describe
from streamkf.identification.realisation import as_model
from streamkf.identification.record import Record
from streamkf.identification.screening import Names, require_answerable, without_wild
from streamkf.identification.search import Found, polished, search
from streamkf.identification.trial import Trial, try_out
from streamkf.model import Model

HIGHEST_ORDER = 40
LARGEST = 1e100  # a larger number stands for no value, and its square would overflow
HELD_OUT = 0.25, 50_000  # the share of the rows, and the most
AHEAD = 10  # rows that a forecast looks ahead, unless the plant is slower


class Identified(NamedTuple):
    model: Model
    order: int
    dynamics: Dynamics
    wild: int
    """Readings that were left out."""
    trial: Trial | None
    """That of a model from the earlier rows alone, if they give one."""


def identify(y: Array, u: Array, dt: float, order: int | None, names: Names) -> Identified:
    """`y` is (N, m) and `u` is (N, p), with one row for each period."""
    given, u = (np.where(np.abs(each) < LARGEST, each, np.nan) for each in (y, u))
    y = without_wild(given, u)
    require_answerable(y, u, order, names)
    trial, earlier = _trial(y, u, dt, order, names)
    record = Record.of(y, u)
    found = polished(record, search(record, order, earlier and earlier.rescaled(record)))
    units = record.y_units[:, None] / record.u_units
    dynamics = describe(found.fit, found.delays, units, len(record.y), dt)
    wild = int(np.isnan(y).sum() - np.isnan(given).sum())
    return Identified(as_model(found.fit.plant, found.delays, record, dt), found.order, dynamics, wild, trial)


def _trial(y: Array, u: Array, dt: float, order: int | None, names: Names) -> tuple[Trial | None, Found | None]:
    read = np.flatnonzero(~np.isnan(y).all(axis=1))
    first = int(read[-min(int(HELD_OUT[0] * len(read)), HELD_OUT[1])])
    with suppress(InputError):
        require_answerable(y[:first], u[:first], order, names)
        record = Record.of(y[:first], u[:first])
        found = polished(record, search(record, order))
        modes = describe(found.fit, found.delays, np.ones(1), first, 1.0).modes
        slowest = max((1 / abs(mode.pole) for mode in modes if mode.settles and mode.driven), default=0.0)
        if any(mode.driven and not mode.settles for mode in modes):
            slowest = max(slowest, first / 100)
        steps = min(
            max(round(slowest) + max(found.delays, default=0), AHEAD), max((len(y) - first) // 5, 1), first // 2
        )
        return try_out(as_model(found.fit.plant, found.delays, record, dt), y, u, first, steps), found
    return None, None


def identify_model(y: ArrayLike, u: ArrayLike | None, dt: float, order: int | None) -> Model:
    """`Model.identify`."""
    readings = _table("y", y)
    inputs = readings[:, :0] if u is None else _table("u", u, least=0)
    if len(inputs) != len(readings):
        raise InputError(f"u must have one row for each of the {len(readings)} rows of y, got {len(inputs)}")
    if order is not None and as_count("order", order) > HIGHEST_ORDER:
        raise InputError(f"order must be at most {HIGHEST_ORDER}, got {order}")
    names = Names([f"channel {j}" for j in range(readings.shape[1])], [f"input {j}" for j in range(inputs.shape[1])])
    found = identify(readings, inputs, as_positive("dt", dt), order and int(order), names)
    if not found.trial:
        warnings.warn("the identified model is untested: the log cannot spare its last rows for that", stacklevel=3)
    elif not found.trial.better:
        ratios = ", ".join(f"{ratio:.3g}" for ratio in np.divide(*found.trial.errors()))
        warnings.warn(
            f"the identified model is no better than a preset: in the last {len(found.trial.y)} rows, its forecasts "
            f"{found.trial.steps} rows ahead have {ratios} times the error. See `choose_model`",
            stacklevel=3,
        )
    return found.model


def _table(name: str, value: ArrayLike, least: int = 1) -> Array:
    table = as_floats(name, value)
    if table.ndim not in (1, 2) or (table.ndim == 2 and table.shape[1] < least):
        raise InputError(f"{name} must have one row for each sample, got shape {table.shape}")
    return table if table.ndim == 2 else table[:, None]
