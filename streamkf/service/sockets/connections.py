"""What becomes of a socket's connections."""

import asyncio
import socket
from collections.abc import Iterable
from contextlib import suppress
from time import monotonic

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamkf.service.settings.endpoints import OPENED, Socket

RETRY_WAIT = 0.2  # seconds after which a dropped connection that ZeroMQ has not retried never will be


class Connections:
    """Follows them by the system's descriptors, and notices when ZeroMQ has given up on one.

    It does so for good after a protocol error: an oversized frame, or a handshake that failed.
    """

    def __init__(self, sock: Socket) -> None:
        self._socket = sock
        watched = OPENED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        self._monitor = sock.get_monitor_socket(watched)
        self._monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's own thread
        self._dropped_at: float | None = None
        self._opened = self._handshakes = 0
        self.open: dict[int, int] = {}
        """The serial number of each connection, by its descriptor, which the system reuses."""
        self.greeted = False
        """Whether the latest connection got through its handshake."""
        self.ended = 0
        asyncio.get_running_loop().add_reader(self._monitor.fileno(), self._read)
        self._read()

    def _read(self) -> None:
        while self._monitor.poll(0):
            news = recv_monitor_message(self._monitor)
            if (event := news["event"]) == zmq.EVENT_DISCONNECTED:
                self.ended += 1
                self._dropped_at = monotonic()
                self.open.pop(news["value"], None)
            elif event & OPENED:
                self._opened += 1
                self.open[news["value"]] = self._opened
            else:
                self.greeted, self._dropped_at = event == zmq.EVENT_HANDSHAKE_SUCCEEDED, None
                self._handshakes += self.greeted

    def departures(self) -> int:
        """Return how many peers have left since the last call, not counting those that never got in."""
        self._read()
        left = max(self._handshakes - len(self.open), 0)
        self._handshakes -= left
        return left

    def unread(self) -> bool:
        """Return whether the system holds bytes that ZeroMQ has yet to read."""
        self._read()
        return bool(self.open and zmq.select(list(self.open), [], [], 0)[0])

    def jammed(self) -> set[int]:
        """Return the connections whose peers take nothing at the moment."""
        self._read()
        return self.open.keys() - (zmq.select([], list(self.open), [], 0)[1] if self.open else ())

    def cut(self, descriptors: Iterable[int]) -> int:
        """End connections, for which ZeroMQ has no call of its own, and return how many. Their peers connect again."""
        count = 0
        for descriptor, serial in [(each, self.open[each]) for each in descriptors if each in self.open]:
            with suppress(OSError):
                copy = socket.dup(descriptor)
                try:
                    self._read()  # ZeroMQ tells before it closes, so no news proves that this is the same connection
                    if self.open.get(descriptor) == serial:
                        _shut_down(copy)
                        count += 1
                finally:
                    socket.close(copy)
        return count

    def given_up(self, now: float) -> bool:
        """Return whether a socket that connects has been left without a connection."""
        self._read()
        return self._dropped_at is not None and now - self._dropped_at > RETRY_WAIT

    def redial(self, endpoint: str) -> None:
        """Connect again. Whatever is still queued on the old connection is discarded."""
        self._read()
        self.greeted, self._dropped_at = False, None
        self.open.clear()
        self._socket.disconnect(endpoint)
        self._socket.connect(endpoint)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._monitor.fileno())
        self._socket.disable_monitor()
        self._monitor.close(0)


def _shut_down(descriptor: int) -> None:
    connection = socket.socket(fileno=descriptor)
    try:
        connection.shutdown(socket.SHUT_RDWR)
    finally:
        connection.detach()
