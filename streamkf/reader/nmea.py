"""A GPS receiver's NMEA sentences, as one record for each fix."""

import re
from datetime import date, datetime, time, timedelta
from typing import Any

import pynmea2

from streamkf.reader.records import END, IGNORED, Record
from streamkf.reader.times import with_colons

COLUMNS = "time", "lat", "lon", "altitude"
_SENTENCE = re.compile(r"\$([A-Z]{2})([A-Z]{3}),[^*$]*(\*\w?\w?)?")  # an app may write more before and after it
_PLACED = "GGA", "RMC", "GLL"
_ESTIMATED = 6  # the fix quality of a position that was not measured
_DAY = timedelta(1)


def is_nmea(lines: list[str]) -> bool:
    talkers = [match[1] for line in lines if (match := _SENTENCE.search(line))]
    return any(talker[0] == "G" or talker == "BD" for talker in talkers) and 2 * len(talkers) >= len(lines)


class Fixes:
    """Joins the sentences of one moment: RMC or ZDA has its date, and GGA its altitude. `head` shows which come."""

    def __init__(self, head: list[str]) -> None:
        self._checked = 2 * sum("*" in line for line in head) > len(head)
        seen = [fix for line in head if (fix := self._parse(line))]
        kinds = {fix.sentence_type for fix in seen}
        self._kinds = kinds & {"GGA", "RMC"} or kinds & {"GLL"}
        self._kinds |= kinds & {"ZDA"} if self._kinds and "RMC" not in kinds else set()
        self.readable, self.fixed = bool(self._kinds), any(map(_is_placed, seen))
        self.qualities = sorted({str(fix.gps_qual or 0) for fix in seen if fix.sentence_type == "GGA"})
        self.whole = len({_clock(fix) for fix in seen}) > 1 or len(seen) > 2 * len(kinds)
        """Whether the head holds all the sentences of a moment."""
        # Until it has a fix, a receiver may state any date.
        start = next((i for i, fix in enumerate(seen) if _is_placed(fix)), len(seen))
        self._first = self._last = next(filter(None, map(_moment, seen[start:])), None)
        self._dated = bool(self._first) or (not self.fixed and bool(kinds & {"RMC", "ZDA"}))
        self._waiting: dict[str, Any] = {}

    def __call__(self, line: str) -> Record | None:
        if line == END:
            record, self._last = self._join(), self._first
            return record
        match = _SENTENCE.search(line)
        if (match[2] not in self._kinds) if match else line.startswith("$"):
            return IGNORED
        if not (fix := self._parse(line)):
            return None
        later = fix.sentence_type in self._waiting or any(_clock(f) != _clock(fix) for f in self._waiting.values())
        record = self._join() if later else IGNORED
        self._waiting[fix.sentence_type] = fix
        return self._join() if len(self._waiting) == len(self._kinds) else record

    def _parse(self, line: str) -> Any:
        if not (match := _SENTENCE.search(line)) or match[2] not in (*_PLACED, "ZDA"):
            return None
        try:
            fix = pynmea2.parse(match[0], check=self._checked)
            _clock(fix), _is_placed(fix) and (fix.latitude, fix.longitude)
        except (ValueError, TypeError, IndexError, AttributeError):  # a wrong checksum, or a line cut short
            return None
        return fix

    def _join(self) -> Record:
        """Return the record of the sentences that wait."""
        waiting, self._waiting = self._waiting, {}
        if not waiting.keys() - {"ZDA"}:
            return IGNORED
        fixes, gga = [waiting[kind] for kind in sorted(waiting)], waiting.get("GGA")
        best = None if gga and gga.gps_qual == _ESTIMATED else next(filter(_is_placed, fixes), None)
        height = {"altitude": best and gga and gga.altitude} if "GGA" in self._kinds else {}
        place = {"lat": best and best.latitude, "lon": best and best.longitude}
        return {"time": self._stamp(fixes, trusted=bool(best)), **place, **height}

    def _stamp(self, fixes: list[Any], trusted: bool) -> str:
        text, clock, last = with_colons(_clock(fixes[0])), fixes[0].timestamp, self._last
        if not self._dated or not isinstance(clock, time):
            return text
        stated = next(filter(None, map(_moment, fixes)), None)
        if stated and (trusted or (last and stated > last)):
            self._last = stated
        elif last:  # the day that puts it nearest to the fix before
            self._last = last + (datetime.combine(last, clock) - last + _DAY / 2) % _DAY - _DAY / 2
        return f"{self._last.date()}T{text}Z" if self._last else ""


def _clock(fix: Any) -> str:
    return str(fix.data[fix.name_to_idx["timestamp"]])


def _is_placed(fix: Any) -> bool:
    """Many receivers leave the last field of RMC void, so only its status counts."""
    if fix.sentence_type == "ZDA" or not (fix.lat and fix.lon):
        return False
    return bool(fix.status == "A" and fix.mode_indicator != "N" if fix.sentence_type == "RMC" else fix.is_valid)


def _moment(fix: Any) -> datetime | None:
    try:
        day = fix.datestamp
    except (AttributeError, TypeError, ValueError):
        return None
    return datetime.combine(day, fix.timestamp) if isinstance(day, date) and isinstance(fix.timestamp, time) else None
