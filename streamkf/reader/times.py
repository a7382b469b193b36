"""A time column, in seconds."""

import re

import numpy as np

from streamkf.core.arrays import Array
from streamkf.reader.cells import CellError, plain, trim
from streamkf.reader.dates import DAY, Dates, is_stamp
from streamkf.reader.names import words
from streamkf.reader.numbers import Numbers, is_missing, is_number
from streamkf.reader.options import Notify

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
RECENT = (1e9, 2.5e9)  # 2001 to 2049: another date is as likely a count of fine ticks since a device started
STAMPS_KEPT = 50  # from earlier blocks, so that a pipe's single rows can be judged together
CLOCKS = {"hhmmss": 1, "hhmm": 100}  # times of day without colons, and the factor that makes each hhmmss
SERIAL_DAYS = (29_221, 62_094)  # 1980 to 2070, as a spreadsheet counts days


class Times:
    """Reads one column. Its first stamps settle whether it holds dates or numbers, and the numbers' unit.

    `label` is the column's name, followed by its cell in a row of units.
    """

    def __init__(
        self, label: str, numbers: Numbers, unit: str | None, date_order: str | None, notify: Notify = lambda note: None
    ) -> None:
        self._words = words(label)
        self._numbers = numbers
        self._dates = Dates(date_order, notify)
        self._stated, self._notify = unit, notify
        self._recent = np.empty(0)
        self._guessed = self._may_be_clock = False
        self._shift = 0.0
        self.unit: str | None = None
        """One of `UNITS` or `CLOCKS`, or "date"; None until a stamp has been seen."""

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
        stamps = self._numbers.spell(cells)
        values = self._numbers.read(cells, stamps)
        for index in np.flatnonzero(np.isinf(values))[:1]:
            raise CellError(index, cells[index], "is not a finite time")
        if self._guessed or self._may_be_clock:
            self._review(values[~np.isnan(values)], stamps)
        if self.unit in CLOCKS:
            clocks = ["" if value != value else with_colons(f"{value * CLOCKS[self.unit]:.6f}") for value in values]
            return self._dates.read(clocks) + self._shift, stamps
        seconds, counts = UNITS[self.unit]
        t = values * seconds / counts
        if self.unit == "ns":  # too many digits for a float, so move the point in the text and round only once
            for index in np.flatnonzero(np.isfinite(values)).tolist():
                digits, _, exponent = stamps[index].strip().lower().partition("e")
                t[index] = float(f"{digits}e{int(exponent or 0) - 9}")
        return t, stamps

    def _review(self, values: Array, stamps: list[str]) -> None:
        """Question a unit that was guessed, as soon as the steps between the stamps can tell."""
        assert self.unit
        before, seen = self._recent, np.concatenate([self._recent, values])
        self._recent = seen[-STAMPS_KEPT:]
        self._may_be_clock &= bool(np.all((seen >= 0) & (seen < 240001) & (seen % 100 < 60) & (seen % 10000 < 6000)))
        saved = _uneven(seen) - _uneven(_clock_seconds(seen)) if self._may_be_clock else 0
        if saved > 0 and (seen.max() >= 10000 or any(re.match(r"\d{6}", stamp) for stamp in stamps[:1])):
            # Both readings agree until a minute is full, so the rows before this block stand.
            self._shift = float(before[-1] - _clock_seconds(before)[-1]) if len(before) else 0.0
            self.unit, self._guessed, self._may_be_clock = "hhmmss", False, False
            self._notify("the stamps are read as times of day, hhmmss. If they are seconds, give --time-unit s")
        elif saved > 1:
            self._guessed = self._may_be_clock = False
            self._notify("the stamps are read as seconds, but skip from 59 to 100. For a clock, give --time-unit hhmm")
        elif self._guessed and (steps := np.abs(np.diff(seen))).any():
            self._guessed, counts = False, UNITS[self.unit][1]
            step, typical = np.median(steps[steps > 0]) / counts, np.median(seen) / counts
            if RECENT[0] < typical < RECENT[1]:
                odd = step >= 1000 and step % 60 != 0
            else:
                odd = typical >= EPOCH_SECONDS[0] or (step >= 5 and np.all(seen % 1 == 0))
            if odd:
                self._notify(
                    f"the stamps name no unit and are read in {self.unit}, which puts rows {step:,.6g} s apart. "
                    "If they count ms, us or ns since a start, give --time-unit"
                )

    def _is_date(self, text: str) -> bool:
        if not is_number(text):
            return True
        # 20240131 could be a count, unless the column is called a date; 20240131120000 fits no epoch.
        return not self._stated and is_stamp(text) and (len(text) >= 14 or not {"date", "day"}.isdisjoint(self._words))

    def _find_unit(self, cells: list[str], first: int) -> str:
        if self._stated:
            return self._stated
        for word in reversed(self._words):
            if word in CLOCKS:
                return word
            for unit, names in _UNIT_WORDS.items():
                if word in names:
                    return unit
        values = self._numbers.read(cells)
        values = np.abs(values[np.isfinite(values)])
        self._guessed = self._may_be_clock = True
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


def with_colons(text: str) -> str:
    """Spell a time of day that is written as one number.

    >>> with_colons("93000.5"), with_colons("9:30")
    ('09:30:00.5', '9:30')
    """
    if not (match := re.fullmatch(r"(\d{1,6})([.,]\d+)?", text.strip())):
        return text
    digits = match[1].zfill(6)
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:]}{match[2] or ''}"


def _clock_seconds(values: Array) -> Array:
    seconds: Array = values // 10000 * 3600 + values // 100 % 100 * 60 + values % 100
    return seconds


def _uneven(t: Array) -> int:
    """Count the steps that are well above the usual one."""
    steps = np.abs(np.diff(t))
    steps = np.minimum(steps, np.abs(DAY - steps))[steps > 0]
    return int(np.sum(steps > 1.5 * np.quantile(steps, 0.5, method="lower"))) if len(steps) else 0
