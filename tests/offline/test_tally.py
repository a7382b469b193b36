"""Estimates that are made by hand, so that what is wrong with each is known."""

import tracemalloc

import numpy as np
import pytest
from scipy.signal import lfilter

from streamkf.offline.verdict.gyro import GyroCheck
from streamkf.offline.verdict.tally import WILD, Readings, Tally

N = 5000
ROWS = np.arange(N)
NOISE = np.random.default_rng(0).normal(size=N)


def tallied(y, estimate, rejected=(), innovation=np.nan, rows=ROWS, t=None, block=N, period=0.0, lasting=1.0):
    known = {"row": rows + 1, "before": rows, "t": rows if t is None else t, "y": y, "residual": y - estimate}
    known |= {"rejected": np.isin(rows, rejected), "innovation": innovation}
    table = np.column_stack(np.broadcast_arrays(*(known.get(name, np.nan) for name in Readings._fields))).astype(float)
    tally = Tally(period, lasting)
    for start in range(0, len(table), block):
        tally.add(table[start : start + block])
    tally.close()
    return tally


def places(tally):
    return {kind: [(run.first, run.last) for run in runs.worst] for kind, runs in tally.runs.items()}


@pytest.mark.parametrize("start", [300, 1022, 1024, 2047, 4990])
@pytest.mark.parametrize("block", [7, N])
def test_a_step_that_was_held_back_is_found_wherever_it_falls(start, block):
    x, held = 100.0 * (start <= ROWS), range(start, start + 3)
    tally = tallied(x + NOISE, np.where(np.isin(ROWS, held), 0, x), held, block=block)
    assert places(tally) == {"held": [(start + 1, start + 3)]}
    assert tally.departure == pytest.approx(np.sqrt(1 + 3e4 / N), rel=0.25)


@pytest.mark.parametrize(("length", "found"), [(1, {}), (2, {}), (6, {"dropped": [(501, 506)]})])
def test_a_glitch_is_no_fault_of_the_estimate_but_a_long_one_is_named(length, found):
    x, glitch = 3.0 * ROWS, range(500, 500 + length)
    tally = tallied(x + NOISE + 80 * np.isin(ROWS, glitch), x, glitch)
    assert (places(tally), tally.glitches) == (found, 1)
    spared = length * WILD**2 * (not found)  # a short one is the sensor's error, which the estimate does not share
    assert tally.departure == pytest.approx(np.sqrt(N / (N + spared)), rel=0.1)


@pytest.mark.parametrize("lasting", [1.0, 20.0])
def test_an_estimate_that_trails_is_found_though_it_rejected_nothing(lasting):
    x = 100.0 * (ROWS >= 700)
    [(first, last)] = places(tallied(x + NOISE, lfilter([0.1], [1, -0.9], x), lasting=lasting))["trailed"]
    assert (first, 710 < last < 735) == (701, True)


def test_a_flat_line_through_a_vibration_is_not_excused_by_error_that_lasts():
    assert tallied(500 * np.sin(ROWS / 20) + NOISE, 0 * NOISE, lasting=20.0).departure > 3


@pytest.mark.parametrize(
    "error",
    [
        NOISE,
        np.random.default_rng(1).standard_t(3, N),
        (0.4 * NOISE).round(),
        NOISE[ROWS // 4],
        NOISE * np.where((ROWS > 2000) & (ROWS < 2200), 30, 1),
    ],
    ids=["white", "heavy", "rounded", "repeated", "a loud spell"],
)
def test_the_truth_itself_is_never_far_from_its_readings(error):
    tally = tallied(error, 0 * error, np.flatnonzero(np.abs(error) > 5 * error.std()))
    assert tally.departure < 1.5
    assert all(run.rows < 10 for runs in tally.runs.values() for run in runs.worst)


def test_a_rounded_sensor_does_not_hide_a_held_step():
    x = 50.0 * (ROWS >= 700)
    y, estimate = (x + 0.4 * NOISE).round(), np.where(ROWS == 700, 0, x)
    tally = tallied(y, estimate, [700])
    assert places(tally) == {"held": [(701, 701)]}
    assert tally.departure == pytest.approx(np.std(y - estimate) / np.std(y - x), rel=0.25)


def test_an_estimate_that_moves_on_between_polls_does_not_trail():
    x = 300 * np.sin(ROWS / 40)
    assert places(tallied((x + NOISE)[ROWS // 4 * 4], x)) == {}


@pytest.mark.parametrize("start", [100, 1000, 1030, 4950])
@pytest.mark.parametrize(("y", "stuck"), [(NOISE, True), (0.1 * ROWS, False), ((0.3 * NOISE).round(), False)])
def test_only_a_noisy_sensor_sticks(start, y, stuck):
    spell = tallied(np.where((start <= ROWS) & (start + 50 > ROWS), 0.5, y), 0).sticking.longest
    assert spell == ((50, start + 1, start + 50, start, 49, 0.5) if stuck else None)


def test_an_angle_that_goes_round_is_as_noisy_as_any_other():
    x = 3.0 * ROWS
    assert tallied((x + NOISE) % 360, (x + NOISE) % 360 - NOISE, period=360).departure == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("gain", [0.05, 0.4, 0.95])
def test_the_noise_that_is_left_is_that_of_the_kalman_filter(gain):
    x = np.cumsum(np.random.default_rng(2).normal(0, gain / np.sqrt(1 - gain), N))
    estimate = lfilter([gain], [1, gain - 1], y := x + NOISE)
    tally = tallied(y, estimate, innovation=y - np.append(0, estimate[:-1]))
    assert tally.gain == pytest.approx(gain)
    assert tally.kept == pytest.approx(np.std(estimate - x) / NOISE.std(), rel=0.1)


def test_gaps_with_rows_and_without_are_told_apart():
    rows = np.delete(ROWS, range(1020, 1050))
    tally = tallied(NOISE[rows], 0, rows=rows, t=rows + 1000 * (rows >= 3000))
    assert places(tally) == {"gap": [(1020, 1051)], "pause": [(3000, 3001)]}


def test_its_memory_does_not_grow():
    tally, table = Tally(0.0, 1.0), np.random.default_rng(0).normal(size=(1000, len(Readings._fields)))
    tracemalloc.start()
    for _ in range(40):
        tally.add(table)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 10 * table.nbytes


@pytest.mark.parametrize("block", [1, 300])
def test_a_gyros_factor_is_found_however_the_rows_come(block):
    t = ROWS[:900] / 20
    rate, gyro = 20 * np.cos(t) + 10 * np.sin(2.7 * t), GyroCheck(1.0, 0.0)
    angle = np.append(0, np.cumsum(rate[:-1]) / 20) + NOISE[:900]
    for rows in np.split(ROWS[:900], 900 // block):
        gyro.add(rows + 1.0, t[rows], angle[rows], -rate[rows] / 4 + 3)
    gyro.close()
    assert gyro.factor == pytest.approx(-4, rel=0.03)
