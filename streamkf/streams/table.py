"""The table of live filters: a payload goes in, and topics with their payloads come out."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from streamkf.errors import InputError, SavedStateError
from streamkf.streams.decoding import Columns, Decoded, Decoder, as_row, batch_columns, own_H, raw_columns
from streamkf.streams.limits import Limits, Refusal, quoted
from streamkf.streams.messages import ENCODERS, Encoding, Estimate, Event, Sample, topic
from streamkf.streams.rules import Rule, rule_for
from streamkf.streams.silence import Absent, Silence
from streamkf.streams.stream import Stream, open_stream
from streamkf.streams.throttle import Throttle

log = logging.getLogger("streamkf")

# Every refusal is counted. Only so many are told, as (at once, then a second).
PUBLISHED_REFUSALS = 100, 20.0
LOGGED_REFUSALS = 10, 0.1


class Source(NamedTuple):
    """How an input's payloads are read, and the stream of those that name none."""

    decode: Decoder
    default: bytes


class Table:
    """Streams by the UTF-8 of their names.

    `emit(topic, payload)` is called for all that is published. `load(name)` returns a stream's saved filter, if any.
    While `readings` is set, estimates bring their readings and values. With `values` too, each message's last value is
    also published by itself, as text.
    """

    def __init__(
        self,
        rules: Sequence[Rule],
        limits: Limits,
        encoding: Encoding,
        emit: Callable[[bytes, bytes], None],
        load: Callable[[str], bytes | None] | None = None,
    ) -> None:
        self._rules, self._limits, self._encode, self._emit, self._load = rules, limits, ENCODERS[encoding], emit, load
        self._json, self.readings, self.values = encoding == "json", False, False
        self.on_forget: Callable[[str, int], None] = lambda name, channels: None
        self._published, self._logged = Throttle(*PUBLISHED_REFUSALS), Throttle(*LOGGED_REFUSALS)
        self.live: dict[bytes, Stream] = {}
        # Those of them whose next sample needs no second look. The others are silent, or from before a reload.
        self._current: dict[bytes, Stream] = {}
        self.silence = Silence(self.live, limits.streams)
        # The streams that have had samples since their last checkpoint, and since their last gain message.
        self.unsaved: dict[bytes, Stream] = {}
        self.unreported: dict[bytes, Stream] = {}
        self.statuses: defaultdict[str, int] = defaultdict(int)
        self.refusals: Counter[str] = Counter()
        self.events: Counter[str] = Counter()

    def take(self, source: Source, key: bytes, payload: bytes, now: float) -> Refusal | None:
        """Answer one message. `key` is its stream frame, or empty. Never raises: a bad one's refusal is returned."""
        try:
            if len(payload) > self._limits.message_bytes:
                raise self._limits.refusal("message_bytes", f"the payload has {len(payload)} bytes")
            message = source.decode(payload)
            if not isinstance(message, Sample):
                self._take_many(message, key, source.default, now)
                return None
            key = key or (message.stream.encode() if message.stream else source.default)
            stream = self._current.get(key) or self._open(key)
            estimate = stream.step(message)
            if self.readings:
                H = None if message.H is None else own_H(message.H, stream.rule.model)[None]
                stream.add_readings([estimate], [as_row("y", message.y, stream.m)], H)
            stream.latest = answer = self._encode(estimate)
            self._emit(stream.topic, answer)
            if self.values:
                self._publish_value(stream, [estimate])
            self.statuses[status := estimate.status] += 1
            if status == "missing" or not stream.listed or stream.filter.has_events:
                self._touch(stream, now, status != "missing")
            else:
                stream.seen = stream.heard = now
        except Exception as error:
            return self.refuse(error, key, now)
        return None

    def _take_many(self, message: Decoded, key: bytes, default: bytes, now: float) -> None:
        """Answer a batch or a raw frame. Every part is checked before any filter moves."""
        assert not isinstance(message, Sample)
        if not len(message):
            self._emit(topic("estimate", self.name(key or default)), self._encode([]))
            return
        parts: list[tuple[Stream, Columns, list[Sample] | None]] = []
        if isinstance(message, list):
            self._check_length(len(message))
            groups = {key: message} if key else _by_stream(message, default)
            if len(groups) > 1:
                self._check_room(len(groups.keys() - self.live.keys()))
            for key, batch in groups.items():
                stream = self._current.get(key) or self._open(key)
                columns = batch_columns(batch, stream.rule.model, stream.m)
                parts.append((stream, columns, batch))
                if len(groups) > 1:  # one filter's own check would come after another had moved
                    stream.check(columns)
        else:
            stream = self._current.get(key or default) or self._open(key or default)
            self._check_length(len(message) // stream.m)
            parts.append((stream, raw_columns(message, stream.m), None))
        for stream, columns, samples in parts:
            estimates, statuses = stream.run(columns, samples, self._json and not self.readings)
            for error in stream.refusals():
                self.refuse(error, stream.key, now)
            if not estimates:
                continue
            if self.readings:
                stream.add_readings(estimates, columns.y.tolist(), columns.H)
            self._emit(stream.topic, self._encode(estimates))
            if self.values:
                self._publish_value(stream, estimates)
            stream.latest, stream.patience = self._encode(estimates[-1]), stream.rule.patience(len(columns.y))
            for status, count in statuses.items():
                self.statuses[status] += count
            self._touch(stream, now, statuses.keys() != {"missing"})

    def _publish_value(self, stream: Stream, estimates: list[Estimate]) -> None:
        value = next((each.value for each in reversed(estimates) if each.status not in ("missing", "late")), None)
        if value and all(map(math.isfinite, value)):
            self._emit(topic("value", stream.name), ",".join(map(repr, value)).encode())

    def _check_length(self, samples: int) -> None:
        if samples > self._limits.batch_length:
            raise self._limits.refusal("batch_length", f"the batch has {samples} samples")

    def _check_room(self, newcomers: int) -> None:
        if (total := len(self.live) + newcomers) > self._limits.streams:
            raise self._limits.refusal("streams", f"there would be {total} streams in memory")

    def _touch(self, stream: Stream, now: float, heard: bool) -> None:
        """Note an answered message. A new stream joins the table only here, so a refused one leaves no trace."""
        key, stream.seen = stream.key, now
        if heard:
            stream.heard = now
        if not stream.listed:
            self.live[key] = self._current[key] = self.unsaved[key] = self.unreported[key] = stream
            stream.listed = heard or not self.silence.keep_waiting(stream, now)
            if heard and (event := self.silence.end(stream, now)):
                self._publish(event)
        if stream.filter.has_events:
            for event in stream.events():
                self._publish(event)

    def _review(self, key: bytes) -> None:
        if stream := self._current.pop(key, None):
            stream.listed = False

    def _publish(self, event: Event) -> None:
        self.events[event.kind] += 1
        self._emit(topic("event", event.stream or ""), self._encode(event))

    def name(self, key: bytes) -> str:
        """Return a stream's name, or refuse it."""
        if len(key) > self._limits.name_length:
            raise self._limits.refusal("name_length", f"the stream's name has {len(key)} bytes")
        try:
            return key.decode()
        except UnicodeDecodeError:
            raise Refusal("malformed", f"the stream's name is not UTF-8: {quoted(key)}") from None

    def _open(self, key: bytes) -> Stream:
        name, rule = self._served(key)
        if (old := self.live.get(key)) is None:
            self._check_room(1)
            return self._restore(name, rule) or open_stream(name, rule, rule.start())
        if old.rule.table == rule.table:
            return old
        stream = open_stream(name, rule, rule.resume(old.filter.to_bytes()))
        stream.verdict, stream.heard = old.verdict, old.heard
        return stream

    def _served(self, key: bytes) -> tuple[str, Rule]:
        name = self.name(key)
        if (rule := rule_for(self._rules, name)) is None:
            raise Refusal("no_model", "no model's `streams` matches this name", name)
        return name, rule

    def _restore(self, name: str, rule: Rule) -> Stream | None:
        try:
            saved = self._load(name) if self._load else None
            return None if saved is None else open_stream(name, rule, rule.resume(saved))
        except SavedStateError as error:
            remedy = "It is left as it is; `streamkf forget` lets the stream start anew"
            raise Refusal("store", f"the saved filter cannot be used: {error}. {remedy}", name) from None

    def knows(self, key: bytes) -> bool:
        """Return whether there is such a stream, in memory or in the store."""
        try:
            return key in self.live or bool(self._load and self._load(self.name(key)) is not None)
        except SavedStateError:
            return True

    def peek(self, key: bytes) -> Stream | None:
        """Return a stream to look at, from memory or from the store. It does not join the table."""
        return self.live.get(key) or self._restore(*self._served(key))

    def forget(self, key: bytes) -> None:
        """Drop all that is in memory of a stream, and tell `on_forget`."""
        stream, name = self.live.get(key), key.decode()
        rule = stream.rule if stream else rule_for(self._rules, name)
        self.on_forget(name, rule.channels if rule else 1)
        self._remove(key)
        self.silence.drop(key)

    def _remove(self, key: bytes) -> None:
        for streams in (self.live, self._current, self.unsaved, self.unreported):
            streams.pop(key, None)

    def use(self, rules: Sequence[Rule]) -> None:
        """Serve by other rules, which keep each stream's matrices. A stream changes over at its next sample."""
        self._rules = rules
        for key in {*self.live, *self.silence.absent, *self.silence.silent}:
            rule = rule_for(rules, key.decode())
            patience = rule.patience() if rule else 0.0
            if (stream := self.live.get(key)) and not (rule and rule.table == stream.rule.table):
                self._review(key)
                stream.patience = patience
            if not patience:
                self.silence.drop(key)
            elif absent := self.silence.absent.get(key):
                self.silence.absent[key] = absent._replace(patience=patience)

    def expect(self, names: Iterable[str], now: float) -> None:
        """Watch for the silence of saved streams, as if each had just had a sample."""
        for name in names:
            if rule := rule_for(self._rules, name):
                self.silence.expect(name.encode(), Absent(name, now, rule.patience()))

    def declare_silent(self, key: bytes, now: float) -> bool:
        """Publish that one of `silence.overdue` has fallen silent, and return whether that still holds."""
        if event := self.silence.declare(key, now):
            self._review(key)
            self._publish(event)
        return event is not None

    def report(self, stream: Stream) -> None:
        """Publish a stream's gain message."""
        self.unreported.pop(stream.key, None)
        stream.listed = False
        try:
            message = stream.report() | ({"value_std": stream.steady_std()} if self.readings else {})
            self._emit(topic("gain", stream.name), self._encode(message))
        except Exception as error:  # one stream's figures must not end the service
            self.refuse(error, stream.key, stream.seen)

    def mark_saved(self, stream: Stream) -> None:
        """Note that the store has a stream as it is now."""
        del self.unsaved[stream.key]
        stream.listed = False

    def evict(self, before: float) -> None:
        """Drop from memory the streams that are saved, and have had no sample since `before`."""
        for stream in [stream for stream in self.live.values() if stream.seen < before]:
            if stream.key not in self.unsaved:
                self._remove(stream.key)
                self.silence.expect(stream.key, Absent(stream.name, stream.heard, stream.patience))

    def refuse(self, error: Exception, key: bytes, now: float) -> Refusal:
        """Count a refused message, and publish and log it unless there is a flood."""
        if isinstance(error, Refusal):
            refusal = error
        elif isinstance(error, InputError):
            refusal = Refusal("malformed", str(error))
        else:
            refusal = Refusal("internal", f"a fault in streamkf: {error!r}")
        self.refusals[refusal.reason] += 1
        publish, write = self._published.admit(now), self._logged.admit(now)
        if publish is None and write is None:
            return refusal
        try:
            name = self.name(key or (refusal.stream or "").encode()) or None
        except Refusal:
            name = None
        if publish is not None:
            event = Event(name, "refused", str(refusal), reason=refusal.reason, suppressed=publish)
            self._emit(topic("event", name or ""), self._encode(event))
        if write is not None:
            whose = f" for {quoted(name)}" if name else ""
            more = f" ({write} more were not logged)" if write else ""
            trace = error if refusal.reason == "internal" else None
            log.warning("refused a message%s: %s%s", whose, refusal, more, exc_info=trace)
        return refusal


def _by_stream(batch: list[Sample], default: bytes) -> dict[bytes, list[Sample]]:
    groups: dict[bytes, list[Sample]] = {}
    if len({sample.stream for sample in batch}) == 1:
        return {(batch[0].stream or "").encode() or default: batch}
    for sample in batch:
        groups.setdefault((sample.stream or "").encode() or default, []).append(sample)
    return groups
