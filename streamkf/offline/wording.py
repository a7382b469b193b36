"""The library's advice and figures in the command line's words."""

import re

from streamkf.offline.stream import Stream
from streamkf.reader.cells import quoted

_OPTIONS = {
    "set gate=False": "give --no-gate",
    "set correlated=True": "give --correlated",
    "with valid": "with --valid",
    "that valid": "that --valid",
    "set max_delay = ": "give --max-delay ",
}
_UNITS = (31_557_600, "years"), (86_400, "days"), (3600, "h"), (60, "min"), (1, "s"), (1e-3, "ms")


def for_the_command(text: str, stream: Stream, columns: list[str]) -> str:
    """Return the text with options for keyword arguments, and with columns' names for channels' numbers."""
    for argument, option in _OPTIONS.items():
        text = text.replace(argument, option)
    if stream.filter.model._traits.gps:
        return re.sub(r"([Cc])hannel \d+", lambda match: f"{'T' if match[1] == 'C' else 't'}he position", text)
    return re.sub(r"([Cc])hannel (\d+)", lambda match: f"{match[1]}olumn {quoted(columns[int(match[2])])}", text)


def duration(seconds: float, timed: bool = True) -> str:
    """Spell a time to two digits. Where a log has no times, a row stands for a second.

    >>> duration(0.042), duration(5400), duration(180_000), duration(12, timed=False)
    ('42 ms', '90 min', '2.1 days', '12 rows')
    """
    size, unit = next(((size, unit) for size, unit in _UNITS if seconds >= 2 * size), (1e-6, "µs"))
    size, unit = (1, "rows") if not timed else (1, "s") if 0.1 <= seconds < 2 else (size, unit)
    return f"{float(f'{seconds / size:.2g}'):,g} {unit}"
