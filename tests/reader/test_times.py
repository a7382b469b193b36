from datetime import UTC, datetime
from math import nan

import numpy as np
import pytest
from numpy.testing import assert_equal

from streamkf import InputError
from streamkf.reader import lines, opening

MOMENT = datetime(2024, 1, 31, 14, 5, 6, tzinfo=UTC).timestamp()


def table(*stamps, name="t"):
    return f"{name};x\n" + "".join(f"{stamp};1\n" for stamp in stamps)


@pytest.mark.parametrize(
    "stamp",
    [
        *("1706709906.25", "1706709906,25", "1706709906250", "1706709906250000", "1706709906250000000"),
        *("1.70670990625e+18", "2024-01-31 14:05:06.25", "2024-01-31T14:05:06.250Z", "2024-01-31T19:35:06.25+05:30"),
        *(
            "2024-01-31 09:05:06,25 -0500",
            "2024-01-31 14:05:06.25 UTC",
            "2024/01/31 14:05:06.25",
            "31/01/2024 14:05:06.25",
        ),
        *("1/31/2024 2:05:06.25 PM", "31.01.2024 14:05:06,25", "31 Jan 2024 14:05:06.25", "31-Jan-24 14:05:06.25"),
        *(
            "January 31, 2024 14:05:06.25",
            "Wed, 31 Jan 2024 14:05:06.25 GMT",
            "20240131T140506.25",
            "20240131140506.25",
        ),
    ],
)
@pytest.mark.parametrize("column", ["t", "1"])
def test_forms_of_one_moment(read, stamp, column):
    assert read(table(stamp), time=column).t == [MOMENT + 0.25]


def test_a_date_and_a_time_in_two_columns(read):
    log = read("Date,Time,x\n31/01/2024,14:05:06,1\n", time="Date,Time")
    assert (log.t, log.columns) == ([MOMENT], ["x"])


@pytest.mark.parametrize(
    ("name", "seconds"),
    [("t", 90), ("Time (ms)", 0.09), ("t_us", 9e-5), ("t [µs]", 9e-5), ("millis", 0.09), ("timeMin", 5400)],
)
def test_a_unit_in_the_name(read, name, seconds):
    assert read(table("90", name=name), time=name).t == [seconds]


def test_a_unit_in_a_row_of_units_or_stated(read):
    assert read("t,x\nms,V\n90,1\n", time="t").t == [0.09]
    assert read("t,x\nms,V\n90,1\n", time="t", time_unit="h").t == [90 * 3600]


def test_times_of_day_run_on_past_midnight(read):
    assert read(table("23:59:59", "00:00:00", "0:00:01.5"), time="t").t == [86399, 86400, 86401.5]


def test_twelve_o_clock(read):
    assert read(table("12:30 AM", "12:30 PM"), time="t").t == [1800, 45000]


def test_an_empty_stamp_is_no_time(read):
    assert_equal(read(table("", "2024-01-31 14:05:06", "NA"), time="t").t, [nan, MOMENT, nan])


def test_stamps_keep_their_digits(read):
    assert read(table("1706709906250000001"), time="t").stamps == ["1706709906250000001"]


def test_a_later_date_shows_the_order(read):
    first, second = read(table("12/01/2024", "13/01/2024"), time="t").t
    assert second - first == 86400


@pytest.mark.parametrize(("order", "month"), [("dmy", 2), ("mdy", 1)])
def test_a_doubtful_date_is_refused_until_its_order_is_stated(read, order, month):
    with pytest.raises(InputError, match=r"line 2: .*'01/02/2024' .* --date-order"):
        read(table("01/02/2024"), time="t")
    assert datetime.fromtimestamp(read(table("01/02/2024"), time="t", date_order=order).t[0], UTC).month == month


def test_seconds_of_the_day_are_not_taken_for_a_spreadsheets_days(read):
    assert read(table("45322.1", "45322.2"), time="t").t == [45322.1, 45322.2]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["45322.5868750000", "45322.5868865741"], "line 2: .* count of days"),
        (["25000000000"], "line 2: .* --time-unit"),
        (["31/01/24"], "line 2: .* --date-order"),
        (["2024-02-28", "2024-02-30"], "line 3: .* not a date that exists"),
        (["31/01/2024", "02/13/2024"], "line 3: .* not a date that exists"),
        (["2024-01-31T00:00Z", "2024-01-31T00:01"], "line 3: .* without a zone"),
        (["2024-01-31 12:00 sharp"], "line 2: .* not a date or a time in a known form"),
        (["2024-01-31 12.30"], "line 2: .* not a date or a time in a known form"),
        (["1", "soon"], "line 3: .* not a number"),
        (["1", "inf"], "line 3: .* not a finite time"),
    ],
)
def test_refusals(read, stamps, message):
    with pytest.raises(InputError, match=message):
        read(table(*stamps), time="t")


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("Year,Month,Day,Hour,Minute,Second", "2024,1,31,14,5,6.25"),
        ("Day,Month,Year,Time", "31,1,24,14:05:06.25"),
        ("a,b,c,d,e,f", "2024,01,31,14,05,06.25"),
        ("year,doy,hour,min,sec,ms", "2024,31,14.0,5,6,250"),
        ("Date,Hour,Minute,Second", "31 Jan 2024,14,5,6.25"),
        ("Date,Time", "2024-01-31,140506.25"),
        ("Date,Time", "20240131,140506.25"),
        ("Time,Date", "14:05:06.25,2024-01-31"),
        ("stamp.secs,stamp.nsecs", "1706709906,250000000"),
    ],
)
def test_a_stamp_in_parts(read, names, cells):
    assert read(f"{names},x\n{cells},1\n", time=names).t == [MOMENT + 0.25]


@pytest.mark.parametrize(
    ("names", "cells", "message"),
    [
        ("Year,Month,Day", "2024,13,1", "line 2: .* not a date that exists"),
        ("Year,Month,Day,Hour", "2024,1,1,", "line 2: .* not a stamp of year, month, day, hour"),
        ("Year,Day,Minute", "2024,1,1", "--time takes"),
        ("a,b,c", "1,2,2024", "--date-order"),
    ],
)
def test_parts_that_make_no_stamp(read, names, cells, message):
    with pytest.raises(InputError, match=message):
        read(f"{names},x\n{cells},1\n", time=names)


@pytest.mark.parametrize(
    ("stamps", "step"),
    [
        ([95958, 95959, 100000, 100001], 1),
        (["235959.0", "235959.5", "000000.0", "000000.5"], 0.5),
        ([114000, 115000, 120000, 121000], 600),
        ([f"12{k // 600:02}{k % 600 / 10:04.1f}" for k in range(1300)], 0.1),
    ],
    ids=range(4),
)
@pytest.mark.parametrize("chunk", [2**18, 40])
def test_a_clock_without_colons(read, monkeypatch, chunk, stamps, step):
    monkeypatch.setattr(lines, "CHUNK", chunk)
    monkeypatch.setattr(opening, "HEAD_LINES", 3)
    assert np.diff(read(table(*stamps), time="t").t) == pytest.approx([step] * (len(stamps) - 1))


@pytest.mark.parametrize("stamps", [range(115950, 116050), [115957, 115958, 115959, 130000], range(0, 3000, 100)])
def test_seconds_are_not_taken_for_a_clock(read, stamps):
    assert read(table(*stamps), time="t").t == list(stamps)


def test_hours_and_minutes_as_one_number(read):
    text = table(840, 850, 900, 910, 920, 930, 940, 950, 1000)
    assert "--time-unit hhmm" in read(text, time="t").notes[0]
    assert read(text, time="t", time_unit="hhmm").t == list(range(31200, 36001, 600))


@pytest.mark.parametrize(
    ("first", "step", "doubted"),
    [
        (1200, 100, True),
        (2_000_000, 4000, True),
        (1_500_000_000, 4000, True),
        (0, 1, False),
        (0.5, 10, False),
        (1706709906, 1, False),
        (1706709906, 3600, False),
    ],
)
def test_a_unit_that_may_be_wrong_is_pointed_out(read, first, step, doubted):
    stamps = [first + k * step for k in range(5)]
    assert ("--time-unit" in "".join(read(table(*stamps), time="t").notes)) == doubted
    assert not read(table(*stamps), time="t", time_unit="s").notes


@pytest.mark.parametrize(
    "stamps",
    [["06/21/16"], ["21/06/16", "22/06/16"], ["16/06/21", "16/06/22"], ["21.06.16 00:00", "22.06.16 01:00"]],
)
def test_a_year_of_two_digits(read, stamps):
    assert read(table(*stamps), time="t").t[0] == datetime(2016, 6, 21, tzinfo=UTC).timestamp()


def test_a_night_shows_the_order_but_days_alone_do_not(read):
    log = read(table("01/02/2024 23:00", "02/02/2024 00:00"), time="t")
    assert (log.t[1] - log.t[0], "order dmy" in log.notes[0]) == (3600, True)
    with pytest.raises(InputError, match="--date-order"):
        read(table("01/02/2024", "02/02/2024"), time="t")


def test_a_long_file_with_its_newest_row_first_is_turned_round(read, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK", 999)
    rows = [f"{k // 2},{'ab'[k % 2]},{k},{-k}\n" for k in range(3000)]
    options = {"time": "t", "stream_column": "id", "columns": "x", "inputs": "u"}
    forward, backward = (read("t,id,x,u\n" + "".join(part), **options) for part in (rows, rows[::-1]))
    assert all(getattr(forward, field) == getattr(backward, field) for field in ("y", "u", "t", "streams", "stamps"))
    assert backward.lines == forward.lines[::-1]


def test_times_of_day_run_back_past_midnight(read):
    assert np.diff(read(table("03:00", "00:00", "21:00", "18:00"), time="t").t).tolist() == [3 * 3600] * 3
