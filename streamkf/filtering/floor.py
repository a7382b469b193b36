"""The floor under a smoother's error bars. `kernels/tracking/bars.py` has the reason, and the live filter's own."""

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.bars import ORDERS, SPREADS, UNEVEN

STRETCH = 64  # readings that share one median


def raise_to_floor(f: Memory, rows: Array, outliers: NDArray[np.bool_], state: Array, variance: Array) -> None:
    """Raise the variance of each level to what its channel's noise may leave in it. The rows are in order of time."""
    system, settings, (m, p) = f.system, f.settings, (len(f.work.y), len(f.track.u))
    if not settings.learns_cov or rows.shape[1] > m + p + 2:  # stated accuracies, or each sample's own H
        return
    plain = (system.still != 0) & (settings.wrap == 0) & (settings.counter == 0)
    for j in np.flatnonzero(plain & (system.redundant[system.channel_block] == 0)):
        at = np.flatnonzero(~np.isnan(rows[:, j]) & ~outliers[:, j])
        at = at[np.diff(rows[at, j], prepend=np.nan) != 0]  # a repeat says nothing of the noise
        if len(at) > 2 * ORDERS[-1]:
            y, t = rows[at, j], rows[at, m + p]
            with np.errstate(all="ignore"):
                floors = _floors(y, y - (state @ system.H[j])[at], t if np.isfinite(t).all() else None)
            floor = np.repeat(floors, np.diff([0, *at[STRETCH : STRETCH * len(floors) : STRETCH], len(rows)]))
            for i in np.flatnonzero(system.rest[j]):
                np.maximum(variance[:, i], floor * system.rest[j, i] ** 2, out=variance[:, i])


def _floors(y: Array, left: Array, t: Array | None) -> Array:
    """Return K² r for each stretch, where K follows from what the estimate has `left` of the readings."""
    size = min(STRETCH, len(y))
    stretches = len(y) // size, size
    y, left = (each[: len(y) // size * size].reshape(stretches) for each in (y, left))
    medians = [
        np.median(np.diff(y, order) ** 2, axis=1) / spread for order, spread in zip(ORDERS, SPREADS, strict=True)
    ]
    r = np.min(medians, axis=0)
    taken = 1 - np.sqrt(np.minimum(left**2 / r[:, None], 9).mean(axis=1))
    floors = r * np.maximum(taken, 0) ** 2
    if t is not None:  # at uneven times, the signal's own slope would pass for noise
        intervals = np.diff(t[: y.size].reshape(stretches))
        floors *= np.median(np.abs(np.diff(intervals)), axis=1) <= UNEVEN * np.median(intervals, axis=1)
    return np.asarray(np.nan_to_num(floors, posinf=0.0))
