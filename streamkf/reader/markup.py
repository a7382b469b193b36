"""The released names of what is now in `xml_records` and `tracks`."""

from collections.abc import Collection, Iterator
from typing import IO

from streamkf.errors import InputError
from streamkf.reader.cells import quoted
from streamkf.reader.source import Source
from streamkf.reader.tracks import read_tracks as read_gpx
from streamkf.reader.xml_records import DEEPEST, PIECE, elements

__all__ = ["DEEPEST", "PIECE", "read_gpx", "records"]


def records(
    file: IO[bytes], source: Source, wanted: Collection[str], root: str = ""
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the name and the fields of each wanted element."""
    found = elements(file, source, wanted)
    if root not in ("", kind := next(found)[0]):
        raise InputError(f"{source.name} is XML of the kind {quoted(kind)}. Only GPX can be read")
    yield from found
