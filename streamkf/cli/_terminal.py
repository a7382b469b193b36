"""Show what came over the wire without letting it drive the terminal."""

import json
import re
from typing import Any

import msgspec

_BEYOND_ASCII = re.compile(r"[^\x00-\x7e]")


def numbers(value: Any, digits: int = 6) -> str:
    """Return a number, or nested lists of them, rounded for the eye.

    >>> numbers([[1 / 3], [None]], 2)
    '[[0.33], [-]]'
    """
    if isinstance(value, list):
        return f"[{', '.join(numbers(item, digits) for item in value)}]"
    return f"{value:.{digits}g}" if isinstance(value, int | float) and value == value else "-"


def json_line(message: Any) -> bytes:
    """Return JSON in which every character is printable."""
    line = msgspec.json.encode(message)
    if line.isascii() and b"\x7f" not in line:
        return line
    return _BEYOND_ASCII.sub(_escaped, line.decode()).encode()


def _escaped(match: re.Match[str]) -> str:
    return match[0] if match[0].isprintable() else json.dumps(match[0])[1:-1]
