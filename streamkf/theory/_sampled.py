"""Gradients from measurements alone, by one pass of the adjoint system. They need neither Q nor R."""

import numpy as np
from numpy.typing import ArrayLike

from streamkf.arguments import as_drive, as_gain, as_rows, as_state
from streamkf.core.arrays import Array, as_count, as_covariance
from streamkf.errors import InputError
from streamkf.model import Model


def sample_gradient(model: Model, L: ArrayLike, y: ArrayLike) -> Array:
    """The paper's last lemma: the gradient of ‖y(T) - H x̂(T)‖² in L, for rows y(0) to y(T), from x̂(0) = 0.

    The lemma's double sum takes O(T²) products. It equals the adjoint pass of `window_gradient`, which takes O(T).

    >>> sample_gradient(Model.random_walk(), L=0.5, y=[2.0, 4.0]).tolist()  # of (4 - 2 L)²
    [[-12.0]]
    """
    return window_gradient(model, L, y, counted=1)


def window_gradient(
    model: Model,
    L: ArrayLike,
    y: ArrayLike,
    *,
    W: ArrayLike | None = None,
    counted: int | None = None,
    x0: ArrayLike | None = None,
    u: ArrayLike | None = None,
) -> Array:
    """The gradient in L of Σ e(t)ᵀ W e(t), over the newest `counted` rows of y: (n, m).

    By default W = I and every row counts. The filter starts from x̂(0) = `x0`, zero by default, which is held fixed
    as L varies. `u` has one row of inputs for each row of y.
    """
    L, y = as_gain(model, L), as_rows("y", y, model.m)
    W = np.eye(model.m) if W is None else as_covariance("W", W, model.m)
    counted = len(y) if counted is None else as_count("counted", counted)
    if counted > len(y):
        raise InputError(f"counted must be at most the {len(y)} rows of y, got {counted}")
    e = innovations(model, L, y[:, None], as_drive(model, "u", u, len(y))[:, None], as_state(model, "x0", x0))
    return adjoint_pass(model, L, e, W, counted)


def innovations(model: Model, L: Array, y: Array, drive: Array, x0: Array) -> Array:
    """e = y - H x̂, x̂(t+1) = A x̂ + drive + L e, on M trajectories at once. y is (N, M, m) and drive is (N, M, n)."""
    A_L, pushes = model.A - L @ model.H, drive + y @ L.T
    x = np.empty_like(pushes)
    x[0] = x0
    for t in range(len(y) - 1):
        x[t + 1] = x[t] @ A_L.T + pushes[t]
    return y - x @ model.H.T


def adjoint_pass(model: Model, L: Array, e: Array, W: Array, counted: int) -> Array:
    """Return the mean gradient of M trajectories, from their innovations e, (N, M, m).

    From r = 0 and the newest sample back:  g += r e(t)ᵀ,  r = A_Lᵀ r + Hᵀ W e(t),  ∇ = -2 g,
    where only the samples that count add to r. The r that meets e(t) is the adjoint state z(t+1).
    """
    N, M, _ = e.shape
    A_L, r = model.A - L @ model.H, np.zeros((N, M, model.n))
    for t in range(N - 1, 0, -1):
        r[t - 1] = r[t] @ A_L
        if t >= N - counted:
            r[t - 1] += e[t] @ W @ model.H
    g: Array = np.tensordot(r, e, axes=([0, 1], [0, 1])) / M
    return -2 * g
