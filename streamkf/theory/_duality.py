"""Estimation as control: each linear estimator is a policy for the adjoint system, and its error is an LQR cost.

    E |aᵀ x(T) - aᵀ x̂(T)|² = lqr_cost(a, *adjoint_policy(estimator, a))

A linear estimator is a matrix of shape (n, n + m T): x̂(T) = estimator @ [m0, y(0), ..., y(T-1)], where m0 is the
mean of x(0). Here u is the adjoint system's control, one row for each of u(1) to u(T), and not the model's input.
"""

import numpy as np
from numpy.typing import ArrayLike

from streamkf.arguments import as_gain, as_noise, as_rows, as_state, as_state_cov
from streamkf.core.arrays import Array, as_count, as_matrix
from streamkf.errors import InputError
from streamkf.model import Model


def estimator_matrix(model: Model, L: ArrayLike, horizon: int) -> Array:
    """x̂(T) = A_L^T m0 + Σ A_L^(T-t-1) L y(t), the constant-gain filter at T = `horizon`, as a linear estimator."""
    L, estimator = as_gain(model, L), np.eye(model.n)
    for _ in range(as_count("horizon", horizon)):
        estimator = np.hstack([(model.A - L @ model.H) @ estimator, L])
    return estimator


def adjoint_policy(model: Model, estimator: ArrayLike, a: ArrayLike) -> tuple[Array, Array]:
    """Return the b, (n,), and u, (T, m), for which bᵀ m0 + Σ u(t+1)ᵀ y(t) = aᵀ x̂(T) whatever m0 and y are."""
    n, m = model.n, model.m
    estimator = as_matrix("estimator", estimator, rows=n)
    if estimator.shape[1] <= n or (estimator.shape[1] - n) % m:
        raise InputError(f"estimator must have shape ({n}, {n} + {m} T) with T from 1 on, got {estimator.shape}")
    weights = estimator.T @ as_state(model, "a", a)
    return weights[:n], weights[n:].reshape(-1, m)


def adjoint_states(model: Model, a: ArrayLike, u: ArrayLike) -> Array:
    """z(t) = Aᵀ z(t+1) - Hᵀ u(t+1), backward from z(T) = a. Return z(0) to z(T): (T + 1, n)."""
    z = [as_state(model, "a", a)]
    for control in as_rows("u", u, model.m)[::-1]:
        z.append(model.A.T @ z[-1] - model.H.T @ control)
    return np.array(z[::-1])


def lqr_cost(
    model: Model,
    a: ArrayLike,
    b: ArrayLike,
    u: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    m0: ArrayLike | None = None,
    P0: ArrayLike | None = None,
) -> float:
    """((z(0) - b)ᵀ m0)² + z(0)ᵀ P0 z(0) + Σ z(t)ᵀ Q z(t) + u(t)ᵀ R u(t), over t = 1 to T.

    m0 and P0 are the mean and covariance of x(0), zero by default.
    """
    (Q, R), u = as_noise(model, Q, R), as_rows("u", u, model.m)
    z = adjoint_states(model, a, u)
    bias = (z[0] - as_state(model, "b", b)) @ as_state(model, "m0", m0)
    return float(bias**2 + z[0] @ as_state_cov(model, P0) @ z[0] + np.sum(z[1:] @ Q * z[1:]) + np.sum(u @ R * u))
