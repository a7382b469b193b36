from math import nan

import pytest
from numpy.testing import assert_equal

from streamkf import InputError


def table(**columns):
    return "".join(",".join(map(str, row)) + "\n" for row in [columns, *zip(*columns.values(), strict=True)])


X = [1.5, 0.5, 2.5, 1.0]


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("note", ["a", "b", "c", "d"], "holds text"),
        ("room", ["a", "b", "a", "b"], "--stream-column"),
        ("temp", ["M", "M", 2, "M"], "mostly 'M'"),
        ("spare", [""] * 4, "no value in the first 4 rows"),
        *((name, [7, 8, 9, 10], "counts the rows") for name in ("RECORD", "#", "Sample No.", "Unnamed: 0", "seq")),
        ("index", [9, 8, 7, 6], "counts the rows"),
        ("logged", [f"2024-03-0{k}" for k in range(1, 5)], "looks like a time"),
        ("seconds_elapsed", [0.1, 0.2, 0.3, 0.4], "looks like a time"),
        ("received", [1709632800 + 2 * k for k in range(4)], "looks like a time"),
    ],
)
def test_a_column_that_is_left_out_is_named_with_its_reason(read, name, cells, reason):
    log = read(table(**{name: cells, "x": X}))
    (note,) = log.notes
    assert log.columns == ["x"]
    assert f"column '{name}' is left out" in note
    assert reason in note


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("position", [0, 1, 2, 3]),
        ("count", [5, 9, 2, 7]),
        ("response time", [5, 9, 2, 7]),
        ("hr", [61, 63, 62, 70]),
        ("energy", [2e9, 2.1e9, 2.2e9, 2.3e9]),
    ],
)
def test_measurements_that_resemble_something_else_stay(read, name, cells):
    assert read(table(date=["2024-03-05"] * 4, x=X, **{name: cells})).columns == ["x", name]


def test_a_counter_is_filtered_if_it_is_asked_for_or_alone(read):
    assert read(table(n=[1, 2, 3, 4], x=X), columns="n").x == read(table(n=[1, 2, 3, 4])).x == [1, 2, 3, 4]


def test_a_counter_of_unknown_name_is_pointed_out(read):
    assert "counts by ones" in read(table(k=range(24), x=X * 6)).notes[0]


def test_an_unused_time_is_named_whatever_else_is_given(read):
    text = table(t=range(4), date=["2024-03-05"] * 4, x=X)
    assert "'t', 'date' are left out" in read(text, columns="x").notes[0]
    assert read(text, columns="x", time="t").notes == [
        "column 'date' is left out: it looks like a time, but --time names another"
    ]


@pytest.mark.parametrize(
    "text",
    [
        table(x=X * 300, late=[""] * 1199 + [7]),
        '{"x": 1}\n' * 1199 + '{"x": 1, "late": 7}\n',
        "x:1\n" * 1199 + "x:1 late:7\n",
    ],
    ids=["csv", "json", "labels"],
)
def test_a_column_that_starts_late_is_named_and_can_be_asked_for(read, text):
    (note,) = read(text).notes
    assert "'late' is left out" in note
    assert "--columns" in note
    assert_equal(read(text, columns="late").x, [nan] * 1199 + [7])


def test_several_columns_name_a_stream_without_a_clash(read):
    text = "a,b,x\np/q,r,1\np,q/r,2\np/q,r,3\n,r,4\n"
    for columns in (("a", "b"), "a,b"):
        assert read(text, stream_column=columns).streams == ["p%2Fq/r", "p/q%2Fr", "p%2Fq/r", "/r"]
    assert read('"a,b",x\np,1\n', stream_column="a,b").streams == ["p"]
    with pytest.raises(InputError, match=r"line 6: .* needs its stream's name"):
        read(text + ",,5\n", stream_column=("a", "b"))
