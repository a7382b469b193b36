"""The paper behind streamkf, in plain NumPy and SciPy.

Talebi, Taghvaei and Mesbahi, *Duality-Based Stochastic Policy Optimization for Estimation with Unknown Noise
Covariances* (ACC 2023, arXiv 2210.14878). The letters are theirs:

    x(t+1) = A x(t) + noise (Q)        y(t) = H x(t) + noise (R)
    e = y - H x̂        x̂(t+1) = A x̂ + L e        A_L = A - L H

Nothing here is compiled, and the compiled kernels are tested against it.
"""

from streamkf.theory._cost import (
    cost,
    error_covariance,
    finite_cost,
    gradient,
    kalman_gain,
    observability_gramian,
    spectral_radius,
)
from streamkf.theory._descent import (
    Dominance,
    dominance_constants,
    gradient_descent,
    gradient_flow,
    lipschitz_constant,
)
from streamkf.theory._duality import adjoint_policy, adjoint_states, estimator_matrix, lqr_cost
from streamkf.theory._sampled import sample_gradient, window_gradient
from streamkf.theory._sgd import sgd
from streamkf.theory._steps import Descent

__all__ = [
    "Descent",
    "Dominance",
    "adjoint_policy",
    "adjoint_states",
    "cost",
    "dominance_constants",
    "error_covariance",
    "estimator_matrix",
    "finite_cost",
    "gradient",
    "gradient_descent",
    "gradient_flow",
    "kalman_gain",
    "lipschitz_constant",
    "lqr_cost",
    "observability_gramian",
    "sample_gradient",
    "sgd",
    "spectral_radius",
    "window_gradient",
]
