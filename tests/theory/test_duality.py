import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamkf import InputError, Model, theory
from streamkf.simulation import simulate_trials

T = 5


def test_error_of_any_linear_estimator_is_its_lqr_cost(system):
    model, Q, R, P0, rng = system.model, system.Q, system.R, system.P0, system.rng
    estimator = 0.3 * rng.normal(size=(model.n, model.n + model.m * T))  # biased, and no filter at all
    a, m0 = rng.normal(size=model.n), 5 * rng.normal(size=model.n)
    x, y = simulate_trials(model, Q, R, 50_000, T + 1, x0=m0, P0=P0, seed=1)
    data = np.hstack([np.tile(m0, (len(y), 1)), y[:, :T].reshape(len(y), -1)])
    squares = ((x[:, T] - data @ estimator.T) @ a) ** 2
    b, u = theory.adjoint_policy(model, estimator, a)
    four_errors = 4 * squares.std() / np.sqrt(len(squares))
    assert theory.lqr_cost(model, a, b, u, Q, R, m0, P0) == pytest.approx(squares.mean(), abs=four_errors)


def test_estimator_matrix_is_the_filter(system):
    model, L = system.model, system.L
    m0, y = system.rng.normal(size=model.n), system.rng.normal(size=(T, model.m))
    x = m0
    for row in y:
        x = model.A @ x + L @ (row - model.H @ x)
    assert_allclose(theory.estimator_matrix(model, L, T) @ np.concatenate([m0, *y]), x)


def test_constant_gain_is_dual_to_constant_feedback(system):
    model, L, a = system.model, system.L, system.rng.normal(size=system.model.n)
    b, u = theory.adjoint_policy(model, theory.estimator_matrix(model, L, T), a)
    z = theory.adjoint_states(model, a, u)
    assert_allclose(u, z[1:] @ L, atol=1e-12)
    assert_allclose(z[[0, -1]], [b, a], atol=1e-12)


def test_prediction_error_is_the_sum_of_lqr_costs_over_the_rows_of_h(system):
    model, L, Q, R, P0 = system.model, system.L, system.Q, system.R, system.P0
    estimator, m0 = theory.estimator_matrix(model, L, T), np.ones(model.n)
    costs = [theory.lqr_cost(model, a, *theory.adjoint_policy(model, estimator, a), Q, R, m0, P0) for a in model.H]
    assert sum(costs) + np.trace(R) == pytest.approx(theory.finite_cost(model, L, Q, R, T, P0))


def test_an_estimator_of_the_wrong_width_is_refused():
    with pytest.raises(InputError, match=r"estimator must have shape \(2, 2 \+ 2 T\).*got \(2, 5\)"):
        theory.adjoint_policy(Model.random_walk(2), np.ones((2, 5)), [1, 0])
