"""One stream of a log: its filter, and the way from its rows to its columns of estimates."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkf import gps
from streamkf.core.arrays import Array
from streamkf.filter import AdaptiveFilter
from streamkf.offline.columns import Column
from streamkf.reader import Block
from streamkf.reader.period import Period
from streamkf.results import Estimates, Event, Stats
from streamkf.smoother import Smoothed, smooth
from streamkf.spec import ModelSpec

SLIP = 0.1  # the share of their time by which rows that count as evenly spaced may stray from their stamps


class Rows(NamedTuple):
    """A stream's part of a block."""

    y: Array
    u: Array | None
    t: Array | None
    accuracy: Array | None
    H: Array | None

    @classmethod
    def of(cls, block: Block) -> "Rows":
        return cls(block.y, block.u, block.t, block.accuracy, block.H)

    def cut(self, chosen: Any) -> "Rows":
        return Rows._make(None if part is None else part[chosen] for part in self)


class Answers(NamedTuple):
    values: Array
    """One for each of the stream's columns."""
    status: NDArray[Any]
    outliers: NDArray[np.bool_]
    innovation: Array
    innovation_std: Array
    """These three have one for each measured column. A smoother has no innovations."""


@dataclass
class Stream:
    name: str
    filter: AdaptiveFilter
    spec: ModelSpec | None
    states: list[str]
    columns: list[Column]
    """With the deviations, whether or not they are written."""
    period: Period | None
    """As the first stamps showed it."""
    period_given: bool
    """Whether the model's period is the user's or a saved filter's, and not one that the stamps showed."""
    timed: bool
    """Whether the stamps place the rows. If not, the rows count as evenly spaced."""
    before: Stats
    """The filter's counters at the start of this log."""
    events: Counter[str] = field(default_factory=Counter)
    latest: dict[str, Event] = field(default_factory=dict)
    """The last event of each kind."""
    statuses: Counter[str] = field(default_factory=Counter)
    """Of the rows written."""
    used: set[int] = field(default_factory=set)
    """The measured columns of which a reading has been used, in this log."""
    slipped: bool = False
    """Rows that count as evenly spaced have strayed from their stamps."""
    _first: tuple[int, float] | None = None  # the first row that has a stamp, and that stamp

    @property
    def regular(self) -> bool:
        return self.period is None or self.period.stamps != "irregular"

    @property
    def correlated(self) -> bool:
        stated = self.filter.options.correlated
        return self.filter.model._traits.correlated if stated is None else stated

    def unused(self, columns: list[str]) -> list[str]:
        """Return those of the measured columns that have given the filter nothing, as far as is known."""
        return [] if self.before.samples else [name for k, name in enumerate(columns) if k not in self.used]

    def follow(self, rows: Rows) -> tuple[Answers, Estimates]:
        """Filter the next rows."""
        age = self._age(rows)
        result = self.filter.run(**self.samples(rows))
        return self._answers(result, rows, age), result

    def smooth(self, rows: Rows, settings: dict[str, Any]) -> Answers:
        """Smooth all of the stream's rows. Its filter is then the one that has seen them."""
        if not self.timed:
            self._age(rows)
        result = smooth(self.filter.model, **self.samples(rows), **settings)
        self.filter = result.filter
        return self._answers(result, rows, math.inf)

    def in_time_order(self, rows: Rows, size: int) -> list[NDArray[np.intp]]:
        """Return the places of a whole log's rows as the smoother takes them, in pieces of this size."""
        stamped = rows.t is not None and self.timed and not np.isnan(rows.t).any()
        order = np.argsort(rows.t, kind="stable") if stamped and rows.t is not None else np.arange(len(rows.y))
        return np.split(order, range(size, len(order), size))

    def samples(self, rows: Rows) -> dict[str, Any]:
        """Return the rows as the arguments of the filter's `run`."""
        if self.filter.model._traits.gps:
            rows = rows._replace(y=gps.readings(rows.y), accuracy=gps.accuracy(rows.accuracy))
        return rows._replace(t=rows.t if self.timed else None)._asdict()

    def _answers(self, result: Estimates | Smoothed, rows: Rows, age: Array | float) -> Answers:
        model, state, std, outliers = self.filter.model, result.state, result.std, result.outliers
        if not (known := result.known).all():
            state, std = np.where(known, state, np.nan), None if std is None else np.where(known, std, np.nan)
        if model._traits.gps:
            (state, std), outliers = gps.track(state, std), np.repeat(outliers.any(axis=1, keepdims=True), 2, axis=1)
        H = model.H if rows.H is None else rows.H[:, None]
        values = np.full((len(state), len(self.columns)), np.nan)
        for place, column in enumerate(self.columns):
            if std is not None or column.kind != "std":
                with np.errstate(all="ignore"):
                    values[:, place] = column.values(H, state, std)
            if column.after:
                values[:, place] = np.where(age < column.after, np.nan, values[:, place])
        status = result.status
        self.statuses.update(dict(zip(*map(np.ndarray.tolist, np.unique(status, return_counts=True)), strict=True)))
        used = np.isfinite(rows.y[:, : outliers.shape[1]]) & ~outliers & (status != "late")[:, None]
        self.used.update(np.flatnonzero(used.any(axis=0)).tolist())
        innovation = spread = np.broadcast_to(np.nan, rows.y.shape)
        if isinstance(result, Estimates) and model._traits.gps:
            innovation = gps.innovations(rows.y, result.predicted, result.innovation)
        elif isinstance(result, Estimates):
            innovation, spread = result.innovation, result.innovation_std
        return Answers(values, status, outliers, innovation, spread)

    def _age(self, rows: Rows) -> Array:
        """Return the seconds from the stream's first sample to each of these. Note if even spacing is belied."""
        dt, count = self.filter.model.dt, self.statuses.total() + np.arange(len(rows.y))
        age = count * dt
        if rows.t is not None and not np.isnan(rows.t).all():
            place = int(np.isnan(rows.t).argmin())
            row, stamp = self._first = self._first or (int(count[place]), float(rows.t[place]))
            by_stamps = rows.t - stamp + row * dt
            if self.timed:
                age = np.where(by_stamps >= 0, by_stamps, age)
            elif self.period:
                self.slipped |= bool((np.abs(by_stamps - age) > SLIP * age + 2 * self.period.burst).any())
        return age + (self.before.samples + self.before.missing) * dt


def join(parts: Sequence[Answers]) -> Answers:
    """Return the answers to successive rows as one."""
    return parts[0] if len(parts) == 1 else Answers(*map(np.concatenate, zip(*parts, strict=True)))
