"""Columns of text, which is what every format comes down to."""

import reprlib
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from streamkf.errors import InputError
from streamkf.reader.options import Notify

_BLANKS = " \t\n\v\f\0\x1a\xa0\u2009\u200b\u202f\u3000"  # NUL pads fixed-width fields; 0x1a ends a DOS file
NAMES_LISTED = 30
_SHORT = reprlib.Repr()
_SHORT.maxstring = 60


class Cells(NamedTuple):
    """A batch of rows: the cells of the columns that were asked for, and the line on which each row starts."""

    lines: Sequence[int]
    columns: list[list[str]]


class Table(Protocol):
    """A log in one format, opened far enough to know its columns."""

    names: list[str]
    """Empty where a column has no name."""
    units: list[str]
    """What a row of units says about each column."""
    sample: list[list[str]]
    """The first rows, in full."""
    separator: str | None
    """None where the format has numbers of its own."""

    def find(self, wanted: str) -> list[int]:
        """Return the position of a column, or the positions of a list's items."""

    def batches(self, positions: list[int], gaps_are_empty_rows: bool) -> Iterator[Cells]:
        """Yield the data rows. The flag says that a missing sample would leave a whole row empty."""


class CellError(InputError):
    """The cell at `index` of a batch's column cannot be read."""

    def __init__(self, index: int, cell: str, cause: str) -> None:
        super().__init__(f"{quoted(cell)} {cause}")
        self.index = index


class Skipped:
    """Counts the lines that are messages among the data. The first is told at once, since a pipe may never end."""

    def __init__(self, notify: Notify) -> None:
        self._notify, self._count = notify, 0

    def add(self, number: int, line: str, advice: str = "") -> None:
        self._count += 1
        if self._count == 1:
            self._notify(f"line {number} is skipped, as it holds no reading: {quoted(line)}{advice}")

    def tell(self) -> None:
        if self._count:
            self._notify(f"{self._count:,} line{'s' * (self._count > 1)} of text skipped in all")


def trim(cell: str) -> str:
    cell = cell.strip()  # many times faster than stripping a given set
    return cell if cell.isprintable() else cell.strip(_BLANKS)


def plain(cell: str) -> str:
    """Trim a cell, and spell full-width digits, no-break spaces and typographic minus signs in ASCII."""
    if not cell.isascii():
        # Only these: a general compatibility mapping would turn 10² into 102.
        cell = "".join(unicodedata.normalize("NFKC", c) if c.isspace() or "！" <= c <= "～" else c for c in cell)
        cell = cell.replace("\u2212", "-").replace("\u2013", "-")
    return trim(cell)


def undecoded(text: str) -> bool:
    """Say whether text holds bytes that were not UTF-8."""
    return not text.isascii() and any("\ud800" <= character <= "\udfff" for character in text)


def quoted(text: str) -> str:
    """Return a user's text in a form that is short, and safe on a terminal."""
    return _SHORT.repr(text.encode(errors="replace").decode())


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:NAMES_LISTED])) + (", ..." if len(names) > NAMES_LISTED else "")
