"""The Kalman filter that tunes itself, live."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamkf.errors import InputError
    from streamkf.model import Model

__all__ = ["InputError", "Model"]

# Names load on first use, so that `streamkf --help` waits for neither NumPy nor Numba.
_HOMES = {"InputError": "errors", "Model": "model"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamkf' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"streamkf.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
