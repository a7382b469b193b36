"""Rows without a stamp. Each comes one period after the row before, so above the first stamp they have no place."""

from collections.abc import Iterator
from itertools import chain, compress
from typing import Any

import numpy as np

from streamkf.reader import Block
from streamkf.reader.lines import Lines
from streamkf.reader.opening import PAUSE
from streamkf.reader.options import Notify

MOST_WAITING = 50_000  # rows that are held until a stream's first stamp. If none comes, the stream has no stamps


def from_first_stamps(blocks: Iterator[Block], lines: Lines, notify: Notify) -> Iterator[Block]:
    """Leave out the rows above their stream's first stamp, such as a device's settings."""
    first: dict[str, int] = {}  # the line of each stream's first stamp
    unstamped: set[str] = set()
    waiting: set[str] = set()
    held: list[Block] = []
    notes = {
        False: "has no stamp, and no row before it has one. Such rows are skipped",
        True: "has no stamp. Such rows count as one period after the row before",
    }
    for block in chain(blocks, [None]):
        if block:
            assert block.t is not None
            held.append(block)
            stamped, names = ~np.isnan(block.t), block.streams or [""] * len(block.t)
            new = set(names).difference(first)
            for name, line in compress(zip(names, block.lines.tolist(), strict=True), stamped) if new else ():
                if name in unstamped:
                    raise lines.error(
                        line, f"the first stamp comes after over {MOST_WAITING:,} rows without. Remove those"
                    )
                first.setdefault(name, line)
            waiting = (waiting | new).difference(first, unstamped)
        if waiting and (not block or sum(len(each.y) for each in held) > MOST_WAITING):
            unstamped, waiting = unstamped | waiting, set()
        if waiting and not lines.idle(PAUSE):
            continue
        for each in held:
            assert each.t is not None
            kept = np.ones(len(each.t), bool)
            for row in np.flatnonzero(np.isnan(each.t)).tolist():
                if (name := each.streams[row] if each.streams else "") not in unstamped:
                    kept[row] = placed = first.get(name, np.inf) < each.lines[row].item()
                    if placed in notes:
                        notify(f"line {each.lines[row]} {notes.pop(placed)}")
            if kept.any():
                yield each if kept.all() else Block(*(_rows(field, kept) for field in each))
        held = []


def _rows(field: Any, kept: Any) -> Any:
    return None if field is None else list(compress(field, kept)) if isinstance(field, list) else field[kept]
