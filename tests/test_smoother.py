"""`streamkf.smooth`, against statsmodels' smoother."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from benchmarks import scenes
from benchmarks.cases import CV, SPRING
from benchmarks.scenes import SCENES
from benchmarks.yardsticks import draw, every_tuning, integrators, rms, told
from streamkf import AdaptiveFilter, InputError, Model, smooth
from streamkf.filtering import passes
from streamkf.filtering.wandering import walk_variance
from streamkf.kernels.smoothing.trace import LEAP, NOISE, channel_notes
from tests.filter.rig import optimum, stream

MODEL = Model.constant_velocity(0.1)


def walk(seed, length, even=True):
    rng = np.random.default_rng(seed)
    t = np.cumsum(np.full(length, 0.1) if even else rng.exponential(0.1, length))
    A, Q = integrators(2, t)
    x = draw(rng, A, Q, (1000, 3))
    return rng, t, A, Q, x, rng.normal(x[:, 0])


def assert_equals(ours, peer, atol):
    result = peer.smooth()
    assert_allclose(ours.state, result.smoothed_state.T, rtol=0, atol=atol)
    assert_allclose(ours.std**2, np.einsum("iit->ti", result.smoothed_state_cov), rtol=atol)


@pytest.mark.parametrize("piece", [passes.PIECE, 1000])
def test_with_the_noise_fixed_it_equals_statsmodels_on_uneven_times(piece, monkeypatch):
    monkeypatch.setattr(passes, "PIECE", piece)
    rng, t, A, Q, _, y = walk(0, 3000, even=False)
    y[rng.random(len(y)) < 0.3] = np.nan
    accuracy, (L, S, P) = np.r_[1, rng.uniform(0.5, 2, len(y) - 1)], optimum(CV)
    fixed = {"gain": L, "innovation_cov": S, "learn": False, "state": [1000, 3], "excess_cov": np.eye(2)}
    peer = told(y, A, Q, [1, 0], accuracy[:, None, None] ** 2)
    peer.initialize_known(np.array([1000.0, 3]), P + np.eye(2))
    assert_equals(smooth(MODEL, y, t=t, accuracy=accuracy, timing="exact", **fixed), peer, 1e-5)


def test_the_same_for_a_discrete_model_with_inputs_gaps_and_a_vague_start():
    model, (L, S, _) = Model(SPRING.model.A, [1, 0], B=[0.5, 2]), optimum(SPRING)
    run = stream(SPRING, 800, model=model)
    kept = np.flatnonzero(np.arange(800) % 50 < 37)
    y, u = np.full(800, np.nan), run.u[np.maximum.accumulate(np.where(np.arange(800) % 50 < 37, np.arange(800), 0))]
    y[kept] = run.y[kept, 0]
    ours = smooth(model, y[kept], u[kept], seq=kept, gain=L, innovation_cov=S, learn=False)
    peer = told(y, model.A, SPRING.Q, [1, 0], SPRING.R, u @ model.B.T)
    peer.initialize_diffuse()
    result = peer.smooth()
    assert_allclose(ours.state, result.smoothed_state.T[kept], atol=1e-4)
    assert_allclose(ours.std**2, np.einsum("iit->ti", result.smoothed_state_cov)[kept], rtol=1e-4)


@pytest.mark.parametrize(
    ("length", "even", "spoiled", "bar"),
    [(4000, True, 0, 1.02), (4000, False, 0, 1.02), (4000, True, 0.02, 1.03), (200, True, 0, 1.1), (50, True, 0, 1.15)],
)
def test_as_good_as_the_smoother_that_is_told_the_noise(length, even, spoiled, bar):
    ratios, outside = [], []
    for seed in range(5 if length > 1000 else 21):
        rng, t, A, Q, x, y = walk(seed, length, even)
        y[1:][rng.random(length - 1) < 15 * spoiled] = np.nan
        spiked = rng.random(length) < spoiled
        ours = smooth(MODEL, y + 100 * spiked, t=t)
        best = told(np.where(spiked, np.nan, y), A, Q, [1, 0], 1.0, vague=1e7).smooth().smoothed_state.T
        ratios.append(np.mean(rms(ours.state - x) ** 2 / rms(best - x) ** 2))
        outside.append(np.mean(np.abs(ours.state - x) > 1.96 * ours.std))
        assert ours.outliers[spiked & ~np.isnan(y)].all()
    assert np.median(ratios) <= bar
    assert 0.02 < np.mean(outside) < (0.07 if length > 100 else 0.12)


@pytest.mark.parametrize("at", [0, 1, 2, 3, 7, 298, 299])
def test_a_spike_at_either_end_is_left_out(at):
    *_, x, y = walk(at, 300)
    y[at] += 200
    result = smooth(MODEL, y)
    assert np.flatnonzero(result.status == "outlier").tolist() == [at]
    assert np.abs(result.state - x)[:, 0].max() < 2


@pytest.mark.parametrize("model", [Model.random_walk(), Model.constant_velocity(1.0), Model(1, 1)])
@pytest.mark.parametrize("size", [2.0, 1e9])
def test_a_step_stays_sharp(model, size):
    x = size * (np.arange(600) >= 250)
    result = smooth(model, np.random.default_rng(0).normal(x, 0.1))
    assert np.abs(result.state[:, 0] - x).max() < 0.1
    assert not result.outliers.any()


@pytest.mark.parametrize("order", [2, 3])
def test_the_derivative_of_a_smooth_signal_is_as_good_as_with_the_best_tuning(order):
    t = np.arange(2000) / 100
    y, rate = (
        np.random.default_rng(0).normal(np.sin(2 * t) + np.sin(3 * t) / 2, 0.05),
        2 * np.cos(2 * t) + 1.5 * np.cos(3 * t),
    )
    model = Model.constant_velocity(0.01) if order == 2 else Model.constant_acceleration(0.01)
    best = min(rms(state[:, 1] - rate) for state in every_tuning(t, y, order, smooth=True))
    assert rms(smooth(model, y).state[:, 1] - rate) < 1.25 * best


@pytest.mark.parametrize("name", [(group, name) for group in SCENES for name in SCENES[group]], ids=": ".join)
def test_it_is_no_worse_than_the_live_filter_on_any_kind_of_stream(name):
    scene = SCENES[name[0]][name[1]](np.random.default_rng(0))
    result = scene.smooth()
    assert (rms(scene.errors(result.state)) < 1.05 * rms(scene.errors(scene.follow().state))).all()


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_no_reading_is_lost_where_the_learning_starts_again(seed):
    """Between pulses the readings never change, so each pulse is beyond all that has been learned."""
    rng, x = np.random.default_rng(seed), np.zeros(3000)
    x[300::500] = rng.uniform(1e3, 1e4, 6)
    x = np.convolve(x, np.hanning(20 + seed))[:3000]
    result = smooth(Model.random_walk(), np.round(x))
    assert not result.outliers.any()
    assert abs(result.state[:, 0] - x).max() < 0.1 * np.diff(x).max()


@pytest.mark.parametrize("model", [Model.random_walk(), Model.constant_velocity(1.0)])
@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_a_walk_in_which_no_noise_shows_is_left_as_it_is(model, memory):
    for rng in map(np.random.default_rng, range(6)):
        x = 100 * rng.normal(size=2000).cumsum()
        y = x + lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=2000))
        assert rms(smooth(model, y, correlated=memory > 0).state[:, 0] - x) < 1.5 * rms(y - x)


def test_a_walk_is_told_from_lasting_error_and_from_a_noisy_walk():
    for rng in map(np.random.default_rng, range(20)):
        steps = 3 * rng.normal(size=2000)
        assert walk_variance(steps.cumsum()) == pytest.approx(9, rel=0.15)
        assert walk_variance(lfilter([1], [1, -0.9], steps)) == 0
        assert walk_variance(rng.normal(steps.cumsum(), 3)) == 0


def test_a_slope_with_lasting_error_is_no_walk():
    """The error turns single steps back about as often as the slope carries them on."""
    for rng in map(np.random.default_rng, range(20)):
        assert walk_variance(0.2 * np.arange(4000) + lfilter([1], [1, -0.92], rng.normal(size=4000))) == 0


def test_it_does_not_keep_to_one_side_of_the_readings(monkeypatch):
    def pinned(self, f, block, notes, *out):
        (piece,) = notes
        channel = channel_notes(block, piece)[:, 0]
        piece[:, -1], channel[:, LEAP], channel[:, NOISE] = 0.0, 0.0, np.where(np.arange(len(piece)) < 200, 1e-6, 1.0)
        write(self, f, block, notes, *out)

    write, y = passes.Passes._write, np.r_[np.zeros(200), np.random.default_rng(0).normal(1.2, 1, 1000)]
    monkeypatch.setattr(passes.Passes, "_write", pinned)
    assert smooth(Model.random_walk(), y).state[300:, 0].mean() == pytest.approx(1.2, abs=0.2)


def test_a_short_pulse_that_rises_and_falls_alike_is_kept():
    y = np.random.default_rng(0).normal(size=1000)
    y[600:603] += 100, 160, 90
    assert not smooth(Model.constant_velocity(1.0), y).outliers[600:603].all()


def test_it_keeps_near_the_readings_though_its_notes_allow_no_motion(monkeypatch):
    def stiffened(self, f, block, notes, *out):
        for piece in notes:
            piece[:, -1], channel_notes(block, piece)[..., LEAP] = 0.0, 0.0
        write(self, f, block, notes, *out)

    write, x = passes.Passes._write, 300 * np.sin(np.arange(2000) / 200)
    monkeypatch.setattr(passes.Passes, "_write", stiffened)
    assert abs(smooth(MODEL, np.random.default_rng(0).normal(x)).state[:, 0] - x).max() < 0.1 * x.max()


def test_spells_of_louder_noise_are_smoothed_away():
    (make,) = (make for cases in SCENES.values() for name, make in cases.items() if "loud in spells" in name)
    runs = [make(np.random.default_rng(seed)) for seed in range(5)]
    assert np.median([run.ratio(smooth(run.model, run.y, **run.samples).state) for run in runs]) < 0.75


def test_angles_stay_in_the_range_of_the_readings():
    scene = scenes.turning(np.random.default_rng(0))
    assert 179 < np.abs(smooth(scene.model, scene.y, wrap=360).state[:, 0]).max() <= 180


@pytest.mark.parametrize("stamp", ["t", "seq"])
def test_rows_in_any_order_are_answered_in_their_own(stamp):
    rng, t, *_, y = walk(0, 500, even=stamp == "seq")
    y[77] += 100
    order, stamps = rng.permutation(500), t if stamp == "t" else np.arange(500)
    straight, shuffled = smooth(MODEL, y, **{stamp: stamps}), smooth(MODEL, y[order], **{stamp: stamps[order]})
    for field in ("state", "std", "outliers", "status"):
        assert_array_equal(getattr(shuffled, field), getattr(straight, field)[order])


def test_a_duplicate_gets_the_estimate_of_its_time():
    _, t, *_, y = walk(0, 200)
    result = smooth(MODEL, np.r_[y, 5000], t=np.r_[t, t[50]])
    assert result.status[-1] == "late"
    assert_allclose(result.state[-1], result.state[50])


def test_it_reaches_back_before_the_first_reading_and_across_any_gap():
    _, t, _, _, x, y = walk(0, 600)
    y[:5], t[300:] = np.nan, t[300:] + 1e9
    result = smooth(MODEL, y + 1e9, t=t)
    assert (np.abs(result.state - x - [1e9, 0]) < 5 * result.std).all()
    assert result.std[:, 0].max() < 2


@pytest.mark.parametrize("y", [[], [None], [3.0], [3.0, 4.0], [3.0] * 40, [1e300, 1.0, -1e300]])
def test_a_log_with_next_to_nothing_in_it(y):
    result = smooth(MODEL, y)
    assert result.state.shape == result.std.shape == (len(y), 2)
    assert np.isfinite(result.state).all()
    assert result.known.all() == (y != [None])
    assert len(y) > 3 or np.isnan(result.std).all()


@pytest.mark.parametrize("seed", range(80))
def test_no_log_gives_a_state_that_is_not_finite(seed):
    rng = np.random.default_rng(seed)
    model = [MODEL, Model(1.5, 1), Model([[0, 1], [0, 0]], [1, 0]), Model(1, [[1], [1]]), Model.oscillator(1, 0.01)][
        seed % 5
    ]
    y = rng.normal(size=(400, model.m)) * 10.0 ** rng.choice([0, 8, 90, -90, np.nan], (400, 1), p=[0.8, *[0.05] * 4])
    t = np.cumsum(rng.choice([1, 0, 700, 1e12], 400, p=[0.97, 0.01, 0.01, 0.01])) * model.dt
    assert np.isfinite(smooth(model, y, t=t, correlated=seed % 3 == 0, gate=seed % 2 == 0).state).all()


def test_the_result_has_a_frame_and_the_live_filter():
    y = pd.Series(walk(0, 100)[-1], index=pd.date_range("2026", periods=100, freq="100ms"))
    result, live = pickle.loads(pickle.dumps(smooth(MODEL, y, t=y.index))), AdaptiveFilter(MODEL)
    live.run(y, t=y.index)
    frame = result.to_frame()
    assert list(frame) == [*MODEL.states, *(f"{name}_std" for name in MODEL.states), "status"]
    assert frame.index.equals(y.index)
    assert result.filter.to_bytes() == live.to_bytes()


def test_a_bad_setting_is_named():
    with pytest.raises(InputError, match="windw is not an option"):
        smooth(MODEL, [1.0], windw=5)


def test_memory_grows_by_the_stated_bytes_for_each_sample():
    peaks = []
    for length in (100_000, 300_000):
        y = np.random.default_rng(0).normal(size=length)
        tracemalloc.start()
        smooth(MODEL, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 200_000 < 160


def test_the_rate_of_random_counts_is_averaged():
    """The counts of one sample miss the rate by 32, and those of a hundred by 3."""
    total = np.cumsum(np.random.default_rng(0).poisson(10, 3000))
    total[1000:] -= total[999]
    model = Model.constant_velocity(0.1)
    live, whole = AdaptiveFilter(model, counter=True).run(total), smooth(model, total, counter=True)
    assert rms(whole.state[300:, 1] - 100) < rms(live.state[300:, 1] - 100) < 4


def test_a_long_log_is_as_good_as_the_told_smoother_though_only_part_of_it_is_studied():
    _, _, A, Q, x, y = walk(3, 60_000)
    best = told(y, A, Q, [1, 0], 1.0).smooth().smoothed_state.T
    ours = smooth(MODEL, y)
    assert (rms(ours.state - x) < 1.02 * rms(best - x)).all()
    assert (rms((ours.state - x)[:2000]) < 1.02 * rms((best - x)[:2000])).all()
    assert_allclose(rms((ours.state - x) / ours.std), 1, atol=0.05)


def test_a_long_smooth_signal_gets_the_lower_noise_that_a_short_one_does():
    t = np.arange(70_000) / 50
    y, model = np.random.default_rng(0).normal(np.sin(t), 0.05), Model.constant_velocity(0.02)
    short, long = (rms(smooth(model, y[:count]).state[:, 1] - np.cos(t[:count])) for count in (10_000, len(t)))
    assert long < 1.05 * short
