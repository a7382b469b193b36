"""The best answer for a whole log."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamkf.core.arrays import Array
from streamkf.filter import AdaptiveFilter
from streamkf.filtering import samples, setup
from streamkf.filtering.floor import raise_to_floor
from streamkf.filtering.passes import Passes
from streamkf.kernels.advance import MISSING, OK, OUTLIER, PARTIAL, STATUSES, TOO_LATE
from streamkf.kernels.memory import Memory
from streamkf.model import Model
from streamkf.nonlinear import setup as nonlinear
from streamkf.nonlinear.functions import FunctionError
from streamkf.nonlinear.model import NonlinearModel
from streamkf.nonlinear.stepper import Stepper
from streamkf.results import state_frame

if TYPE_CHECKING:
    import pandas as pd

_PIECE = 2**16  # samples that the live filter answers at once
_ROUNDING = 1e-9  # of a model that was printed with ten digits


@dataclass(frozen=True, repr=False, eq=False)
class Smoothed:
    """Each sample's estimate from the whole log, in the order of the rows that were given."""

    state: Array
    """x(t|N), (N, n)."""
    std: Array
    """The standard deviation of each state's error. NaN if the log is too short to show its noise."""
    outliers: NDArray[np.bool_]
    """Which readings were left out, (N, m)."""
    known: NDArray[np.bool_]
    """Which states have an estimate, (N, n). Where no reading at all tells of a state, its 0.0 stands for nothing."""
    filter: AdaptiveFilter
    """The live filter at the end of the log: to diagnose, to save, or to go on with."""
    _status: NDArray[np.int8]
    _index: Any = field(default=None)

    @property
    def status(self) -> NDArray[np.str_]:
        """Each sample's status, as in `Estimate`. Since the log is put in order, only a duplicate is "late"."""
        statuses: NDArray[np.str_] = np.array(STATUSES)[self._status]
        return statuses

    def to_frame(self) -> "pd.DataFrame":
        """Return the states by name, their error bars and the status, on y's own index."""
        state = np.where(self.known, self.state, np.nan)
        return state_frame(self.filter.model.states, state, self.std, [("status", self.status)], self._index)

    def __len__(self) -> int:
        return len(self.state)

    def __repr__(self) -> str:
        return f"<Smoothed estimates of {self.state.shape[1]} states for {len(self)} samples>"


def smooth(
    model: Model,
    y: ArrayLike,
    u: ArrayLike | None = None,
    t: Any = None,
    seq: ArrayLike | None = None,
    accuracy: ArrayLike | None = None,
    H: ArrayLike | None = None,
    extra: ArrayLike | None = None,
    **settings: Any,
) -> Smoothed:
    """Learn the noise from a whole log, and estimate each sample's state from the samples before and after it.

    The samples are those of `AdaptiveFilter.run`, in any order if they have stamps. `settings` are the keyword
    arguments of `AdaptiveFilter`.

    >>> t = np.arange(500) / 50
    >>> y = np.sin(t) + np.random.default_rng(0).normal(scale=0.05, size=500)
    >>> result = smooth(Model.constant_acceleration(0.02), y)
    >>> bool(np.std(result.state[:, 1] - np.cos(t)) < 0.05)  # differences of y would be off by 3.5
    True
    """
    live = AdaptiveFilter(model, **settings)
    rows = live._rows(y, u, t, seq, accuracy, H, extra)
    order = samples.time_order(model, rows)
    rows = rows if order is None else rows[order]
    late = np.zeros(len(rows), bool)
    for start in range(0, len(rows), _PIECE):
        try:
            late[start : start + _PIECE] = live._answer_all(rows[start : start + _PIECE])[live._many.status] == TOO_LATE
        except FunctionError as error:
            error.row = start + (error.row or 0) if order is None else int(order[start + (error.row or 0)])
            raise

    origin = np.zeros(model.n)
    if isinstance(model, NonlinearModel):
        f = nonlinear.fresh(model, live.options, live._memory.survey.start, traced=True)
        passes = Passes(f, rows, lambda memory: Stepper(model, memory).advance)
    else:
        given = {name: settings[name] for name in ("gain", "innovation_cov", "state", "excess_cov") if name in settings}
        f = setup.fresh(model, live.options, live.learn, **given, traced=True)
        if H is None and "state" not in given:
            origin = _centre_inputs(model, rows)
        passes = Passes(f, rows)
    state, std = np.zeros((len(rows), model.n)), np.zeros((len(rows), model.n))
    known, scaled = passes.smooth(state, std) if len(rows) else np.zeros((2, model.n), bool)
    raise_to_floor(f, rows, passes.outliers, state, std)
    state += origin
    np.sqrt(np.maximum(std, 0.0, out=std), out=std)
    state[:, ~known], std[:, ~scaled] = 0.0, np.nan
    _wrap(f, rows, state)

    read, outliers = np.isfinite(rows[:, : model.m]).sum(axis=1, dtype=np.int32), passes.outliers
    del rows, passes
    kinds = np.array([TOO_LATE, OUTLIER, OK, PARTIAL, MISSING], np.int8)
    status = np.select([late, outliers.any(axis=1), read == model.m, read > 0], list(kinds[:-1]), kinds[-1])
    for values in () if order is None else (state, std, outliers, status):
        values[order] = values.copy()
    index = getattr(y, "index", None) if hasattr(y, "iloc") else None
    return Smoothed(state, std, outliers, np.broadcast_to(known, state.shape), live, status, index)


def _centre_inputs(model: Model, rows: Array) -> Array:
    """Take their first values off the inputs, if hidden states can stand for those, and return these states.

    An identified model has such states. Under a large offset they would be further from 0 than a vague start reaches.
    """
    if model.B is None or model._traits.F or not model._traits.G or not len(rows):
        return np.zeros(model.n)
    u = rows[:, model.m : model.m + model.p]
    first = np.nan_to_num(u[np.isfinite(u).argmax(axis=0), range(model.p)])
    at_rest, pushes = np.vstack([np.eye(model.n) - model.A, model.H]), np.pad(model.B, ((0, model.m), (0, 0)))
    states = np.linalg.lstsq(at_rest, pushes)[0]
    first *= np.abs(at_rest @ states - pushes).max(axis=0) <= _ROUNDING * np.abs(states).max(axis=0)
    u -= first
    return np.asarray(states @ first)


def _wrap(f: Memory, rows: Array, state: Array) -> None:
    """Turn each angle back into the range of its readings, where a whole turn changes nothing else."""
    for j in np.flatnonzero(f.settings.wrap * f.system.still):
        period, signed = f.settings.wrap[j], (rows[:, j] < 0).any()
        state -= np.outer(period * np.floor(state @ f.system.H[j] / period + signed / 2), f.system.rest[j])
