"""Outliers, jumps, changes of noise and degenerate data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.cases import CV, CV3, FAST_SENSOR, GROUPS, LEVEL, MEHRA, SPRING, case
from streamkf import AdaptiveFilter, Model
from tests.filter.rig import kinds, optimum, stream, worse_by


@pytest.mark.parametrize("size", [100, -1e6, 1e99, 1e308, np.inf])
def test_an_outlier_is_a_missing_cell_of_its_own_channel(size):
    spiked, missing = stream(CV3, 2000).y, stream(CV3, 2000).y
    spiked[1000, 1] += size
    missing[1000, 1] = np.nan
    f = AdaptiveFilter(CV3.model)
    many = f.run(spiked)
    assert (many.status[1000], f.stats.outliers, np.argwhere(many.outliers).tolist()) == ("outlier", 1, [[1000, 1]])
    assert_allclose(many.state, AdaptiveFilter(CV3.model).run(missing).state, atol=1e-9)


@pytest.mark.parametrize("sensors", [2, 3])
def test_a_jump_that_several_sensors_show_is_followed_at_once_and_a_spike_in_one_is_not(sensors):
    for rng in map(np.random.default_rng, range(5)):
        x = np.repeat(50 * rng.permutation(10), 300)
        y = rng.normal(x[:, None], 1, (len(x), sensors))
        y[150::300, 0] += 50
        assert np.abs(AdaptiveFilter(Model(1, np.ones((sensors, 1)))).run(y).state[:, 0] - x).max() < 4


def test_of_two_sensors_that_disagree_the_wrong_one_is_rejected():
    pair = case(1, [[1], [1]], 1, np.diag([0.01, 0.01]))
    run = stream(pair, 3000)
    run.y[[1000, 2000], [0, 1]] += 30
    many = AdaptiveFilter(pair.model).run(run.y)
    assert np.argwhere(many.outliers[100:]).tolist() == [[900, 0], [1900, 1]]


@pytest.mark.parametrize("each", [CV, SPRING, CV3, MEHRA])
@pytest.mark.parametrize("where", [0, 1, 4, 9])
@pytest.mark.parametrize("size", [300, 1e9, 1e99, 1e308])
def test_an_outlier_among_the_first_samples_is_forgotten(each, where, size):
    run = stream(each, 1000)
    run.y[where, 0] = np.nan
    clean = AdaptiveFilter(each.model).run(run.y).state
    run.y[where, 0] = size
    assert worse_by(run, AdaptiveFilter(each.model).run(run.y).state, clean, slice(60, None)) < 1.25


def test_a_long_glitch_is_rejected_whole_once_the_stream_has_shown_one():
    """The first could be a real move, which is held back for two readings at most."""
    run = stream(CV, 2000)
    run.y[1000:1004] += 100
    run.y[1500:1504] += 100
    many = AdaptiveFilter(CV.model).run(run.y)
    assert np.flatnonzero(many.status == "outlier").tolist() == [1000, 1001, 1500, 1501, 1502, 1503]
    assert np.abs(many.state - run.x)[1004:, 0].max() < 3


@pytest.mark.parametrize("each", [CV, LEVEL, FAST_SENSOR, GROUPS["steady"]["slow level"], CV3])
@pytest.mark.parametrize("jump", [8, 30, 1e4, 1e12])
@pytest.mark.parametrize("spikes", [0, 0.02])
def test_a_real_jump_is_followed_within_20_samples(each, jump, spikes):
    run = stream(each, 3000, spikes=spikes)
    run.y[2000:, 0] += jump
    run.x[2000:, 0] += jump
    state = AdaptiveFilter(each.model).run(run.y).state
    assert np.abs(state - run.x)[2020:, 0].max() < 3


def test_spikes_are_still_rejected_after_a_jump():
    run = stream(CV, 3000)
    run.y[1000:] += 500
    run.y[1200::100] += 100
    assert (AdaptiveFilter(CV.model).run(run.y).status[1200::100] == "outlier").all()


@pytest.mark.parametrize(
    "change", [{"r_after": 100}, {"r_after": 0.01}, {"q_after": 100}, {"q_after": 0.01}, {"r_after": 1e6}]
)
def test_a_change_of_noise_is_reported_and_followed(change):
    f = AdaptiveFilter(CV.model)
    f.run(stream(CV, 10_000, **change).y)
    found = [event.sample for event in f.events() if event.kind == "noise_change"]
    assert 1 <= len(found) == f.stats.changes <= 2
    assert 5000 <= found[0] < 6500
    after = case(CV.model.A, CV.model.H, CV.Q * change.get("q_after", 1), CV.R * change.get("r_after", 1))
    assert_allclose(f.innovation_cov, optimum(after)[1], rtol=0.1)


@pytest.mark.parametrize("factor", [100, 1e4])
def test_louder_noise_is_not_taken_for_a_jump(factor):
    """Starting afresh from two noisy readings would give a wild velocity."""
    ratios = []
    for seed in range(9):
        run = stream(CV, 4000, seed, r_after=factor)
        ours, untuned = (AdaptiveFilter(CV.model, learn=learn).run(run.y).state for learn in (True, False))
        ratios.append(worse_by(run, ours, untuned, slice(2000, 2100)))
    assert np.median(ratios) < 1


def test_a_slow_change_is_reported():
    f = AdaptiveFilter(CV.model)
    f.run(stream(CV, 20_000, r_after=0.01, gradual=True).y)
    assert "noise_change" in kinds(f)


@pytest.mark.parametrize("each", [CV, CV3, MEHRA, LEVEL])
def test_steady_noise_raises_no_events(each):
    f = AdaptiveFilter(each.model)
    f.run(stream(each, 200_000, seed=1, lost_cells=0.001).y)
    assert kinds(f) == []


def test_the_first_samples_may_be_missing():
    y = stream(CV, 500, offset=5e6).y
    late = AdaptiveFilter(CV.model).run([None] * 700 + y.tolist())
    assert_array_equal(late.state[:700], 0)
    assert_allclose(late.state[700:], AdaptiveFilter(CV.model).run(y).state, atol=1e-6)


def test_a_channel_may_start_late_or_never():
    run = stream(CV3, 8000, offset=1e6)
    run.y[:2000, 0] = run.y[:, 2] = np.nan
    f = AdaptiveFilter(CV3.model)
    errors = [((state - run.x)[3000:, :4] ** 2).mean(0) for state in (f.run(run.y).state, CV3.oracle(run).state)]
    assert (errors[0] < 1.1 * errors[1]).all()
    assert f.diagnose().verdict == "converged"


@pytest.mark.parametrize(("start", "slope"), [(0, 0), (7, 0), (0, 1), (1e6, 0.37), (-3, 1e-9)])
def test_a_noiseless_ramp_is_tracked_exactly(start, slope):
    y = start + slope * np.arange(5000)
    many = AdaptiveFilter(CV.model).run(y)
    assert_allclose(many.state[50:, 0], y[50:], rtol=1e-12, atol=1e-12)
    assert_allclose(many.state[50:, 1], 10 * slope, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("each", [CV, LEVEL, SPRING, CV3, MEHRA])
@pytest.mark.parametrize("stuck", ["last", 0.0, 1e308, 1e90])
@pytest.mark.parametrize("start", [0, 2000])
def test_a_stuck_sensor_is_recovered_from(each, stuck, start):
    assert np.median([after_sticking(each, stuck, start, seed) for seed in range(5)]) < 1.2


def after_sticking(each, stuck, start, seed):
    """The error once the sensor works again, against that of a filter that starts only then."""
    run = stream(each, 9000, seed)
    fresh = AdaptiveFilter(each.model).run(np.where(np.arange(9000)[:, None] < 6000, np.nan, run.y)).state
    run.y[start:6000, 0] = run.y[start, 0] if stuck == "last" else stuck
    state = AdaptiveFilter(each.model).run(run.y).state
    assert np.isfinite(state).all()
    return worse_by(run, state, fresh, slice(6500, None))


def test_a_stuck_sensor_does_not_silence_a_working_one():
    both = case(CV.model.A, np.eye(2), CV.Q, np.diag([1, 0.25]))
    run = stream(both, 8000)
    run.y[4000:7000, 1] = np.nan
    best = both.oracle(run).state
    run.y[4000:7000, 1] = run.y[3999, 1]
    many = AdaptiveFilter(both.model).run(run.y)
    assert many.outliers[4010:7000, 1].all()
    assert worse_by(run, many.state, best, slice(4100, None)) < 1.15


def test_a_steep_signal_after_a_flat_start_is_not_taken_for_coarse_steps():
    run = stream(CV, 3000)
    run.x[:] += np.c_[50.0 * np.arange(3000), np.full(3000, 500.0)]
    run.y[:] += 50.0 * np.arange(3000)[:, None]
    best = CV.oracle(run).state
    run.y[:2000] = 0
    assert worse_by(run, AdaptiveFilter(CV.model).run(run.y).state, best, slice(2100, 2600)) < 1.3


def wild_stream(rng, length, m):
    """Stretches of noise, constants, ramps, square waves and gaps, at any size that a double can hold."""
    y = np.empty((length, m))
    for j in range(m):
        for span in np.split(y[:, j], np.sort(rng.integers(0, length, rng.integers(1, 12)))):
            k, size = np.arange(len(span)), 10.0 ** rng.choice([rng.uniform(-3, 3), rng.uniform(-320, 300)])
            shapes = [
                rng.normal(size=len(k)),
                rng.standard_cauchy(len(k)),
                0 * k,
                0 * k + 1,
                k,
                (-1.0) ** k,
                k * np.nan,
            ]
            span[:] = size * shapes[rng.integers(len(shapes))]
    odd = rng.random(y.shape) < rng.choice([0, 0.01, 0.3])
    return np.where(odd, rng.choice([np.nan, np.inf, -np.inf, 1e308, -9e99, 5e-324, 0], y.shape), y)


WILD_MODELS = [
    CV.model,
    CV3.model,
    MEHRA.model,
    Model(1.5, 1, B=1),
    Model(0, 1),
    Model([[0, 1], [0, 0]], [1, 0]),
    Model(1, [[1], [1], [0]]),
    Model(np.diag([1, 0.5]), [1, 0]),
    Model.constant_acceleration(1e-3),
    Model.oscillator(1, 0.01, offset=True),
]


@pytest.mark.parametrize("seed", range(150))
def test_no_input_leaves_an_unstable_gain_or_a_state_that_is_not_finite(seed):
    rng, model = np.random.default_rng(seed), WILD_MODELS[seed % len(WILD_MODELS)]
    options = [{}, {"gate": False}, {"ladder": False}, {"window": 4}, {"learn": False}, {"error_bars": True}][
        seed // 10 % 6
    ]
    f, t = AdaptiveFilter(model, **options), 0.0
    for y in np.split(wild_stream(rng, 1500, model.m), 30):
        t = t + np.cumsum(rng.choice([1, 0, 3, -50, 600, 1e15], len(y), p=[0.98, *[0.004] * 5])) * model.dt
        many = f.run(y, rng.choice([0, 1, -9e99], (len(y), 1)) if model.p else None, t)
        t = t[-1] % 1e9
        assert np.isfinite([many.state, many.predicted]).all()
        assert np.abs(np.linalg.eigvals(model.A - f.gain @ model.H)).max() < 1
        assert np.isfinite(f.innovation_cov).all()
        assert (np.diag(f.innovation_cov) > 0).all()
    noise = f.noise()
    assert np.isfinite(noise.R).all() or not noise.identifiable
    assert AdaptiveFilter.from_bytes(f.to_bytes()).stats == f.stats


@pytest.mark.parametrize("seed", range(60))
def test_after_any_input_it_learns_again(seed):
    each = [CV, LEVEL, CV3, MEHRA, SPRING, case(1, [[1], [1]], 0.1, np.diag([1, 4]))][seed % 6]
    f, run = AdaptiveFilter(each.model), stream(each, 5000, seed)
    f.run(wild_stream(np.random.default_rng(seed), 1000, each.model.m))
    assert worse_by(run, f.run(run.y).state, each.oracle(run).state, slice(2000, None)) < 1.3
