"""What the service's benchmarks share: a process to measure, a client, and the peer.

Run as a module, this is the peer: a bare relay that decodes and encodes each message, and filters nothing.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np
import psutil
import zmq

from streamkf import Model
from streamkf.service.clients.child_process import ServiceProcess
from streamkf.service.clients.dialling import Route, dial
from streamkf.simulation import simulate

Message = tuple[bytes, bytes]
Row = tuple[str, str, str, str]

DT = 0.1
CONFIG = """
[[input]]
format = "{input}"
bind = "tcp://127.0.0.1:*"
[output]
format = "{output}"
socket = "push"
bind = "tcp://127.0.0.1:*"
[[model]]
preset = "constant-velocity"
dt = {dt}
dims = {dims}
learn = {learn}
"""
STORE = '[state]\npath = "streamkf.db"'


class Client:
    """Both ends of a running service or relay."""

    def __init__(self, context: zmq.Context, pid: int, input: str, output: str) -> None:
        self._context, self._input, self.process = context, input, psutil.Process(pid)
        self.reader, self.sender = dial(context, Route(output), ["pull"], timeout=30), self.connect()
        self.reader.rcvtimeo = 30_000

    def connect(self) -> zmq.Socket:
        """Return another sender."""
        return dial(self._context, Route(self._input), ["push"], timeout=30)

    def exchange(self, messages: Sequence[Message], window: int = 900) -> None:
        """Send messages and read their answers, with one or two windows of them on their way at any time."""
        send, waiting = self.sender.send, 0
        for first in range(0, len(messages), window):
            for name, payload in (part := messages[first : first + window]):
                send(name, zmq.SNDMORE)
                send(payload)
            self.read(waiting)
            waiting = len(part)
        self.read(waiting)

    def read(self, estimates: int) -> bytes:
        """Read this many estimate messages, and return the last one's topic."""
        receive, topic = self.reader.recv, b""
        while estimates:
            topic, _ = receive(), receive()
            estimates -= topic.startswith(b"estimate")
        return topic

    def cpu_time(self) -> float:
        """Return the seconds of CPU that the other process has spent, over all its threads."""
        return sum(self.process.cpu_times()[:2])

    def cpu(self, messages: Sequence[Message], window: int = 900) -> float:
        """Return those that it spends on each of these messages."""
        before = self.cpu_time()
        self.exchange(messages, window)
        return (self.cpu_time() - before) / len(messages)

    def round_trip(self, message: Message) -> float:
        """Return the seconds until a message's own answer comes."""
        start, topic = time.perf_counter(), b"estimate/%b/" % message[0]
        self.sender.send_multipart(message)
        while self.read(1) != topic:
            pass
        return time.perf_counter() - start

    def memory(self) -> int:
        """Return the other process's resident bytes."""
        return self.process.memory_info().rss


@contextmanager
def service(
    dims: int = 1, learn: bool = True, store: bool = False, input: str = "json", output: str = "json"
) -> Iterator[Client]:
    """Run `streamkf serve` from PULL to PUSH, with a tracker of `dims` axes."""
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "streamkf.toml")
        config.write_text(
            CONFIG.format(dt=DT, dims=dims, learn=json.dumps(learn), input=input, output=output) + STORE * store
        )
        with ServiceProcess(config) as served, _context() as context:
            yield Client(context, served.process.pid, served.inputs[0], served.output)


@contextmanager
def relay(batched: bool = False) -> Iterator[Client]:
    """Run the peer."""
    command, root = [sys.executable, "-m", __name__, *["batched"] * batched], Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            with _context() as context:
                yield Client(context, process.pid, *process.stdout.readline().split())
        finally:
            process.kill()


@contextmanager
def _context() -> Iterator[zmq.Context]:
    context = zmq.Context()
    try:
        yield context
    finally:
        context.destroy(0)


def samples(count: int, dims: int = 1, first: int = 0) -> list[dict]:
    """Return a simulated track with stamps, from its sample `first` on."""
    model = Model.constant_velocity(DT, dims)
    y = simulate(model, np.diag([1e-4, 1e-2] * dims), 0.25 * np.eye(dims), first + count, seed=0).y
    return [{"y": row, "t": k * DT} for k, row in enumerate(y[first:].tolist(), first)]


def singles(track: list[dict], streams: int = 1) -> list[Message]:
    """Return a track as messages of one sample, from each of `streams` that take turns."""
    names = [b"s%d" % k for k in range(streams)]
    return [(name, payload) for payload in map(msgspec.json.encode, track) for name in names]


def batches(track: list[dict], size: int, streams: int = 1) -> list[Message]:
    """Return the same as messages of `size` samples."""
    return singles([track[first : first + size] for first in range(0, len(track), size)], streams)


def print_table(rows: Sequence[Row]) -> None:
    """Print a Markdown table."""
    for row in [("What", "Figure", "Peer", "Ratio"), ["---"] * 4, *rows]:
        print(f"| {' | '.join(row)} |", flush=True)


def _relay(batched: bool) -> None:
    class Sample(msgspec.Struct):
        y: list[float | None]
        t: float | None = None

    class Estimate(msgspec.Struct):
        stream: str
        n: int
        t: float | None
        x: list[float | None]
        innovation: list[float | None]
        status: str

    context = zmq.Context()
    source, sink = context.socket(zmq.PULL), context.socket(zmq.PUSH)
    sink.sndhwm = 10_000
    for sock in (source, sink):
        sock.bind("tcp://127.0.0.1:*")
    print(source.get_string(zmq.LAST_ENDPOINT), sink.get_string(zmq.LAST_ENDPOINT), flush=True)
    decode, encode = msgspec.json.Decoder(list[Sample] if batched else Sample).decode, msgspec.json.Encoder().encode
    # The leanest calls that pyzmq has. Its `multipart` methods would double the relay's cost.
    receive, send, more = source.recv, zmq.backend.Socket.send, int(zmq.SNDMORE)
    for n in range(sys.maxsize):
        name, payload = receive(), receive()
        given, stream = decode(payload), name.decode()
        if batched:
            answer = [Estimate(stream, n + k, each.t, each.y * 2, each.y, "ok") for k, each in enumerate(given)]
        else:
            answer = Estimate(stream, n, given.t, given.y * 2, given.y, "ok")
        send(sink, b"estimate/%b/" % name, more)
        send(sink, encode(answer))


if __name__ == "__main__":
    _relay("batched" in sys.argv)
