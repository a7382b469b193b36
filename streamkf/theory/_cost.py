"""The cost of a constant gain when Q and R are known, its gradient and its minimiser."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import matrix_balance, solve_discrete_lyapunov

from streamkf.arguments import as_gain, as_noise, as_state_cov
from streamkf.core.arrays import Array, as_count
from streamkf.core.riccati import steady_covariance
from streamkf.errors import InputError
from streamkf.model import Model


def kalman_gain(model: Model, Q: ArrayLike, R: ArrayLike) -> Array:
    """L* = A X* Hᵀ (R + H X* Hᵀ)⁻¹, the minimiser of `cost`, in predictor form: (n, m).

    >>> kalman_gain(Model.random_walk(), Q=1.0, R=2.0).round(6).tolist()
    [[0.5]]
    """
    Q, R = as_noise(model, Q, R)
    A, H = model.A, model.H
    X = steady_covariance(A, H, Q, R)
    try:
        return np.asarray(np.linalg.solve(R + H @ X @ H.T, H @ X @ A.T).T, float)
    except np.linalg.LinAlgError:
        raise InputError("Q and R must leave some noise in every innovation, got a singular R + H X Hᵀ") from None


def spectral_radius(model: Model, L: ArrayLike) -> float:
    """ρ(A - L H). The gain is stabilising if this is below 1."""
    return float(np.abs(np.linalg.eigvals(model.A - as_gain(model, L) @ model.H)).max())


def stable_gain(model: Model, L: ArrayLike, name: str = "L") -> Array:
    """Return L as an array, if it is stabilising."""
    L = as_gain(model, L, name)
    if (radius := spectral_radius(model, L)) >= 1:
        raise InputError(f"{name} must be stabilising, with ρ(A - L H) below 1, got {radius:.6g}")
    return L


def error_covariance(model: Model, L: ArrayLike, Q: ArrayLike, R: ArrayLike) -> Array:
    """X = A_L X A_Lᵀ + Q + L R Lᵀ: the steady covariance of x - x̂ under a stabilising gain."""
    L, (Q, R) = stable_gain(model, L), as_noise(model, Q, R)
    return _lyapunov(model.A - L @ model.H, Q + L @ R @ L.T)


def observability_gramian(model: Model, L: ArrayLike) -> Array:
    """Y = A_Lᵀ Y A_L + Hᵀ H: how much an error in each state costs in all later predictions."""
    return _lyapunov((model.A - stable_gain(model, L) @ model.H).T, model.H.T @ model.H)


def cost(model: Model, L: ArrayLike, Q: ArrayLike, R: ArrayLike) -> float:
    """J(L) = tr(X Hᵀ H) + tr R: the steady mean of ‖y - H x̂‖². Infinite unless L is stabilising.

    >>> round(cost(Model.random_walk(), L=0.5, Q=1.0, R=2.0), 6)
    4.0
    """
    Q, R = as_noise(model, Q, R)
    if spectral_radius(model, L) >= 1:
        return math.inf
    return float(np.trace(model.H @ error_covariance(model, L, Q, R) @ model.H.T + R))


def finite_cost(
    model: Model, L: ArrayLike, Q: ArrayLike, R: ArrayLike, horizon: int, P0: ArrayLike | None = None
) -> float:
    """J_T(L) = tr(X_T Hᵀ H) + tr R: the mean of ‖y(T) - H x̂(T)‖² at T = `horizon`, for any gain.

    X_0 = P0, the covariance of x(0) about the filter's start (zero by default), and X_t+1 = A_L X_t A_Lᵀ + Q + L R Lᵀ.
    """
    L, (Q, R), X = as_gain(model, L), as_noise(model, Q, R), as_state_cov(model, P0)
    A_L = model.A - L @ model.H
    for _ in range(as_count("horizon", horizon, 0)):
        X = A_L @ X @ A_L.T + Q + L @ R @ L.T
    return float(np.trace(model.H @ X @ model.H.T + R))


def gradient(model: Model, L: ArrayLike, Q: ArrayLike, R: ArrayLike) -> Array:
    """∇J(L) = 2 Y (L R - A_L X Hᵀ), for a stabilising gain: (n, m).

    The paper prints the opposite sign. This one agrees with finite differences of `cost`.
    """
    L, (Q, R) = as_gain(model, L), as_noise(model, Q, R)
    X, Y = error_covariance(model, L, Q, R), observability_gramian(model, L)
    return 2 * Y @ (L @ R - (model.A - L @ model.H) @ X @ model.H.T)


def _lyapunov(F: Array, C: Array) -> Array:
    """Solve X = F X Fᵀ + C, in states balanced so that their units do not cost accuracy."""
    balanced, (unit, _) = matrix_balance(F, permute=False, separate=True)
    units = np.outer(unit, unit)
    X: Array = solve_discrete_lyapunov(balanced, C / units) * units
    return (X + X.T) / 2
