from datetime import UTC, datetime
from math import nan

import pytest
from numpy.testing import assert_equal

from streamkf import InputError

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
        (["2024-01-31 12:00 CET"], "line 2: .* not a date or a time in a known form"),
        (["2024-01-31 12.30"], "line 2: .* not a date or a time in a known form"),
        (["1", "soon"], "line 3: .* not a number"),
        (["1", "inf"], "line 3: .* not a finite time"),
    ],
)
def test_refusals(read, stamps, message):
    with pytest.raises(InputError, match=message):
        read(table(*stamps), time="t")
