"""One sheet of an Excel workbook, as CSV with a line for each row."""

import csv
import io
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from datetime import datetime, time, timedelta
from itertools import islice
from typing import IO, Any

from streamkf.reader.cells import quoted
from streamkf.reader.numbers import is_number
from streamkf.reader.source import LARGEST_PART, Source
from streamkf.reader.xml_records import elements

ROWS_JUDGED = 50  # of each sheet, to tell a table from a cover page
WIDEST_PADDED = 256  # columns: a stray format can make a sheet claim thousands
_DAY_ZERO = {1900: datetime(1899, 12, 31), 1904: datetime(1904, 1, 1)}

Rows = Iterator[Sequence[Any]]


def read_xlsx(file: IO[bytes], archive: zipfile.ZipFile, source: Source) -> Iterator[bytes]:
    """The library streams a sheet but holds other parts whole, and has no limits, so every part is checked first."""
    openpyxl = source.library("openpyxl", "excel")
    formulas: dict[str, Counter[str]] = {}  # how often each part's formulas have no value, 0, or another
    for part in archive.infolist():
        if part.filename.endswith((".xml", ".rels")) and not part.filename.startswith(("xl/calc", "xl/pivot")):
            source.require_small(0 if part.filename.startswith("xl/worksheets/") else part.file_size)
            with archive.open(part) as inside:
                cells = (cell for _, cell in elements(inside, source, ("row", "si"), inner="c") if "f" in cell)
                values = (cell.get("v", "text" * (cell.get("t") == "str")) for cell in cells)
                formulas[part.filename] = Counter(value if value in ("", "0") else "other" for value in values)

    def question_formulas(name: str) -> None:
        """A program that writes formulas without working them out saves no value for them, or else 0."""
        found = formulas.get(book[name]._worksheet_path, Counter())
        if found[""] or (found["0"] > 1 and not found["other"]):
            what = "have no saved values, so their cells are empty" if found[""] else "all have the saved value 0"
            cure = "To work them out, open the file in a spreadsheet and save it"
            source.notes.append(f"formulas in sheet {quoted(name)} {what}. {cure}")

    def rows(name: str) -> Rows:
        sheet = book[name]
        width = min(sheet.max_column or 0, WIDEST_PADDED)
        sheet.reset_dimensions()  # some writers state too few rows, and the library would stop there
        return ([*row, *[None] * (width - len(row))] for row in sheet.iter_rows(values_only=True))

    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
    with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
        name = _choose({sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}, rows, source)
        question_formulas(name)
        yield from _as_csv(rows(name), source)


def read_xls(file: IO[bytes], source: Source) -> Iterator[bytes]:
    xlrd = source.library("xlrd", "excel")
    data = file.read(LARGEST_PART + 1)
    source.require_small(len(data))
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return repr(cell.value).removesuffix(".0")
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(name: str) -> Rows:
        return (list(map(value, row)) for row in book.sheet_by_name(name).get_rows())

    yield from _as_csv(
        rows(_choose({sheet.name: not sheet.visibility for sheet in book.sheets()}, rows, source)), source
    )


def _choose(visible: dict[str, bool], rows: Callable[[str], Rows], source: Source) -> str:
    def filled(name: str) -> int:
        return sum(any(is_number(_text(cell)) for cell in row) for row in islice(rows(name), ROWS_JUDGED))

    names = list(visible)
    return names[source.choose("sheet", names, [filled(name) * visible[name] for name in names])]


def _as_csv(rows: Rows, source: Source) -> Iterator[bytes]:
    source.separator, width, rows = ",", 1, _past_midnight(rows)
    while batch := list(islice(rows, 256)):
        text, width = io.StringIO(), max(width, *map(len, batch))
        csv.writer(text).writerows([*map(_text, row), *[""] * (width - len(row))] for row in batch)
        yield text.getvalue().encode(errors="replace")


def _past_midnight(rows: Rows) -> Rows:
    """A time of day that runs on comes as a date in the first days of the workbook's calendar, 1900 or 1904."""
    clocks: set[int] = set()
    for row in map(list, rows):
        clocks.update(i for i, cell in enumerate(row) if isinstance(cell, time))
        for i in clocks:
            if i < len(row) and isinstance(cell := row[i], datetime) and cell.year in _DAY_ZERO:
                dated = any(isinstance(other, datetime) and other.year not in _DAY_ZERO for other in row)
                days = 0 if dated else (cell - _DAY_ZERO[cell.year]).days
                row[i] = f"{24 * days + cell.hour:02}{cell.time().isoformat()[2:]}"
        yield row


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return "" if value is None else " ".join(str(value).splitlines())
