"""From a typed kernel to less LLVM code than Numba would write. It is part of the shortcut, and changes no result.

The time to compile is about in proportion to that code, most of which would only be written to be optimised away.
"""

import operator
from collections import Counter
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import analysis, cgutils, lowering
from numba.core.ir import Assign

from streamkf.kernels.compiler.simd import array_parts

_TWO, _WORD = types.literal(2), ir.IntType(64)
_PURE = {"load", "getelementptr", "extractvalue", "insertvalue", "bitcast", "zext", "icmp", "select", "xor", "mul"}
EXTREMES = {min: operator.lt, max: operator.gt}


class Lower(lowering.Lower):  # type: ignore[misc]
    """Kernels count no references, raise nothing, and never count from an array's end."""

    def _find_singly_assigned_variable(self) -> None:
        """A variable needs no place in memory if its one assignment comes before every use."""
        uses, before = (
            analysis.compute_use_defs(self.blocks),
            analysis.compute_cfg_from_blocks(self.blocks).dominators(),
        )
        homes = {name: label for label, names in uses.defmap.items() for name in names}
        assigned = Counter(each.target.name for block in self.blocks.values() for each in block.find_insts(Assign))
        once = {name for name, count in assigned.items() if count == 1}
        for label, names in uses.usemap.items():
            once -= {name for name in names & once if not (homes[name] < label and homes[name] in before[label])}
        self._singly_assigned_vars = once
        self._blk_local_varmap: dict[str, Any] = {}

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def incref(self, *_: Any) -> None:
        """There is nothing to count."""

    decref = incref

    def _element(self, array: Any, index: Any) -> Any:
        """Return the address of one element, or None if the index asks for anything else."""
        kind, builder, place = self.typeof(array.name), self.builder, self.typeof(index.name)
        places = list(place) if isinstance(place, types.BaseTuple) else [place]
        if not isinstance(kind, types.Array) or len(places) != kind.ndim or self.context.enable_boundscheck:
            return None
        if not all(types.unliteral(each) == types.intp for each in places):
            return None
        data, _, strides = array_parts(self.context, builder, kind, self.loadvar(array.name))
        address, value = builder.bitcast(data, ir.IntType(8).as_pointer()), self.loadvar(index.name)
        for axis, stride in enumerate(strides):
            count = builder.extract_value(value, axis) if isinstance(place, types.BaseTuple) else value
            address = builder.gep(address, [builder.mul(count, stride, flags=("nsw",))], inbounds=True)
        return builder.bitcast(address, data.type)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_getitem(result, expression, array, index, signature)
        value = self.builder.load(address, align=_alignment(address))
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        value = self._cast_var(value, self.typeof(array.name).dtype)
        return self.builder.store(value, address, align=_alignment(address))

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        """A square is one product, where Numba would call a loop."""
        if operation is operator.pow and result == types.float64 and self.typeof(expression.rhs.name) == _TWO:
            base = self._cast_var(expression.lhs, result)
            return self.builder.fmul(base, base)
        return super().lower_binop(result, expression, operation)

    def lower_call(self, result: Any, expression: Any) -> Any:
        """The commonest built-in functions take an instruction or two."""
        function, given = getattr(self.typeof(expression.func.name), "typing_key", None), expression.args
        builder, kind = self.builder, self.fndesc.calltypes[expression].return_type
        if function is len and isinstance(array := self.typeof(given[0].name), types.Array):
            value = array_parts(self.context, builder, array, self.loadvar(given[0].name))[1][0]
        elif function is range and kind == types.range_state64_type:
            ends = [self._cast_var(each, types.int64) for each in given]
            value = _struct(
                builder, self.context.get_value_type(kind), [_WORD(0)] * (len(ends) == 1) + ends + [_WORD(1)]
            )
        elif function in EXTREMES and len(given) > 1:
            compare = self.context.get_function(EXTREMES[function], types.boolean(kind, kind))
            value, *others = (self._cast_var(each, kind) for each in given)
            for other in others:
                value = builder.select(compare(builder, (other, value)), other, value)
        else:
            return super().lower_call(result, expression)
        return self.context.cast(builder, value, kind, result)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        """A loop over a range has one counter, and nothing else."""
        kind = self.typeof(expression.value.name) if expression.op in ("getiter", "iternext") else None
        if kind not in (types.range_state64_type, types.range_iter64_type):
            return super().lower_expr(result, expression)
        builder, model = self.builder, self.context.get_value_type(result)
        start, stop, step = (builder.extract_value(self.loadvar(expression.value.name), k) for k in range(3))
        if expression.op == "getiter":
            return _struct(builder, model, [cgutils.alloca_once_value(builder, start), stop, step])
        counter, now = start, builder.load(start)
        builder.store(builder.add(now, step, flags=("nsw",)), counter)
        rising = builder.icmp_signed(">", step, _WORD(0))
        more = builder.select(rising, builder.icmp_signed("<", now, stop), builder.icmp_signed(">", now, stop))
        return _struct(builder, model, [now, more])

    def post_lower(self) -> None:
        """Let LLVM unroll only the loops whose length it knows. The rest are short, and unrolling only adds code."""
        super().post_lower()
        _drop_unused(self.function)
        order = {block: place for place, block in enumerate(self.function.blocks)}
        hint = self.module.add_metadata([ir.MetaDataString(self.module, "llvm.loop.unroll.runtime.disable")])
        for block, place in order.items():
            if block.terminator and any(order.get(target, place + 1) <= place for target in block.terminator.operands):
                loop = ir.MDValue(self.module, [], name=str(len(self.module.metadata)))
                loop.operands = loop, hint
                block.terminator.set_metadata("llvm.loop", loop)


def _alignment(address: Any) -> int:
    """A pack is aligned only to a word."""
    element = address.type.pointee
    return int(element.width // 8 if isinstance(element, ir.IntType) else 4 if isinstance(element, ir.FloatType) else 8)


def _struct(builder: Any, model: Any, members: list[Any]) -> Any:
    """Emit a structure from as many of these as it has room for."""
    value = model(None)
    for k, member in enumerate(members[: len(model.elements)]):
        value = builder.insert_value(value, member, k)
    return value


def _drop_unused(function: Any) -> None:
    """Keep the instructions that have an effect, and those on which they depend."""
    waiting = [each for block in function.blocks for each in block.instructions if each.opname not in _PURE]
    needed = set(waiting)
    while waiting:
        each = waiting.pop()
        for operand in [value for value, _ in each.incomings] if each.opname == "phi" else each.operands:
            if isinstance(operand, ir.Instruction) and operand not in needed:
                needed.add(operand)
                waiting.append(operand)
    for block in function.blocks:
        block.instructions[:] = [each for each in block.instructions if each in needed]
