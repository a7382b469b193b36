"""Find a model from a log of inputs and readings. `Model.identify` is the public way in.

`record` checks the log, `fit` fits a plant to it, and `search` chooses the order and the dead times. `realisation`
writes the plant as a `Model`, `dynamics` describes it, and `trial` tests its forecasts.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from streamkf.core.arrays import Array, as_count, as_floats, as_positive
from streamkf.errors import InputError
from streamkf.identification.dynamics import Dynamics, describe
from streamkf.identification.fit import WORK, refine, score
from streamkf.identification.realisation import as_model, noise_sources
from streamkf.identification.record import Record, require_answerable, without_wild
from streamkf.identification.search import retimed, search
from streamkf.identification.trial import Trial, try_out
from streamkf.model import Model

HIGHEST_ORDER = 40
LARGEST = 1e100  # a larger number stands for no value, and its square would overflow
MOST_SEARCHED = 10_000  # readings on which plants compete
RESTED = 3000  # rows, beyond which the state at the start matters little
FINALISTS = 6
HELD_OUT = 0.25, 50_000  # the share of the rows, and the most
PLENTY = 100_000  # rows, beyond which a model that passed its trial is not fitted again to all
UNTESTED = "untested, since the rows before the last quarter of the log do not give a model by themselves"


class Identified(NamedTuple):
    model: Model
    dynamics: Dynamics
    wild: int
    """Readings that were left out."""
    trial: Trial | None
    """That of a model from the earlier rows alone, if they give one."""


def identify(y: Array, u: Array, dt: float, order: int | None, names: Sequence[str]) -> Identified:
    """`y` is (N, m) and `u` is (N, p), with one row for each period. `names` are those of their columns."""
    with threadpool_limits(1):  # the matrices are small: on a busy machine, BLAS threads take nine times as long
        given, u = (np.where(np.abs(each) < LARGEST, each, np.nan) for each in (y, u))
        require_answerable(given, u, order, names)  # which the search for wild readings relies on
        y, trial = without_wild(given, u), None
        read = np.flatnonzero(~np.isnan(y).all(axis=1))
        first = int(read[-min(int(HELD_OUT[0] * len(read)), HELD_OUT[1])])
        with suppress(InputError):
            model, dynamics = _fitted(y[:first], u[:first], dt, order, names)
            trial = try_out(model, y, u, first, dynamics.response_time)
        if not (trial and trial.better and len(read) > PLENTY):
            model, dynamics = _fitted(y, u, dt, order, names)
        return Identified(model, dynamics, int(np.isnan(y).sum() - np.isnan(given).sum()), trial)


def _fitted(y: Array, u: Array, dt: float, order: int | None, names: Sequence[str]) -> tuple[Model, Dynamics]:
    require_answerable(y, u, order, names)
    record = Record.of(y, u)
    excerpt = record.excerpt(MOST_SEARCHED // min(y.shape[1], 4))
    if not (fits := search(excerpt, order)[:FINALISTS]):
        raise InputError("no linear model fits the log" + f" with order {order}" * bool(order))
    # A filter's noise has less freedom than a plant's L and S.
    plant = min(fits, key=lambda fit: fit.score + len(excerpt.y) * noise_sources(fit.plant, len(excerpt.y))[1]).plant
    fit = refine(plant, record := record.excerpt(max(int(WORK / plant.work / 4), MOST_SEARCHED)), work=4 * WORK)
    if len(record.y) <= RESTED and u.size:  # a short test learns much from a start at rest, if it had one
        fit = min(fit, retimed(refine(fit.plant, rested := record.rested()), rested), key=score)
    return as_model(fit.plant, record, dt), describe(fit, record, dt)


def identify_model(y: ArrayLike, u: ArrayLike | None, dt: float, order: int | None) -> Model:
    """`Model.identify`."""
    readings = _table("y", y, 1)
    inputs = readings[:, :0] if u is None else _table("u", u, 0)
    if len(inputs) != len(readings):
        raise InputError(f"u must have one row for each of the {len(readings)} rows of y, got {len(inputs)}")
    if order is not None and as_count("order", order) > HIGHEST_ORDER:
        raise InputError(f"order must be at most {HIGHEST_ORDER}, got {order}")
    names = [*(f"channel {j}" for j in range(readings.shape[1])), *(f"input {j}" for j in range(inputs.shape[1]))]
    model, _, _, trial = identify(readings, inputs, as_positive("dt", dt), order and int(order), names)
    if not trial:
        warnings.warn(f"the identified model is {UNTESTED}", stacklevel=3)
    elif not trial.better:
        ratios = ", ".join(f"{ratio:.3g}" for ratio in np.divide(*trial.errors))
        warnings.warn(
            f"the identified model is not clearly better than a preset: in the last {len(trial.y)} rows"
            f"{', where no input moves' * trial.idle}, its forecasts {trial.steps} rows ahead have {ratios} times the "
            "error. See `choose_model`",
            stacklevel=3,
        )
    return model


def _table(name: str, value: ArrayLike, fewest_columns: int) -> Array:
    table = as_floats(name, value)
    if table.ndim not in (1, 2) or (table.ndim == 2 and table.shape[1] < fewest_columns):
        raise InputError(f"{name} must have one row for each sample, got shape {table.shape}")
    return table if table.ndim == 2 else table[:, None]
