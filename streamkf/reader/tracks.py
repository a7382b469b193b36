"""The tracks of a GPX or TCX file, as JSON lines."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import IO

import msgspec

from streamkf.errors import InputError
from streamkf.reader.cells import quoted
from streamkf.reader.source import Source
from streamkf.reader.xml_records import elements
from streamkf.support.files import writing

_ROOTS = "gpx", "TrainingCenterDatabase"
_TRACKS, _POINTS = ("trk", "Activity", "Course"), ("trkpt", "Trackpoint")
_PLANS = {"rtept": "route points", "wpt": "waypoints", "CoursePoint": "course points"}
_AS_IN_GPX = {"Time": "time", "LatitudeDegrees": "lat", "LongitudeDegrees": "lon", "AltitudeMeters": "ele"}


def read_tracks(file: IO[bytes], source: Source) -> Iterator[bytes]:
    """Yield the track points. They wait in a temporary file, since only the end shows if there are several tracks."""
    found = elements(file, source, {*_TRACKS, *_POINTS, *_PLANS})
    if (root := next(found)[0]) not in _ROOTS:
        raise InputError(f"{source.name} is XML of the kind {quoted(root)}. Only GPX and TCX can be read")
    plans: Counter[str] = Counter()
    tracks: Counter[str] = Counter()  # the points of each
    first: dict[str, None] = {}  # the columns that lead, whether or not the first points have them
    points = 0
    with writing("a temporary file"), tempfile.TemporaryFile() as spool:
        for kind, fields in found:
            if kind in _POINTS:
                point = {_AS_IN_GPX.get(key, key): text for key, text in fields.items()}
                first |= dict.fromkeys(point.keys() & {"time", "lat", "lon"})
                spool.write(msgspec.json.encode(point) + b"\n")
                points += 1
            elif kind in _PLANS:
                plans[_PLANS[kind]] += 1
            elif points:
                name = fields.get("name") or fields.get("Name") or fields.get("Id")
                tracks[f"{len(tracks) + 1}: {name}" if name else f"track {len(tracks) + 1}"], points = points, 0
        tracks += Counter({f"track {len(tracks) + 1}": points})  # any that stand outside a track
        others = " and ".join(f"{count:,} {kind}" for kind, count in plans.items())
        if not tracks:
            raise InputError(f"{source.name} has no track points" + f", only {others}" * bool(others))
        source.notes += [f"only the track is read, not the {others}"] * bool(others)
        source.time, source.tracks = "time" if "time" in first else None, "track" if len(tracks) > 1 else None
        lead, names = {key: None for key in ("time", "lat", "lon") if key in first}, tracks.elements()
        spool.seek(0)
        while batch := [lead | msgspec.json.decode(line) for line in islice(spool, 256)]:
            named = (point | {"track": next(names)} for point in batch)
            yield msgspec.json.Encoder().encode_lines(named if source.tracks else batch)
