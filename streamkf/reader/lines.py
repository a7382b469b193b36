"""Lines of text from a file or a pipe, in batches, as soon as they arrive."""

import codecs
import io
import math
import os
import select
import stat
import sys
import time
from collections.abc import Callable
from typing import cast

from streamkf.errors import InputError
from streamkf.reader.packed import unpack
from streamkf.reader.source import Source
from streamkf.support.text import marked_encoding

CHUNK = 2**18  # bytes a batch: thousands of rows share its overhead, and their cells still take only a few MB
LONGEST_LINE = 2**24  # characters; without a limit, a file with no line ends would be held whole
STOP_DELAY = 0.2  # seconds within which a wait on a silent pipe notices `stop`
MOST_LAYERS = 3  # such as GPX, compressed, in an archive
_SIGNATURE_LENGTH = 4


class Lines:
    """The lines of `path`, or of standard input for "-", without their ends. A packed file gives those of its table.

    Bytes that are not UTF-8 become lone surrogates unless an encoding is marked or stated. They only matter
    in the few cells that are used as text, so whoever uses one decides.
    """

    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None, sheet: str | None = None) -> None:
        self.name = "standard input" if path == "-" else os.fspath(path)
        self.source = Source(self.name, sheet, LONGEST_LINE)
        self.position = 0
        """Bytes read."""
        self.number = 1
        """The number of the next line."""
        self.ended = self.stopped = False
        self.ended_at = math.inf
        """On the clock of `time.monotonic`."""
        self._encoding, self._sheet = encoding, sheet
        self._decoder: codecs.IncrementalDecoder | None = None
        self._start = b""
        self._rest = ""
        self._after_return = False
        self._returned: list[str] = []
        self._rewrite: Callable[[str], str] | None = None
        self._layers: list[io.BufferedReader] = []
        try:
            "".encode(encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding must name a text encoding, such as cp1252, got {encoding!r}") from None
        self._owned = path != "-"
        try:
            self._file = cast(io.BufferedReader, open(path, "rb") if self._owned else sys.stdin.buffer)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None
        self.size: int | None = None
        """Bytes in all, where that is known."""
        self.live = False
        """Whether reading may have to wait for a writer."""
        try:
            status = os.fstat(self._file.fileno())
        except io.UnsupportedOperation:
            return
        self.live = not stat.S_ISREG(status.st_mode)
        self.size = None if self.live else status.st_size

    def close(self) -> None:
        for layer in reversed(self._layers):
            layer.close()
        if self._owned:
            self._file.close()

    def stop(self) -> None:
        """End the log after the last whole line that has been read. A signal handler may call this."""
        self.stopped = True

    def read(self, timeout: float | None = None) -> list[str]:
        """Return the lines that have arrived. There are none only at the end, or after a pause of `timeout`."""
        lines, self._returned = self._returned, []
        while not lines and not self.ended and (timeout is None or not self.idle(timeout)):
            lines = self._split(self._decode(self._read_bytes()))
            lines = list(map(self._rewrite, lines)) if self._rewrite else lines
        self.number += len(lines)
        return lines

    def unread(self, lines: list[str]) -> None:
        """Put back the last lines read."""
        self._returned = lines + self._returned
        self.number -= len(lines)

    def rewrite(self, change: Callable[[str], str]) -> None:
        """Change every line that is still to be read."""
        self._rewrite, self._returned = change, list(map(change, self._returned))

    def again(self) -> "Lines | None":
        """Return the same lines from their start, if they can be read twice."""
        return Lines(self.name, self._encoding, self._sheet) if self._owned and not self.live else None

    def idle(self, timeout: float) -> bool:
        """Wait up to `timeout` seconds for the writer, and say whether it stayed silent."""
        if not self.live or self.ended or self.stopped or self._returned or self._layers:
            return False
        try:
            return not select.select([self._file], [], [], timeout)[0]
        except OSError:  # Windows cannot wait on a pipe, so there a pause goes unnoticed
            return False

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}{self.source.doubt(line)}")

    def _read_bytes(self) -> bytes:
        while self.idle(STOP_DELAY):
            pass
        try:
            data = b"" if self.stopped else [self._file, *self._layers][-1].read1(CHUNK)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None
        self.position = self._file.tell() if self._layers and self.size else self.position + len(data)
        self.ended, self.ended_at = not data, math.inf if data else time.monotonic()
        return data

    def _decode(self, data: bytes) -> str:
        if self._decoder is None:
            data = self._start = self._start + data
            if len(data) < _SIGNATURE_LENGTH and not self.ended:
                return ""
            if not self.ended and (inside := unpack(data, [self._file, *self._layers][-1], self.source)):
                self._start = b""
                self._layers.append(inside)
                if len(self._layers) > MOST_LAYERS:
                    raise InputError(f"{self.name} is packed in more than the limit of {MOST_LAYERS} layers")
                return ""
            if self.source.sheet is not None:
                raise InputError(f"--sheet is for a workbook or a zip archive, and {self.name} is neither")
            known = "utf-8" if self.source.separator else marked_encoding(data) or self._encoding
            lenient = known == "utf-8-sig" or known is None
            self._decoder = codecs.getincrementaldecoder(known or "utf-8")("surrogateescape" if lenient else "strict")
        try:
            return self._decoder.decode(data, self.ended and not self.stopped)
        except UnicodeDecodeError as error:
            line = self.number + error.object[: error.start].count(b"\n")
            raise self.error(line, f"the text is not {error.encoding}. Give the right --encoding") from None
        except UnicodeError as error:
            raise self.error(self.number, f"{error}. Give the right --encoding") from None

    def _split(self, text: str) -> list[str]:
        if text:
            # A carriage return ends its line at once, although a line feed may still follow in the next chunk.
            skip, self._after_return = self._after_return and text[0] == "\n", text[-1] == "\r"
            text = text[skip:].replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
        *lines, self._rest = (self._rest + text).split("\n")
        if len(self._rest) > LONGEST_LINE:
            raise self.error(
                self.number + len(lines), f"the line is longer than the limit of {LONGEST_LINE} characters"
            )
        if self.ended and self._rest and not self.stopped:
            lines.append(self._rest)
        return lines
