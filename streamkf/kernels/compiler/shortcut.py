"""A quicker way through Numba's compiler.

Left alone, Numba optimises every function again with all that it calls, at each level of the call tree; for these
kernels that takes minutes. Here inner kernels are only translated, and LLVM optimises each entry once, whole.
This leans on Numba's internals. If anything here fails, `jit.py` compiles in the ordinary way.
"""

import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import codegen, compiler, compiler_machinery, ir_utils, registry, ssa, typed_passes, untyped_passes

from streamkf.kernels.compiler.lowering import EXTREMES, Lower


class _Translated(codegen.JITCodeLibrary):  # type: ignore[misc]
    """An inner kernel's LLVM code, as yet unoptimised, and the list of what it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Translated):
    """An entry, with everything that it calls."""

    def finalize(self) -> None:
        exported = {function.name for function in self._final_module.functions if not function.is_declaration}
        for library in self._linking_libraries:  # the list grows as it is walked
            if isinstance(library, _Translated):
                self._linking_libraries += [x for x in library._linking_libraries if x not in self._linking_libraries]
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in exported:
                function.linkage = "internal"
        # The loops are short and already work on packs: vectorising them only adds code.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling, tuning.loop_vectorization, tuning.loop_interleaving = True, False, False
        passes = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)
        self._finalize_final_module()


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "streamkf_lowering", Lower


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _IntoSSA(untyped_passes.ReconstructSSA):  # type: ignore[misc]
    """Numba's pass, without working out how long each variable lives, which only reference counts need."""

    _name = "streamkf_into_ssa"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = ssa.reconstruct_ssa(state.func_ir)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _OutOfSSA(typed_passes.PreLowerStripPhis):  # type: ignore[misc]
    """The same for the way back."""

    _name = "streamkf_out_of_ssa"

    def run_pass(self, state: Any) -> bool:
        state.func_ir = self._strip_phi_nodes(state.func_ir)
        return True


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    """Those of Numba's passes that plain loops over numbers need."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler_machinery.PassManager("streamkf")
        for each in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            _IntoSSA,
            typed_passes.NopythonTypeInference,
            _OutOfSSA,
            typed_passes.AnnotateTypes,
            _Lowering,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(each)
        passes.finalize()
        return [passes]


class EntryCompiler(_Compiler):
    """The same, writing into one whole library."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _Typing:
    """Numba's typing context, with a memory. Kernels ask the same few questions thousands of times."""

    def __init__(self) -> None:
        self._context = context = registry.cpu_target.typing_context
        self.resolve_getattr = functools.cache(context.resolve_getattr)
        self._call = functools.cache(lambda function, given: context.resolve_function_type(function, given, {}))

    def resolve_function_type(self, function: Any, given: Any, named: Any) -> Any:
        if getattr(function, "typing_key", None) in EXTREMES and len(given) > 1:  # `Lower` needs no function compiled
            return self._context.unify_types(*map(types.unliteral, given))(*given)
        return self._context.resolve_function_type(function, given, named) if named else self._call(function, (*given,))

    def refresh(self) -> None:
        """The entry's own compiler has just done that."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


_TYPING = _Typing()


@functools.cache
def translate(function: Callable[..., Any], arguments: tuple[Any, ...], inline: bool) -> Any:
    """Return an inner kernel's code for these types."""
    flags, target = compiler.Flags(), registry.cpu_target
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.error_model, flags.forceinline = "numpy", inline
    library = _Translated(target.target_context.codegen(), function.__qualname__)
    result = compiler.compile_extra(
        _TYPING, target.target_context, function, arguments, None, flags, {}, library, _Compiler
    )
    if not inline:
        library.get_function(result.fndesc.mangled_name).add_function_attribute("noinline")
    return result
