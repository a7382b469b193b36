"""A time column, in seconds."""

import numpy as np

from streamkf.core.arrays import Array
from streamkf.reader.cells import CellError, plain, trim
from streamkf.reader.dates import DAY, Dates, is_stamp
from streamkf.reader.names import words
from streamkf.reader.numbers import Numbers, is_missing, is_number

# Each unit is so many seconds over so many counts. Both are exact, so 1500 ms and 1.5 s give the same float.
UNITS = {"s": (1, 1), "ms": (1, 1e3), "us": (1, 1e6), "ns": (1, 1e9), "min": (60, 1), "h": (3600, 1), "d": (DAY, 1)}
_UNIT_WORDS = {
    "s": ("seconds", "second", "secs", "sec", "s"),
    "ms": ("milliseconds", "millisecond", "millis", "msec", "ms"),
    "us": ("microseconds", "microsecond", "micros", "usec", "μsec", "us", "μs"),
    "ns": ("nanoseconds", "nanosecond", "nanos", "nsec", "ns"),
    "min": ("minutes", "minute", "mins", "min"),
    "h": ("hours", "hour", "hrs", "hr", "h"),
    "d": ("days", "day", "d"),
}
EPOCH_SECONDS = (1e8, 4.2e9)  # 1973 to 2103: narrower than a factor of 1,000, so at most one unit fits
SERIAL_DAYS = (29_221, 62_094)  # 1980 to 2070, as a spreadsheet counts days


class Times:
    """Reads one column. Its first stamps settle whether it holds dates or numbers, and the numbers' unit.

    `label` is the column's name, followed by its cell in a row of units.
    """

    def __init__(self, label: str, numbers: Numbers, unit: str | None, date_order: str | None) -> None:
        self._words = words(label)
        self._numbers = numbers
        self._dates = Dates(date_order)
        self._stated = unit
        self.unit: str | None = None
        """One of `UNITS`, or "date"; None until a stamp has been seen."""

    def read(self, cells: list[str]) -> tuple[Array, list[str]]:
        """Return the seconds, and the stamps as they were written, but with a decimal point."""
        if self.unit is None:
            first = next((i for i, cell in enumerate(cells) if not is_missing(cell)), None)
            if first is None:
                return np.full(len(cells), np.nan), [""] * len(cells)
            self.unit = "date" if self._is_date(plain(cells[first])) else self._find_unit(cells, first)
        if self.unit == "date":
            stamps = list(map(trim, cells))
            return self._dates.read(stamps), stamps
        seconds, counts = UNITS[self.unit]
        stamps = self._numbers.spell(cells)
        values = self._numbers.read(cells, stamps)
        for index in np.flatnonzero(np.isinf(values))[:1]:
            raise CellError(index, cells[index], "is not a finite time")
        t = values * seconds / counts
        if self.unit == "ns":  # too many digits for a float, so move the point in the text and round only once
            for index in np.flatnonzero(np.isfinite(values)).tolist():
                digits, _, exponent = stamps[index].strip().lower().partition("e")
                t[index] = float(f"{digits}e{int(exponent or 0) - 9}")
        return t, stamps

    def _is_date(self, text: str) -> bool:
        if not is_number(text):
            return True
        # 20240131 could be a count, unless the column is called a date; 20240131120000 fits no epoch.
        return not self._stated and is_stamp(text) and (len(text) >= 14 or not {"date", "day"}.isdisjoint(self._words))

    def _find_unit(self, cells: list[str], first: int) -> str:
        if self._stated:
            return self._stated
        for word in reversed(self._words):
            for unit, names in _UNIT_WORDS.items():
                if word in names:
                    return unit
        values = self._numbers.read(cells)
        values = np.abs(values[np.isfinite(values)])
        typical = np.median(values) if len(values) else 0.0
        for unit in ("s", "ms", "us", "ns"):
            if EPOCH_SECONDS[0] <= typical / UNITS[unit][1] <= EPOCH_SECONDS[1]:
                return unit
        if typical > EPOCH_SECONDS[1]:
            cause = "is no time since 1970 in seconds, milliseconds, microseconds or nanoseconds. Give --time-unit"
            raise CellError(first, cells[first], cause)
        if SERIAL_DAYS[0] <= typical <= SERIAL_DAYS[1] and self._like_serial_days(values):
            cause = "may be seconds, or a spreadsheet's count of days. Give --time-unit s or --time-unit d"
            raise CellError(first, cells[first], cause)
        return "s"

    def _like_serial_days(self, values: Array) -> bool:
        """Say whether the column is named like dates, or has odd fractions that are round times of day."""
        if {"date", "datetime", "timestamp"} & set(self._words):
            return True
        odd = np.abs(values - values.round(4)) > 1e-7
        hundredths = values[odd] * DAY * 100
        return bool(odd.any() and np.all(np.abs(hundredths - hundredths.round()) < 0.05))
