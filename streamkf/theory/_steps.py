"""The loop that exact and stochastic descent share: a step rule, behind the stability guard."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from streamkf.core.arrays import Array, as_count, as_positive
from streamkf.errors import InputError
from streamkf.model import Model
from streamkf.theory._cost import spectral_radius, stable_gain

MARGIN = 1e-6  # what AdaptiveFilter asks of a gain, so that it takes the result
HALVINGS = 10  # a step that is still unstable at a thousandth of its length points the wrong way


@runtime_checkable
class Scheduler(Protocol):
    """What is used of River's `optim.schedulers`."""

    def get(self, t: int, /) -> float: ...


@runtime_checkable
class Optimizer(Protocol):
    """What is used of River's `optim` optimizers."""

    def look_ahead(self, w: Any, /) -> Any: ...

    def step(self, w: Any, g: Any, /) -> Any: ...


StepRule = float | Scheduler | Optimizer
Gradient = Callable[[Array], Array]
Proposer = Callable[[int, Array], Array]


class Descent(NamedTuple):
    """The path of a descent."""

    gains: Array
    """The start, and the gain after each step: (steps + 1, n, m)."""
    rejected: int
    """How many steps were shortened or refused to keep the gain stable. Many mean that the step is too long."""

    @property
    def gain(self) -> Array:
        """The last gain, for `AdaptiveFilter(model, gain)`."""
        last: Array = self.gains[-1]
        return last


def proposer(step: StepRule, gradient: Gradient) -> Proposer:
    """Return the function from a step's number and a gain to the gain that the rule wants next."""
    if isinstance(step, type):
        raise InputError(f"step must be a number, or an instance of a scheduler or an optimizer, got {step!r}")
    if isinstance(step, Optimizer):
        optimizer = copy.deepcopy(step)  # so that the caller's serves any number of runs alike
        return lambda _, L: _optimizer_step(optimizer, gradient, L)
    if isinstance(step, Scheduler):
        return lambda k, L: L - step.get(k) * gradient(L)
    rate = as_positive("step", step)
    return lambda _, L: L - rate * gradient(L)


def _optimizer_step(optimizer: Optimizer, gradient: Gradient, L: Array) -> Array:
    """All of River's optimizers take dictionaries, though few take arrays."""

    def matrix(weights: dict[int, float]) -> Array:
        return np.reshape([weights[i] for i in range(L.size)], L.shape)

    weights = optimizer.look_ahead(dict(enumerate(L.flat)))
    g = gradient(matrix(weights))
    if not np.isfinite(g * g).all():  # it would stay in the optimizer's averages for ever
        return np.full_like(L, np.nan)
    return matrix(optimizer.step(weights, dict(enumerate(g.flat))))


def descend(model: Model, gain: ArrayLike, propose: Proposer, steps: int) -> Descent:
    """Take each proposed step if it is stable. Otherwise halve it, and in the end keep the old gain."""
    gains, rejected = [stable_gain(model, gain, "gain")], 0
    limit = max(1 - MARGIN, (1 + spectral_radius(model, gains[0])) / 2)  # a slower start needs room too

    def safe(L: Array) -> bool:
        return bool(np.isfinite(L).all()) and spectral_radius(model, L) < limit

    for k in range(as_count("steps", steps, 0)):
        L = gains[-1]
        with np.errstate(over="ignore", invalid="ignore"):
            wanted = propose(k, L)
            if not safe(wanted):
                rejected += 1
                wanted = next(filter(safe, (L + (wanted - L) / 2**i for i in range(1, HALVINGS + 1))), L)
        gains.append(wanted)
    return Descent(np.array(gains), rejected)
