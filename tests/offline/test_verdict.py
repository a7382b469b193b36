"""What the summary says of a whole log. Where the filter might do well enough, it has to do so or to say that not."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from streamkf import Model
from streamkf.simulation import simulate
from tests.offline.rig import LOGS, filtered, invoke, numbers, suggested, write_log

ROWS = np.arange(2000)
NOISE = np.random.default_rng(0).normal(size=(3, 2000))
LASTING = lfilter([0.3], [1, -0.95], NOISE[0])
ALARM = "Do not rely", "Check"


def table(said):
    """Return each column's row of the summary's table."""
    rows = said.partition("Over the whole log:\n")[2].partition("\n\n")[0].splitlines()[1:]
    return {name: cells for name, *cells in (re.split("  +", row.strip()) for row in rows if row[0] == " ")}


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def lead(said):
    return next(line for line in said.splitlines() if not line.startswith(("note:", "compiling")))


@pytest.mark.parametrize(
    ("name", "column", "given", "row", "offered"),
    [
        ("smoke.csv", "pm", "", 281, ["--no-gate", "--smooth"]),
        ("smoke.csv", "pm", "--correlated", 281, ["--smooth"]),
        ("revs.csv", "rpm", "", 301, ["--no-gate", "--smooth"]),
    ],
)
def test_a_real_move_is_followed_or_its_rows_are_named(name, column, given, row, offered):
    log = pd.read_csv(LOGS / name)
    estimates, said = filtered(f"--time t --columns {column} --error-bars {given}", str(LOGS / name))
    if rms(numbers(estimates, column)[:, 0] - log.truth) > 2 * rms(log[column] - log.truth):
        assert lead(said).startswith(ALARM)
        assert re.search(rf"in rows? ({row}|{row + 1})\b", said)
        assert all(option in said for option in offered)
        estimates, _ = filtered("", *suggested(said))
    assert given or rms(numbers(estimates, column)[:, 0] - log.truth) < 2 * rms(log[column] - log.truth)


@pytest.mark.parametrize("streams", ["", "--stream-column id"])
def test_a_fault_early_in_one_column_is_laid_to_that_column_and_drawn(judged, streams):
    judged("converged")  # as at the end, long after the fault
    Path("slow.toml").write_text(
        "A = [[1, 0], [0, 1]]\nH = [[1, 0], [0, 1]]\ngain = [[0.1, 0], [0, 0.1]]\nlearn = false"
    )
    rows = ROWS[:1200]
    write_log("log.csv", t=rows, id=rows // 1100, a=NOISE[0, rows], b=NOISE[1, rows] + 4 * np.clip(rows - 200, 0, 15))
    _, said = filtered(f"log.csv --time t --columns a,b --model slow.toml --no-gate --error-bars {streams}")
    assert lead(said).startswith(ALARM)
    assert re.search(r"column 'b': \d+ readings in a row were trailed by the estimate, in rows 20\d to 23\d", said)
    assert "column 'a'" not in said
    if not streams:
        assert (table(said)["a"][-1].startswith("check"), table(said)["b"][-1]) == (False, "check: readings trailed")
        invoke(["filter", "log.csv", "--time=t", "--columns=a,b", "--model=slow.toml", "--no-gate", "--plot=a.svg"])
        assert Path("a.svg").read_text().count("check: readings trailed") == 1


def test_a_long_gap_is_named():
    _, said = filtered(
        "--time t_s --missing High --model constant-acceleration --error-bars", str(LOGS / "out_of_range.csv")
    )
    assert "in rows 915 to 942 (274,200 s) is only extrapolated" in said
    assert (lead(said).startswith("Check"), suggested(said)[-1]) == (True, "--smooth")
    assert "is only interpolated" in filtered("", *suggested(said))[1]


def test_a_gap_that_ends_the_log_is_extrapolated_even_by_the_smoother():
    write_log("log.csv", t=range(300), x=[*NOISE[0, :250], *[""] * 50])
    _, said = filtered("log.csv --time t --model random-walk --smooth --error-bars")
    assert (lead(said).startswith("Check"), "rows 251 to 300 (250 s) is only extrapolated" in said) == (True, True)


def test_a_gap_between_two_rows_is_named():
    assert "a gap of 2 days after row 30 " in filtered("--model gps", str(LOGS / "two_days.nmea"))[1]


def test_one_column_that_no_model_fits_does_not_condemn_the_other():
    _, said = filtered("--time t_s --model random-walk --error-bars", str(LOGS / "misfit.csv"))
    assert table(said)["level"][-1] in ("good", "usable")
    assert "'v'" in said.partition("Next")[0]
    assert "'level'" not in said.partition("Next")[0]


@pytest.mark.parametrize("smooth", ["", "--smooth"])
def test_a_pattern_that_the_model_lacks_is_an_alarm_only_where_it_is_erased(judged, smooth):
    judged("model does not fit", False, "missing dynamics")
    for x, alarm in (20 * np.sin(ROWS / 10), False), (np.sin(2 * ROWS), True):
        write_log("log.csv", x=x + 0.3 * NOISE[0])
        result = invoke(f"filter log.csv --model random-walk {smooth}".split())
        error = rms(pd.read_csv(io.StringIO(result.out)).x - x)
        assert (error > 0.45, lead(result.err).startswith(ALARM)) == (alarm, alarm)


def test_it_says_when_the_estimate_is_only_the_readings():
    write_log("log.csv", t=ROWS, x=1000 * np.sin(ROWS / 30) + NOISE[0])
    _, said = filtered("log.csv --time t --model random-walk --error-bars")
    assert "The estimate is no more than the readings" in said
    assert table(said)["x"][:2] == ["next to none", "one reading"]
    assert "no more than the readings" not in filtered("", *suggested(said))[1]


@pytest.mark.parametrize("smooth", ["", "--smooth"])
def test_the_noise_removed_and_the_delay_are_the_true_ones(smooth):
    walk = simulate(Model.random_walk(), 0.01, 1.0, 4000, seed=1)
    write_log("log.csv", t=np.arange(4000) / 2, x=walk.y[:, 0])
    estimates, said = filtered(f"log.csv --time t --model random-walk --error-bars {smooth}")
    removed, delay, _ = table(said)["x"]
    truly = 1 - rms(numbers(estimates, "x") - walk.x) / rms(walk.y - walk.x)
    assert float(removed.removeprefix("about ")[:-1]) / 100 == pytest.approx(truly, abs=0.08)
    assert delay == "no lag" if smooth else float(delay.removesuffix(" s")) == pytest.approx(5, rel=0.3)
    assert not lead(said).startswith(ALARM)
    assert "Error bars leave out sensor error that is slower than the signal" in said


def test_the_gain_is_for_those_who_ask():
    line = "track.csv --time t --model constant-velocity --error-bars"
    assert ["gain L" in filtered(f"{line} {more}")[1] for more in ("", "--show-gain")] == [False, True]


def test_correlated_is_advised_where_the_rate_gains_from_it():
    x = 20 * np.sin(ROWS / 300)
    write_log("log.csv", t=ROWS, x=x + LASTING + 0.3 * NOISE[2], white=x + NOISE[1])
    line = "log.csv --time t --model constant-velocity --error-bars --columns"
    plain, said = filtered(line, "x")
    better, _ = filtered("", *suggested(said))
    errors = [rms((numbers(each, "x_velocity")[:, 0] - np.gradient(x))[200:]) for each in (plain, better)]
    assert (suggested(said)[-1], errors[1] < errors[0] / 2) == ("--correlated", True)
    assert "--correlated" not in filtered(line, "white")[1]


def test_correlated_is_not_advised_at_another_columns_cost(monkeypatch):
    from streamkf.offline.verdict import review, trial

    outcomes = [trial.Outcome(0.1, gains=True, loses=False), trial.Outcome(1.0, gains=False, loses=True)]
    monkeypatch.setattr(review, "try_correlated", lambda model, *_: outcomes[: model.m])
    _, said = filtered("track.csv --time t --model constant-velocity --error-bars")
    assert suggested(said)[-3:] == ["--columns", "x", "--correlated"]


def test_a_column_that_never_changes_leaves_the_others_usable(judged):
    judged("learning", False, "too few samples")
    write_log("log.csv", a=NOISE[0, :300], b=[0] * 300)
    verdicts = table(filtered("log.csv --model random-walk --error-bars")[1])
    assert (verdicts["a"][-1], verdicts["b"][-1]) == ("usable", "provisional")


@pytest.mark.parametrize("smooth", ["", "--smooth"])
@pytest.mark.parametrize(
    ("end", "start", "told"),
    [
        (2300, ALARM, "column 'b': The sensor is noisy, but read exactly 0.25 in all of rows 901 to 2,300"),
        (4000, "Do not rely on the estimates: a sensor is stuck (only in 'b')", "Column 'b' was noisy"),
    ],
)
def test_a_sensor_that_sticks_is_named_even_if_it_recovers(end, start, told, smooth):
    a, b = np.random.default_rng(3).normal(size=(2, 4000))
    b[900:end] = 0.25
    write_log("log.csv", a=a, b=b)
    _, said = filtered(f"log.csv --model random-walk --error-bars {smooth}")
    assert (lead(said).startswith(start), told in said) == (True, True)


def test_a_time_is_not_advised_whose_period_the_stated_cycle_would_refuse():
    write_log("log.csv", t=60 * ROWS[:99], x=np.sin(ROWS[:99] * np.pi / 10) + NOISE[0, :99])
    assert suggested(filtered("log.csv --model seasonal --period 20 --error-bars --plot a.svg")[1]) is None


def turning(axes, seed=0):
    """Return the times, the roll that an accelerometer gives, and the rate of the gyro about that axis, in degrees."""
    rng, t = np.random.default_rng(seed), np.arange(1500) / 25
    phases = rng.uniform(0.5, 2, (3, 3, 1)) * t + rng.uniform(0, 6, (3, 3, 1))
    rates = 25 * np.sin(phases).sum(axis=1).T * axes
    poses = [Rotation.identity()]
    for turn in Rotation.from_rotvec(rates[:-1] / 25, degrees=True):
        poses.append(poses[-1] * turn)
    up = Rotation.concatenate(poses).inv().apply([0, 0, 1]) + rng.normal(0, 0.03, (1500, 3))
    return t, np.degrees(np.arctan2(up[:, 1], up[:, 2])), rates[:, 0] + 1.5 + rng.normal(size=1500)


TILT = "log.csv --time t --model tilt --columns roll --inputs rate --wrap 360 --error-bars"


@pytest.mark.parametrize(("factor", "gain"), [(-1, "-1"), (np.pi / 180, "57.2958"), (-np.pi / 180, "-57.2958")])
def test_a_gyro_of_the_wrong_sign_or_unit_gets_its_gain(factor, gain):
    t, roll, rate = turning([1, 0, 0])
    write_log("log.csv", t=t, roll=roll, rate=factor * rate)
    _, said = filtered(TILT)
    assert lead(said) == f"Do not rely on the estimates: the gyro has the wrong {'sign' if factor < 0 else 'unit'}."
    assert suggested(said)[-2:] == ["--input-gain", gain]
    assert not lead(filtered("", *suggested(said))[1]).startswith(ALARM)


def test_tilt_notices_motion_in_three_dimensions():
    t, roll, rate = turning([1, 1, 1])
    write_log("log.csv", t=t, roll=roll, rate=rate)
    _, said = filtered(TILT)
    assert (lead(said).startswith("Do not rely"), "VQF" in said) == (True, True)
