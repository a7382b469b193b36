from math import inf, nan

import pytest
from numpy.testing import assert_equal

from streamkf import InputError


def test_keys_are_columns(read):
    content = '{"t": 1706709906250000001, "id": 7, "x": 1.250}\n\n{"x": "2.5", "id": "b", "t": 1706709907250000000}\n'
    log = read(content.encode("utf-16"), columns="X", time="t", stream_column="id")
    assert (log.x, log.streams, log.lines, log.stamps[0]) == ([1.25, 2.5], ["7", "b"], [1, 3], "1706709906250000001")


def test_a_key_may_change_its_case(read):
    assert read('{"x": 1}\n{"X": 2}\n', columns="x").x == [1, 2]


def test_absent_null_and_nan_are_missing(read):
    log = read('{"x": 1}\n{"x": null, "y": 2}\n{"x": NaN, "y": Infinity}\n', columns="x,y")
    assert_equal(log.y, [[1, nan], [nan, 2], [nan, inf]])


def test_nested_values_and_the_services_own_messages(read):
    content = '{"y": null, "gps": {"lat": 4}}\n{"y": [1, 2], "gps": {"lat": 5}}\n'
    log = read(content, columns="y,gps.lat")
    assert_equal(log.y, [[nan, nan, 4], [1, 2, 5]])
    assert log.columns == ["y.0", "y.1", "gps.lat"]


def test_arrays_are_rows(read):
    assert read("[1, 2]\n[3, 4]\n", columns="2").x == [2, 4]


def test_a_header_in_brackets_is_not_json(read):
    assert read("[s],[m]\n1,2\n", columns="[m]").x == [2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"x": 1}\n{"x": 2\n', "line 2: not JSON"),
        ('{"x": 1}\n7\n', "line 2: '7' is not one record"),
        ('{"x": 1}\n{"x": [2]}\n', "line 2: .* not a number"),
        ('[\n{"x": 1}\n]\n', "line 1: .*jq"),
        ('[{"x": 1}, {"x": 2}]', "line 1: .*jq"),
        ('{"x": 1}\n' + '{"x":' * 100_000, "line 2: .* nested too deeply"),
        ('{"a": 1}\n', "no column 'x'"),
    ],
    ids=range(7),
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, columns="x")
