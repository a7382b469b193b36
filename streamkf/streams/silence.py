"""Which sensors have stopped reporting."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import NamedTuple, TypeVar

from streamkf.streams.messages import Event
from streamkf.streams.stream import Stream

T = TypeVar("T")


class Absent(NamedTuple):
    """All that is kept of a stream that is in the store only. `heard` is when its last reading came."""

    name: str
    heard: float
    patience: float


class Silence:
    """A stream is silent from `patience` seconds after its last reading, until it has another or is forgotten.

    Streams that have left memory are still watched: the latest `most` of them.
    """

    def __init__(self, live: Mapping[bytes, Stream], most: int) -> None:
        self._live, self._most = live, most
        self.absent: dict[bytes, Absent] = {}
        self.silent: dict[bytes, float] = {}
        """When each silent stream had its last reading."""

    def expect(self, key: bytes, stream: Absent) -> None:
        """Watch a stream that is not in memory."""
        if stream.patience and key not in self.silent:
            self._keep(self.absent, key, stream)

    def overdue(self, now: float, listening_since: float) -> list[bytes]:
        """Return the streams that have newly fallen silent. Time before `listening_since` counts against none."""
        watched: Iterable[tuple[bytes, Stream | Absent]] = chain(self._live.items(), self.absent.items())
        listened = now - listening_since
        return [
            key
            for key, stream in watched
            if 0 < stream.patience < now - stream.heard and stream.patience < listened and key not in self.silent
        ]

    def declare(self, key: bytes, now: float) -> Event | None:
        """Mark an overdue stream as silent, unless it has been heard or forgotten since."""
        stream: Stream | Absent | None = self._live.get(key) or self.absent.get(key)
        if stream is None or not 0 < stream.patience < now - stream.heard:
            return None
        self.absent.pop(key, None)
        self._keep(self.silent, key, stream.heard)
        seconds = now - stream.heard
        return Event(stream.name, "silent", f"no reading has come for {seconds:,.1f} s", value=seconds)

    def end(self, stream: Stream, now: float) -> Event | None:
        """Note a reading, and return the event if it ends a silence."""
        self.absent.pop(stream.key, None)
        if (seen := self.silent.pop(stream.key, None)) is None:
            return None
        return Event(stream.name, "returned", f"readings come again, after {now - seen:,.1f} s", value=now - seen)

    def keep_waiting(self, stream: Stream, now: float) -> bool:
        """Note a sample without a reading, which ends no wait. Return whether the stream is silent."""
        absent = self.absent.pop(stream.key, None)
        stream.heard = min(stream.heard, absent.heard if absent else self.silent.get(stream.key, now))
        return stream.key in self.silent

    def drop(self, key: bytes) -> None:
        """Stop waiting for a stream."""
        self.absent.pop(key, None)
        self.silent.pop(key, None)

    def _keep(self, entries: dict[bytes, T], key: bytes, value: T) -> None:
        entries[key] = value
        if len(entries) > self._most + len(self._live):
            del entries[next(old for old in entries if old not in self._live)]
