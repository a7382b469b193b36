"""The recent past of every stream, in bounded memory."""

import heapq
import math
import threading
import time
from array import array
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Annotated, Any

import msgspec

from streamkf.cli._watching import Message
from streamkf.support.text import printable

STREAMS = 50_000  # beyond these, the one that was heard of longest ago is dropped
NUMBERS = 8_000_000  # in all histories together, at 8 bytes each. All are shortened alike to fit
DEPTH = 512  # samples of one stream, at most
CHANNELS = 16  # of one stream, at most
EVENTS = 5  # of one stream
LISTED = 200  # streams in one answer
LONGEST = 500  # characters of an event or of advice
HEAD, EACH = 3, 3  # numbers of a sample: n, t and whether it is an outlier; then each channel's reading, value and std

Name = Annotated[str, msgspec.Meta(max_length=4096)]
Word = Annotated[str, msgspec.Meta(max_length=40)]
Numbers = list[float | None]


class _Estimate(msgspec.Struct):
    stream: Name
    n: Annotated[int, msgspec.Meta(ge=0, le=2**53)]
    x: Numbers
    status: Word
    t: float | None = None
    known: list[bool] = []
    std: Numbers = []
    reading: Numbers = []
    value: Numbers | None = None
    value_std: Numbers = []


class _Gain(msgspec.Struct):
    stream: Name
    verdict: Word
    usable: bool = True
    advice: str | None = None
    value_std: Numbers = []


class _Event(msgspec.Struct):
    stream: Name
    kind: Word
    message: str


@dataclass(slots=True)
class _Stream:
    """`samples` is flat, with `width` numbers to a sample. Without `readings`, the states stand in for the channels."""

    samples: "array[float]" = field(default_factory=lambda: array("d"))
    width: int = 0
    channels: int = 0
    readings: bool = False
    calm: bool = False
    n: int | None = None
    lost: int = 0
    heard: float | None = None
    silent: bool = False
    gain: _Gain | None = None
    events: tuple[tuple[float, str], ...] = ()

    @property
    def state(self) -> str:
        if self.silent:
            return "silent"
        return self.gain.verdict if self.gain else "refused" if self.n is None and self.events else "waiting"

    @property
    def troubled(self) -> bool:
        return self.state in ("silent", "refused", "model does not fit")

    def error_bar(self, channel: int, own: float | None, reading: float | None) -> float | None:
        """A sample without its own gets the calm stream's, once that is known. In a gap, it would be too small."""
        if _absent(own) and not _absent(reading) and self.gain and self.gain.usable:
            return _at(self.gain.value_std, channel)
        return own


class History:
    """One thread writes, with `record`, and any may read."""

    def __init__(self) -> None:
        self._streams: OrderedDict[str, _Stream] = OrderedDict()
        self._depth, self._widths, self._lock = DEPTH, 0, threading.Lock()

    def record(self, bursts: Iterable[list[Message]]) -> Iterator[list[Message]]:
        """Note the messages, and pass them on. What streamkf would not have published is not noted."""
        for burst in bursts:
            for kind, message in burst:
                with self._lock, suppress(msgspec.ValidationError):
                    if kind == "estimate":
                        self._estimate(msgspec.convert(message, _Estimate))
                    elif kind == "gain":
                        self._gain(msgspec.convert(message, _Gain))
                    elif kind == "event":
                        self._event(msgspec.convert(message, _Event))
            yield burst

    def _stream(self, name: str) -> _Stream:
        if stream := self._streams.get(name):
            self._streams.move_to_end(name)
            return stream
        if len(self._streams) >= STREAMS:
            self._widths -= self._streams.popitem(last=False)[1].width
        return self._streams.setdefault(name, _Stream())

    def _estimate(self, estimate: _Estimate) -> None:
        stream, readings = self._stream(estimate.stream), estimate.value is not None
        if estimate.value is None:
            unknown = {k for k, known in enumerate(estimate.known) if not known}
            values, std = [None if k in unknown else x for k, x in enumerate(estimate.x)], estimate.std
        else:
            values, std = estimate.value, estimate.value_std
        step, stream.n = 1 if stream.n is None else estimate.n - stream.n, estimate.n
        stream.lost, stream.heard = stream.lost + max(step - 1, 0), time.monotonic()
        if step < 1 or not stream.width or (stream.channels, stream.readings) != (len(values), readings):
            self._start_anew(stream, len(values), readings)
        if estimate.status == "late":
            return
        row = [estimate.n, estimate.t, estimate.status == "outlier"]
        stream.calm = readings and (not std or None in std)
        for k, value in enumerate(values[:CHANNELS]):
            row += (reading := _at(estimate.reading, k)), value, stream.error_bar(k, _at(std, k), reading)
        stream.samples.extend([math.nan if number is None else number for number in row])
        del stream.samples[: -self._depth * stream.width]

    def _start_anew(self, stream: _Stream, channels: int, readings: bool) -> None:
        width = HEAD + EACH * min(channels, CHANNELS)
        self._widths += width - stream.width
        stream.samples, stream.width, stream.channels, stream.readings = array("d"), width, channels, readings
        while self._depth * self._widths > NUMBERS and self._depth > 1:
            self._depth //= 2
            for each in self._streams.values():
                each.samples = each.samples[-self._depth * each.width :]

    def _gain(self, gain: _Gain) -> None:
        gain.advice, gain.value_std = gain.advice and gain.advice[:LONGEST], gain.value_std[:CHANNELS]
        self._stream(gain.stream).gain = gain

    def _event(self, event: _Event) -> None:
        stream, text = self._stream(event.stream), "refused: " * (event.kind == "refused") + event.message[:LONGEST]
        stream.events = (*(each for each in stream.events if each[1] != text), (time.monotonic(), text))[-EVENTS:]
        if event.kind in ("silent", "returned"):
            stream.silent = event.kind == "silent"

    def listing(self, find: str, troubled: bool) -> dict[str, Any]:
        """Return the first streams whose names hold every word of `find`, in any case. That very name comes first."""
        with self._lock:
            streams = dict(dict.items(self._streams))
        found = [name for name, stream in streams.items() if stream.troubled] if troubled else list(streams)
        for word in set(find.casefold().split()):
            found = [name for name in found if word in name.casefold()]
        first = heapq.nsmallest(LISTED, found, key=lambda name: (name != find, name))
        rows = [{"name": name, "label": printable(name), "state": streams[name].state} for name in first]
        return {"total": len(streams), "found": len(found), "streams": rows}

    def detail(self, name: str) -> dict[str, Any] | None:
        """Return all that is kept of a stream."""
        with self._lock:
            if (stream := self._streams.get(name)) is None:
                return None
            stream = replace(stream, samples=stream.samples[:])
        n, t, outlier, *rest = [stream.samples[k :: stream.width].tolist() for k in range(stream.width)] or [[]] * HEAD
        now = time.monotonic()
        channels = [
            {"reading": reading, "value": value, "std": list(map(stream.error_bar, repeat(k), std, reading))}
            for k, (reading, value, std) in enumerate(zip(rest[::EACH], rest[1::EACH], rest[2::EACH], strict=True))
        ]
        return {
            "label": printable(name),
            "state": stream.state,
            "usable": stream.gain and stream.gain.usable,
            "advice": stream.gain and printable(stream.gain.advice or ""),
            "samples": 0 if stream.n is None else stream.n + 1,
            "lost": stream.lost,
            "age": None if stream.heard is None else now - stream.heard,
            "events": [{"age": now - at, "text": printable(text)} for at, text in reversed(stream.events)],
            "readings": stream.readings,
            "calm": stream.calm,
            "hidden": stream.channels - len(channels),
            "n": n,
            "t": t,
            "outlier": outlier,
            "channels": channels,
        }


def _absent(number: float | None) -> bool:
    return number is None or math.isnan(number)


def _at(numbers: Numbers, index: int) -> float | None:
    return numbers[index] if index < len(numbers) else None
