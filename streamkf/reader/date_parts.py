"""One stamp from several columns, such as year, month, day, hour and minute."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

from streamkf.errors import InputError
from streamkf.reader.cells import CellError, plain, trim
from streamkf.reader.dates import full_year
from streamkf.reader.names import words
from streamkf.reader.numbers import is_missing
from streamkf.reader.times import with_colons

_NAMES = {
    "year": "year yr yy yyyy",
    "month": "month mon mo",
    "doy": "doy yday jday julian",
    "day": "day dy dd",
    "hour": "hour hours hr hh",
    "minute": "minute minutes min mn mi",
    "second": "second seconds sec secs ss",
    "ms": "ms msec millis millisecond milliseconds",
    "us": "us usec usecs micros microsecond microseconds",
    "ns": "ns nsec nsecs nanosec nanoseconds",
    "date": "date",
    "time": "time hhmmss",
}
_ROLES = {word: role for role, names in _NAMES.items() for word in names.split()}
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_DIGITS = {"ms": 3, "us": 6, "ns": 9}
_DAYS = [set(day.split()) for day in ("", "date", "year month", "year month day", "year doy")]
_TIMES = [set(time.split()) for time in ("", "time", "hour", "hour minute", "hour minute second", "second")]
_DATED = re.compile(r"(?<=\d)[ T](?=\d\d?:\d\d)")  # between a date and its time of day


def roles_of(names: Sequence[str]) -> list[str | None]:
    """Return the part of a stamp that each name stands for. MM is the minute after an hour, and else the month."""
    roles: list[str | None] = []
    for name in names:
        known = words(name)[-1:] == ["mm"] and ("minute" if "hour" in roles else "month")
        found = [_ROLES[word] for word in reversed(words(name)) if word in _ROLES]
        roles.append(known or ("doy" if {"day", "year"} <= set(found) else found[0] if found else None))
    return roles


def is_whole(roles: Sequence[str | None]) -> bool:
    """Say whether these parts make one stamp."""
    whole = set(roles) - _DIGITS.keys()
    fractions = len(roles) - len(whole)
    fits = any(whole == day | time for day in _DAYS for time in _TIMES if not day or time != {"second"})
    return fits and fractions <= bool(whole & {"second", "time"}) and len(set(roles)) == len(roles)


class Parts:
    """Joins the cells of the columns called `names`. Their names say which part each is, or else their order."""

    def __init__(self, names: Sequence[str]) -> None:
        self._roles = roles_of(names)
        self._named = is_whole(self._roles)
        if not self._named:
            by_place = ["date", "time"] if len(names) == 2 else _IN_ORDER[: len(names)]
            clash = any(role not in (None, place) for role, place in zip(self._roles, by_place, strict=False))
            if len(names) > len(by_place) or (len(names) > 2 and clash):
                raise InputError(f"--time takes one column, a date and a time of day, or {', '.join(_IN_ORDER)}")
            self._roles = list(by_place)
        self.unit = "s" if self._roles[0] == "second" and len(names) == 2 else None
        """That of the joined stamps, where they are numbers."""

    def join(self, columns: list[list[str]]) -> list[str]:
        if self._roles == ["date", "time"]:
            days, times = (list(map(trim, column)) for column in columns)
            if ":" in "".join(days) or _DATED.search("\n".join(times)):
                # A spreadsheet or a database gives a date a midnight, and a time of day some date.
                days, times = [_DATED.split(day)[0] for day in days], [_DATED.split(time)[-1] for time in times]
            # Four digits could be hhmm or mmss, and 20240131 120000 is a known form as it stands.
            times = [
                with_colons(t) if len(t) > 4 and not day.isdigit() else t for day, t in zip(days, times, strict=True)
            ]
            return list(map(" ".join, zip(days, times, strict=True)))
        stamps = []
        for index, cells in enumerate(zip(*columns, strict=True)):
            parts = {role: plain(cell).removesuffix(".0") for role, cell in zip(self._roles, cells, strict=True)}
            try:
                stamps.append("" if all(map(is_missing, cells)) else _spell(parts, self._named))
            except (ValueError, OverflowError):
                raise CellError(index, " ".join(cells), f"is not a stamp of {', '.join(map(str, parts))}") from None
        return stamps


def _spell(parts: dict[str | None, str], named: bool) -> str:
    day, time = parts.get("date", ""), parts.get("time", "")
    if "year" in parts:
        if named and len(parts["year"]) <= 2:
            parts["year"] = str(full_year(parts["year"]))
        if "doy" in parts:
            day = str(date(int(parts["year"]), 1, 1) + timedelta(int(parts["doy"]) - 1))
        else:
            day = f"{parts['year']}-{parts['month']:0>2}-{parts.get('day', '1'):0>2}"
    if "hour" in parts:
        second, point, fraction = parts.get("second", "0").replace(",", ".").partition(".")
        time = f"{int(parts['hour']):02}:{int(parts.get('minute', 0)):02}:{int(second):02}{point}{fraction}"
    elif "second" in parts:
        time = str(int(parts["second"]))
    for unit in _DIGITS.keys() & parts.keys():
        if not 0 <= int(parts[unit]) < 10 ** _DIGITS[unit]:
            raise ValueError(unit)
        time += f".{int(parts[unit]):0{_DIGITS[unit]}}"
    return f"{day} {time}".strip()
