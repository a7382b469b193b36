"""Which columns of a log are a latitude and a longitude."""

from streamkf.reader import LogReader
from streamkf.reader.names import words

_NAMES = {"lat", "latitude", "breite", "breitengrad"}, {"lon", "long", "lng", "longitude", "länge", "längengrad"}


def find_position(columns: list[str]) -> list[int] | None:
    """Return the places of the latitude and the longitude, if one column is the most plainly called like each.

    >>> find_position(["ele", "Longitude (°)", "gps.lat", "gps.lat_error"])
    [2, 1]
    """
    places = []
    for known in _NAMES:
        lengths = {k: len(words(name)) for k, name in enumerate(columns) if known.intersection(words(name))}
        places += [k for k in lengths if lengths[k] == min(lengths.values())] or [-1, -1]
    return places if len(places) == len(set(places)) == 2 and -1 not in places else None


def keep_position(log: LogReader, named: bool) -> None:
    """Have a log read for gps: latitude first, and nothing but the two unless the user has `named` more."""
    if (places := find_position(log.columns)) and not (named and len(log.columns) > 2):
        log.keep(places)
