"""How kernels are compiled: by the shortcut where it works, and in Numba's ordinary way where it does not."""

import functools
import gc
import inspect
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.extending import intrinsic

from streamkf.kernels.compiler.cache import Seal, fingerprint
from streamkf.kernels.compiler.record import fork

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts. Dividing by zero gives infinity.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_ROWS = types.Array(types.float64, 2, "C")
_SIGNATURE = types.Array(types.float64, 1, "C"), _ROWS, _ROWS  # the filter's: a memory, rows in, and rows out
_COMPILING = threading.Lock()


@functools.cache
def _compile_alone(function: Callable[..., Any], arguments: tuple[Any, ...], inline: bool) -> Any:
    dispatcher = numba.njit(no_cpython_wrapper=True, forceinline=inline, **_OPTIONS)(function)
    dispatcher.compile(arguments)
    return dispatcher.overloads[arguments]


_translate: Callable[[Callable[..., Any], tuple[Any, ...], bool], Any] = _compile_alone


def _inner(function: Function, inline: bool | None, twice: bool = False, with_room: bool = False) -> Function:
    def call(typing: Any, *given: Any) -> Any:
        arguments = tuple(map(types.unliteral, given))

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            hot = "alwaysinline" in builder.function.attributes if inline is None else inline
            result = _translate(function, arguments, hot)
            context.add_linking_libs([result.library])

            def body() -> Any:
                if context.enable_boundscheck:  # nothing else in a kernel can raise
                    return context.call_internal(builder, result.fndesc, signature, values)
                return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

            return fork(builder, arguments, values, with_room, body) if twice else body()

        return _translate(function, arguments, bool(inline)).signature.replace(), emit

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


def small(function: Function) -> Function:
    """Compile a kernel that is inlined into inlined ones, where its sizes may be known, and called by the rest."""
    return _inner(function, inline=None)


def forked(function: Function) -> Function:
    """Inline a hot kernel twice. One copy knows the layout of a record of usual size."""
    return _inner(function, inline=True, twice=True)


def forked_with_room(function: Function) -> Function:
    """The same for a kernel that uses a record's optional room."""
    return _inner(function, inline=True, twice=True, with_room=True)


class Entry:
    """A kernel that Python calls. It releases the GIL, and is cached wherever a folder can be written."""

    def __init__(self, function: Callable[..., int], signature: tuple[Any, ...] = _SIGNATURE) -> None:
        function.__qualname__ += f"_{fingerprint()}"
        self._function, self._signature = function, signature
        self._loaded: Callable[..., int] | None = None

    def is_ready(self) -> bool:
        """Tell whether `load` will return without compiling."""
        seal = None if self._loaded else self._seal()
        return bool(self._loaded or (seal and seal.is_intact()))

    def load(self) -> Callable[..., int]:
        """Return the machine code. It does not check its arguments against the signature."""
        if self._loaded is None:
            with _COMPILING:
                self._loaded = self._loaded or self._load()
        return self._loaded

    def _seal(self) -> Seal | None:
        with suppress(RuntimeError):  # no writable folder: every process compiles for itself
            return Seal(numba.njit(cache=True)(self._function).stats.cache_path, self._function.__qualname__)
        return None

    def _load(self) -> Callable[..., int]:
        global _translate
        seal, collecting = self._seal(), gc.isenabled()
        if seal and not seal.is_intact() and not seal.discard():
            seal = None
        gc.disable()  # the compiler makes millions of objects and little garbage
        try:
            shortcut = import_module("streamkf.kernels.compiler.shortcut")
            _translate = shortcut.translate
            return self._compile(seal, pipeline_class=shortcut.EntryCompiler)
        except Exception as error:
            _translate = _compile_alone
            if not (seal and seal.is_intact()):
                problem = f"Numba {numba.__version__} does not allow streamkf's quick way to compile ({error!r:.200})"
                warnings.warn(f"{problem}. The ordinary way takes some minutes, once.", RuntimeWarning, stacklevel=1)
            return self._compile(seal)
        finally:
            if collecting:
                gc.enable()

    def _compile(self, seal: Seal | None, **options: Any) -> Callable[..., int]:
        dispatcher = numba.njit(nogil=True, cache=seal is not None, **_OPTIONS, **options)(self._function)
        try:
            dispatcher.compile(self._signature)
        except OSError:
            if not dispatcher.overloads:  # otherwise it was only the saving that failed, as on a full disk
                raise
        else:
            if seal and not dispatcher.stats.cache_hits:
                seal.close()
        self._dispatcher = dispatcher  # which keeps the code alive
        return cast(Callable[..., int], dispatcher.overloads[self._signature].entry_point)
