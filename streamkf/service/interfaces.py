"""What the service needs of an input and of its output, whether ZeroMQ or MQTT carries them."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from time import monotonic
from typing import Protocol

from streamkf.service.settings.config import Setup
from streamkf.streams.table import LOGGED_REFUSALS
from streamkf.streams.throttle import Throttle

log = logging.getLogger("streamkf")

TURN = 0.0005  # seconds that one task may work before the others get to: short beside a 1 kHz period
QUIET = 0.05  # when stopping, inputs that were silent this long have nothing more on its way
LINGER = 2.0  # the most seconds left to readers, when stopping, to take what is queued for them


class Complaints:
    """Logs about one socket, unless there is a flood."""

    def __init__(self, name: str) -> None:
        self.name, self._complaints = name, Throttle(*LOGGED_REFUSALS)

    def warn(self, text: str) -> None:
        if (held := self._complaints.admit(monotonic())) is not None:
            log.warning("%s: %s%s", self.name, text, f" ({held} more were not logged)" * bool(held))


class Carrier(Protocol):
    """A ZeroMQ socket, or a connection to an MQTT broker."""

    name: str
    endpoint: str
    overflows: int
    problem: str | None

    @property
    def connected(self) -> int: ...

    @property
    def disconnects(self) -> int: ...

    def renew(self, setup: Setup) -> None: ...


class Outlet(ABC):
    """The output. While it is `blocked`, the inputs are not read."""

    port: Carrier

    def __init__(self) -> None:
        self._pending: list[tuple[bytes, bytes]] = []
        self._clear = asyncio.Event()
        self.blocked = False
        self.dropped = 0
        """Messages that are known, one by one, to have reached nobody."""
        self.on_demand: Callable[[bool], None] = lambda wanted: None
        """Told when a first reader asks for each estimate's reading and value, and when the last such has left."""

    def emit(self, topic: bytes, payload: bytes) -> None:
        """Take a message. Whoever causes this calls `flush` before the next await."""
        self._pending.append((topic, payload))

    def forget(self, stream: str, channels: int) -> None:  # noqa: B027
        """Take back whatever is kept of a stream for readers yet to come."""

    async def room(self) -> None:
        """Return once the output is not blocked. Safe to cancel."""
        while self.blocked:
            self._clear.clear()
            await self._clear.wait()

    def _unblock(self) -> None:
        self.blocked = False
        self._clear.set()

    @abstractmethod
    def flush(self) -> None:
        """Publish the messages taken, or keep them for `run`. Never waits."""

    @abstractmethod
    async def run(self) -> None:
        """Publish what was kept, whenever there is room. Cancelling leaves the rest kept."""

    @abstractmethod
    def kept(self) -> int:
        """Return how many messages a stop at this moment would be sure to leave behind."""

    @abstractmethod
    def mend(self, now: float) -> None:
        """Look after the connections."""

    @abstractmethod
    def close(self) -> None: ...


class Inlet(ABC):
    """One input, read in turns."""

    port: Carrier
    acknowledged = False
    """Whether its senders learn which messages were taken, so that a stop need not read the rest."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet
        self.messages = self.passed_over = 0
        self.busy = 0.0

    async def run(self) -> None:
        """Feed the table. Cancelling loses nothing: there is no await between reading and answering."""
        while True:
            await self._wait()
            await self._outlet.room()
            start = monotonic()
            self._turn(start)
            self._outlet.flush()
            self.busy += monotonic() - start

    @abstractmethod
    async def _wait(self) -> None:
        """Return when there may be a message, and let other tasks run first in any case."""

    @abstractmethod
    def _turn(self, start: float) -> None:
        """Give the table the messages that wait, for up to `TURN` seconds."""

    @abstractmethod
    def waiting(self) -> bool:
        """Return whether a message waits to be read."""

    def held_up(self) -> bool:
        """Return whether something on this side, and not its senders, may be why no message is read."""
        return self._outlet.blocked and self.waiting()

    @abstractmethod
    def mend(self, now: float) -> None:
        """Look after the connections."""

    @abstractmethod
    def abandon(self, flowing: bool) -> None:
        """Take no more, and log what that loses. `flowing` says that messages were coming until this moment."""

    async def farewell(self) -> None:  # noqa: B027
        """Tell the senders that all that was taken has been saved."""

    @abstractmethod
    def close(self) -> None: ...
