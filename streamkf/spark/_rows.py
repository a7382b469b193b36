"""One stream's rows in a worker: from pandas to the filter's arrays, and back.

A micro-batch often holds a few rows of a stream, so the cost of each call to pandas matters more than that of each
row. Rows therefore come and go as one table of objects.
"""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from streamkf.core.arrays import Array

INVALID = "invalid"

Labels = NDArray[np.object_]
Places = NDArray[np.intp]


class Layout:
    """A row is [labels, t, y, u, accuracy, H], and its answer [labels, state, std, status].

    The labels are the stream's columns and the time, as bytes. `inputs` and `accuracies` count columns.
    """

    def __init__(
        self, labels: int, shape: tuple[int, int], inputs: int, accuracies: int, own_H: bool, error_bars: bool
    ) -> None:
        m, n = self._shape = shape
        self._labels, self._error_bars = labels, error_bars
        ends = pairwise(accumulate([1, m, inputs, accuracies, m * n * own_H]))
        self._parts = {
            name: slice(a, b) for name, (a, b) in zip(("y", "u", "accuracy", "H"), ends, strict=True) if a < b
        }
        self.answers = pd.Index([f"answer_{i}" for i in range(labels + n * (1 + error_bars) + 1)], dtype=object)

    def read(self, frames: Iterable[pd.DataFrame]) -> tuple[Labels, Array]:
        """Return the labels and the numbers by time. Equal times go by their values, so a replay has the same order."""
        cells = np.concatenate([frame.to_numpy(object) for frame in frames])
        numbers = cells[:, self._labels :].astype(float)
        order = np.lexsort(numbers.T[::-1])
        return cells[order, : self._labels], numbers[order]

    def arguments(self, numbers: Array) -> dict[str, Any]:
        """Return rows as the arguments of `AdaptiveFilter.run`."""
        arguments = {name: numbers[:, part] for name, part in self._parts.items()}
        if "H" in arguments:
            arguments["H"] = arguments["H"].reshape(-1, *self._shape)
        return arguments | {"t": numbers[:, 0]}

    def write(self, labels: Labels, taken: Places, result: Any) -> pd.DataFrame:
        """Return an answer for every row. `result` has those of the rows that were `taken`; the rest are invalid."""
        cells, first, n = np.full((len(labels), len(self.answers)), None), self._labels, self._shape[1]
        cells[:, :first], cells[:, -1] = labels, INVALID
        if len(taken):
            known = result.known  # Spark reads NaN as null
            cells[taken, first : first + n], cells[taken, -1] = np.where(known, result.state, np.nan), result.status
            if self._error_bars:
                cells[taken, first + n : -1] = np.where(known, result.std, np.nan)
        return pd.DataFrame(cells, columns=self.answers, dtype=object, copy=False)
