"""A model given as two functions."""

import reprlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from streamkf.core.arrays import Array, as_count, as_floats
from streamkf.core.structure import require_size
from streamkf.core.traits import Traits
from streamkf.errors import InputError
from streamkf.kernels.tracking.readings import LARGEST
from streamkf.model import Model, _frozen, _rebuild

Move = Callable[[Array, Array, float], Any]
Read = Callable[[Array, Array], Any]


class NonlinearModel(Model):
    """What `Model.nonlinear` returns. It has no A, H or B, so whatever needs those refuses it.

    `_stand_in` is a linear model of the same sizes, whose states stay put and are all read, to lay out a memory by.
    """

    __slots__ = ("_stand_in", "extras", "move", "read", "start", "start_std")
    move: Move
    read: Read
    start: Array
    start_std: Array
    extras: int
    _stand_in: Model

    def __init__(
        self,
        move: Move,
        read: Read,
        start: ArrayLike,
        dt: float,
        start_std: ArrayLike,
        inputs: int,
        extras: int,
        states: Sequence[str] | None,
        channels: int | None,
    ) -> None:
        for name, function in (("move", move), ("read", read)):
            if not callable(function):
                raise InputError(f"{name} must be a function, got {reprlib.repr(function)}")
        x, std = as_start("start", start), as_floats("start_std", start_std)
        n, p, extras = len(x), as_count("inputs", inputs, 0), as_count("extras", extras, 0)
        if std.shape not in ((), (1,), (n,)) or not ((std >= 0) & (std < LARGEST)).all():
            raise InputError(f"start_std must be one standard deviation, or {n}, got {reprlib.repr(std.tolist())}")
        require_size(n, n)
        m = _count_readings(read, x, extras) if channels is None else as_count("channels", channels)
        traits = replace(Traits.of(np.zeros((n, n))), regression=True, extras=extras)
        stand_in = _rebuild(Model, np.eye(n), np.ones((m, n)), np.zeros((n, p)) if p else None, dt, states, traits)
        fields = {name: getattr(stand_in, name) for name in ("dt", "states", "n", "m", "p")}
        fields |= {"move": move, "read": read, "start": _frozen(x), "start_std": _frozen(np.broadcast_to(std, n))}
        for name, value in (
            fields | {"extras": extras, "_stand_in": stand_in, "_traits": Traits(extras=extras)}
        ).items():
            object.__setattr__(self, name, value)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("A", "H", "B"):
            raise _NoMatrixError(f"this needs a linear model: a nonlinear model has no {name}")
        raise AttributeError(f"a Model has no attribute {name!r}")

    def with_sensors(self, count: int) -> NoReturn:
        raise InputError("with_sensors is not offered for a nonlinear model: let `read` return each sensor's reading")

    def __reduce__(self) -> tuple[Any, ...]:
        sizes = self.p, self.extras, self.states, self.m
        return type(self), (self.move, self.read, self.start, self.dt, self.start_std, *sizes)

    def _key(self) -> tuple[object, ...]:
        return self.move, self.read, self._stand_in, self.extras, self.start.tobytes(), self.start_std.tobytes()

    def __hash__(self) -> int:
        return hash(self._key()[2:])

    def __repr__(self) -> str:
        move, read = (getattr(each, "__name__", each) for each in (self.move, self.read))
        return f"Model.nonlinear({move}, {read}, start={self.start.tolist()}, dt={self.dt})"


class _NoMatrixError(InputError, AttributeError):
    """A refusal that `hasattr` understands too."""


def as_start(name: str, value: ArrayLike) -> Array:
    """Return a first state."""
    x = np.atleast_1d(as_floats(name, value))
    if not x.size or x.size != max(x.shape) or not (np.abs(x) < LARGEST).all():
        raise InputError(f"{name} must be a list of finite numbers, one for each state, got {reprlib.repr(value)}")
    return x.ravel()


def _count_readings(read: Read, start: Array, extras: int) -> int:
    """Ask `read`, with an extra that is made up. Only the length of its answer matters."""
    for extra in (np.zeros(extras), np.arange(1.0, extras + 1)):
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                answer = read(start.copy(), extra)
        except Exception as error:
            problem = error
        else:
            readings = as_floats("what read returns", answer)
            if answer is None or not readings.size or readings.size != max(readings.shape, default=1):
                raise InputError(f"read must return a list of readings, got {reprlib.repr(answer)}")
            return readings.size
    advice = ". If it needs a real extra, give the number of its readings as `channels`" * (extras > 0)
    raise InputError(f"read(start, extra={extra.tolist()}) raised {problem!r}{advice}") from problem
