"""The library's advice in the command line's words."""

import re

from streamkf.offline.stream import Stream
from streamkf.reader.cells import quoted

_OPTIONS = {
    "set gate=False": "give --no-gate",
    "set correlated=True": "give --correlated",
    "set max_delay = ": "give --max-delay ",
}


def for_the_command(text: str, stream: Stream, columns: list[str]) -> str:
    """Return the text with options for keyword arguments, and with columns' names for channels' numbers."""
    for argument, option in _OPTIONS.items():
        text = text.replace(argument, option)
    if stream.filter.model._traits.gps:
        return re.sub(r"channel \d+", "the position", text)
    return re.sub(r"channel (\d+)", lambda match: f"column {quoted(columns[int(match[1])])}", text)
