"""A log made ready for a fit: checked, rid of wild readings, in units of its own spread, and cut into stretches."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.signal import lfilter

from streamkf.core.arrays import Array
from streamkf.errors import InputError

FEWEST, FEWEST_A_COLUMN = 40, 10  # readings of a channel, and more for each further channel, input and state
MOST_COLUMNS = 12  # channels, or inputs: a fit costs the fifth power of their number
TOGETHER = 0.01  # of an input's spread, that must be its own
OBEDIENT = 1e-3  # of an input's changes, that the readings must leave unexplained
AROUND = 51  # readings whose median is the level; a run of half as many may be wild
WILD = 6.0  # deviations
LONGEST_GAP = 100  # rows with nothing in them, after which the state is found afresh
STRETCHES = 4  # of an excerpt
BLUR = 0.3  # of a coarse sensor's step: a staircase would pass for a drift
DITHER = 1e-4, 1e-7  # of a channel's changes, and of its spread: a noise-free log has no likelihood


class Record(NamedTuple):
    """Readings, with NaN for those that are missing, and inputs, which have no gaps."""

    y: Array
    u: Array
    doubt: Array
    """The variance of an input that was held through a gap."""
    starts: NDArray[np.bool_]
    """The rows that do not follow on the one before."""
    y_units: Array
    u_units: Array

    @classmethod
    def of(cls, y: Array, u: Array) -> "Record":
        blank, places = np.isnan(y).all(axis=1) & np.isnan(u).all(axis=1), np.arange(len(y))
        age = places - np.maximum.accumulate(np.where(blank, -1, places))
        last, following = held(u), held(u[::-1])[::-1]
        y_units, u_units = np.nanstd(y, axis=0), last.std(axis=0)
        doubt = age[:, None] * ((following - last) ** 2 + np.mean(np.diff(last, axis=0) ** 2, axis=0)) / u_units**2
        y = (y - np.nanmean(y, axis=0)) / y_units
        size = np.maximum(DITHER[0] * np.diff(bridged(y), axis=0).std(axis=0), DITHER[1])
        size = np.maximum(size, [BLUR * _quantum(column) for column in y.T])
        y += size * np.random.default_rng(0).normal(size=y.shape)
        return cls(y, _standard(last), doubt, places == 0, y_units, u_units).cut(age <= LONGEST_GAP)

    @property
    def counts(self) -> NDArray[np.intp]:
        return np.asarray(np.count_nonzero(~np.isnan(self.y), axis=0))

    def rows(self, delays: Sequence[int]) -> Array:
        """Return [y, u, doubt, starts], with each input delayed. What it was before a stretch is much in doubt."""
        places = np.arange(len(self.y))[:, None]
        firsts, earlier = np.maximum.accumulate(places * self.starts[:, None]), places - np.array(delays, int)
        u, doubt = (np.take_along_axis(each, np.maximum(earlier, firsts), axis=0) for each in (self.u, self.doubt))
        return np.hstack([self.y, u, doubt + (earlier < firsts) * delays, self.starts[:, None]])

    def signals(self, delays: Sequence[int]) -> Array:
        """Return [y, u] with no gaps."""
        return bridged(self.rows(delays)[:, : self.y.shape[1] + len(delays)])

    def cut(self, kept: NDArray[np.bool_]) -> "Record":
        starts = self.starts | ~np.append(False, kept[:-1])
        return self._replace(y=self.y[kept], u=self.u[kept], doubt=self.doubt[kept], starts=starts[kept])

    def excerpt(self, most: int) -> "Record":
        """Return at most so many rows: the few stretches in which the inputs, and then the readings, vary most."""
        if len(self.y) <= most:
            return self
        count, rest = divmod(len(self.y), length := most // STRETCHES)
        read, y, u = (np.array(np.split(part[rest:], count)) for part in (self.y == self.y, bridged(self.y), self.u))
        worth = np.hstack([u.var(axis=1), read.mean(axis=1) * (1 + y.var(axis=1)) / 10]) * read.mean((1, 2))[:, None]
        chosen, total = np.zeros(count, bool), 1e-6 * worth.max(axis=0) + 1e-300
        for _ in range(STRETCHES):  # by logarithms, so that every column gets its turn
            best = np.where(chosen, -np.inf, np.log(total + worth).sum(axis=1)).argmax()
            chosen[best], total = True, total + worth[best]
        return self.cut(np.pad(chosen.repeat(length), (rest, 0)))

    def rested(self) -> "Record":
        """Return the record after as long a time in which nothing was read, and the inputs had their first values."""
        rows = len(self.y)
        u, doubt = (np.pad(part, ((rows, 0), (0, 0)), "edge") for part in (self.u, self.doubt))
        starts = np.r_[True, np.zeros(rows, bool), self.starts[1:]]
        return self._replace(y=np.vstack([self.y * np.nan, self.y]), u=u, doubt=doubt, starts=starts)


def require_answerable(y: Array, u: Array, order: int | None, names: Sequence[str]) -> None:
    """Refuse a log from which the dynamics cannot be told. `names` are those of the channels, and then the inputs."""
    m, p = y.shape[1], u.shape[1]
    if max(m, p) > MOST_COLUMNS:
        raise InputError(f"a model is identified for at most {MOST_COLUMNS} channels and inputs each, got {m} and {p}")
    needed, inputs = FEWEST + FEWEST_A_COLUMN * (m + p + (order or 1) - 2), names[m:]
    for name, column in zip(names, y.T, strict=False):
        if (count := np.count_nonzero(~np.isnan(column))) < needed:
            raise InputError(
                f"the log is too short to identify a model: {name} has {count} readings of {needed} needed"
            )
        if np.nanmin(column) == np.nanmax(column):
            raise InputError(f"{name} never moves, so it shows no dynamics. Leave it out")
    u = held(u)[: np.flatnonzero(~np.isnan(y).all(axis=1))[-1]]  # later inputs have no effect that was read
    for name, column in zip(inputs, u.T, strict=True):
        if not np.ptp(column) > 1e-12 * np.abs(column).max():
            raise InputError(f"{name} never moves, so the log cannot tell its effect. Vary it, or leave it out")
    u, y = _standard(u), _standard(bridged(y)[: len(u)])
    for j, column in enumerate(u.T):
        if _unexplained(u[:, :j], column) < TOGETHER:
            shares = np.abs(regress(u[:, :j], column))
            others = " and ".join(compress(inputs, shares > shares.max() / 10))
            raise InputError(
                f"{others} and {inputs[j]} move together, so the log cannot tell their effects apart. "
                "Vary them separately, or leave one out"
            )
        past = np.column_stack([column[1:-1], column[:-2], np.ones(len(u) - 2)])  # and the readings, for a PID
        left = _unexplained(np.hstack([past, y[2:], y[1:-1], y[:-2]]), column[2:])
        if left < OBEDIENT * _unexplained(past, column[2:]) > 1e-9:
            raise InputError(
                f"{inputs[j]} only follows the readings, as under a controller whose set point never moves, so the log "
                "cannot tell the plant from the controller. Move the set point, or add steps to the input"
            )


def without_wild(y: Array, u: Array) -> Array:
    """Return the readings with NaN for those that are far out of range, and then for those that are spikes."""
    y, u, pushed = y.copy(), held(u), np.zeros(len(y), bool)
    for column in u.T:  # after a pulse, a plant may well be far beyond its usual range
        pushed |= maximum_filter1d(_far_off(column), AROUND, origin=AROUND // 2)
    for column in y.T:
        (read,) = np.nonzero(~np.isnan(column))
        column[read[_far_off(column[read]) & ~pushed[read]]] = np.nan
    signals = _standard(np.hstack([bridged(y), u]))
    for j in list(range(y.shape[1])) * 3:  # a large spike hides the small
        places, sizes = _spikes(signals, j, ~np.isnan(y[:, j]))
        y[places, j], signals[places, j] = np.nan, signals[places, j] - sizes
    return y


def _far_off(column: Array) -> NDArray[np.bool_]:
    """Find the values that are farther from the level than the level ever moves, or the others ever stray."""
    distance = np.abs(column - (level := median_filter(column, AROUND, mode="mirror")))
    step = _quantum(column) * (len(np.unique(column)) > 2)
    return np.asarray(distance > 1.5 * np.ptp(level) + WILD * max(np.quantile(distance, 0.9), step))


def _quantum(column: Array) -> float:
    """Return the step of a sensor that is so coarse that its readings often repeat, or else 0."""
    changes = np.abs(np.diff(column[~np.isnan(column)]))
    return float(changes[changes > 0].min()) if 0.3 < np.mean(changes == 0) < 1 else 0.0


def _spikes(signals: Array, j: int, read: NDArray[np.bool_]) -> tuple[NDArray[np.intp], Array]:
    """Return the places and sizes of a channel's additive outliers in an ARX model (Chang, Tiao and Chen, 1988).

    A wrong reading spoils its own prediction, and then those that are made from it. A true jump spoils only its own.
    """
    past = max(min(8, len(signals) // (10 * signals.shape[1])), 1)
    windows = sliding_window_view(signals, past + 1, axis=0)[:: len(signals) // 50_000 + 1]
    known = np.column_stack([windows[..., -2::-1].reshape(len(windows), -1), np.ones(len(windows))])
    misses = np.abs(windows[:, j, -1] - known @ regress(known, windows[:, j, -1]))
    calm = maximum_filter1d(misses, 2 * past + 1) <= WILD * misses.mean() * 2  # or two spikes would pass for an echo
    *weights, constant = regress(known[calm], windows[calm, j, -1])
    filters = np.column_stack([np.arange(signals.shape[1]) == j, -np.reshape(weights, (-1, past))])
    errors = np.sum([lfilter(taps, 1, each) for taps, each in zip(filters, signals.T, strict=True)], axis=0) - constant
    errors[:past], norm = 0.0, np.linalg.norm(filters[j])
    size = np.abs(evidence := lfilter(filters[j] / norm, 1, errors[::-1])[::-1])
    usual = max(np.quantile(size[read], 0.9) / 1.64, math.sqrt(np.mean(size[read] ** 2)) / 2, 1e-6)
    peaks = (size == maximum_filter1d(size, 2 * past + 1)) & (size > 0.9 * maximum_filter1d(np.abs(errors), 3))
    places = np.flatnonzero(peaks & (size > WILD * usual))
    return places, evidence[places] / norm


def regress(x: Array, y: Array) -> Array:
    return np.asarray(np.linalg.lstsq(x, y, rcond=1e-9)[0], float)


def _unexplained(x: Array, y: Array) -> float:
    return float((y - x @ regress(x, y)).std())


def _standard(table: Array) -> Array:
    return np.asarray((table - table.mean(axis=0)) / np.where((sizes := table.std(axis=0)) > 0, sizes, 1.0))


def held(u: Array) -> Array:
    """Fill each gap with the value before it, and a gap at the start with the first value."""
    known = ~np.isnan(u)
    latest = np.maximum.accumulate(np.where(known, np.arange(len(u))[:, None], known.argmax(axis=0)), axis=0)
    return np.take_along_axis(u, latest, axis=0)


def bridged(y: Array) -> Array:
    """Fill each gap with a straight line."""
    places, known = np.arange(len(y)), ~np.isnan(y)
    return np.column_stack([np.interp(places, places[ok], each[ok]) for each, ok in zip(y.T, known.T, strict=True)])
