"""The output, over ZeroMQ."""

import asyncio
from collections import deque
from contextlib import suppress
from operator import itemgetter

import zmq

from streamkf.service.interfaces import LINGER, Outlet
from streamkf.service.settings.config import Output, Setup
from streamkf.service.settings.endpoints import Socket
from streamkf.service.sockets.ports import NOW, NOW_AND_MORE, Port, send
from streamkf.streams.messages import WANT_READINGS

LOOK_AGAIN = 0.005  # seconds between looks at queues that are full of bytes, since nothing tells when they shrink
NEWS = 100_000  # subscriptions that are read at one look, at most


class SocketOutlet(Outlet):
    """When a queue is full, PUSH keeps the message and blocks. PUB drops it for the slow subscriber alone."""

    port: Port

    def __init__(self, context: zmq.Context[Socket], output: Output, setup: Setup) -> None:
        super().__init__()
        kind = "push" if output.socket == "push" else "xpub"  # a PUB that shows its subscriptions
        self.port, limits = Port(context, "output", kind, output, setup), setup.config.limits
        self._socket, self._meter, self._waits = self.port.socket, self.port.meter, output.socket == "push"
        self._backlog: deque[tuple[bytes, bytes]] = deque()
        self._held = asyncio.Event()
        self._socket.sndhwm = limits.output_queue
        self._socket.maxmsgsize = max(limits.name_length * 2, 2**16)  # only handshakes and topics come in
        if not self._waits:
            self._socket.set(zmq.XPUB_NODROP, 1)  # to hear of a full queue, not to wait for it
        self.port.attach(None if self._waits else self._hear_subscriptions)

    def flush(self) -> None:
        """Sending in bulk wakes ZeroMQ's thread once, not for every message."""
        pending, bulk, sent = self._pending, self.port.bulk, 0
        if bulk and pending and not self.blocked and (size := _bytes(pending)) <= self._meter.to_mark:
            sent = bulk.write(pending)
            self._meter.to_mark -= size - _bytes(pending[sent:])
        for topic, payload in pending[sent:]:
            if self.blocked or not self._send(topic, payload):
                self._keep(topic, payload)
        pending.clear()

    def _send(self, topic: bytes, payload: bytes) -> bool:
        """Send one message with every care, and return whether that was possible."""
        marked = len(payload) > self._meter.to_mark
        if marked and not self._waits:
            self.port.shed()
        elif marked and self._meter.held() > self._meter.limit:
            return False
        passing = False
        try:
            send(self._socket, topic, NOW_AND_MORE)
        except zmq.Again:
            if self._waits:
                return False
            # This send passes over the full subscriber, and so will all others until it has caught up.
            self._socket.set(zmq.XPUB_NODROP, 0)
            send(self._socket, topic, NOW_AND_MORE)
            self.port.overflows, passing = self.port.overflows + 1, True
            self.port.warn("a subscriber fell behind by limits.output_queue, and loses messages until it catches up")
        self._meter.to_mark -= len(payload)
        try:
            send(self._socket, self._meter.track(payload) if marked else payload, NOW)
        except zmq.Again:  # the reader left after the first frame, which ZeroMQ has taken back
            return False
        finally:
            if passing:
                self._socket.set(zmq.XPUB_NODROP, 1)
        return True

    def _keep(self, topic: bytes, payload: bytes) -> None:
        self.port.overflows += not self.blocked
        self._backlog.append((topic, payload))
        self.blocked = True
        self._held.set()

    async def run(self) -> None:
        while await self._held.wait():
            while self._backlog:
                await self.port.wait()
                while self._backlog and self._send(*self._backlog[0]):
                    self._backlog.popleft()
                if self._backlog and self.port.possible():
                    await asyncio.sleep(LOOK_AGAIN)
            self._held.clear()
            self._unblock()

    def _hear_subscriptions(self) -> None:
        """The socket tells of a topic's first subscriber, and of its last one's leaving. Unread, that would pile up."""
        with suppress(zmq.Again):
            for _ in range(NEWS):
                if (news := self._socket.recv(NOW))[1:] == WANT_READINGS:
                    self.on_demand(news[0] == 1)

    def kept(self) -> int:
        return len(self._backlog)

    def mend(self, now: float) -> None:
        if not self._waits:  # a send may have swallowed the wake-up
            self._hear_subscriptions()
        if self.port.connections.departures() and self._waits:
            self.port.warn("a reader has left, and the messages that it had not yet read are lost")
        self.port.mend(now)

    def close(self) -> None:
        """A reader that has left a backlog has had its time already."""
        self.port.close(0 if self._backlog else LINGER)


def _bytes(messages: list[tuple[bytes, bytes]]) -> int:
    return sum(map(len, map(itemgetter(1), messages)))
