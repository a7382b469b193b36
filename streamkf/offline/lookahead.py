"""Look far enough ahead in a log to find the period of each new stream."""

import time
from collections import deque
from collections.abc import Collection, Iterator

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.offline.saved import UNNAMED
from streamkf.reader import Block, LogReader
from streamkf.reader.opening import PAUSE

ENOUGH_STAMPS = 1000  # of one stream: they fix its period to a thousandth of its jitter
MOST_ROWS = 50_000  # held at once, however rare a stream is
FEWEST_STAMPS = 4  # that a slow pipe must give before its first estimate
PATIENCE = 1.0  # seconds for which a slow pipe's rows are held beyond that

Rows = slice | NDArray[np.intp]


def by_stream(block: Block) -> dict[str, Rows]:
    """Return the rows of each stream, with the streams in order of appearance."""
    if block.streams is None:
        return {UNNAMED: slice(None)}
    codes = {name: code for code, name in enumerate(dict.fromkeys(block.streams))}
    coded = np.array([codes[name] for name in block.streams])
    return dict(zip(codes, np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1]), strict=True))


class Lookahead:
    """The blocks of a log, in order, of which a bounded number can be seen early."""

    def __init__(self, log: LogReader) -> None:
        self._log = log
        self._blocks = iter(log)
        self._held: deque[Block] = deque()

    def __iter__(self) -> Iterator[Block]:
        while self._held or self._read():
            yield self._held[0]
            self._held.popleft()

    def intervals(self, streams: Collection[str], needed: bool) -> dict[str, Array]:
        """Return the intervals between the streams' next stamps. Unless they are `needed`, hardly wait for a pipe."""
        stamps: dict[str, list[float]] = {name: [] for name in streams}
        deadline, rows, index = time.monotonic() + (PATIENCE if needed else PAUSE), 0, 0
        while index < len(self._held) or self._read():
            block, index = self._held[index], index + 1
            assert block.t is not None
            rows += len(block.t)
            for name, chosen in by_stream(block).items():
                if name in stamps:
                    t = block.t[chosen]
                    stamps[name] += t[~np.isnan(t)][: ENOUGH_STAMPS - len(stamps[name])].tolist()
            if rows >= MOST_ROWS or min(map(len, stamps.values())) == ENOUGH_STAMPS:
                break
            if self._log.lines.live and index == len(self._held):
                usable = not needed or any(len(set(t)) >= FEWEST_STAMPS for t in stamps.values())
                wait = deadline - time.monotonic()
                if usable and self._log.lines.idle(max(wait, 0.0)):
                    break
        return {name: np.diff(t) for name, t in stamps.items()}

    def _read(self) -> bool:
        block = next(self._blocks, None)
        if block is not None:
            self._held.append(block)
        return block is not None
