"""Counters that start again, overflow or blink, and sensors that stick."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamkf import AdaptiveFilter, Model, smooth
from tests.filter.rig import kinds

LEVEL, RATE = Model.random_walk(), Model.constant_velocity(1.0)
TOTAL = 60_000.0 + np.random.default_rng(0).poisson(30, 400).cumsum()
ROWS = np.arange(400)
COUNTERS = {
    "reset": np.where(ROWS < 200, TOTAL, TOTAL - TOTAL[199]),
    "two resets": TOTAL - np.select([ROWS < 100, ROWS < 250], [0, TOTAL[99]], TOTAL[249]),
    "overflow": TOTAL % 2**16,
    "overflows": TOTAL % 2**10,
    "blink": np.where(ROWS == 200, 0, TOTAL),
    "long blink": np.where(abs(ROWS - 200) < 3, 0, TOTAL),
    "blinks": np.where(ROWS % 50 == 25, 0, TOTAL),
    "blink after a reset": np.where(ROWS < 100, TOTAL, TOTAL - TOTAL[99]) * (ROWS != 200),
    "blink after an overflow": TOTAL % 2**16 * (ROWS != 300),
}


@pytest.mark.parametrize("y", COUNTERS.values(), ids=list(COUNTERS))
@pytest.mark.parametrize("smoothed", [False, True], ids=["live", "smoothed"])
def test_the_total_is_right(y, smoothed):
    total = TOTAL - TOTAL[0] + y[0]
    ours, unbroken = (
        (smooth(RATE, each, counter=True) if smoothed else AdaptiveFilter(RATE, counter=True).run(each)).state
        for each in (y, total)
    )
    if y.all():
        assert_allclose(ours, unbroken, atol=1e-6)
    assert_allclose(ours[y > 0, 0], total[y > 0], atol=15)  # half of one poll's counts
    assert_allclose(ours[100:, 1], 30, atol=8)


@pytest.mark.parametrize("model", [LEVEL, RATE], ids=["level", "rate"])
@pytest.mark.parametrize(
    ("y", "total"), [([100, 101, 0, 103], 103), ([100, 101, 1, 2], 103), ([65530, 65534, 2, 6], 65542)]
)
def test_a_fall_among_the_first_readings_is_understood_too(model, y, total):
    for result in AdaptiveFilter(model, counter=True).run(y), smooth(model, y, counter=True):
        assert result.state[-1, 0] == pytest.approx(total, abs=1.5)


@pytest.mark.parametrize("changes", [{}, {"correlated": True}], ids=["whole", "rebuilt"])
def test_a_save_within_a_blink_does_not_make_it_a_reset(changes):
    f, y = AdaptiveFilter(RATE, counter=True), COUNTERS["blink"]
    f.run(y[:201])
    assert AdaptiveFilter.from_bytes(f.to_bytes(), **changes).run(y[201:]).state[-1, 0] == pytest.approx(y[-1], abs=20)


def noisy(length, seed=0):
    return 20 + np.random.default_rng(seed).normal(size=length)


@pytest.mark.parametrize("cut", [0, 300, 310, 360], ids="saved after {}".format)
def test_a_stuck_sensor_is_told_of_once_until_it_recovers(cut):
    f, y = AdaptiveFilter(Model.random_walk(2)), np.c_[noisy(400), np.r_[noisy(300, 1), [20.5] * 100]]
    f.run(y[:cut])
    f = AdaptiveFilter.from_bytes(f.to_bytes())
    f.run(y[cut:])
    (event,) = [event for event in f.events() if event.kind == "stuck"]
    assert (event.value, "channel 1" in event.message, 320 <= event.sample <= 325) == (20.5, True, True)
    assert (f.diagnose().usable, f.diagnose().cause) == (False, "stuck sensor")
    f.run(np.c_[noisy(50, 2), noisy(50, 3)])
    assert f.diagnose().cause != "stuck sensor"
    assert "stuck" not in kinds(f)


@pytest.mark.parametrize("cut", [310, 360])
def test_a_sensor_stays_stuck_when_the_settings_change(cut):
    f = AdaptiveFilter(LEVEL)
    f.run(np.r_[noisy(300), [20.5] * (cut - 300)])
    f = AdaptiveFilter.from_bytes(f.to_bytes(), follow_within=100)
    f.run([20.5] * 50)
    assert f.diagnose().cause == "stuck sensor"


@pytest.mark.parametrize(
    ("y", "settings"),
    [
        pytest.param(np.round(20 + 2 * np.sin(np.arange(3000) / 300) + 0.1 * (noisy(3000) - 20)), {}, id="coarse"),
        pytest.param(np.round(np.r_[noisy(500) / 3, [7] * 200]), {}, id="coarse, then at rest"),
        pytest.param(np.repeat(np.arange(30) % 2, np.random.default_rng(0).integers(5, 300, 30)), {}, id="switch"),
        pytest.param(np.repeat(noisy(100), 25), {}, id="polled"),
        pytest.param(np.full(500, 3.0), {}, id="constant"),
        pytest.param(np.minimum(TOTAL, TOTAL[250]), {"counter": True}, id="idle counter"),
        pytest.param(np.r_[noisy(300), [-127] * 100], {"valid": (-40, 85)}, id="shut out"),
    ],
)
def test_a_sensor_that_may_repeat_itself_is_not_stuck(y, settings):
    f = AdaptiveFilter(LEVEL, **settings)
    for piece in np.array_split(y, 30):
        f.run(piece)
        assert "stuck" not in kinds(f)
        assert f.diagnose().cause != "stuck sensor"
