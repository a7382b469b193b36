"""A log as blocks of arrays."""

import os
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.reader.cells import CellError, Cells, Table, plain, quoted, trim, undecoded
from streamkf.reader.delimited import Delimited
from streamkf.reader.json_lines import JsonLines, is_json
from streamkf.reader.layout import find_layout
from streamkf.reader.lines import CHUNK, Lines
from streamkf.reader.names import is_position, is_time_name, matches, spellings
from streamkf.reader.numbers import Numbers, is_missing, marks_that_fit, proven_mark
from streamkf.reader.options import Notify, ReadOptions
from streamkf.reader.times import Times

HEAD_LINES = 1000  # the layout is found from these: more than any instrument's preamble
PAUSE = 0.1  # seconds of silence after which a pipe's writer counts as slow, and its first rows must do
LARGEST_INPUT = 1e100  # the filter's own limit. A wild measurement is an outlier, but an input cannot be checked
ROWS_JUDGED = 200  # rows that show which columns hold numbers, and their decimal mark


class Block(NamedTuple):
    """N data rows, at least one. Missing numbers are NaN. A field is None if its columns were not asked for."""

    y: Array
    """(N, m) measurements."""
    u: Array | None
    """(N, p) inputs."""
    t: Array | None
    """(N,) seconds."""
    streams: list[str] | None
    lines: NDArray[np.int64]
    """The line on which each row starts, from 1."""
    stamps: list[str] | None
    """The time column as it was written, but with a decimal point."""


class LogReader:
    """Reads CSV, TSV or JSON lines from a path, "-" for standard input, or open `Lines`. Iterate once, for `Block`s.

    Opening it reads up to the first data row. Memory is constant, and a block holds whatever rows have arrived.
    Anything unreadable or ambiguous raises an InputError that names the line and the cause.
    """

    def __init__(
        self, path: str | os.PathLike[str] | Lines, options: ReadOptions, notify: Notify = lambda note: None
    ) -> None:
        self.lines = path if isinstance(path, Lines) else Lines(path, options.encoding)
        """Has the log's `name`, its `size` and the `position` reached, and whether it is `live` or `idle`."""
        self._options, self._notify = options, notify
        try:
            self._table = _open_table(self.lines, options, notify)
            self._choose_columns()
        except BaseException:
            self.close()
            raise

    def _choose_columns(self) -> None:
        options, table = self._options, self._table
        self._labels: dict[int, str] = {}
        self._u, self._t = self._find(options.inputs), self._find(options.time)
        self._stream = self._find((options.stream_column,) if options.stream_column else ())
        self._y = self._find(options.columns) or self._columns_of_numbers()
        if len(self._t) > 2 or len(self._stream) > 1:
            raise InputError("--time takes one column, or a date and a time of day, and --stream-column takes one")
        self.columns = [self._labels[i] for i in self._y]
        """The names of the measurements: as the user typed them, or else as the log has them."""
        self.inputs = [self._labels[i] for i in self._u]
        self.time_name = " ".join(self._labels[i] for i in self._t) or None
        self.stream_name = self._labels[self._stream[0]] if self._stream else None

        usual = proven_mark(cell for row in table.sample[:ROWS_JUDGED] for cell in row)

        def numbers(missing: tuple[str, ...]) -> Numbers:
            separator, notify = table.separator, self._notify
            return Numbers(stated=options.decimal, usual=usual, separator=separator, missing=missing, notify=notify)

        # A sensor may send 0 for "no reading", but an input of 0 is a heater that is off.
        not_zero = tuple(value for value in options.missing if not marks_that_fit(value) or value.strip("+-0.,"))
        self._numbers = {i: numbers(options.missing) for i in self._y} | {i: numbers(not_zero) for i in self._u}
        label = " ".join(f"{spellings(table.names[i])[0]} {spellings(table.units[i])[0]}" for i in self._t)
        self._times = Times(label, numbers(()), options.time_unit, options.date_order)

    @property
    def time_unit(self) -> str | None:
        """How the time column is read: "date", "s", "ms" and so on. None before the first stamp."""
        return self._times.unit

    def __iter__(self) -> Iterator[Block]:
        positions = list(self._labels)
        others = [i for i, name in enumerate(self._table.names) if i not in self._y and (name or self._cells_of(i))]
        for cells in self._table.batches(positions, gaps_are_empty_rows=not others):
            yield self._block(cells, dict(zip(positions, cells.columns, strict=True)))

    def close(self) -> None:
        self.lines.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _find(self, wanted: tuple[str, ...]) -> list[int]:
        positions = []
        for name in wanted:
            found = self._table.find(name)
            for i in found:
                if i in self._labels:
                    raise InputError(f"column {quoted(name)} of {self.lines.name} is given twice")
                self._labels[i] = trim(name) if matches(name, self._table.names) == [i] else self._own_name(i)
            positions += found
        return positions

    def _own_name(self, position: int) -> str:
        name = self._table.names[position]
        if undecoded(name):
            self._notify(f"the name of column {position + 1} is read as Windows-1252. If it is not, give --encoding")
        return spellings(name)[0] or str(position + 1)

    def _cells_of(self, position: int) -> list[str]:
        cells = [row[position] for row in self._table.sample if position < len(row)]
        return [cell for cell in cells if not is_missing(cell) and trim(cell) not in self._options.missing][
            :ROWS_JUDGED
        ]

    def _columns_of_numbers(self) -> list[int]:
        names, found = self._table.names, []
        for i, name in enumerate(names):
            cells = self._cells_of(i)
            is_index = i == 0 and not name and any(names)
            if (
                i in self._labels
                or is_index
                or 2 * sum(bool(marks_that_fit(plain(cell))) for cell in cells) <= len(cells)
            ):
                continue
            if not is_time_name(name):
                found.append(i)
            elif not self._t:
                self._notify(f"column {quoted(name)} is left out. If it is the time, give it with --time")
        if not found:
            raise InputError(f"{self.lines.name} has no column of numbers to filter. Name one with --columns")
        self._labels |= {i: self._own_name(i) for i in found}
        return found

    def _block(self, cells: Cells, columns: dict[int, list[str]]) -> Block:
        def matrix(positions: list[int]) -> Array:
            values = np.empty((len(cells.lines), len(positions)))
            for k, i in enumerate(positions):
                with self._blame(cells, i):
                    values[:, k] = self._numbers[i].read(columns[i])
                    for index in np.flatnonzero(np.abs(values[:, k]) >= LARGEST_INPUT)[:1] if i in self._u else ():
                        raise CellError(index, columns[i][index], f"is no input: one must be below {LARGEST_INPUT:g}")
            return values

        t = stamps = streams = None
        if self._t:
            parts = [columns[i] for i in self._t]
            text = parts[0] if len(parts) == 1 else [f"{trim(a)} {trim(b)}" for a, b in zip(*parts, strict=True)]
            with self._blame(cells, self._t[0]):
                t, stamps = self._times.read(text)
        for i in self._stream:
            with self._blame(cells, i):
                streams = _stream_names(columns[i])
        return Block(matrix(self._y), matrix(self._u) if self._u else None, t, streams, np.array(cells.lines), stamps)

    @contextmanager
    def _blame(self, cells: Cells, position: int) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise self.lines.error(
                cells.lines[error.index], f"in column {quoted(self._labels[position])}, {error}"
            ) from None


def _stream_names(cells: list[str]) -> list[str]:
    names = {cell: unicodedata.normalize("NFC", trim(cell)) for cell in dict.fromkeys(cells)}
    for cell, name in names.items():
        if not name:
            raise CellError(cells.index(cell), cell, "is empty, but every row needs its stream's name")
        if undecoded(name):
            raise CellError(cells.index(cell), cell, "is not UTF-8. Give the code page, such as --encoding cp1252")
    return [names[cell] for cell in cells]


def _open_table(lines: Lines, options: ReadOptions, notify: Notify) -> Table:
    """Read the head of the log, find its format, and put the head back."""
    while lines.number <= options.skip_lines and (batch := lines.read()):
        lines.unread(batch[len(batch) - max(lines.number - 1 - options.skip_lines, 0) :])
    head: list[str] = []
    while True:
        head += lines.read()
        deadline = time.monotonic() + 5 * PAUSE
        while (
            not _is_full(head, lines)
            and (not lines.live or time.monotonic() < deadline)
            and (batch := lines.read(PAUSE))
        ):
            head += batch
        final = _is_full(head, lines) or lines.ended
        lines.unread(head)
        if table := _recognise(lines, head[:HEAD_LINES], options, notify, final):
            return table
        lines.read()


def _is_full(head: list[str], lines: Lines) -> bool:
    """Very wide rows fill the head early, to keep its memory small."""
    return len(head) >= HEAD_LINES or (len(head) > 20 and sum(map(len, head)) > 4 * CHUNK)


def _recognise(lines: Lines, head: list[str], options: ReadOptions, notify: Notify, final: bool) -> Table | None:
    """Return the table, or None if lines that are still to come may change the answer."""
    if is_json(head) and not options.separator:
        table = JsonLines(lines, head)
        return table if final or (table.names and all(map(table.has, options.wanted))) else None
    layout = find_layout(head, options)
    named = all(is_position(name) or matches(name, layout.names) for name in options.wanted)
    if not final and not (layout.sample and (named or len(layout.sample) > 3)):
        return None
    if not layout.sample:
        binary = any("\0" in line for line in head)
        raise InputError(f"{lines.name} {'is not a text file' if binary else 'has no data rows'}")
    return Delimited(lines, layout, notify)
