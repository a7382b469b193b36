import subprocess
import sys

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamkf import InputError, Model, theory
from streamkf.simulation import simulate_trials


def test_gain_and_covariance_are_those_of_dlqe(system):
    model, Q, R = system.model, system.Q, system.R
    L, P, poles = control.dlqe(model.A, np.eye(model.n), model.H, Q, R)
    assert_allclose(theory.kalman_gain(model, Q, R), L, rtol=1e-9)
    assert_allclose(theory.error_covariance(model, L, Q, R), P, rtol=1e-9)
    assert theory.spectral_radius(model, L) == pytest.approx(np.abs(poles).max(), rel=1e-6)
    assert_allclose(theory.gradient(model, L, Q, R), 0, atol=1e-8)


def test_the_authors_optimum(spring):
    assert_allclose(spring.best[:, 0], [0.35321, -0.15717], atol=5e-6)
    assert theory.cost(spring.model, spring.best, spring.Q, spring.R) - spring.R == pytest.approx(0.050546, abs=5e-7)


@pytest.mark.parametrize(
    ("states", "channel"), [([1e-9, 1e-9], 1e-9), ([1e9, 1e9], 1e9), ([1e6, 1e-6], 1), ([1, 1], 1e8)]
)
def test_units_only_rescale_the_gain_and_the_cost(spring, states, channel):
    D = np.array(states, float)
    model = Model(spring.model.A * D[:, None] / D, channel * spring.model.H / D)
    Q, R = spring.Q * np.outer(D, D), spring.R * channel**2
    L = theory.kalman_gain(model, Q, R)
    assert_allclose(L, spring.best * D[:, None] / channel, rtol=1e-8)
    expected = theory.cost(spring.model, spring.best, spring.Q, spring.R) * channel**2
    assert_allclose(theory.cost(model, L, Q, R), expected, rtol=1e-8)


def test_gramian_is_its_series(system):
    model = system.model
    seen = [model.H @ np.linalg.matrix_power(model.A - system.L @ model.H, t) for t in range(1000)]
    assert_allclose(theory.observability_gramian(model, system.L), sum(row.T @ row for row in seen), rtol=1e-9)


def test_gradient_agrees_with_finite_differences(system, finite_differences):
    model, Q, R = system.model, system.Q, system.R
    expected = finite_differences(lambda L: theory.cost(model, L, Q, R), system.L)
    assert_allclose(theory.gradient(model, system.L, Q, R), expected, rtol=1e-5)


def test_finite_cost_agrees_with_monte_carlo_and_tends_to_the_cost(system):
    model, L, Q, R, P0 = system.model, system.L, system.Q, system.R, system.P0
    _, y = simulate_trials(model, Q, R, 50_000, 4, P0=P0, seed=0)
    x = np.zeros((len(y), model.n))
    for t in range(4):
        e = y[:, t] - x @ model.H.T
        x = x @ model.A.T + e @ L.T
        assert theory.finite_cost(model, L, Q, R, t, P0) == pytest.approx(np.mean(np.sum(e**2, axis=1)), rel=0.025)
    assert theory.finite_cost(model, L, Q, R, 1000, P0) == pytest.approx(theory.cost(model, L, Q, R))


def test_cost_is_coercive_and_infinite_outside_the_stabilising_set():
    level = Model.random_walk()
    for L in (1e-6, 2 - 1e-6):
        assert theory.cost(level, L, 1, 1) == pytest.approx((1 + L * L) / (L * (2 - L)) + 1)
    assert theory.cost(level, 0, 1, 1) == theory.cost(level, 2.5, 1, 1) == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: theory.gradient(m, [0, 0], np.eye(2), 1), "L must be stabilising.*got 1"),
        (lambda m: theory.cost(m, [1, 2, 3], np.eye(2), 1), r"L must have shape \(2, 1\), got \(3,\)"),
        (lambda m: theory.kalman_gain(m, np.eye(3), 1), r"Q must have shape \(2, 2\)"),
        (lambda m: theory.kalman_gain(m, np.eye(2), -1), "R must be symmetric and positive"),
        (lambda m: theory.kalman_gain(m, np.zeros((2, 2)), 0), "Q and R"),
        (lambda m: theory.finite_cost(m, [1, 0], np.eye(2), 1, -1), "horizon must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(Model.constant_velocity(0.1))


def test_theory_and_simulator_load_neither_kernels_nor_river():
    code = "import sys, streamkf.theory, streamkf.simulation; print({'numba', 'river'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
