"""Samples as sensors publish them over MQTT: bare numbers, lists of them, and JSON of the maker's own design."""

import json
import math
import time
from collections.abc import Iterator, Sequence
from datetime import tzinfo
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
from streamkf.streams.stamps import WallClock, states_zone

LONGEST = 2**18  # characters. Such JSON is built whole, which a payload of megabytes would make costly
CLOCKS = 50_000  # topics whose way of writing times is remembered
YEAR = 365 * 86_400  # seconds. A stamp below this is a time of day, or from a clock that has not been set


class Payloads:
    """Reads a number, a list of numbers, a streamkf sample, or the chosen keys of any JSON object.

    Dates that state no zone are in `zone`, or else in UTC.

    >>> Payloads(ReadOptions(columns=("DHT.Temp",)), print).read("hall", '{"DHT": {"Temp": 20.5}}').y
    [20.5]
    """

    def __init__(self, reading: ReadOptions, notify: Notify, zone: tzinfo | None = None) -> None:
        def numbers(missing: tuple[str, ...]) -> Numbers:
            return Numbers(stated=reading.decimal or ".", usual=None, separator=None, missing=missing, notify=notify)

        @lru_cache(CLOCKS)
        def clock(topic: str) -> tuple[Times, WallClock | None]:
            """One device may count milliseconds while its neighbour writes dates."""
            times = Times(" ".join(reading.time), self._other, reading.time_unit, reading.date_order)
            return times, WallClock(zone) if zone else None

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
        return self.sample(topic, record, [cell for cells in y for cell in cells or [""]])

    def fields(self, payload: str, wanted: Sequence[str]) -> tuple[dict[str, Any], dict[str, list[str]]]:
        """Return a JSON object, and the text of each wanted key that it has. `*` is any key at one level.

        >>> Payloads(ReadOptions(), print).fields('{"DHT": {"Temp": 20.5}, "up": 3}', ["*.Temp", "co2"])[1]
        {'DHT.Temp': ['20.5']}
        """
        record = self._record(payload.strip()) if payload.lstrip().startswith("{") else {}
        found = (each for key in wanted for each in _find(record, [key] if key in record else key.split(".")))
        return record, {".".join(path): _texts(value) for path, value in found if not isinstance(value, dict)}

    def sample(self, topic: str, record: dict[str, Any], y: list[str]) -> Sample:
        """Return the sample of these readings, with whatever else the record tells of them."""
        reading, sample = self._reading, Sample(self._measured.read(y).tolist())
        if reading.inputs:
            u = [cell for key in reading.inputs for cell in _cells(record, key) or [""]]
        else:
            u = [] if reading.columns else _cells(record, "u")
        if u:
            sample.u = self._other.read(u).tolist()
        if stamp := [cell for key in reading.time or ("t",) * (not reading.columns) for cell in _cells(record, key)]:
            sample.t = self._time(topic, " ".join(stamp))
        if not reading.columns and (seq := _cells(record, "seq")):
            count = float(self._other.read(seq)[0])
            if abs(count) > 2**53:
                raise InputError(f"seq must be at most 2^53, got {quoted(seq[0])}")
            sample.seq = None if math.isnan(count) else count
        self._add_extras(sample, record)
        return sample

    def _time(self, topic: str, stamp: str) -> float | None:
        times, wall = self._clock(topic)
        t = float(times.read([stamp])[0][0])
        if wall and times.unit == "date" and t > YEAR and not states_zone(stamp):
            return wall.true_time(t, time.time())
        return None if math.isnan(t) else t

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
    return next((_texts(value) for _, value in _find(record, [key] if key in record else key.split("."))), [])


def _find(value: Any, parts: list[str], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the keys on the way to each value that the parts lead to, and that value."""
    if not parts:
        yield path, value
    elif isinstance(value, dict):
        part, names = parts[0], list(value)
        for name in [part] if part in value else names if part == "*" else [names[i] for i in matches(part, names)[:1]]:
            yield from _find(value[name], parts[1:], (*path, name))


def _texts(value: Any) -> list[str]:
    return ["" if item is None else str(item) for item in (value if isinstance(value, list) else [value])]
