"""A sensor's noise, measured without a model, so that a filter which has misjudged it cannot vouch for itself.

White error of variance r gives the differences of order d the variance C(2d, d) r. A signal only adds to that.
"""

import math
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from streamkf.core.arrays import Array

MEDIAN_SQUARE = 0.455  # of a standard normal variable
TILE = 32  # readings that show the noise at one place
FEWEST = 12  # different readings that show any
TILES_OF_LASTING = 5  # around a reading. An estimate that trails in one or two of them must not excuse itself
ROUNDED = 0.2  # the share of repeats from which readings that move by one small step count as rounded


def measure_noise(y: Array, residual: Array, accuracy: Array, lasting: float) -> tuple[Array, Any]:
    """Return the standard deviation of each reading's error, or NaN, and which readings are new measurements.

    It is that around the reading, or the usual one if that is more. Error that lasts shows only in `residual`, the
    readings less their estimates, and may be up to `lasting` times as large as differences show.
    """
    new = np.diff(y, prepend=np.nan) != 0
    if new.sum() < FEWEST:
        return np.full(len(y), np.nan), new
    small, usual = np.quantile(np.abs(np.diff(y[new])), [0.1, 0.5]).tolist()
    # Rounding repeats a value that was measured anew. Any other repeat is an old reading, and tells nothing.
    rounded = usual < 1.5 * small and new.mean() < 1 - ROUNDED
    new |= rounded
    values, tiles = y[new], max(int(new.sum()) // TILE, 1)
    size = min(TILE, len(values))

    def by_tile(x: Array) -> Array:
        """Differences are fewer than the readings, so the last tile is made to end where they do."""
        width = min(size, len(x))
        return x[np.minimum(np.arange(tiles) * size, len(x) - width)[:, None] + np.arange(width)]

    squares = [np.median(by_tile(np.diff(values, d) ** 2), axis=1) / math.comb(2 * d, d) for d in (2, 4, 8)]
    variance = np.min(squares, axis=0)
    if lasting > 1:
        near = by_tile(residual[new])
        spread = np.median((near - np.median(near, axis=1, keepdims=True)) ** 2, axis=1)
        seen = np.fmax(median_filter(spread, TILES_OF_LASTING, mode="mirror"), np.median(residual[new] ** 2))
        variance = np.fmax(variance, np.fmin(seen, lasting**2 * variance))
    variance = np.pad(variance, 1, "edge")
    variance = np.fmax.reduce([variance[1:-1], np.minimum(variance[:-2], variance[2:])])
    variance = np.maximum(variance, np.median(variance))[np.minimum((np.cumsum(new) - 1) // size, tiles - 1)]
    # Without noise any lag would be vast, so the least is a part of the signal's own step.
    least = max(1e-9 * float(np.median(np.abs(values))), small / (2 if rounded else 4))
    stated = accuracy / np.nanmedian(accuracy) if np.isfinite(accuracy).any() else 1.0
    return np.maximum(np.sqrt(variance / MEDIAN_SQUARE), least) * np.fmax(stated, 1.0), new
