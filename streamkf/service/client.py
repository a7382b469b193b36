"""The other end of the service's sockets, for `send`, `watch` and `demo`."""

import math
import os
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamkf.errors import InputError
from streamkf.service.endpoints import Socket, attach, check_endpoint, is_local
from streamkf.service.keys import read_pair, read_public

PATIENCE = 1.0  # seconds of silence before saying what is being waited for
POLL_MS = 50
READ_AHEAD = 100_000  # messages that a subscriber holds while it catches up with a burst

# The wrong kind of socket just hangs up. So does a port forwarded to a service that is starting, so `dial` waits.
_HANGS_UP = "Something is there, but it does not fit: `send` needs the service's input, and `watch` its output"
_OPENED = zmq.EVENT_CONNECTED | zmq.EVENT_ACCEPTED
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
# XPUB is a PUB that shows when its subscriber has arrived.
_TYPES = {"push": zmq.PUSH, "pub": zmq.XPUB, "pull": zmq.PULL, "sub": zmq.SUB}


@dataclass(frozen=True)
class Route:
    """Where the service is, and how to reach it."""

    endpoint: str
    bind: bool = False
    socket: str | None = None
    key: Path | None = None
    server_key: Path | None = None
    plaintext: bool = False

    def __post_init__(self) -> None:
        check_endpoint(self.endpoint, self.bind)
        if (self.key is None) != (self.server_key is None):
            raise InputError("--key and --server-key go together: your secret key, and the service's public key")
        if self.bind and not (is_local(self.endpoint) or self.key or self.plaintext):
            raise InputError(f"{self.endpoint} is open to other machines: give --key and --server-key, or --plaintext")


def dial(
    context: zmq.Context[Socket],
    route: Route,
    kinds: Sequence[str],
    *,
    topics: Sequence[bytes] = (b"",),
    timeout: float = math.inf,
    say: Callable[[str], None] = lambda text: None,
    descriptors: dict[Socket, int] | None = None,
) -> Socket:
    """Return a socket once the other side has accepted it, so that nothing sent from then on is dropped.

    Every one of `kinds` is tried at once, and only the one that suits the other side completes its handshake.
    A bind can try only the first. `descriptors` is given the system's descriptor of each socket's connection.
    """
    kinds = [route.socket] if route.socket else kinds[:1] if route.bind else kinds
    monitors: dict[Socket, Socket] = {}
    chosen = None
    try:
        for kind in kinds:
            sock = _socket(context, kind, route, topics)
            monitors[sock.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | _OPENED | _FAILED)] = sock
            attach(sock, route.endpoint, route.bind)
        chosen = _first_accepted(monitors, route, timeout, say, {} if descriptors is None else descriptors)
    finally:
        for monitor, sock in monitors.items():
            sock.disable_monitor()
            monitor.close(0)
            if sock is not chosen:
                sock.close(0)
    if chosen.type == zmq.XPUB:
        if not chosen.poll(None if math.isinf(timeout) else round(timeout * 1000)):
            raise InputError(f"{route.endpoint} subscribed to nothing within {timeout:g} s")
        while chosen.poll(POLL_MS):
            chosen.recv()
    return chosen


class Delivery:
    """A sending socket that can be closed with nothing lost.

    A ZeroMQ receiver whose queue is full discards what it has not read from an ipc connection that hangs up.
    So such a connection is held open beyond ZeroMQ's own close, until the receiver has come to its end.
    """

    def __init__(self, route: Route, timeout: float, say: Callable[[str], None]) -> None:
        self._context, self._ipc = zmq.Context(), route.endpoint.startswith("ipc://")
        descriptors: dict[Socket, int] = {}
        self.socket = dial(self._context, route, ("push", "pub"), timeout=timeout, say=say, descriptors=descriptors)
        self._descriptor: int | None = descriptors[self.socket]
        self._monitor = self.socket.get_monitor_socket(_OPENED | zmq.EVENT_DISCONNECTED, "inproc://delivery")

    def finish(self) -> None:
        """Close once everything has gone out, however long that takes."""
        while self._monitor.poll(0):
            news = recv_monitor_message(self._monitor)
            self._descriptor = news["value"] if news["event"] & _OPENED else None
        with ExitStack() as stack:
            held = None
            if self._ipc and self._descriptor is not None:
                with suppress(OSError):  # the receiver has just gone
                    held = stack.enter_context(socket.socket(fileno=os.dup(self._descriptor)))
            self.close(linger_ms=-1)
            if held:
                with suppress(OSError):
                    held.shutdown(socket.SHUT_WR)
                    held.setblocking(True)
                    while held.recv(4096):
                        pass

    def close(self, linger_ms: int) -> None:
        """Close, and give up on what has not gone out in time."""
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close(linger_ms)
        self._context.term()


def _socket(context: zmq.Context[Socket], kind: str, route: Route, topics: Sequence[bytes]) -> Socket:
    sock = context.socket(_TYPES[kind])
    sock.linger = 0
    if route.key and route.server_key:
        sock.curve_publickey, sock.curve_secretkey = read_pair(route.key)
        sock.curve_serverkey = read_public(route.server_key)
    if kind == "pub":
        sock.set(zmq.XPUB_NODROP, 1)
    if kind == "sub":
        sock.rcvhwm = READ_AHEAD
        for topic in topics:
            sock.subscribe(topic)
    return sock


def _first_accepted(
    monitors: dict[Socket, Socket],
    route: Route,
    timeout: float,
    say: Callable[[str], None],
    descriptors: dict[Socket, int],
) -> Socket:
    start, said, failed = time.monotonic(), False, set()
    while (waited := time.monotonic() - start) < timeout:
        for monitor in zmq.select(list(monitors), [], [], POLL_MS / 1000)[0]:
            news = recv_monitor_message(monitor)
            if (event := news["event"]) & _OPENED:
                descriptors[monitors[monitor]] = news["value"]
                continue
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                return monitors[monitor]
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise InputError(
                    f"{route.endpoint} denied this key: put its .key file in the service's security.clients"
                )
            failed.add(monitor)
        if len(failed) == len(monitors) and not route.bind:
            keys = "it has no CURVE or another --server-key" if route.key else "it needs --key and --server-key"
            raise InputError(f"{route.endpoint} refused the connection: it is the wrong kind of socket, or {keys}")
        if waited > PATIENCE and not said:
            say(f"waiting for the service at {route.endpoint}{f'. {_HANGS_UP}' if descriptors else ''}")
            said = True
    if descriptors:
        raise InputError(f"no handshake with {route.endpoint} within {timeout:g} s. {_HANGS_UP}")
    raise InputError(f"nothing answered at {route.endpoint} within {timeout:g} s. Is `streamkf serve` running?")
