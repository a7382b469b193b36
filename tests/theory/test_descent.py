import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from river import optim

from streamkf import InputError, Model, theory


def gaps(spring, gains):
    best = theory.cost(spring.model, spring.best, spring.Q, spring.R)
    return np.array([theory.cost(spring.model, L, spring.Q, spring.R) - best for L in gains])


def test_descent_reaches_the_dlqe_gain_at_a_linear_rate(spring):
    model, Q, R = spring.model, spring.Q, spring.R
    best = control.dlqe(model.A, np.eye(2), model.H, Q, R)[0]
    path = theory.gradient_descent(model, spring.start, Q, R, step=0.1, steps=700)
    distance = np.linalg.norm(path.gains - best, axis=(1, 2))
    assert path.rejected == 0
    assert distance[-1] < 1e-6

    # The rate is constant, and is the one that the Hessian at the optimum, 2 Y S, predicts.
    slowest = 2 * np.linalg.eigvalsh(theory.observability_gramian(model, best))[0] * theory.cost(model, best, Q, R)
    assert_allclose(distance[301:] / distance[300:-1], 1 - 0.1 * slowest, rtol=1e-4)


def test_descent_keeps_the_theorems_bounds(spring):
    model, Q, R, step = spring.model, spring.Q, spring.R, 0.02
    gains = theory.gradient_descent(model, spring.start, Q, R, step=step, steps=60).gains
    assert step <= 1 / theory.lipschitz_constant(model, gains, Q, R)
    c1, _, c3 = theory.dominance_constants(model, gains, Q, R)
    gap = gaps(spring, gains)
    bound = gap[0] * (1 - step * c1 / 2) ** np.arange(61)
    assert (gap <= bound).all()
    assert (np.sum((gains - spring.best) ** 2, axis=(1, 2)) <= bound / c3).all()


def test_both_dominance_inequalities_hold(system):
    model, Q, R = system.model, system.Q, system.R
    best = theory.kalman_gain(model, Q, R)
    nearby = best + system.rng.normal(size=(40, *best.shape)) * np.geomspace(1e-3, 0.5, 40)[:, None, None]
    gains = [L for L in nearby if theory.spectral_radius(model, L) < 1]
    c1, c2, c3 = theory.dominance_constants(model, gains, Q, R)
    assert len(gains) > 20
    assert min(c1, c2, c3) > 0
    for L in gains:
        gap, apart = theory.cost(model, L, Q, R) - theory.cost(model, best, Q, R), np.sum((L - best) ** 2)
        assert c1 * gap + c2 * apart <= np.sum(theory.gradient(model, L, Q, R) ** 2)
        assert c3 * apart <= gap


def test_constants_of_a_level_worked_by_hand():
    # Y = 1 / (L (2 - L)), so κ = Y(1) = 1 and Y* = Y(0.5) = 4 / 3. The gradient is 0 at 0.5 and 4 at 1.
    level = Model.random_walk()
    assert_allclose(theory.dominance_constants(level, [0.2, 1.0], Q=1, R=2), [3, 4, 2])
    assert theory.lipschitz_constant(level, [0.5, 1.0, 1.0], Q=1, R=2) == pytest.approx(8)


def test_flow_is_the_limit_of_descent_and_decays_exponentially(spring):
    model, Q, R, times = spring.model, spring.Q, spring.R, np.array([0, 0.1, 1, 5, 100])
    flow = theory.gradient_flow(model, spring.start, Q, R, times)
    assert_allclose(flow[1], theory.gradient_descent(model, spring.start, Q, R, step=5e-4, steps=200).gain, atol=2e-4)
    assert_allclose(flow[-1], spring.best, atol=1e-7)
    gap = gaps(spring, flow)
    assert (gap <= gap[0] * np.exp(-theory.dominance_constants(model, flow, Q, R).c1 * times)).all()


def test_flow_leaves_the_edge_of_stability():
    assert_allclose(theory.gradient_flow(Model.random_walk(), 1.999, 1, 2, [100]), 0.5, atol=1e-7)


@pytest.mark.parametrize("step", [1e3, 1e308, optim.NesterovMomentum(50)], ids=str)
def test_guard_keeps_wild_steps_stable(spring, step):
    path = theory.gradient_descent(spring.model, spring.start, spring.Q, spring.R, step=step, steps=20)
    assert path.rejected > 0
    assert max(theory.spectral_radius(spring.model, L) for L in path.gains) < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: theory.gradient_descent(m, 3.0, 1, 1, step=0.1), "gain must be stabilising"),
        (lambda m: theory.gradient_descent(m, 0.5, 1, 1, step=-1), "step must be"),
        (lambda m: theory.gradient_descent(m, 0.5, 1, 1, step=optim.Adam), "an instance"),
        (lambda m: theory.gradient_flow(m, 0.5, 1, 1, [2, 1]), "times must rise"),
        (lambda m: theory.dominance_constants(m, [], 1, 1), "gains must be one or more"),
        (lambda m: theory.lipschitz_constant(m, [0.5], 1, 1), "two different gains"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(Model.random_walk())
