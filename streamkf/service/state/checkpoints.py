"""Save the streams that have changed, a few at a time, while estimates go on."""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import msgspec

from streamkf.service.failures import PassingError
from streamkf.service.interfaces import TURN
from streamkf.service.settings.config import State
from streamkf.service.state.store import Store, StoreError
from streamkf.streams.stream import Stream, describe
from streamkf.streams.table import Table

log = logging.getLogger("streamkf")

CHUNK = 256  # streams in one transaction, which bounds the memory that a checkpoint takes
REPORTS = 2000  # the most streams whose figures a checkpoint saves too, since they cost more than the filter's bytes


class Checkpoints:
    """Filters become bytes on the event loop, between two messages. One thread does all the writing, in order."""

    def __init__(self, store: Store, table: Table, state: State) -> None:
        self.store, self._table, self._state = store, table, state
        self._writer = ThreadPoolExecutor(1, "streamkf-store")
        self._bare: set[bytes] = set()  # the streams that were last saved without their figures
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

    async def save(self, last: bool = False) -> bool:
        """Write every unsaved stream. A failure is logged once and kept in `problem`, and costs nothing saved."""
        described = self._catch_up(last)
        start, keys, live = time.monotonic(), list(self._table.unsaved), self._table.live
        try:
            await self._restore()
            for first in range(0, len(keys), CHUNK):
                await self._save_chunk(keys[first : first + CHUNK], described)
            if keys:
                await asyncio.wrap_future(self._writer.submit(self.store.sync))
                await self._restore()
        except StoreError as error:
            if self.problem is None:
                hint = ". Is the disk full?" * isinstance(error, PassingError)
                log.error("a checkpoint failed, and will be tried again: %s%s", error, hint)
            self.problem = str(error)
            self.failures += 1
            self._table.unsaved.update((key, live[key]) for key in keys if key in live)
            return False
        if self.problem is not None:
            log.info("checkpoints work again")
        self.problem, self.succeeded_at, self.seconds = None, time.time(), time.monotonic() - start
        return True

    def _catch_up(self, last: bool) -> bool:
        """Return whether this checkpoint has time for the figures, and fill that time with streams that lack them."""
        live, unsaved = self._table.live, self._table.unsaved
        if len(unsaved) > REPORTS and not last:
            self._bare = (self._bare & live.keys()) | unsaved.keys()
            return False
        self._bare.difference_update(unsaved)
        while self._bare and (last or len(unsaved) < REPORTS):
            if stream := live.get(self._bare.pop()):
                unsaved[stream.key] = stream
        return True

    async def _restore(self) -> None:
        if await asyncio.wrap_future(self._writer.submit(self.store.restore)):
            self.failures += 1

    def _current(self, stream: Stream) -> bool:
        """During any await, a stream may be forgotten, or replaced by itself under reloaded settings."""
        return self._table.live.get(stream.key) is stream

    async def _save_chunk(self, keys: list[bytes], described: bool) -> None:
        taken, reports, turn = [], {}, time.monotonic()
        for key in keys:
            if stream := self._table.unsaved.get(key):
                taken.append((stream, stream.n, stream.filter.to_bytes()))
                if described:
                    with suppress(ArithmeticError, ValueError):  # figures that cannot be had must not keep it unsaved
                        reports[stream.name] = msgspec.json.encode(describe(stream.name, stream.filter))
            if time.monotonic() - turn > TURN:
                await asyncio.sleep(0)
                turn = time.monotonic()
        rows = [(stream.name, stream.rule.model, saved) for stream, _, saved in taken if self._current(stream)]
        await asyncio.wrap_future(self._writer.submit(self.store.save, rows, reports))
        for stream, n, _ in taken:
            if stream.n == n and self._current(stream):
                self._table.mark_saved(stream)

    def forget(self, names: list[str]) -> int:
        """Delete saved streams, after any write that is under way. It blocks, so that no sample can come between."""
        return self._writer.submit(self.store.delete, names).result()

    async def drop_forgotten(self) -> None:
        """If this fails, the next start only clears them once more."""
        with suppress(StoreError):
            await asyncio.wrap_future(self._writer.submit(self.store.drop_forgotten))

    def close(self) -> None:
        """Wait for a write that is under way."""
        self._writer.shutdown()
