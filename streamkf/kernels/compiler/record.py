"""Records: named numbers and arrays in one buffer, used by the same names in Python and in kernels.

A kernel receives a record as one pointer. Numbers lie at fixed places. An array's place and shape depend on the
model, and stand in a table at the buffer's start. So one compiled function serves models of every size.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model

from streamkf.core.arrays import Array
from streamkf.kernels.compiler.simd import ROW_PACK, Pack, build_array

Kind = Literal["real", "whole", "padded", "lanes"]
LANES = 16  # the width of a "lanes" element: one double for each rung of a ladder
_ENTRY = 4  # 32-bit numbers in a table entry: the array's offset, and up to three sizes


@dataclass(eq=False)
class Field:
    """One declared name. `dims` names its sizes; a number has none."""

    kind: Kind
    dims: tuple[str, ...]
    slot: int = 0  # a number's word in the buffer, or an array's row in the table

    def __get__(self, record: "Record", owner: type) -> Any:
        if not self.dims:
            return record.words[self.slot] if self.kind == "whole" else record.reals[self.slot]
        return record.layout.view(self, record.buffer)

    def __set__(self, record: "Record", value: Any) -> None:
        if self.dims:
            record.layout.view(self, record.buffer)[...] = value
        elif self.kind == "whole":
            record.words[self.slot] = int(value)
        else:
            record.reals[self.slot] = float(value)


def real(*dims: str) -> Any:
    """Declare a double, or an array of them."""
    return Field("real", dims)


def whole(*dims: str) -> Any:
    """Declare a count or a flag, or an array of them."""
    return Field("whole", dims)


def padded(*dims: str) -> Any:
    """Declare a vector or matrix whose rows fill whole packs, as the results of `linalg` must."""
    return Field("padded", dims)


def lanes(*dims: str) -> Any:
    """Declare an array of packs. Python sees the lanes as a last axis."""
    return Field("lanes", dims)


@dataclass
class _Part:
    record: type["Record"]

    def __get__(self, parent: "Record", owner: type) -> Any:
        child = self.record.__new__(self.record)
        child.__dict__ = parent.__dict__
        return child


def part(record: type["Record"]) -> Any:
    """Declare a group of fields."""
    return _Part(record)


class Record:
    """A buffer seen through the fields that a subclass declares."""

    def __init__(self, layout: "Layout") -> None:
        spare = np.zeros(layout.size + LANES)
        start = -spare.ctypes.data // 8 % LANES  # packs start on cache lines
        self.layout, self.buffer = layout, spare[start : start + layout.size]
        self.buffer.view(np.int32)[: layout.table.size] = layout.table.ravel()
        self.reals: Any = self.buffer.data
        self.words: Any = self.buffer.data.cast("B").cast("q")

    @classmethod
    def fields(cls) -> Iterator[tuple[str, Field]]:
        """Yield each field under its dotted name, in the order of declaration."""
        for name, member in vars(cls).items():
            if isinstance(member, Field):
                yield name, member
            elif isinstance(member, _Part):
                yield from ((f"{name}.{inner}", field) for inner, field in member.record.fields())

    def clone(self) -> Self:
        """Return an independent copy."""
        twin = type(self)(self.layout)
        twin.buffer[:] = self.buffer
        return twin


class Layout:
    """Where each array of a record lies, for one set of sizes."""

    def __init__(self, record: type[Record], sizes: Mapping[str, int]) -> None:
        fields = [field for _, field in record.fields()]
        arrays = [field for field in fields if field.dims]
        self.table = np.zeros((len(arrays), _ENTRY), np.int32)
        self._places: dict[Field, tuple[int, int, tuple[int, ...], int]] = {}
        end = max(field.slot for field in fields) + 1
        for field in arrays:
            shape = [sizes[name] for name in field.dims]
            multiple = {"padded": ROW_PACK, "lanes": LANES}.get(field.kind, 1)
            start = _round_up(end, multiple)
            self.table[field.slot, : 1 + len(shape)] = start, *shape
            *outer, columns = [*shape, LANES] if field.kind == "lanes" else shape
            stored = (*outer, _round_up(columns, multiple))
            end = start + math.prod(stored)
            self._places[field] = start, end, stored, columns
        self.size = end + ROW_PACK  # a pack may be read from any element

    def view(self, field: Field, buffer: Array) -> Any:
        """Return a field's part of the buffer, as an array."""
        start, end, stored, columns = self._places.get(field) or (field.slot, field.slot + 1, (1,), 1)
        words = buffer[start:end]
        return (words.view(np.int64) if field.kind == "whole" else words).reshape(stored)[..., :columns]


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


# What follows teaches Numba to reach the same fields.

_RECORDS: dict[str, type[Record]] = {}


class _Pointer(types.Type):  # type: ignore[misc]
    def __init__(self, record: type[Record]) -> None:
        _RECORDS[record.__name__] = record
        super().__init__(record.__name__)

    def member(self, name: str) -> Any:
        return vars(_RECORDS[self.name]).get(name)


register_model(_Pointer)(models.OpaqueModel)


def compile_record(record: type[Record]) -> Any:
    """Give the fields their slots. Return `attach(buffer)`, with which a kernel gets the record in a buffer."""
    fields = [field for _, field in record.fields()]
    arrays = [field for field in fields if field.dims]
    for slot, field in enumerate(arrays):
        field.slot = slot
    for slot, field in enumerate((field for field in fields if not field.dims), len(arrays) * _ENTRY // 2):
        field.slot = slot

    def attach(typing: Any, buffer: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.bitcast(
                context.make_array(buffer)(context, builder, values[0]).data, ir.IntType(8).as_pointer()
            )

        return _Pointer(record)(buffer), emit

    return intrinsic(attach)


def _type_of(member: Field | _Part) -> Any:
    if isinstance(member, _Part):
        return _Pointer(member.record)
    element = {"whole": types.int64, "lanes": Pack(LANES)}.get(member.kind, types.float64)
    return types.Array(element, len(member.dims), "A") if member.dims else element


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _Pointer

    def generic_resolve(self, pointer: _Pointer, name: str) -> Any:
        member = pointer.member(name)
        return _type_of(member) if isinstance(member, Field | _Part) else None


def _address(builder: Any, base: Any, element: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(base, element.as_pointer()), [index], inbounds=True)


@lower_getattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, pointer: _Pointer, base: Any, name: str) -> Any:
    member, word = pointer.member(name), ir.IntType(64)
    if isinstance(member, _Part):
        return base
    kind = _type_of(member)
    if not member.dims:
        return builder.load(_address(builder, base, context.get_value_type(kind), word(member.slot)))

    def table(column: int) -> Any:
        value = builder.load(_address(builder, base, ir.IntType(32), word(member.slot * _ENTRY + column)))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return builder.zext(value, word)

    shape = [table(1 + axis) for axis in range(len(member.dims))]
    stored = list(shape)
    if member.kind == "padded":
        stored[-1] = builder.and_(builder.add(shape[-1], word(ROW_PACK - 1)), word(-ROW_PACK))
    strides = [word(8 * LANES if member.kind == "lanes" else 8)]
    for size in stored[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    return build_array(context, builder, kind, _address(builder, base, word, table(0)), shape, strides)


@lower_setattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, call: Any, values: Any, name: str) -> None:
    member = call.args[0].member(name)
    value = context.cast(builder, values[1], call.args[1], _type_of(member))
    builder.store(value, _address(builder, values[0], value.type, ir.IntType(64)(member.slot)))
