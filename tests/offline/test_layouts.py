"""Logs whose table is hard to find, as the command reads them. All of them are made up."""

import tarfile
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from streamkf.reader import LogReader, ReadOptions
from tests.offline.rig import LOGS, filtered, numbers, streamkf, suggested

WALK = "--model random-walk --error-bars"
STAMPS = [datetime(2024, 3, 5, 22) + timedelta(minutes=5 * k) for k in range(30)]
LEVELS = (20 + np.random.default_rng(0).normal(0, 0.1, 30)).round(2).tolist()


def read(path, *time):
    """Return the names of the measured columns, the steps between the stamps, and the notes."""
    notes = []
    with LogReader(path, ReadOptions(time=time), notes.append) as log:
        return log.columns, np.diff(np.concatenate([block.t for block in log])).round(6).tolist(), "\n".join(notes)


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("log.xlsx")
    return "log.xlsx"


@pytest.mark.parametrize(
    ("name", "time", "columns", "rows", "step", "note"),
    [
        ("date_and_time.xlsx", "Date,Time", ["temp"], 40, 300, ""),
        ("date_and_time.xls", "Date,Time", ["temp"], 40, 300, ""),
        ("usgs.rdb", "datetime", ["1_00060"], 40, 300, "line 4, above the data"),
        ("tektronix.csv", "4", ["5"], 40, 0.001, "beside the table"),
        ("libre.csv", "Device Timestamp", ["Historic Glucose mg/dL"], 40, 300, "up to line 2"),
        ("blank_header_cell.csv", "time", ["temp", "3", "twice"], 40, 300, ""),
        ("blank_header_cell.xlsx", "time", ["temp", "3", "twice"], 40, 300, ""),
        ("java_date.csv", "GPS Time", ["speed"], 40, 300, ""),
        ("past_midnight.xlsx", "time", ["temp"], 60, 300, ""),
        ("summary_below.xlsx", "time", ["temp"], 60, 300, "'Average', 'Min', 'Max'"),
        ("summary_beside.xlsx", "time", ["temp"], 60, 300, "beside the table"),
        ("pandas_index.parquet", "time", ["temp"], 60, 300, "'__index_level_0__' is left out"),
        ("mac_folder.zip", "time", ["temp"], 60, 300, ""),
    ],
)
def test_the_table_is_found_and_its_time_is_advised(name, time, columns, rows, step, note):
    table, said = filtered(WALK, str(LOGS / name))
    assert [column for column in table if not column.endswith("_std")] == [*columns, "status"]
    assert suggested(said)[-2:] == ["--time", time]
    found, steps, notes = read(LOGS / name, *time.split(","))
    assert (found, steps) == (columns, [step] * (rows - 1))
    assert note in notes


@pytest.mark.parametrize(("given", "first"), [("", {"CH1": 2.0, "CH2": 20.0}), ("--columns CH1", {"CH1": 2.0})])
def test_an_oscilloscopes_units_are_not_its_header(given, first):
    table, _ = filtered(f"--model random-walk {given}", str(LOGS / "rigol.csv"))
    assert {name: float(cells[0]) for name, cells in table.items() if name != "status"} == first


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("speed,torque,load\nrpm,Nm,%", ["speed", "torque", "load"]),
        ("speed,torque,load\n(1/min),[N m],-\nAvg,Avg,Smp", ["speed", "torque", "load"]),
        ("Engine,,\nspeed,torque,load", ["speed", "torque", "load"]),
        ("speed,,load", ["speed", "2", "load"]),
        ("speed,,,,load", ["speed", "2", "3", "4", "load"]),
        ("A title,,", ["1", "2", "3"]),
    ],
)
def test_the_header_is_the_line_that_names_the_columns_best(head, columns):
    Path("log.csv").write_text("\n".join([head, *(",".join([str(x)] * len(columns)) for x in LEVELS)]))
    with LogReader("log.csv", ReadOptions()) as log:
        assert (log.columns, next(iter(log)).y[:, 0].tolist()) == (columns, LEVELS)


@pytest.mark.parametrize(
    "form",
    [
        "%a %b %d %H:%M:%S CET %Y",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)",
        "%Y-%m-%dT%H:%M:%S+01:00[Europe/Paris]",
        "%b %d, %Y, %I:%M:%S\u202f%p",
    ],
)
def test_dates_as_java_and_javascript_print_them(form):
    rows = (f"{t.strftime(form)};{x}" for t, x in zip(STAMPS, LEVELS, strict=True))
    Path("log.csv").write_text("\n".join(["when;x", *rows]), encoding="utf-8")
    assert read("log.csv", "when")[:2] == (["x"], [300] * 29)


def test_a_date_cell_and_a_time_cell_are_advised_together_whatever_their_names():
    rows = [[t.date(), t.time(), x] for t, x in zip(STAMPS, LEVELS, strict=True)]
    assert suggested(filtered(WALK, workbook([["Datum", "Uhrzeit", "x"], *rows]))[1])[-1] == "Datum,Uhrzeit"
    assert read("log.xlsx", "Datum", "Uhrzeit")[1] == [300] * 29


def test_a_table_in_the_middle_of_a_sheet():
    rows = [[None, t, x] for t, x in zip(STAMPS, LEVELS, strict=True)]
    rows[0] += [None, "Max", 21]
    sheet = [[], [None, "Report"], [], [None, "time", "x", None, "Mean", 20.1], *rows, [], [None, "Summe", 600]]
    assert read(workbook(sheet), "time")[:2] == (["x"], [300] * 29)


@pytest.mark.parametrize("save", ["to_csv", "to_excel", "to_parquet"])
def test_the_index_of_a_pandas_frame_is_no_measurement(save):
    name = "log.xlsx" if save == "to_excel" else "log"
    getattr(pd.DataFrame({"time": STAMPS, "x": LEVELS}).iloc[[0, 2, 3, 7, 8, 20]], save)(name)
    assert read(name, "time")[:2] == (["x"], [600, 300, 1200, 300, 3600])


@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_an_archives_log_is_found_among_larger_files(kind):
    files = {
        "README.txt": b"Measured in 2024, with 3 sensors at 10 Hz.\n" * 500,
        "about.txt": b"A long description.\n" * 500,
        "photo.jpg": b"\xff\xd8\xff\xe0" + np.random.default_rng(0).bytes(50_000),
        "a.csv": b"t,x\n0,1.5\n2,1.6\n",
    }
    with zipfile.ZipFile("log", "w") if kind == "zip" else tarfile.open("log", "w:gz") as archive:
        for name, data in files.items():
            Path(name).write_bytes(data)
            archive.write(name) if kind == "zip" else archive.add(name)
    columns, steps, notes = read("log", "t")
    assert (columns, steps, "'a.csv' is read" in notes) == (["x"], [2], True)


def test_formulas_without_saved_values_are_named_as_the_cause():
    result = streamkf("filter --time time", str(LOGS / "unsaved_formulas.xlsx"))
    assert (result.code, "have no saved values" in result.err) == (2, True)


def test_a_note_is_given_once_and_not_once_a_column():
    assert filtered(f"{WALK} --time t", str(LOGS / "many_degrees.csv"))[1].count("Windows-1252") == 1


def test_trouble_above_the_table_names_the_lines_to_skip():
    rows = [f"{k / 2},{x}" for k, x in enumerate(LEVELS)]
    Path("log.csv").write_text("\n".join(["gain,offset", "1.5,0.25", "2.5,n.c.", "t,x", *rows]))
    result = streamkf(f"filter log.csv {WALK} --columns 2")
    assert (result.code, "give --skip-lines 3" in result.err) == (2, True)
    table, _ = filtered(f"log.csv {WALK} --columns 2 --skip-lines 3")
    assert (len(table["x"]), numbers(table, "x")[0, 0]) == (30, pytest.approx(LEVELS[0]))
