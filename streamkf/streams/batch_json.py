"""Many JSON objects of one shape, without a Python object for each.

msgspec writes one object, with holes for its values. orjson writes each column of values, straight from its array. A
compiled loop weaves them together.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import msgspec
import numpy as np
import orjson
from numba import types
from numpy.typing import NDArray

from streamkf.kernels.compiler.jit import Entry
from streamkf.kernels.compiler.libc import BYTES, WORD, Bytes, memchr, memcpy

HOLE: Any = msgspec.Raw(b"\0")  # JSON never holds that byte, not even in a string
_COMMA = ord(",")
_PLACES = types.Array(types.int64, 1, "C")
_encode = msgspec.json.Encoder().encode


def _weave(text: Bytes, pieces: NDArray[np.int64], columns: NDArray[np.int64], rows: int, out: Bytes) -> int:
    """Write the pieces `rows` times, with a column's next value between each two. Return the length.

    Both lie in `text`, at these places. Each value stands after one byte, a bracket or a comma, and before a comma.
    """
    source, target, length = np.intp(text.ctypes.data), np.intp(out.ctypes.data), np.intp(0)
    for _ in range(rows):
        for k in range(len(pieces) - 1):
            if k:
                at = columns[k - 1] + 1
                size = memchr(source + at, _COMMA, len(text) - at) - source - at
                memcpy(target + length, source + at, size)
                columns[k - 1], length = at + size, length + size
            memcpy(target + length, source + pieces[k], pieces[k + 1] - pieces[k])
            length += pieces[k + 1] - pieces[k]
    return int(length)


weaving = Entry(_weave, (BYTES, _PLACES, _PLACES, WORD, BYTES))


def weave(shape: Any, columns: Sequence[Any]) -> msgspec.Raw:
    """Return `shape` once for each row, to stand in a list. Each `HOLE` takes a column: a list or a contiguous array.

    No value may have a comma in it.

    >>> _encode([weave({"a": HOLE, "b": [HOLE]}, [[1, 2], np.array([0.5, np.nan])])])
    b'[{"a":1,"b":[0.5]},{"a":2,"b":[null]}]'
    """
    pieces, rows = (_encode(shape) + b",").split(b"\0"), len(columns[0])
    if not rows or len(pieces) != len(columns) + 1 or set(map(len, columns)) != {rows}:
        raise ValueError("the columns do not fit the holes")
    parts = pieces + [orjson.dumps(column, option=orjson.OPT_SERIALIZE_NUMPY)[:-1] + b"," for column in columns]
    text, starts = np.frombuffer(b"".join(parts), np.uint8), np.array([0, *accumulate(map(len, parts))], np.int64)
    out = np.empty(len(text) + rows * starts[len(pieces)], np.uint8)
    length = weaving.load()(text, starts[: len(pieces) + 1], starts[len(pieces) :].copy(), rows, out)
    return msgspec.Raw(out.data[: length - 1])
