"""One sheet of an Excel workbook, as CSV with a line for each row."""

import csv
import io
import warnings
import zipfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from datetime import timedelta
from itertools import islice
from typing import IO, Any

from streamkf.reader.markup import records
from streamkf.reader.numbers import is_number
from streamkf.reader.source import LARGEST_PART, Source

ROWS_JUDGED = 50  # of each sheet, to tell a table from a cover page
WIDEST_PADDED = 256  # columns: a stray format can make a sheet claim thousands

Rows = Iterator[Sequence[Any]]


def read_xlsx(file: IO[bytes], archive: zipfile.ZipFile, source: Source) -> Iterator[bytes]:
    """The library streams a sheet but holds other parts whole, and has no limits, so every part is checked first."""
    openpyxl = source.library("openpyxl", "excel")
    for part in archive.infolist():
        if part.filename.endswith((".xml", ".rels")) and not part.filename.startswith(("xl/calc", "xl/pivot")):
            source.require_small(0 if part.filename.startswith("xl/worksheets/") else part.file_size)
            with archive.open(part) as inside:
                deque(records(inside, source, ("row", "si")), maxlen=0)

    def rows(name: str) -> Rows:
        sheet = book[name]
        width = min(sheet.max_column or 0, WIDEST_PADDED)
        sheet.reset_dimensions()  # some writers state too few rows, and the library would stop there
        return ([*row, *[None] * (width - len(row))] for row in sheet.iter_rows(values_only=True))

    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
    with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
        yield from _as_csv({sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}, rows, source)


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

    yield from _as_csv({sheet.name: not sheet.visibility for sheet in book.sheets()}, rows, source)


def _as_csv(visible: dict[str, bool], rows: Callable[[str], Rows], source: Source) -> Iterator[bytes]:
    def filled(name: str) -> int:
        return sum(any(is_number(_text(cell)) for cell in row) for row in islice(rows(name), ROWS_JUDGED))

    names = list(visible)
    chosen = rows(names[source.choose("sheet", names, [filled(name) * visible[name] for name in names])])
    source.separator, width = ",", 1
    while batch := list(islice(chosen, 256)):
        text, width = io.StringIO(), max(width, *map(len, batch))
        csv.writer(text).writerows([*map(_text, row), *[""] * (width - len(row))] for row in batch)
        yield text.getvalue().encode(errors="replace")


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return "" if value is None else " ".join(str(value).splitlines())
