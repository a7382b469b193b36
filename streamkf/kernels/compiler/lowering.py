"""From a typed kernel to less LLVM code than Numba would write. It is part of the shortcut, and changes no result."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import lowering

from streamkf.kernels.compiler.simd import array_parts

_TWO = types.literal(2)


class Lower(lowering.Lower):  # type: ignore[misc]
    """Kernels never count from an array's end, so an element's address is a plain sum."""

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

    def _alignment(self, address: Any) -> int:
        """An element is aligned to its own size, and a pack of them only to a word."""
        return min(int(self.context.get_abi_sizeof(address.type.pointee)), 8)

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_getitem(result, expression, array, index, signature)
        value = self.builder.load(address, align=self._alignment(address))
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._element(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        value = self._cast_var(value, self.typeof(array.name).dtype)
        return self.builder.store(value, address, align=self._alignment(address))

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        """A square is one product, where Numba would call a loop."""
        if operation is operator.pow and result == types.float64 and self.typeof(expression.rhs.name) == _TWO:
            base = self._cast_var(expression.lhs, result)
            return self.builder.fmul(base, base)
        return super().lower_binop(result, expression, operation)

    def post_lower(self) -> None:
        """Let LLVM unroll only the loops whose length it knows. The rest are short, and unrolling only adds code."""
        super().post_lower()
        order = {block: place for place, block in enumerate(self.function.blocks)}
        hint = self.module.add_metadata([ir.MetaDataString(self.module, "llvm.loop.unroll.runtime.disable")])
        for block, place in order.items():
            if block.terminator and any(order.get(target, place + 1) <= place for target in block.terminator.operands):
                loop = ir.MDValue(self.module, [], name=str(len(self.module.metadata)))
                loop.operands = loop, hint
                block.terminator.set_metadata("llvm.loop", loop)
