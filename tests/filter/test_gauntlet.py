"""A quick part of the gauntlet, and the promise that a real move is held back for at most two readings."""

from functools import cache
from itertools import product

import numpy as np
import pytest

from benchmarks import gauntlet
from benchmarks.gauntlet import LIVE, SMOOTHED
from benchmarks.ordinary import MODELS, SENSORS, SIGNALS, draw_stream
from benchmarks.yardsticks import every_tuning, least_errors, rms
from streamkf import AdaptiveFilter

SEEDS = range(2 * len(SIGNALS))  # every signal and every sensor, twice
LEVEL, RATE = "Level, over the best fixed filter's", "Rate, over the best fixed filter's"
ASIDE, OUTSIDE, WIDTH = "Good readings set aside", "Truth outside the 95% bars", "Stated error over the true one"


def missed(*values, reason):
    """A known fault. Its test fails once the fault is mended, and the mark must then go."""
    return pytest.param(*values, marks=pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))


@pytest.fixture(scope="module")
def tables():
    return gauntlet.run(SEEDS)


@pytest.mark.parametrize("way", [LIVE, SMOOTHED])
@pytest.mark.parametrize("seed", SEEDS)
def test_no_run_is_much_worse_than_its_sensor(tables, way, seed):
    """The bars allow 3% of the runs, or 2% when smoothed, which is none of so few."""
    assert tables[way].harm[seed] <= 1.5


@pytest.mark.parametrize(
    ("way", "name", "bar"),
    [
        (LIVE, LEVEL, 0.78),
        missed(LIVE, RATE, 0.90, reason="rates only tie with the best fixed filter's"),
        (LIVE, RATE, 1.0),
        (LIVE, ASIDE, 0.004),
        (LIVE, OUTSIDE, 0.10),
        (LIVE, WIDTH, 1.3),
        (SMOOTHED, LEVEL, 0.50),
        (SMOOTHED, RATE, 0.30),
        (SMOOTHED, ASIDE, 0.002),
        missed(SMOOTHED, OUTSIDE, 0.12, reason="the bars are too narrow where a sensor saturates or its error lasts"),
        (SMOOTHED, WIDTH, 1.3),
    ],
)
def test_the_runs_together_meet_the_bar(tables, way, name, bar):
    measure, _ = gauntlet.FIGURES[name]
    assert measure(tables[way]) <= bar


def test_consecutive_seeds_pair_every_signal_with_every_sensor():
    assert np.gcd(len(SIGNALS), len(SENSORS)) == 1


@pytest.mark.parametrize("seed", [1056, 1128, 1200, 1356, 1488, 1680])
def test_a_switch_is_not_held_back_for_its_own_short_pulses_or_for_small_glitches(seed):
    stream = draw_stream(seed)
    live = stream.follow()
    assert stream.kinds["signal"] == "relay"
    assert gauntlet.harm(stream, live, gauntlet.scored_rows(stream, live)) < 1
    assert gauntlet.harm(stream, stream.smooth(), gauntlet.scored_rows(stream)) < 1


@pytest.mark.parametrize("seed", [6378, 8985, 10426, 14320])
def test_the_estimate_does_not_coast_far_where_a_dead_band_passes_for_polling(seed):
    stream = draw_stream(seed)
    live = stream.follow()
    assert stream.kinds["sensor"] == "deadband"
    assert gauntlet.harm(stream, live, gauntlet.scored_rows(stream, live)) <= 1.5


def test_only_the_first_two_of_a_run_of_outliers_are_excused():
    assert gauntlet.excused(np.array([1, 0, 1, 1, 1, 1, 0, 1], bool)).tolist() == [1, 0, 1, 1, 0, 0, 0, 1]


def test_the_quick_search_finds_the_best_fixed_filter():
    stream = draw_stream(7)
    t, y, x = stream.t[:400], stream.y[:400], stream.x[:400]

    def errors(state):
        return rms(state - np.column_stack([x, np.gradient(x, t)]))

    assert least_errors(t, y, 2, errors) == pytest.approx(np.min([*map(errors, every_tuning(t, y, 2))], axis=0))


SETTINGS = {
    "defaults": {},
    "correlated": {"correlated": True},
    "no ladder": {"ladder": False},
    "no gate": {"gate": False},
    "short window": {"window": 64, "hop": 8},
    "margin": {"margin": 0.01},
    "follow_within": {"follow_within": 20.0},
    "max_delay": {"max_delay": 3.0},
}
# Readings before the move, and which of them are glitches. None lasts for over two, which would raise the limit.
PASTS = {60: [], 500: [100, 200, 201, 300, 400, 401], 2500: []}
AFTER = np.arange(1, 31)
MOVES = {"step": np.ones(len(AFTER)), "ramp": AFTER, "settling": 2 - 2 * 0.5**AFTER, "runaway": AFTER**2}


@cache
def moves_under(setting):
    """Return which readings were held back, and the errors, in each move. The sensor's deviation is 1."""
    rng, found = np.random.default_rng(0), {}
    for preset, (calm, glitches) in product(MODELS, PASTS.items()):
        before = rng.normal(size=calm)
        before[glitches] += 50
        f = AdaptiveFilter(MODELS[preset](1.0), **SETTINGS[setting])
        f.run(before)
        saved = f.to_bytes()
        for move, size in product(MOVES, (11, -50, 3000)):
            x = size * MOVES[move]
            result = AdaptiveFilter.from_bytes(saved).run(rng.normal(x))
            found[preset, calm, move, size] = result.outliers[:, 0], result.state[:, 0] - x
    return found


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_real_move_is_held_back_for_at_most_two_readings(setting):
    assert not [case for case, (held, _) in moves_under(setting).items() if (held & ~gauntlet.excused(held)).any()]


@pytest.mark.parametrize(
    "setting", [missed(k, reason="a constant gain trails a ramp") if k == "no ladder" else k for k in SETTINGS]
)
def test_from_the_third_reading_a_move_is_followed_or_marked(setting):
    assert not [case for case, (held, error) in moves_under(setting).items() if (~held & ~(abs(error) < 6))[2:].any()]
