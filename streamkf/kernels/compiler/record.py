"""Records: named numbers and arrays in one buffer, used by the same names in Python and in kernels.

A kernel receives a record as one pointer. Numbers lie at fixed places. The arrays' places and sizes depend on the
model, and stand in a table at the buffer's start. So one compiled function serves models of every size.
A record may have children, each with sizes of its own, further on in the same buffer.
"""

import math
import mmap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numpy.typing import NDArray

from streamkf.kernels.compiler.simd import LANES, ROW_PACK, Pack, build_array

Array = NDArray[np.float64]
Wholes = NDArray[Any]
Kind = Literal["real", "whole", "padded", "lanes"]
_PAGE = 512  # words
_FIRST_ARRAY = 2  # in a table. Before it stand the place of the children's offsets, and how usual the sizes are.


@dataclass(eq=False)
class Field:
    """One declared name. `dims` names its sizes; a number has none."""

    kind: Kind
    dims: tuple[str, ...]
    slot: int = 0  # a number's word in the buffer, or the table's entry for an array's offset
    size_slots: tuple[int, ...] = ()  # and for its sizes
    sparing: bool = False  # it lies last, and is neither cleared nor cloned, so that unused pages take no memory
    covers: tuple["Field", "Field"] | None = None  # the first and last field of a span

    @property
    def is_number(self) -> bool:
        return not self.dims and self.kind != "lanes"

    def __get__(self, record: "Record", owner: type) -> Any:
        if self.is_number:
            return record.words[self.slot] if self.kind == "whole" else record.reals[self.slot]
        return record.layout.view(self, record.buffer)

    def __set__(self, record: "Record", value: Any) -> None:
        if not self.is_number:
            record.layout.view(self, record.buffer)[...] = value
        elif self.kind == "whole":
            record.words[self.slot] = int(value)
        else:
            record.reals[self.slot] = float(value)


def real(*dims: str) -> Any:
    """Declare a double, or an array of them."""
    return Field("real", dims)


def room(*dims: str) -> Any:
    """Declare a large array of doubles that is written before it is read, and is often mostly unused."""
    return Field("real", dims, sparing=True)


def whole(*dims: str) -> Any:
    """Declare a count or a flag, or an array of them."""
    return Field("whole", dims)


def padded(*dims: str) -> Any:
    """Declare a vector or matrix whose rows fill whole packs, as the results of `linalg` must."""
    return Field("padded", dims)


def lanes(*dims: str) -> Any:
    """Declare a pack, or an array of them. Python sees the lanes as a last axis."""
    return Field("lanes", dims)


def span(size: str, first: Any, last: Any) -> Any:
    """Declare a second name for all the packs from one field to a later one, as a flat array."""
    return Field("lanes", (size,), covers=(first, last))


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

    child_type: ClassVar[type["Record"]]
    usual: ClassVar[dict[str, int]] = {}  # the commonest sizes, for which `jit.forked` kernels have code of their own
    usual_with_room: ClassVar[dict[str, int]] = {}  # the same, with the sizes that are 0 in most records

    def __init__(self, layout: "Layout", buffer: Array | None = None) -> None:
        if buffer is None:
            buffer = _allocate(layout.size)
            layout.format(buffer)
        self.layout, self.buffer = layout, buffer
        self.reals: Any = buffer.data
        self.words: Any = buffer.data.cast("B").cast("q")

    def children(self) -> list[Any]:
        """Return the records that follow this one in its buffer."""
        return [self.child_type(layout, self.buffer[start:][: layout.size]) for start, layout in self.layout.children]

    @classmethod
    def fields(cls) -> Iterator[tuple[str, Field]]:
        """Yield each field under its dotted name, in the order of declaration."""
        for name, member in vars(cls).items():
            if isinstance(member, Field):
                yield name, member
            elif isinstance(member, _Part):
                yield from ((f"{name}.{inner}", field) for inner, field in member.record.fields())

    def clone(self, kept: bool = False) -> Self:
        """Return an independent copy. One that is `kept` for long gets pages that take no memory until written."""
        twin = type(self)(self.layout, _fresh_pages(self.layout.size) if kept else _allocate(self.layout.size))
        twin.take(self)
        return twin

    def take(self, other: Self) -> None:
        """Become a copy of a record with the same layout. What it keeps in `room` is left to a subclass."""
        self.buffer[: self.layout.dense] = other.buffer[: self.layout.dense]


class Layout:
    """Where each array of a record lies, for one set of sizes."""

    def __init__(self, record: type[Record], sizes: Mapping[str, int], children: Sequence["Layout"] = ()) -> None:
        fields = [field for _, field in record.fields()]
        arrays = [field for field in fields if not field.is_number]
        self._table = np.zeros(_FIRST_ARRAY + len(arrays) + len(_size_slots(record)), np.int32)
        self._places: dict[Field, tuple[int, int, tuple[int, ...], int]] = {}
        end = max([-(-self._table.size // 2), *(field.slot + 1 for field in fields if field.is_number)])
        self._table[0], end = end, end + len(children)  # the first entry leads to the children's offsets
        self._table[1] = sum(
            usual.items() <= sizes.items() for usual in (record.usual, record.usual_with_room) if usual
        )
        self.size = self._place([field for field in arrays if not field.sparing], sizes, end)
        self.children: list[tuple[int, Layout]] = []
        for layout in children:
            self.children.append((self.size, layout))
            self.size += layout.size
        self.dense = self.size
        for k, field in enumerate(field for field in arrays if field.sparing):  # each fills as few pages as it can
            self.size = self._place([field], sizes, _round_up(self.size, _PAGE if k else 1))

    def _place(self, arrays: list[Field], sizes: Mapping[str, int], end: int) -> int:
        """Lay arrays out from `end` on. Return where the next may start."""
        for field in arrays:
            multiple = {"padded": ROW_PACK, "lanes": LANES}.get(field.kind, 1)
            if field.covers:
                start, stop = self._places[field.covers[0]][0], self._places[field.covers[1]][1]
                shape = [(stop - start) // LANES]
            else:
                start, shape = _round_up(end, multiple), [sizes[name] for name in field.dims]
            self._table[[field.slot, *field.size_slots]] = start, *shape
            *outer, columns = [*shape, LANES] if field.kind == "lanes" else shape
            stored = (*outer, _round_up(columns, multiple))
            self._places[field] = start, start + math.prod(stored), stored, columns
            end = max(end, start + math.prod(stored))
        return _round_up(end + ROW_PACK * bool(arrays), LANES)  # a pack may be read from any element

    def format(self, buffer: Array) -> None:
        """Write zeros and the tables into a buffer."""
        buffer[: self.dense] = 0.0
        buffer.view(np.int32)[: self._table.size] = self._table
        for k, (start, layout) in enumerate(self.children):
            buffer.view(np.int64)[self._table[0] + k] = start
            layout.format(buffer[start : start + layout.size])

    def view(self, field: Field, buffer: Array) -> Any:
        """Return a field's part of the buffer, as an array."""
        start, end, stored, columns = self._places.get(field) or (field.slot, field.slot + 1, (1,), 1)
        words = buffer.view(np.int64) if field.kind == "whole" else buffer
        return words[start : start + columns] if len(stored) == 1 else words[start:end].reshape(stored)[..., :columns]


def _allocate(size: int) -> Array:
    spare = np.empty(size + LANES)
    start = -spare.__array_interface__["data"][0] // 8 % LANES  # packs start on cache lines
    return spare[start : start + size]


def _fresh_pages(size: int) -> Array:
    try:
        return np.frombuffer(mmap.mmap(-1, 8 * size, access=mmap.ACCESS_COPY))
    except OSError:  # a process may have only so many mappings
        return _allocate(size)


def _size_slots(record: type[Record]) -> dict[str, int]:
    arrays = [field for _, field in record.fields() if not field.is_number]
    names = dict.fromkeys(name for field in arrays for name in field.dims)
    return {name: slot for slot, name in enumerate(names, _FIRST_ARRAY + len(arrays))}


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


# What follows teaches Numba to reach the same fields.

_RECORDS: dict[str, type[Record]] = {}


class _Pointer(types.Type):  # type: ignore[misc]
    def __init__(self, record: type[Record], width: int = LANES) -> None:
        self.width, name = width, f"{record.__name__}{width}"  # of each pack, this many lanes are seen
        _RECORDS[name] = record
        super().__init__(name)

    def member(self, name: str) -> Any:
        return vars(_RECORDS[self.name]).get(name)


register_model(_Pointer)(models.OpaqueModel)


def compile_record(record: type[Record]) -> Any:
    """Give the fields their slots. Return `attach(buffer)`, with which a kernel gets the record in a buffer."""
    fields = [field for _, field in record.fields()]
    arrays = [field for field in fields if not field.is_number]
    sizes = _size_slots(record)
    for slot, field in enumerate(arrays, _FIRST_ARRAY):
        field.slot, field.size_slots = slot, tuple(sizes[name] for name in field.dims)
    numbers = [field for field in fields if field.is_number]
    for slot, field in enumerate(numbers, (_FIRST_ARRAY + 1 + len(arrays) + len(sizes)) // 2):
        field.slot = slot

    def attach(typing: Any, buffer: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.bitcast(
                context.make_array(buffer)(context, builder, values[0]).data, ir.IntType(8).as_pointer()
            )

        return _Pointer(record)(buffer), emit

    return intrinsic(attach)


def _table(builder: Any, base: Any, slot: int) -> Any:
    word = ir.IntType(64)
    value = builder.load(_address(builder, base, ir.IntType(32), word(slot)))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return builder.zext(value, word)


def fork(builder: Any, kinds: Sequence[Any], values: Sequence[Any], with_room: bool, emit: Callable[[], Any]) -> Any:
    """Emit code twice: for when the last record among its arguments has its usual sizes, and for when it has not."""
    *_, (kind, base) = (each for each in zip(kinds, values, strict=True) if isinstance(each[0], _Pointer))
    record, word = _RECORDS[kind.name], ir.IntType(64)
    slots, sizes = _size_slots(record), record.usual_with_room if with_room else record.usual
    is_usual = builder.icmp_unsigned(">", _table(builder, base, 1), word(int(with_room)))
    children = [Layout(Record, {})] * hasattr(record, "child_type")  # the usual one, whose offset takes a word
    one, other = (Layout(record, dict.fromkeys(slots, rest) | sizes, children)._table for rest in (0, 2 * LANES))
    one[[1, *(field.slot for _, field in record.fields() if field.sparing)]] = -1  # those follow the children
    with builder.if_else(is_usual) as (usual, otherwise):
        with usual:
            for slot in np.flatnonzero(one == other).tolist():  # the entries that no other size has a say in
                builder.assume(builder.icmp_unsigned("==", _table(builder, base, slot), word(int(one[slot]))))
            results = [(emit(), builder.block)]
        with otherwise:
            results.append((emit(), builder.block))
    result = builder.phi(results[0][0].type)
    for value, block in results:
        result.add_incoming(value, block)
    return result


def _child(typing: Any, parent: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        base, word = values[0], ir.IntType(64)
        start = builder.load(_address(builder, base, word, builder.add(_table(builder, base, 0), values[1])))
        return builder.bitcast(_address(builder, base, word, start), base.type)

    return _Pointer(_RECORDS[parent.name].child_type)(parent, types.intp), emit


child: Any = intrinsic(_child)  # child(record, k), in a kernel


def _first_lane(typing: Any, record: Any) -> Any:
    return _Pointer(_RECORDS[record.name], 1)(record), lambda context, builder, _, values: values[0]


first_lane: Any = intrinsic(_first_lane)  # the same record, in which a kernel sees each pack as its first lane alone


def _type_of(member: Field | _Part, width: int) -> Any:
    if isinstance(member, _Part):
        return _Pointer(member.record, width)
    element = {"whole": types.int64, "lanes": Pack(width)}.get(member.kind, types.float64)
    return types.Array(element, len(member.dims), "A") if member.dims else element


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _Pointer

    def generic_resolve(self, pointer: _Pointer, name: str) -> Any:
        member = pointer.member(name)
        return _type_of(member, pointer.width) if isinstance(member, Field | _Part) else None


def _address(builder: Any, base: Any, element: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(base, element.as_pointer()), [index], inbounds=True)


def _place(context: Any, builder: Any, base: Any, field: Field, kind: Any) -> Any:
    """Return the address of a field, or of an array's first element."""
    word = ir.IntType(64)
    start = word(field.slot) if field.is_number else _table(builder, base, field.slot)
    element = context.get_value_type(kind.dtype if field.dims else kind)
    return builder.bitcast(_address(builder, base, word, start), element.as_pointer())


@lower_getattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, pointer: _Pointer, base: Any, name: str) -> Any:
    member, word = pointer.member(name), ir.IntType(64)
    if isinstance(member, _Part):
        return base
    kind = _type_of(member, pointer.width)
    if not member.dims:
        return builder.load(_place(context, builder, base, member, kind))
    shape = [_table(builder, base, slot) for slot in member.size_slots]
    stored = list(shape)
    if member.kind == "padded":
        stored[-1] = builder.and_(builder.add(shape[-1], word(ROW_PACK - 1)), word(-ROW_PACK))
    strides = [word(8 * LANES if member.kind == "lanes" else 8)]
    for size in stored[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    return build_array(context, builder, kind, _place(context, builder, base, member, kind), shape, strides)


@lower_setattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, call: Any, values: Any, name: str) -> None:
    member = call.args[0].member(name)
    kind = _type_of(member, call.args[0].width)
    builder.store(
        context.cast(builder, values[1], call.args[1], kind), _place(context, builder, values[0], member, kind)
    )
