"""ZeroMQ endpoints: which are well formed, which stay on this machine, and how to take one safely."""

import errno
import ipaddress
import os
import re
import socket
import stat

import zmq

from streamkf.errors import InputError
from streamkf.service.failures import failure
from streamkf.streams.limits import Limits

Socket = zmq.Socket[bytes]

# A peer that vanished is noticed after about a minute. ZeroMQ's own heartbeats lose messages when a queue is full.
KEEPALIVE = {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 30, zmq.TCP_KEEPALIVE_INTVL: 10, zmq.TCP_KEEPALIVE_CNT: 3}
OPENED = zmq.EVENT_CONNECTED | zmq.EVENT_ACCEPTED  # a monitor's news of a connection, with its descriptor
LONGEST_QUEUE = 1000  # messages from one sender, unless limits.input_queue says otherwise
_TCP = re.compile(r"tcp://(?P<host>[^\s/;]+):(?P<port>[0-9]{1,5}|\*)")


def check_endpoint(endpoint: str, bind: bool) -> None:
    """Refuse anything but tcp://HOST:PORT and ipc://PATH. Only a bind may have a wildcard."""
    if endpoint.startswith("ipc://") and endpoint != "ipc://" and "\0" not in endpoint:
        return
    match = _TCP.fullmatch(endpoint)
    if not match or (match["port"] != "*" and int(match["port"]) > 65535):
        raise InputError(f"an endpoint must be tcp://HOST:PORT or ipc://PATH, got {endpoint!r}")
    if not bind and (match["host"] == "*" or match["port"] in ("*", "0")):
        raise InputError(f"an endpoint to connect to needs a host and a port, got {endpoint!r}")


def host_and_port(address: str, example: str = "127.0.0.1:9464") -> tuple[str, int]:
    """Read where to serve HTTP."""
    match = re.fullmatch(r"\[?([^\s/\[\]\x00]+?)\]?:([0-9]{1,5})", address)
    if not match or int(match[2]) > 65535:
        raise InputError(f"expected HOST:PORT, such as {example}, got {address!r}")
    return match[1], int(match[2])


def is_local(endpoint: str) -> bool:
    """Return whether only this machine can reach an endpoint."""
    match = _TCP.fullmatch(endpoint)
    if not match:
        return endpoint.startswith("ipc://")
    try:
        return ipaddress.ip_address(match["host"].strip("[]")).is_loopback
    except ValueError:
        return match["host"] in ("localhost", "lo", "lo0")


def receive_queue(endpoint: str, limits: Limits, answered: bool = False) -> int:
    """Return how many messages ZeroMQ may read ahead from one peer.

    It shows no size before it has read, and a length that changes can stall a connection for good, so the queue has
    to be short enough for the largest messages. Over TCP that costs nothing, since the system holds the rest. Over
    ipc, a peer that hangs up on a full queue loses the rest, so one that waits for no answer gets a long queue.
    """
    if limits.input_queue:
        return limits.input_queue
    if endpoint.startswith("ipc://") and not answered:
        return LONGEST_QUEUE
    return min(max(limits.queue_bytes // limits.message_bytes, 1), LONGEST_QUEUE)


def attach(sock: Socket, endpoint: str, bind: bool) -> str:
    """Bind or connect, and return the endpoint with its wildcard port filled in."""
    check_endpoint(endpoint, bind)
    for option, value in KEEPALIVE.items():
        sock.set(option, value)
    sock.ipv6 = endpoint.startswith("tcp://[")
    try:
        if not bind:
            sock.connect(endpoint)
            return endpoint
        if endpoint.startswith("ipc://"):
            _require_vacant(endpoint.removeprefix("ipc://"))
        sock.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        problem = f"cannot {'bind' if bind else 'connect to'} {endpoint}: {cause(error.errno)}"
        raise failure(error.errno, problem) from None
    return sock.get_string(zmq.LAST_ENDPOINT)


def cause(code: int | None) -> str:
    """Name a socket error. The system's words for a taken address contain "ready", which scripts wait for."""
    return "the address is in use" if code == errno.EADDRINUSE else zmq.strerror(code or 0)


def _require_vacant(path: str) -> None:
    """ZeroMQ would delete whatever is at an ipc path: a file, or another program's live socket."""
    if not os.path.exists(path):
        return
    if not hasattr(socket, "AF_UNIX"):  # Windows, where Python cannot ask whether anything listens there
        raise InputError(f"cannot bind ipc://{path}: it exists. If no program uses it, remove it")
    if not stat.S_ISSOCK(os.stat(path).st_mode):
        raise InputError(f"cannot bind ipc://{path}: a file that is not a socket is there")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(path) != errno.ECONNREFUSED:
            raise zmq.ZMQError(errno.EADDRINUSE)
