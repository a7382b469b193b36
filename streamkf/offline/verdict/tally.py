"""How one column's estimate stands to its readings, in constant memory.

A good estimate is about as far from the readings as their noise is large.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from streamkf.core.arrays import Array
from streamkf.offline.verdict.noise import MEDIAN_SQUARE, measure_noise
from streamkf.offline.verdict.stand_ins import Extreme
from streamkf.offline.verdict.sticking import Sticking

STRETCH = 1024  # readings that are judged together, however the log's blocks fall
FAR = 4.0, 6.0  # deviations at which a reading is far from its estimate: of white error, and of error that lasts
NOTABLE = 100.0  # the squared deviations, summed, that make a run worth a word
GLITCH = 2  # readings in a row that are wrong as a matter of course, if the next is right again
WITNESSES = 4  # readings in a row that may be one glitch, though the filter goes to the last of them
LONG_GAP = 10, 100  # usual intervals without a reading: with rows that are estimated in them, and without
WILD = 30.0  # deviations for which a glitch counts at most, so that one wild value cannot excuse all else
POLLED = 0.7  # the share of new readings below which the others are repeats of old ones
LONGEST_POLL = 32  # repeats; a longer run is a rest
LAGS = 8
MOST_KEPT = 3  # runs of each kind


class Readings(NamedTuple):
    """A column's readings in time order. What is not known of them is NaN."""

    row: Array
    """In the output, from 1."""
    before: Array
    """The stream's rows before this one."""
    t: Array
    y: Array
    residual: Array
    """The reading less its estimate."""
    rejected: Array
    innovation: Array
    innovation_std: Array
    std: Array
    """Of the estimate."""
    accuracy: Array


Kind = Literal["held", "trailed", "dropped", "gap", "pause"]
"""The estimate rejected readings and then went to them, kept behind readings that it took, or rejected readings that
then came back to it. Or there were no readings: in rows that have an estimate, or between two rows."""


class Run(NamedTuple):
    weight: float
    first: int
    last: int
    rows: int
    t: float
    seconds: float
    miss: float
    """The farthest that a reading was from the estimate. After a gap, that is the first reading."""
    deviations: float
    """The same, over the noise."""


@dataclass
class Runs:
    """All the runs of one kind, and the weightiest of them."""

    count: int = 0
    rows: int = 0
    worst: list[Run] = field(default_factory=list)

    def add(self, *fields: Any) -> None:
        """Take an array for each field of `Run`."""
        table = np.column_stack(np.broadcast_arrays(*fields))
        self.count, self.rows = self.count + len(table), self.rows + int(table[:, 3].sum())
        chosen = table[np.argsort(-table[:, 0])[:MOST_KEPT]].tolist()
        new = [Run(weight, int(first), int(last), int(rows), *rest) for weight, first, last, rows, *rest in chosen]
        self.worst = sorted(self.worst + new, key=lambda run: -run.weight)[:MOST_KEPT]


class Tally:
    """`period` is that of an angle, or 0. Error that lasts may be `lasting` times as large as differences show."""

    def __init__(self, period: float, lasting: float) -> None:
        self.period, self.lasting = period, lasting
        self.runs: dict[Kind, Runs] = {}
        self.judged = 0
        """The readings whose noise could be measured."""
        self.glitches = 0
        """Runs of rejected readings, however short, that the next ones did not bear out."""
        self.interval = math.nan
        """The usual time between readings."""
        self.noise = math.nan
        """The usual standard deviation of a reading's error, where it was last measured."""
        self.extremes = Extreme(-1), Extreme(1)
        self.sticking = Sticking()
        self.last: Readings | None = None
        self._waiting = bytearray()
        self._excess = self._spared = self._removed = 0.0
        self._kept = self._kept_weight = self._taken = self._taken_weight = 0.0
        self._products = [0.0] * (LAGS + 1)

    def add(self, table: Array) -> None:
        """Take rows that hold the fields of `Readings`."""
        self._waiting += table.tobytes()
        size = 8 * len(Readings._fields)
        while len(self._waiting) >= 2 * STRETCH * size:
            del self._waiting[: size * self._judge(self._waiting[: 2 * STRETCH * size], STRETCH)]

    def close(self) -> None:
        if self._waiting:
            self._judge(self._waiting, None)
        self._waiting = bytearray()

    @property
    def departure(self) -> float:
        """The root mean square distance from estimate to readings, over the sensor's error, which has the glitches."""
        return math.sqrt(self._excess / (self.judged + self._spared)) if self.judged else math.nan

    @property
    def removed(self) -> float:
        """The usual size of what the estimate takes off a reading."""
        return self._removed / self.judged if self.judged else math.nan

    @property
    def gain(self) -> float:
        """The share of an innovation that a live estimate takes."""
        return min(max(self._taken / self._taken_weight, 0.0), 1.0) if self._taken_weight else math.nan

    @property
    def kept(self) -> float:
        """The estimate's error over the sensor's. Its square is K for a filter, and P / (P + var(y - x̂)) for any."""
        return math.sqrt(self._kept / self._kept_weight if self._kept_weight else self.gain)

    @property
    def pattern(self) -> float:
        """The sum of the innovations' squared autocorrelations, less what chance gives."""
        if not (energy := self._products[0]):
            return math.nan
        return sum((product / max(energy, self.judged / 2)) ** 2 for product in self._products[1:]) - 30 / self.judged

    def _judge(self, data: bytearray, wanted: int | None) -> int:
        """Judge about `wanted` readings, up to a place that cuts no run, or else all. Return how many."""
        r = Readings(*np.frombuffer(bytes(data)).reshape(-1, len(Readings._fields)).T)
        with np.errstate(all="ignore"):
            r = r._replace(y=np.unwrap(r.y, period=self.period)) if self.period else r
            noise, new = measure_noise(r.y, r.residual, r.accuracy, self.lasting)
            z = np.clip(r.residual / noise, -1e50, 1e50)
            side = np.where(np.abs(z) > FAR[self.lasting > 1], np.sign(z), 0)
            end = len(z) if wanted is None else wanted + _first_calm(side[wanted - WITNESSES - 1 :])
            r, new, noise, z, side = Readings._make(x[:end] for x in r), new[:end], noise[:end], z[:end], side[:end]
            self._find_gaps(r, noise)
            changed = np.diff(r.y, prepend=self.last.y if self.last else np.nan) != 0
            self.sticking.add(r.row, r.t, r.y)
            for extreme in () if self.period else self.extremes:
                extreme.add(r.y, r.rejected > 0, changed)
            self.last = Readings._make(x[-1:].copy() for x in r)
            # An estimate rightly moves on from an old reading that is only polled again.
            since = np.arange(end) - np.maximum.accumulate(np.where(new, np.arange(end), 0))
            own = new | (since >= LONGEST_POLL) | (new.mean() > POLLED)
            r, new, noise, z, side = Readings._make(x[own] for x in r), new[own], noise[own], z[own], side[own]
            if (known := np.isfinite(z)).any():
                self.noise = float(np.median(noise))
                self.judged += int(known.sum())
                self._excess += self._find_runs(r, new, z, side) + float(np.sum(z[known & (side == 0)] ** 2))
                self._removed += float(np.median(np.abs(r.residual[known]))) / MEDIAN_SQUARE**0.5 * int(known.sum())
                self._weigh(r, new & known & (r.rejected == 0), side == 0)
        return end

    def _find_runs(self, r: Readings, new: Any, z: Array, side: Array) -> float:
        """Note the runs of readings on one side far from the estimate. Return the squared deviations of real ones."""
        if not side.any():
            return 0.0
        edges = np.flatnonzero(np.diff(side, prepend=np.nan))
        far, last = side[edges] != 0, np.append(edges[1:], len(side)) - 1
        weight, rejected, different = (np.add.reduceat(x * 1.0, edges)[far] for x in (z * z, r.rejected, new))
        miss, deviations = (np.maximum.reduceat(np.abs(x), edges)[far] for x in (r.residual, z))
        first, last = edges[far], last[far]
        rows, estimate = last - first + 1, r.y - r.residual
        # The readings were real if the next ones stay with them, and do not come back to the estimate's own way.
        slope = (estimate[np.maximum(first - 1, 0)] - estimate[np.maximum(first - 3, 0)]) / 2
        steps = np.arange(1, WITNESSES + 1)[:, None]
        after = np.append(r.y, np.full(WITNESSES, np.nan))[last + steps] - estimate[last] - slope * steps
        back = after / r.residual[last] < np.maximum(0.25, FAR[0] / 2 / np.abs(z[last]))
        away = np.cumprod(~back, axis=0).sum(axis=0)
        stays = np.isfinite(after[0]) & (away > 0) & (rows + away > WITNESSES)
        refused, long = 2 * rejected > rows, different > GLITCH
        self.glitches += int(np.sum(refused & ~stays))
        self._spared += float(np.minimum(weight, rows * WILD**2)[refused & ~stays & ~long].sum())
        kinds: dict[Kind, Any] = {
            "held": refused & stays,
            "trailed": ~refused & (stays | long),
            "dropped": refused & ~stays & long,
        }
        fields = weight, r.row[first], r.row[last], rows, r.t[first], r.t[last] - r.t[first], miss, deviations
        for kind, chosen in kinds.items():
            if (chosen := chosen & (weight > NOTABLE)).any():
                self.runs.setdefault(kind, Runs()).add(*(x[chosen] for x in fields))
        return float(weight[kinds["held"] | kinds["trailed"]].sum())

    def _find_gaps(self, r: Readings, noise: Array) -> None:
        before = self.last or Readings._make(x[:1] for x in r)
        row, count, t = (np.append(old, now) for old, now in zip(before[:3], r[:3], strict=True))
        seconds, rows = np.diff(t), np.diff(count)
        if not (seconds > 0).any():
            return
        # A rate may change, so an interval is long only beside most of the others.
        self.interval, usual = np.quantile(seconds[seconds > 0], [0.5, 0.9], method="lower").tolist()
        filled = rows > LONG_GAP[0]
        kinds: dict[Kind, Any] = {
            "gap": filled & (seconds > LONG_GAP[0] * usual),
            "pause": ~filled & (seconds > LONG_GAP[1] * usual),
        }
        miss = np.abs(r.innovation)
        fields = seconds, row[:-1], row[1:], rows - 1, t[:-1], seconds, miss, miss / noise
        for kind, chosen in kinds.items():
            if chosen.any():
                self.runs.setdefault(kind, Runs()).add(*(x[chosen] for x in fields))

    def _weigh(self, r: Readings, used: Any, near: Any) -> None:
        if (live := used & np.isfinite(r.innovation) & (r.innovation != 0)).any():
            # The share is ill-defined where the innovation is next to nothing, so those count for less.
            innovation = r.innovation[live]
            weight = np.minimum((innovation / np.median(np.abs(innovation))) ** 2, 1.0)
            self._taken += float(np.nansum(weight * np.clip(1 - r.residual[live] / innovation, -1, 2)))
            self._taken_weight += float(weight.sum())
            e = np.nan_to_num(np.clip(innovation / r.innovation_std[live], -FAR[0], FAR[0]))
            for lag in range(min(LAGS + 1, len(e))):
                self._products[lag] += float(e[lag:] @ e[: len(e) - lag])
        elif (barred := used & near & (r.std > 0)).any():
            P, V = np.mean(r.std[barred] ** 2), np.mean(r.residual[barred] ** 2)
            if np.isfinite(P + V):
                self._kept += float(P / (P + V) * barred.sum())
                self._kept_weight += int(barred.sum())


def _first_calm(side: Array) -> int:
    """Return the first place at which more than `WITNESSES` readings in a row are near the estimate, or else 0."""
    return int((np.convolve(side != 0, np.ones(WITNESSES + 1), "valid") == 0).argmax())
