"""Know a file that is not plain text by its first bytes, and take off one layer."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import IO, Any

from streamkf.errors import InputError
from streamkf.reader.parquet import read_parquet
from streamkf.reader.source import Source
from streamkf.reader.tracks import read_tracks
from streamkf.reader.workbook import read_xls, read_xlsx
from streamkf.support.text import marked_encoding, printable

PIECE = 2**16  # bytes unpacked at a time, however well they were packed
_XML = re.compile(r"[\s\ufeff]*<(\?xml|gpx\b|TrainingCenter|!--|!DOCTYPE)")
_HIDDEN = re.compile(r"(^|/)(\.[^./]|__MACOSX/)")
_DOCUMENT = re.compile(
    r"(^|/)(read.?me|licen[cs]e)[^/]*$|\.(pdf|docx?|pptx?|odt|rtf|md|html?|svg|kml|kmz)$", re.IGNORECASE
)

Reader = Callable[[IO[bytes], Source], Iterator[bytes]]


def unpack(start: bytes, rest: io.BufferedReader, source: Source) -> io.BufferedReader | None:
    """Return what is inside a file that begins with `start`, or None if that is plain text."""
    for signature, kind, reader, seeks in _FORMATS:
        if re.match(signature, start):
            return io.BufferedReader(_Stream(_read(start, rest, source, kind, reader, seeks)))
    if _XML.match(start[:1000].decode(marked_encoding(start) or "utf-8", "ignore")):
        return io.BufferedReader(_Stream(_read(start, rest, source, "XML", read_tracks, seeks=False)))
    return None


class _Stream(io.RawIOBase):
    """Pieces of bytes as a file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._piece = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._piece = self._piece or memoryview(next(filter(None, self._pieces), b""))
        size = min(len(buffer), len(self._piece))
        buffer[:size], self._piece = self._piece[:size], self._piece[size:]
        return size

    def close(self) -> None:
        if isinstance(self._pieces, Generator):
            self._pieces.close()
        super().close()


def _read(
    start: bytes, rest: io.BufferedReader, source: Source, kind: str, reader: Reader, seeks: bool
) -> Iterator[bytes]:
    try:
        with _whole(start, rest, source, seeks) as file:
            yield from reader(file, source)
    except InputError:
        raise
    except Exception as error:  # each library has many ways of its own to complain of a damaged file
        cause = printable(str(error)[:200]) or type(error).__name__
        raise InputError(f"{source.name} is {kind}, but is damaged or cut short: {cause}") from None


@contextmanager
def _whole(start: bytes, rest: io.BufferedReader, source: Source, seeks: bool) -> Iterator[IO[bytes]]:
    """Give the file from its first byte. A format with its index at the end needs a copy of a pipe."""
    pieces = chain([start], iter(partial(rest.read1, PIECE), b""))
    if rest.seekable() and rest.tell() == len(start):
        rest.seek(0)
        yield rest
    elif not seeks:
        yield io.BufferedReader(_Stream(pieces))
    else:
        with tempfile.TemporaryFile() as copy:
            for piece in pieces:
                source.require_small(copy.tell() + len(piece))
                copy.write(piece)
            copy.seek(0)
            yield copy


def _pieces(opener: Callable[[IO[bytes]], Any], file: IO[bytes], source: Source) -> Iterator[bytes]:
    with opener(file) as inside:
        yield from iter(partial(inside.read1, PIECE), b"")


def _read_zip(file: IO[bytes], source: Source) -> Iterator[bytes]:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            yield from read_xlsx(file, archive, source)
        elif {"mimetype", "[Content_Types].xml"} & set(names):
            raise InputError(f"{source.name} is a document or a workbook of another kind. Save it as .xlsx or CSV")
        else:
            sizes = {member.filename: member.file_size for member in archive.infolist() if not member.is_dir()}
            yield from _read_member(sizes, archive.open, source)


def _read_tar(file: IO[bytes], source: Source) -> Iterator[bytes]:
    with tarfile.open(fileobj=file, mode="r:") as archive:
        yield from _read_member({m.name: m.size for m in archive if m.isfile()}, archive.extractfile, source)


def _read_member(sizes: dict[str, int], opener: Callable[[str], Any], source: Source) -> Iterator[bytes]:
    """Read the file that was asked for, or else a large one of those that start like a log."""

    def is_log(name: str) -> bool:
        with suppress(Exception), opener(name) as member:  # if it is damaged and chosen, reading it will say so
            start = member.read(PIECE // 4)
            text = start.decode(marked_encoding(start) or "latin-1", "ignore")
            table = "\0" not in text.rstrip("\0") and 20 * len(re.findall("[0-9]", text)) > len(text)
            return not _DOCUMENT.search(name) and (table or any(re.match(known[0], start) for known in _FORMATS))
        return False

    names = [name for name in sizes if not _HIDDEN.search(name) or name == source.sheet]
    logs = set(filter(is_log, names))
    ranks = [sizes[name] * (name in logs or not logs) for name in names]
    with opener(names[source.choose("file", names, ranks)]) as member:
        yield from iter(partial(member.read, PIECE), b"")


def _refuse_zstd(file: IO[bytes], source: Source) -> Iterator[bytes]:
    raise InputError(f"{source.name} is compressed. Pipe it in through zstdcat")


# A signature, the format in words, its reader, and whether that seeks. PAR1 alone may be the name of a column.
_FORMATS: tuple[tuple[bytes, str, Reader, bool], ...] = (
    (rb"\x1f\x8b", "compressed", partial(_pieces, gzip.open), False),
    (rb"BZh[1-9]1AY", "compressed", partial(_pieces, bz2.open), False),
    (rb"\xfd7zX", "compressed", partial(_pieces, lzma.open), False),
    (rb"\x28\xb5\x2f\xfd", "compressed", _refuse_zstd, False),
    (rb"PK\x03\x04", "a workbook or a zip archive", _read_zip, True),
    (rb"(?s).{257}ustar(\x0000|  \0)", "a tar archive", _read_tar, True),
    (rb"\xd0\xcf\x11\xe0", "an old or encrypted workbook", read_xls, True),
    (rb"PAR1[\x00-\x08\x0e-\x1f]", "Parquet", read_parquet, True),
)
