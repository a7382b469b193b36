"""Default settings against statsmodels' Kalman filter, which is told everything."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from river.datasets import WaterFlow

from benchmarks.cases import CV, EARLY, GROUPS, LEVEL, LIMIT_BAR, MEHRA, SPRING, case, outer, velocity, within
from benchmarks.yardsticks import integrators
from streamkf import AdaptiveFilter, Model, PlainStep, theory
from tests.filter.rig import optimum, stream, worse_by

SEEDS = range(9)
ACCELERATION = Model.constant_acceleration(0.1)
TRACKER = CV.model.A
MORE = {
    "two sensors of one state": case(1, [[1], [1]], 0.1, np.diag([1, 100])),
    "position and velocity sensors": case(TRACKER, np.eye(2), CV.Q, np.diag([0.01, 25])),
    "slow positions beside fast speeds": within(
        case(TRACKER, np.eye(2), CV.Q, np.diag([1, 0.1]), first_channel_every=100), 1.20, 1.75
    ),
    "an oscillator comes to outrun its sensor": within(replace(SPRING, q_after=300, scored=(6000, 8000)), 1.10, 1.75),
    "no memory": case(0, 1, 1, 1),
    "nearly perfect sensor": within(case(1, 1, 1e4, 1), 1.10, 1.50),
    "strongly correlated sensors": velocity(0.1, [1, 1], [[1, 0.95], [0.95, 1]]),
    "1 kHz": within(velocity(0.001, [1], 0.01), 1.10, 1.50),
    "5 minutes": velocity(300, [1e-9], 1),
    "acceleration": case(ACCELERATION.A, ACCELERATION.H, 0.01 * outer([0.005, 0.1, 1]), 1),
    "a dozen states": velocity(0.1, [1, 2, 0.1, 10, 0.01, 1], np.diag([1, 0.1, 1, 3, 1, 100])),
    "a dozen states, starting": within(velocity(0.1, [1, 2, 0.1, 10, 0.01, 1], np.eye(6)), 1.20, 1.50, **EARLY),
}
CASES = {f"{group}: {name}": each for group, cases in (GROUPS | {"more": MORE}).items() for name, each in cases.items()}


@pytest.mark.parametrize("name", CASES)
def test_close_to_the_filter_that_knows_the_noise(name):
    each, ratios, excesses = CASES[name], [], []
    for seed in SEEDS:
        run, f = each.simulate(seed), AdaptiveFilter(each.model)
        # A third spike in a row must be followed, by the promise that a move is held back for two readings at most.
        read = np.flatnonzero(~np.isnan(run.y).all(axis=1))
        spiked = run.spiked[read]
        run.y[read[2:][(spiked[2:] & spiked[1:-1] & spiked[:-2]).any(axis=1)]] = np.nan
        ratios.append(each.error_ratio(run, f.run(run.y, run.u)))
        excesses.append(each.efficiency(f.gain))
    assert np.median(ratios) <= each.median_bar
    assert max(ratios) <= each.worst_bar
    if name.startswith("steady"):
        assert np.median(excesses) <= LIMIT_BAR


@pytest.mark.parametrize(
    ("each", "start"),
    [
        (SPRING, [[0.05], [0.0]]),
        (SPRING, [[1.5], [-1.0]]),
        (LEVEL, [[0.002]]),
        (LEVEL, [[1.9]]),
        (CV, [[1.0], [3.0]]),
        (CV, [[0.02], [0.001]]),
        (MEHRA, None),
    ],
)
def test_gradient_steps_alone_reach_the_kalman_gain(each, start):
    f = AdaptiveFilter(each.model, gain=start, ladder=False)
    assert each.efficiency(f.gain) > 50
    f.run(stream(each, 30_000).y)
    best = theory.cost(each.model, optimum(each)[0], each.Q, each.R)
    assert theory.cost(each.model, f.gain, each.Q, each.R) < 1.002 * best


@pytest.mark.parametrize("seed", range(12))
def test_learning_leaves_random_systems_no_worse_than_untuned(seed):
    rng = np.random.default_rng(seed)
    n, m = [(3, 1), (4, 2), (6, 3), (12, 4)][seed % 4]
    A = rng.normal(size=(n, n))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    each = case(A, rng.normal(size=(m, n)), np.diag(10 ** rng.uniform(-0.5, 0.5, n)), np.eye(m))
    run = stream(each, 6000)
    learned, untuned = (AdaptiveFilter(each.model, learn=learn).run(run.y).state for learn in (True, False))
    assert worse_by(run, learned, untuned, slice(2000, None)) < 1.1


@pytest.mark.parametrize(("scale", "offset"), [(1e-5, 48.137), (1.0, 5.3e6), (1e9, 0.0), (1e-30, 0.0)])
def test_units_and_offsets_do_not_change_the_result(scale, offset):
    y = stream(CV, 3000, lost_rows=0.05, spikes=0.01).y
    plain = AdaptiveFilter(CV.model).run(y).state
    moved = AdaptiveFilter(CV.model).run(y * scale + offset).state
    assert_allclose((moved - [offset, 0])[1:] / scale, plain[1:], atol=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_units_of_a_state_do_not_cost_accuracy(unit):
    T = np.diag([1, unit])
    each = case(T @ TRACKER @ np.linalg.inv(T), [1, 0], T @ CV.Q @ T, 1)
    run = each.simulate(0)
    assert each.error_ratio(run, AdaptiveFilter(each.model).run(run.y)) < 1.03


def test_a_slow_filter_follows_a_fall_of_process_noise():
    model, Q = Model.constant_acceleration(0.1), integrators(3, np.arange(2) / 10, 0.01)[1][0]
    each = replace(GROUPS["changes"]["velocity, Q /100"], model=model, Q=Q, R=np.eye(1), q_after=1 / 300)
    assert (
        np.median([each.error_ratio(run, AdaptiveFilter(model).run(run.y)) for run in map(each.simulate, SEEDS)]) < 1.3
    )


def test_the_gate_does_no_harm_on_a_real_series_with_steep_drops():
    y = np.array([value for _, value in WaterFlow()])
    errors = AdaptiveFilter(Model.random_walk()).run(y).innovation[300:]
    assert np.abs(errors).mean() < 1.05 * np.abs(np.diff(y)[299:]).mean()


@pytest.mark.parametrize("kind", ["heavy steps", "heavy noise", "quantised"])
def test_the_gate_does_no_harm_on_heavy_tailed_or_quantised_data(kind):
    rng = np.random.default_rng(1)
    heavy, light = rng.standard_t(2.5, 20_000), rng.normal(size=20_000)
    x = np.cumsum({"heavy steps": heavy, "heavy noise": 0.3 * light, "quantised": 0.02 * light}[kind])
    y = np.round(x) if kind == "quantised" else x + (heavy if kind == "heavy noise" else light)
    gated, open_ = (AdaptiveFilter(Model.random_walk(), gate=gate).run(y).state[:, 0] for gate in (True, False))
    assert np.abs(gated - x)[300:].mean() < 1.03 * np.abs(open_ - x)[300:].mean()


def test_a_sensor_that_holds_its_value_does_not_shake_its_neighbours():
    rng = np.random.default_rng(0)
    motion = np.cumsum(rng.normal(size=(1500, 4)) * np.repeat([0.01, 3, 0.01], 500)[:, None], axis=0)
    y = np.repeat(np.round(motion + 0.3 * rng.normal(size=motion.shape)) + 0.003 * np.roll(motion, 1, 1), 5, axis=0)
    errors = AdaptiveFilter(Model.constant_velocity(0.01, 4)).run(y).innovation[1:]
    assert np.abs(errors).max() < 3 * np.abs(np.diff(y, axis=0)).max()


@pytest.mark.parametrize(
    "step",
    [
        PlainStep(rate=0.02),
        PlainStep(optimizer="adam", rate=0.02, decay=0.3),
        PlainStep(optimizer="rmsprop", rate=0.02, decay=0.3),
    ],
    ids=lambda step: step.optimizer,
)
def test_the_papers_plain_step_learns_on_a_live_stream(step):
    f = AdaptiveFilter(SPRING.model, gain=[[0.3], [0.0]], learner=step)
    before = replace(SPRING, length=1).efficiency(f.gain)
    f.run(stream(SPRING, 100_000).y)
    assert replace(SPRING, length=1).efficiency(f.gain) < before / 10


def test_the_plain_step_is_the_papers_gradient():
    L, y = np.array([[0.3], [0.0]]), stream(SPRING, 31).y
    step = PlainStep(horizon=30, batch=1, rate=0.01)
    f = AdaptiveFilter(SPRING.model, L, innovation_cov=10.0, state=[0, 0], learner=step, gate=False)
    f.run(y)
    assert_allclose(f.gain, L - 0.01 * theory.sample_gradient(SPRING.model, L, y), rtol=1e-10)
