"""JSON lines: an object or an array on each line. Nested values are columns such as `gps.lat` and `y.0`."""

import json
import re
from collections.abc import Iterator
from typing import Any

import msgspec

from streamkf.reader.cells import Cells, quoted, trim, undecoded
from streamkf.reader.layout import is_remark
from streamkf.reader.lines import Lines
from streamkf.reader.names import fold, is_position, locate, matches

_START = re.compile(r'\s*(\{\s*("|\}|$)|\[\s*($|[{\[]|[^\]]*,.*\]\s*$|[-\d.eE+\s]+\]\s*$))')
_DECODER = msgspec.json.Decoder(float_hook=str)  # numbers stay text, so that a stamp keeps every digit

Record = dict[str, Any]


def is_json(head: list[str]) -> bool:
    first = next((line for line in head if not is_remark(line)), "")
    return _START.match(first) is not None


class JsonLines:
    """The rows of a log in JSON lines. Its columns are the keys in `head`, whose first line is `lines.number`."""

    def __init__(self, lines: Lines, head: list[str]) -> None:
        self._lines = lines
        records = [_flatten(record) for record in self._decode(lines.number, head)[1]]
        self.names = _keys(records)
        self._respelled = {fold(key): key for key in self.names}
        self._known = set(self.names)
        records = list(map(self._respell, records))
        self.units = [""] * len(self.names)
        self.sample = [[_text(record.get(key)) for key in self.names] for record in records]
        self.separator: str | None = None

    def has(self, wanted: str) -> bool:
        return is_position(wanted) or bool(matches(wanted, self.names) or self._items(wanted))

    def find(self, wanted: str) -> list[int]:
        if not matches(wanted, self.names) and (items := self._items(wanted)):
            return items
        return [locate(wanted, self.names, f"{self._lines.name}, in its first {len(self.sample)} records,")]

    def batches(self, positions: list[int], gaps_are_empty_rows: bool) -> Iterator[Cells]:
        keys = [self.names[i] for i in positions]
        nested = any("." in key for key in keys)
        while batch := self._lines.read():
            numbers, records = self._decode(self._lines.number - len(batch), batch)
            records = list(map(self._respell, map(_flatten, records) if nested else records))
            if records:
                yield Cells(numbers, [[_text(record.get(key)) for record in records] for key in keys])

    def _respell(self, record: Record) -> Record:
        if not record.keys() <= self._known:
            for key in record.keys() - self._known:
                record.setdefault(self._respelled.get(fold(key), key), record[key])
        return record

    def _items(self, wanted: str) -> list[int]:
        return [i for i, name in enumerate(self.names) if fold(name.rpartition(".")[0]) == fold(wanted)]

    def _decode(self, first: int, batch: list[str]) -> tuple[list[int], list[Record]]:
        numbers, records = [], []
        for number, line in enumerate(batch, first):
            try:
                value = _DECODER.decode(line)
            except (ValueError, RecursionError):
                if is_remark(line):
                    continue
                value = self._decode_leniently(number, line)
            if type(value) is list and not any(isinstance(item, dict | list) for item in value):
                value = {str(i): item for i, item in enumerate(value, 1)}
            if type(value) is not dict:
                raise self._lines.error(number, f"{quoted(line)} is not one record. {_ONE_A_LINE}")
            numbers.append(number)
            records.append(value)
        return numbers, records

    def _decode_leniently(self, number: int, line: str) -> Any:
        """Python's own encoder writes NaN and Infinity, which are not JSON."""
        try:
            return json.loads(trim(line), parse_float=str, parse_constant=str, strict=False)
        except json.JSONDecodeError as error:
            if undecoded(line):
                raise self._lines.error(number, "the text is not UTF-8. Give its code page with --encoding") from None
            advice = f". {_ONE_A_LINE}" if trim(line) in ("[", "{") or trim(line).startswith("[{") else ""
            raise self._lines.error(number, f"not JSON at character {error.colno}: {error.msg}{advice}") from None
        except (ValueError, RecursionError):
            raise self._lines.error(number, "the JSON is nested too deeply, or has too long a number") from None


_ONE_A_LINE = "JSON lines have one record on each line: `jq -c '.[]'` makes them from an array"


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
