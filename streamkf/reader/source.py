"""What the readers of packed and binary formats share. Each turns its file into the bytes of a text log."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from streamkf.errors import InputError
from streamkf.reader.cells import listed, quoted
from streamkf.reader.names import matches
from streamkf.reader.options import Notify

LARGEST_PART = 2**28  # bytes of anything that has to be held whole, such as a workbook's table of strings


@dataclass
class Source:
    name: str
    sheet: str | None
    """The sheet or the member of an archive that was asked for, until a reader takes it."""
    longest: int
    """The limit on one line, which is also that on one record."""
    notes: list[str] = field(default_factory=list)
    """For the user, and not yet told."""
    separator: str | None = None
    time: str | None = None
    tracks: str | None = None
    """The separator, the time column, and the column that tells several tracks apart, where the format fixes them."""
    preamble: bool = False
    later_header: int = 0
    """Whether lines that are no table come first, and a line among the first rows that looks like a header."""

    def tell(self, notify: Notify) -> None:
        while self.notes:
            notify(self.notes.pop(0))

    def doubt(self, line: int = 0) -> str:
        """Return what to add to an error in this line, or in the header, if lines above the table may be its cause."""
        if (header := self.later_header) and line <= header + 1:
            return f". If the lines above line {header} are no part of the table, give --skip-lines {header - 1}"
        vague = self.preamble and not line
        return ". If lines above the table were taken for it, pass over them with --skip-lines" if vague else ""

    def library(self, module: str, extra: str) -> Any:
        try:
            return importlib.import_module(module)
        except ImportError:
            needed = module.partition(".")[0]
            raise InputError(
                f"reading {self.name} needs {needed}: in streamkf's folder, run pip install '.[{extra}]'"
            ) from None

    def choose(self, what: str, names: Sequence[str], sizes: Sequence[int]) -> int:
        """Return the part that was asked for, or else the first that is at least half as full as the fullest."""
        if self.sheet is not None:
            if not (found := matches(self.sheet, names)):
                raise InputError(f"{self.name} has no {what} {quoted(self.sheet)}. It has {listed(names)}")
            self.sheet = None
            return found[0]
        if not names:
            raise InputError(f"{self.name} has no data rows")
        chosen = next(i for i, size in enumerate(sizes) if 2 * size >= max(sizes))
        if others := [*names[:chosen], *names[chosen + 1 :]]:
            self.notes.append(f"{what} {quoted(names[chosen])} is read. --sheet can choose {listed(others)}")
        return chosen

    def require_small(self, size: int) -> None:
        if size > LARGEST_PART:
            raise InputError(f"{self.name} needs over the limit of {LARGEST_PART} bytes at once. Save it as CSV")
