"""The service: its parts, its tasks, and the order in which they stop."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Any

import zmq
from zmq.auth.asyncio import AsyncioAuthenticator

from streamkf.errors import InputError
from streamkf.service.interfaces import LINGER, QUIET, Carrier, Inlet, Outlet
from streamkf.service.operations.reload import outdated, require_same_frame
from streamkf.service.operations.requests import Requests
from streamkf.service.operations.systemd import Manager
from streamkf.service.settings.config import Input, Setup, blame
from streamkf.service.settings.endpoints import Socket
from streamkf.service.sockets.acknowledging_inlet import RouterInlet
from streamkf.service.sockets.allow_list import AllowList
from streamkf.service.sockets.inlet import SocketInlet
from streamkf.service.sockets.outlet import SocketOutlet
from streamkf.service.sockets.ports import Port
from streamkf.service.state.checkpoints import Checkpoints
from streamkf.service.state.store import Store
from streamkf.streams.limits import quoted
from streamkf.streams.table import LOGGED_REFUSALS, Table
from streamkf.streams.throttle import Throttle

log = logging.getLogger("streamkf")

TICK = 0.1  # seconds between signs of life, which are also when connections are mended
STALLED = 10.0  # seconds without a sign of life that make the service unwell
REPORT_GAP = 0.001  # the least seconds between two gain messages, whatever the number of streams
GIVING_WAY = 4.0  # gaps that are added to one in which the inputs kept the service busy
SILENCE_LOOKS = 20_000  # streams looked at each second, at most, for whether they have fallen silent
PAUSE = 2.0  # seconds without a tick, as when suspended, after which the wait for every sensor starts again
DRAIN = 2.0  # the most seconds spent on queued messages when stopping


class Service:
    """Opens the store and the sockets, inside a running event loop. `run` serves until `stop`, then closes them.

    `read_again` returns the configuration as it is now, for `reload`.
    """

    def __init__(self, setup: Setup, read_again: Callable[[], Setup] | None = None) -> None:
        self.setup, self._stopping, self.alive_at = setup, asyncio.Event(), time.monotonic()
        self._read_again = read_again or (lambda: setup)
        self.allowed, self.manager = AllowList(setup.clients), Manager()
        self.reloads: Counter[str] = Counter()
        self.checkpoints: Checkpoints | None = None
        self.requests: Requests | None = None
        self._listening_since, self._forgotten = self.alive_at, list[str]()
        self.fault: str | None = None
        with ExitStack() as stack:
            self._open(stack)
            self._resources = stack.pop_all()
        self.ports: list[Carrier] = [part.port for part in (*self.inlets, self.outlet, self.requests) if part]

    def _open(self, stack: ExitStack) -> None:
        setup, config, store = self.setup, self.setup.config, None
        if setup.store:  # first, so that a second service is turned away before it touches a socket
            store = stack.enter_context(closing(Store(setup.store, setup.rules)))
        context = zmq.Context()
        stack.callback(_finish, context)
        if setup.keys:
            authenticator = AsyncioAuthenticator(context)
            for name, _ in config.links():
                authenticator.configure_curve_callback(name, self.allowed)
            authenticator.start()
            stack.callback(authenticator.stop)
        with blame("output"):
            self.outlet = stack.enter_context(closing(self._outlet(context)))
        load = store.load if store else None
        self.table = Table(setup.rules, config.limits, config.output.format, self.outlet.emit, load)
        self.table.values, self.table.on_forget = config.output.with_values, self.outlet.forget
        self.outlet.on_demand = self._show_readings
        self._show_readings(False)
        self.inlets: list[Inlet] = []
        for i, input in enumerate(config.input):
            with blame(name := f"input[{i}]"):
                self.inlets.append(stack.enter_context(closing(self._inlet(context, name, input))))
        if store and config.state:
            self.checkpoints = stack.enter_context(closing(Checkpoints(store, self.table, config.state)))
            self.table.expect(store.names("", config.limits.streams), time.monotonic())
            self._forgotten = store.forgotten()
            for name in self._forgotten:
                self.table.forget(name.encode())
        if config.requests:
            with blame("requests"):
                port = stack.enter_context(closing(Port(context, "requests", "router", config.requests, setup)))
                port.attach()
            self.requests = Requests(port, config.limits, self.table, self.checkpoints, self.reload)

    def _outlet(self, context: zmq.Context[Socket]) -> Outlet:
        if (output := self.setup.config.output).socket != "mqtt":
            return SocketOutlet(context, output, self.setup)
        from streamkf.service.mqtt.outlet import MqttOutlet

        return MqttOutlet(output, self.setup)

    def _inlet(self, context: zmq.Context[Socket], name: str, input: Input) -> Inlet:
        if input.socket != "mqtt":
            kind = RouterInlet if input.socket == "router" else SocketInlet
            return kind(context, name, input, self.setup, self.table, self.outlet)
        from streamkf.service.mqtt.inlet import MqttInlet

        return MqttInlet(name, input, self.setup, self.table, self.outlet)

    def stop(self) -> None:
        """Ask `run` to finish."""
        self._stopping.set()

    def fail(self, fault: str) -> None:
        """Stop in good order, since a part has died. Whoever started the service can then start a whole one."""
        self.fault = fault
        self.stop()

    def problem(self) -> str | None:
        """Return why the service is unwell, if it is. Any thread may ask."""
        if time.monotonic() - self.alive_at > STALLED:
            return "the event loop is stalled"
        problems = [self.fault, *(part.problem for part in (self.checkpoints, *self.ports) if part)]
        return next(filter(None, problems), None)

    def reload(self, forget: bool = False) -> dict[str, Any]:
        """Take the models and credentials as the files have them now, or raise an InputError and change nothing.

        `forget` lets streams whose matrices have changed start anew.
        """
        try:
            setup = self._read_again()
            require_same_frame(self.setup, setup)
            names = outdated(setup.rules, self.table, self.checkpoints.store if self.checkpoints else None, forget)
            if names and self.checkpoints:
                self.checkpoints.forget(names)
        except Exception as error:
            self.reloads["failed"] += 1
            trace = None if isinstance(error, InputError) else error
            log.error("the reload failed, and the old configuration goes on: %s", error, exc_info=trace)
            raise
        for name in names:
            self.table.forget(name.encode())
        self.setup = setup
        self.table.use(setup.rules)
        for port in self.ports:
            port.renew(setup)
        self._shut_out(self.allowed.replace(setup.clients))
        self.reloads["done"] += 1
        figures = {"models": len(setup.rules), "clients": len(setup.clients), "forgotten": len(names)}
        log.info("reloaded: %s", ", ".join(f"{name} {count}" for name, count in figures.items()))
        return {"reloaded": True, **figures}

    def _shut_out(self, exposed: set[str]) -> None:
        """Readers send nothing by which to tell them apart, so all of them have to show their keys again."""
        for port in self.ports:
            if isinstance(port, Port) and port.name in exposed:
                if port is not self.outlet.port:
                    port.vet(self.allowed)
                elif port.cut(list(port.connections.open)):
                    port.warn("a reader's key was removed, so all must connect again, and lose what was on its way")

    async def run(self) -> bool:
        """Serve, and return whether everything was saved at the end. Cancelling skips the queued messages."""
        jobs = [self.outlet.run(), self._report(), self._tick(), self._watch_silence(), self._finish_forgetting()]
        jobs += [part.run() for part in (self.checkpoints, self.requests) if part]
        flowing: list[Inlet] = []
        with self._resources:
            try:
                async with asyncio.TaskGroup() as group:
                    tasks = [group.create_task(job) for job in jobs]
                    readers = {inlet: group.create_task(inlet.run()) for inlet in self.inlets}
                    await self._stopping.wait()
                    self.manager.tell("STOPPING=1")
                    for inlet, task in readers.items():
                        if inlet.acknowledged:
                            task.cancel()
                    flowing = await self._drain([inlet for inlet in self.inlets if not inlet.acknowledged])
                    for task in (*tasks, *readers.values()):
                        task.cancel()
            finally:
                for inlet in self.inlets:
                    inlet.abandon(inlet in flowing)
                saved = await self.checkpoints.save(last=True) if self.checkpoints else True
            if saved:
                await asyncio.gather(*(inlet.farewell() for inlet in self.inlets))
            await self._deliver()
        return saved

    async def _drain(self, inlets: list[Inlet]) -> list[Inlet]:
        """Go on until these inputs are quiet, and return those that were not in time."""
        deadline, counts = time.monotonic() + DRAIN, dict.fromkeys(inlets, -1)
        while flowing := [inlet for inlet in inlets if counts[inlet] != inlet.messages or inlet.waiting()]:
            if time.monotonic() > deadline:
                break
            counts = {inlet: inlet.messages for inlet in inlets}
            await asyncio.sleep(QUIET)
        return flowing

    async def _deliver(self) -> None:
        sending, deadline = asyncio.create_task(self.outlet.run()), time.monotonic() + LINGER
        while self.outlet.kept() and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(QUIET)
        sending.cancel()
        with suppress(asyncio.CancelledError):
            await sending
        if kept := self.outlet.kept():
            log.warning("nobody reads the output: stopping with at least %d messages queued, which are lost", kept)

    async def _finish_forgetting(self) -> None:
        """The store keeps the names that were forgotten while no service ran, until the output has cleared them."""
        if self._forgotten and self.checkpoints:
            while self.outlet.kept():  # noqa: ASYNC110
                await asyncio.sleep(TICK)
            await self.checkpoints.drop_forgotten()

    def _show_readings(self, wanted: bool) -> None:
        output = self.setup.config.output
        self.table.readings = wanted or output.readings or output.with_values

    async def _report(self) -> None:
        """Publish the gains of the streams that have had samples, spread out so that no estimate waits."""
        while True:
            await asyncio.sleep(self.setup.config.output.gain_interval)
            for key in list(self.table.unreported):
                await self.outlet.room()
                if stream := self.table.unreported.get(key):
                    self.table.report(stream)
                    self.outlet.flush()
                    before = self._busy()
                    await asyncio.sleep(REPORT_GAP)
                    await asyncio.sleep(GIVING_WAY * min(self._busy() - before, REPORT_GAP))

    def _busy(self) -> float:
        return sum(inlet.busy for inlet in self.inlets)

    async def _watch_silence(self) -> None:
        silence, logged = self.table.silence, Throttle(*LOGGED_REFUSALS)
        while True:
            await asyncio.sleep(max(TICK, (len(self.table.live) + len(silence.absent)) / SILENCE_LOOKS))
            # As of the last tick, which has seen any pause of the service's own.
            for key in silence.overdue(self.alive_at, self._listening_since):
                await self.outlet.room()
                if self.table.declare_silent(key, now := time.monotonic()):
                    self.outlet.flush()
                    if (held := logged.admit(now)) is not None:
                        log.warning("%s has fallen silent%s", quoted(key.decode()), f", and {held} more" * bool(held))
                await asyncio.sleep(0)

    async def _tick(self) -> None:
        taken = 0
        while True:
            now, before, taken = time.monotonic(), taken, sum(inlet.messages for inlet in self.inlets)
            if now - self.alive_at > PAUSE or (taken == before and any(inlet.held_up() for inlet in self.inlets)):
                self._listening_since = now  # it is not the sensors that are silent
            self.alive_at = now
            self.manager.alive(now)
            for inlet in self.inlets:
                inlet.mend(now)
            self.outlet.mend(now)
            if self.requests:
                self.requests.port.mend(now)
            await asyncio.sleep(TICK)


def _finish(context: zmq.Context[Socket]) -> None:
    """ZeroMQ does not say whether it has delivered what was queued, but it returns early only if it has."""
    start = time.monotonic()
    context.destroy(0)
    if time.monotonic() - start > 0.9 * LINGER:
        log.warning("a reader did not take its last messages within %g s, and they are lost", LINGER)
