"""The arguments that the filter, the theory and the simulator share, checked against the model."""

import numpy as np
from numpy.typing import ArrayLike

from streamkf.core.arrays import Array, as_covariance, as_floats, as_matrix
from streamkf.errors import InputError
from streamkf.model import Model

Seed = int | np.random.Generator | None


def as_gain(model: Model, L: ArrayLike, name: str = "L") -> Array:
    return as_matrix(name, L, model.n, model.m)


def as_gains(model: Model, gains: ArrayLike) -> list[Array]:
    given = as_floats("gains", gains)
    if not given.ndim or not len(given):
        raise InputError(f"gains must be one or more gains of shape ({model.n}, {model.m}), got shape {given.shape}")
    return [as_gain(model, L, "each of gains") for L in given]


def as_noise(model: Model, Q: ArrayLike, R: ArrayLike) -> tuple[Array, Array]:
    return as_covariance("Q", Q, model.n), as_covariance("R", R, model.m)


def as_state(model: Model, name: str, value: ArrayLike | None) -> Array:
    """Return n numbers; zeros for None."""
    return np.zeros(model.n) if value is None else as_matrix(name, value, model.n, 1)[:, 0]


def as_state_cov(model: Model, P0: ArrayLike | None) -> Array:
    """Return the first state's covariance; zero for None."""
    return np.zeros((model.n, model.n)) if P0 is None else as_covariance("P0", P0, model.n)


def as_rows(name: str, value: ArrayLike, width: int, rows: int | None = None) -> Array:
    """Return one finite row for each time. A flat list is one number a row, where rows are that narrow."""
    given = as_floats(name, value)
    return as_matrix(name, given[:, None] if given.ndim == 1 and width == 1 else given, rows, width)


def as_drive(model: Model, name: str, u: ArrayLike | None, rows: int) -> Array:
    """Return B u(t) for each time; zeros for None."""
    if u is None:
        return np.zeros((rows, model.n))
    if model.B is None:
        raise InputError(f"{name} must be None, since the model has no B")
    return as_rows(name, u, model.p, rows) @ model.B.T


def as_generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0 on, a NumPy Generator or None, got {seed!r}") from None
