"""Packs: several doubles that go through +, -, * and / together, as one value.

The matrices here have a few columns, and their sizes are known only at run time. A compiler's own vectoriser does
badly on such loops. With rows padded to whole packs, one compiled loop is fast for every size.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic

ROW_PACK = 8  # doubles in one pack of a matrix row: a cache line, and the widest register


class Pack(types.Type):  # type: ignore[misc]
    """Numba's type for `width` doubles."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"pack{width}")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.VectorType(ir.DoubleType(), pack.width))


def build_array(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any], strides: list[Any]) -> Any:
    """Emit an array of Numba type `kind` over memory that something else owns."""
    array = context.make_array(kind)(context, builder)
    size = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    populate_array(array, builder.bitcast(address, array.data.type), shape, strides, size, meminfo=None)
    return array._getvalue()


@_intrinsic
def packs(typing: Any, rows: Any) -> Any:
    """View a padded vector or matrix as an array of packs, with one more pack for any columns left over."""
    kind = types.Array(Pack(ROW_PACK), rows.ndim, "A", aligned=False)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array = context.make_array(rows)(context, builder, arguments[0])
        *shape, columns = cgutils.unpack_tuple(builder, array.shape)
        *strides, _ = cgutils.unpack_tuple(builder, array.strides)
        count = builder.udiv(builder.add(columns, columns.type(ROW_PACK - 1)), columns.type(ROW_PACK))
        return build_array(context, builder, kind, array.data, [*shape, count], [*strides, count.type(8 * ROW_PACK)])

    return kind(rows), emit


def _spread(builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, Pack):
        return value
    empty = ir.VectorType(ir.DoubleType(), width)(ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), width)(None))


@_intrinsic
def spread(typing: Any, value: Any, array: Any) -> Any:
    """Return a pack of the kind that `array` holds, with `value` in every place."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0], types.float64, array.dtype.width)

    return array.dtype(types.float64, array), emit


def _define(instruction: str, *operators: Any) -> None:
    class Typing(AbstractTemplate):  # type: ignore[misc]
        def generic(self, arguments: Any, _: Any) -> Any:
            found = [kind for kind in arguments if isinstance(kind, Pack)]
            return (found and signature(found[0], *(k if k in found else types.float64 for k in arguments))) or None

    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        width = call.return_type.width
        left, right = (_spread(builder, *each, width) for each in zip(arguments, call.args, strict=True))
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for function in operators:
        infer_global(function)(Typing)
        for pair in ((Pack, Pack), (Pack, types.float64), (types.float64, Pack)):
            lower_builtin(function, *pair)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@_intrinsic
def place(typing: Any, pack: Any, index: Any) -> Any:
    """Return one double of a pack."""
    return types.float64(pack, types.intp), lambda context, builder, _, values: builder.extract_element(*values)
