"""The Kalman filter that tunes itself, live."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamkf.errors import InputError, SavedStateError
    from streamkf.filter import AdaptiveFilter
    from streamkf.model import Model
    from streamkf.options import Options, PlainStep
    from streamkf.results import Diagnosis, Estimate, Estimates, Event, Forecast, Noise, Stats
    from streamkf.smoother import Smoothed, smooth

__all__ = [
    "AdaptiveFilter",
    "Diagnosis",
    "Estimate",
    "Estimates",
    "Event",
    "Forecast",
    "InputError",
    "Model",
    "Noise",
    "Options",
    "PlainStep",
    "SavedStateError",
    "Smoothed",
    "Stats",
    "smooth",
]

# Names load on first use, so that `streamkf --help` waits for neither NumPy nor Numba.
_HOMES = dict.fromkeys(__all__, "results") | {
    "AdaptiveFilter": "filter",
    "InputError": "errors",
    "Model": "model",
    "Options": "options",
    "PlainStep": "options",
    "SavedStateError": "errors",
    "Smoothed": "smoother",
    "smooth": "smoother",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamkf' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"streamkf.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
