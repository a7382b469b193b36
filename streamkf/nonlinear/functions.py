"""Calling one of the user's functions, which may do anything."""

import math
import reprlib
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

from streamkf.core.arrays import Array, as_floats
from streamkf.errors import InputError
from streamkf.kernels.tracking.readings import LARGEST

JUMP = 10.0  # a difference this many times that on the other side is no slope


class FunctionError(InputError):
    """`move` or `read` has raised, or has returned something unusable."""

    row: int | None = None  # of the samples that were given together

    def __str__(self) -> str:
        return ("" if self.row is None else f"row {self.row}: ") + super().__str__()


class Function:
    """`move` or `read`, with the table for its values: a row for each point."""

    def __init__(self, name: str, function: Callable[..., Any], values: Array) -> None:
        self._name, self._function, self.values = name, function, values
        self._first: Array = values[0]
        self._size, row = values.shape[1], struct.Struct(f"{values.shape[1]}d")
        self._packs = [partial(row.pack_into, values.data.cast("B"), k * row.size) for k in range(len(values))]

    def tabulate(self, points: Array, given: Array, *rest: float) -> None:
        """Fill the table. A failure beside the first point leaves NaN, for `check`. The function gets copies."""
        function, own = self._function, points.copy()
        arguments = np.frombuffer(given.tobytes()), *rest  # a function that writes to this goes the careful way
        try:
            for k in range(len(own)):
                value = function(own[k], *arguments)
                numbers = value.tolist() if type(value) is ndarray else (value,) if isinstance(value, float) else value
                self._packs[k](*numbers)
        except (Exception, SystemExit):
            self._tabulate_with_care(points, given, *rest)

    def _tabulate_with_care(self, points: Array, *arguments: Any) -> None:
        self.values[0] = self._call(points[0], *arguments)
        for k in range(1, len(points)):
            self.values[k] = self.attempt(points[k], *arguments)

    def check(self, points: Array, needed: NDArray[np.bool_] | bool, *arguments: Any) -> None:
        """Take a difference on the other side where the table's has met a jump, or the edge of what is defined."""
        centre, values = points[0], self.values
        self.require_finite(values[0], needed, centre, *arguments)
        for i, point in enumerate(points[1:]):
            with np.errstate(all="ignore"):
                ahead, behind = values[1 + i] - values[0], values[0] - self.attempt(2 * centre - point, *arguments)
                better = (np.abs(behind) < np.abs(ahead) / JUMP) | ~(np.abs(ahead) < LARGEST)
                values[1 + i] = values[0] + np.where(better, behind, ahead)
            if (needed & ~(np.abs(values[1 + i]) < LARGEST)).any():
                raise FunctionError(f"{self._text(centre, *arguments)} fails on either side of x[{i}]: it has no slope")

    def at(self, x: Array, given: Array, *rest: float) -> Array:
        """Return the value at one point, which must be finite. It lasts until the next call."""
        self.tabulate(x[None], given, *rest)
        value = self._first
        if not sum(map(abs, value.tolist())) < LARGEST:
            self.require_finite(value, True, x, given, *rest)
        return value

    def require_finite(self, value: Array, needed: NDArray[np.bool_] | bool, *arguments: Any) -> None:
        """Refuse a value whose `needed` entries are no usable numbers."""
        if (needed & ~(np.abs(value) < LARGEST)).any():
            text = f"{self._text(*arguments)} must return finite numbers below {LARGEST:g}"
            raise FunctionError(f"{text}, got {_short(value)}")

    def attempt(self, *arguments: Any) -> Array | float:
        """Return the value at one point, or NaN."""
        try:
            return self._call(*arguments)
        except FunctionError:
            return math.nan

    def _call(self, x: Array, given: Array, *rest: float) -> Array:
        try:
            answer = self._function(x.copy(), given.copy(), *rest)
        except (Exception, SystemExit) as error:
            raise FunctionError(f"{self._text(x, given, *rest)} raised {error!r:.200}") from error
        try:
            value = as_floats(self._name, answer)
        except InputError:
            value = np.empty(0)
        if answer is None or not value.size == max(value.shape, default=1) == self._size:
            wanted = f"{self._size} number{'s' * (self._size != 1)}"
            raise FunctionError(f"{self._text(x, given, *rest)} must return {wanted}, got {reprlib.repr(answer)}")
        return value.ravel()

    def _text(self, x: Array, given: Array, *rest: float) -> str:
        others = f"u={_short(given)}, dt={rest[0]:.6g}" if rest else f"extra={_short(given)}"
        return f"{self._name}(x={_short(x)}, {others})"


def _short(values: Array) -> str:
    return f"[{', '.join(f'{each:.6g}' for each in values[:12])}{', ...' * (len(values) > 12)}]"
