import bz2
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from math import inf, nan
from pathlib import Path

import openpyxl
import pyarrow as pa
import pytest
from numpy.testing import assert_equal
from pyarrow import parquet

from streamkf import InputError
from streamkf.reader import lines, source
from tests.offline.rig import filtered, streamkf

CSV = b"t;x\n0;1,5\n1;2,5\n"
TEN = datetime(2024, 3, 5, 10)
EPOCH = TEN.replace(tzinfo=UTC).timestamp()
XLS = (Path(__file__).with_name("logs") / "bench.xls").read_bytes()


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def with_sheet_changed(data, old, new):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members["xl/worksheets/sheet1.xml"]
    return zipped(members | {"xl/worksheets/sheet1.xml": members["xl/worksheets/sheet1.xml"].replace(old, new)})


def parquet_of(**columns):
    parquet.write_table(pa.table(columns), data := io.BytesIO())
    return data.getvalue()


def gpx(inside):
    return f'<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1" xmlns:g="urn:g">{inside}</gpx>'


ROWS = [["t", "x"], [0, 1.5], [1, 2.5]]
PACKED = {
    "gzip": gzip.compress(CSV),
    "gzip in two members": gzip.compress(CSV[:9]) + gzip.compress(CSV[9:]),
    "gzip of UTF-16": gzip.compress(CSV.decode().encode("utf-16")),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"meta/device.csv": "a", "Raw Data.csv": CSV}),
    "xlsx": workbook(Data=ROWS),
    "xlsx that states too few rows": with_sheet_changed(workbook(Data=ROWS), b'"A1:B3"', b'"A1:A1"'),
    "parquet": parquet_of(t=[0, 1], x=[1.5, 2.5]),
    "gzip of parquet": gzip.compress(parquet_of(t=[0, 1], x=[1.5, 2.5])),
}


@pytest.mark.parametrize("form", PACKED)
def test_every_packing_gives_the_plain_result_from_a_file_or_a_pipe(read, form):
    log = read(PACKED[form], time="t")
    assert (log.t, log.x) == ([0, 1], [1.5, 2.5])
    options = "--model random-walk --time t"
    assert filtered(options, input=PACKED[form])[0] == filtered(options, input=CSV)[0]


@pytest.mark.parametrize("form", PACKED)
def test_a_file_that_is_cut_short_is_refused(read, form):
    with pytest.raises(InputError, match="damaged or cut short"):
        read(PACKED[form][:-12], time="t")


def test_text_that_starts_like_a_signature(read):
    assert [read(f"{name},x\n1,2\n").columns[0] for name in ("PAR1", "BZh1", "<DATA>")] == ["PAR1", "BZh1", "<DATA>"]


def test_a_workbooks_cells(read):
    cells = [[TEN + timedelta(seconds=k), 7, x] for k, x in enumerate([1.25, "#DIV/0!", -3])]
    new = workbook(About=[["Bench test"]], Data=[["Run 4"], [], ["when", "id", "x"], *cells])
    for data in (new, XLS):
        log = read(data, time="when", stream_column="id")
        assert_equal((log.t, log.x, log.streams), ([EPOCH, EPOCH + 1, EPOCH + 2], [1.25, nan, -3], ["7"] * 3))
        assert log.notes[0] == "sheet 'Data' is read. --sheet can choose 'About'"
    assert read(new, columns="x").lines == [4, 5, 6]


def test_a_sheet_by_name():
    data = workbook(One=ROWS, Two=[["y"], [7]])
    assert list(filtered("--model random-walk --sheet two", input=data)[0]) == ["y", "status"]
    assert "no sheet 'six'. It has 'One', 'Two'" in streamkf("filter --model random-walk --sheet six", input=data).err
    assert "--sheet is for a workbook" in streamkf("filter --model random-walk --sheet six", input=CSV).err


def test_parquets_types(read):
    data = parquet_of(
        when=pa.array([int(EPOCH) * 10**9 + 250_000_000] * 2, pa.timestamp("ns", "UTC")),
        since=pa.array([1500, 2500], pa.duration("ms")),
        id=pa.array(["a", "b"]).dictionary_encode(),
        x=pa.array([0.1, inf], pa.float32()),
        price=[Decimal("1.250"), None],
        gps=[{"lat": 4}, {"lat": 5}],
        blob=[b"\xff", b"\0"],
    )
    log = read(data, time="when", stream_column="id", columns="x,price,gps.lat")
    assert_equal((log.t[0], log.streams, log.y), (EPOCH + 0.25, ["a", "b"], [[0.1, 1.25, 4], [inf, nan, 5]]))
    assert read(data, time="since", columns="x").t == [1.5, 2.5]


@pytest.mark.parametrize(
    "pack", [str.encode, lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.encode())]
)
def test_a_gpx_track(read, pack):
    point = '<trkpt lon="11.5" lat="48.{0}"><ele>5{0}</ele><time>2024-03-05T10:00:0{0}Z</time>{1}</trkpt>'
    pulse = "<extensions><g:Point><g:hr>120</g:hr></g:Point></extensions>"
    head = '<metadata><time>2020-01-01T00:00:00Z</time></metadata><wpt lat="1" lon="2"/>'
    log = read(
        pack(gpx(f"{head}<trk><trkseg>{point.format(1, pulse)}</trkseg><trkseg>{point.format(2, '')}</trkseg></trk>"))
    )
    assert (log.columns, log.t) == (["lat", "lon", "ele", "hr"], [EPOCH + 1, EPOCH + 2])
    assert_equal(log.y, [[48.1, 11.5, 51, 120], [48.2, 11.5, 52, nan]])
    assert "waypoints" in log.notes[0]


@pytest.mark.parametrize(
    ("data", "module", "extra"),
    [(PACKED["xlsx"], "openpyxl", "excel"), (XLS, "xlrd", "excel"), (PACKED["parquet"], "pyarrow", "parquet")],
    ids=["xlsx", "xls", "parquet"],
)
def test_a_missing_extra_is_named(read, monkeypatch, data, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"needs {module}: in streamkf's folder, run pip install '\.\[{extra}\]'"):
        read(data)


LONG = "1" * 300_000
BEYOND = {
    "line": (gzip.compress(f"x\n{LONG}".encode()), "limit of 100000"),
    "layers": (gzip.compress(gzip.compress(gzip.compress(PACKED["gzip"]))), "limit of 3 layers"),
    "deep": (gpx("<a>" * 200 + "</a>" * 200), "nested more deeply"),
    "element": (gpx(f"<!--{LONG}-->"), "limit of 100000"),
    "entity": ('<?xml version="1.0"?><!DOCTYPE gpx [<!ENTITY a "1">]><gpx>&a;</gpx>', "DOCTYPE"),
    "other XML": ('<?xml version="1.0"?><kml></kml>', "'kml'. Only GPX"),
    "no track": (gpx('<rte><rtept lat="1" lon="2"/></rte>'), "no track points, only 1 route"),
    "cut XML": (gpx('<trk><trkpt lat="1" lon="2"/>'), "damaged or cut short"),
    "deep sheet": (with_sheet_changed(PACKED["xlsx"], b"<sheetData>", b"<a>" * 200), "nested more deeply"),
    "long cell": (with_sheet_changed(PACKED["xlsx"], b"1.5", LONG.encode()), "limit of 100000"),
    "long row": (parquet_of(x=[LONG]), "limit of 100000"),
    "ods": (zipped({"mimetype": "a"}), "Save it as .xlsx or CSV"),
}


@pytest.mark.parametrize("case", BEYOND)
def test_limits_hold_inside_any_packing(read, monkeypatch, case):
    monkeypatch.setattr(lines, "LONGEST_LINE", 100_000)
    with pytest.raises(InputError, match=BEYOND[case][1]):
        read(BEYOND[case][0])


def test_what_must_be_held_whole_has_a_limit(read, monkeypatch):
    monkeypatch.setattr(source, "LARGEST_PART", 300)
    for data in (PACKED["xlsx"], XLS, PACKED["gzip of parquet"]):
        with pytest.raises(InputError, match="limit of 300 bytes"):
            read(data)


def test_a_compressed_log_is_not_unpacked_at_once(tmp_path):
    (path := tmp_path / "log.gz").write_bytes(gzip.compress(b"1.5\n" * 5_000_000, 1))
    tracemalloc.start()
    opened = lines.Lines(path)
    first, peak = opened.read(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    opened.close()
    assert (first[0], peak < 8e6) == ("1.5", True)
