"""An input that subscribes to topics of a broker."""

import asyncio
import logging
import threading
from collections import deque
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

from paho.mqtt.client import MQTTMessage, topic_matches_sub
from paho.mqtt.reasoncodes import ReasonCode

from streamkf.reader import ReadOptions
from streamkf.service.interfaces import TURN, Inlet, Outlet
from streamkf.service.mqtt.broker import Broker
from streamkf.service.settings.config import Input, Setup
from streamkf.service.settings.topics import unshared
from streamkf.streams.decoding import Decoded, decoder
from streamkf.streams.limits import Refusal
from streamkf.streams.sensor_payloads import Payloads
from streamkf.streams.table import Source, Table

log = logging.getLogger("streamkf")

OVERHEAD = 300  # bytes that a queued message takes beside its topic and payload


class _Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    number: int
    connection: int

    @property
    def size(self) -> int:
        return len(self.topic) + len(self.payload) + OVERHEAD


class MqttInlet(Inlet):
    """Paho's thread fills a queue, and waits while it is full. A message is acknowledged once it has been filtered."""

    port: Broker

    def __init__(self, name: str, input: Input, setup: Setup, table: Table, outlet: Outlet) -> None:
        super().__init__(outlet)
        self._input, self._table, self._limits, output = input, table, setup.config.limits, setup.config.output
        self._own = output.own_topics()
        self._filters = [unshared(each) for each in input.subscribe or ()]
        self._samples = decoder(input.format, self._limits)
        reading = ReadOptions(
            columns=input.columns,
            inputs=input.inputs,
            accuracy=input.accuracy,
            regressors=input.regressors,
            time=(input.time,) if input.time else (),
            missing=tuple(map(str, input.missing)),
            time_unit=input.time_unit,
            date_order=input.date_order,
        )
        self._payloads, self._plain = Payloads(reading, log.info), reading == ReadOptions()
        self._queue: deque[_Message] = deque()
        self._bytes, self._connection, self._closed = 0, 0, False
        self._room, self._arrived = threading.Condition(), asyncio.Event()
        self.port = Broker(name, input, setup)
        self.port.on_session = self._on_session
        self.port.client.on_subscribe, self.port.client.on_message = self._on_subscribe, self._on_message
        self.port.start()

    def _on_session(self, resumed: bool, properties: Any) -> None:
        with self._room:
            self._connection += 1
            if resumed:  # the broker sends again all that it has had no acknowledgement for
                self._queue = deque(message for message in self._queue if not message.qos)
                self._bytes = sum(message.size for message in self._queue)
        self.port.client.subscribe([(each, 1) for each in self._input.subscribe or ()])

    def _on_subscribe(self, client: Any, data: Any, number: int, reasons: list[ReasonCode], more: Any) -> None:
        for text, reason in zip(self._input.subscribe or (), reasons, strict=False):
            if reason.is_failure:
                self.port.down(f"{self.port.endpoint} refused the subscription to {text!r}: {reason}", for_good=True)
                return
        self.port.up()

    def _on_message(self, client: Any, data: Any, arrived: MQTTMessage) -> None:
        """A retained message is an old one, which every new subscription would bring again."""
        topic = arrived.topic
        wanted = not arrived.retain and not topic.startswith(self._own)
        # A session that the broker has kept also holds the subscriptions of earlier configurations.
        wanted = wanted and any(topic_matches_sub(each, topic) for each in self._filters)
        topic, payload = (topic, bytes(arrived.payload)) if wanted else ("", b"")
        message = _Message(topic, payload, arrived.qos, arrived.mid, self._connection)
        with self._room:
            if self._bytes > self._limits.queue_bytes:
                self.port.tried.set()  # a kept session's messages come before the answer that the start waits for
                self.port.overflows += 1
                self.port.warn("the queue is full, so the broker has to keep the messages, and may drop some")
                self._room.wait_for(lambda: self._closed or self._bytes <= self._limits.queue_bytes / 2)
            if self._closed:
                return
            if not self._queue:
                self.port.soon(self._arrived.set)
            self._queue.append(message)  # an unwanted one too, since acknowledgements must keep their order
            self._bytes += message.size

    async def _wait(self) -> None:
        self._arrived.clear()
        await (asyncio.sleep(0) if self._queue else self._arrived.wait())

    def _turn(self, start: float) -> None:
        now = start
        while now - start < TURN:
            with self._room:  # held, so that no new connection comes between a message and its acknowledgement
                if not self._queue:
                    return
                message = self._queue.popleft()
                self._bytes -= message.size
                self._room.notify()
                if message.topic:
                    self._take(message, now)
                if message.connection == self._connection and self.port.connected:
                    self.port.client.ack(message.number, message.qos)
            now = monotonic()

    def _take(self, message: _Message, now: float) -> None:
        self.messages += 1
        key = self._input.stream.replace("{topic}", message.topic).encode()
        decode = partial(self._read, message.topic, key) if self._input.format == "json" else self._samples
        self._table.take(Source(decode, key), key, message.payload, now)

    def _read(self, topic: str, key: bytes, payload: bytes) -> Decoded:
        """Read the service's own messages as every input does, and all else as a sensor's."""
        if self._plain and b'"y"' in payload and payload.lstrip().startswith(b"["):
            return self._samples(payload)
        try:
            text = payload.decode("utf-8-sig").rstrip("\0")  # firmware in C often sends a string's end too
        except UnicodeDecodeError:
            raise Refusal("malformed", "the payload is not text in UTF-8") from None
        return self._payloads.read(topic, text, key in self._table.live)

    def waiting(self) -> bool:
        return bool(self._queue)

    def held_up(self) -> bool:
        return super().held_up() or self.port.problem is not None

    def mend(self, now: float) -> None:
        """Paho connects again by itself."""

    def abandon(self, flowing: bool) -> None:
        self.close()
        kept = self._input.client_id is not None
        if lost := sum(bool(message.topic) and not (kept and message.qos) for message in self._queue):
            self.port.warn(f"stopping with {lost} messages unread, which are lost")
        elif flowing and not kept:
            self.port.warn("stopping while messages still come. Without a `client_id`, the broker keeps none of them")

    def close(self) -> None:
        with self._room:
            self._closed = True
            self._room.notify()
        self.port.close()
