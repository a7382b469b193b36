"""Read the service's output for `watch`, and write it as JSON lines."""

import sys
import time
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any, get_args

import msgspec
import zmq

from streamkf.cli._route import say
from streamkf.cli._terminal import json_line
from streamkf.service.settings.endpoints import Socket
from streamkf.streams.messages import Kind, decode_output, topic
from streamkf.streams.throttle import Throttle
from streamkf.support.text import printable

Message = tuple[str, dict[str, Any]]

POLL_MS = 100  # the longest that a table goes without a chance to redraw
BURST = 1000  # messages between two flushes, at most
CATCH_UP = 20_000  # messages that a subscriber reads between two bursts, at most
READ_AHEAD = 128 * 2**20  # bytes
WARNINGS = 10, 1.0  # at once, then a second


def subscriptions(streams: Collection[str]) -> list[bytes]:
    """Return the topics of these streams, or of all if there are none."""
    return [topic(kind, name) for kind in get_args(Kind) for name in streams] or [b""]


def listen(sock: Socket, streams: Collection[str], patience: float) -> Iterator[list[Message]]:
    """Yield what has arrived, often nothing, until there has been silence for `patience` seconds.

    A subscriber reads ahead, up to a number of bytes, since a PUB output waits for nobody.
    """
    wanted, heard = set(subscriptions(streams)), time.monotonic()
    ahead: deque[list[bytes]] = deque()
    size, reads = 0, CATCH_UP if sock.type == zmq.SUB else BURST
    while True:
        if not (ahead or sock.poll(POLL_MS)) and time.monotonic() - heard > patience:
            return
        with suppress(zmq.Again):
            for _ in range(reads if sock.type == zmq.SUB or not ahead else 0):
                if size > READ_AHEAD:
                    break
                frames = sock.recv_multipart(zmq.DONTWAIT)
                if not streams or frames[0] in wanted:
                    ahead.append(frames)
                    size += _size(frames)
        burst: list[Message] = []
        while ahead and len(burst) < BURST:
            size -= _size(frames := ahead.popleft())
            burst += _unpack(frames)
        yield burst
        if burst:
            heard = time.monotonic()


def wait_for(bursts: Iterable[list[Message]], count: float) -> None:
    """Return when the bursts end, or `count` estimates have come."""
    for burst in bursts:
        if (count := count - sum(kind == "estimate" for kind, _ in burst)) <= 0:
            return


def _size(frames: list[bytes]) -> int:
    return sum(map(sys.getsizeof, frames), sys.getsizeof(frames))


def _unpack(frames: list[bytes]) -> list[Message]:
    """Return a message, or each of a batch. What streamkf would not have published is passed over."""
    kind = frames[0].partition(b"/")[0].decode(errors="replace")
    try:
        payload = decode_output(frames[-1])
    except (msgspec.DecodeError, ValueError, RecursionError):
        return []
    return [(kind, item) for item in (payload if isinstance(payload, list) else [payload]) if isinstance(item, dict)]


class Losses:
    """Finds the estimates that never came, from the steps in each stream's `n`."""

    def __init__(self) -> None:
        self._last: dict[str, int] = {}

    def before(self, estimate: dict[str, Any]) -> int:
        """Return how many were lost just before this one."""
        name, n = str(estimate.get("stream")), estimate.get("n")
        if not isinstance(n, int):
            return 0
        lost = n - 1 - self._last.get(name, n)
        self._last[name] = n
        return max(lost, 0)


class Troubles:
    """Picks from the gain messages the advice that is news."""

    def __init__(self) -> None:
        self._causes: dict[str, object] = {}

    def news(self, gain: dict[str, Any]) -> str | None:
        """Return the advice if the stream has another cause than in its last message. A young filter is no news."""
        name, cause = str(gain.get("stream")), gain.get("cause")
        before, self._causes[name] = self._causes.get(name), cause
        return f"{name}: {gain.get('advice')}" if cause not in (before, None, "too few samples") else None


class Lines:
    """Writes the chosen kinds to standard output. Losses, refusals and advice not among them go to standard error."""

    def __init__(self, kinds: Collection[str]) -> None:
        self._kinds, self._losses, self._warnings = kinds, Losses(), Throttle(*WARNINGS)
        self._troubles = Troubles()

    def follow(self, bursts: Iterable[list[Message]], count: float) -> None:
        """Write until the bursts end, or `count` lines are out."""
        out = sys.stdout.buffer
        for burst in bursts:
            for kind, message in burst:
                if kind == "estimate" and (lost := self._losses.before(message)):
                    self._warn(f"lost {lost} estimates of {message.get('stream')}")
                if kind in self._kinds:
                    out.write(json_line(message) + b"\n")
                    if (count := count - 1) <= 0:
                        out.flush()
                        return
                elif message.get("kind") == "refused":
                    whose = f" for {name}" if (name := message.get("stream")) else ""
                    self._warn(f"the service refused a message{whose}: {message.get('message')}")
                elif message.get("kind") == "late_channel":
                    self._warn(f"{message.get('stream')}: {message.get('message')}")
                elif kind == "gain" and (advice := self._troubles.news(message)):
                    self._warn(advice)
            out.flush()

    def _warn(self, text: str) -> None:
        if self._warnings.admit(time.monotonic()) is not None:
            say(printable(text))
