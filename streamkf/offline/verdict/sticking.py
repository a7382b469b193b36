"""Find where a noisy sensor stuck at one value."""

from typing import NamedTuple

import numpy as np

from streamkf.core.arrays import Array

LONG = 40  # equal readings that no noisy sensor gives by chance
BEFORE = 32  # readings that show whether it was noisy
TURNING = 0.35  # the share of them at which it must have changed direction. White noise does at two in three


class Spell(NamedTuple):
    """Readings in a row that have one value."""

    rows: int
    first: int
    last: int
    t: float
    seconds: float
    value: float


class Sticking:
    def __init__(self) -> None:
        self.longest: Spell | None = None
        self._open: Spell | None = None  # that of the latest reading, if the sensor was noisy before it
        self._recent = np.full(BEFORE, np.nan)

    def add(self, row: Array, t: Array, y: Array) -> None:
        """Take the next readings, with their rows and times."""
        joined = np.append(self._recent, y)
        changed, self._recent = np.diff(joined)[BEFORE - 1 :] != 0, joined[-BEFORE:].copy()
        starts = np.flatnonzero(np.append(True, changed[1:]))
        counts = np.diff(starts, append=len(y))
        for k in sorted({0, *np.flatnonzero(counts >= LONG).tolist(), len(counts) - 1}):
            a, b = starts[k], starts[k] + counts[k] - 1
            if changed[a]:
                signs = np.sign(np.diff(joined[a : a + BEFORE]))
                noisy = np.mean(signs[1:] * signs[:-1] < 0) > TURNING
                self._open = Spell(0, int(row[a]), 0, float(t[a]), 0.0, float(y[a])) if noisy else None
            if spell := self._open:
                rows, seconds = spell.rows + int(counts[k]), float(t[b]) - spell.t
                self._open = spell._replace(rows=rows, last=int(row[b]), seconds=seconds)
                if rows >= (self.longest.rows + 1 if self.longest else LONG):
                    self.longest = self._open
