"""The service: its parts, its tasks, and how it starts and stops."""

import asyncio
import gc
import logging
import signal
import time
from contextlib import ExitStack, closing, suppress

import zmq
from zmq.auth.asyncio import AsyncioAuthenticator

from streamkf.service.allow_list import AllowList
from streamkf.service.checkpoints import Checkpoints
from streamkf.service.config import Setup, blame
from streamkf.service.sockets import ZAP_DOMAIN, Inlet, Outlet
from streamkf.service.store import Store
from streamkf.streams.table import Table

log = logging.getLogger("streamkf")

TICK = 0.1  # seconds between signs of life, which are also when connections are mended
STALLED = 10.0  # seconds without a sign of life that make the service unwell
REPORT_GAP = 0.001  # the least seconds between two gain messages, whatever the number of streams
QUIET = 0.05  # when stopping, inputs that were silent this long have nothing more on its way
DRAIN = 2.0  # the most seconds spent on queued messages when stopping
LINGER = 2.0  # the most seconds left to the output to deliver them
# Batches make many short-lived lists and no cycles, so collecting after Python's usual 700 is wasted work.
GC_THRESHOLD = 50_000


class Service:
    """Opens the store and the sockets, inside a running event loop. `run` serves until `stop`, then closes them."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._stopping, self.alive_at = setup, asyncio.Event(), time.monotonic()
        self.allowed = AllowList(setup.clients)
        self.checkpoints: Checkpoints | None = None
        with ExitStack() as stack:
            self._open(stack)
            self._resources = stack.pop_all()

    def _open(self, stack: ExitStack) -> None:
        setup, config, store = self.setup, self.setup.config, None
        if setup.store:  # first, so that a second service is turned away before it touches a socket
            store = stack.enter_context(closing(Store(setup.store, setup.rules)))
        context = zmq.Context()
        stack.callback(context.destroy, 0)
        if setup.keys:
            authenticator = AsyncioAuthenticator(context)
            authenticator.configure_curve_callback(ZAP_DOMAIN, self.allowed)
            authenticator.start()
            stack.callback(authenticator.stop)
        with blame("output"):
            self.outlet = Outlet(context, config.output, setup)
        stack.callback(self.outlet.close, LINGER)
        load = store.load if store else None
        self.table = Table(setup.rules, config.limits, config.output.format, self.outlet.emit, load)
        self.inlets: list[Inlet] = []
        for i, input in enumerate(config.input):
            with blame(f"input[{i}]"):
                self.inlets.append(stack.enter_context(closing(Inlet(context, input, setup, self.table, self.outlet))))
        if store and config.state:
            self.checkpoints = stack.enter_context(closing(Checkpoints(store, self.table, config.state)))

    def stop(self) -> None:
        """Ask `run` to finish."""
        self._stopping.set()

    def problem(self) -> str | None:
        """Return why the service is unwell, if it is. Any thread may ask."""
        if time.monotonic() - self.alive_at > STALLED:
            return "the event loop is stalled"
        return self.checkpoints.problem if self.checkpoints else None

    async def run(self) -> bool:
        """Serve, and return whether everything was saved at the end. Cancelling skips the queued messages."""
        jobs = [self.outlet.run(), self._report(), self._tick(), *(inlet.run() for inlet in self.inlets)]
        if self.checkpoints:
            jobs.append(self.checkpoints.run())
        with self._resources:
            try:
                async with asyncio.TaskGroup() as group:
                    tasks = [group.create_task(job) for job in jobs]
                    await self._stopping.wait()
                    await self._drain()
                    for task in tasks:
                        task.cancel()
            finally:
                for inlet in self.inlets:
                    inlet.close()
                saved = await self.checkpoints.save() if self.checkpoints else True
        return saved

    async def _drain(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(DRAIN):
                before = -1
                while before != (taken := sum(inlet.messages for inlet in self.inlets)) or self._behind():
                    before = taken
                    await asyncio.sleep(QUIET)
        if self.outlet.backlog:
            log.warning("nobody reads the output: stopping with messages still queued, which are lost")

    def _behind(self) -> bool:
        return bool(self.outlet.backlog) or any(inlet.waiting() for inlet in self.inlets)

    async def _report(self) -> None:
        """Publish the gains of the streams that have had samples, spread out so that no estimate waits."""
        while True:
            await asyncio.sleep(self.setup.config.output.gain_interval)
            for key in list(self.table.unreported):
                await self.outlet.room()
                if stream := self.table.unreported.get(key):
                    self.table.report(stream)
                    self.outlet.flush()
                    await asyncio.sleep(REPORT_GAP)

    async def _tick(self) -> None:
        while True:
            self.alive_at = time.monotonic()
            for port in (*self.inlets, self.outlet):
                port.mend(self.alive_at)
            await asyncio.sleep(TICK)


def stop_signals() -> list[int]:
    """Return the signals that end the service in good order. A closed terminal is one, unless under nohup."""
    hangup = getattr(signal, "SIGHUP", None)
    heeded = [hangup] if hangup and signal.getsignal(hangup) != signal.SIG_IGN else []
    return [signal.SIGTERM, signal.SIGINT, *heeded]


def serve(setup: Setup) -> bool:
    """Run a service in this process until one of `stop_signals`, and return whether everything was saved."""

    async def main() -> bool:
        with ExitStack() as stack:
            web = None
            if setup.config.metrics:
                from streamkf.service.metrics import MetricsServer

                with blame("metrics.bind"):
                    web = stack.enter_context(MetricsServer(*setup.config.metrics.address()))
            service, loop = Service(setup), asyncio.get_running_loop()
            for number in stop_signals():
                try:
                    loop.add_signal_handler(number, service.stop)
                except NotImplementedError:  # Windows
                    signal.signal(number, lambda *_: loop.call_soon_threadsafe(service.stop))
            places = [f"input {inlet.endpoint}" for inlet in service.inlets] + [f"output {service.outlet.endpoint}"]
            if web:
                places.append(f"metrics {web.start(service)}")
            gc.freeze()
            gc.set_threshold(GC_THRESHOLD)
            gc.enable()
            log.info("ready: %s", ", ".join(places))
            return await service.run()

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # Windows' default loop has no add_reader
        return runner.run(main())
