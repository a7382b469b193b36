"""The service's inputs and output.

They are plain non-blocking sockets that the event loop only wakes up. Awaiting each message would cost more than
filtering it, and a cancelled read could lose one.
"""

import asyncio
import logging
from collections import deque
from time import monotonic

import zmq

from streamkf.errors import InputError
from streamkf.service.config import Input, Link, Output, Setup
from streamkf.service.connections import Connections
from streamkf.service.endpoints import Socket, attach
from streamkf.streams.decoding import decoder
from streamkf.streams.limits import Refusal
from streamkf.streams.table import Source, Table
from streamkf.streams.throttle import Throttle

log = logging.getLogger("streamkf")

TURN = 0.0003  # seconds that one task may work before the others get to: short beside a 1 kHz period
ACCEPT_QUEUE = 4096  # after a restart, every sensor connects at once
LOGGED_HANDSHAKES = 1, 1 / 60  # at once, then a second
ZAP_DOMAIN = "streamkf"

# Plain integers and the backend's own method: pyzmq's enums and wrappers cost a microsecond a message.
_NOW, _NOW_AND_MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_send = zmq.backend.Socket.send


class _Port:
    """A socket that can be waited on. Waiting may be cancelled at any time."""

    def __init__(self, context: zmq.Context[Socket], kind: str, link: Link, setup: Setup, event: int) -> None:
        self.link, self._event, self._signal = link, event, asyncio.Event()
        self.socket = context.socket(zmq.SocketType[kind.upper()])
        self.socket.linger, self.socket.backlog = 0, ACCEPT_QUEUE
        self.connections, self._logged = Connections(self.socket), Throttle(*LOGGED_HANDSHAKES)
        if setup.keys and not link.plaintext:
            self.socket.curve_publickey, self.socket.curve_secretkey = setup.keys
            self.socket.curve_server = True
            # Without these two, anyone who knows the public key would get in if the authenticator were gone.
            self.socket.zap_domain = ZAP_DOMAIN.encode()
            self.socket.zap_enforce_domain = True

    def _attach(self) -> None:
        try:
            self.endpoint = attach(self.socket, self.link.endpoint, bind=self.link.bind is not None)
        except InputError:
            self.close()
            raise
        asyncio.get_running_loop().add_reader(self.socket.fileno(), self._wake)

    def mend(self, now: float) -> None:
        """Connect again where ZeroMQ has given up."""
        if self.link.connect and self.connections.given_up(now):
            self._redial(now)

    def _redial(self, now: float) -> None:
        if not self.connections.greeted and self._logged.admit(now) is not None:
            log.warning("no handshake with %s: check its socket type and its keys", self.endpoint)
        self.connections.redial(self.endpoint)
        self._wake()

    def _wake(self) -> None:
        """ZeroMQ's descriptor only says that something changed. Asking what also resets it."""
        if self._possible():
            self._signal.set()

    def _possible(self) -> bool:
        return bool(int(self.socket.get(zmq.EVENTS)) & self._event)

    async def _wait(self) -> None:
        self._signal.clear()
        if self._possible():
            await asyncio.sleep(0)
        else:
            await self._signal.wait()

    def close(self, linger: float = 0.0) -> None:
        """Close, leaving ZeroMQ `linger` seconds to deliver what is queued."""
        if not self.socket.closed:
            asyncio.get_running_loop().remove_reader(self.socket.fileno())
            self.connections.close()
            self.socket.close(round(linger * 1000))


class Outlet(_Port):
    """PUSH holds what it cannot send in `backlog`, which stops the inputs. PUB drops it for the slow subscriber."""

    def __init__(self, context: zmq.Context[Socket], output: Output, setup: Setup) -> None:
        super().__init__(context, output.socket, output, setup, int(zmq.POLLOUT))
        self.backlog: deque[tuple[bytes, bytes]] = deque()
        self._pending: list[tuple[bytes, bytes]] = []
        self.overflows = 0
        self._lossless = output.socket == "push"
        self._clear, self._held = asyncio.Event(), asyncio.Event()
        self.socket.sndhwm = setup.config.limits.output_queue
        self.socket.maxmsgsize = max(setup.config.limits.name_length * 2, 2**16)  # only handshakes and topics come in
        if not self._lossless:
            self.socket.set(zmq.XPUB_NODROP, 1)  # to hear of a full queue, not to wait for it
        self._attach()

    def emit(self, topic: bytes, payload: bytes) -> None:
        """Take a message. Whoever causes this calls `flush` before the next await."""
        self._pending.append((topic, payload))

    def flush(self) -> None:
        """Publish the messages taken. Never waits. A burst wakes ZeroMQ's thread once, not for every message."""
        socket, backlog = self.socket, self.backlog
        for topic, payload in self._pending:
            if not backlog:
                try:
                    _send(socket, topic, _NOW_AND_MORE)
                    _send(socket, payload, _NOW)
                    continue
                except zmq.Again:
                    self.overflows += 1
            self._overflow(topic, payload)
        self._pending.clear()

    def _overflow(self, topic: bytes, payload: bytes) -> None:
        if self._lossless:
            self.backlog.append((topic, payload))
            self._held.set()
        else:
            # This send passes over the full subscriber, and so will all others until it has caught up.
            self.socket.set(zmq.XPUB_NODROP, 0)
            self.socket.send_multipart([topic, payload], _NOW)
            self.socket.set(zmq.XPUB_NODROP, 1)

    async def run(self) -> None:
        """Send the backlog whenever there is room. Cancelling leaves the rest in it."""
        while await self._held.wait():
            while self.backlog:
                await self._wait()
                try:
                    while self.backlog:
                        self.socket.send_multipart(self.backlog[0], _NOW)
                        self.backlog.popleft()
                except zmq.Again:
                    pass
            self._held.clear()
            self._clear.set()

    async def room(self) -> None:
        """Return once the backlog is empty. Safe to cancel."""
        while self.backlog:
            self._clear.clear()
            await self._clear.wait()


class Inlet(_Port):
    """One input, read in turns."""

    def __init__(self, context: zmq.Context[Socket], input: Input, setup: Setup, table: Table, outlet: Outlet) -> None:
        super().__init__(context, input.socket, input, setup, int(zmq.POLLIN))
        self._limits, self._table, self._outlet = setup.config.limits, table, outlet
        self._source = Source(decoder(input.format, self._limits), input.stream.encode())
        self.messages = 0
        self.busy = 0.0
        self.socket.rcvhwm, self.socket.maxmsgsize = self._limits.input_queue, self._limits.frame_bytes
        if input.socket == "sub":
            for prefix in input.subscribe or [""]:
                self.socket.subscribe(prefix)
        self._attach()

    async def run(self) -> None:
        """Feed the table. Cancelling loses nothing: there is no await between reading and answering."""
        while True:
            await self._wait()
            await self._outlet.room()
            self._turn()

    def _turn(self) -> None:
        receive, take, source = self.socket.recv, self._table.take, self._source
        start = now = monotonic()
        try:
            while now - start < TURN:
                first = receive(_NOW, False)
                self.messages += 1
                if not first.more:
                    take(source, b"", first.bytes, now)
                elif not (second := receive(_NOW, False)).more:
                    take(source, first.bytes, second.bytes, now)
                else:
                    self._refuse_frames(first.bytes, now)
                now = monotonic()
        except zmq.Again:
            pass
        self._outlet.flush()
        self.busy += monotonic() - start

    def _refuse_frames(self, key: bytes, now: float) -> None:
        frames = 3
        while self.socket.recv(_NOW, False).more:
            frames += 1
        problem = f"a message must be [stream, payload] or [payload], got {frames} frames"
        self._table.refuse(Refusal("malformed", problem), key, now)

    def mend(self, now: float) -> None:
        """Connect again where ZeroMQ has given up, once the messages from before have been read."""
        if self.link.bind or not self.connections.given_up(now) or self.waiting():
            return
        if self.connections.greeted:
            refusal = self._limits.refusal("frame_bytes", f"{self.endpoint} was cut off for the size of a frame")
            self._table.refuse(refusal, b"", now)
            self._outlet.flush()
        self._redial(now)

    def waiting(self) -> bool:
        """Return whether a message waits to be read."""
        self._wake()
        return self._possible()
