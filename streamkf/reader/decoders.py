"""The kinds of line that name their own values: JSON, and `label: value` pairs."""

import json
import re
from collections import Counter
from typing import Any

import msgspec

from streamkf.reader.cells import quoted, trim, undecoded
from streamkf.reader.layout import is_remark
from streamkf.reader.nmea import Fixes, is_nmea
from streamkf.reader.numbers import is_missing, is_number
from streamkf.reader.records import Record

_JSON_START = re.compile(r'\s*(\{\s*("|\}|$)|\[\s*($|[{\[]|[^\]]*,.*\]\s*$|[-\d.eE+\s]+\]\s*$))')
_JSON = msgspec.json.Decoder(float_hook=str)  # numbers stay text, so that a stamp keeps every digit
_ONE_A_LINE = "JSON lines have one record on each line: `jq -c '.[]'` makes them from an array"

LONGEST_LABELLED = 4096  # characters: far more than a device prints on a line
_PAIR = re.compile(
    r"(?:(?<!\w)(?P<label>[^\W\d][\w.()\[\]/°%-]{0,40}(?: [^\s\d:=,;|][^\s:=,;|]{0,40}){0,3}) *[:=]\s*"
    r"|(?<![^\s,;|])(?=[-+]?\d))"  # or a further number under the last label
    r"(?P<value>[^\s,;|:=][^\s,;|=]*+(?:,[-+]?\d[^\s,;|]*+)*+)(?<!:)(?! *=)"
    r"(?: (?P<unit>[%°*][^\s,;|]*|[^\s\d,;|:=+.-][^\s,;|:=]*+(?=[,;|\t]|  | ?$)))?"
)
_GLUED_UNIT = re.compile(r"([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)([^\d.,:+-]+(?:/s\^?2)?)")


def is_json(body: list[str]) -> bool:
    objects = sum(line.lstrip().startswith('{"') for line in body)  # a device may print a banner first
    return bool(body) and (_JSON_START.match(body[0]) is not None or 2 * objects > len(body))


def decode_json(line: str) -> Record | None:
    value: Any
    try:
        value = _JSON.decode(line)
    except (ValueError, RecursionError):
        if not _JSON_START.match(line) and not re.search(r"[{}]|^\s*\[[-\d]+[.,]", line):
            return None
        value = _decode_leniently(line)
    if type(value) is list and not any(isinstance(item, dict | list) for item in value):
        value = {str(i): item for i, item in enumerate(value, 1)}
    if type(value) is not dict:
        raise ValueError(f"{quoted(line)} is not one record. {_ONE_A_LINE}")
    return value


def _decode_leniently(line: str) -> Any:
    """Python's own encoder writes NaN and Infinity, which are not JSON."""
    try:
        return json.loads(trim(line), parse_float=str, parse_constant=str, strict=False)
    except json.JSONDecodeError as error:
        if undecoded(line):
            raise ValueError("the text is not UTF-8. Give its code page with --encoding") from None
        advice = f". {_ONE_A_LINE}" if trim(line) in ("[", "{") or trim(line).startswith("[{") else ""
        raise ValueError(f"not JSON at character {error.colno}: {error.msg}{advice}") from None
    except (ValueError, RecursionError):
        raise ValueError("the JSON is nested too deeply, or has too long a number") from None


class Labels:
    """Reads lines such as `temp:21.4,hum:50.1` and `Humidity: 50 %  Pressure = 998hPa`."""

    def __init__(self) -> None:
        self._units: dict[str, str] = {}

    def __call__(self, line: str) -> Record | None:
        pairs = list(_PAIR.finditer(line)) if len(line) < LONGEST_LABELLED and not is_remark(line) else []
        if not pairs or not pairs[0]["label"]:
            return None
        record: Record = {}
        label, seen = "", Counter[str]()
        for pair in pairs:
            label = pair["label"] or label
            seen[label] += 1
            key = label if seen[label] == 1 else f"{label}_{seen[label]}"
            value, unit = glued.groups() if (glued := _GLUED_UNIT.fullmatch(pair["value"])) else (pair["value"], "")
            unit += pair["unit"] or ""
            # A unit that changes, as from mV to V, stays in its cell, which is then refused.
            if is_number(value) and len(self._units) < LONGEST_LABELLED and self._units.setdefault(key, unit) != unit:
                value = f"{value} {unit or 'without its unit'}"
            record[key] = value
        return record if any(key in self._units or is_missing(value) for key, value in record.items()) else None


def nmea_decoder(body: list[str]) -> Fixes | None:
    """Return a reader of the fixes, if these lines are NMEA."""
    return Fixes(body) if is_nmea(body) else None
