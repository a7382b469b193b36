"""A sender's end of an input, which knows what the kind of socket lets it know about its messages' fate."""

import math
import os
import secrets
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import msgspec
import zmq
from zmq.utils.monitor import recv_monitor_message

from streamkf.errors import InputError
from streamkf.service.clients.dialling import Route, denial, dial
from streamkf.service.settings.endpoints import OPENED, Socket
from streamkf.service.sockets.receipts import Receipt, Ticket
from streamkf.streams.throttle import Throttle
from streamkf.support.text import printable

HELD_UP = 5.0  # seconds of waiting on the service before saying so
LOOK_MS = 200  # between looks at the connection while waiting
ABORT_LINGER_MS = 1000
WINDOW = 1000, 16 * 2**20  # the most messages, and bytes, that may await their receipt
NOTES = 5, 0.2  # at once, then a second

Say = Callable[[str], None]

_NEWS = OPENED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
_encode, _read_receipt = msgspec.json.Encoder().encode, msgspec.json.Decoder(Receipt).decode


def open_delivery(route: Route, timeout: float, say: Say, queue: int) -> "Delivery":
    """Reach an input, whatever its kind."""
    context: zmq.Context[Socket] = zmq.Context()
    found: dict[Socket, int] = {}
    sock = dial(context, route, ("push", "pub", "dealer"), timeout=timeout, say=say, descriptors=found, queue=queue)
    return (_Acknowledged if sock.type == zmq.DEALER else _Blind)(sock, found[sock], route, say)


class Delivery(ABC):
    """`doubt` says why samples may be lost, if they may. `hopeless` is set once waiting cannot help."""

    def __init__(self, sock: Socket, descriptor: int, route: Route, say: Say) -> None:
        self._socket, self._route, self._say, self._notes = sock, route, say, Throttle(*NOTES)
        self._monitor = sock.get_monitor_socket(_NEWS | zmq.EVENT_MONITOR_STOPPED, "inproc://delivery")
        self._monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's own thread
        self._descriptor: int | None = descriptor
        self.doubt: str | None = None
        self.hopeless = False
        self._no_more = f"{route.endpoint} takes no more for now: the service is away, or nobody reads its output"

    @abstractmethod
    def put(self, stream: bytes, payload: bytes) -> None:
        """Send a message, and wait if too many are on their way."""

    @abstractmethod
    def pause(self, seconds: float) -> None:
        """Look after the connection for up to this long."""

    @abstractmethod
    def settle(self) -> None:
        """Return once nothing needs looking after."""

    @abstractmethod
    def finish(self) -> None:
        """Return once everything has gone out, however long that takes."""

    def refusals(self) -> str | None:
        """Tell of the messages that are known to have been refused."""
        return None

    def close(self) -> None:
        """Close, and give up on what has not gone out in a moment."""
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._socket.close(ABORT_LINGER_MS)
        self._monitor.close(0)
        # In a thread, since a socket that was closed to wait for ever cannot be told otherwise.
        ending = threading.Thread(target=self._socket.context.term, daemon=True)
        ending.start()
        ending.join(2 * ABORT_LINGER_MS / 1000)

    def _news(self) -> Iterator[int]:
        while self._monitor.poll(0):
            news = recv_monitor_message(self._monitor)
            if (event := news["event"]) == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise self._give_up(denial(self._route))
            if event & (OPENED | zmq.EVENT_DISCONNECTED):
                self._descriptor = news["value"] if event & OPENED else None
            yield event

    def _give_up(self, error: InputError) -> InputError:
        self.hopeless = True
        return error

    def _note(self, text: str) -> None:
        if self._notes.admit(time.monotonic()) is not None:
            self._say(printable(text))


class _Blind(Delivery):
    """PUSH or PUB, which learn only that a connection has broken."""

    def put(self, stream: bytes, payload: bytes) -> None:
        frames = [stream, payload] if stream else [payload]
        try:
            self._socket.send_multipart(frames, zmq.DONTWAIT)
        except zmq.Again:
            self._socket.sndtimeo = LOOK_MS
            with self._held_up():
                while True:
                    with suppress(zmq.Again):
                        self._socket.send_multipart(frames)
                        return
                    self.settle()

    @contextmanager
    def _held_up(self) -> Iterator[None]:
        timer = threading.Timer(HELD_UP, self._say, [self._no_more])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def pause(self, seconds: float) -> None:
        self.settle()
        time.sleep(seconds)

    def settle(self) -> None:
        self._follow()

    def _follow(self) -> bool:
        """Take note of breaks, and return whether the socket is gone."""
        events = set(self._news())
        if zmq.EVENT_DISCONNECTED in events:
            self.doubt = (
                f"the connection to {self._route.endpoint} broke, and any samples on their way were lost. "
                'An input with socket = "router" acknowledges them'
            )
            self._note(self.doubt)
        return zmq.EVENT_MONITOR_STOPPED in events

    def finish(self) -> None:
        """A ZeroMQ receiver whose queue is full discards what it has not read from an ipc connection that hangs up.

        So such a connection is held open beyond ZeroMQ's own close, until the receiver has come to its end.
        """
        self._follow()
        with ExitStack() as stack, self._held_up():
            held = None
            if self._route.endpoint.startswith("ipc://") and self._descriptor is not None:
                with suppress(OSError):  # the receiver has just gone
                    held = stack.enter_context(socket.socket(fileno=os.dup(self._descriptor)))
            self._socket.close(-1)
            while not self._follow():
                self._monitor.poll()
            if held:
                with suppress(OSError):
                    held.shutdown(socket.SHUT_WR)
                    held.setblocking(True)
                    while held.recv(4096):
                        pass


class _Acknowledged(Delivery):
    """A DEALER, which keeps each message until it has a receipt, as `receipts` describes."""

    def __init__(self, sock: Socket, descriptor: int, route: Route, say: Say) -> None:
        super().__init__(sock, descriptor, route, say)
        self._sender = secrets.token_hex(8)
        self._unreceipted: deque[tuple[bytes, bytes]] = deque()
        self._bytes = self._messages = self._refused = 0
        self._error: str | None = None
        self._receipt: Receipt | None = None  # the latest
        self._largest, self._flowing = 0, False
        self._open()

    def put(self, stream: bytes, payload: bytes) -> None:
        if not self._flowing or len(self._unreceipted) >= WINDOW[0] or self._bytes >= WINDOW[1]:
            self._wait(lambda: self._flowing and len(self._unreceipted) < WINDOW[0] / 2 and self._bytes < WINDOW[1] / 2)
        self._transmit(len(self._unreceipted), stream, payload)
        self._unreceipted.append((stream, payload))
        self._bytes += len(payload)
        self._messages += 1

    def pause(self, seconds: float) -> None:
        zmq.select([self._socket, self._monitor], [], [], seconds)
        # In this order, so that an old service's last receipts are read before a new service is spoken to.
        reconnected = zmq.EVENT_HANDSHAKE_SUCCEEDED in set(self._news())
        with suppress(zmq.Again):
            while True:
                self._take(self._socket.recv_multipart(zmq.DONTWAIT)[-1])
        if reconnected:
            self._open()

    def settle(self) -> None:
        self._wait(lambda: not self._unreceipted)

    def finish(self) -> None:
        self.settle()
        self._socket.disable_monitor()
        self._socket.close(0)

    def refusals(self) -> str | None:
        if not self._refused:
            return None
        return printable(
            f"the service refused {self._refused:,} of {self._messages:,} messages. The last: {self._error}"
        )

    def _wait(self, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + HELD_UP
        while not done():
            self.pause(LOOK_MS / 1000)
            if time.monotonic() > deadline and not done():
                self._say(self._no_more)
                deadline = math.inf

    def _open(self) -> None:
        self._flowing = False
        self._send([_encode(Ticket(self._sender)), b"", b""])

    def _transmit(self, place: int, stream: bytes, payload: bytes) -> None:
        assert self._receipt
        if (size := max(len(stream), len(payload))) > self._largest:  # the service would hang up on it, for ever
            limit = f"the service's limits.frame_bytes = {self._largest}"
            raise self._give_up(InputError(f"a message of {size} bytes is over {limit}. Give a smaller --batch"))
        self._send([_encode(Ticket(self._sender, self._receipt.session, self._receipt.taken + place)), stream, payload])

    def _send(self, frames: list[bytes]) -> None:
        with suppress(zmq.Again):  # a socket that binds has no peer just now, and the next one is sent it all
            self._socket.send_multipart(frames, zmq.DONTWAIT)

    def _take(self, frame: bytes) -> None:
        try:
            new, old = _read_receipt(frame), self._receipt
        except (msgspec.DecodeError, UnicodeDecodeError):
            problem = f"{self._route.endpoint} is not an input of a service: is it the requests socket?"
            raise self._give_up(InputError(problem)) from None
        if old is None or old.session != new.session:
            if not new.opened:
                return
            if old and not old.closed:
                self.doubt = (
                    "the service came back without having said that it saved, as after a crash. Its filters may "
                    "lack samples that it had acknowledged"
                )
                self._note(self.doubt)
            old = Receipt(new.session, 0, 0)
        for _ in range(new.taken - old.taken):
            self._bytes -= len(self._unreceipted.popleft()[1])
        if new.refused > old.refused:
            self._refused += new.refused - old.refused
            if new.error != self._error:
                self._note(f"the service refused a message: {new.error}")
            self._error = new.error
        self._receipt = new
        if new.closed:
            self._open()
        elif new.opened:
            self._largest, self._flowing = new.frame_bytes or 0, True
            for place, message in enumerate(self._unreceipted):
                self._transmit(place, *message)
