"""Logs in which each line names its own values. Nested values are columns such as `gps.lat` and `y.0`."""

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain
from typing import Any

from streamkf.reader.cells import Cells, Skipped, listed
from streamkf.reader.layout import is_remark
from streamkf.reader.lines import Lines
from streamkf.reader.names import fold, is_position, locate, matches
from streamkf.reader.options import Notify, ReadOptions

MOST_LATE = 30  # keys that are named for appearing only below the head
END = "\n"  # no line is this. It follows the last, so that a decoder can give up what it still holds

Record = dict[str, Any]
Decoder = Callable[[str], Record | None]
"""Returns a line's values, or None for a message. Raises a ValueError with the cause if the line is spoilt."""


class Records:
    """The rows of such a log. Its columns are the keys in `head`, whose first line is `lines.number`."""

    def __init__(self, lines: Lines, head: list[str], decoder: Decoder, options: ReadOptions, notify: Notify) -> None:
        self._lines, self._decoder, self._notify, self._chosen = lines, decoder, notify, bool(options.columns)
        records = [_flatten(record) for record in self._decode(lines.number, [*head, END])[1]]
        self.names = _keys(records)
        self._respelled = {fold(key): key for key in self.names}
        self._known = set(self.names)
        self._told = {key.split(".")[0] for key in self.names} | {key for record in records for key in record}
        self._late: list[str] = []
        records = list(map(self._respell, records))
        self.units = [""] * len(self.names)
        self.sample = [[_text(record.get(key)) for key in self.names] for record in records]
        self.separator: str | None = None

    def has(self, wanted: str) -> bool:
        return is_position(wanted) or bool(matches(wanted, self.names) or self._items(wanted))

    def find(self, wanted: str) -> list[int]:
        if not self.has(wanted):
            self._seek(wanted)
        if not matches(wanted, self.names) and (items := self._items(wanted)):
            return items
        return [locate(wanted, self.names, f"{self._lines.name}, in its first {len(self.sample)} records,")]

    def batches(self, positions: list[int], gaps_are_empty_rows: bool) -> Iterator[Cells]:
        keys, skipped, told = [self.names[i] for i in positions], Skipped(self._notify), 0
        nested = any("." in key for key in (keys if self._chosen else self.names))
        for batch in chain(iter(self._lines.read, []), [[END]]):
            numbers, records = self._decode(self._lines.number - len(batch), batch, skipped)
            records = list(map(self._respell, map(_flatten, records) if nested else records))
            if late := self._late[told:]:
                told = len(self._late)
                subject = "column {} is left out: it" if len(late) == 1 else "columns {} are left out: each"
                self._notify(f"{subject.format(listed(late))} starts late. To use it, name it in --columns")
            if records:
                yield Cells(numbers, [[_text(record.get(key)) for record in records] for key in keys])
        skipped.tell()

    def _seek(self, wanted: str) -> None:
        """Add a key that first appears below the head, if the log is a file that can be searched."""
        if (again := self._lines.again()) is None:
            return
        with closing(again):
            while not self.has(wanted) and (batch := again.read()):
                lines = [line for line in batch if fold(wanted).split(".")[0] in line.casefold()]
                keys = _keys([_flatten(record) for record in self._decode(0, lines, strict=False)[1]])
                for key in keys:
                    if fold(wanted) in (fold(key), fold(key.rpartition(".")[0])):
                        self.names.append(key)
                        self.units.append("")

    def _respell(self, record: Record) -> Record:
        if not record.keys() <= self._known:
            for key in record.keys() - self._known:
                record.setdefault(known := self._respelled.get(fold(key), key), record[key])
                if not (self._chosen or known in self._told or key in self.names) and len(self._late) < MOST_LATE:
                    self._told.add(key)
                    self._late.append(key)
        return record

    def _items(self, wanted: str) -> list[int]:
        return [i for i, name in enumerate(self.names) if fold(name.rpartition(".")[0]) == fold(wanted)]

    def _decode(
        self, first: int, batch: list[str], skipped: Skipped | None = None, strict: bool = True
    ) -> tuple[list[int], list[Record]]:
        numbers, records = [], []
        for number, line in enumerate(batch, first):
            try:
                record = self._decoder(line)
            except ValueError as error:
                if is_remark(line) or not strict:
                    continue
                raise self._lines.error(number, str(error)) from None
            if record is IGNORED:
                continue
            if record is not None:
                numbers.append(number)
                records.append(record)
            elif skipped and not is_remark(line):
                skipped.add(number, line)
        return numbers, records


IGNORED: Record = {}
"""What a decoder returns for a line that belongs to its format, but holds nothing that is read."""


def _keys(records: list[Record]) -> list[str]:
    """Return the columns. Keys that differ only in case are one column, unless a record has both."""
    keys: dict[str, None] = {}
    for record in records:
        if not record.keys() <= keys.keys():
            absent = {fold(key) for key in keys if key not in record}
            keys |= {key: None for key in record if fold(key) not in absent}
    # A list that is null in some records is not a column beside its own items.
    parents = {key.rpartition(".")[0] for key in keys}
    return [key for key in keys if key not in parents or any(record.get(key) is not None for record in records)]


def _flatten(record: Record) -> Record:
    flat: Record = {}
    stack: list[tuple[str, Any]] = list(reversed(record.items()))
    while stack:
        key, value = stack.pop()
        if isinstance(value, dict | list):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            stack += reversed([(f"{key}.{name}", item) for name, item in items])
        else:
            flat[key] = value
    return flat


def _text(value: Any) -> str:
    return value if type(value) is str else "" if value is None else str(value)
