"""The ready models, and models chosen from the log, through `streamkf filter`."""

import re
import shlex
import textwrap
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamkf import AdaptiveFilter, Model
from tests.offline.rig import TIMES, filtered, numbers, streamkf, suggested, write_log
from tests.test_ready_models import noise, trip

SWING = 20 + 3 * np.sin(2 * np.pi * 0.7 * TIMES) + 0.3 * noise(600)
RAMP = 2 * TIMES + 0.3 * noise(600)[::-1]


def printed_toml(said):
    return textwrap.dedent(re.search(r"(?s)  \[\[model\]\].*?\n\n", said)[0])


@pytest.mark.parametrize("model", ["", "--model auto", "--model oscillator", "--model seasonal", "--smooth"])
def test_a_cycle_is_found_and_printed_as_options_and_as_toml(model):
    write_log("log.csv", t=TIMES, x=SWING)
    table, said = filtered(f"log.csv --time t {model}")
    options = shlex.split(re.search("Chosen from the log: (.*)", said)[1])
    assert float(options[3]) == pytest.approx(1 / 0.7 if "seasonal" in model else 0.7, rel=1e-3)
    Path("m.toml").write_text(printed_toml(said))
    same = "log.csv --time t " + "--smooth" * ("smooth" in model)
    assert filtered(same, *options)[0] == filtered(f"{same} --model m.toml")[0] == table


def test_columns_and_streams_choose_for_themselves_and_the_choice_is_saved():
    names = ['a*"\\\x1b', "b", "c"]
    columns = {"t": np.tile(TIMES, 3), "id": np.repeat(names, 600), "x": [*SWING, *RAMP, *RAMP], "y": np.tile(RAMP, 3)}
    write_log("log.csv", **columns)
    table, said = filtered("log.csv --time t --stream-column id --no-gate --save run.skf")
    assert [bool(cell) for cell in table["x_offset"][::600]] == [True, False, False]
    Path("m.toml").write_text(printed_toml(said))
    assert filtered("log.csv --time t --stream-column id --model m.toml")[0] == table
    assert streamkf("check m.toml").code == 0
    later, said = filtered("--time t --stream-column id --resume run.skf", input="t,id,x,y\n60,b,,\n60,new,1,2\n")
    assert_allclose(numbers(later, "x", "y"), [[120, 120], [1, 2]], atol=0.3)
    assert "Chosen" not in said


def test_the_parts_of_a_seasonal_signal_wait_for_one_period():
    write_log("log.csv", t=60 * TIMES, x=SWING)
    table, _ = filtered("log.csv --time t --model seasonal --period 1.4286min --harmonics 2")
    assert list(table) == ["t", "x", "x_level", "x_trend", "x_cycle", "status"]
    assert (table["x_cycle"].count(""), table["x"].count("")) == (15, 0)
    assert_allclose(numbers(table, "x_level", "x_cycle").sum(axis=1)[15:], numbers(table, "x")[15:, 0])


@pytest.mark.parametrize(("unit", "more"), [(1, ""), (-0.5, "--input-gain -2")])
def test_tilt_is_the_librarys(unit, more):
    write_log("log.csv", t=TIMES, roll=RAMP, rate=unit * (2.5 + noise(600)))
    table, _ = filtered(f"log.csv --model tilt --columns roll --inputs rate --time t {more}")
    expected = AdaptiveFilter(Model.tilt(0.1)).run(RAMP, 2.5 + noise(600), TIMES).state
    assert_allclose(numbers(table, "roll", "roll_bias"), expected, atol=1e-6)


def test_a_gpx_track_needs_no_more_options_and_goes_on_from_a_save():
    truth, fixes = trip(-17, 179.99, 95, 10, np.arange(300.0))

    def write(path, rows):
        stamps = np.datetime64("2024-01-01T00:00:00") + np.arange(300)
        point = '<trkpt lat="{}" lon="{}"><ele>5</ele><time>{}Z</time></trkpt>'
        points = "".join(point.format(*fixes[k], stamps[k]) for k in rows)
        Path(path).write_text(f'<?xml version="1.0"?><gpx><trk><trkseg>{points}</trkseg></trk></gpx>')

    for name, rows in (("all", range(300)), ("first", range(150)), ("second", range(150, 300))):
        write(f"{name}.gpx", rows)
    table, _ = filtered("--plot out.png", *suggested(filtered("all.gpx")[1]))
    assert list(table) == ["time", "lat", "lon", "speed", "course", "status"]
    assert (
        np.abs(numbers(table, "lat", "lon", "speed", "course")[-1] - np.insert(truth[-1], 2, 10)) < [1e-4, 1e-4, 0.3, 2]
    ).all()
    filtered("first.gpx --model gps --save run.skf")
    assert_array_equal(numbers(filtered("second.gpx --resume run.skf")[0], "lon"), numbers(table, "lon")[150:])


def test_a_longitude_named_first_is_still_the_longitude():
    table, _ = filtered("--model gps --columns lng,Latitude --dt 1", input="lng,Latitude\n0,0\n120.5,30\n")
    assert (table["lng"], table["Latitude"], table["status"]) == (["", "120.5"], ["", "30.0"], ["missing", "ok"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model gps --columns a,b", "line 3: a latitude must be from -90 to 90 degrees, got 4807.038"),
        ("--model gps --columns a", "gps takes two columns"),
        ("--model gps --columns a,b --wrap 360", "`wrap` does not apply to gps"),
        ("--model tilt --columns a --dt 1", "tilt needs --inputs"),
        ("--model tilt --columns a --inputs b", "give --time or --dt"),
        ("--model seasonal", "shows no cycle. Give --period"),
        ("--model seasonal --period 2", "period must be over 2"),
        ("--model seasonal --period 2fortnights", "such as 24h"),
        ("--model regression --columns a", "--regressors"),
        ("--period 24h", "--period is for --model seasonal"),
        ("--model m.toml", "`streamkf filter LOG` prints a table"),
    ],
)
def test_what_a_model_lacks_is_named(options, message):
    Path("m.toml").write_text('preset = "auto"')
    result = streamkf(f"filter {options}", input="a,b\n48,11\n4807.038,1131\n")
    assert (result.code, result.out) == (2, "")
    assert message in result.err
