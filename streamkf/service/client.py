"""The other end of the service's sockets, for `send`, `watch` and `demo`."""

import math
import time
from collections.abc import Callable, Sequence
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
) -> Socket:
    """Return a socket once the other side has accepted it, so that nothing sent from then on is dropped.

    Every one of `kinds` is tried at once, and only the one that suits the other side completes its handshake.
    A bind can try only the first.
    """
    kinds = [route.socket] if route.socket else kinds[:1] if route.bind else kinds
    monitors: dict[Socket, Socket] = {}
    chosen = None
    try:
        for kind in kinds:
            sock = _socket(context, kind, route, topics)
            monitors[sock.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | _FAILED)] = sock
            attach(sock, route.endpoint, route.bind)
        chosen = _first_accepted(monitors, route, timeout, say)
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


def _first_accepted(monitors: dict[Socket, Socket], route: Route, timeout: float, say: Callable[[str], None]) -> Socket:
    start, said, failed = time.monotonic(), False, set()
    while (waited := time.monotonic() - start) < timeout:
        for monitor in zmq.select(list(monitors), [], [], POLL_MS / 1000)[0]:
            event = recv_monitor_message(monitor)["event"]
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
            say(f"waiting for the service at {route.endpoint}")
            said = True
    raise InputError(f"nothing answered at {route.endpoint} within {timeout:g} s. Is `streamkf serve` running?")
