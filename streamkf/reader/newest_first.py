"""Turn a file with its newest row first round, in constant memory."""

import pickle
import tempfile
from collections.abc import Iterator
from itertools import chain, repeat

from streamkf.reader.block import Block
from streamkf.reader.options import Notify
from streamkf.support.files import writing

ROWS_JUDGED = 1000
BACKWARDS = 4  # steps back for each step forward that show a log with its newest row first


def oldest_first(blocks: Iterator[Block], notify: Notify) -> Iterator[Block]:
    head: list[Block] = []
    while sum(len(block.y) for block in head) < ROWS_JUDGED and (block := next(blocks, None)):
        head.append(block)
    backwards, blocks = _runs_backwards(head), chain(iter(head), blocks)
    del head
    if not backwards:
        yield from blocks
        return
    notify("the newest row comes first, so the rows are taken from last to first, in time order")
    with writing("a temporary file"), tempfile.TemporaryFile() as spool:  # has no name, so nobody else can write it
        places = []
        for block in blocks:
            places.append(spool.tell())
            pickle.dump([None if field is None else field[::-1] for field in block], spool)
        for place in reversed(places):
            spool.seek(place)
            yield Block(*pickle.load(spool))


def _runs_backwards(blocks: list[Block]) -> bool:
    latest: dict[str, float] = {}
    back = forward = 0
    for block in blocks:
        assert block.t is not None
        for name, t in zip(block.streams or repeat(""), block.t.tolist(), strict=False):
            if t == t:
                back, forward = back + (t < latest.get(name, t)), forward + (t > latest.get(name, t))
                latest[name] = t
    return back > BACKWARDS * forward
