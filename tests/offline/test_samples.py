"""Samples as they come, through `streamkf filter`: any time, any sensor, any order, with their own accuracy."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamkf import AdaptiveFilter, Model, smooth
from streamkf.reader import lines
from tests.offline.rig import FILTER, TIMES, TRACK, TRACKER, figures, filtered, numbers, streamkf, suggested, write_log

STATES = "x", "x_velocity", "y", "y_velocity"
CV = "--model constant-velocity --time t"
ACCURACY = np.where(np.arange(600) % 7, 1 + np.arange(600) // 50 % 3, np.nan)
WRAPPED = np.column_stack([TRACK[:, 0], (TRACK[:, 1] + 5 * TIMES) % 100])
JITTERED = TIMES + np.random.default_rng(0).uniform(-0.02, 0.02, 600) * (np.arange(600) % 599 > 0)


def noise(size):
    return np.random.default_rng(0).normal(size=size)


@pytest.mark.parametrize(
    ("options", "y", "t", "settings"),
    [
        ("--correlated", TRACK, TIMES, {"correlated": True}),
        ("--no-gate", TRACK + 90 * (TIMES == 40)[:, None], TIMES, {"gate": False}),
        ("--timing exact", TRACK, JITTERED, {"timing": "exact"}),
        ("--wrap 0,100", WRAPPED, TIMES, {"wrap": [None, 100]}),
        ("--counter", (TRACK + 300 * TIMES[:, None]) % 7000, TIMES, {"counter": True}),
        ("--max-delay 1", TRACK, TIMES[np.arange(600) ^ (np.arange(600) % 50 > 47)], {"max_delay": 1}),
        ("--accuracy a", TRACK, TIMES, {"accuracy": ACCURACY}),
        ("--accuracy=-,a", TRACK, TIMES, {"accuracy": np.column_stack([np.nan * ACCURACY, ACCURACY])}),
    ],
)
def test_each_option_is_the_librarys_also_through_a_save(options, y, t, settings):
    for name, rows in (("all", slice(None)), ("first", slice(299)), ("second", slice(299, None))):
        write_log(f"{name}.csv", t=t[rows], x=y[rows, 0], y=y[rows, 1], a=ACCURACY[rows])
    settings, given = dict(settings), f"{CV} --dt 0.1 --columns x,y"
    accuracy = settings.pop("accuracy", None)
    expected = AdaptiveFilter(TRACKER, **settings).run(y, t=t, accuracy=accuracy).state
    assert not np.array_equal(expected, AdaptiveFilter(TRACKER).run(y, t=t).state)
    first = numbers(filtered(f"first.csv {given} {options} --save run.skf")[0], *STATES)
    for again in (given, "--time t"):
        second = numbers(filtered(f"second.csv {again} --resume run.skf")[0], *STATES)
        assert_array_equal(np.vstack([first, second]), expected)
    table, _ = filtered(f"all.csv {given} {options} --smooth --error-bars")
    best = smooth(TRACKER, y, t=t, accuracy=accuracy, **settings)
    assert_array_equal(numbers(table, *STATES, *(f"{name}_std" for name in STATES)), np.hstack([best.state, best.std]))


@pytest.mark.parametrize("more", ["", "--smooth"])
@pytest.mark.parametrize(
    "intervals",
    [
        np.random.default_rng(0).exponential(0.1, 1500),
        np.repeat([60, 0.3], [1100, 600]),
        np.repeat([0.2, 0.001], [300, 3000]),
        np.repeat([0.01, 2], [1100, 300]),
    ],
    ids=["random", "speeds up", "speeds up early", "slows down"],
)
def test_the_rate_is_right_at_any_times_with_no_period_given(intervals, more):
    t = np.cumsum(intervals)
    write_log("log.csv", t=t, x=3 * t + 0.01 * noise(len(t)))
    table, said = filtered(f"log.csv {CV} {more}")
    assert_allclose(numbers(table, "x_velocity")[-200:], 3, rtol=0.03)
    assert not {"late", "missing"} & set(table["status"])
    assert "note:" not in said


@pytest.mark.parametrize("apart", [0, 0.003])
def test_columns_in_rows_of_their_own_are_fused(apart):
    t, y = np.repeat(TIMES, 2) + np.tile([0, apart], 600), np.repeat(2 * TIMES, 2) + 0.01 * noise(1200)
    write_log("log.csv", t=t, a=np.where(np.arange(1200) % 2, np.nan, y), b=np.where(np.arange(1200) % 2, y, np.nan))
    table, said = filtered(f"log.csv {CV} --sensors 2")
    assert (figures(said)["period"], "late" in table["status"], "note:" in said) == ("0.1 s", False, False)
    assert_allclose(numbers(table, "a_velocity")[600:], 2, rtol=0.03)


def test_a_column_that_comes_late_gets_the_option_that_mends_it():
    rows = sorted([(t, t, 2 * t, "") for t in TIMES] + [(t + 0.45, t, "", 2 * t) for t in TIMES[::5]])
    _, t, a, b = zip(*rows, strict=True)
    write_log("log.csv", t=t, a=[value and value + 0.1 * e for value, e in zip(a, noise(720), strict=True)], b=b)
    table, said = filtered(f"log.csv {CV} --sensors 2 --columns a,b")
    assert re.search("note: column 'b' keeps coming .* late.* --max-delay", said)
    assert table["status"].count("late") == 120
    table, said = filtered("--plot out.png", *suggested(said))
    assert ("late" in table["status"], "note:" in said) == (False, False), said


def test_coarse_stamps_whose_rate_changes_are_not_trusted():
    t = np.floor(np.cumsum(np.repeat([0.1, 0.02], [1500, 3000])))
    write_log("log.csv", t=t, x=noise(4500))
    assert re.search("(?m)^Check the estimates: .* rate changes", filtered("log.csv --model random-walk --time t")[1])


@pytest.mark.parametrize("model", ["constant-velocity", "oscillator --frequency 0.1 --offset"])
def test_an_estimate_that_does_not_exist_yet_is_an_empty_cell(model):
    text = "t,temp,pressure\n0,,1013.2\n1,,1013.1\n2,21.4,1013.3\n3,,1013.2\n"
    table, _ = filtered(f"--time t --model {model}", input=text)
    assert table["temp"][:2] == table["temp_velocity"][:2] == ["", ""]
    assert_allclose(numbers(table, "temp", "pressure")[2], [21.4, 1013.3], atol=0.2)


def test_a_regression_takes_its_regressors_from_columns():
    price = noise(600)
    sales = 5 - 2 * price + 0.1 * noise(1200)[600:]
    write_log("log.csv", sales=sales, price=np.where(np.arange(600) == 9, np.nan, price))
    table, said = filtered("log.csv --regressors price,intercept --save run.skf")
    assert list(table) == ["sales", "sales_price", "sales_intercept", "status"]
    assert (table["status"][9], table["sales"][9], "line 11 lacks a regressor" in said) == ("missing", "", True)
    for found in (table, filtered("log.csv --resume run.skf")[0]):
        assert_allclose(numbers(found, "sales", "sales_price", "sales_intercept")[-1], [5 - 2 * price[-1], -2, 5], 0.03)


def test_smoothing_keeps_the_rows_order_and_each_stream_apart(monkeypatch):
    monkeypatch.setattr(lines, "CHUNK", 2000)
    order, names = np.random.default_rng(0).permutation(600), np.array(["a", "b"])[np.arange(600) % 2]
    write_log("log.csv", t=TIMES[order], id=names[order], x=TRACK[order, 0])
    given = [*FILTER, *CV.split(), "--stream-column", "id", "--smooth", "--save", "run.skf", "--plot", "out.png"]
    piped = subprocess.run(given, input=Path("log.csv").read_text(), capture_output=True, text=True, check=True)
    assert piped.stdout == streamkf(f"filter log.csv {CV} --stream-column id --smooth").out
    assert "out of time order" in piped.stderr
    table, _ = filtered(f"log.csv {CV} --stream-column id --smooth")
    assert list(map(float, table["t"])) == TIMES[order].tolist()
    best = smooth(Model.constant_velocity(0.2), TRACK[::2, 0], t=TIMES[::2])
    assert_array_equal(numbers(table, "x", "x_velocity")[np.argsort(order)][::2], best.state)
    later, _ = filtered("--time t --stream-column id --resume run.skf", input="t,id,x\n60,a,\n")
    assert_array_equal(numbers(later, "x", "x_velocity")[0], best.filter.step(None, t=60).state)


@pytest.mark.parametrize("stream", ["preset", "continuous"])
def test_a_file_saved_by_the_first_release_follows_true_times(stream):
    """It holds x = 2 t, up to 59.9 s at 10 Hz."""
    shutil.copy(Path(__file__).with_name("released.skf"), "run.skf")
    t = 59.9 + np.cumsum(np.random.default_rng(0).uniform(0.01, 0.06, 300))
    write_log("log.csv", t=t, id=[stream] * 300, x=2 * t + 0.01 * noise(300))
    table, _ = filtered("log.csv --time t --stream-column id --resume run.skf")
    assert_allclose(numbers(table, "x_velocity")[100:], 2, rtol=0.03)
    assert_allclose(numbers(table, "x")[100:, 0], 2 * t[100:], atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--columns x --accuracy y", r"line \d+: in column 'y', .* is no standard deviation"),
        ("--columns x --accuracy y,y", "one for each of the 1 measured, got 2"),
        ("--wrap 360,0,0", "wrap must be one value, or a list of 2"),
        ("--wrap north", "expected a period"),
        ("--wrap 360 --counter", "both an angle and a counter"),
        ("--max-delay 1e9", "at most 4096 periods"),
        ("--smooth --resume track.csv", "cannot --resume"),
        ("--regressors intercept", "explain one column"),
        ("--sensors 3", "3 sensors cannot share 2"),
        ("--model regression", "give --columns Y and --regressors"),
    ],
)
def test_bad_values_are_refused(options, message):
    result = streamkf(f"filter track.csv {CV} {options}")
    assert (result.code, result.out) == (2, "")
    assert re.search(message, result.err)


def test_each_sensor_s_estimates_stand_together():
    table, _ = filtered(f"track.csv {CV} --sensors 2")
    assert list(table) == ["t", "x", "x_velocity", "y", "y_offset", "status"]


def test_too_many_columns_are_refused():
    write_log("log.csv", **{f"c{k}": [1, 2] for k in range(1001)})
    result = streamkf("filter log.csv --columns", ",".join(map(str, range(1, 1002))))
    assert (result.code, "limit of 1000" in result.err) == (2, True)


@pytest.mark.parametrize("option", ["--accuracy", "--input-gain 1 --inputs"])
def test_an_empty_column_beside_the_readings_is_named(option):
    write_log("log.csv", t=[0, 1, 2], x=[1, 2, 4], empty=[""] * 3, late=["", "", 1])
    assert "column 'empty' has no value in any row" in filtered(f"log.csv {CV} --columns x {option} empty")[1]
    assert "has no value" not in filtered(f"log.csv {CV} --columns x {option} late")[1]
