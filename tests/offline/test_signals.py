"""Several signals or tracks in one log, and rows that belong to none. All of the logs are made up."""

import re
from datetime import datetime
from functools import reduce
from operator import xor
from pathlib import Path

import numpy as np
import pytest

from streamkf.offline import stream_table
from streamkf.reader import LogReader, ReadOptions
from tests.offline.rig import LOGS, figures, filtered, numbers, streamkf, suggested, write_log

WALK = "--model random-walk --error-bars"
NOISE = np.random.default_rng(0).normal(0, 0.1, 80)
IN_TURN, IN_BLOCKS, ROWS = np.arange(80) % 2, np.arange(80) // 40, np.arange(80)


def fixes(name):
    with LogReader(LOGS / name, ReadOptions(columns=("lat", "lon"))) as log:
        return np.concatenate([block.y for block in log])


@pytest.mark.parametrize("given", ["", "--time _time --columns _value"])
def test_influxs_fields_get_a_stream_each(given):
    _, said = filtered(given, str(LOGS / "influx.csv"))
    assert "Do not rely on the estimates: rows that differ in '_field'" in said
    assert " ".join(suggested(said)[-7:]).count("--time _time --columns _value") == 1
    assert suggested(said)[-2:] == ["--stream-column", "_field"]


@pytest.mark.parametrize(
    ("name", "labels", "which", "t"),
    [
        ("what", ["temp", "hum"], IN_TURN, ROWS // 2),  # the stamps repeat
        ("what", ["temp", "hum"], IN_BLOCKS, ROWS % 40),  # they start again
        ("what", ["temp", "hum"], IN_TURN, ROWS),  # only the readings tell
        ("mote", [11, 12], IN_TURN, ROWS),
        ("sensor", ["a", "b"], IN_BLOCKS, ROWS),  # only the column's name tells
    ],
)
def test_a_table_in_long_form_is_not_taken_for_one_signal(name, labels, which, t):
    write_log("log.csv", t=t, **{name: np.array(labels)[which]}, value=20 + 30 * which + NOISE)
    _, said = filtered(f"log.csv {WALK}")
    assert f"Do not rely on the estimates: rows that differ in '{name}'" in said
    assert "do not rely: several signals" in said
    table, said = filtered("", *suggested(said))
    assert numbers(table, "value")[:, 0] == pytest.approx(20 + 30 * which, abs=0.4)
    assert "Do not rely" not in said


@pytest.mark.parametrize(("offsets", "mixed"), [([0, 6, -5, 3], True), ([0, 0, 0, 0], False)])
def test_noisy_sensors_that_report_in_bursts_are_told_from_one_that_does(offsets, mixed):
    turn, which = divmod(np.arange(200), 4)
    value = np.array(offsets)[which] + np.random.default_rng(0).normal(0, 3, 200)
    write_log("log.csv", t=turn + which / 1000, mac=np.array(["b8f7", "0102", "0101", "b8e4"])[which], value=value)
    assert ("differ in 'mac'" in filtered(f"log.csv {WALK} --time t --columns value")[1]) == mixed


def test_it_takes_as_many_columns_as_tell_the_signals_apart():
    field, room = np.array(["t", "h"])[IN_TURN], np.array(["a", "b"])[IN_BLOCKS]
    write_log("log.csv", t=ROWS % 40 // 2, field=field, room=room, site=["x"] * 80, value=NOISE)
    assert suggested(filtered(f"log.csv {WALK}")[1])[-4:] == ["--stream-column", "field", "--stream-column", "room"]


def test_a_column_of_states_makes_no_streams():
    on = ROWS // 10 % 2
    write_log("log.csv", t=ROWS, heater=np.array(["off", "on"])[on], value=20 + 30 * on + NOISE)
    assert "different signals" not in filtered(f"log.csv {WALK} --time t")[1]


@pytest.mark.parametrize("smooth", ["", "--smooth"])
def test_rows_above_the_first_stamp_are_no_readings(smooth):
    table, said = filtered(f"{WALK} --time time {smooth}", str(LOGS / "untimed_first_rows.csv"))
    first, last = (datetime.fromisoformat(table["time"][k]) for k in (0, -1))
    assert (last - first).total_seconds() == 195 * 60
    assert numbers(table, "level") == pytest.approx(20, abs=1)
    assert "note: line 2 has no stamp" in said


@pytest.mark.parametrize("name", ["two_tracks.gpx", "untimed_first_track.gpx"])
@pytest.mark.parametrize("smooth", ["", "--smooth"])
def test_each_track_starts_afresh(name, smooth):
    table, said = filtered(f"--model gps --error-bars {smooth}", str(LOGS / name))
    assert numbers(table, "lat", "lon") == pytest.approx(fixes(name), abs=5e-4)
    assert (len(set(table["track"])), "several tracks" in said) == (2, True)
    if name == "two_tracks.gpx":
        assert len(re.findall(r"(?m)^  \d: \w +60 +1 s ", said)) == 2
        assert np.median(numbers(table, "speed")) == pytest.approx(4, abs=0.3)


def test_nmea_keeps_its_dates():
    table, said = filtered("--model gps", str(LOGS / "two_days.nmea"))
    steps = np.diff([datetime.fromisoformat(stamp).timestamp() for stamp in table["time"]])
    assert (np.flatnonzero(steps != 1).tolist(), round(steps[29] / 86400)) == ([29], 2)
    assert figures(said)["gaps"] == f"{steps[29] - 1:,.0f} periods without a row"


@pytest.mark.parametrize(("name", "rows", "first"), [("gnsslogger.nmea", 60, (47, -8)), ("ride.tcx", 40, (47, 8))])
def test_a_phones_nmea_and_tcx(name, rows, first):
    table, _ = filtered("--model gps", str(LOGS / name))
    assert (len(table["time"]), tuple(numbers(table, "lat", "lon")[0].round(4))) == (rows, first)


@pytest.mark.parametrize("kinds", ["GGA RMC", "GGA"])
def test_a_fix_quality_of_7_leaves_the_position_to_rmc_or_is_named(kinds):
    forms = {
        "GGA": "GPGGA,1000{:02}.00,4700.000,N,00800.000,E,7,08,1.0,400.0,M,48.0,M,,",
        "RMC": "GPRMC,1000{:02}.00,A,4700.000,N,00800.000,E,0.0,0.0,050324,,,A",
    }
    bodies = [forms[kind].format(second) for second in range(10) for kind in kinds.split()]
    Path("log").write_text("".join(f"${body}*{reduce(xor, body.encode()):02X}\n" for body in bodies))
    if "RMC" in kinds:
        assert numbers(filtered("log --model gps")[0], "lat", "lon") == pytest.approx(np.tile([47, 8], (10, 1)))
    else:
        assert "the fix quality in GGA is 7" in streamkf("filter log --model gps").err


def test_too_many_streams_are_refused_before_their_filters_are_made(monkeypatch):
    made, real = [], stream_table.AdaptiveFilter
    monkeypatch.setattr(stream_table, "AdaptiveFilter", lambda *given, **more: made.append(1) or real(*given, **more))
    Path("log.csv").write_text("id,y\n" + "".join(f"{k},1\n" for k in range(100_001)))
    result = streamkf("filter log.csv --model random-walk --stream-column id")
    assert (result.code, "more than the limit of 100000" in result.err, len(made)) == (2, True, 0)
