"""A log made ready for a fit: checked, rid of wild readings, in units of its own spread, and cut into stretches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array

LONGEST_GAP = 100  # rows with nothing in them, after which the state is found afresh
STRETCHES = 4  # of an excerpt
DITHER = 1e-4, 1e-7  # of a channel's changes, and of its spread: a noise-free log has no likelihood


@dataclass(frozen=True)
class Record:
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
    def of(cls, y: Array, u: Array) -> Self:
        blank, places = np.isnan(y).all(axis=1) & np.isnan(u).all(axis=1), np.arange(len(y))
        age = places - np.maximum.accumulate(np.where(blank, -1, places))
        last, following = held(u), held(u[::-1])[::-1]
        y_units, u_units = np.nanstd(y, axis=0), last.std(axis=0)
        changes = np.mean(np.diff(last, axis=0) ** 2, axis=0)
        doubt = age[:, None] * ((following - last) ** 2 + changes) / u_units**2
        y = (y - np.nanmean(y, axis=0)) / y_units
        size = np.maximum(DITHER[0] * np.diff(bridged(y), axis=0).std(axis=0), DITHER[1])
        y += size * np.random.default_rng(0).normal(size=y.shape)
        starts, kept = np.append(True, age[:-1] > LONGEST_GAP), age <= LONGEST_GAP
        return cls(y, (last - last.mean(axis=0)) / u_units, doubt, starts, y_units, u_units)._cut(kept)

    @cached_property
    def rows(self) -> Array:
        return np.hstack([self.y, self.u, self.doubt, self.starts[:, None]])

    def delayed(self, delays: Sequence[int]) -> Self:
        return replace(self, u=delayed(self.u, delays), doubt=delayed(self.doubt, delays))

    def excerpt(self, most: int) -> Self:
        """Return at most about so many rows: the few stretches in which the inputs, and then the readings, vary most."""
        if len(self.y) <= most:
            return self
        length = most // STRETCHES
        count = len(self.y) // length
        y, u = (part[: count * length].reshape(count, length, part.shape[1]) for part in (bridged(self.y), self.u))
        read = np.isfinite(self.y[: count * length]).reshape(y.shape).mean(axis=1)
        worth = np.hstack([u.var(axis=1), read * (1 + y.var(axis=1)) / 10]) * read.mean(axis=1, keepdims=True)
        chosen, total = np.zeros(count, bool), 1e-6 * worth.max(axis=0) + 1e-300
        for _ in range(STRETCHES):  # by logarithms, so that every column gets its turn
            best = np.where(chosen, -np.inf, np.log(total + worth).sum(axis=1)).argmax()
            chosen[best], total = True, total + worth[best]
        kept = np.pad(chosen.repeat(length), (0, len(self.y) - count * length))
        return replace(self, starts=self.starts | ~np.append(False, kept[:-1]))._cut(kept)

    def _cut(self, kept: NDArray[np.bool_]) -> Self:
        return replace(self, y=self.y[kept], u=self.u[kept], doubt=self.doubt[kept], starts=self.starts[kept])


def held(u: Array) -> Array:
    """Fill each gap with the value before it, and a gap at the start with the first value."""
    known = ~np.isnan(u)
    latest = np.maximum.accumulate(np.where(known, np.arange(len(u))[:, None], known.argmax(axis=0)), axis=0)
    return np.take_along_axis(u, latest, axis=0)


def bridged(y: Array) -> Array:
    """Fill each gap with a straight line."""
    places, known = np.arange(len(y)), ~np.isnan(y)
    return np.column_stack([np.interp(places, places[ok], each[ok]) for each, ok in zip(y.T, known.T, strict=True)])


def delayed(u: Array, delays: Sequence[int]) -> Array:
    """Shift each column. Before the log, it is taken to have had its first value."""
    return np.take_along_axis(u, np.maximum(np.arange(len(u))[:, None] - np.array(delays, int), 0), axis=0)
