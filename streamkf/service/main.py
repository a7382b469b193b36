"""A service as the whole work of a process: its signals, its metrics server and its ready line."""

import asyncio
import gc
import logging
import signal
from collections.abc import Callable
from contextlib import ExitStack, suppress

from streamkf.service.operations.threads import ThreadDeaths
from streamkf.service.server import Service
from streamkf.service.settings.config import Setup, blame

log = logging.getLogger("streamkf")

# Batches make many short-lived lists and no cycles, so collecting after Python's usual 700 is wasted work.
GC_THRESHOLD = 50_000


def stop_signals() -> list[int]:
    """Return the signals that end the service in good order. A closed terminal is one, unless under nohup."""
    hangup = getattr(signal, "SIGHUP", None)
    heeded = [hangup] if hangup and signal.getsignal(hangup) != signal.SIG_IGN else []
    return [signal.SIGTERM, signal.SIGINT, *heeded]


def serve(read: Callable[[], Setup]) -> bool:
    """Run a service until one of `stop_signals`, and return whether everything was saved.

    `read` returns the configuration, at the start and for each reload.
    """
    setup = read()

    async def main() -> bool:
        with ExitStack() as stack:
            web, deaths = None, stack.enter_context(ThreadDeaths())
            if setup.config.metrics:
                from streamkf.service.operations.metrics import MetricsServer

                with blame("metrics.bind"):
                    web = stack.enter_context(MetricsServer(*setup.config.metrics.address()))
            service = Service(setup, read)
            _heed_signals(service)
            deaths.then(service.fail)
            places = [f"{port.name.partition('[')[0]} {port.endpoint}" for port in service.ports]
            if web:
                places.append(f"metrics {web.start(service)}")
            gc.freeze()
            gc.set_threshold(GC_THRESHOLD)
            gc.enable()
            log.info("ready: %s", ", ".join(places))
            service.manager.tell("READY=1")
            saved = await service.run()
            if service.fault:
                raise SystemExit(f"Error: {service.fault}, so the service has stopped{', and has saved' * saved}")
            return saved

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # Windows' default loop has no add_reader
        return runner.run(main())


def _heed_signals(service: Service) -> None:
    def reload() -> None:
        with suppress(Exception):  # which is logged and counted
            service.reload()

    loop = asyncio.get_running_loop()
    for number in stop_signals():
        try:
            loop.add_signal_handler(number, service.stop)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(service.stop))
    if hasattr(signal, "SIGUSR1"):
        loop.add_signal_handler(signal.SIGUSR1, reload)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])
