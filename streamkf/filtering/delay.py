"""Readings that come late, used at their own time.

The filter that answers has seen every sample so far. A second one trails it by `max_delay`. A late reading is put in
its place among the samples between the two, and the first filter is made again from the second. So the result is
exactly that of samples in time order, and the cost is at most that of the samples in one delay.
"""

import math
from collections.abc import Callable

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.filtering.saved import working
from streamkf.filtering.saved.arrays import Arrays
from streamkf.kernels.advance import TOO_LATE
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.clock import TIME
from streamkf.model import Model
from streamkf.results import Columns

MOST_PERIODS = 4096  # in one delay
MOST_ROWS = 4 * MOST_PERIODS  # that a late reading may go back over, however fast they come
BATCH = 64  # rows that the trailing filter takes at once

Drive = Callable[[Memory, Array, Array], None]  # answers rows with a memory


class DelayLine:
    """Holds the trailing filter, and the samples that it has not had."""

    def __init__(self, f: Memory, model: Model, max_delay: float, columns: Columns, drive: Drive) -> None:
        if max_delay > MOST_PERIODS * model.dt:
            raise InputError(
                f"max_delay must be at most {MOST_PERIODS} periods, {MOST_PERIODS * model.dt:g} s, got {max_delay:g}"
            )
        self._f, self._max_delay, self._columns, self._drive = f, max_delay, columns, drive
        self._time = model.m + model.p  # the column of t; seq follows it
        self.trailing = f.clone()
        self.rows = np.empty((0, self._time + 2))
        self.newest = np.empty(0)  # the newest stamp after each of those rows

    def advance(self, _: Array, rows: Array, answers: Array) -> int:
        """Answer samples as the kernel does."""
        stamps = np.where(np.isnan(rows[:, self._time + 1]), rows[:, self._time], np.nan)
        done, clock = 0, self._f.clock
        while done < len(rows):
            last = clock.last if clock.source == TIME else -math.inf
            newest = np.fmax.accumulate(np.append(last, stamps[done : done + BATCH]))
            behind = np.flatnonzero(stamps[done : done + BATCH] < newest[:-1])
            count = int(behind[0]) if len(behind) else len(newest) - 1
            if count or not self._insert(rows[done], float(stamps[done]), last, answers[done]):
                span = slice(done, done + max(count, 1))
                self._drive(self._f, rows[span], answers[span])
                self._hold(len(self.rows), rows[span], newest[1 : 1 + max(count, 1)])
                if clock.last < last:  # the clock was reset
                    self._let_go(len(self.rows))
                elif (old := self._too_old(newest[count])) >= BATCH:
                    self._let_go(old)
            done += max(count, 1)
        return done

    def gather(self) -> list[Arrays]:
        """Return what must be saved."""
        return [*working.gather(self.trailing), Arrays.of({"rows": self.rows, "newest": self.newest})]

    def restore(self, saved: list[Arrays]) -> None:
        """Go on from what `gather` gave. Raise ValueError if it is damaged."""
        if len(saved) != 3 or not working.restore(self.trailing, saved, with_window=True):
            raise ValueError("the delayed samples are missing")
        named, m = saved[2].named(), self._columns.m
        widths = self._time + 2 + np.array([0, m, m + m * len(self._columns.names)])
        if named["newest"].ndim != 1 or named["rows"].shape not in [(len(named["newest"]), width) for width in widths]:
            raise ValueError("the delayed samples have the wrong shape")
        self.rows, self.newest = named["rows"].astype(float), named["newest"].astype(float)

    def _too_old(self, last: float) -> int:
        return max(int(np.searchsorted(self.newest, last - self._max_delay)), len(self.rows) - MOST_ROWS)

    def _hold(self, place: int, rows: Array, newest: Array) -> None:
        held = np.full((len(self.rows) + len(rows), max(self.rows.shape[1], rows.shape[1])), np.nan)
        held[:place, : self.rows.shape[1]], held[place + len(rows) :, : self.rows.shape[1]] = (
            self.rows[:place],
            self.rows[place:],
        )
        held[place : place + len(rows), : rows.shape[1]] = rows
        self.rows, self.newest = held, np.concatenate([self.newest[:place], newest, self.newest[place:]])

    def _let_go(self, count: int) -> None:
        self._drive(self.trailing, self.rows[:count], np.empty((count, self._columns.width)))
        self.rows, self.newest = self.rows[count:], self.newest[count:]

    def _insert(self, row: Array, stamp: float, last: float, answer: Array) -> bool:
        """Use a late reading, and answer with the corrected present. Return False if it is too late, or a duplicate."""
        self._let_go(self._too_old(last))
        f, at, clock = self._f, self._columns, self.trailing.clock
        if stamp < last - self._max_delay or (clock.source == TIME and stamp < clock.last):
            return False
        same, m = self.rows[self.rows[:, self._time] == stamp], at.m
        if not (~np.isnan(row[:m]) & np.isnan(same[:, :m]).all(axis=0)).any() and (
            len(same) or np.isnan(row[: self._time]).all()
        ):
            return False
        place = int(np.searchsorted(self.newest, stamp, side="right"))
        self._hold(place, row[None], np.array([stamp]))
        before, answers = f.clone(), np.empty((len(self.rows), at.width))
        f.take(self.trailing)
        self._drive(f, self.rows, answers)
        # What has been reported stays reported.
        for name in (
            "read",
            *("written", "kind", "sample", "channel", "value") * (f.events.written < before.events.written),
        ):
            setattr(f.events, name, getattr(before.events, name))
        present = answers[np.flatnonzero(answers[:, at.status] != TOO_LATE)[-1]]
        answer[:] = answers[place]
        answer[at.state] = present[at.state]
        if at.std:
            answer[at.std] = present[at.std]
        return True
