"""The lines of `mosquitto_sub -v`, `topic payload`, as rows for `send`."""

import json
import re
import time
from collections.abc import Iterator
from typing import Any

from streamkf.cli._sending import Row
from streamkf.errors import InputError
from streamkf.reader import ReadOptions
from streamkf.reader.cells import CellError, undecoded
from streamkf.reader.lines import Lines
from streamkf.reader.names import matches
from streamkf.reader.numbers import Numbers
from streamkf.reader.options import Notify
from streamkf.reader.times import Times
from streamkf.streams.limits import quoted
from streamkf.streams.messages import Sample
from streamkf.streams.throttle import Throttle

LINES_JUDGED = 40
SKIP_NOTES = 10, 0.1  # at once, then a second

# A topic may hold spaces, so the payload is JSON if there is any, or else the last word or list of numbers.
_LINE = re.compile(r"(.+?) ([{\[].*|(?:[-+.\d][^\s,]*+\s*+,\s*+)*+\S++)\s*")
_TELLTALE = re.compile(r"(?:[^\W\d]|\$)[^\s,;/]*(?:/[^\s,;]* .+| \{.*| [-+]?[\d.]+)|/[^\s,;/]\S* .+")


def looks_like_mosquitto(lines: Lines, reading: ReadOptions) -> bool:
    """Say whether most of the first lines to arrive are a topic and a payload. They are put back."""
    if reading.stream_column or reading.separator or reading.skip_lines:
        return False
    lines.unread(first := lines.read())
    head = [line for line in first[:LINES_JUDGED] if line]
    return 2 * sum(bool(_TELLTALE.fullmatch(line)) for line in head) > len(head)


def mosquitto_rows(lines: Lines, reading: ReadOptions, stream: str | None, notify: Notify) -> Iterator[list[Row]]:
    """Return the rows in lists, as they arrive. Each topic is a stream, unless one is named."""
    if reading.stream_column:
        raise InputError("--stream-column does not apply to mosquitto_sub's lines: each topic is a stream")
    notify("reading the lines of mosquitto_sub -v")
    return _blocks(lines, _Payloads(reading, notify), stream, notify)


def _blocks(lines: Lines, payloads: "_Payloads", stream: str | None, notify: Notify) -> Iterator[list[Row]]:
    """A broker also carries status words and other devices' messages, so a line that does not fit is skipped."""
    notes, skipped, taken = Throttle(*SKIP_NOTES), 0, 0
    while batch := lines.read():
        rows = []
        for number, line in enumerate(batch, lines.number - len(batch)):
            try:
                if (match := _LINE.fullmatch(line)) and not undecoded(line):
                    rows.append((stream or match[1], payloads.read(match[2])))
                elif line.strip():
                    raise InputError("it is not a topic and a payload in UTF-8. For a code page, give --encoding")
            except (InputError, CellError) as error:
                skipped += 1
                if notes.admit(time.monotonic()) is not None:
                    notify(f"line {number}, {quoted(line)}, is skipped: {error}")
        taken += len(rows)
        yield rows
    if skipped and not taken:
        raise InputError(f"no line of {lines.name} held a sample")
    if skipped:
        notify(f"{skipped:,} of {skipped + taken:,} lines were skipped")


class _Payloads:
    """Reads a number, a list of numbers, a streamkf sample, or the chosen keys of any JSON object."""

    def __init__(self, reading: ReadOptions, notify: Notify) -> None:
        def numbers(missing: tuple[str, ...]) -> Numbers:
            return Numbers(stated=reading.decimal or ".", usual=None, separator=None, missing=missing, notify=notify)

        self._reading, self._measured, self._other = reading, numbers(reading.missing), numbers(())
        self._times = Times(" ".join(reading.time), numbers(()), reading.time_unit, reading.date_order)

    def read(self, payload: str) -> Sample:
        reading = self._reading
        record = self._record(payload)
        y = [_cells(record, key) for key in reading.columns or ("y",)]
        if not any(y):
            wanted = ", ".join(reading.columns) or "y. Name its keys with --columns"
            raise InputError(f"the payload has no {wanted}")
        sample = Sample(self._measured.read([cell for cells in y for cell in cells or [""]]).tolist())
        if reading.inputs:
            u = [cell for key in reading.inputs for cell in _cells(record, key) or [""]]
        else:
            u = [] if reading.columns else _cells(record, "u")
        if u:
            sample.u = self._other.read(u).tolist()
        if stamp := [cell for key in reading.time or ("t",) * (not reading.columns) for cell in _cells(record, key)]:
            sample.t = float(self._times.read([" ".join(stamp)])[0][0])
        if not reading.columns and (seq := _cells(record, "seq")):
            sample.seq = float(self._other.read(seq)[0])
        return sample

    def _record(self, payload: str) -> dict[str, Any]:
        """Return the payload as an object. A list is `y`, and its items are also the keys 1, 2 and so on."""
        if payload[0] in "{[":
            try:
                value = json.loads(payload, parse_float=str, parse_int=str, parse_constant=str)
            except (ValueError, RecursionError):
                raise InputError("the payload is not JSON") from None
        elif payload == "(null)":
            raise InputError("the payload is empty")
        else:
            value = [payload] if self._reading.decimal == "," else payload.split(",")
        return value if isinstance(value, dict) else {"y": value} | {str(i): v for i, v in enumerate(value, 1)}


def _cells(record: dict[str, Any], key: str) -> list[str]:
    """Return the text at a key such as `gps.lat`, or of each item of a list there. None at all if it is absent."""
    value: Any = record
    for part in [key] if key in record else key.split("."):
        names = list(value) if isinstance(value, dict) else []
        if found := [names.index(part)] if part in names else matches(part, names):
            value = value[names[found[0]]]
        else:
            return []
    return ["" if item is None else str(item) for item in (value if isinstance(value, list) else [value])]
