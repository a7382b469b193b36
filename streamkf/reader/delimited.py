"""CSV, TSV and their relatives."""

import csv
from collections.abc import Iterator, Sequence

from streamkf.reader.cells import Cells, Skipped, listed, quoted, trim
from streamkf.reader.layout import (
    LINES_JUDGED,
    LOOSE_NUMBER,
    Layout,
    Row,
    is_label,
    is_remark,
    is_value,
    is_word,
    shape,
    split,
)
from streamkf.reader.lines import Lines
from streamkf.reader.names import fold, locate
from streamkf.reader.numbers import is_missing, is_number
from streamkf.reader.options import Notify, ReadOptions

_NUMBER_STARTS = frozenset("0123456789-+.")
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "average", "avg", "mean", "median", "min", "max"})
_TOTALS |= {"minimum", "maximum", "count", "std", "stdev", "std dev"}
MOST_TOTALS = 30  # different ones below a table
MOST_HELD = 10_000  # rows kept back in case they are only the table's tail; more than that are data


class Delimited:
    """The rows of a table. `lines` must stand at the first line of the head from which `layout` was found."""

    def __init__(self, lines: Lines, layout: Layout, options: ReadOptions, notify: Notify) -> None:
        self.names, self.units = layout.names, layout.units
        self.separator: str | None = layout.separator
        self._lines, self._layout, self._options, self._notify = lines, layout, options, notify
        self._header = [fold(name) for name in layout.names] if layout.header is not None else None
        named = (i + 1 for i, name in enumerate(self.names) if name or layout.note)
        self._named = max(named, default=len(self.names))
        firsts = [row[0] for row in layout.sample[:200] if any(map(is_value, row))]
        self._labels = {trim(cell) for cell in firsts if is_word(cell, options)}
        self._starts_with_names = 2 * sum(trim(cell) in self._labels for cell in firsts) > len(firsts)
        self._skipped = Skipped(notify)
        self._held: list[tuple[int, Row]] = []
        self._totals = set(_TOTALS)
        self._said: set[str] = set()
        self._blank_line: int | None = None
        self._pass_preamble()
        self.sample = [row for row in layout.sample if not self._is_message(row)]
        while len(self.sample) > 1 and self._may_be_total(_lead(self.sample[-1])):
            self.sample.pop()

    def find(self, wanted: str) -> list[int]:
        return [locate(wanted, self.names, self._lines.name)]

    def batches(self, positions: list[int], gaps_are_empty_rows: bool) -> Iterator[Cells]:
        width = len(self.names)
        while batch := self._lines.read():
            if cells := self._split_ordinary(batch):
                yield Cells(
                    range(self._lines.number - len(batch), self._lines.number), [cells[i::width] for i in positions]
                )
                continue
            numbers, rows = self._sift(*self._split(batch), gaps_are_empty_rows)
            if rows:
                yield Cells(numbers, [[row[i] for row in rows] for i in positions])
        self._skipped.tell()
        if totals := {number: _lead(row) for number, row in self._held if any(map(trim, row))}:
            place = "line {} is skipped: it is" if len(totals) == 1 else "lines {} to {} are skipped: they are"
            self._notify(f"{place.format(min(totals), max(totals))} the table's {listed([*totals.values()])}")

    def _pass_preamble(self) -> None:
        first, head, layout = self._lines.number, self._lines.read(), self._layout
        self._lines.unread(head[layout.start :])
        self._valued = shape([x for x in head[layout.start :][:LINES_JUDGED] if not is_remark(x)], layout.separator)[1]
        self._details = {trim(cell) for line in head[: layout.start] for cell in split(line, layout.separator)[:1]}
        if layout.note:
            self._notify(layout.note)
        # If a line that could be a header comes soon, an error down to there is likely no fault of the table.
        for index, line in enumerate(head[layout.start :][:LINES_JUDGED], layout.start):
            row = split(line, layout.separator)
            words = [i < len(row) and is_word(row[i], self._options) for i in self._valued]
            if len(words) > 1 and all(words) and not is_remark(line) and not self._repeats_header(row):
                self._lines.source.later_header = first + index
        skipped = [first + i for i in range(layout.start) if i != layout.header and not is_remark(head[i])]
        self._lines.source.preamble = bool(skipped) or not self._valued
        if len(skipped) == 1:
            self._notify(f"line {skipped[0]}, above the data, is skipped: {quoted(head[skipped[0] - first])}")
        elif skipped:
            self._notify(f"{len(skipped)} lines above the data are skipped, up to line {skipped[-1]}")

    def _split_ordinary(self, batch: list[str]) -> list[str] | None:
        """Return all cells in one list if every line is one full data row, as in nearly every batch."""
        separator, width, text = self._layout.separator, len(self.names), "\n".join(batch)
        if self._held or self._blank_line:
            return None
        if '"' in text or separator == " ":
            cells, lines = [], map(str.strip, batch) if separator == " " else batch
            try:
                for row in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
                    if len(row) != width:
                        return None
                    cells += row
            except csv.Error:
                return None
        elif {line.count(separator) for line in batch} == {width - 1}:
            cells = text.replace("\n", separator).split(separator)
        else:
            return None
        labels = {cell for cell in cells[::width] if cell.lstrip()[:1] not in _NUMBER_STARTS}
        odd = any(map(self._may_not_be_data, labels))
        return cells if len(cells) == width * len(batch) and not odd else None

    def _may_not_be_data(self, first_cell: str) -> bool:
        heads = self._header is not None and fold(first_cell) == self._header[0]
        wordy = not self._starts_with_names and is_word(first_cell, self._options)
        return heads or wordy or first_cell.startswith("#") or is_remark(first_cell) or self._may_be_total(first_cell)

    def _may_be_total(self, lead: str) -> bool:
        return _as_total(lead) in self._totals or (self._layout.clocked and is_label(lead, self._options))

    def _split(self, batch: list[str]) -> tuple[Sequence[int], list[Row]]:
        """Return each record's first line number and its cells. A remark has no cells."""
        separator, first = self._layout.separator, self._lines.number - len(batch)
        numbers: list[int] = []
        rows: list[Row] = []
        taken = 0

        def feed() -> Iterator[str]:
            nonlocal taken
            while True:
                if taken == len(batch):  # a quoted cell goes on in the next batch
                    batch.extend(self._lines.read())
                if taken == len(batch):
                    return
                taken += 1
                yield batch[taken - 1].strip(" ") + "\n"

        records = csv.reader(feed(), delimiter=separator, skipinitialspace=True, strict=True)
        while taken < len(batch):
            start, line = taken, batch[taken]
            numbers.append(first + start)
            if self._is_comment(line):
                rows.append([])
                taken += 1
                continue
            if '"' not in line:
                rows.append(split(line, separator))
                taken += 1
                continue
            try:
                rows.append(next(records))
            except csv.Error as error:
                if taken > start + 1 or line.count('"') % 2:
                    raise self._lines.error(first + start, f"a quotation mark is not closed ({error})") from None
                rows.append(split(line, separator))  # only text after a closing quote
        return numbers, rows

    def _is_comment(self, line: str) -> bool:
        """A full row that starts with a name such as #pump or #1 is data. One that was commented out is not."""
        if not line.startswith("#") or line.startswith("# "):
            return is_remark(line)
        first, *rest = split(line, self._layout.separator)
        if is_missing(first):
            return False
        named = self._starts_with_names or not is_value(first[1:])
        return not (named and 1 + len(rest) == len(self.names) and any(map(is_value, rest)))

    def _sift(self, numbers: Sequence[int], rows: list[Row], gaps_are_empty_rows: bool) -> tuple[list[int], list[Row]]:
        """Drop the rows that are not data, and bring the others to the header's width."""
        kept: list[tuple[int, Row]] = []
        width = len(self.names)
        for number, row in zip(numbers, rows, strict=True):
            label = trim(row[0]) if row else ""
            empty = not label and not any(map(trim, row))
            if empty and not (gaps_are_empty_rows and len(row) >= self._named):
                if width == 1 and gaps_are_empty_rows:
                    self._blank_line = self._blank_line or number
                continue
            if self._repeats_header(row):
                continue
            if self._is_message(row):
                advice = ". If it marks a missing sample, give it with --missing" * (width == 1)
                if self._header is None and len(row) >= max(width, 2):
                    self._lines.source.later_header = number
                if self._lines.source.later_header == number:
                    advice = f". If it is the header, give --skip-lines {number - 1}"
                self._skipped.add(number, self._layout.separator.join(row), advice)
                continue
            entry = number, row if len(row) == width else self._fit(number, row)
            # Below a total, any row without a value at its start may be one more. But no total comes twice.
            total, held = _lead(row), [_lead(each) for _, each in self._held[-MOST_TOTALS:]]
            tail = self._may_be_total(total) or (any(held) and 0 in self._valued and not is_value(label))
            if (width > 1 if empty else tail and total not in held) and len(self._held) < MOST_HELD:
                self._held.append(entry)
                continue
            if self._held or self._blank_line:
                kept += self._release()
            kept.append(entry)
        return [number for number, _ in kept], [row for _, row in kept]

    def _is_message(self, row: Row) -> bool:
        """Say whether a line is a device's remark, or a title that is repeated. A spoilt data row is neither."""
        if not row:
            return False
        fits, options = self._named <= len(row) <= len(self.names), self._options
        if self._starts_with_names:
            return not fits and trim(row[0]) not in self._labels and not any(map(is_value, row))
        if fits and row[0].lstrip()[:1] in _NUMBER_STARTS:
            return False
        if not is_word(row[0], options):  # perhaps a stamp, and then words in the place of readings
            words = (is_word(row[i], options) for i in self._valued if i < len(row))
            return not any(map(LOOSE_NUMBER.search if fits else is_number, row)) and any(words)
        if trim(row[0]) in self._details or (not fits and 0 in self._valued):
            return True
        sure = not fits or (len(row) > 1 and 0 in self._valued)  # a lone "about 12" is a reading, badly written
        return not any(map(is_value if sure else LOOSE_NUMBER.search, row))

    def _release(self) -> list[tuple[int, Row]]:
        """More data has come, so what looked like the table's tail was part of it."""
        held, self._held = self._held, []
        for number, row in held:
            self._totals.discard(_as_total(_lead(row)))
            if not any(map(trim, row)):
                self._say_once(number, "has only separators: such rows are missing samples")
        if self._blank_line:
            self._say_once(self._blank_line, "holds no cell: such lines are skipped. Write NA for a missing sample")
        self._blank_line = None
        return held

    def _repeats_header(self, row: Row) -> bool:
        """Logs that were joined end to end repeat their header."""
        header = self._header
        return header is not None and fold(row[0]) == header[0] and list(map(fold, row)) == header

    def _fit(self, number: int, row: Row) -> Row:
        width = len(self.names)
        if len(row) < self._named and self.separator == " ":
            raise self._lines.error(number, f"{len(row)} cells of {self._named}: spaces cannot show which are missing")
        if len(row) < self._named:
            self._say_once(number, f"has fewer than {self._named} cells: in such rows the last ones are missing")
        elif len(row) > width and any(map(trim, row[self._named :])):
            table = "the rows above have" if self._header is None else "the header has"
            raise self._lines.error(
                number,
                f"{len(row)} cells, where {table} {self._named}. A cell that holds the separator, "
                "such as a number with a decimal comma, must be in quotes. To pass over a title, give --skip-lines",
            )
        return (row + [""] * width)[:width]

    def _say_once(self, number: int, what: str) -> None:
        if what not in self._said:
            self._said.add(what)
            self._notify(f"line {number} {what}")


def _lead(row: Row) -> str:
    return next(filter(None, map(trim, row)), "")


def _as_total(label: str) -> str:
    return trim(label).lower().rstrip(":")
