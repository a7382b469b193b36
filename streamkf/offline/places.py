"""Which columns of a log are a latitude and a longitude."""

from streamkf.reader import LogReader
from streamkf.reader.names import words

_NAMES = {"lat", "latitude", "breite", "breitengrad"}, {"lon", "long", "lng", "longitude", "länge", "längengrad"}


def find_position(columns: list[str]) -> list[int] | None:
    """Return the places of the latitude and the longitude, if one column is called like each.

    >>> find_position(["ele", "Longitude (°)", "gps.lat"])
    [2, 1]
    """
    found = [[k for k, name in enumerate(columns) if known.intersection(words(name))] for known in _NAMES]
    return [found[0][0], found[1][0]] if len(found[0]) == len(found[1]) == 1 and found[0] != found[1] else None


def keep_position(log: LogReader, named: bool) -> None:
    """Have a log read for gps: latitude first, and nothing but the two unless the user has `named` more."""
    if (places := find_position(log.columns)) and not (named and len(log.columns) > 2):
        log.keep(places)
