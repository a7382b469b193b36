"""XML, read record by record within the limits of any other log, and GPX tracks as JSON lines."""

from collections import Counter
from collections.abc import Container, Iterator
from typing import IO
from xml.etree.ElementTree import XMLParser

import msgspec

from streamkf.errors import InputError
from streamkf.reader.cells import quoted
from streamkf.reader.source import Source

DEEPEST = 100  # elements inside each other; GPX and workbooks use about ten
PIECE = 2**16
_POINTS = {"trkpt": "track points", "rtept": "route points", "wpt": "waypoints"}


class _Collector:
    """A parser's target that builds no tree. It keeps the attributes and the leaves of each `wanted` element."""

    def __init__(self, source: Source, wanted: Container[str]) -> None:
        self.found: list[tuple[str, dict[str, str]]] = []
        self.root = ""
        self._source, self._wanted = source, wanted
        self._depth, self._text = 0, ""
        self._record: dict[str, str] = {}

    def doctype(self, *declaration: object) -> None:
        raise InputError(f"{self._source.name} has a DOCTYPE, whose entities could grow without limit. Remove it")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition("}")[2]
        self.root, self._text = self.root or name, ""
        self._depth += 1
        if self._depth > DEEPEST:
            raise InputError(f"{self._source.name} is nested more deeply than the limit of {DEEPEST}")
        if name in self._wanted:
            self._record = dict(attributes)

    def data(self, text: str) -> None:
        self._text += text

    def end(self, tag: str) -> None:
        name, text, self._text = tag.rpartition("}")[2], self._text.strip(), ""
        self._depth -= 1
        if name in self._wanted:
            self.found.append((name, self._record))
            self._record = {}
        elif text:
            self._record[name] = text


def records(
    file: IO[bytes], source: Source, wanted: Container[str], root: str = ""
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the name and the fields of each wanted element."""
    collector, since = _Collector(source, wanted), 0
    parser = XMLParser(target=collector)
    piece = file.read(PIECE).lstrip()
    while piece:
        parser.feed(piece)
        if root and collector.root not in ("", root):
            raise InputError(f"{source.name} is XML of the kind {quoted(collector.root)}. Only GPX can be read")
        since = 0 if collector.found else since + len(piece)
        if since > source.longest:
            raise InputError(f"{source.name} has an element longer than the limit of {source.longest} characters")
        yield from collector.found
        collector.found.clear()
        piece = file.read(PIECE)
    parser.close()
    yield from collector.found


def read_gpx(file: IO[bytes], source: Source) -> Iterator[bytes]:
    """Yield the track points. Routes and waypoints are plans, not readings."""
    counts: Counter[str] = Counter()
    batch = []
    for kind, fields in records(file, source, _POINTS, root="gpx"):
        counts[kind] += 1
        if kind == "trkpt":
            if "time" in fields:
                source.time = "time"
            batch.append({key: fields[key] for key in ("time", "lat", "lon") if key in fields} | fields)
        if len(batch) == 256:
            yield msgspec.json.Encoder().encode_lines(batch)
            batch = []
    others = " and ".join(f"{count:,} {_POINTS[kind]}" for kind, count in counts.items() if kind != "trkpt")
    if not counts["trkpt"]:
        raise InputError(f"{source.name} has no track points" + f", only {others}" * bool(others))
    if others:
        source.notes.append(f"only the track is read, not the {others}")
    yield msgspec.json.Encoder().encode_lines(batch)
