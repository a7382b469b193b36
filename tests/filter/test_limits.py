"""What the user knows: `smooth_over`, `follow_within` and `valid`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamkf import AdaptiveFilter, InputError, Model, gps, smooth
from streamkf.options import PlainStep

LEVEL = Model.random_walk()
PRESETS = {
    "random-walk": LEVEL,
    "constant-velocity": Model.constant_velocity(1.0),
    "constant-acceleration": Model.constant_acceleration(1.0),
    "oscillator": Model.oscillator(0.002, 1.0, offset=True),
    "seasonal": Model.seasonal(500.0, 1.0, 1),
    "tilt": Model.tilt(1.0),
    "regression": Model.regression(1),
    "gps": gps.model(1.0),
}
every_preset = pytest.mark.parametrize("model", PRESETS.values(), ids=list(PRESETS))
any_times = pytest.mark.parametrize("even", [True, False], ids=["even", "uneven"])
both_ways = pytest.mark.parametrize("smoothed", [False, True], ids=["live", "smoothed"])


def times(length, even=True):
    return np.cumsum(np.ones(length) if even else np.random.default_rng(1).uniform(0.3, 1.7, length))


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


def slosh(t):
    """A level of 50 that swings by 5 every 12 s, read by a good sensor."""
    return 50 + 5 * np.sin(2 * np.pi * t / 12) + 0.1 * noise(len(t))


def answer(model, y, t, smoothed=False, **settings):
    """Give every channel these readings. Return the first one's estimates, and the whole result."""
    samples = {"y": np.tile(y[:, None], model.m), "t": t, "H": [[1.0]] if model._traits.regression else None}
    result = smooth(model, **samples, **settings) if smoothed else AdaptiveFilter(model, **settings).run(**samples)
    return result.state @ (np.ones(1) if model._traits.regression else model.H[0]), result


@every_preset
@any_times
@both_ways
def test_smooth_over_takes_a_slosh_for_error(model, even, smoothed):
    t = times(1500, even)
    level, _ = answer(model, slosh(t), t, smoothed, smooth_over=60)
    # An average over 60 s leaves 1 / 31 of a swing of 12 s. Uneven sampling adds noise of its own.
    assert np.sqrt(np.mean((level[700:-100] - 50) ** 2)) < 0.1 * np.std(slosh(t))


def test_without_smooth_over_the_slosh_is_followed_and_with_it_the_verdict_does_not_blame_the_choice():
    y, free, calm = slosh(times(3000)), AdaptiveFilter(LEVEL), AdaptiveFilter(LEVEL, smooth_over=60)
    assert np.std(free.run(y).state[500:]) > 3
    calm.run(y)
    assert calm.diagnose().usable
    assert calm.diagnose().cause in (None, "too few samples")


def test_learning_goes_on_within_smooth_over():
    f = AdaptiveFilter(LEVEL, smooth_over=5)
    f.run(noise(5000))
    assert f.gain[0, 0] < 0.1 * (1 / 5)


@every_preset
@any_times
def test_follow_within_follows_a_step_that_hides_in_the_noise(model, even):
    t, y = times(1030, even), noise(1030)
    rest, moved = (answer(model, y + size * (t > t[999]), t, follow_within=4)[0] for size in (0, 0.01))
    covered = ((moved - rest) / 0.01)[1000 : np.searchsorted(t, t[999] + 4) + 1].max()
    assert covered > (0.63 if even else 0.55)  # these 4 s have three of the uneven readings, not four


@pytest.mark.parametrize("name", [name for name in PRESETS if name != "regression"])
@pytest.mark.parametrize("seed", range(5))
def test_follow_within_bounds_every_pole(name, seed):
    f = AdaptiveFilter(PRESETS[name], follow_within=20)
    f.run(np.random.default_rng(seed).normal(size=(2000, f.model.m)))
    assert -1 / np.log(f.spectral_radius) < 20 * 1.001


def test_follow_within_reaches_the_smoother():
    t, y = times(2000), noise(2000)
    free, quick = (
        np.subtract(*(answer(LEVEL, y + size * (abs(t - 1000) <= 10), t, True, **limit)[0] for size in (0.01, 0)))
        for limit in ({}, {"follow_within": 4})
    )
    assert free[999] < 0.005 < 0.008 < quick[999]


def test_both_bounds_together_fix_the_time_constant():
    for y in noise(3000), 10 * noise(3000).cumsum():
        f = AdaptiveFilter(LEVEL, smooth_over=10, follow_within=10)
        f.run(y)
        assert -1 / np.log(f.spectral_radius) == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("name", [name for name in PRESETS if name != "gps"])
@any_times
@both_ways
def test_an_impossible_value_is_never_believed_and_teaches_nothing(name, even, smoothed):
    t, y, wrong = times(600, even), 20 + noise(600), np.zeros(600, bool)
    wrong[:3] = wrong[200:300] = wrong[400::7] = True
    level, result = answer(PRESETS[name], np.where(wrong, -127, y), t, smoothed, valid=(-40, None))
    assert_allclose(level, answer(PRESETS[name], np.where(wrong, np.nan, y), t, smoothed)[0], atol=0.02)
    assert set(result.status[wrong]) == {"outlier"}


def test_each_channel_has_its_own_range_whose_ends_are_valid():
    f = AdaptiveFilter(Model.random_walk(3), gate=False, valid=[(0, 100), None, (None, -1)])
    result = f.run([[0, -5, -1], [100, 500, -1e6], [100.01, 0, 0], [-0.01, 1, -2]])
    assert result.outliers.tolist() == [[0, 0, 0], [0, 0, 0], [1, 0, 1], [1, 0, 0]]


def test_a_range_that_shuts_out_half_of_the_readings_is_named():
    f = AdaptiveFilter(LEVEL, valid=(0, None))
    f.run(noise(2000))
    assert f.diagnose().cause == "dropped readings"
    assert "valid" in f.diagnose().advice


BAD_TIMES = 0, -1, np.nan, np.inf, "1m", True
BAD_RANGES = 5, (), (1, 2, 3), "0:9", ("0", "9"), (False, 1)
LIMITS = {"smooth_over": 30, "follow_within": 90, "valid": (0, 54.9)}


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize("cut", [0, 5, 700])
def test_a_limit_survives_a_save(name, cut):
    y, f = slosh(times(1000)), AdaptiveFilter(PRESETS["constant-velocity"], **{name: LIMITS[name]})
    f.run(y[:cut])
    assert_array_equal(AdaptiveFilter.from_bytes(f.to_bytes()).run(y[cut:]).state, f.run(y[cut:]).state)


def test_a_saved_filter_takes_new_limits_at_once_and_drops_old_ones():
    y, f = slosh(times(2400)), AdaptiveFilter(LEVEL)
    f.run(y[:600])
    calm = AdaptiveFilter.from_bytes(f.to_bytes(), smooth_over=60)
    assert np.std(calm.run(y[600:1200]).state[100:]) < 0.35
    free = AdaptiveFilter.from_bytes(calm.to_bytes(), smooth_over=None)
    assert np.std((free.run(y[1200:]).state[:, 0] - y[1200:])[-300:]) < 0.5
    assert AdaptiveFilter.from_bytes(f.to_bytes(), valid=(0, 40)).step(50.0).status == "outlier"

    slow = AdaptiveFilter(LEVEL)
    slow.run(noise(3000))
    quick = AdaptiveFilter.from_bytes(slow.to_bytes(), follow_within=4)
    quick.run(noise(20, 1))
    assert quick.spectral_radius < np.exp(-1 / 4) + 0.01 < slow.spectral_radius


@pytest.mark.parametrize(("settings", "gain"), [({"follow_within": 4}, 0.62), ({"smooth_over": 60}, 1 / 60)])
def test_a_given_gain_is_only_a_start(settings, gain):
    f = AdaptiveFilter(LEVEL, gain=[[0.1]], **settings)
    assert f.gain[0, 0] == 0.1
    f.run(noise(110) + noise(110, 1).cumsum())
    assert f.gain[0, 0] == pytest.approx(gain, rel=0.4)


@pytest.mark.parametrize("limit", [{"smooth_over": 60}, {"follow_within": 2}])
def test_a_frozen_copy_keeps_the_bounded_gain_and_the_range(limit):
    f = AdaptiveFilter(LEVEL, valid=(0, 100), **limit)
    f.run(slosh(times(1000)) if "smooth_over" in limit else 50 + noise(1000))
    frozen = AdaptiveFilter.from_bytes(f.frozen().to_bytes())
    assert frozen.step(-127.0).status == "outlier"
    frozen.run(50 + noise(200))
    assert_allclose(frozen.gain, f.gain)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"smooth_over": 10, "follow_within": 2}, "average over 10 s and follow within 2 s"),
        *[({name: bad}, name) for name in ("smooth_over", "follow_within") for bad in BAD_TIMES],
        ({"smooth_over": 5, "learn": False}, "smooth_over.*learn=False"),
        ({"follow_within": 5, "learn": False}, "follow_within.*learn=False"),
        ({"smooth_over": 5, "ladder": False}, "ladder=False"),
        ({"follow_within": 5, "learner": PlainStep()}, "learner"),
        *[({"valid": bad}, "low end below") for bad in ((5, 5), (9, 1), (np.nan, 1))],
        *[({"valid": bad}, r"valid must be \(low, high\)") for bad in BAD_RANGES],
        ({"valid": [(0, 1), (0, 1)]}, "a list of 1"),
    ],
)
def test_bad_limits_are_refused_for_a_new_filter_and_a_saved_one(settings, words):
    with pytest.raises(InputError, match=words):
        AdaptiveFilter(LEVEL, **settings)
    with pytest.raises(InputError, match=words):
        AdaptiveFilter.from_bytes(AdaptiveFilter(LEVEL).to_bytes(), **settings)


def test_a_limit_that_cannot_apply_to_the_model_says_why():
    for model in Model(np.diag([1, 0.999]), [1, 0]), Model.seasonal(86400, 60), Model.seasonal(86400, 1):
        for periods in 0.3, 5:
            with pytest.raises(InputError, match=r"follow_within cannot apply.*cannot show, or tell apart"):
                AdaptiveFilter(model, follow_within=periods * model.dt)
    with pytest.raises(InputError, match="follow_within cannot apply"):
        AdaptiveFilter(PRESETS["oscillator"], follow_within=1e-9)
    with pytest.raises(InputError, match="valid cannot apply to gps"):
        AdaptiveFilter(PRESETS["gps"], valid=(-90, 90))


@pytest.mark.parametrize("name", [name for name in PRESETS if name not in ("oscillator", "seasonal")])
@pytest.mark.parametrize("limit", ["smooth_over", "follow_within"])
@pytest.mark.parametrize("seconds", [1e-9, 0.3, 1e12])
def test_an_extreme_time_gives_sound_estimates(name, limit, seconds):
    level, _ = answer(PRESETS[name], 50 + noise(300), times(300), **{limit: seconds})
    assert np.abs(level[50:] - 50).max() < 6
