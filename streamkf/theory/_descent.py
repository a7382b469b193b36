"""Descent on the exact gradient, with Q and R known, and the constants that bound its rate."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamkf.arguments import as_gains, as_noise, as_rows
from streamkf.core.arrays import Array, as_covariance
from streamkf.errors import InputError
from streamkf.model import Model
from streamkf.theory._cost import gradient, kalman_gain, observability_gramian, spectral_radius, stable_gain
from streamkf.theory._steps import Descent, StepRule, descend, proposer

FLOW_TOLERANCE = 1e-9  # of the integrator, relative to the gain


class Dominance(NamedTuple):
    """The constants of gradient dominance, with ‖·‖ the Frobenius norm:

    c1 (J(L) - J*) + c2 ‖L - L*‖² ≤ ‖∇J(L)‖²        c3 ‖L - L*‖² ≤ J(L) - J*
    """

    c1: float
    c2: float
    c3: float


def gradient_descent(
    model: Model, gain: ArrayLike, Q: ArrayLike, R: ArrayLike, *, step: StepRule, steps: int = 1000
) -> Descent:
    """L ← L - η ∇J(L), from a stabilising `gain`. A step that would leave it unstable is shortened.

    `step` is η, or a River scheduler or optimizer. With η ≤ 1 / ℓ, each step shrinks J - J* by 1 - η c1 / 2 or better.

    >>> path = gradient_descent(Model.random_walk(), 0.9, Q=1.0, R=2.0, step=0.05, steps=100)
    >>> path.gain.round(6).tolist()
    [[0.5]]
    """
    Q, R = as_noise(model, Q, R)
    return descend(model, gain, proposer(step, lambda L: _gradient_or_nan(model, L, Q, R)), steps)


def gradient_flow(model: Model, gain: ArrayLike, Q: ArrayLike, R: ArrayLike, times: ArrayLike) -> Array:
    """dL/ds = -∇J(L), from a stabilising `gain` at s = 0. Return the gain at each of the `times`: (len(times), n, m).

    J - J* falls at least as fast as exp(-c1 s).
    """
    from scipy.integrate import solve_ivp

    L, (Q, R), s = stable_gain(model, gain, "gain"), as_noise(model, Q, R), as_rows("times", times, 1)[:, 0]
    if s[0] < 0 or s[-1] == 0 or (np.diff(s) <= 0).any():
        raise InputError(f"times must rise, start from 0 on and end above 0, got {np.array2string(s, threshold=6)}")

    def slope(_: float, flat: Array) -> Array:
        return -_gradient_or_nan(model, flat.reshape(L.shape), Q, R).ravel()

    # The flow is stiff, and Radau shortens any trial step that meets NaN outside the stabilising set.
    tolerances = {"rtol": FLOW_TOLERANCE, "atol": FLOW_TOLERANCE * (np.abs(L).max() or 1.0)}
    flow = solve_ivp(slope, (0, s[-1]), L.ravel(), "Radau", s, first_step=FLOW_TOLERANCE * s[-1], **tolerances)
    if not flow.success:
        raise InputError(f"the flow from this gain cannot be integrated: {flow.message}")
    return np.reshape(flow.y.T, (-1, *L.shape))


def dominance_constants(model: Model, gains: ArrayLike, Q: ArrayLike, R: ArrayLike) -> Dominance:
    """Return the paper's c1, c2 and c3, which hold at each of the stabilising `gains`.

        c1 = 2 r κ² / λmax(Y*)        c2 = λmin(Y*) r² κ² / λmax(Y*)        c3 = r κ

    Here r = λmin(R), and κ is the least λmin(Y) over the gains, where the paper takes a whole sublevel set.
    If (A, H) is detectable but not observable, κ is zero and so are the constants.
    """
    r = float(np.linalg.eigvalsh(as_covariance("R", R, model.m, definite=True))[0])
    lowest = min(float(np.linalg.eigvalsh(observability_gramian(model, L))[0]) for L in as_gains(model, gains))
    kappa = max(lowest, 0.0)
    best = np.linalg.eigvalsh(observability_gramian(model, kalman_gain(model, Q, R))).clip(0).tolist()
    return Dominance(2 * r * kappa**2 / best[-1], best[0] * r**2 * kappa**2 / best[-1], r * kappa)


def lipschitz_constant(model: Model, gains: ArrayLike, Q: ArrayLike, R: ArrayLike) -> float:
    """Return the least ℓ with ‖∇J(L1) - ∇J(L2)‖ ≤ ℓ ‖L1 - L2‖ for every pair of the stabilising `gains`."""
    points = [(L, gradient(model, L, Q, R)) for L in as_gains(model, gains)]
    slopes = [
        float(np.linalg.norm(g1 - g2) / apart)
        for (L1, g1), (L2, g2) in itertools.combinations(points, 2)
        if (apart := np.linalg.norm(L1 - L2))
    ]
    if not slopes:
        raise InputError("gains must hold two different gains or more, got one")
    return max(slopes)


def _gradient_or_nan(model: Model, L: Array, Q: Array, R: Array) -> Array:
    defined = np.isfinite(L).all() and spectral_radius(model, L) < 1
    return gradient(model, L, Q, R) if defined else np.full_like(L, np.nan)
