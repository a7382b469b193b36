"""How deep a payload nests, found without building it: as objects, 4 MB of empty lists would take hundreds."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from streamkf.streams.messages import Encoding

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEPS = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)


def depth_test(encoding: Encoding, limit: int) -> Callable[[bytes], bool]:
    """Return the function that says whether a payload nests more than `limit` deep.

    >>> too_deep = depth_test("json", 2)
    >>> too_deep(b'[[1], ["[["]]'), too_deep(b'{"a": [[]]}')
    (False, True)
    """
    if encoding == "json":
        return lambda payload: _json_deeper(payload, limit)
    deeper, heads, left = _compiled(), _msgpack_heads(), np.empty(limit + 1, np.int64)
    deeper(b"", heads, left)
    return lambda payload: bool(deeper(payload, heads, left))


def _json_deeper(payload: bytes, limit: int) -> bool:
    if payload.count(b"[") + payload.count(b"{") <= limit:
        return False
    marks = np.frombuffer(_ESCAPE.sub(b"", payload).translate(None, _NOT_STRUCTURE), np.uint8)
    in_string = np.logical_xor.accumulate(marks == ord('"'))
    return bool(np.cumsum(_STEPS[marks[~in_string]], dtype=np.int32).max(initial=0) > limit)


def _msgpack_heads() -> Any:
    """Return what each first byte of a value says, as a row of four numbers.

    They are: the bytes of the length field that follows; the length, where the byte itself gives it; the items that
    each unit of length stands for, which is 1 in an array, 2 in a map and 0 where it counts bytes; and further bytes.
    """
    heads = np.zeros((256, 4), np.int64)
    heads[0x80:0x90, 1] = heads[0x90:0xA0, 1] = range(16)  # short maps and arrays
    heads[0xA0:0xC0, 1] = range(32)  # short strings
    heads[0xC4:0xC7, 0] = heads[0xC7:0xCA, 0] = heads[0xD9:0xDC, 0] = 1, 2, 4  # bytes, extensions and strings
    heads[0xC7:0xCA, 3] = 1  # an extension's type
    heads[0xCA:0xD9, 3] = 4, 8, 1, 2, 4, 8, 1, 2, 4, 8, 2, 3, 5, 9, 17  # floats, integers and short extensions
    heads[0xDC:0xE0, 0] = 2, 4, 2, 4  # long arrays and maps
    heads[0x90:0xA0, 2] = heads[0xDC:0xDE, 2] = 1
    heads[0x80:0x90, 2] = heads[0xDE:0xE0, 2] = 2
    return heads


def _msgpack_deeper(payload: bytes, heads: Any, left: Any) -> bool:
    """Walk the values in order. `left[d]` counts the items still to come at depth d."""
    at, depth, left[0] = 0, 0, 1
    while at < len(payload):
        while not left[depth]:
            if not depth:
                return False
            depth -= 1
        left[depth] -= 1
        head = payload[at]
        end, length = at + 1 + heads[head, 0], heads[head, 1]
        for k in range(at + 1, min(end, len(payload))):
            length = 256 * length + payload[k]
        if heads[head, 2]:
            depth += 1
            if depth == len(left):
                return True
            at, left[depth] = end, length * heads[head, 2]
        else:
            at = end + length + heads[head, 3]
    return False


@cache
def _compiled() -> Any:
    """MessagePack has no closing marks to count, and Python would take seconds to walk 4 million values."""
    import numba

    compiled = numba.njit(_msgpack_deeper)
    with suppress(RuntimeError):  # no folder to cache it in
        compiled.enable_caching()
    return compiled
