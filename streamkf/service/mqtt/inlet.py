"""An input that subscribes to topics of a broker."""

import asyncio
import logging
import threading
import time
from collections import deque
from itertools import combinations
from time import monotonic
from typing import Any, NamedTuple

from paho.mqtt.client import MQTTMessage, MQTTv5, topic_matches_sub
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamkf.service.interfaces import TURN, Inlet, Outlet
from streamkf.service.mqtt.broker import Broker, loop_caller
from streamkf.service.mqtt.client import BoundedClient
from streamkf.service.mqtt.copies import Copies, subscription_number
from streamkf.service.mqtt.reading import Reading
from streamkf.service.settings.config import Input, Setup
from streamkf.service.settings.topics import overlap, unshared, widest
from streamkf.streams.limits import quoted
from streamkf.streams.stamps import stamping
from streamkf.streams.table import Source, Table

log = logging.getLogger("streamkf")

OVERHEAD = 600  # bytes that a queued message takes beside its topic and payload


class _Message(NamedTuple):
    """One that is not wanted has no topic. `skipped` is the size of one that was too large to keep."""

    topic: str
    payload: bytes
    skipped: int
    at: float
    subscriptions: set[int]
    qos: int
    number: int
    resent: bool
    client: BoundedClient

    @property
    def size(self) -> int:
        return len(self.topic) + len(self.payload) + OVERHEAD


class MqttInlet(Inlet):
    """The broker's thread fills a queue, and waits while it is full. A message is acknowledged once it is filtered."""

    port: Broker

    def __init__(self, name: str, input: Input, setup: Setup, table: Table, outlet: Outlet) -> None:
        super().__init__(outlet)
        self._input, self._table, self._limits = input, table, setup.config.limits
        self._own, self._subscriptions = setup.config.output.own_topics(), widest(input.subscribe or [])
        self._filters = list(map(unshared, self._subscriptions))
        self._overlapping = any(overlap(*pair) for pair in combinations(self._filters, 2))
        self._reading, *self._ahead = (
            Reading(each, self._limits, table) for each in (input, *setup.config.ahead_of(input))
        )
        self._copies = Copies(set(map(subscription_number, self._subscriptions)))
        self._queue: deque[_Message] = deque()
        self._asked: dict[int | None, str] = {}  # the subscriptions that have had no answer, by their packets' numbers
        self._bytes, self._closed = 0, False
        self._room, self._arrived, self._soon = threading.Condition(), asyncio.Event(), loop_caller()
        self.port = Broker(name, input, setup, self, lasting=True)
        self.port.start()

    def prepare(self, client: BoundedClient) -> None:
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_message

    def on_session(self, client: BoundedClient, resumed: bool, properties: Any) -> None:
        with self._room:
            if resumed:  # the broker sends again all that it has had no acknowledgement for
                self._queue = deque(message for message in self._queue if not message.qos)
                self._bytes = sum(message.size for message in self._queue)
        numbered = client.protocol == MQTTv5 and getattr(properties, "SubscriptionIdentifierAvailable", True)
        if self._overlapping and not numbered:
            self.port.warn("topic filters overlap, and this broker may send a message for each. MQTT 5 would show that")
        self._asked = {}
        for text in self._subscriptions:
            options = None
            if numbered and (self._overlapping or self._input.client_id):  # or else it would only cost time
                options = Properties(PacketTypes.SUBSCRIBE)  # type: ignore[no-untyped-call]
                options.SubscriptionIdentifier = subscription_number(text)
            self._asked[client.subscribe(text, 1, properties=options)[1]] = text

    def on_break(self) -> None:
        """What is queued can still be filtered."""

    def _on_subscribe(self, client: Any, data: Any, number: int, reasons: list[ReasonCode], more: Any) -> None:
        if reasons[0].is_failure:
            cause = f"{self.port.endpoint} refused the subscription to {self._asked[number]!r}: {reasons[0]}"
            self.port.down(cause, for_good=True)
        elif self._asked.pop(number, None) and not self._asked:
            self.port.up()

    def _wanted(self, topic: str) -> bool:
        """A session that the broker has kept also holds the subscriptions of earlier configurations."""
        return any(topic_matches_sub(each, topic) for each in self._filters) and not topic.startswith(self._own)

    def _on_message(self, client: Any, data: Any, arrived: MQTTMessage) -> None:
        """A retained message is an old one, which every new subscription would bring again."""
        wanted = not arrived.retain and self._wanted(arrived.topic)
        topic, payload, skipped = (arrived.topic, bytes(arrived.payload), client.skipped) if wanted else ("", b"", 0)
        subscriptions = set(getattr(arrived.properties, "SubscriptionIdentifier", None) or [0])
        delivery = subscriptions, arrived.qos, arrived.mid, arrived.dup, client
        message = _Message(topic, payload, skipped, time.time(), *delivery)
        with self._room:
            if self._bytes > self._limits.queue_bytes:
                self.port.tried.set()  # a kept session's messages come before the answer that the start waits for
                self.port.overflows += 1
                self.port.warn("the queue is full, so the broker has to keep the messages, and may drop some")
                self._room.wait_for(lambda: self._closed or self._bytes <= self._limits.queue_bytes / 2)
            if self._closed:
                return
            if not self._queue:
                self._soon(self._arrived.set)
            self._queue.append(message)  # an unwanted one too, since acknowledgements must keep their order
            self._bytes += message.size

    async def _wait(self) -> None:
        self._arrived.clear()
        await (asyncio.sleep(0) if self._queue else self._arrived.wait())

    def _turn(self, start: float) -> None:
        now = start
        while now - start < TURN:
            with self._room:
                if not self._queue:
                    return
                message = self._queue.popleft()
                self._bytes -= message.size
                self._room.notify()
            if message.topic and not self._is_copy(message):
                self.messages += 1
                try:
                    self._take(message, now)
                except Exception as error:
                    self._table.refuse(error, self._reading.key(message.topic, "*"), now)
            message.client.ack(message.number, message.qos)
            now = monotonic()

    def _is_copy(self, message: _Message) -> bool:
        content = message.topic, message.payload
        if message.qos and self._copies.by_resending(*content, message.number, message.resent):
            return True
        return not message.skipped and self._copies.by_overlap(*content, message.subscriptions)

    def _take(self, message: _Message, now: float) -> None:
        if message.skipped:
            raise self._limits.refusal("frame_bytes", f"the message has {message.skipped} bytes")
        streams = list(self._reading.streams(message.topic, message.payload))
        claimed = {key for other in self._ahead for key in other.claims(message.topic, message.payload, self._input)}
        for key, decode in streams:
            if key not in claimed:
                stamped = stamping(decode, lambda: message.at) if self._input.stamp_on_arrival else decode
                self._table.take(Source(stamped, key), key, message.payload, now)
        if not streams:
            if not self.passed_over:
                words = "%s: messages with no number in any of `fields` are passed over. The first is on %s"
                log.info(words, self.port.name, quoted(message.topic))
            self.passed_over += 1

    def waiting(self) -> bool:
        return bool(self._queue)

    def held_up(self) -> bool:
        return super().held_up() or self.port.problem is not None

    def mend(self, now: float) -> None:
        """The broker's thread connects again by itself."""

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
