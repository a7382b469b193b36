"""The sampling period that a log's stamps show."""

from typing import Literal, NamedTuple

import numpy as np

from streamkf.core.arrays import Array

OFF_GRID = 0.25  # periods by which an interval may miss a whole number of them and still count as one
ON_GRID_SHARE = 0.85  # stamps that fit no grid put half of their intervals on any grid by chance
LONGEST_COUNTED = 8  # periods; in a longer gap a rough first guess could miscount them
BUNCHED_SHARE = 0.3  # of rows that come with the one before: bursts of two give 0.5, chance duplicates far less
BURST_INTERVAL = 0.005  # seconds: rows of one packet are stamped closer together than this


class Period(NamedTuple):
    seconds: float
    stamps: Literal["regular", "irregular", "bunched"]
    """Irregular stamps fit no grid, and `seconds` is their typical interval. Bunched stamps are too coarse, or came in
    bursts: they show the rate, but not where each row belongs."""
    burst: float = 0.0
    """The seconds from one bunch to the next."""


def find_period(intervals: Array) -> Period | None:
    """Return the period behind the intervals between successive stamps, or None if they show none.

    Gaps, jitter, duplicates and steps of the clock do not move it.

    >>> find_period(np.diff([0.0, 0.101, 0.199, 0.3, 0.6, 0.6, 0.701, 0.8]))
    Period(seconds=0.1, stamps='regular', burst=0.0)
    """
    intervals = intervals[np.isfinite(intervals) & (intervals >= 0)]
    if not intervals.any():
        return None
    short, long = np.quantile(intervals, [BUNCHED_SHARE, 0.99], method="lower")
    bunched = short == 0 or short < min(BURST_INTERVAL, np.minimum(intervals, long).mean() / 10)
    if bunched and (found := _between_bursts(intervals, short)):
        return found
    intervals = intervals[intervals > 0]
    tenth, median = np.quantile(intervals, [0.1, 0.5], method="lower")
    for divisor in range(1, LONGEST_COUNTED + 1):  # with many samples lost, the median is several periods
        period = _fit(intervals, median / divisor)[0]
        steps = (
            intervals[(intervals > median / (2 * LONGEST_COUNTED)) & (intervals < LONGEST_COUNTED * median)] / period
        )
        on_grid = np.abs(steps - np.maximum(steps.round(), 1)) < OFF_GRID
        if on_grid.mean() >= ON_GRID_SHARE and (steps.round() == 1).any():
            return Period(_simplest(*_fit(intervals, period)), "regular")
    if tenth >= median / 2:  # heavy jitter, but rows seldom collide
        return Period(_simplest(*_fit(intervals, median)), "regular")
    return Period(_simplest(median, median / 20), "irregular")


def _fit(intervals: Array, guess: float) -> tuple[float, float]:
    """Return the time that passed over the periods that it held, and the error of that ratio."""
    error = 0.0
    for _ in range(3):
        counts = (np.minimum(intervals, 2 * LONGEST_COUNTED * guess) / guess).round()
        used = counts <= LONGEST_COUNTED
        if not counts[used].any():
            break
        guess = float(intervals[used].sum() / counts[used].sum())
        misses = intervals[used] / guess - counts[used]
        error = 2 * guess * float(np.linalg.norm(misses) / counts[used].sum())
    return guess, error


def _between_bursts(intervals: Array, short: float) -> Period | None:
    """Return the time for each row from the start of one burst to that of the next, leaving out long pauses."""
    starts = np.flatnonzero(intervals > 10 * short)
    if len(starts) < 3:
        return None
    spans, rows = np.diff(np.cumsum(intervals)[starts]), np.diff(starts)
    usual = spans <= 3 * np.quantile(spans, 0.75)
    if np.mean(rows[usual] > 1) < BUNCHED_SHARE:  # a slow stretch and a fast one are no bursts
        return None
    period = float(spans[usual].sum() / rows[usual].sum())
    misses = spans[usual] / period - rows[usual]
    error = period * float(np.linalg.norm(misses) / rows[usual].sum())
    return Period(_simplest(period, error), "bunched", float(spans[usual].max()))


def _simplest(period: float, error: float) -> float:
    """Return the period or rate with the fewest digits within the error, so that 0.1 s and 30 Hz come out exact."""
    for digits in range(7):
        rate = [1 / float(f"{1 / period:.{digits}e}")] if 1e-100 < period < 1 else []
        for candidate in (float(f"{period:.{digits}e}"), *rate):
            if abs(candidate - period) <= max(error, 1e-6 * period):
                return candidate
    return float(period)
