"""Streams that behave as real ones do, against the oracle or the best fixed filter."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from benchmarks import scenes
from benchmarks.scenes import SCENES
from benchmarks.yardsticks import rms
from streamkf import AdaptiveFilter, Model, smooth
from tests.filter.rig import kinds, known_fault

CASES = {f"{group}: {name}": make for group, cases in SCENES.items() for name, make in cases.items()}


def made(make, seed=0, **arguments):
    return make(np.random.default_rng(seed), **arguments)


@pytest.mark.parametrize("name", CASES)
def test_as_good_as_its_best_rival(name, request):
    if "loud in spells" in name:
        known_fault(request, "a louder sensor passes for motion at first, which costs 1.14 against a bar of 1.1")
    runs = [made(CASES[name], seed) for seed in range(9 if name.startswith("fusion") else 3)]
    assert np.median([scene.ratio(scene.follow().state) for scene in runs]) <= runs[0].bar


@pytest.mark.parametrize("make", [scenes.darting, scenes.departing])
def test_a_sudden_start_is_never_far_worse_than_the_sensor(make):
    worst = [scene.worst(scene.follow().state) for scene in (made(make, seed) for seed in range(9))]
    assert np.median(worst) < 1.5


@pytest.mark.parametrize("seed", range(5))
def test_a_scale_shows_a_new_weight_at_once_and_is_quiet_at_rest(seed):
    scene = made(scenes.weighing, seed)
    errors = scene.errors(scene.follow().state).reshape(-1, 300)
    assert (np.abs(errors) > 0.5).sum(axis=1).mean() < 1
    assert rms(errors[:, 150:].ravel()) < 0.025


MOVES = {
    "a ramp": lambda s: np.minimum(s, 1),
    "a decay": lambda s: 1 - np.exp(-3 * s),
    "a ring": lambda s: 1 - np.exp(-1.5 * s) * np.cos(6 * s),
}


def moving(shape, samples, size):
    """Twelve moves, with 300 samples for each and a sensor of unit noise."""
    rng, x = np.random.default_rng(samples), np.zeros(3900)
    for start in range(300, len(x), 300):
        x[start:] += size * rng.uniform(0.3, 1) * rng.choice([-1, 1]) * shape(np.arange(1, 3901 - start) / samples)
    return x, rng.normal(x)


@pytest.mark.parametrize("model", [Model.random_walk(), Model.constant_velocity(1.0), Model.constant_acceleration(1.0)])
@pytest.mark.parametrize("shape", MOVES)
@pytest.mark.parametrize("samples", [3, 10, 30])
@pytest.mark.parametrize("size", [300, 3000])
def test_a_move_beyond_the_ladder_is_not_put_down_to_a_louder_sensor(model, shape, samples, size):
    x, y = moving(MOVES[shape], samples, size)
    live = AdaptiveFilter(model).run(y)
    assert rms((live.state[:, 0] - x)[1500:][live.status[1500:] == "ok"]) < 1.2
    assert (live.status[1500:] != "ok").sum() <= 2 * 8  # the start of each move may pass for a glitch
    assert rms(smooth(model, y).state[:, 0] - x) < 1


def test_a_wandering_level_is_not_put_down_to_lasting_error():
    model, harms = Model.constant_velocity(1.0), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = 10 * rng.normal(size=4000).cumsum()
        y = x + lfilter([0.6], [1, -0.8], rng.normal(size=4000))
        results = AdaptiveFilter(model, correlated=True).run(y), smooth(model, y, correlated=True)
        harms.append([rms((each.state[:, 0] - x)[200:]) / rms(y - x) for each in results])
    assert np.median(harms, axis=0).max() < 1.2
    assert np.max(harms) < 5


def rings():
    poles = [1, -2 * 0.98 * np.cos(0.6), 0.98**2]
    for rng in map(np.random.default_rng, range(7)):
        x = lfilter([sum(poles)], poles, np.repeat(rng.normal(0, 1000, 20), 200))
        yield x, x + lfilter([0.6], [1, -0.8], rng.normal(size=len(x)))


def test_nor_is_a_ring():
    harms = []
    for x, y in rings():
        harms.append(rms(smooth(Model.random_walk(), y, correlated=True).state[:, 0] - x) / rms(y - x))
    assert np.median(harms) < 1.2
    assert np.max(harms) < 5


def test_what_a_ring_could_hide_is_not_taken_for_noise_as_it_dies_down():
    for x, y in rings():
        live = AdaptiveFilter(Model.random_walk(), correlated=True).run(y)
        assert rms((live.state[:, 0] - x)[200:][~live.outliers[200:, 0]]) < 1.1 * rms(y - x)


def test_a_constant_gain_that_foretells_a_smooth_swell_does_not_leave_its_readings():
    for rng in map(np.random.default_rng, range(8)):
        x = lfilter(*butter(3, 0.04), rng.normal(0, 1000, 8000))
        y = rng.normal(x)
        assert rms((AdaptiveFilter(Model.constant_velocity(1.0)).run(y).state[:, 0] - x)[200:]) < 1.15


def test_a_sensor_that_slowly_turns_noisy_is_no_longer_taken_as_exact():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60_000).cumsum()
    y = rng.normal(x, np.geomspace(0.01, 3, len(x)))
    assert rms((AdaptiveFilter(Model.random_walk()).run(y).state[:, 0] - x)[-3000:]) < 0.7 * rms((y - x)[-3000:])


@pytest.mark.parametrize("seed", range(5))
def test_a_spike_is_held_back_while_the_level_wanders(seed):
    y = np.random.default_rng(seed).normal(size=3000).cumsum()
    y[2500] += 500
    assert AdaptiveFilter(Model.constant_velocity(1.0)).run(y).outliers[2500, 0]


def test_the_smoothed_rate_follows_a_burst():
    x, y = moving(MOVES["a ring"], 30, 3000)
    rate = np.gradient(x)
    assert rms(smooth(Model.constant_velocity(1.0), y).state[:, 1] - rate) < 0.25 * rms(rate)


@pytest.mark.parametrize("seed", range(5))
def test_a_believed_jump_does_not_flicker(seed):
    scene = made(scenes.weighing, seed)
    doubted = scene.follow().outliers.reshape(-1, 300)[:, :30]
    assert doubted[1, 0]
    assert not (doubted[:, 1:] & ~doubted[:, :-1]).any()


@pytest.mark.parametrize("seed", range(5))
def test_nor_does_it_where_the_sensor_has_shown_small_glitches(seed):
    rng = np.random.default_rng(seed)
    x = np.repeat(np.cumsum(rng.choice([-1, 1], 40) * rng.uniform(50, 300, 40)), 100)
    estimate = AdaptiveFilter(Model.random_walk()).run(x + rng.standard_t(3, len(x))).state[:, 0]
    assert not (abs(estimate - x).reshape(40, 100) > 40)[:, 2:].any()


@pytest.mark.parametrize("size", [100, 1e4])
def test_a_weight_that_is_soon_taken_off_again_is_no_glitch(size):
    x = size * (np.arange(3000) % 150 >= 130)
    state = AdaptiveFilter(Model.random_walk()).run(np.random.default_rng(0).normal(x)).state[:, 0]
    assert np.abs(state - x)[1200:].max() < 5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("coarse", [False, True])
def test_steps_that_come_close_together_are_followed(seed, coarse):
    """With errors that may last, or with a sensor that shows little but its rounding."""
    rng = np.random.default_rng(seed)
    x = 300.0 * np.cumsum(rng.random(4000) < 0.02)
    y = rng.normal(x, 0.2).round() if coarse else rng.normal(x)
    state = AdaptiveFilter(Model.constant_velocity(1.0), correlated=not coarse).run(y).state[:, 0]
    assert np.mean(np.abs(state - x)[1600:] > 5) < 0.005


@pytest.mark.parametrize("size", [100, 1e5])
def test_a_swing_that_the_model_lacks_is_still_as_good_as_the_sensor(size):
    x = size * np.sin(np.arange(4000) / 3.2)
    state = AdaptiveFilter(Model.constant_velocity(1.0)).run(np.random.default_rng(0).normal(x)).state[:, 0]
    assert rms((state - x)[1000:]) < 1.1


def test_without_the_gate_even_the_first_jump_is_followed_at_once():
    scene = made(scenes.weighing)
    result = scene.follow(gate=False)
    assert np.abs(result.state[:, 0] - scene.truth[0]).max() < 0.6
    assert not result.outliers.any()


def test_error_bars_widen_in_a_manoeuvre_and_still_cover():
    scene = made(scenes.darting)
    result, moving = scene.follow(error_bars=True), np.diff(scene.truth[0], prepend=scene.truth[0][0]) != 0
    assert np.median(result.std[moving, 1]) > 5 * np.nanmedian(result.std[~moving, 1])
    assert np.mean(np.abs(result.state[:, 0] - scene.truth[0]) > 1.96 * result.std[:, 0]) < 0.08


@pytest.mark.parametrize("name", ["correlated: error lasts 5 samples", "bursts: heavy tails"])
def test_error_bars_allow_for_errors_that_last_or_have_tails(name):
    scene = made(CASES[name])
    result = scene.follow(error_bars=True)
    assert 0.01 < np.mean(np.abs(scene.errors(result.state)) > 1.96 * result.std[800:]) < 0.12


def test_no_estimate_depends_on_a_later_sample():
    scene = made(scenes.darting)
    whole = AdaptiveFilter(scene.model).run(scene.y).state
    for end in (50, 333, 2000):
        np.testing.assert_array_equal(AdaptiveFilter(scene.model).run(scene.y[:end]).state, whole[:end])


@pytest.mark.parametrize("name", [name for name in CASES if "fast swing" not in name])
def test_ordinary_streams_are_usable(name):
    scene = made(CASES[name])
    f = AdaptiveFilter(scene.model, **scene.settings)
    f.run(scene.y, **scene.samples)
    assert f.diagnose().usable
    assert f.diagnose().cause in (["correlated error"] if "linger" in name else [None, "too few samples"])


@pytest.mark.parametrize("name", ["correlated: error lasts 5 samples", "correlated: a coarse thermometer"])
def test_lasting_error_is_pointed_out(name):
    scene = made(CASES[name])
    f = AdaptiveFilter(scene.model)
    f.run(scene.y)
    assert f.diagnose().cause == "correlated error"
    assert "correlated=True" in f.diagnose().advice


def test_a_channel_that_is_being_dropped_is_never_converged():
    t = np.arange(3000) / 10
    x, f = (
        scenes.tracked(np.random.default_rng(0), t)[0],
        AdaptiveFilter(Model.from_continuous(np.eye(2, k=1), np.eye(2), 0.1)),
    )
    y = np.random.default_rng(1).normal(x, 0.3)
    for k in range(2, len(t)):
        f.step([None, y[k, 1]], t=t[k])
        f.step([y[k - 2, 0], None], t=t[k - 2])
    diagnosis = f.diagnose()
    assert (diagnosis.verdict, diagnosis.usable, diagnosis.cause) == ("model does not fit", False, "dropped readings")
    assert 0.2 <= float(diagnosis.advice.split("max_delay = ")[1].rstrip(".")) <= 1
    assert kinds(f).count("late_channel") == 1


def test_a_swing_that_the_model_lacks_is_named():
    f = AdaptiveFilter(Model.random_walk())
    f.run(made(scenes.swinging).y)
    assert (f.diagnose().verdict, f.diagnose().cause) == ("model does not fit", "missing dynamics")
