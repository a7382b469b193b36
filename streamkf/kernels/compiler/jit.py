"""How kernels are compiled and cached.

Left alone, Numba optimises every function again with all that it calls, at each level of the call tree; for these
kernels that takes three minutes. Here inner kernels are only translated, and LLVM optimises each entry once, whole.
This leans on Numba's internals, which is why pyproject.toml bounds its version.
"""

import functools
import gc
import inspect
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import codegen, compiler, registry
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba checks only an entry's own file before it trusts its cache, so the cache's name covers all the others.
_DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))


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
        # The loops are short and already work on packs: unrolling or vectorising them only adds code.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        passes = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)
        self._finalize_final_module()


class _EntryCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # the compiler makes millions of objects and little garbage
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


def _inner(function: Function, inline: bool) -> Function:
    @functools.cache
    def translate(arguments: tuple[Any, ...]) -> Any:
        flags, target = compiler.Flags(), registry.cpu_target
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
        flags.error_model, flags.forceinline = "numpy", inline  # dividing by zero gives infinity
        library = _Translated(target.target_context.codegen(), function.__qualname__)
        result = compiler.compile_extra(
            target.typing_context, target.target_context, function, arguments, None, flags, {}, library
        )
        if not inline:
            library.get_function(result.fndesc.mangled_name).add_function_attribute("noinline")
        return result

    def call(typing: Any, *arguments: Any) -> Any:
        result = translate(tuple(map(types.unliteral, arguments)))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature, values)

        return result.signature.replace(), emit

    own = inspect.signature(function).parameters.values()
    parameters = [
        inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in ("_", *(p.name for p in own))
    ]
    call.__name__, call.__signature__ = function.__name__, inspect.Signature(parameters)  # type: ignore[attr-defined]
    return cast(Function, intrinsic(call))


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return _inner(function, inline=False)


def inlined(function: Function) -> Function:
    """Compile a kernel so short, or so hot, that a call would cost as much as its work."""
    return _inner(function, inline=True)


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls. It releases the GIL, and is cached wherever a folder can be written."""
    function.__qualname__ += f"_{_DIGEST:08x}"
    # Kernels allocate nothing, so they need no reference counts.
    options = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _EntryCompiler}
    compiled = numba.njit(nogil=True, **options)(function)
    with suppress(RuntimeError):  # no writable folder: every process compiles for itself
        compiled.enable_caching()
    return cast(Function, compiled)


def is_cached(function: Any) -> bool:
    """Tell whether an entry can run without being compiled first."""
    index = getattr(function._cache, "_cache_file", None)
    return bool(function.signatures or (index and index._load_index()))
