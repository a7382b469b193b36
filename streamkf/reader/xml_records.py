"""XML, read record by record within the limits of any other log."""

from collections.abc import Collection, Container, Iterator
from typing import IO
from xml.etree.ElementTree import XMLParser

from streamkf.errors import InputError
from streamkf.reader.source import Source

DEEPEST = 100  # elements inside each other; GPX and workbooks use about ten
PIECE = 2**16


class _Collector:
    """A parser's target that builds no tree. It keeps the attributes and the leaves of each `wanted` element."""

    def __init__(self, source: Source, wanted: Container[str]) -> None:
        self.found: list[tuple[str, dict[str, str]]] = []
        self._source, self._wanted = source, wanted
        self._text = ""
        self._open: list[dict[str, str]] = [{}]
        self._parents: list[str] = []

    def doctype(self, *declaration: object) -> None:
        raise InputError(f"{self._source.name} has a DOCTYPE, whose entities could grow without limit. Remove it")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition("}")[2]
        self._text = ""
        if not self._parents:
            self.found.append((name, {}))
        self._parents.append(name)
        if len(self._parents) > DEEPEST:
            raise InputError(f"{self._source.name} is nested more deeply than the limit of {DEEPEST}")
        if name in self._wanted:
            self._open.append(dict(attributes))

    def data(self, text: str) -> None:
        self._text += text

    def end(self, tag: str) -> None:
        name, text, self._text = tag.rpartition("}")[2], self._text.strip(), ""
        self._parents.pop()
        if name in self._wanted:
            self.found.append((name, self._open.pop()))
        elif text:
            self._open[-1][self._parents[-1] if name == "Value" and self._parents else name] = text


def elements(
    file: IO[bytes], source: Source, wanted: Collection[str], inner: str = ""
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the root's name, and then the name and the fields of each wanted element as it ends.

    So it does for each element called `inner`, but the limit on length holds for the one around it.
    """
    collector, since = _Collector(source, {*wanted, inner}), 0
    parser = XMLParser(target=collector)
    piece = file.read(PIECE).lstrip()
    while piece:
        parser.feed(piece)
        since = 0 if any(name != inner for name, _ in collector.found) else since + len(piece)
        if since > source.longest:
            raise InputError(f"{source.name} has an element longer than the limit of {source.longest} characters")
        yield from collector.found
        collector.found.clear()
        piece = file.read(PIECE)
    parser.close()
    yield from collector.found
