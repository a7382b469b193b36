"""Gains that Python works out or is given, and their way to the guard."""

import math
import warnings
from functools import lru_cache

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from streamkf.core.arrays import Array
from streamkf.core.structure import blocks, largest_eigenvalue
from streamkf.errors import InputError
from streamkf.filtering.requests import ask
from streamkf.kernels.control import PROPOSE
from streamkf.kernels.memory import Memory
from streamkf.model import Model

MARGIN = 1e-6
MARGIN_SHARE = 0.01  # of the untuned filter's own distance from the unit circle, where that is smaller
RIDGE = 1e-6  # how far A may shrink a direction before K is no longer found from L along it


def filter_gain(f: Memory, model: Model, L: Array) -> Array:
    """Return the K of L = A K. Where A cannot tell, it stays as the filter has it."""
    K, units = f.gain.Kt.T, np.ones((model.n, 1))
    if not np.isfinite(L).all():
        return K
    for block in f.children():
        units[block.plant.states, 0] = np.sqrt(block.plant.vague)
    with np.errstate(all="ignore"):
        return np.asarray(K + units * (np.linalg.pinv(model.A * units.T / units, RIDGE) @ ((L - model.A @ K) / units)))


def offer(f: Memory, model: Model, L: Array, K: Array | None = None) -> bool:
    """Offer L to the guard, with its K if that is known."""
    K = filter_gain(f, model, L) if K is None else K
    f.work.Lt[:], f.work.Kt[:] = L.T, K.T
    return ask(f, PROPOSE)


def spectral_radius(model: Model, L: Array) -> float:
    """Return ρ(A - L H)."""
    with np.errstate(all="ignore"):
        closed = model.A - L @ model.H
    return largest_eigenvalue(closed) if np.isfinite(closed).all() else math.inf


@lru_cache(maxsize=64)
def untuned(model: Model, radius: float) -> tuple[Array, Array]:
    """Return K and S for Q = I and R = I, made faster if need be so that ρ(A - A K H) < radius."""
    K, S = _kalman(model.A, model.H)
    if radius < 1 and spectral_radius(model, model.A @ K) >= radius:
        try:
            K, S = _kalman(model.A / radius, model.H)
        except InputError:
            raise InputError(f"margin must leave room for the modes that H cannot see, got {1 - radius:g}") from None
    return K, S


def default_margin(model: Model) -> float:
    """Return the margin for a model whose user has set none."""
    return min(MARGIN, MARGIN_SHARE * (1 - spectral_radius(model, model.A @ untuned(model, 1.0)[0])))


def _kalman(A: Array, H: Array) -> tuple[Array, Array]:
    P = np.zeros_like(A)
    for states, channels in blocks(A, H):  # block by block, so that what should be zero is exactly zero
        if len(states):
            block, seen = np.ix_(states, states), H[channels if len(channels) else [0]][:, states]
            try:
                with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
                    P[block] = solve_discrete_are(A[block].T, seen.T, np.eye(len(states)), np.eye(len(seen)))
            except (np.linalg.LinAlgError, ValueError) as error:
                raise InputError(f"(A, H) is too badly scaled to find a stable gain ({error}): rescale it") from None
    S = H @ P @ H.T + np.eye(len(H))
    return np.asarray(np.linalg.solve(S, H @ P).T, float), S
