"""Named, shaped arrays, and how to lift them out of a memory quickly."""

import math
import zlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Literal, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamkf.kernels.compiler.record import Layout
from streamkf.kernels.memory import Block, Memory

Named = dict[str, NDArray[Any]]
Index = list[tuple[str, Literal["f8", "i8"], list[int]]]
LONGEST_INDEX = 2**24  # bytes


class Arrays(msgspec.Struct):
    """`index` lists each array's name, type and shape. `data` holds them one after another, row by row.

    A long index is itself packed with MessagePack and zlib, since it would outweigh the data.
    """

    index: msgspec.Raw
    data: bytes

    @classmethod
    def of(cls, named: Named) -> Self:
        """Pack arrays of doubles or of 64-bit whole numbers."""
        index = [(name, f"{array.dtype.kind}8", array.shape) for name, array in named.items()]
        data = b"".join(array.astype(f"<{array.dtype.kind}8").tobytes() for array in named.values())
        return cls(msgspec.Raw(msgspec.msgpack.encode(index)), data)

    def named(self) -> Named:
        """Unpack. Raise ValueError if the index does not describe the data."""
        named, start = {}, 0
        for name, kind, shape in msgspec.msgpack.decode(_inflated(bytes(self.index)), type=Index):
            if min(shape, default=0) < 0 or start + 8 * math.prod(shape) > len(self.data):
                raise ValueError(f"{name} runs past the end")
            named[name] = np.frombuffer(self.data, f"<{kind}", math.prod(shape), start).reshape(shape)
            start += 8 * math.prod(shape)
        return named


@lru_cache(maxsize=64)
def _inflated(index: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(msgspec.msgpack.decode(index, type=bytes), LONGEST_INDEX)
    except msgspec.ValidationError:
        return index
    except zlib.error as error:
        raise ValueError(f"an index cannot be read: {error}") from None


def places(layout: Layout) -> Iterator[tuple[str, bool, NDArray[np.int64]]]:
    """Yield each field of a memory: its name, whether it holds whole numbers, and where its words lie in the buffer."""
    words = np.arange(layout.size, dtype=np.int64).view(np.float64)
    records = [(Memory, "", layout, words)]
    records += [(Block, f"block{b}.", inner, words[start:]) for b, (start, inner) in enumerate(layout.children)]  # type: ignore[misc]
    for record, prefix, inner, buffer in records:
        for name, field in record.fields():
            if not field.covers:
                found = inner.view(field, buffer).view(np.int64)
                yield prefix + name, field.kind == "whole", found.reshape(()) if field.is_number else found


class Selection:
    """Some of the fields of memories with one layout."""

    def __init__(self, fields: dict[str, tuple[bool, NDArray[np.int64]]], deflated: bool = False) -> None:
        self._words = np.concatenate([words.ravel() for _, words in fields.values()]).astype(np.intp)
        index = [(name, "i8" if whole else "f8", words.shape) for name, (whole, words) in fields.items()]
        self._index = msgspec.msgpack.encode(index)
        self._written = msgspec.Raw(msgspec.msgpack.encode(zlib.compress(self._index)) if deflated else self._index)

    def gather(self, f: Memory) -> Arrays:
        """Copy the fields out."""
        return Arrays(self._written, f.buffer.take(self._words).astype("<f8", copy=False).tobytes())

    def scatter(self, f: Memory, arrays: Arrays) -> bool:
        """Copy the fields in. Return False, and change nothing, if the arrays are other ones."""
        if len(arrays.data) != 8 * len(self._words) or _inflated(bytes(arrays.index)) != self._index:
            return False
        f.buffer[self._words] = np.frombuffer(arrays.data, "<f8")
        return True
