"""What a filter gives back."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.core.structure import blocks, samples_at_once
from streamkf.kernels.advance import OK, REJECTED, STATUSES, UNSEEN
from streamkf.model import Model

if TYPE_CHECKING:
    import pandas as pd

Cause = Literal[
    "too few samples",
    "no readings",
    "dropped readings",
    "missing dynamics",
    "noise too small",
    "correlated error",
    "uneven times",
    "stuck sensor",
    "diverged",
]
_STATUSES = np.array(STATUSES)


class Columns:
    """The index of each field in one of the kernels' rows of answers, or in `many` of them."""

    def __init__(self, model: Model, error_bars: bool, many: bool) -> None:
        n, m, self.names, self.m = model.n, model.m, model.states, model.m
        ends = np.cumsum([0, n, n, m, m, m, 1, n * error_bars]).tolist()
        fields: list[Any] = [slice(*pair) for pair in pairwise(ends)]
        fields[5], self.width = ends[5], ends[-1]
        if many:
            fields = [(slice(None), field) for field in fields]
        self.state: slice = fields[0]
        self.predicted: slice = fields[1]
        self.innovation: slice = fields[2]
        self.innovation_std: slice = fields[3]
        self.outliers: slice = fields[4]
        self.status = fields[5]
        self.std = fields[-1] if error_bars else None
        self.at_once = samples_at_once(model.A, model.H)
        self.witness = np.full(n, -1)  # for each state, a channel of its block
        for states, channels in blocks(model.A, model.H):
            self.witness[states] = channels[0] if len(channels) else -1


@lru_cache(maxsize=64)
def columns(model: Model, names: tuple[str, ...], error_bars: bool) -> tuple[Columns, Columns]:
    """Return the columns for one row and for many, shared by all filters. Equal models may differ in their names."""
    return Columns(model, error_bars, False), Columns(model, error_bars, True)


class _Answers:
    """Fields are cut from the kernels' rows only when they are asked for, which keeps `step` quick."""

    __slots__ = ("_columns", "_rows")
    _columns: Columns
    _rows: Array

    @property
    def state(self) -> Array:
        """x(t|t), the estimate after this sample."""
        return self._rows[self._columns.state]

    @property
    def predicted(self) -> Array:
        """x(t|t-1), the estimate before this sample."""
        return self._rows[self._columns.predicted]

    @property
    def innovation(self) -> Array:
        """y - H `predicted`. NaN where y is missing or late."""
        return self._rows[self._columns.innovation]

    @property
    def innovation_std(self) -> Array:
        """The standard deviation that the filter expected of each innovation. NaN for a late sample."""
        return self._rows[self._columns.innovation_std]

    @property
    def outliers(self) -> NDArray[np.bool_]:
        """Which channels were rejected."""
        return (self._rows[self._columns.outliers].astype(np.intp) & REJECTED).astype(bool)

    @property
    def known(self) -> NDArray[np.bool_]:
        """Which states have an estimate. Until some reading has told of a state, its 0.0 stands for nothing."""
        witness = getattr(self._columns, "witness", np.full(len(self._columns.names), -1))  # old pickles have none
        return np.asarray((self._rows[self._columns.outliers][..., witness] < UNSEEN) | (witness < 0))

    @property
    def std(self) -> Array | None:
        """With `error_bars=True`, the standard deviation of each state's error. NaN until the noise has been seen."""
        return None if self._columns.std is None else self._rows[self._columns.std]


class Estimate(_Answers):
    """The answer to one sample. States have shape (n,), and channels (m,)."""

    __slots__ = ()

    @property
    def status(self) -> str:
        """One of "ok", "partial" (some channels missing), "missing", "outlier" (on any channel) and "late"."""
        return STATUSES[int(self._rows[self._columns.status])]

    def __repr__(self) -> str:
        return f"Estimate(state={self.state}, innovation={self.innovation}, status={self.status!r})"


class Estimates(_Answers):
    """The answers to N samples, one a row."""

    __slots__ = ("_index",)

    def __init__(self, columns: Columns, rows: Array, index: Any = None) -> None:
        self._columns, self._rows, self._index = columns, rows, index

    @property
    def status(self) -> NDArray[np.str_]:
        """Each sample's status, as in `Estimate`."""
        statuses: NDArray[np.str_] = _STATUSES[self._rows[self._columns.status].astype(np.intp)]
        return statuses

    def _all_ok(self) -> bool:
        """Tell whether every status is "ok", without making the strings."""
        return bool(self._rows[self._columns.status].max() == OK)

    def to_frame(self) -> "pd.DataFrame":
        """Return the states by name, their error bars if any, the innovations and the status, on y's own index.

        A state that is not yet `known` is NaN.
        """
        m, state = self._columns.m, np.where(self.known, self.state, np.nan)
        more = [("innovation" if m == 1 else f"innovation_{j}", e) for j, e in enumerate(self.innovation.T)]
        return state_frame(self._columns.names, state, self.std, [*more, ("status", self.status)], self._index)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Estimates of {len(self._columns.names)} states for {len(self)} samples>"


def state_frame(
    states: tuple[str, ...], state: Array, std: Array | None, more: list[tuple[str, Any]], index: Any
) -> "pd.DataFrame":
    """Return the states by name, their error bars if any, and more columns. Names may repeat."""
    import pandas as pd

    cells: list[tuple[str, Any]] = list(zip(states, state.T, strict=True))
    if std is not None:
        cells += [(f"{name}_std", values) for name, values in zip(states, std.T, strict=True)]
    names, values = zip(*cells, *more, strict=True)
    return pd.DataFrame(dict(enumerate(values)), index=index).set_axis(list(names), axis=1)


@dataclass(frozen=True, slots=True)
class Stats:
    """Counters since the filter was made."""

    samples: int
    """Samples given, whatever their status."""
    updates: int
    """Gradient steps taken, and gains that were found stable and taken."""
    rejected_updates: int
    """Gains that were rejected as unstable, or as closer to that than `margin` allows."""
    outliers: int
    """Readings rejected, channel by channel."""
    missing: int
    """Periods with no reading at all, whether sent as missing or implied by a stamp."""
    late: int
    """Duplicate or late samples."""
    changes: int
    """Changes of noise."""
    restarts: int
    """Times that the state was lost, to a jump or a very long gap."""


class Event(NamedTuple):
    """Something that the filter noticed. `sample` counts from 0."""

    kind: Literal[
        "rejected_update", "noise_change", "reacquired", "clock_reset", "period_mismatch", "late_channel", "stuck"
    ]
    sample: int
    message: str
    value: float | None


@dataclass(frozen=True, slots=True)
class Diagnosis:
    """Whether the filter can be trusted, from its last 2,000 samples or so."""

    verdict: Literal["learning", "converged", "model does not fit"]
    nis: float
    """The mean normalised innovation squared, for one channel: 1 when S is right. NaN before any is known."""
    whiteness: float
    """The largest autocorrelation of any channel's innovations at lags 1 to 8, in size: near 0 when L is right."""
    usable: bool = False
    """Whether the estimates can be used now. They often can while the verdict is still "learning"."""
    cause: Cause | None = None
    """The likeliest reason why they cannot, or could be better."""
    advice: str = ""
    """The same for a person, with what to try."""

    def __getattr__(self, name: str) -> Any:
        """Answer for the fields that a diagnosis pickled by an earlier release lacks."""
        if name not in ("usable", "cause", "advice"):
            raise AttributeError(name)
        return {"usable": self.verdict == "converged", "cause": None, "advice": ""}[name]


@dataclass(frozen=True, slots=True)
class Forecast:
    """Future measurements. Each field is (steps, m)."""

    mean: Array
    std: Array


@dataclass(frozen=True, slots=True)
class Noise:
    """The noise that explains the learned gain, under Q = G diag(q) Gᵀ and any R."""

    Q: Array
    R: Array
    P: Array
    """The steady error covariance of `state`, x(t|t)."""
    P_predicted: Array
    """The same for `predicted`, x(t|t-1)."""
    identifiable: bool
    """False if the outputs cannot determine q and R. The matrices are then only one of many that fit."""
