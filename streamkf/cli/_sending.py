"""Put rows on the wire for `send`."""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat
from typing import Self

from msgspec.structs import replace

from streamkf.reader import Block, LogReader, ReadOptions
from streamkf.reader.lines import Lines
from streamkf.reader.options import Notify
from streamkf.service.clients.delivery import open_delivery
from streamkf.service.clients.dialling import Route
from streamkf.service.settings.endpoints import LONGEST_QUEUE
from streamkf.streams.decoding import decoder
from streamkf.streams.limits import Limits, Refusal
from streamkf.streams.messages import ENCODERS, Encoding, Sample

Row = tuple[str, Sample]

CLOCK_STEP = 10.0  # seconds: a stamp further back than this is a new clock, not a row out of order
QUEUED_SAMPLES = 500_000  # at most, which bounds the queue's bytes whatever the batch
SHOW_EVERY = 0.1  # seconds between reports of progress at a pace
_SAMPLE_KEYS = frozenset(Sample.__struct_fields__)


def looks_like_samples(lines: Lines, reading: ReadOptions) -> bool:
    """Say whether the first line is a message as the service takes it, and no option asks for another reading."""
    if reading != ReadOptions(encoding=reading.encoding):
        return False
    lines.unread(first := lines.read())
    try:
        record = json.loads(next((line for line in first if line.strip()), ""))
    except (ValueError, RecursionError):
        return False
    if not isinstance(record, dict) or not record.keys() <= _SAMPLE_KEYS:
        return False
    return isinstance(record.get("y"), list) and isinstance(record.get("H") or [], list)  # a bare H is a column


def sample_rows(lines: Lines, stream: str | None, default: str) -> Iterator[list[Row]]:
    """Yield lines that are messages already. One goes to `stream`, or else to its own, or else to `default`."""
    decode = decoder("json", Limits())
    while batch := lines.read():
        rows: list[Row] = []
        for number, line in enumerate(batch, lines.number - len(batch)):
            try:
                samples = decode(line.encode(errors="surrogateescape")) if line.strip() else []
            except Refusal as error:
                yield rows
                raise lines.error(number, str(error)) from None
            for sample in [samples] if isinstance(samples, Sample) else samples:
                rows.append((stream or sample.stream or default, replace(sample, stream=None)))
        yield rows


def table_rows(lines: Lines, reading: ReadOptions, stream: str, notify: Notify) -> Iterator[list[Row]]:
    """Check a log's columns, and return its rows in lists, as they arrive."""
    log = LogReader(lines, reading, notify)
    if not reading.columns:
        notify(f"sending the columns {', '.join(map(repr, log.columns))}")
    return (_rows(block, stream) for block in log)


def _rows(block: Block, stream: str) -> list[Row]:
    columns = block.y, block.u, block.t, None, None, block.accuracy, block.H  # in the order of a sample's fields
    samples = map(Sample, *(repeat(None) if column is None else column.tolist() for column in columns))
    return list(zip(block.streams or repeat(stream), samples, strict=False))


class Pacer:
    """When each sample is due: by its stamp at `speed` times real time, or else at a steady `rate`."""

    def __init__(self, speed: float, rate: float | None) -> None:
        self._speed, self._rate = speed, rate
        self._due: float | None = None
        self._latest: float | None = None

    def due(self, t: float | None, now: float) -> float:
        """Return the time of the next sample on the clock of `now`. Delays do not add up."""
        step = 0.0
        if self._rate:
            step = 1 / self._rate
        elif t is not None and t == t:
            if self._latest is None or t < self._latest - CLOCK_STEP:
                self._latest = t
            step, self._latest = max(t - self._latest, 0.0) / self._speed, max(t, self._latest)
        self._due = now if self._due is None else self._due + step
        return self._due


class Sender:
    """A connection to the service. Leaving its `with` block waits until everything has gone out."""

    def __init__(self, route: Route, format: Encoding, batch: int, timeout: float, say: Callable[[str], None]) -> None:
        self._encode, self._batch = ENCODERS[format], batch
        self.delivery = open_delivery(route, timeout, say, queue=min(max(QUEUED_SAMPLES // batch, 1), LONGEST_QUEUE))
        self.samples, self._shown_at = 0, 0.0

    def send(self, rows: list[Row], pacer: Pacer | None, progress: Callable[[float], None]) -> None:
        """Send rows that have arrived together, and tell `progress` the share of them that is done.

        A batch never waits for later rows.
        """
        pending: dict[str, list[Sample]] = {}
        for done, (name, sample) in enumerate(rows):
            if pacer:
                self._wait(pacer.due(sample.t, time.monotonic()), partial(progress, done / len(rows)))
            batch = pending.setdefault(name, [])
            batch.append(sample)
            if len(batch) == self._batch:
                self._put(name, pending.pop(name))
        for name, batch in pending.items():
            self._put(name, batch)
        self.delivery.settle()  # the next rows of a pipe may be long in coming
        progress(1.0)

    def _wait(self, due: float, show: Callable[[], None]) -> None:
        while True:
            if (now := time.monotonic()) > self._shown_at + SHOW_EVERY:
                self._shown_at = now
                show()
            if now >= due:
                return
            self.delivery.pause(min(due - now, SHOW_EVERY))

    def _put(self, name: str, samples: list[Sample]) -> None:
        payload = self._encode(samples if self._batch > 1 else samples[0])
        self.delivery.put(name.encode(errors="surrogateescape"), payload)
        self.samples += len(samples)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        """The rows before a bad line are still delivered. Only Ctrl-C, or a service that cannot go on, gives up."""
        try:
            if kind is not KeyboardInterrupt and not self.delivery.hopeless:
                self.delivery.finish()
        finally:
            self.delivery.close()
