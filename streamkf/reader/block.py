"""Rows as arrays, and the names of their streams."""

import unicodedata
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.reader.cells import CellError, trim, undecoded


class Block(NamedTuple):
    """N data rows, at least one. Missing numbers are NaN. A field is None if its columns were not asked for."""

    y: Array
    """(N, m) measurements."""
    u: Array | None
    """(N, p) inputs."""
    t: Array | None
    """(N,) seconds."""
    streams: list[str] | None
    lines: NDArray[np.int64]
    """The line on which each row starts, from 1."""
    stamps: list[str] | None
    """The time column as it was written, but with a decimal point."""
    accuracy: Array | None = None
    """(N, m) standard deviations."""
    H: Array | None = None
    """(N, k) regressors. A row that lacks one has none, and no measurement either."""


def stream_names(columns: list[list[str]]) -> list[str]:
    """Return each row's stream. The cells of several columns are joined so that no two streams can share a name.

    >>> stream_names([["co", "mg/l"], ["S1", "S1"]]), stream_cells("mg%2Fl/S1", 2)
    (['co/S1', 'mg%2Fl/S1'], ['mg/l', 'S1'])
    """
    rows = list(zip(*columns, strict=True))
    names = {}
    for row in dict.fromkeys(rows):
        parts = [unicodedata.normalize("NFC", trim(cell)) for cell in row]
        name = parts[0] if len(parts) == 1 else "/".join(p.replace("%", "%25").replace("/", "%2F") for p in parts)
        if not any(parts):
            raise CellError(rows.index(row), row[0], "is empty, but every row needs its stream's name")
        if undecoded(name):
            raise CellError(rows.index(row), name, "is not UTF-8. Give the code page, such as --encoding cp1252")
        names[row] = name
    return [names[row] for row in rows]


def stream_cells(name: str, columns: int) -> list[str]:
    """Return the cells that a stream's name was made from."""
    return [name] if columns == 1 else [unquote(part) for part in name.split("/")]
