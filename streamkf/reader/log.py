"""A log as blocks of arrays."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.reader.block import Block, stream_names
from streamkf.reader.cells import CellError, Cells, quoted, trim, undecoded
from streamkf.reader.date_parts import Parts
from streamkf.reader.default_columns import ROWS_JUDGED, choose, filled_cells
from streamkf.reader.lines import Lines
from streamkf.reader.names import as_typed, matches, spellings
from streamkf.reader.newest_first import oldest_first
from streamkf.reader.numbers import Numbers, marks_that_fit, proven_mark
from streamkf.reader.opening import open_table
from streamkf.reader.options import INTERCEPT, NO_COLUMN, Notify, ReadOptions
from streamkf.reader.times import Times

LARGEST_INPUT = 1e100  # the filter's own limit. A wild measurement is an outlier, but an input cannot be checked


class LogReader:
    """Reads a log from a path, "-" for standard input, or open `Lines`. Iterate once, for `Block`s.

    Opening it reads up to the first data row. Memory is constant, and a block holds whatever rows have arrived.
    Anything unreadable or ambiguous raises an InputError that names the line and the cause.
    With `by_track`, each of a file's several tracks is a stream.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | Lines,
        options: ReadOptions,
        notify: Notify = lambda note: None,
        by_track: bool = False,
    ) -> None:
        self.lines = path if isinstance(path, Lines) else Lines(path, options.encoding)
        """Has the log's `name`, its `size` and the `position` reached, and whether it is `live` or `idle`."""
        self._notify, self._lacked, self._asked = cache(notify), False, options
        self._spare: tuple[int, ...] = ()
        self._observe: Callable[[Block, dict[int, list[str]]], None] = lambda block, cells: None
        try:
            self._table, self._options = open_table(self.lines, options, self._notify)
            self.tracks = self.lines.source.tracks if by_track and not options.stream_columns else None
            """The stream column that the format implies, if it does."""
            if self.tracks:
                self._notify("the file has several tracks. Each starts afresh, and the column 'track' names it")
                self._options = replace(self._options, stream_column=self.tracks)
            try:
                self._choose_columns()
            except InputError as error:
                raise InputError(f"{error}{self.lines.source.doubt()}") from None
        except BaseException:
            self.close()
            raise

    def _choose_columns(self) -> None:
        options, table = self._options, self._table
        self._labels: dict[int, str] = {}
        self._u, self._t = self._find(options.inputs), self._find(options.time)
        self._stream, self._y = self._find(options.stream_columns), self._find(options.columns)
        self._H = [i for name in options.regressors for i in self._optional(name, INTERCEPT)]
        found = {name: self._optional(name, NO_COLUMN) for name in dict.fromkeys(options.accuracy)}
        self._accuracy = [i for name in options.accuracy for i in found[name]]
        self.names = table.names
        """Of all the log's columns."""
        self.choice = choose(table, set(self._labels), options, self._notify, self.lines.name)
        """What was made of the columns that were not asked for."""
        self._y = self._y or self.choice.measured
        self._labels |= {i: self._own_name(i) for i in self.choice.measured}
        if len(self._accuracy) not in (0, 1, len(self._y)):
            raise InputError(
                f"--accuracy needs one column, or one for each of the {len(self._y)} measured, got "
                f"{len(self._accuracy)}. Give {NO_COLUMN} for a column that has none"
            )
        if self._H and len(self._y) > 1:
            raise InputError(f"--regressors explain one column, but {len(self._y)} are read. Choose with --columns")
        self.columns = [self._labels[i] for i in self._y]
        """The names of the measurements: as the user typed them, or else as the log has them."""
        self.inputs = [self._labels[i] for i in self._u]
        self.accuracy = [NO_COLUMN if i is None else self._labels[i] for i in self._accuracy]
        self.regressors = [INTERCEPT if i is None else self._labels[i] for i in self._H]
        self.time_name = " ".join(self._labels[i] for i in self._t) or None
        self.stream_columns = [self._labels[i] for i in self._stream]

        self._usual_mark = proven_mark(cell for row in table.sample[:ROWS_JUDGED] for cell in row)
        # A sensor may send 0 for "no reading", but an input of 0 is a heater that is off.
        not_zero = tuple(value for value in options.missing if not marks_that_fit(value) or value.strip("+-0.,"))
        self._numbers = {i: self._number_reader(options.missing, self._notify) for i in (*self._y, *self._accuracy)}
        self._numbers |= {i: self._number_reader(not_zero, self._notify) for i in (*self._u, *self._H)}
        self._times, self._read_times = self.clock(self._t, self._notify)

    def _number_reader(self, missing: tuple[str, ...], notify: Notify) -> Numbers:
        stated, separator = self._options.decimal, self._table.separator
        return Numbers(stated=stated, usual=self._usual_mark, separator=separator, missing=missing, notify=notify)

    def clock(
        self, positions: Sequence[int], notify: Notify
    ) -> tuple[Times, Callable[[dict[int, list[str]]], tuple[Array, list[str]]]]:
        """Return a reader of these columns as the time, and the function that gives it a block's cells."""
        table, options = self._table, self._options
        parts = Parts([table.names[i] for i in positions]) if len(positions) > 1 else None
        label = " ".join(f"{spellings(table.names[i])[0]} {spellings(table.units[i])[0]}" for i in positions)
        unit = options.time_unit or (parts.unit if parts else None)
        times = Times(label, self._number_reader((), notify), unit, options.date_order, notify)
        return times, lambda cells: times.read(
            parts.join([cells[i] for i in positions]) if parts else cells[positions[0]]
        )

    def observe(self, positions: Sequence[int], observer: Callable[[Block, dict[int, list[str]]], None]) -> None:
        """Show `observer` each block in the log's own order, with the cells of these further columns."""
        self._spare, self._observe = tuple(positions), observer

    def again(self) -> "LogReader | None":
        """Return a silent reader of the same log from its start, if it can be read twice."""
        lines = self.lines.again()
        return LogReader(lines, self._asked, by_track=bool(self.tracks)) if lines else None

    def keep(self, places: list[int]) -> None:
        """Read only these of the measured columns, in this order."""
        if len(self._accuracy) > 1:
            self._accuracy, self.accuracy = [self._accuracy[k] for k in places], [self.accuracy[k] for k in places]
        self.choice.unnamed.extend(name for k, name in enumerate(self.columns) if k not in places)
        self._y, self.columns = [self._y[k] for k in places], [self.columns[k] for k in places]

    def typed(self, places: Sequence[int]) -> list[str]:
        """Return what to give --columns for these of the measured columns."""
        return [as_typed(self._y[k], self.names) for k in places]

    @property
    def time_unit(self) -> str | None:
        """How the time column is read: "date", "s", "ms" and so on. None before the first stamp."""
        return self._times.unit

    def __iter__(self) -> Iterator[Block]:
        return self.in_time_order(self.as_written())

    def in_time_order(self, blocks: Iterator[Block]) -> Iterator[Block]:
        return oldest_first(blocks, self._notify) if self._t and self.lines.size else blocks

    def as_written(self) -> Iterator[Block]:
        table, positions = self._table, list({*self._labels, *self._spare})
        others = any(
            name or filled_cells(table, i, self._options) for i, name in enumerate(table.names) if i not in self._y
        )
        for cells in table.batches(positions, gaps_are_empty_rows=not others):
            columns = dict(zip(positions, cells.columns, strict=True))
            self._observe(block := self._block(cells, columns), columns)
            yield block
        self.lines.source.tell(self._notify)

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

    def _optional(self, name: str, none: str) -> list[int | None]:
        return [None] if name == none and not matches(name, self._table.names) else [*self._find((name,))]

    def _own_name(self, position: int) -> str:
        name = self._table.names[position]
        if undecoded(name):
            self._notify("the names of the columns are read as Windows-1252. If they are not, give --encoding")
        return spellings(name)[0] or str(position + 1)

    def _block(self, cells: Cells, columns: dict[int, list[str]]) -> Block:
        def matrix(positions: Sequence[int | None], none: float = np.nan) -> Array:
            values = np.full((len(cells.lines), len(positions)), none)
            for k, i in enumerate(positions):
                if i is not None:
                    with self._blame(cells, i):
                        values[:, k] = self._numbers[i].read(columns[i])
                        self._require_usable(i, values[:, k], columns[i])
            return values

        t = stamps = streams = None
        if self._t:
            with self._blame(cells, self._t[0]):
                t, stamps = self._read_times(columns)
        if self._stream:
            with self._blame(cells, self._stream[0]):
                streams = stream_names([columns[i] for i in self._stream])
        y, u, H = matrix(self._y), matrix(self._u) if self._u else None, matrix(self._H, 1.0) if self._H else None
        accuracy = matrix(self._accuracy * (len(self._y) // len(self._accuracy))) if self._accuracy else None
        if accuracy is not None:
            self._require_accuracy(accuracy, y, cells, columns)
        if H is not None and (lacking := np.isnan(H).any(axis=1)).any():
            if not self._lacked:
                self._notify(f"line {cells.lines[int(lacking.argmax())]} lacks a regressor. Such rows count as missing")
            y[lacking], H[lacking], self._lacked = np.nan, np.nan, True
        return Block(y, u, t, streams, np.array(cells.lines), stamps, accuracy, H)

    def _require_usable(self, position: int, values: Array, texts: list[str]) -> None:
        if position in self._u or position in self._H:
            for index in np.flatnonzero(np.abs(values) >= LARGEST_INPUT)[:1]:
                kind = "input" if position in self._u else "regressor"
                raise CellError(index, texts[index], f"is no {kind}: one must be below {LARGEST_INPUT:g}")

    def _require_accuracy(self, accuracy: Array, y: Array, cells: Cells, columns: dict[int, list[str]]) -> None:
        """A receiver without a reading often states an accuracy of 0, which is dropped with it."""
        wrong = (accuracy <= 0) | (accuracy >= LARGEST_INPUT)
        for row, channel in np.argwhere(wrong & ~np.isnan(y))[:1]:
            position = self._accuracy[channel % len(self._accuracy)]
            assert position is not None
            with self._blame(cells, position):
                cause = "is no standard deviation: one is above 0. If it means that none is known, give --missing"
                raise CellError(row, columns[position][row], cause)
        accuracy[wrong] = np.nan

    @contextmanager
    def _blame(self, cells: Cells, position: int) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise self.lines.error(
                cells.lines[error.index], f"in column {quoted(self._labels[position])}, {error}"
            ) from None
