"""What becomes of a socket's connections."""

import asyncio
from time import monotonic

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamkf.service.endpoints import Socket

RETRY_WAIT = 0.2  # seconds after which a dropped connection that ZeroMQ has not retried never will be


class Connections:
    """Counts disconnections, and notices when ZeroMQ has given up on one.

    It does so for good after a protocol error: an oversized frame, or a handshake that failed.
    """

    def __init__(self, sock: Socket) -> None:
        self._socket = sock
        watched = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        self._monitor = sock.get_monitor_socket(watched)
        self._monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's own thread
        self._dropped_at: float | None = None
        self.greeted = False
        """Whether the latest connection got through its handshake."""
        self.ended = 0
        asyncio.get_running_loop().add_reader(self._monitor.fileno(), self._read)
        self._read()

    def _read(self) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            if event == zmq.EVENT_DISCONNECTED:
                self.ended += 1
                self._dropped_at = monotonic()
            else:
                self.greeted, self._dropped_at = event == zmq.EVENT_HANDSHAKE_SUCCEEDED, None

    def given_up(self, now: float) -> bool:
        """Return whether a socket that connects has been left without a connection."""
        self._read()
        return self._dropped_at is not None and now - self._dropped_at > RETRY_WAIT

    def redial(self, endpoint: str) -> None:
        """Connect again. Whatever is still queued on the old connection is discarded."""
        self.greeted, self._dropped_at = False, None
        self._socket.disconnect(endpoint)
        self._socket.connect(endpoint)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._monitor.fileno())
        self._socket.disable_monitor()
        self._monitor.close(0)
