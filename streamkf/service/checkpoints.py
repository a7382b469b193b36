"""Save the streams that have changed, a few at a time, while estimates go on."""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor

from streamkf.service.config import State
from streamkf.service.sockets import TURN
from streamkf.service.store import Store, StoreError
from streamkf.streams.stream import Stream
from streamkf.streams.table import Table

log = logging.getLogger("streamkf")

CHUNK = 256  # streams in one transaction, which bounds the memory that a checkpoint takes


class Checkpoints:
    """Filters become bytes on the event loop, between two messages. One thread does all the writing, in order."""

    def __init__(self, store: Store, table: Table, state: State) -> None:
        self._store, self._table, self._state = store, table, state
        self._writer = ThreadPoolExecutor(1, "streamkf-store")
        self.problem: str | None = None
        self.failures = 0
        self.succeeded_at = time.time()
        self.seconds = 0.0

    async def run(self) -> None:
        """Save and evict at each interval. Cancelling leaves unsaved streams marked as such."""
        start = time.monotonic()
        while True:
            await asyncio.sleep(start + self._state.interval - time.monotonic())
            start = time.monotonic()
            if await self.save():
                self._table.evict(before=start - self._state.idle)

    async def save(self) -> bool:
        """Write every unsaved stream. A failure is logged once and kept in `problem`, and costs nothing saved."""
        start, streams = time.monotonic(), list(self._table.unsaved.values())
        try:
            for first in range(0, len(streams), CHUNK):
                await self._save_chunk(streams[first : first + CHUNK])
            if streams:
                await asyncio.wrap_future(self._writer.submit(self._store.sync))
        except StoreError as error:
            if self.problem is None:
                log.error("a checkpoint failed, and will be tried again: %s. Is the disk full?", error)
            self.problem = str(error)
            self.failures += 1
            self._table.unsaved.update((stream.key, stream) for stream in streams)
            return False
        if self.problem is not None:
            log.info("checkpoints work again")
        self.problem, self.succeeded_at, self.seconds = None, time.time(), time.monotonic() - start
        return True

    async def _save_chunk(self, streams: list[Stream]) -> None:
        rows, counts, turn = [], [], time.monotonic()
        for stream in streams:
            rows.append((stream.name, stream.rule.model, stream.filter.to_bytes()))
            counts.append(stream.n)
            if time.monotonic() - turn > TURN:
                await asyncio.sleep(0)
                turn = time.monotonic()
        await asyncio.wrap_future(self._writer.submit(self._store.save, rows))
        for stream, n in zip(streams, counts, strict=True):
            if stream.n == n:
                del self._table.unsaved[stream.key]

    def close(self) -> None:
        """Wait for a write that is under way."""
        self._writer.shutdown()
