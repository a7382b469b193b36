import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from river import optim

from streamkf import AdaptiveFilter, InputError, Model, theory
from streamkf.simulation import simulate_trials

LEVEL = Model.random_walk()


def test_a_step_is_the_mean_of_the_sample_gradients(system):
    model, L, y = system.model, system.L, system.rng.normal(size=(4, 9, system.model.m))
    expected = L - 1e-4 * np.mean([theory.sample_gradient(model, L, trial) for trial in y], axis=0)
    for trials in (y, lambda M: y[:M], [pd.DataFrame(trial) for trial in y]):
        assert_allclose(theory.sgd(model, trials, L, batch=4, steps=1, step=1e-4).gains, [L, expected], rtol=1e-12)


def test_trials_may_differ_in_length_and_have_inputs_and_a_start(system):
    model, L, rng = system.model, system.L, system.rng
    y, u = ([rng.normal(size=(rows, width)) for rows in (5, 12, 8)] for width in (model.m, 1))
    x0 = rng.normal(size=model.n)
    each = [theory.window_gradient(model, L, y[i], counted=3, x0=x0, u=u[i]) / 3 for i in range(3)]
    path = theory.sgd(model, y, L, batch=3, steps=1, step=1e-4, counted=3, x0=x0, u=u)
    assert_allclose(path.gain, L - 1e-4 * np.mean(each, axis=0), rtol=1e-12)


def test_batch_gradient_is_unbiased(spring, finite_differences):
    model, Q, R, P0 = spring.model, spring.Q, spring.R, np.eye(2)
    _, y = simulate_trials(model, Q, R, 20_000, 11, P0=P0, seed=0)
    moved = spring.start - theory.sgd(model, y, spring.start, batch=len(y), steps=1, step=1e-4).gain
    expected = finite_differences(lambda L: theory.finite_cost(model, L, Q, R, 10, P0), spring.start)
    assert np.linalg.norm(moved / 1e-4 - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_recorded_trials_in_any_unit_give_a_gain_for_the_filter(spring, unit):
    model, Q, R = spring.model, spring.Q, spring.R
    _, y = simulate_trials(model, Q, R, 300, 60, seed=0)
    gain = theory.sgd(model, unit * y[:, :, 0], steps=400, counted=20).gain
    assert theory.cost(model, gain, Q, R) < 1.002 * theory.cost(model, spring.best, Q, R)
    assert_array_equal(AdaptiveFilter(model, gain, learn=False).gain, gain)


@pytest.mark.parametrize(
    "step",
    [
        optim.schedulers.InverseScaling(0.03),
        optim.SGD(optim.schedulers.InverseScaling(0.03)),
        optim.Adam(0.01),
        optim.RMSProp(0.003),
        optim.AdaGrad(0.1),
        optim.NesterovMomentum(0.001),
    ],
    ids=str,
)
def test_river_step_rules_reach_the_kalman_gain(step):
    _, y = simulate_trials(LEVEL, 1, 2, 600, 20, seed=0)
    assert theory.sgd(LEVEL, y, 0.9, steps=200, step=step, counted=10).gain == pytest.approx(0.5, abs=0.04)


def test_river_rules_mean_what_river_says_and_are_left_untouched():
    y, adam = [[2.0, 4.0]], optim.Adam(0.01)  # the gradient is 8 L - 16
    scheduled = theory.sgd(LEVEL, y, 0.5, steps=2, step=optim.schedulers.InverseScaling(0.01, power=1))
    assert_allclose(scheduled.gains.ravel(), [0.5, 0.62, 0.62 + 0.005 * (16 - 8 * 0.62)])
    assert theory.sgd(LEVEL, y, 0.5, steps=1, step=adam).gain == pytest.approx(0.51)
    assert adam.n_iterations == 0


@pytest.mark.parametrize("step", [None, 0.01, optim.Adam(0.01)], ids=str)
def test_one_absurd_trial_is_refused_by_the_guard_and_learning_goes_on(step):
    _, y = simulate_trials(LEVEL, 1, 2, 4000, 12, seed=0)
    y[7] *= 1e300
    path = theory.sgd(LEVEL, y, 0.9, steps=200, step=step, counted=5)
    assert path.rejected == 1
    assert path.gain == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trials": []}, "trials must be one or more"),
        ({"trials": [1.0, 2.0, 3.0]}, r"trials\[0\] must have more rows"),
        ({"trials": [[1, 2], [1, np.nan]]}, r"trials\[1\] must be finite"),
        ({"trials": [[1, 2]], "u": [[0, 0], [0, 0]]}, "each of the 1 trials, got 2"),
        ({"trials": lambda M: [[1, 2]], "u": [[0, 0]]}, "u must be None when"),
        ({"trials": [[1, 2]], "batch": 0}, "batch must be"),
        ({"trials": lambda M: [[1, 2]], "steps": 1.5}, "steps must be"),
    ],
)
def test_bad_trials_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        theory.sgd(LEVEL, **arguments)
