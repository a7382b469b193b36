"""One sample's way between the user's functions and the kernels.

    the clock → `move` around the estimate → `read` around the prediction → the filter → `move` once more

The last call shows that the next sample can start from this one's state and input. If any call fails, the memory is
put back as it was.

An update that goes far beyond the sensor's noise may leave the range in which H holds. It is then done again, with H
from a point nearer to the readings, as in an iterated extended Kalman filter with a line search.
"""

import math

import numpy as np

from streamkf.core.arrays import Array
from streamkf.kernels.advance import advance
from streamkf.kernels.memory import Memory
from streamkf.kernels.nonlinear.extended import AROUND, BEGIN, CHECKED_MOVED, CHECKED_READ, JUDGE, MOVED, READ, VERIFY
from streamkf.nonlinear import rungs
from streamkf.nonlinear.functions import Function, FunctionError
from streamkf.nonlinear.model import NonlinearModel

LONGEST_MOVE = 5.0  # periods in one call of `move`, between samples that are not on the model's grid
ITERATIONS, HALVINGS = 4, 40  # of an update whose H has not held, and of the way to its estimate
MOST_MOVES = 1000  # calls that a gap on the grid is worth, at one a period
_NO_ROWS = np.empty((0, 0))
_FIELDS = dict(Memory.fields())
_REQUEST, _ARGUMENT, _PERIODS, _SPAN, _REGULAR, _DUE = (
    _FIELDS[name].slot
    for name in ("work.request", "work.argument", "probes.periods", "probes.span", "clock.regular", "survey.due")
)


class Stepper:
    """Drives one memory. A row is [y, u, t, seq, accuracy, extra]."""

    def __init__(self, model: NonlinearModel, f: Memory) -> None:
        m, probes = model.m, f.probes
        self._f, self._dt, self._kernel = f, model.dt, advance.load()
        self._buffer, self._words, self._reals = f.buffer, f.words, f.reals
        self._move, self._read = Function("move", model.move, probes.moves), Function("read", model.read, probes.reads)
        self._sample, self._points, self._u = probes.sample, probes.points, f.track.u
        self._y, self._extra = self._sample[:m], self._sample[2 * m + model.p + 2 :]
        self._row, self._state, self._next = self._sample[None, : 2 * m + model.p + 2], f.track.filtered, f.tangent.next
        self._stds = slice(2 * model.n + m, 2 * model.n + 2 * m)
        self.failures, self.failure = 0, ""  # samples in a row that a function has failed on, and the last error

    def advance(self, _: Array, rows: Array, answers: Array) -> int:
        """Answer rows as the kernel does: all of them, or none."""
        before, row = self._buffer.copy(), 0
        try:
            for row in range(len(rows)):
                self._step(rows[row], answers[row : row + 1], self._buffer.copy() if row else before)
        except BaseException as error:
            self._buffer[:] = before
            if isinstance(error, FunctionError):
                self.failures, self.failure = self.failures + 1, str(error)
                error.row = row if len(rows) > 1 else None
            raise
        self.failures = 0
        return len(rows)

    def _step(self, row: Array, answer: Array, before: Array) -> None:
        around = None
        for left in range(ITERATIONS, -1, -1):
            if self._filter(row, answer, around) or not left or (around := self._better_point()) is None:
                break
            self._buffer[:] = before
        self._next[:] = self._move.at(self._state, self._u, self._dt)
        if self._reals[_DUE] < 0:
            rungs.rebuild(self._f)

    def _filter(self, row: Array, answer: Array, around: Array | None) -> bool:
        """Take a sample, with H from `around` or else from the prediction. Return whether that H has held."""
        reals, self._sample[:] = self._reals, row
        self._ask(BEGIN)
        if span := reals[_SPAN]:
            on_grid = self._words[_REGULAR] and span <= MOST_MOVES
            pieces = math.ceil(span if on_grid else span / LONGEST_MOVE)
            for _ in range(pieces):
                self.move(self._u, span / pieces)
        unread = [y != y for y in self._y.tolist()]
        if read := reals[_PERIODS] >= 0 and not all(unread):
            if around is not None:
                self._points[0] = around
                self._ask(AROUND)
            self.read()
        self._kernel(self._buffer, self._row, answer)
        if True in unread:
            answer[0, self._stds][unread] = math.nan
        if not read or self._ask(JUDGE):
            return True
        self._read.values[0] = self._read.attempt(self._state, self._extra)
        return bool(self._ask(VERIFY))

    def _better_point(self) -> Array | None:
        """Return the point that explains the readings best, of some between H's own and the estimate, or None."""
        f, start = self._f, self._points[0].copy()
        used, period = f.work.present != 0, np.where(f.settings.wrap > 0, f.settings.wrap, np.inf)
        theta, k = f.children()[0].noise.theta, len(f.children()[0].filters.q)
        variance = theta[k : k + len(used)] * f.readings.deviation**2

        def misfit(x: Array) -> float:
            value = self._read.attempt(x, self._extra)
            with np.errstate(all="ignore"):
                error = np.abs(self._y - value) % period
                return float(np.sum((np.minimum(error, period - error) ** 2 / variance)[used]))

        best, least = None, misfit(start)
        for share in 0.5 ** np.arange(HALVINGS):
            if (found := misfit(point := start + share * (self._state - start))) < least:
                best, least = point, found
            elif best is not None and found > least:
                break
        return best

    def move(self, u: Array, periods: float) -> None:
        """Move the points on, and add that to the probes' A and noise."""
        self._move.tabulate(self._points, u, periods * self._dt)
        if not self._ask(MOVED, periods):
            self._move.check(self._points, True, u, periods * self._dt)
            self._ask(CHECKED_MOVED, periods)

    def read(self) -> None:
        """Find H at the points, for the sample's readings."""
        self._read.tabulate(self._points, self._extra)
        if not self._ask(READ):
            self._read.check(self._points, ~np.isnan(self._y), self._extra)
            self._ask(CHECKED_READ)

    def value(self, x: Array, extra: Array) -> list[float]:
        """Return what `read` makes of a state, or NaN."""
        return list(np.broadcast_to(self._read.attempt(x, extra), self._y.shape).tolist())

    def _ask(self, request: int, argument: float = 0.0) -> int:
        self._words[_REQUEST], self._reals[_ARGUMENT] = request, argument
        return self._kernel(self._buffer, _NO_ROWS, _NO_ROWS)
