"""The setting `valid`, as it applies to a log's columns."""

from typing import Any

import numpy as np

from streamkf.core.arrays import Array


def outside(y: Array, valid: Any) -> Any:
    """Mark the readings that `valid` rules out. It is None, a pair, or a pair for each column.

    >>> outside(np.array([[-1, 5], [2, np.nan]]), [(0, None), (None, 4)]).tolist()
    [[True, True], [False, False]]
    """
    low, high = np.array((None, None) if valid is None else valid, float).T
    return np.isfinite(y) & ((y < low) | (y > high))


def spelled(ranges: list[tuple[float | None, float | None]]) -> str:
    """Return the value of --valid.

    >>> spelled([(0.5, None), (None, None)])
    '0.5:,:'
    """
    return ",".join(":".join("" if end is None else f"{end:.15g}" for end in ends) for ends in ranges)
