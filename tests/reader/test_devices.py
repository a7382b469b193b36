"""Logs in the forms that loggers, apps and serial monitors write. All of them are made up."""

import re
from datetime import UTC, datetime
from functools import reduce
from math import nan
from operator import xor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from streamkf import InputError
from streamkf.reader import lines

LOGS = Path(__file__).with_name("logs")
TEN = datetime(2024, 3, 5, 10, tzinfo=UTC).timestamp()


def saved(name):
    return (LOGS / name).read_text()


@pytest.mark.parametrize(
    ("name", "options", "columns", "y", "steps", "note"),
    [
        (
            "serial-monitor.txt",
            {"time": "1"},
            ["3", "4"],
            [[512, 498], [514, 501], [511, 97], [515, 503]],
            [1.001, 0.998, 1.003],
            "",
        ),
        ("hhmmss.csv", {"time": "time"}, ["x"], [[k] for k in range(7)], [1] * 6, "hhmmss"),
        (
            "column-dropped.csv",
            {"time": "t"},
            ["rh"],
            [[50.1], [50.3], [50.2], [50.4], [50.1], [50.2]],
            [1] * 5,
            "'temp' is left out: it is mostly 'M'",
        ),
        (
            "newest-first.csv",
            {},
            ["Close"],
            [[13], [12], [11], [10]],
            None,
            "'Date' is left out: it looks like a time. If it is the time, give it with --time",
        ),
        ("newest-first.csv", {"time": "Date"}, ["Close"], [[10], [11], [12], [13]], [86400] * 3, "in time order"),
        ("px4-micros.csv", {"time": "timestamp"}, ["z"], [[0], [0.1], [0.2], [0.3]], [1e5] * 3, "--time-unit"),
        (
            "row-counter.csv",
            {"time": "t"},
            ["temp"],
            [[20.1], [20.3], [20.2]],
            [1, 1],
            "'RECORD' is left out: it counts",
        ),
        ("split-date.tsv", {"time": "Year,Month,Day,Hour,Minute"}, ["temp"], [[20.1], [20.3], [20.2]], [600] * 2, ""),
        ("labview.lvm", {}, ["force", "accel"], [[0.51, 1.21], [0.52, 1.22], [0.5, 1.2]], None, "'X_Value'"),
        (
            "short-header.tsv",
            {"time": "Minute"},
            ["Temperatures", "3"],
            [[16.3, 20.5], [16.4, 20.4], [16.2, 20.1]],
            [60] * 2,
            "2 of 3",
        ),
        ("plotter.txt", {}, ["temp", "hum"], [[21.4, 50.1], [21.5, 50.2], [21.3, 50]], None, ""),
        (
            "ha-unavailable.csv",
            {"time": "last_changed", "stream_column": "entity_id"},
            ["state"],
            [[20.1], [nan], [nan], [20.3], [20.2]],
            [60] * 4,
            "",
        ),
        (
            "status-line.csv",
            {"time": "t"},
            ["temp"],
            [[20.1], [20.3], [20.2], [20.2]],
            [1, 1, 2],
            "1 line of text skipped",
        ),
        ("hobo-date.csv", {"time": "1"}, ["temp"], [[26.2], [26], [25.9]], [3600, 13 * 3600], ""),
        (
            "yfinance.csv",
            {"time": "Date", "columns": "Close"},
            ["Close"],
            [[170.1], [169.1], [169], [170.7], [172.7]],
            [86400] * 3 + [3 * 86400],
            "",
        ),
        ("track.gpx", {}, ["lat", "lon"], [[48.1, 11.5]], [], ""),
    ],
)
@pytest.mark.parametrize("chunk", [2**18, 7])
def test_saved_logs(read, monkeypatch, chunk, name, options, columns, y, steps, note):
    monkeypatch.setattr(lines, "CHUNK", chunk)
    log = read(saved(name), **options)
    assert_equal((log.columns, log.y), (columns, y))
    assert log.t is None if steps is None else np.diff(log.t) == pytest.approx(steps)
    assert note in "\n".join(log.notes)


@pytest.mark.parametrize("prefix", ["14:05:0{}.120 -> ", "14:05:0{}.120 > ", "[14:05:0{}.120] ", "14:05:0{} -> "])
@pytest.mark.parametrize("row", ["{},{}", "{}, {}", "{};{}", "{}\t{}", "{} {}", "a:{},b:{}", '{{"a":{},"b":{}}}'])
def test_a_monitors_stamps_are_set_apart(read, prefix, row):
    heard = [
        "Starting up",
        row.format(512, 498),
        row.format(21, 55),
        "Sensor not ready",
        row.format(511, 97),
        row.format(5, 6),
    ]
    log = read("".join(prefix.format(k) + line + "\n" for k, line in enumerate(heard)), time="1")
    assert (log.y, np.diff(log.t).round(6).tolist()) == ([[512, 498], [21, 55], [511, 97], [5, 6]], [1, 2, 1])


def test_a_header_under_a_monitors_stamp(read):
    log = read("14:05:05.000 -> a,b\n" + saved("serial-monitor.txt"), time="time")
    assert (log.columns, log.y[0]) == (["a", "b"], [512, 498])


def test_the_arrow_counts_as_a_column(read):
    assert read("14:05:06.1 -> 512\n14:05:07.1 -> 514\n", time="1", columns="3").x == [512, 514]


def test_one_comma_after_a_space_is_not_guessed(read):
    text = saved("serial-monitor.txt").replace(" ->", "")
    with pytest.raises(InputError, match="'512,498' may be one number or two"):
        read(text, time="1")
    assert read(text, time="1", separator=",").y[2] == [511, 97]
    assert read(text, time="1", decimal=",").y[2] == [511.97]
    assert read("14:05:06 1.5,2.5\n14:05:07 3.5,4.5\n", time="1").y == [[1.5, 2.5], [3.5, 4.5]]
    assert "one number or two" in read("Ready\n512,49\n511,97\n").notes[0]


@pytest.mark.parametrize(
    ("row", "columns"),
    [
        ("temp={} hum={}", ["temp", "hum"]),
        ("X: {}  Y: {}", ["X", "Y"]),
        ("Air temp: {} C, Humidity: {} %", ["Air temp", "Humidity"]),
        ("Humidity: {}%\tTemperature: {}°C", ["Humidity", "Temperature"]),
        ("Temperature = {} *C | p1 = {} hPa", ["Temperature", "p1"]),
        ("acc: {} {}", ["acc", "acc_2"]),
    ],
)
def test_labelled_values(read, row, columns):
    heard = ["DHT22 test", row.format(21.4, -3), "Error: timeout", row.format(1e-5, 50.25), row.format(2, 3)]
    log = read("\n".join(heard))
    assert (log.columns, log.y) == (columns, [[21.4, -3], [1e-5, 50.25], [2, 3]])
    assert log.notes[-1] == "2 lines of text skipped in all"


def test_labels_may_take_turns(read):
    assert_equal(read(">a:1\n>b:2\n>a:3\n>b:nan\n").y, [[1, nan], [nan, 2], [3, nan], [nan, nan]])


def test_labelled_lines_still_have_numbered_cells(read):
    assert read("X: 1.5 Y: 2\nX: 3 Y: 4\n", columns="2,4").y == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize("text", ["v:900mV\nv:950mV\nv:1.2V\n", "v:1\nv:2\nv:512,49\n"])
def test_a_labelled_value_is_not_guessed(read, text):
    with pytest.raises(InputError, match="line 3: in column 'v'"):
        read(text)


def test_details_and_remarks_in_a_table_are_no_labelled_values(read):
    for separator in ",;\t ":
        assert read("note,x\ngain=2,1.5\ngain=2,2.5\n".replace(",", separator)).y == [[1.5], [2.5]]
    assert read("Rate: 100\nGain: 2\nRange: 16\nt,x\n0,1.5\n", time="t").y == [[1.5]]
    assert read("Rate: 100\nGain: 2\nnote;x\ngain=2;-0.55\n").y == [[-0.55]]


@pytest.mark.parametrize(
    "message",
    ["Failed!", "Failed, retrying", "Retry 3 of 5", "rst:0x1 (POWERON),boot:0x13,mode:DIO,div:1", "DHT22 error"],
)
@pytest.mark.parametrize("separator", [",", "\t", " ", ";"])
@pytest.mark.parametrize("place", [2, 1500])
def test_messages_among_the_data_are_skipped_and_counted(read, message, separator, place):
    rows = [f"{k}{separator}{k % 7}.5" for k in range(1600)]
    log = read("\n".join([f"t{separator}x", *rows[:place], message, *rows[place:], message]), time="t")
    assert (log.t, log.x) == (list(range(1600)), [k % 7 + 0.5 for k in range(1600)])
    assert log.notes[0].startswith(f"line {place + 2} is skipped")
    assert log.notes[1:] == ["2 lines of text skipped in all"]


def test_a_message_is_no_stream_and_a_bad_cell_no_message(read):
    assert read("id,x\na,1\nLink lost\na\nb,2\n", stream_column="id").streams == ["a", "a", "b"]
    for text in ("id,x\na,1\nb,ERR\na,2\n", "t,x\n0,1\n1,ERR\n2,2\n"):
        with pytest.raises(InputError, match=r"line 3: .*--missing"):
            read(text, columns="x")
    assert read("t,x\n0,1\n,Link lost\n2,3\n", time="t").x == [1, 3]
    assert_equal(read("x\n1\nERR\n2\n", missing=("ERR",)).x, [1, nan, 2])


def test_messages_among_json_lines(read):
    log = read('booting\n{"x": 1}\n[I] link up\n{"x": 2}\n{"x": 3}\n')
    assert (log.x, log.notes[-1]) == ([1, 2, 3], "2 lines of text skipped in all")


def test_labview_with_times_decimal_commas_and_segments(read):
    head, _, _ = saved("labview.lvm").partition("\t0.51")
    segment = head[head.index("Channels") :]
    rows = ["".join(f"{k / 100:.2f}\t{k % 3}.5\t2.25\n" for k in range(start, start + 50)) for start in (0, 50)]
    log = read((head + rows[0] + segment + rows[1]).replace(".", ","), time="X_Value")
    assert (log.columns, log.y) == (["force", "accel"], [[k % 3 + 0.5, 2.25] for k in range(100)])


def test_a_marker_in_the_first_row_is_no_detail(read):
    for header in ("event,x,y\n", ""):
        assert read(header + "start,1,2\n,3,4\n,5,7\n").y == [[1, 2], [3, 4], [5, 7]]


def test_campbell(read):
    head = '"TOA5","Site","CR1000","1234"\n"TIMESTAMP","RECORD","BattV","AirT"\n'
    head += '"TS","RN","Volts","Deg C"\n"","","Min","Avg"\n'
    log = read(head + '"2024-03-05 10:00:00",7,12.5,"NAN"\n"2024-03-05 10:10:00",8,12.4,3.5\n', time="1")
    assert_equal((log.columns, log.y, log.t), (["BattV", "AirT"], [[12.5, nan], [12.4, 3.5]], [TEN, TEN + 600]))


def test_hobo(read):
    text = '"Plot Title: pond"\n"#","Date Time, GMT-07:00","Temp, °F","Stopped"\n'
    text += "1,03/04/24 11:00:00 PM,68.8,\n2,03/05/24 12:00:00 AM,68.5,Logged\n"
    log = read(text, time="2")
    assert (log.columns, log.t) == (["Temp, °F"], [TEN - 11 * 3600, TEN - 10 * 3600])
    with pytest.raises(InputError, match="give its number, 2"):
        read(text, time="Date Time")


def test_a_buoy_with_its_newest_row_first(read):
    head = "#YY  MM DD hh mm WSPD GST  ATMP\n#yr  mo dy hr mn m/s  m/s  degC\n"
    text = head + "2024 03 05 10 10  3.0  5.0    MM\n2024 03 05 10 00  3.5  4.0  12.7\n"
    for time in ("YY,MM,DD,hh,mm", "1,2,3,4,5"):
        log = read(text, time=time, missing=("MM",))
        assert_equal(
            (log.columns, log.y, log.t), (["WSPD", "GST", "ATMP"], [[3.5, 4, 12.7], [3, 5, nan]], [TEN, TEN + 600])
        )
    assert read(text, missing=("MM",)).columns == ["WSPD", "GST", "ATMP"]


def test_rostopic(read):
    rows = "".join(f"{t},{k + 5},{t - 9},map,{k * k}.5\n" for k, t in enumerate(range(175 * 10**9, 176 * 10**9, 10**8)))
    log = read("%time,field.header.seq,field.header.stamp,field.header.frame_id,field.x\n" + rows, time="%time")
    assert log.columns == ["field.x"]
    assert all(word in "".join(log.notes) for word in ("seq", "header.stamp", "frame_id", "--time-unit"))


@pytest.mark.parametrize("options", [{}, {"time": "Date"}, {"time": "1"}])
def test_a_header_of_several_levels(read, options):
    assert read(saved("yfinance.csv"), **options).columns == ["Close", "Volume"]
    two = "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n2024-03-05,1,2,3,4\n"
    assert read(two, columns="Close_B,Open A", **options).y == [[2, 3]]
    added = "Price,Close,Return\nTicker,A,\nDate,,\n2024-03-05,1,2\n"
    assert read(added, **options).columns == ["Close", "Return"]


def test_a_short_header(read):
    text = saved("short-header.tsv")
    for form in (text.replace("\n", "\t\n"), text.replace("s\n", "s\t\t\n"), re.sub(r"([^\t\n]+)", r'"\1"', text)):
        assert read(form).columns == ["Temperatures", "3"]
    assert read("t,x\n0,1.5,2.5\n1,3.5,4.5\n", time="t").columns == ["x", "3"]
    assert read('"x"\t"y"\n"1"\t1.5\t2.5\n"2"\t3.5\t4.5\n', columns="x").x == [1.5, 3.5]
    for text in ("t,x\n0.5,1,200.5\n1.5,1,300.5\n", "t,place,x\n0,Berlin, DE,1.5\n1,Bonn, DE,2.5\n"):
        with pytest.raises(InputError, match=r"line 2: . cells, where the header has"):
            read(text, columns="x")


def sentence(text):
    return f"${text}*{reduce(xor, text.encode()):02X}\n"


def test_nmea(read):
    def fix(time, lat, quality=1):
        return sentence(f"GPGGA,{time},{lat},S,01130.000,E,{quality},08,0.9,545.4,M,46.9,M,,") + sentence(
            "GPGSA,A,3,04,05,,,,,,,,,,,2.5,1.3,2.1"
        )

    spoilt = fix("120001", "4900.000").replace("4900", "4100")
    text = fix("115958", "4859.400") + fix("115959", "4900.600") + fix("120000", "0000.000", 0) + spoilt
    log = read(text)
    assert (log.columns, np.diff(log.t).tolist()) == (["lat", "lon", "altitude"], [1, 1])
    assert_allclose(log.y, [[-48.99, 11.5, 545.4], [-49.01, 11.5, 545.4], [nan] * 3])
    assert log.notes[-1] == "1 line of text skipped in all"
    with pytest.raises(InputError, match="right checksum"):
        read(spoilt)
