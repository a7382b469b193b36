"""Find a value that a sensor sends in the place of a reading, such as 0, -127 or 65535."""

import math
from typing import Any

import numpy as np

from streamkf.core.arrays import Array

FEWEST_VISITS = 2  # times that the readings go to the value from elsewhere
MOST = 0.3  # the share of readings beyond which it is rather a state, such as "off"
APART = 10.0  # deviations of the noise between it and every other reading


class Extreme:
    """The greatest of a column's readings times `sign`, and how it stands to the others."""

    def __init__(self, sign: int) -> None:
        self.sign = sign
        self._value = self._second = -math.inf
        self._visits = self._all = 0
        self.count = self.believed = 0
        """The readings that have the value, and those of them that were not rejected."""

    @property
    def value(self) -> float:
        return self.sign * self._value

    def add(self, y: Array, rejected: Any, new: Any) -> None:
        """`new` marks the readings that differ from the one before."""
        y, before = self.sign * y, self._value
        if (top := float(y.max())) > before:
            self._value, self._second, self._visits, self.count, self.believed = top, before, 0, 0, 0
        at = y == self._value
        self._second = max(self._second, float(y[~at].max(initial=-math.inf)))
        self._visits += int(np.sum(at & new))
        self.count, self._all = self.count + int(at.sum()), self._all + len(y)
        self.believed += int(np.sum(at & ~rejected))

    def bound(self, noise: float) -> float | None:
        """Return a round number that shuts the value out, if it looks like a stand-in and was believed."""
        gap = self._value - self._second
        if not (self.believed and self._visits >= FEWEST_VISITS and self.count < MOST * self._all):
            return None
        if not APART * noise < gap < math.inf:
            return None
        return self.sign * round(self._value - gap / 4, -math.floor(math.log10(gap / 4))) + 0.0
