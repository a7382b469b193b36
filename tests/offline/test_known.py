"""What a user knows and the readings cannot tell: --smooth-over, --follow-within and --valid."""

from pathlib import Path

import numpy as np
import pytest

from streamkf import AdaptiveFilter, Model, choose_model
from streamkf.offline.verdict.stand_ins import Extreme
from tests.offline.rig import TIMES, TRACK, filtered, numbers, streamkf, suggested, write_log
from tests.offline.test_verdict import ALARM, NOISE, ROWS, lead, rms, table

WALK = "--time t --model random-walk --error-bars"
FAILED = ROWS % 100 >= 94


@pytest.mark.parametrize(
    ("given", "settings"),
    [
        ("--smooth-over 0.5min", {"smooth_over": 30}),
        ("--follow-within 300ms", {"follow_within": 0.3}),
        ("--valid -2:3", {"valid": (-2, 3)}),
        ("--valid :1.5,-1:", {"valid": [(None, 1.5), (-1, None)]}),
        ("--valid -,0:inf", {"valid": [(None, None), (0, None)]}),
    ],
)
def test_a_flag_gives_the_librarys_estimates_and_survives_a_save(given, settings):
    model = Model.random_walk(2, 0.1)
    expected = AdaptiveFilter(model, **settings).run(TRACK, t=TIMES).state[300:]
    assert not np.allclose(expected, AdaptiveFilter(model).run(TRACK, t=TIMES).state[300:])
    for name, rows in ("a.csv", np.s_[:300]), ("b.csv", np.s_[300:]):
        write_log(name, t=TIMES[rows], x=TRACK[rows, 0], y=TRACK[rows, 1])
    filtered(f"a.csv {WALK} --dt 0.1 --save run.skf {given}")
    assert numbers(filtered("b.csv --time t --resume run.skf")[0], "x", "y") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("--valid 5", "expected LOW:HIGH"),
        ("--valid 9:1", "LOW below HIGH"),
        ("--valid nan:1", "expected LOW:HIGH"),
        ("--valid 0,5:1,5", "expected LOW:HIGH"),
        ("--valid 0:1,0:1,0:1", "valid"),
        ("--valid 0:1,0:1,0:1 --model random-walk", "valid"),
        ("--valid 0:1 --model gps", "cannot apply to gps"),
        ("--smooth-over 0", "expected seconds"),
        ("--follow-within soon", "expected seconds"),
        ("--smooth-over 60 --follow-within 1", "follow"),
    ],
)
def test_a_wrong_value_is_refused_with_its_cause(given, cause):
    result = streamkf(f"filter track.csv --time t {given}")
    assert (result.code, cause in result.err) == (2, True)


@pytest.mark.parametrize("model", ["--model random-walk", "--model random-walk --smooth", ""])
def test_a_slosh_that_was_called_error_is_neither_followed_nor_blamed(model):
    level = 40 - ROWS / 2000
    write_log("log.csv", t=ROWS, fuel=level + 0.2 * NOISE[0] + 5 * np.sin(ROWS / 3) * (ROWS > 100))
    estimates, said = filtered(f"log.csv --time t --error-bars --smooth-over 2min {model}")
    assert rms((numbers(estimates, "fuel")[:, 0] - level)[500:]) < 0.5
    assert (lead(said).startswith(ALARM), table(said)["fuel"][-1] in ("good", "usable")) == (False, True)
    assert "--smooth-over TIME" not in said


@pytest.mark.parametrize(("slow", "chosen"), [(0, ["random-walk"]), (1, ["seasonal", "oscillator"])])
def test_only_a_swing_that_is_slower_than_the_limit_is_modelled(slow, chosen):
    t = np.arange(12_000) / 4
    y = 3 * np.sin(2 * t) + slow * np.sin(t / 30) + np.random.default_rng(0).normal(0, 0.1, len(t))
    assert choose_model(y, t, smooth_over=20).axes[0]["preset"] in chosen


def test_a_quick_estimate_that_was_asked_for_is_not_blamed():
    write_log("log.csv", t=ROWS, x=NOISE[0])
    assert "If too jumpy, give --smooth-over TIME. If too slow, give --follow-within" in filtered(f"log.csv {WALK}")[1]
    _, said = filtered(f"log.csv {WALK} --follow-within 3")
    assert float(table(said)["x"][1].removesuffix(" s")) <= 3.3
    assert (lead(said).startswith(ALARM), "pattern" in said, "TIME" in said) == (False, False, False)


@pytest.mark.parametrize(("code", "valid"), [(-127, ":,-90:"), (8190, ":,:6000")])
def test_a_failed_sensors_code_gets_the_range_that_shuts_it_out(code, valid):
    write_log("log.csv", t=ROWS, a=NOISE[1], b=np.where(FAILED, code, 20 + NOISE[0]))
    _, said = filtered(f"log.csv {WALK} --no-gate")
    assert (f"120 readings are exactly {code}," in said, suggested(said)[-2:]) == (True, ["--valid", valid])
    estimates, said = filtered("", *suggested(said))
    assert numbers(estimates, "b")[50:] == pytest.approx(20, abs=2)
    assert (lead(said).startswith(ALARM), "120 of 2,000 readings lay outside --valid" in said) == (False, True)


def test_many_readings_that_are_not_valid_are_no_alarm_and_choose_no_model():
    write_log("log.csv", t=ROWS, x=np.where(ROWS % 9 < 4, 0, 20 + NOISE[0]))
    _, said = filtered("log.csv --time t --error-bars --valid 1:")
    assert (lead(said).startswith(ALARM), "Chosen from the log: --model random-walk" in said) == (False, True)
    lines = said.partition("  [[model]]\n")[2].partition("\n\n")[0]
    Path("chosen.toml").write_text(lines)
    assert numbers(filtered("log.csv --time t --error-bars --model chosen.toml")[0], "x")[50:].min() > 18


def test_a_range_that_leaves_next_to_nothing_is_doubted():
    write_log("log.csv", t=ROWS, x=NOISE[0])
    assert (
        "readings lay outside --valid, and had no effect. Check its unit." in filtered(f"log.csv {WALK} --valid 1:9")[1]
    )


@pytest.mark.parametrize(
    ("y", "rejected"),
    [
        (np.where(FAILED, 99, NOISE[0]), FAILED),  # the filter needs no help
        (np.where(ROWS % 100 < 50, 99, NOISE[0]), False),  # a state
        (np.where(ROWS > 1900, 99, NOISE[0]), False),  # a step
        (np.minimum(10 * NOISE[0], 20), False),  # the end of a sensor's scale
        (np.where(FAILED, 99 + NOISE[1], NOISE[0]), False),  # pulses
    ],
)
def test_other_extremes_are_no_stand_ins(y, rejected):
    extreme, new = Extreme(1), np.diff(y, prepend=np.nan) != 0
    for rows in np.split(ROWS, 8):
        extreme.add(y[rows], np.broadcast_to(rejected, y.shape)[rows], new[rows])
    assert extreme.bound(noise=1.0) is None
