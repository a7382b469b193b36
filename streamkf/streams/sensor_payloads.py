"""Samples as sensors publish them over MQTT: bare numbers, lists of them, and JSON of the maker's own design."""

import json
import math
from functools import lru_cache
from typing import Any

from streamkf.errors import InputError
from streamkf.reader import ReadOptions
from streamkf.reader.names import matches
from streamkf.reader.numbers import Numbers, is_number
from streamkf.reader.options import INTERCEPT, Notify
from streamkf.reader.times import Times
from streamkf.streams.limits import quoted
from streamkf.streams.messages import Sample

LONGEST = 2**18  # characters. Such JSON is built whole, which a payload of megabytes would make costly
CLOCKS = 50_000  # topics whose way of writing times is remembered


class Payloads:
    """Reads a number, a list of numbers, a streamkf sample, or the chosen keys of any JSON object.

    >>> Payloads(ReadOptions(columns=("DHT.Temp",)), print).read("hall", '{"DHT": {"Temp": 20.5}}').y
    [20.5]
    """

    def __init__(self, reading: ReadOptions, notify: Notify) -> None:
        def numbers(missing: tuple[str, ...]) -> Numbers:
            return Numbers(stated=reading.decimal or ".", usual=None, separator=None, missing=missing, notify=notify)

        @lru_cache(CLOCKS)
        def clock(topic: str) -> Times:
            """One device may count milliseconds while its neighbour writes dates."""
            return Times(" ".join(reading.time), self._other, reading.time_unit, reading.date_order)

        self._reading, self._measured, self._other, self._clock = reading, numbers(reading.missing), numbers(()), clock

    def read(self, topic: str, payload: str, known: bool = True) -> Sample:
        """Return the sample. A word such as `none` or `true` counts only on a topic that is `known` for a sensor's."""
        reading, payload = self._reading, payload.strip()
        record = self._record(payload)
        y = [_cells(record, key) for key in reading.columns or ("y",)]
        if not any(y):
            wanted = ", ".join(reading.columns) or "y. Name the keys that hold its readings, as columns"
            raise InputError(f"the payload has no {wanted}")
        if not known and payload[0] not in "{[" and not any(map(str.isdigit, payload)):
            raise InputError(f"{quoted(payload)} is not a number")
        sample = Sample(self._measured.read([cell for cells in y for cell in cells or [""]]).tolist())
        if reading.inputs:
            u = [cell for key in reading.inputs for cell in _cells(record, key) or [""]]
        else:
            u = [] if reading.columns else _cells(record, "u")
        if u:
            sample.u = self._other.read(u).tolist()
        if stamp := [cell for key in reading.time or ("t",) * (not reading.columns) for cell in _cells(record, key)]:
            t = float(self._clock(topic).read([" ".join(stamp)])[0][0])
            sample.t = None if math.isnan(t) else t
        if not reading.columns and (seq := _cells(record, "seq")):
            count = float(self._other.read(seq)[0])
            if abs(count) > 2**53:
                raise InputError(f"seq must be at most 2^53, got {quoted(seq[0])}")
            sample.seq = None if math.isnan(count) else count
        self._add_extras(sample, record)
        return sample

    def _add_extras(self, sample: Sample, record: dict[str, Any]) -> None:
        """Unless keys are named, take `accuracy` and `H` as every input does: where they hold numbers."""
        reading, own = self._reading, {} if self._reading.columns else record
        if reading.accuracy:
            stated = [cell for key in reading.accuracy for cell in _cells(record, key) or [""]]
            sample.accuracy = self._measured.read(stated).tolist()
        elif isinstance(value := own.get("accuracy"), list) or (isinstance(value, str) and is_number(value)):
            sample.accuracy = self._other.read(_texts(value)).tolist()
        if reading.regressors:
            found = [_cells(record, key) or ["1" if key == INTERCEPT else ""] for key in reading.regressors]
            sample.H = self._other.read([cell for cells in found for cell in cells]).tolist()
        elif isinstance(rows := own.get("H"), list):
            nested = any(isinstance(row, list) for row in rows)
            numbers = [row and self._other.read(_texts(row)).tolist() for row in (rows if nested else [rows])]
            sample.H = numbers if nested else numbers[0]

    def _record(self, payload: str) -> dict[str, Any]:
        """Return the payload as an object. A list is `y`, and its items are also the keys 1, 2 and so on."""
        if payload in ("", "(null)"):
            raise InputError("the payload is empty")
        if len(payload) > LONGEST:
            raise InputError(f"the payload has {len(payload):,} characters, and a sensor's may have {LONGEST:,}")
        if payload[0] in "{[":
            try:
                value = json.loads(payload, parse_float=str, parse_int=str, parse_constant=str)
            except (ValueError, RecursionError):
                raise InputError("the payload is not JSON") from None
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
    return _texts(value)


def _texts(value: Any) -> list[str]:
    return ["" if item is None else str(item) for item in (value if isinstance(value, list) else [value])]
