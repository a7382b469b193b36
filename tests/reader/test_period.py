import numpy as np
import pytest

from streamkf.reader.period import find_period

N = 1000


def period(t):
    return find_period(np.diff(t))


@pytest.mark.parametrize("dt", [0.001, 0.1, 1 / 30, 0.455, 300])
@pytest.mark.parametrize(("jitter", "lost"), [(0, 0), (0.03, 0), (0, 0.3), (0.02, 0.7), (0.15, 0)])
def test_jitter_and_losses(dt, jitter, lost):
    rng = np.random.default_rng(1)
    t = 1.7e9 + dt * (np.arange(N) + jitter * rng.standard_normal(N))
    found = period(t[rng.random(N) >= lost])
    assert found.stamps == "regular"
    assert found.seconds == pytest.approx(dt, rel=jitter / 8, abs=0)


def test_stamps_rounded_to_milliseconds():
    assert period((np.arange(N) / 30).round(3))[:2] == (1 / 30, "regular")


def test_clock_steps_duplicates_and_a_wild_stamp():
    t = np.arange(N) * 0.5
    t[300:] -= 40
    t[600:] += 1e5
    t[50], t[70] = 1e300, np.nan
    assert period(np.insert(t, slice(100, 200, 5), t[100:200:5] - 0.497))[:2] == (0.5, "regular")


@pytest.mark.parametrize("rate", [2, 2.5, 10, 100])
def test_stamps_coarser_than_the_rows(rate):
    assert period(np.floor(np.arange(N) / rate))[:2] == (1 / rate, "bunched")


@pytest.mark.parametrize("size", [2, 5, 20])
def test_rows_that_arrive_in_packets(size):
    rows = np.arange(N)
    assert period(rows // size * size * 0.02 + rows % size * 1e-4)[:2] == (0.02, "bunched")


def test_sessions_with_pauses_are_not_bursts():
    rows = np.arange(N)
    assert period(rows // 20 * 60 + rows % 20 * 0.1)[:2] == (0.1, "regular")


def test_random_times_get_their_typical_interval():
    intervals = np.random.default_rng(2).exponential(1.0, N)
    found = find_period(intervals)
    assert found.stamps == "irregular"
    assert found.seconds == pytest.approx(np.median(intervals), rel=0.05)


@pytest.mark.parametrize("intervals", [(0.1, 0.001), (0.001, 0.1), (0.1, 0.0002, 0.1)])
def test_a_change_of_rate_is_no_burst(intervals):
    assert find_period(np.repeat(intervals, 400)).stamps != "bunched"


@pytest.mark.parametrize("t", [[], [1], [5, 5, 5], [3, 2, 1]])
def test_no_period(t):
    assert period(np.array(t, float)) is None
