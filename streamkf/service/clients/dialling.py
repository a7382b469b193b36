"""The other end of the service's sockets, for `send`, `watch`, `ask` and `demo`."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamkf.errors import InputError
from streamkf.service.settings.endpoints import OPENED, Socket, attach, check_endpoint, is_local
from streamkf.service.settings.keys import read_pair, read_public

PATIENCE = 1.0  # seconds of silence before saying what is being waited for
POLL_MS = 50

# The wrong kind of socket just hangs up. So does a port forwarded to a service that is starting, so `dial` waits.
_FITS = "`send` needs the service's input, `watch` its output, and `ask` its requests socket"
_HANGS_UP = f"Something is there, but it does not fit: {_FITS}"
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
# XPUB is a PUB that shows when its subscriber has arrived.
_TYPES = {"push": zmq.PUSH, "pub": zmq.XPUB, "pull": zmq.PULL, "sub": zmq.SUB, "dealer": zmq.DEALER}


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
    queue: int = 1000,
) -> Socket:
    """Return a socket once the other side has accepted it, so that nothing sent from then on is dropped.

    Every one of `kinds` is tried at once, and only the one that suits the other side completes its handshake.
    A bind can try only the first. `descriptors` is given the system's descriptor of each socket's connection.
    `queue` is the most messages that wait in either direction. A DEALER's user has to bound those itself.
    """
    kinds = [route.socket] if route.socket else kinds[:1] if route.bind else kinds
    monitors: dict[Socket, Socket] = {}
    chosen = None
    try:
        for kind in kinds:
            sock = _socket(context, kind, route, topics)
            sock.hwm = 0 if kind == "dealer" else queue
            monitors[sock.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | OPENED | _FAILED)] = sock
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


def denial(route: Route) -> InputError:
    """Return the error for a key that the service does not allow."""
    return InputError(f"{route.endpoint} denied this key: put its .key file in the service's security.clients")


def _socket(context: zmq.Context[Socket], kind: str, route: Route, topics: Sequence[bytes]) -> Socket:
    sock = context.socket(_TYPES[kind])
    sock.linger = 0
    if route.key and route.server_key:
        sock.curve_publickey, sock.curve_secretkey = read_pair(route.key)
        sock.curve_serverkey = read_public(route.server_key)
    if kind == "pub":
        sock.set(zmq.XPUB_NODROP, 1)
    if kind == "sub":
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
    start, said, failed = time.monotonic(), "", set()
    connected = math.inf  # seconds from the start to the first connection, whose handshake may still succeed
    while (waited := time.monotonic() - start) < timeout:
        for monitor in zmq.select(list(monitors), [], [], POLL_MS / 1000)[0]:
            news = recv_monitor_message(monitor)
            if (event := news["event"]) & OPENED:
                descriptors[monitors[monitor]] = news["value"]
                connected = min(connected, time.monotonic() - start)
                continue
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                return monitors[monitor]
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise denial(route)
            failed.add(monitor)
        if len(failed) == len(monitors) and not route.bind:
            keys = "it has no CURVE or another --server-key" if route.key else "it needs --key and --server-key"
            raise InputError(f"{route.endpoint} refused the connection: {keys}, or it is the wrong socket: {_FITS}")
        text = f"waiting for the service at {route.endpoint}{f'. {_HANGS_UP}' if waited > connected + PATIENCE else ''}"
        if waited > PATIENCE and text != said:
            say(said := text)
    if descriptors:
        raise InputError(f"no handshake with {route.endpoint} within {timeout:g} s. {_HANGS_UP}")
    raise InputError(f"nothing answered at {route.endpoint} within {timeout:g} s. Is `streamkf serve` running?")
