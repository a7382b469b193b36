"""Estimates as CSV."""

import re
from collections.abc import Sequence

import msgspec

from streamkf.core.arrays import Array

_FORMULA = re.compile(r"(?![+-]?\d+\.?\d*\Z)\s*[=+\-@＝＋－＠]")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_NEEDS_QUOTES = re.compile(r'[",;\t\n]')  # a spreadsheet may split at semicolons or tabs instead


def text_cell(text: str) -> str:
    """Return a cell that a spreadsheet shows as text, and that a terminal does not obey.

    >>> text_cell("=1+1"), text_cell("-12"), text_cell("a,b")
    ("'=1+1", '-12', '"a,b"')
    """
    text = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)
    return _quote(f"'{text}" if _FORMULA.match(text) else text)


def _quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def header(names: Sequence[str]) -> bytes:
    return (",".join(map(text_cell, names)) + "\n").encode()


def rows(stamps: list[str] | None, streams: list[list[str]], values: Array, statuses: list[str]) -> bytes:
    """Return data rows. Numbers keep every digit, and NaN is an empty cell. Stamps are known to be numbers or dates."""
    columns = []
    if stamps is not None:
        columns.append(list(map(_quote, stamps)) if _NEEDS_QUOTES.search("".join(stamps)) else stamps)
    for names in streams:
        cells = {name: text_cell(name) for name in set(names)}
        columns.append([cells[name] for name in names])
    # A JSON encoder prints the shortest exact form of a float many times faster than `repr`.
    columns += [
        msgspec.json.encode(column.tolist()).decode()[1:-1].replace("null", "").split(",") for column in values.T
    ]
    return ("\n".join(map(",".join, zip(*columns, statuses, strict=True))) + "\n").encode()
