import csv
import io
from math import nan

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_equal

from streamkf import InputError
from streamkf.reader import lines

CLEAN = "t,x,y\n0.5,1.25,-3\n1.5,1200.5,4\n2.5,2,5.5\n"
SEMICOLONS = CLEAN.replace(",", ";")
BODY = CLEAN.partition("\n")[2]
Y = [[1.25, -3], [1200.5, 4], [2, 5.5]]
FORMS = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": "  " + CLEAN.replace(",", "   ").replace("\n", "\n  "),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas in quotes": 't,x,y\n"0,5","1,25",-3\n"1,5","1200,5",4\n"2,5",2,"5,5"\n',
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "separator hint": "sep=;\n" + SEMICOLONS,
    "title": "Bench test, run 4\n\n" + CLEAN,
    "padded title": "Bench test,,\n,,\n" + CLEAN,
    "details": "Rate,100\nGain,2\n" + CLEAN,
    "comments": '# exported "today\n' + CLEAN.replace("1.5,", "# paused, 1, 2\n1.5,"),
    "row commented out": CLEAN.replace("1.5,", "#1.0,7,7\n1.5,"),
    "group names": "Clock,Values,\n" + CLEAN,
    "units": "t,x,y\ns,m/s2,-\n" + BODY,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n") + ",,\n,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows only": "t,x,y\n" + BODY.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "text column": 't,note,x,y\n0.5,"a;b, ""c""",1.25,-3\n1.5,"two\nlines",1200.5,4\n2.5,5" nail,2,5.5\n',
    "legacy text column": b"t,x,y,note\n" + BODY.replace("\n", ",表é\n").encode("gbk"),
    "unnamed index": ",t,x,y\n7,0.5,1.25,-3\n8,1.5,1200.5,4\n9,2.5,2,5.5\n",
    "joined logs": CLEAN.replace("2.5,", "\ufefft,x,y\n2.5,"),
    "total": CLEAN + "Total,1203.75,6.5\n",
    "typography": CLEAN.replace("-3", "\u22123").replace("1.25", "１．２５"),
    "upper case": CLEAN.upper(),
    "padding after a power cut": CLEAN + "\0" * 50,
}


@pytest.mark.parametrize("columns", [{"columns": "x,y"}, {}], ids=["named", "found"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form, columns):
    log = read(FORMS[form], time="t", **columns)
    assert (log.y, log.t, log.stamps) == (Y, [0.5, 1.5, 2.5], ["0.5", "1.5", "2.5"])


@pytest.mark.parametrize("form", sorted(FORMS.keys() - {"text column", "unnamed index"}))
def test_columns_by_number_find_the_header_too(read, form):
    log = read(FORMS[form], columns="2,3", time="1")
    assert (log.y, [name.lower() for name in log.columns]) == (Y, ["x", "y"])


@pytest.mark.parametrize("form", FORMS)
def test_chunks_may_end_anywhere(read, form, monkeypatch):
    whole = read(FORMS[form], columns="x,y", time="t")
    monkeypatch.setattr(lines, "CHUNK", 3)
    monkeypatch.setattr("streamkf.reader.opening.HEAD_LINES", 6)
    assert read(FORMS[form], columns="x,y", time="t") == whole


@pytest.mark.parametrize("above", ["", "Bench test\n\n", "Rate,100\n", "# a remark\n"])
def test_no_header(read, above):
    log = read(above + BODY, columns="2,3")
    assert (log.y, log.columns) == (Y, ["2", "3"])


def test_first_row_without_a_header_may_have_a_gap(read):
    assert_equal(read("NA,1\n2,3\n4,5\n").y, [[nan, 1], [2, 3], [4, 5]])


def test_lines_are_those_of_the_file(read):
    assert read("Title\n\n" + FORMS["text column"], columns="x").lines == [4, 5, 7]


def test_skipped_lines_are_reported(read):
    notes = read("Bench test\n" + FORMS["total"], columns="x", time="t").notes
    assert notes == ["line 1, above the data, is skipped: 'Bench test'", "line 6 is skipped: it is the table's 'Total'"]


def test_a_header_of_numbers_can_be_skipped(read):
    assert read("0,1\n5,6\n7,8\n", skip_lines=1).y == [[5, 6], [7, 8]]


@pytest.mark.parametrize("options", [{}, {"columns": "x"}, {"columns": "1"}])
def test_one_column_with_decimal_commas(read, options):
    assert read("x\n1,5\n2,25\n3\n", **options).y == [[1.5], [2.25], [3]]


def test_without_a_header_a_comma_separates_unless_it_is_stated_to_be_decimal(read):
    assert read("1,5\n2,25\n").y == [[1, 5], [2, 25]]
    assert read("1,5\n2,25\n", decimal=",").y == [[1.5], [2.25]]


def test_a_row_of_separators_is_a_missing_sample_only_if_nothing_else_could_mark_one(read):
    assert_equal(read("x,y\n1,2\n,\n3,4\n,\n").y, [[1, 2], [nan, nan], [3, 4]])
    assert read("t,x\n1,2\n,\n3,4\n", columns="x").x == [2, 4]


def test_an_empty_line_in_one_column_is_skipped_aloud(read):
    log = read('x\n1\n\n2\n""\n3\n\n')
    assert_equal(log.x, [1, 2, nan, 3])
    assert log.notes == ["line 3 holds no cell: such lines are skipped. Write NA for a missing sample"]


def test_a_dash_below_the_header_is_a_unit_unless_other_rows_have_one(read):
    assert read("x\n-\n1\n").x == [1]
    assert_equal(read("x\n-\n1\n-\n", columns="x").x, [nan, 1, nan])


def test_a_short_row_has_missing_cells(read):
    log = read(CLEAN + "3.5,7\n", columns="x,y", time="t")
    assert_equal(log.y[-1], [7, nan])
    assert "line 5 has fewer than 3 cells" in log.notes[0]


def test_streams_keep_names_that_look_like_something_else(read):
    log = read("id,x\n007,1\n1e3,2\n#1,3\n#pump,4\ntotal,5\n e\u0301 ,6\né,7\ntotal,8\n", stream_column="id")
    assert (log.streams, log.x) == (["007", "1e3", "#1", "#pump", "total", "é", "é", "total"], [1, 2, 3, 4, 5, 6, 7, 8])


@pytest.mark.parametrize(("name", "page"), [("Température °C", "cp1252"), ("Давление", "cp1251"), ("表示", "cp932")])
def test_a_name_in_a_legacy_code_page_is_found(read, name, page):
    assert read(f"t;{name}\n0;1,5\n".encode(page), columns=name).x == [1.5]


def test_stream_names_in_a_legacy_code_page_need_the_page(read):
    content = "id,x\nnorth,1\nsüd,2\n".encode("cp1252")
    with pytest.raises(InputError, match=r"line 3: .* --encoding"):
        read(content, stream_column="id")
    assert read(content, stream_column="id", encoding="cp1252").streams == ["north", "süd"]


def test_the_likest_name_wins(read):
    content = "t,T,Flow Rate,2\n1,2,3,4\n"
    assert [read(content, columns=name).x for name in ("t", "T", "flow_rate", "2", "3")] == [[1], [2], [3], [4], [3]]


def test_without_columns_times_and_text_are_left_out(read):
    log = read("Time (s),place,T,u\n0,a,20,1\n1,b,21,0\n", inputs="u")
    assert (log.columns, log.u) == (["T"], [[1], [0]])
    assert "--time" in log.notes[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"columns": "xx"}, "no column 'xx'. Did you mean 'x'\\? Its columns are 't', 'x', 'y'"),
        (CLEAN, {"columns": "0"}, "numbered from 1 to 3"),
        (CLEAN, {"columns": "x", "time": "2"}, "given twice"),
        (BODY, {"columns": "x"}, "no header: give columns by number, from 1 to 3"),
        ("x,x\n1,2\n", {"columns": "x"}, "several columns called 'x'. Give its number: 1 and 2"),
        ("t,x\n0,1,5\n1,2,5\n", {"columns": "x"}, "line 2: 3 cells, where the header has 2"),
        ("t,x\n0,1,5\n1,2,5\n", {}, "line 2: 3 cells, where the header has 2"),
        ("t x y\n0 1 2\n1   3\n2 4 5\n", {}, "line 3: 2 cells of 3"),
        ("x,u\n1,inf\n", {"inputs": "u"}, "line 2: in column 'u', 'inf' is no input"),
        ("t,x,\n0,1,5,\n1,2,5,\n", {"columns": "x"}, "line 2: 4 cells"),
        (CLEAN + "3.5,1,24.5,2,3\n", {"columns": "x"}, "line 5: 5 cells"),
        ('x,note\n1,"open\n2,b\n3,c\n', {"columns": "x"}, "line 2: a quotation mark is not closed"),
        ('x,note\n1,"open\n2,b\n3,"c\n', {"columns": "x"}, "line 2: a quotation mark is not closed"),
        ("x\nabout 1\n2\n", {"columns": "x"}, "line 2: in column 'x', 'about 1' is not a number"),
        ("x\nabout 1.5\n2\n3\n", {}, "line 2: in column 'x', 'about 1.5' is not a number"),
        ("0,about 1\n1,2\n2,3\n3,4\n", {"columns": "2"}, "line 1: .* is not a number"),
        ("id,x\na,1\n,2\n", {"stream_column": "id"}, "line 3: .* needs its stream's name"),
        ("", {}, "no data rows"),
        ("t,x\n", {"columns": "x"}, "no data rows"),
        ("a,b\nc,d\n", {}, "no data rows|no column of numbers"),
        (b"PK\x03\x04....", {}, "workbook"),
        (b"\x1f\x8b\x08\x00", {}, "compressed"),
        (CLEAN, {"encoding": "hex"}, "--encoding must name a text encoding"),
        (b"x\n1\n\xff\n", {"encoding": "ascii"}, "line 3: the text is not ascii"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


QUICK = settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


@QUICK
@given(
    rows=st.lists(st.tuples(st.text('ab1,;"\t\n #|'), st.floats(), st.floats()), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_comes_back(read, rows, separator, quoting):
    text = io.StringIO()
    table = [("x", "note", "y"), *((x, note, y) for note, x, y in rows)]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(table)
    assert_equal(read(text.getvalue(), columns="x,y").y, [[x, y] for _, x, y in rows])


@QUICK
@given(
    pieces=st.lists(
        st.sampled_from(
            [
                *'\n\n\n,,;\t "#-.:{}[]\0',
                "1",
                "25",
                "x",
                "t",
                "NA",
                '"x":',
                "2024-01-31",
                "\udcff",
                "14:05:06 -> ",
                "x:",
                "$GPGGA,",
            ]
        )
    ),
    options=st.sampled_from([{}, {"columns": "x"}, {"time": "1"}, {"columns": "2", "stream_column": "1"}]),
)
def test_any_text_is_read_or_refused(read, pieces, options):
    try:
        log = read("".join(pieces).encode(errors="surrogateescape"), **options)
    except InputError:
        return
    assert log.lines == sorted(set(log.lines))


@pytest.mark.parametrize(
    ("text", "word", "name"),
    [
        ("Position (m),Time (s)\n1,5\n2,6\n", "position", r"Position \(m\)"),
        ("temp C\n1.5\n2.5\n", "temp", "temp C"),
        ("Date Time,x\n2024-01-01 10:00:00,1\n2024-01-01 10:00:01,2\n", "Date", "Date Time"),
    ],
)
def test_one_word_of_a_name_does_not_make_spaces_the_separator(read, text, word, name):
    with pytest.raises(InputError, match=f"no column '{word}'. Did you mean '{name}'"):
        read(text, columns=word)


def test_names_show_that_spaces_separate_what_could_be_grouped_digits(read):
    assert read("x y\n1 234\n2 345\n", columns="x,y").y == [[1, 234], [2, 345]]
