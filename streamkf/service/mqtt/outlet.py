"""The output, to a broker."""

import asyncio
import logging
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

from paho.mqtt.reasoncodes import ReasonCode

from streamkf.service.interfaces import Outlet
from streamkf.service.mqtt.broker import Broker, loop_caller
from streamkf.service.mqtt.client import BoundedClient
from streamkf.service.mqtt.publications import OFFLINE, ONLINE, Publication, Publications
from streamkf.service.settings.config import Output, Setup
from streamkf.streams.limits import quoted

log = logging.getLogger("streamkf")

IN_FLIGHT = 20  # messages that await the broker's acknowledgement, which is mosquitto's own limit
HEADER = 16  # bytes of a packet beside its topic and payload, at most
LARGEST = 2**28 - 1  # bytes of a packet, in MQTT itself
TRIES = 3  # connections that one message may end before it is taken for the cause
PROMPT = 10.0  # seconds within which a broker hangs up on a message that it will not take. A dead link takes longer


class _Manner(NamedTuple):
    """How a message is sent, or the most that a broker allows."""

    qos: int
    retain: bool


_PLAINEST = _Manner(0, False)


@dataclass(slots=True)
class _Message:
    """One that goes `alone` is the only one on its way, so that a break can be laid at its door, as a strike."""

    publication: Publication
    alone: bool = False
    strikes: int = 0
    manner: _Manner = _PLAINEST
    sent_at: float = 0.0


class MqttOutlet(Outlet):
    """Publishes in order. While the broker is away or slow, messages queue up, and then the output blocks.

    A broker may hang up on a message that it will not take, and would do so for ever. So what was on its way at a break
    goes again one by one, and a message that keeps ending connections is dropped. MQTT 5 states what a broker allows.
    Under 3.1.1, such a message is first tried without retaining and at QoS 0, and the rest follow if that is the cure.
    """

    port: Broker

    def __init__(self, output: Output, setup: Setup) -> None:
        super().__init__()
        self._output, self._limits = output, setup.config.limits
        self._publications = Publications(output, self._limits.streams)
        self._queue: deque[_Message] = deque()
        self._flying: dict[int | None, _Message] = {}  # by the number of the packet whose answer ends the flight
        self._client: BoundedClient | None = None
        self._wanted = self._allowed = _Manner(1 if output.qos is None else output.qos, True)
        self._bytes, self._window, self._largest, self._untried = 0, IN_FLIGHT, LARGEST, True
        self._told: set[str] = set()
        self._changed, self._soon = asyncio.Event(), loop_caller()
        self.port = Broker("output", output, setup, self)
        self.port.start()

    def prepare(self, client: BoundedClient) -> None:
        client.on_publish = lambda _, data, number, reason, more: self._soon(self._acknowledged, number, reason)
        client.on_unsubscribe = lambda _, data, number, reasons, more: self._soon(self._acknowledged, number, None)
        if topic := self._output.availability_topic:
            client.will_set(topic, OFFLINE, retain=True)

    def on_session(self, client: BoundedClient, resumed: bool, properties: Any) -> None:
        self._soon(self._connected, client, properties)
        self.port.up()

    def on_break(self) -> None:
        self._soon(self._broken)

    def _connected(self, client: BoundedClient, properties: Any) -> None:
        self._client, self._untried = client, True
        self._window = min(IN_FLIGHT, getattr(properties, "ReceiveMaximum", IN_FLIGHT))
        self._largest = min(LARGEST, getattr(properties, "MaximumPacketSize", LARGEST))
        if self._output.protocol != "3.1.1":
            qos = min(self._wanted.qos, getattr(properties, "MaximumQoS", 2))
            self._allowed = _Manner(qos, bool(getattr(properties, "RetainAvailable", True)))
        self._publications.start_anew()
        topic, first = self._output.availability_topic, self._queue[0].publication.topic if self._queue else None
        if topic and topic != first:
            self._queue.appendleft(_Message(Publication(topic, ONLINE, True)))
            self._bytes += len(ONLINE)
        self._changed.set()

    def _broken(self) -> None:
        lost, self._client, self._flying = list(self._flying.values()), None, {}
        if lost and lost[0].alone and monotonic() - lost[0].sent_at < PROMPT:
            lost[0].strikes += 1
        else:
            self._allowed = self._wanted  # it may come back with other settings
        for message in reversed(lost):
            message.alone = True
            self._queue.appendleft(message)

    def _acknowledged(self, number: int, reason: ReasonCode | None) -> None:
        if not (message := self._flying.pop(number, None)):
            return
        self._bytes -= len(message.publication.payload)
        if reason is not None and reason.is_failure:
            self._lose(message, f"the broker refused a message: {reason}")
        elif message.strikes >= TRIES:
            retain = message.manner.retain if message.publication.retain else self._allowed.retain
            self._allowed = _Manner(message.manner.qos, retain)
        self._changed.set()

    def _lose(self, message: _Message, cause: str) -> None:
        self.dropped += 1
        self.port.warn(f"{cause}. It is lost, and was for {quoted(message.publication.topic)}")

    def flush(self) -> None:
        self._enqueue(each for message in self._pending for each in self._publications.of(*message))
        self._pending.clear()

    def forget(self, stream: str, channels: int) -> None:
        self._enqueue(self._publications.forgetting(stream, channels))

    def _enqueue(self, publications: Iterable[Publication]) -> None:
        for publication in publications:
            self._queue.append(_Message(publication))
            self._bytes += len(publication.payload)
        self._changed.set()
        if self._fullness() >= 1 and not self.blocked:
            self.port.overflows += 1
            self.blocked = True

    def _fullness(self) -> float:
        return max(self.kept() / self._limits.output_queue, self._bytes / self._limits.queue_bytes)

    async def run(self) -> None:
        while True:
            self._changed.clear()
            while self._client and self._queue and self._may_follow(self._queue[0]):
                self._publish(self._client, self._queue.popleft())
            if self.blocked and self._fullness() < 1:
                self._unblock()
            await self._changed.wait()

    def _may_follow(self, message: _Message) -> bool:
        first = next(iter(self._flying.values()), None)
        return not first or not (first.alone or message.alone or len(self._flying) >= self._window)

    def _manners(self, message: _Message) -> list[_Manner]:
        """Return how to send a message after each number of strikes."""
        qos, retain = full = _Manner(self._allowed.qos, self._allowed.retain and message.publication.retain)
        if not message.strikes or self._output.protocol != "3.1.1":
            return [full] * TRIES
        return [full] * (TRIES - 1) + [*dict.fromkeys([full, _Manner(qos, False), _Manner(0, retain), _PLAINEST])]

    def _publish(self, client: BoundedClient, message: _Message) -> None:
        (topic, payload, retain), manners = message.publication, self._manners(message)
        if len(topic.encode()) + len(payload) + HEADER > self._largest:
            self._lose(message, f"a message of {len(payload)} bytes is over the broker's limit of {self._largest}")
        elif len(topic.encode()) >= 2**16:
            self._lose(message, "a message's topic is longer than MQTT allows")
        elif message.strikes >= len(manners):
            self._lose(message, f"the connection broke each time that a message of {len(payload)} bytes was sent")
        elif payload or self._allowed.retain:  # an empty one is only there to clear what is retained
            self._tell("the broker takes no QoS over {}, so messages go at that", self._allowed.qos < self._wanted.qos)
            self._tell("the broker retains nothing, so messages go without", retain and not self._allowed.retain)
            message.manner, message.sent_at = manners[message.strikes], monotonic()
            message.alone, self._untried = message.alone or self._untried, False
            number: int | None = client.publish(topic, payload, *message.manner).mid
            if message.alone and not message.manner.qos:  # which has no answer, so ask for one that comes after it
                number = client.unsubscribe(f"{self._output.root}/nothing")[1]
            self._flying[number] = message
            return
        self._bytes -= len(payload)

    def _tell(self, text: str, true: bool) -> None:
        if true and text not in self._told:
            self._told.add(text)
            log.warning("output: %s", text.format(self._allowed.qos))

    def kept(self) -> int:
        return len(self._queue) + len(self._flying)

    def mend(self, now: float) -> None:
        """The broker's thread connects again by itself."""

    def close(self) -> None:
        if self._client and (topic := self._output.availability_topic):  # a broker drops the will at a farewell
            self._client.publish(topic, OFFLINE, retain=True)
        self.port.close()
