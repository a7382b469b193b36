"""Many JSON objects of one shape, without a Python object for each.

msgspec still writes every byte: one object with holes for its values, and one flat list of all the values. A compiled
loop weaves the two together.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import msgspec
import numpy as np
from numba import types
from numpy.typing import NDArray

from streamkf.kernels.compiler.jit import Entry

Bytes = NDArray[np.uint8]

HOLE: Any = msgspec.Raw(b"\0")  # JSON never holds that byte, not even in a string
_COMMA = ord(",")
_WORD, _BYTES = types.intp, types.Array(types.uint8, 1, "C")
_copy = types.ExternalFunction("memcpy", _WORD(_WORD, _WORD, _WORD))
_find = types.ExternalFunction("memchr", _WORD(_WORD, types.intc, _WORD))
_encode = msgspec.json.Encoder().encode


def _weave(values: Bytes, pieces: Bytes, starts: NDArray[np.int64], rows: int, out: Bytes) -> int:
    """Write the pieces again and again, with the list's next value between each two. Return the length."""
    value, length = np.intp(values.ctypes.data) + 1, np.intp(0)
    end, piece, target = value + len(values) - 2, np.intp(pieces.ctypes.data), np.intp(out.ctypes.data)
    for _ in range(rows):
        for k in range(len(starts) - 1):
            if k and value < end:
                size = (_find(value, _COMMA, end - value) or end) - value
                _copy(target + length, value, size)
                value, length = value + size + 1, length + size
            _copy(target + length, piece + starts[k], starts[k + 1] - starts[k])
            length += starts[k + 1] - starts[k]
    return int(length)


weaving = Entry(_weave, (_BYTES, _BYTES, types.Array(types.int64, 1, "C"), _WORD, _BYTES))


def weave(shape: Any, columns: Sequence[Sequence[Any]]) -> msgspec.Raw:
    """Return `shape` once for each row, to stand in a list. Each `HOLE` takes a column, whose values have no commas.

    >>> _encode([weave({"a": HOLE, "b": [HOLE]}, [[1, 2], [0.5, None]])])
    b'[{"a":1,"b":[0.5]},{"a":2,"b":[null]}]'
    """
    pieces, rows = (_encode(shape) + b",").split(b"\0"), len(columns[0])
    cells: list[Any] = [None] * (rows * len(columns))
    for k, column in enumerate(columns):
        cells[k :: len(columns)] = column
    values, starts = _encode(cells), np.array([0, *accumulate(map(len, pieces))], np.int64)
    if not rows or len(pieces) != len(columns) + 1:
        raise ValueError("the columns do not fit the holes")
    out = np.empty(len(values) + rows * starts[-1], np.uint8)
    joined = np.frombuffer(b"".join(pieces), np.uint8)
    length = weaving.load()(np.frombuffer(values, np.uint8), joined, starts, rows, out)
    return msgspec.Raw(out.data[: length - 1])
