"""Dates and times of day, in seconds. A date without a zone counts as UTC, whatever the machine's zone is."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise

import numpy as np

from streamkf.core.arrays import Array
from streamkf.reader.cells import CellError, plain
from streamkf.reader.numbers import is_missing
from streamkf.reader.options import Notify

DAY = 86400
_EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=UTC)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CENTURY_PIVOT = 69  # POSIX: two-digit years from 69 on are in the 1900s
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<day>\d{1,4}(?:[-/.] ?\d\d?[-/.] ?|[-/. ]+[a-z]{3,9}[-/., ]+)\d{1,4}|[a-z]{3,9}[. ]+\d\d?,? \d{4}|\d{4}-\d\d)?"
    r"(?:(?(day)(?:[T_:]|,? +))(?P<h>\d{1,4}):(?P<m>[0-5]?\d)(?::(?P<s>[0-5]?\d|60))?"
    r"(?:[.,](?P<f>\d+))? ?(?P<half>[ap]m)?)?"
    r" ?(?P<zone>Z|UTC|GMT|(?-i:[A-Z]{2,4}T|MES?Z))?(?:(?(h)|(?!))(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?"
    r"(?: [A-Z]{3,5}| ?[(\[].*[)\]])?)?",  # an offset needs no name, though one may follow it
    re.ASCII | re.IGNORECASE,
)
_YEAR_LAST = re.compile(
    r"((?:[a-z]+ )?[a-z]+ +\d\d?)( \d\d?:.*) (\d{4})", re.ASCII | re.IGNORECASE
)  # as C and Java print
_SUMMER = re.compile(r".+DT|[CEWM]EST|MESZ|BST")
_OPEN_DAY = re.compile(r"\d\d?\W+\d\d?\W+\d+")  # one whose order has to be found
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T_ ]?(\d\d)(\d\d)(\d\d)(\.\d+)?(Z)?)?", re.ASCII)


def _match(text: str) -> re.Match[str] | None:
    if compact := _COMPACT.fullmatch(text):
        text = compact.expand(r"\1-\2-\3 \4:\5:\6\7\8" if compact[4] else r"\1-\2-\3")
    elif year_last := _YEAR_LAST.fullmatch(text):
        text = year_last.expand(r"\1 \3\2")
    match = _STAMP.fullmatch(text)
    return match if match and (match["day"] or match["h"]) else None


def is_stamp(cell: str) -> bool:
    """Say whether a cell has the shape of a date or a time of day."""
    return _match(plain(cell)) is not None


class Dates:
    """Reads one column of dates, or of times of day. `order` is "dmy", "mdy" or "ymd", if the user stated it."""

    def __init__(self, order: str | None, notify: Notify) -> None:
        self._order, self._notify = order, notify
        self._kind: str | None = None
        self._last_time_of_day = math.nan
        self._midnights = self._trend = 0
        self._named_zone = False

    def read(self, cells: list[str]) -> Array:
        """Return seconds since 1970, or since the first midnight, with NaN for empty cells."""
        try:
            return self._read_iso(self._with_iso_days(cells))
        except (ValueError, TypeError):
            matches = [_match(plain(cell)) for cell in cells]
        if self._order is None:
            self._settle_order([match for match in matches if match and match["day"]])
        seconds = np.full(len(cells), np.nan)
        for index, match in enumerate(matches):
            try:
                if match:
                    seconds[index] = self._seconds(match)
                elif not is_missing(cells[index]):
                    raise ValueError("is not a date or a time in a known form, such as 2024-01-31 12:00:00")
            except ValueError as error:
                raise CellError(index, cells[index], str(error)) from None
        return seconds

    def _settle_order(self, matches: list[re.Match[str]]) -> None:
        """Take the only order in which the dates exist, or else the only one in which they follow each other."""
        days = [day for day in dict.fromkeys(match["day"] for match in matches) if _OPEN_DAY.fullmatch(day)]
        counted: dict[str, list[int]] = {order: [] for order in ("dmy", "mdy", "ymd")}
        for order, numbers in counted.items():
            with suppress(ValueError):
                numbers.extend(_days(day, order) for day in days)
        # Up to the first date that does not exist, so that a slip further down is blamed on its own line.
        steps = {
            order: [abs(b - a) for a, b in pairwise(numbers)]
            for order, numbers in counted.items()
            if len(numbers) == max(map(len, counted.values())) > 0
        }
        if "dmy" in steps and re.fullmatch(r"\d+\..*\d{4}", days[0]):  # with dots, the day is first everywhere
            self._order = "dmy"
        elif len(steps) == 1:
            (self._order,) = steps
        elif steps:
            # Without times of day, rows a month apart are as likely as rows a day apart.
            rival = 28 if len({match["h"] for match in matches}) > 1 else 365
            close = [order for order, gaps in steps.items() if gaps and min(gaps) < rival]
            if len(close) == 1 and min(steps[close[0]]) == 1:
                self._order = close[0]
                self._notify(f"the dates are read in the order {close[0]}, as they then run on. See --date-order")

    def _with_iso_days(self, cells: list[str]) -> list[str]:
        """A block has few different days, so respelling those lets the standard library's fast parser do the rest."""
        if _ISO_DAY.match(cells[0]):
            return cells
        days = [cell.partition(" ")[0] for cell in cells]
        iso = {}
        for day in dict.fromkeys(days):
            if not (match := _STAMP.fullmatch(day)) or match["day"] != day:
                raise ValueError(day)
            iso[day] = (_EPOCH + timedelta(_days(day, self._order))).date().isoformat()
        return [iso[day] + cell[len(day) :] for day, cell in zip(days, cells, strict=True)]

    def _read_iso(self, cells: list[str]) -> Array:
        if {cell[13:14] or len(cell) for cell in cells} - {":", len("2024-01-31")}:
            raise ValueError("the parser would take 12.30 for a fraction of a second after 12:00")
        moments = list(map(datetime.fromisoformat, cells))
        zoned = moments[0].tzinfo is not None
        epoch = _EPOCH_UTC if zoned else _EPOCH
        seconds = np.array([(moment - epoch).total_seconds() for moment in moments])
        self._keep_to("a date with a zone" if zoned else "a date without a zone")
        return seconds

    def _keep_to(self, kind: str) -> None:
        self._kind = self._kind or kind
        if kind != self._kind:
            raise ValueError(f"is {kind}, but the column began with {self._kind}")

    def _seconds(self, match: re.Match[str]) -> float:
        day, h, m, s, fraction, half, zone, sign, zone_h, zone_m = match.groups()
        if fraction and not s and not day:
            h, m, s = "0", h, m  # a stopwatch's 12:34.5
        hours = int(h or 0)
        if (half and not 1 <= hours <= 12) or (day and hours > 24):
            raise ValueError("is not a time that exists")
        if half:
            hours = hours % 12 + 12 * (half.lower() == "pm")
        whole = hours * 3600 + int(m or 0) * 60 + int(s or 0)
        if sign:
            whole -= int(sign + "1") * (int(zone_h) * 3600 + int(zone_m or 0) * 60)
        elif zone and zone.upper() not in ("Z", "UTC", "GMT"):
            # Names such as CST stand for several zones. Only the hour of summer time changes the steps between rows.
            whole -= 3600 * bool(_SUMMER.fullmatch(zone))
            if not self._named_zone:
                self._named_zone = True
                self._notify(f"the zone {zone} states no offset, so its winter time is read as UTC")
        if day:
            self._keep_to("a date with a zone" if zone or sign else "a date without a zone")
            whole += DAY * _days(day, self._order)
        else:
            self._keep_to("a time of day")
            step = whole - self._last_time_of_day
            # Half a day forward is a gap, unless the log runs backwards or the step is nearly a whole day.
            if hours < 24:  # a clock that counts on beyond that has no midnight
                self._midnights += (step < -DAY / 2) - (step > (DAY / 2 if self._trend < 0 else DAY - 3601))
            self._trend += (step > 0) - (step < 0)
            self._last_time_of_day = whole
            whole += DAY * self._midnights
        scale: int = 10 ** len(fraction or "")
        return (whole * scale + int(fraction or 0)) / scale


def full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= _CENTURY_PIVOT else 2000)


@lru_cache(maxsize=1024)
def _days(day: str, order: str | None) -> int:
    """Return the days from 1970 to a date."""
    parts = [*re.findall(r"[a-z]+|\d+", day.lower()), "1"][:3]
    named = next((part for part in parts if part.isalpha()), None)
    if len(parts[0]) == 4 and parts[0] != named:
        order = "ymd"
    elif named and not (order == "ymd" and len(parts[2]) < 4):
        order = "mdy" if parts[0] == named else "dmy"
    elif order is None:
        raise ValueError("does not show which part is the day. Give --date-order dmy, mdy or ymd")
    fields = dict(zip(order, parts, strict=True))
    try:
        month = [name.startswith(named) for name in _MONTHS].index(True) + 1 if named else int(fields["m"])
        return (date(full_year(fields["y"]), month, int(fields["d"])) - _EPOCH.date()).days
    except ValueError:
        raise ValueError(f"is not a date that exists, read in the order {order}") from None
