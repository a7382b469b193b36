"""Packs: several doubles that go through arithmetic and comparisons together, as one value.

The matrices here have a few columns, and their sizes are known only at run time. A compiler's own vectoriser does
badly on such loops. With rows padded to whole packs, one compiled loop is fast for every size. A wider pack holds one
number for each filter of a bank, in its own lane. A plain number may stand wherever a pack does.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic

Lanes = Any  # a pack, to the type checker
ROW_PACK = 8  # doubles in one pack of a matrix row: a cache line, and the widest register
LANES = 16  # doubles in one pack of a bank
_WHOLE = 2.0**52  # a whole number added to this stands in the last bits of the sum


class Pack(types.Type):  # type: ignore[misc]
    """Numba's type for `width` doubles."""

    element: Any = ir.DoubleType()

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")


class _Mask(Pack):
    """What comparing packs gives."""

    element = ir.IntType(1)


@register_model(Pack)
@register_model(_Mask)
class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.VectorType(pack.element, pack.width))


def build_array(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any], strides: list[Any]) -> Any:
    """Emit an array of words or packs, of Numba type `kind`, over memory that something else owns."""
    model, word = context.data_model_manager[kind], ir.IntType(64)
    array = model.get_value_type()(None)
    members = {
        "nitems": functools.reduce(builder.mul, shape),
        "itemsize": word(8 * getattr(kind.dtype, "width", 1)),
        "data": builder.bitcast(address, context.get_value_type(model.get_type("data"))),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    for name, value in members.items():
        array = model.set(builder, array, value, name)
    array.parts = members["data"], shape, strides
    return array


def array_parts(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, list[Any], list[Any]]:
    """Emit an array's address, shape and strides."""
    if hasattr(value, "parts"):  # it was built in this very function
        return cast(tuple[Any, list[Any], list[Any]], value.parts)
    model = context.data_model_manager[kind]
    data, shape, strides = (model.get(builder, value, name) for name in ("data", "shape", "strides"))
    return data, cgutils.unpack_tuple(builder, shape), cgutils.unpack_tuple(builder, strides)


def _as_packs(rows: Any, width: int) -> Any:
    kind = types.Array(Pack(width), rows.ndim, "A", aligned=False)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data, (*shape, columns), (*strides, _) = array_parts(context, builder, rows, arguments[0])
        count = builder.udiv(builder.add(columns, columns.type(width - 1)), columns.type(width))
        return build_array(context, builder, kind, data, [*shape, count], [*strides, count.type(8 * width)])

    return kind(rows), emit


@_intrinsic
def packs(typing: Any, rows: Any) -> Any:
    """View a padded vector or matrix as an array of packs, with one more pack for any columns left over."""
    return _as_packs(rows, ROW_PACK)


@_intrinsic
def lane_packs(typing: Any, row: Any) -> Any:
    """View a stretch of doubles as an array of a bank's packs."""
    return _as_packs(row, LANES)


@_intrinsic
def cells(typing: Any, array: Any) -> Any:
    """View an array of packs as doubles, with the lanes as a last axis."""
    kind, word = types.Array(types.float64, array.ndim + 1, "A"), ir.IntType(64)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data, shape, strides = array_parts(context, builder, array, arguments[0])
        return build_array(context, builder, kind, data, [*shape, word(array.dtype.width)], [*strides, word(8)])

    return kind(array), emit


@_intrinsic
def prefetch(typing: Any, row: Any, index: Any) -> Any:
    """Start to bring an element's cache line from memory, without waiting for it."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.bitcast(builder.gep(array_parts(context, builder, row, arguments[0])[0], arguments[1:]), byte)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # to read, to keep close, and as data
        return context.get_dummy_value()

    return types.none(row, types.intp), emit


def _broadcast(builder: Any, value: Any, width: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.VectorType(value.type, width)(ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), width)(None))


@_intrinsic
def broadcast(typing: Any, value: Any, array: Any) -> Any:
    """Return a pack of the kind that `array` holds, with `value` in every lane."""
    return array.dtype(types.float64, array), lambda _, builder, __, at: _broadcast(builder, at[0], array.dtype.width)


def _lane_by_lane(emit: Callable[..., Any], arguments: Any, result: type[Pack] = Pack) -> tuple[Any, Any] | None:
    """Type a function of packs and plain numbers, whose `emit` takes a builder and vectors."""
    width = next((kind.width for kind in arguments if isinstance(kind, Pack)), None)
    if width is None:
        return None
    call = signature(result(width), *(kind if isinstance(kind, Pack) else types.float64 for kind in arguments))
    return call, lambda _, builder, __, values: emit(builder, *(_broadcast(builder, each, width) for each in values))


def _define(emit: Callable[..., Any], result: type[Pack], *operators: Any) -> None:
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, arguments: Any, _: Any) -> Any:
            typed = _lane_by_lane(emit, arguments, result)
            return typed and typed[0]

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return emit(builder, *(_broadcast(builder, each, call.return_type.width) for each in values))

    for function in operators:
        infer_global(function)(Typing)
        for pair in ((Pack, Pack), (Pack, types.float64), (types.float64, Pack)):
            lower_builtin(function, *pair)(lower)


_define(lambda b, x, y: b.fadd(x, y, flags=("contract",)), Pack, operator.add, operator.iadd)
_define(lambda b, x, y: b.fsub(x, y, flags=("contract",)), Pack, operator.sub, operator.isub)
_define(lambda b, x, y: b.fmul(x, y, flags=("contract",)), Pack, operator.mul, operator.imul)
_define(lambda b, x, y: b.fdiv(x, y), Pack, operator.truediv, operator.itruediv)
_define(lambda b, x, y: b.fcmp_ordered(">", x, y), _Mask, operator.gt)
_define(lambda b, x, y: b.fcmp_ordered("<", x, y), _Mask, operator.lt)
_define(lambda b, x, y: b.fcmp_ordered("==", x, y), _Mask, operator.eq)


def _llvm(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(vector.type, [vector.type])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{vector.type.count}f64"), [vector]
    )


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


@_intrinsic
def where(typing: Any, mask: Any, x: Any, y: Any) -> Any:
    """x where the mask holds, and y elsewhere."""
    return _lane_by_lane(lambda builder, *vectors: builder.select(*vectors), (mask, x, y))


@_intrinsic
def maximum(typing: Any, x: Any, y: Any) -> Any:
    """The larger, or y where x is NaN."""
    return _lane_by_lane(_larger, (x, y))


@_intrinsic
def minimum(typing: Any, x: Any, y: Any) -> Any:
    """The smaller, or y where x is NaN."""
    return _lane_by_lane(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y), (x, y))


@_intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    """The square root."""
    return _lane_by_lane(lambda builder, x: _llvm(builder, "sqrt", x), (x,))


@_intrinsic
def floor(typing: Any, x: Any) -> Any:
    """The next whole number down."""
    return _lane_by_lane(lambda builder, x: _llvm(builder, "floor", x), (x,))


def _bits(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(ir.IntType(64), vector.type.count))


@_intrinsic
def exponent(typing: Any, x: Any) -> Any:
    """floor(log2 x), for x above 0."""

    def emit(builder: Any, x: Any) -> Any:
        bits, whole = _bits(builder, x), x.type(_WHOLE)
        biased = builder.or_(builder.lshr(bits, bits.type(52)), _bits(builder, whole))
        return builder.fsub(builder.bitcast(biased, x.type), x.type(_WHOLE + 1023))

    return _lane_by_lane(emit, (x,))


@_intrinsic
def power_of_two(typing: Any, k: Any) -> Any:
    """2 ** k, for whole k from -1022 to 1023. It is 0 at -1023."""

    def emit(builder: Any, k: Any) -> Any:
        bits = _bits(builder, builder.fadd(k, k.type(_WHOLE + 1023)))
        return builder.bitcast(builder.shl(bits, bits.type(52)), k.type)

    return _lane_by_lane(emit, (k,))


def _fold(pack: Any, combine: Callable[..., Any]) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector, index = values[0], ir.IntType(32)
        while (half := vector.type.count // 2) >= 1:
            halves = (ir.VectorType(index, half)(list(range(start, start + half))) for start in (0, half))
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, lanes) for lanes in halves))
        return builder.extract_element(vector, index(0))

    return types.float64(pack), emit


@_intrinsic
def total(typing: Any, pack: Any) -> Any:
    """The sum of the lanes."""
    return _fold(pack, lambda builder, x, y: builder.fadd(x, y))


@_intrinsic
def largest(typing: Any, pack: Any) -> Any:
    """The largest of the lanes."""
    return _fold(pack, _larger)


@_intrinsic
def lane(typing: Any, pack: Any, index: Any) -> Any:
    """One double of a pack."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.extract_element(values[0], values[1] if pack.width > 1 else values[1].type(0))

    return types.float64(pack, types.intp), emit


def _as_bits(builder: Any, mask: Any) -> Any:
    return builder.bitcast(mask, ir.IntType(mask.type.count))


@_intrinsic
def anywhere(typing: Any, mask: Any) -> Any:
    """Whether a mask holds in some lane."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = _as_bits(builder, values[0])
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit


@_intrinsic
def first(typing: Any, mask: Any) -> Any:
    """The first lane in which a mask holds, or the last lane if there is none."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.zext(_as_bits(builder, values[0]), ir.IntType(64))
        return builder.cttz(builder.or_(bits, bits.type(1 << mask.width - 1)), ir.IntType(1)(1))

    return types.intp(mask), emit


def constant(values: Iterable[float]) -> Callable[[], Lanes]:
    """Return a function with which kernels get these numbers, one in each lane."""
    pack = ir.VectorType(ir.DoubleType(), LANES)([float(value) for value in values])

    def get(typing: Any) -> Any:
        return Pack(LANES)(), lambda *_: pack

    return _intrinsic(get)


lane_numbers = constant(range(LANES))
