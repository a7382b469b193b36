"""The output, to a broker."""

import asyncio
from collections import deque
from typing import Any

from paho.mqtt.reasoncodes import ReasonCode

from streamkf.service.interfaces import Outlet
from streamkf.service.mqtt.broker import Broker
from streamkf.service.settings.config import Output, Setup
from streamkf.service.settings.topics import published

IN_FLIGHT = 20  # messages that await the broker's acknowledgement, which is mosquitto's own limit
HEADER = 16  # bytes of a packet beside its topic and payload, at most


class MqttOutlet(Outlet):
    """Publishes at QoS 1, in order. While the broker is away or slow, messages queue up, and then the output blocks."""

    port: Broker

    def __init__(self, output: Output, setup: Setup) -> None:
        super().__init__()
        self._output, self._limits = output, setup.config.limits
        self._queue: deque[tuple[bytes, bytes]] = deque()
        self._bytes = 0
        self._flying: dict[int, int] = {}  # the size of each message that Paho has, by its number
        self._window, self._largest, self._resending = IN_FLIGHT, 2**28 - 1, False
        self._changed = asyncio.Event()
        self.port = Broker("output", output, setup)
        self.port.on_session, self.port.client.on_publish = self._on_session, self._on_publish
        self.port.start()

    def _on_session(self, resumed: bool, properties: Any) -> None:
        self._window = min(IN_FLIGHT, getattr(properties, "ReceiveMaximum", IN_FLIGHT))
        self._largest = getattr(properties, "MaximumPacketSize", self._largest)
        self._resending = True
        self.port.up()
        self.port.soon(self._changed.set)

    def _on_publish(self, client: Any, data: Any, number: int, reason: ReasonCode, more: Any) -> None:
        self.port.soon(self._acknowledged, number, reason)

    def _acknowledged(self, number: int, reason: ReasonCode) -> None:
        self._bytes -= self._flying.pop(number, 0)
        if reason.is_failure:
            self._lose(f"the broker refused a message: {reason}")
        self._changed.set()

    def _lose(self, cause: str) -> None:
        self.dropped += 1
        self.port.warn(f"{cause}. It is lost")

    def flush(self) -> None:
        self._queue += self._pending
        self._bytes += sum(len(payload) for _, payload in self._pending)
        self._pending.clear()
        self._changed.set()
        if self._fullness() >= 1 and not self.blocked:
            self.port.overflows += 1
            self.blocked = True

    def _fullness(self) -> float:
        return max(self.kept() / self._limits.output_queue, self._bytes / self._limits.queue_bytes)

    async def run(self) -> None:
        while True:
            self._changed.clear()
            if not self._flying:  # after a break, Paho sends again what it has, and nothing new may overtake that
                self._resending = False
            while self._queue and len(self._flying) < self._window and not (self._resending or self.port.problem):
                self._publish(*self._queue.popleft())
            if self.blocked and self._fullness() < 1:
                self._unblock()
            await self._changed.wait()

    def _publish(self, topic: bytes, payload: bytes) -> None:
        name = published(self._output.root, topic)
        if len(name.encode()) + len(payload) + HEADER > self._largest:  # the broker would hang up on it, for ever
            self._bytes -= len(payload)
            self._lose(f"a message of {len(payload)} bytes is over the broker's limit of {self._largest}")
        else:
            retain = bool(self._output.retain) and not topic.startswith(b"event/")
            self._flying[self.port.client.publish(name, payload, qos=1, retain=retain).mid] = len(payload)

    def kept(self) -> int:
        return len(self._queue) + len(self._flying)

    def mend(self, now: float) -> None:
        """Paho connects again by itself."""

    def close(self) -> None:
        self.port.close()
