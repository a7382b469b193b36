from math import inf, nan

import pytest
from numpy.testing import assert_equal

from streamkf import InputError


def table(*cells, separator=";"):
    return f"n{separator}x\n" + "".join(f"{i}{separator}{cell}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize("word", ["", " ", "NA", "n/a", "NaN", "null", "None", "#N/A", "#DIV/0!", "-", "?"])
@pytest.mark.parametrize("number", ["1.5", "1,5"])
def test_words_for_missing(read, word, number):
    assert_equal(read(table(number, word, number), columns="x").x, [1.5, nan, 1.5])


@pytest.mark.parametrize(
    ("stated", "cell"),
    [("-999", "-999,0"), ("-99.9", "-99,90"), ("-99,9", "-99,9"), ("err", "ERR"), ("no data", "No data")],
)
def test_a_stated_missing_value(read, stated, cell):
    assert_equal(read(table(cell, "1,5", cell), columns="x", missing=(stated,)).x, [nan, 1.5, nan])


def test_zero_as_missing_spares_times_and_inputs(read):
    log = read("t,x,u\n0,0,0\n1,5,-9\n", columns="x", time="t", inputs="u", missing=("0", "-9"))
    assert_equal((log.t, log.x, log.u), ([0, 1], [nan, 5], [[0], [nan]]))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1e3", "-6,09E-4", "+2", ",5"], [1000, -6.09e-4, 2, 0.5]),
        (["inf", "-Infinity", "1e308", "TRUE", "false"], [inf, -inf, 1e308, 1, 0]),
        (["1,250", "0,250"], [1.25, 0.25]),
        (["1,250", "1,250.5"], [1250, 1250.5]),
        (["1.250", "1.250.000"], [1250, 1250000]),
        (["1'250.5", "1 250"], [1250.5, 1250]),
    ],
)
def test_spellings(read, cells, values):
    assert read(table(*cells), columns="x").x == values


def test_other_columns_settle_a_doubtful_mark(read):
    assert read("a\tx\n0,5\t1,250\n", columns="x").x == [1.25]


def test_each_column_has_its_own_mark(read):
    assert read("a;b\n0.5;0,25\n").y == [[0.5, 0.25]]


def test_semicolons_suggest_a_decimal_comma_and_the_reader_says_so(read):
    log = read(table("1,250", "2,500"), columns="x")
    assert log.x == [1.25, 2.5]
    assert "--decimal" in log.notes[0]


@pytest.mark.parametrize(
    "content", [table("1,250", separator="\t"), table('"1,250"', separator=","), table("1,250", "998")]
)
def test_a_doubtful_mark_is_refused_until_it_is_stated(read, content):
    with pytest.raises(InputError, match=r"line 2: in column 'x', '1,250' .* --decimal"):
        read(content, columns="x")
    assert [read(content, columns="x", decimal=mark).x[0] for mark in ".,"] == [1250, 1.25]


@pytest.mark.parametrize("cell", ["1_0", "12 kg", "1 2", "10²", "(3)", "3-", "0x10", "1,5", "1,250", "1.2.3"])
def test_nothing_else_passes_for_a_number(read, cell):
    with pytest.raises(InputError, match="line 3: in column 'x'"):
        read(table("0.5", cell), columns="x")


def test_a_mark_may_first_show_far_down(read):
    assert read(table(*["7"] * 40_000, "7,5"), columns="x").x[-2:] == [7, 7.5]
