"""Look far enough ahead in a log to find the period of each new stream, and to choose a model."""

import time
from collections import defaultdict, deque
from collections.abc import Collection, Iterator
from contextlib import nullcontext

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.offline.saved import UNNAMED
from streamkf.offline.stream import Rows
from streamkf.reader import Block, LogReader
from streamkf.reader.opening import PAUSE
from streamkf.reader.options import Notify

ENOUGH_STAMPS = 1000  # of one stream: they fix its period to a thousandth of its jitter
MOST_ROWS = 50_000  # held at once for that, however rare a stream is
FEWEST_STAMPS = 4  # that a slow pipe must give before its first estimate
PATIENCE = 1.0  # seconds for which a slow pipe's rows are held beyond that
ROWS_TO_CHOOSE = 100, 300_000  # the fewest that a slow pipe must give, and the most: three days of one a second

Places = slice | NDArray[np.intp]


def by_stream(block: Block) -> dict[str, Places]:
    """Return the rows of each stream, with the streams in order of appearance."""
    if block.streams is None:
        return {UNNAMED: slice(None)}
    codes = {name: code for code, name in enumerate(dict.fromkeys(block.streams))}
    coded = np.array([codes[name] for name in block.streams])
    return dict(zip(codes, np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1]), strict=True))


def sensor_intervals(t: Array, y: Array) -> Array:
    """Return the intervals between the rows of the busiest sensor. Columns that mostly come together are one sensor's.

    >>> sensor_intervals(np.array([0.0, 0, 1, 1, 2]), np.array([[5, np.nan], [np.nan, 6]] * 2 + [[5, np.nan]]))
    array([1., 1.])
    """
    t, read = t[~np.isnan(t)], ~np.isnan(y[~np.isnan(t)])
    counts = read.sum(axis=0)
    together = 2 * read[read[:, counts.argmax()]].sum(axis=0) >= counts
    own = np.diff(t[read[:, together].any(axis=1) | ~read.any(axis=1)])
    # Where the stamps are too coarse to tell even those rows apart, they only show the rate of all rows.
    return own if np.count_nonzero(own) > 0.7 * len(own) else np.diff(t)


class Lookahead:
    """The blocks of a log, in order, of which a bounded number can be seen early."""

    def __init__(self, log: LogReader, blocks: Iterator[Block]) -> None:
        self._log, self._lines, self._blocks = log, log.lines, blocks
        self._held: deque[Block] = deque()

    def __iter__(self) -> Iterator[Block]:
        while self._held or self._read():
            yield self._held[0]
            self._held.popleft()

    def intervals(self, streams: Collection[str], needed: bool) -> dict[str, Array]:
        """Return the intervals between the streams' next stamps. Unless they are `needed`, hardly wait for a pipe."""
        stamps: dict[str, list[float]] = {name: [] for name in streams}
        readings: dict[str, list[Array]] = {name: [] for name in streams}
        deadline, rows = time.monotonic() + (PATIENCE if needed else PAUSE), 0
        for block in self._coming():
            assert block.t is not None
            rows += len(block.t)
            for name, chosen in by_stream(block).items():
                if name in stamps:
                    (stamped,) = np.nonzero(~np.isnan(t := block.t[chosen]))
                    kept = stamped[: ENOUGH_STAMPS - len(stamps[name])]
                    stamps[name] += t[kept].tolist()
                    readings[name].append(block.y[chosen][kept])
            if rows >= MOST_ROWS or min(map(len, stamps.values())) == ENOUGH_STAMPS:
                break
            usable = not needed or any(len(set(t)) >= FEWEST_STAMPS for t in stamps.values())
            if usable and self._stalls(block, deadline):
                break
        return {name: sensor_intervals(np.array(t), np.concatenate(readings[name])) for name, t in stamps.items()}

    def lacks_stamps(self, streams: Collection[str]) -> set[str]:
        """Return those of these new streams that have no stamps. Any other starts at its first stamp."""
        block = next(self._coming())
        assert block.t is not None
        return {name for name, rows in by_stream(block).items() if name in streams and np.isnan(block.t[rows]).all()}

    def has_more_streams(self, known: Collection[str], most: int) -> bool:
        """Say whether the log has over `most` streams. A file is read through for that, and a pipe only for a while."""
        names, rows, deadline = set(known), 0, time.monotonic() + PATIENCE
        with self._log.again() or nullcontext() as again:
            for block in again or self._coming():
                names.update(block.streams or ())
                rows += len(block.y)
                if len(names) > most or (not again and (rows > 10 * most or self._stalls(block, deadline))):
                    break
        return len(names) > most

    def first_rows(self, notify: Notify) -> dict[str, Rows]:
        """Return the rows of each stream from which to choose a model."""
        parts: dict[str, list[Rows]] = defaultdict(list)
        deadline, rows = time.monotonic() + PATIENCE, 0
        for block in self._coming():
            rows += len(block.y)
            for name, chosen in by_stream(block).items():
                parts[name].append(Rows.of(block).cut(chosen).cut(slice(ROWS_TO_CHOOSE[1])))
            stalled = self._stalls(block, deadline)
            if rows >= ROWS_TO_CHOOSE[1] or (stalled and rows >= ROWS_TO_CHOOSE[0]):
                break
            if stalled:
                notify(f"waiting for {ROWS_TO_CHOOSE[0]} rows to choose a model from. With --model it starts at once")
        return {
            name: Rows._make(None if each[0] is None else np.concatenate(each) for each in zip(*own, strict=True))
            for name, own in parts.items()
        }

    def _coming(self) -> Iterator[Block]:
        index = 0
        while index < len(self._held) or self._read():
            yield self._held[index]
            index += 1

    def _stalls(self, block: Block, deadline: float) -> bool:
        """Tell whether a pipe has nothing after this block, and gets nothing by the deadline."""
        return self._lines.live and block is self._held[-1] and self._lines.idle(max(deadline - time.monotonic(), 0.0))

    def _read(self) -> bool:
        block = next(self._blocks, None)
        if block is not None:
            self._held.append(block)
        return block is not None
