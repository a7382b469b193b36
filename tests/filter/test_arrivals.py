"""Samples as they come: at any time, from any sensor, late, and with their own accuracy or H."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.scenes import tracked
from benchmarks.yardsticks import oracle, rms
from streamkf import AdaptiveFilter, InputError, Model
from tests.filter.rig import kinds

PRESET = Model.constant_velocity(0.1)
BOTH = Model.from_continuous(np.eye(2, k=1), np.eye(2), 0.1)


def sampled_at(t, seed=0):
    rng = np.random.default_rng(seed)
    x, A, Q = tracked(rng, t)
    y = rng.normal(x[:, 0], 0.1)
    return x, y, oracle(y, A, Q, [1, 0], 0.01)


def excess(x, ours, best, span):
    return np.max(rms((ours - x)[span]) / rms((best - x)[span]))


@pytest.mark.parametrize("stamps", ["wandering", "slow clock", "fast clock"])
def test_true_stamps_near_a_grid_are_believed(stamps):
    rng = np.random.default_rng(0)
    intervals = {
        "wandering": rng.uniform(0.075, 0.125, 4000),
        "slow clock": [0.103] * 4000,
        "fast clock": [0.097] * 4000,
    }
    t = np.cumsum(intervals[stamps])
    x, y, best = sampled_at(t)
    assert excess(x, AdaptiveFilter(PRESET).run(y, t=t).state, best, slice(1000, None)) < 1.03


def test_a_stream_may_leave_its_grid_and_come_back():
    t = np.cumsum(np.r_[[0.1] * 2000, np.random.default_rng(0).exponential(0.1, 2000), [0.1] * 2000])
    (x, y, best), f = sampled_at(t), AdaptiveFilter(PRESET)
    ours = f.run(y, t=t).state
    assert excess(x, ours, best, slice(2050, 4000)) < 1.05
    assert excess(x, ours, best, slice(4000, None)) < 1.05
    assert f._memory.form.fixed


def test_exact_timing_believes_even_stamps_that_look_like_jitter():
    t = np.arange(4000) / 10 + np.random.default_rng(1).uniform(-0.03, 0.03, 4000)
    x, y, best = sampled_at(t)
    assert excess(x, AdaptiveFilter(PRESET, timing="exact").run(y, t=t).state, best, slice(1000, None)) < 1.03


@pytest.mark.parametrize("intervals", [[0.01] * 3000, np.random.default_rng(0).exponential(0.1, 3000)])
def test_a_discrete_model_never_moves_more_periods_than_have_passed(intervals):
    t, f = np.cumsum(intervals), AdaptiveFilter(Model(1, 1, B=1, dt=0.1), state=[0])
    periods = []
    for time in t:
        periods.append(f.step(None, u=1.0, t=time).state[0])  # with no readings, the state counts them
    assert_allclose(periods[-1], (t[-1] - t[0]) / 0.1, atol=2)  # the very first stamps may pass for jitter
    assert (periods <= (t - t[0]) / 0.1 + 2).all()
    f = AdaptiveFilter(f.model)
    f.run(np.random.default_rng(1).normal(size=len(t)), t=t)
    assert kinds(f).count("period_mismatch") == 1


def test_channels_with_one_stamp_are_fused_and_only_a_repeat_is_a_duplicate():
    f = AdaptiveFilter(BOTH)
    messages = [[1, None], [None, 2], [5, None], [None, 5]]
    assert [f.step(y, t=7.0).status for y in messages] == ["partial", "partial", "late", "late"]
    assert_allclose(f.state, [1, 2], rtol=1e-4)


def late_positions(lag, length=1500):
    """Speed at 10 Hz, and position at 1 Hz that comes `lag` samples late."""
    t = np.arange(length) / 10
    rng = np.random.default_rng(0)
    x, A, Q = tracked(rng, t, 0.02)
    y = rng.normal(x, [1, 0.3])
    y[np.arange(length) % 10 > 0, 0] = np.nan
    rows = [(k, 0, [np.nan, y[k, 1]], t[k]) for k in range(length)]
    rows += [(k + lag, 1, [y[k, 0], np.nan], t[k]) for k in range(0, length - lag, 10)]
    now, _, readings, stamps = map(np.array, zip(*sorted(rows, key=lambda row: row[:2]), strict=True))
    return x[now], readings, stamps, now, (y, A, Q)


@pytest.mark.parametrize("lag", [2, 20])
def test_a_late_reading_is_used_at_its_own_time(lag):
    x, readings, t, now, (y, A, Q) = late_positions(lag, 5000)
    result, best = AdaptiveFilter(BOTH, max_delay=3.0).run(readings, t=t), []
    scored = np.flatnonzero(np.diff(now) > 0)[2000::15]
    for k in now[scored]:
        known = y[k - 400 : k + 1].copy()
        known[-lag:, 0] = np.nan
        best.append(oracle(known, A[0], Q[0], np.eye(2), np.diag([1, 0.09]), vague=1e8)[-1])
    assert "late" not in result.status
    assert excess(x[scored], result.state[scored], np.array(best), slice(None)) < 1.05


def test_readings_that_are_waited_for_survive_a_save_and_any_splitting():
    _, y, t, *_ = late_positions(7)
    whole, f, parts = AdaptiveFilter(BOTH, max_delay=1.0).run(y, t=t).state, AdaptiveFilter(BOTH, max_delay=1.0), []
    for start, end in pairwise([0, 3, 14, 15, 400, 1003, len(t)]):
        parts.append(f.run(y[start:end], t=t[start:end]).state)
        f = AdaptiveFilter.from_bytes(f.to_bytes())
    assert_array_equal(np.vstack(parts), whole)


def test_a_reading_later_than_max_delay_is_late():
    _, y, t, *_ = late_positions(20)
    f = AdaptiveFilter(BOTH, max_delay=0.5)
    assert (f.run(y, t=t).status[~np.isnan(y[:, 0])] == "late").all()
    assert "late_channel" in kinds(f)


def test_only_the_changes_of_accuracy_matter():
    rng = np.random.default_rng(0)
    y, accuracy = rng.normal(size=500).cumsum(), rng.uniform(1, 9, 500)
    one, other = (AdaptiveFilter(PRESET).run(y, accuracy=unit * accuracy).state for unit in (1, 1024))
    assert_array_equal(one, other)


def test_a_state_is_not_known_before_its_first_reading():
    result = AdaptiveFilter(Model.random_walk(2)).run([[None, None], [1, None], [2, 3]])
    assert result.known.tolist() == [[False, False], [True, False], [True, True]]
    assert result.to_frame().iloc[:, :2].isna().to_numpy().tolist() == (~result.known).tolist()


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"accuracy": -1.0}, "accuracy must be a standard deviation above 0"),
        ({"accuracy": np.inf}, "accuracy must be a standard deviation above 0"),
        ({"accuracy": [1, 2, 3]}, "accuracy must be one number"),
        ({"H": [1, 2, 3]}, r"H must have shape \(1, 2\)"),
        ({"H": [[np.inf, 0]]}, "H must be finite"),
    ],
)
def test_a_bad_value_is_named_and_changes_nothing(bad, words):
    f = AdaptiveFilter(PRESET)
    f.run(np.random.default_rng(0).normal(size=100))
    before = f.to_bytes()
    with pytest.raises(InputError, match=words):
        f.step(1.0, t=5.0, **bad)
    assert f.to_bytes() == before


@pytest.mark.parametrize(
    "settings", [{"max_delay": 1e9}, {"max_delay": -1}, {"wrap": 0}, {"wrap": [1, 2]}, {"wrap": 360, "counter": True}]
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        AdaptiveFilter(PRESET, **settings)


def test_a_regression_needs_its_regressors():
    with pytest.raises(InputError, match="regressors"):
        AdaptiveFilter(Model.regression(2)).step(1.0)


@pytest.mark.parametrize("seed", range(72))
def test_no_stamps_accuracies_or_readings_give_a_state_that_is_not_finite(seed):
    rng = np.random.default_rng(seed)
    model = [
        PRESET,
        BOTH,
        Model.constant_acceleration(1e-3),
        Model.oscillator(1, 0.01),
        Model.tilt(0.01),
        Model(1.2, 1),
    ][seed % 6]
    settings = [
        {},
        {"correlated": True},
        {"timing": "exact"},
        {"max_delay": 5 * model.dt},
        {"wrap": 1},
        {"counter": True},
    ][seed // 6 % 6]

    def wild(*shape, powers=30):
        return np.where(
            rng.random(shape) < 0.05, 10.0 ** rng.uniform(-powers, powers, shape), rng.exponential(size=shape)
        )

    t = np.cumsum(wild(600, powers=9) * rng.choice([1, 0, -1], 600, p=[0.9, 0.05, 0.05])) * model.dt
    y = wild(600, model.m, powers=200) * rng.choice([1, -1, np.nan], (600, model.m))
    H = model.H * wild(600, 1, 1, powers=9) if seed % 5 == 0 else None
    f = AdaptiveFilter(model, error_bars=True, **settings)
    result = f.run(y, wild(600, model.p) if model.p else None, t, accuracy=wild(600, model.m), H=H)
    assert np.isfinite([result.state, result.predicted]).all()
    assert f.spectral_radius < 1
    assert AdaptiveFilter.from_bytes(f.to_bytes()).stats == f.stats
