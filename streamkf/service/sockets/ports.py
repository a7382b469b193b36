"""The service's ZeroMQ sockets.

They are plain non-blocking sockets that the event loop only wakes up. Awaiting each message would cost more than
filtering it, and a cancelled read could lose one.
"""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress

import zmq

from streamkf.errors import InputError
from streamkf.service.interfaces import Complaints
from streamkf.service.settings.config import Link, Setup
from streamkf.service.settings.endpoints import Socket, attach, receive_queue
from streamkf.service.sockets import bulk
from streamkf.service.sockets.allow_list import AllowList
from streamkf.service.sockets.connections import Connections
from streamkf.service.sockets.queued_bytes import Meter
from streamkf.service.sockets.receipts import read_ticket
from streamkf.streams.throttle import Throttle

log = logging.getLogger("streamkf")

ACCEPT_QUEUE = 4096  # after a restart, every sensor connects at once
LOGGED_HANDSHAKES = 1, 1 / 60  # at once, then a second
REPLY_QUEUE = 10_000  # messages for each client

# Plain integers and the backend's own method: pyzmq's enums and wrappers cost a microsecond a message.
NOW, NOW_AND_MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
send = zmq.backend.Socket.send


class Port(Complaints):
    """A socket that can be waited on. Waiting may be cancelled at any time."""

    def __init__(self, context: zmq.Context[Socket], name: str, kind: str, link: Link, setup: Setup) -> None:
        super().__init__(name)
        self.link, self._signal, self._limits = link, asyncio.Event(), setup.config.limits
        self._event = int(zmq.POLLOUT if kind in ("xpub", "push") else zmq.POLLIN)
        self.socket = context.socket(zmq.SocketType[kind.upper()])
        self.socket.linger, self.socket.backlog = 0, ACCEPT_QUEUE
        self.connections, self.meter = Connections(self.socket), Meter(self._limits.queue_bytes)
        self._handshakes = Throttle(*LOGGED_HANDSHAKES)
        self._jams: Counter[int] = Counter()
        self._shed_at = 0.0
        self._receive: Callable[[int, bool], zmq.Frame] = self.socket.recv  # type: ignore[assignment]
        keys = None if link.plaintext else setup.keys
        # A read in bulk does not say whose its messages are, so one whose key is removed could no longer be refused.
        vetted = keys and self._event == zmq.POLLIN
        self.bulk = bulk.Bulk(self.socket) if bulk.AVAILABLE and not vetted else None
        self.ahead: deque[list[bytes]] = deque()
        """Messages that have left the socket's queue, and are the next to be taken."""
        self.overflows = 0
        self.problem: str | None = None
        if self._event == zmq.POLLIN:
            self.socket.maxmsgsize = self._limits.frame_bytes
            self.socket.rcvhwm = receive_queue(link.endpoint, self._limits, answered=kind == "router")
        if kind == "router":
            self.socket.sndhwm, self.socket.router_mandatory = REPLY_QUEUE, True  # to hear of a full queue
        if keys:
            self.socket.curve_publickey, self.socket.curve_secretkey = keys
            self.socket.curve_server = True
            # Without these two, anyone who knows the public key would get in if the authenticator were gone.
            self.socket.zap_domain = name.encode()
            self.socket.zap_enforce_domain = True

    def attach(self, woken: Callable[[], None] | None = None) -> None:
        """Bind or connect, once every option is set. `woken` is for a socket that nobody waits on."""
        try:
            self.endpoint = attach(self.socket, self.link.endpoint, bind=self.link.bind is not None)
        except InputError:
            self.close()
            raise
        asyncio.get_running_loop().add_reader(self.socket.fileno(), woken or self.possible)

    @property
    def connected(self) -> int:
        return len(self.connections.open)

    @property
    def disconnects(self) -> int:
        return self.connections.ended

    def renew(self, setup: Setup) -> None:
        """The service's own key cannot be reloaded, and the clients' are the authenticator's."""

    def mend(self, now: float) -> None:
        """Connect again where ZeroMQ has given up."""
        if self.link.connect and self.connections.given_up(now):
            if not self.connections.greeted and self._handshakes.admit(now) is not None:
                log.warning("no handshake with %s: check its socket type and its keys", self.endpoint)
            self.connections.redial(self.endpoint)
            self.possible()

    def possible(self) -> bool:
        """Return whether the socket can be read, or written. Its descriptor only says that something changed."""
        if possible := bool(int(self.socket.get(zmq.EVENTS)) & self._event or self.ahead):
            self._signal.set()
        return possible

    async def wait(self) -> None:
        """Return when `possible`, and let other tasks run first in any case."""
        self._signal.clear()
        if self.ahead or self.possible():
            await asyncio.sleep(0)
        else:
            await self._signal.wait()

    def read_ahead(self) -> bool:
        """Bring whole messages from the socket into `ahead`. Return False if none waits."""
        messages, more = self.bulk.read() if self.bulk else ([[]], True)
        try:
            while more:
                frame = self._receive(NOW, False)
                messages[-1] += [frame.bytes] * (len(messages[-1]) < bulk.MOST_FRAMES)
                more = frame.more
        except zmq.Again:
            messages.pop()
        self.ahead += messages
        return bool(messages)

    def message(self) -> list[bytes]:
        """Return the next message's frames, or raise zmq.Again."""
        if not (self.ahead or self.read_ahead()):
            raise zmq.Again
        return self.ahead.popleft()

    def request(self) -> tuple[list[bytes], list[bytes]]:
        """Return where a ROUTER's next message is from, and its own frames.

        The envelope ends at the empty frame that REQ adds, after any of a proxy's or of REQ_CORRELATE. A DEALER adds
        none, and the empty frame after its ticket is a stream without a name.
        """
        frames = self.message()
        own = frames.index(b"", 1) + 1 if b"" in frames[1:-1] and not read_ticket(frames[1]) else 1
        return frames[:own], frames[own:]

    def reply(self, envelope: list[bytes], payload: bytes) -> None:
        """Answer the sender of a `request`. Never waits."""
        self.meter.to_mark -= len(payload)
        if marked := self.meter.to_mark < 0:
            self.shed()
        try:
            for frame in envelope:
                send(self.socket, frame, NOW_AND_MORE)
            send(self.socket, self.meter.track(payload) if marked else payload, NOW)
        except zmq.Again:
            self.overflows += 1
            self.warn("a client does not read its replies, and loses them")
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:  # it has left
                raise

    def shed(self) -> None:
        """Cut off the slowest readers if the outgoing queues hold too much. Call it before each tracked message.

        ZeroMQ cannot say whose queue is long, but the system shows whose connection is most often full.
        """
        held, limit = self.meter.held(), self.meter.limit
        self._shed_at = min(self._shed_at, held)
        if held < limit / 4:
            self._jams.clear()
            return
        self._jams.update(self.connections.jammed())
        if held > max(limit, self._shed_at + limit / 8):  # queues that were just cut off take a moment to be freed
            worst = max((self._jams[each] for each in self.connections.open), default=0)
            if not worst and self._shed_at > limit:  # all keep up, and the bytes are for one who is gone already
                return
            self.overflows += self.cut([each for each in self.connections.open if self._jams[each] >= 0.75 * worst])
            self.warn(f"a reader fell behind by limits.queue_bytes = {limit}, so it is cut off, and loses that much")
            self._jams.clear()
            self._shed_at = held

    def cut(self, descriptors: list[int]) -> int:
        """End connections, drop what is queued for them, and return how many they were."""
        if self.link.bind:
            return self.connections.cut(descriptors)
        self.connections.redial(self.endpoint)  # a socket that connects would keep its queue
        return 1

    def vet(self, allowed: AllowList) -> None:
        """From now on, look at each message's key: a connection outlasts the removal of its key from the list."""

        def receive(flags: int, copy: bool) -> zmq.Frame:
            for _ in range(ACCEPT_QUEUE):
                frame = self.socket.recv(flags, copy=False)
                if allowed.admits(str(frame.get("User-Id")).encode()):
                    return frame
                while frame.more:
                    frame = self.socket.recv(flags, copy=False)
                with suppress(zmq.ZMQError):
                    self.connections.cut([int(frame.get(zmq.SRCFD))])
            raise zmq.Again

        self._receive = receive

    def close(self, linger: float = 0.0) -> None:
        """Close, leaving ZeroMQ `linger` seconds to deliver what is queued."""
        if not self.socket.closed:
            asyncio.get_running_loop().remove_reader(self.socket.fileno())
            self.connections.close()
            self.socket.close(round(linger * 1000))
