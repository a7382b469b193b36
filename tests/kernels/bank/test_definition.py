"""The kernels against the learner's definition, sample for sample."""

import numpy as np
import pytest

from benchmarks.cases import MEHRA, SPRING
from streamkf import AdaptiveFilter, Model
from streamkf.definition.bank import Bank
from streamkf.definition.plant import Plant
from tests.filter.rig import stream

N = 500
LEVEL, TRACKER = Model.random_walk(), Model.constant_velocity(1.0)
DRIVEN = Model.from_continuous([[0, 1], [0, 0]], [1, 0], 1.0, B=[0, 1])
PAIR = Model.from_continuous([[0, 1], [0, 0]], [[1, 0], [1, 0]], 1.0)


def eventful(rng):
    """A rest, a swing, a step, a walk and a louder sensor, with glitches and a gap."""
    k = np.arange(N)
    x = 40 * np.sin(k / 6) * ((k > 113) & (k < 170)) + 300 * (k > 210) + np.cumsum(rng.normal(0, 9, N) * (k // 50 == 5))
    y = x + rng.normal(size=N) * np.where(k > 380, 20, 1)
    y[[70, 190, 191, 192, 340]] += 80
    y[320:326] = np.nan
    return y


def walking(rng):
    return np.cumsum(rng.normal(0, 30, N) * (np.arange(N) > 80)) + rng.normal(size=N)


def wild_at_first(rng):
    return np.r_[1e4, rng.normal(size=N - 1)]


def two_sensors(rng):
    y = np.sin(np.arange(N) / 30)[:, None] * 20 + rng.normal(size=(N, 2)) * [0.3, 3]
    y[::3, 1], y[200, 0], y[301, 1] = np.nan, 90, -90
    return y


CASES = {
    "a level": (LEVEL, eventful, {}),
    "a tracker": (TRACKER, eventful, {}),
    "an acceleration": (Model.constant_acceleration(1.0), eventful, {}),
    "a walk": (LEVEL, walking, {}),
    "a wild start": (LEVEL, wild_at_first, {}),
    "rounded": (TRACKER, lambda rng: np.round(eventful(rng) / 4), {}),
    "polled": (TRACKER, lambda rng: eventful(rng)[: N // 2].repeat(3), {}),
    "stuck": (LEVEL, lambda rng: np.r_[rng.normal(size=200), [3.0] * 60, rng.normal(size=100)], {}),
    "no gate": (TRACKER, eventful, {"gate": False}),
    "correlated": (TRACKER, eventful, {"correlated": True}),
    "a range": (TRACKER, eventful, {"valid": (-30, 400)}),
    "smooth_over": (LEVEL, eventful, {"smooth_over": 40}),
    "follow_within": (TRACKER, eventful, {"follow_within": 40}),
    "uneven": (TRACKER, eventful, {"timing": "exact"}),
    "inputs": (DRIVEN, eventful, {}),
    "inputs and lasting errors": (DRIVEN, lambda rng: rng.normal(size=3 * N), {"correlated": True}),
    "two sensors": (PAIR, two_sensors, {}),
    "a cycle": (SPRING.model, lambda _: stream(SPRING, N).y, {}),
    "states that decay": (MEHRA.model, lambda _: stream(MEHRA, N).y, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_kernels_do_the_sums_of_the_definition(name):
    (model, make, options), rng = CASES[name], np.random.default_rng(0)
    y = make(rng).reshape(-1, model.m)
    u = rng.normal(0, 0.01, (len(y), model.p))
    periods = rng.uniform(0.3, 2, len(y)) if "timing" in options else np.ones(len(y))
    periods[0] = 1
    f = AdaptiveFilter(model, error_bars=True, **options)
    memory, (block,) = f._memory, f._memory.children()
    memory.settings.may_fix = False
    bank, leaders = Bank(Plant.of(memory, block)), set()
    for k, t in enumerate(np.cumsum(periods)):
        ours = f.step(y[k], u[k] if model.p else None, t if "timing" in options else None)
        bank.step(y[k], u[k], periods[k])
        leaders.add(bank.lead)
        assert (ours.outliers == (bank.held | (y[k] < bank.plant.low) | (y[k] > bank.plant.high))).all(), k
        assert np.abs(block.weights.weight - bank.weight).max() < 1e-4, k
        assert np.abs(block.noise.theta / bank.noise.theta - 1).max() < 1e-4, k
        if k > 10 and not (memory.learner.exact.any() or np.isnan(memory.work.error).any()):
            assert (np.abs(ours.state - bank.state) <= 1e-3 * np.sqrt(bank.variance)).all(), k
            assert np.abs(memory.work.error / bank.variance - 1).max() < 1e-3, k
    assert len(leaders) > 1
