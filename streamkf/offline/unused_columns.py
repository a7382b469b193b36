"""What the columns that a run leaves out would tell it: the rows' times, and which signal each row belongs to.

The whole log is watched, so that an option which is advised from here is known to work on every row.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from streamkf import gps
from streamkf.core.arrays import Array
from streamkf.offline.position_columns import find_position
from streamkf.reader import Block, LogReader
from streamkf.reader.cells import CellError, trim, undecoded
from streamkf.reader.names import as_typed, words
from streamkf.reader.newest_first import BACKWARDS

MOST_LABELS = 16  # columns that are watched for the names of signals
MOST_JUDGED = 4  # measured columns in which a mixture is looked for
ROWS_OF_A_KIND = 50  # the first rows with the same labels stand for them all, with the last
MOST_KINDS = 500
FIRST_INTERVALS = 1000
FEWEST_TURNS = 8  # from one label to another, to judge by the readings alone
BURST = 10  # times closer together than even turns would be
_SIGNALS = {"field", "variable", "metric", "parameter", "quantity", "measurement", "entity", "topic"}
_SIGNALS |= {"sensor", "channel", "signal", "series", "param", "unit", "units"}

Kind = tuple[str, ...]
"""A row's stream, and then its cell in each column of labels."""


class _Row(NamedTuple):
    number: int
    kind: Kind
    t: float
    y: list[float]


class Mixture(NamedTuple):
    """A log in long form, as it should be read."""

    names: list[str]
    """The columns that tell its signals apart."""
    measured: list[int]
    """The places of those measured columns that are no labels themselves."""


class Survey:
    """Watches the blocks of `log` as they are read."""

    def __init__(self, log: LogReader) -> None:
        self._log, self._labels = log, log.choice.labels[:MOST_LABELS]
        self._clock = log.clock(log.choice.clock_places, lambda note: None)[1] if log.choice.clock else None
        self.clock_fault = ""
        """Why the unused time cannot be read as it is."""
        self.position = find_position(log.columns)
        """The places of a latitude and a longitude, as long as they have been degrees."""
        self._steps: Counter[float] = Counter()  # of the unused time, by their signs
        self._intervals: list[float] = []  # its first
        self._rows = 0
        self._latest: dict[str, float] = {}
        self._first: dict[Kind, list[_Row]] = {}
        self._last: dict[Kind, _Row] = {}
        self._unfit: set[int] = set()  # the places in a kind that cannot name a stream
        log.observe((*log.choice.clock_places, *self._labels), self._see)

    @property
    def clock(self) -> list[str]:
        """What to give --time, if the log has a time that was not used, and that it can be filtered by."""
        back, forward = self._steps[-1], self._steps[1]
        usable = back + forward > 0 if self._log.lines.size else forward > 0 and back <= BACKWARDS * forward
        return self._log.choice.clock if usable and not self.clock_fault else []

    @property
    def interval(self) -> float | None:
        """The usual step of that time."""
        return float(np.median(self._intervals)) if self._intervals else None

    def _see(self, block: Block, cells: dict[int, list[str]]) -> None:
        t = block.t
        if self._clock and not self.clock_fault:
            try:
                t = self._clock(cells)[0]
                self._count_steps(t, block.streams)
            except CellError as error:
                self.clock_fault = f"in line {block.lines[error.index]}, {error}"
        if self.position and gps.fault(block.y[:, self.position]):
            self.position = None
        if self._labels:
            self._keep(block, t, [cells[i] for i in self._labels])
        self._rows += len(block.y)

    def _count_steps(self, t: Array, streams: list[str] | None) -> None:
        for name, stamp in zip(streams or repeat(""), t.tolist(), strict=False):
            if stamp == stamp:
                before, self._latest[name] = self._latest.get(name, stamp), stamp
                self._steps[(stamp > before) - (stamp < before)] += 1
                if stamp != before and len(self._intervals) < FIRST_INTERVALS:
                    self._intervals.append(abs(stamp - before))

    def _keep(self, block: Block, t: Array | None, labels: list[list[str]]) -> None:
        def row(kind: Kind, index: int) -> _Row:
            return _Row(self._rows + index, kind, np.nan if t is None else t[index], block.y[index].tolist())

        for place, column in enumerate(labels, 1):
            if any(not trim(cell) or undecoded(cell) for cell in set(column)):
                self._unfit.add(place)
        kinds: list[Kind] = list(zip(block.streams or repeat(""), *labels, strict=False))
        wanting = set()
        for kind, index in dict(zip(kinds, range(len(kinds)), strict=True)).items():
            if kind in self._first or len(self._first) < MOST_KINDS:
                self._last[kind] = row(kind, index)
                wanting |= {kind} if len(self._first.setdefault(kind, [])) < ROWS_OF_A_KIND else set()
        for index, kind in enumerate(kinds) if wanting else ():
            if kind in wanting and len(self._first[kind]) < ROWS_OF_A_KIND:
                self._first[kind].append(row(kind, index))

    def mixture(self) -> Mixture | None:
        """Return the fewest columns that tell the signals apart, if the rows of several were taken for one."""
        kept = {row.number: row for rows in (*self._first.values(), self._last.values()) for row in rows}
        rows, names = [kept[number] for number in sorted(kept)], self._log.names
        fit = [place for place in range(1, len(self._labels) + 1) if place not in self._unfit]
        if not fit or not rows:
            return None
        # A column that is constant under each set of labels is one more label.
        y = np.array([row.y for row in rows])
        whole = _groups(rows, fit)
        varied = [k for k in range(y.shape[1]) if any(len(set(y[g, k][~np.isnan(y[g, k])])) > 1 for g in whole)]
        read = self._log.typed(range(y.shape[1]))
        if not varied:  # then the readings themselves have passed for labels
            fit = [place for place in fit if as_typed(self._labels[place - 1], names) not in read]
        measured = varied or list(range(y.shape[1]))

        def mixes(places: list[int]) -> bool:
            lacking = [p for p in fit if p not in places and _names_signals(names[self._labels[p - 1]])]
            for k in measured[:MOST_JUDGED]:
                own = [row for row in rows if np.isfinite(row.y[k])]
                coarse, fine = _groups(own, places), _groups(own, fit)
                if len(_groups(own, places + lacking)) > len(coarse) or _clash(own, coarse, fine):
                    return True
                if _take_turns(own, k, coarse, fine):
                    return True
            return False

        if not fit or not mixes([]):
            return None
        needed = fit
        # Names say more than numbers, and the first of two equal columns more than the second.
        for place in sorted(fit, key=lambda p: (not rows[0].kind[p].strip().isdigit(), -p)):
            if not mixes(fewer := [p for p in needed if p != place]):
                needed = fewer
        return Mixture([as_typed(self._labels[place - 1], names) for place in needed], measured)


def _names_signals(name: str) -> bool:
    return not _SIGNALS.isdisjoint([word for word in words(name) if word not in ("id", "name")][-1:])


def _groups(rows: list[_Row], places: Sequence[int]) -> list[list[int]]:
    """Return the rows of each stream that these labels would make."""
    groups: dict[Hashable, list[int]] = {}
    for index, row in enumerate(rows):
        groups.setdefault(tuple(row.kind[place] for place in (0, *places)), []).append(index)
    return list(groups.values())


def _clash(rows: list[_Row], coarse: list[list[int]], fine: list[list[int]]) -> bool:
    """Say whether the stamps repeat or start again in the coarse streams, and seldom do in the fine ones."""
    t, middle = np.array([row.t for row in rows]), np.empty(len(rows))
    if sum(np.nansum(np.sign(np.diff(t[group]))) for group in fine) < 0:  # newest first
        t = -t
    for group in fine:
        middle[group] = np.fmin.reduce(t[group]) / 2 + np.fmax.reduce(t[group]) / 2

    def late(group: list[int]) -> int:
        """A step back counts if it passes half of a stream's time, as the end of summer time does not."""
        newest, later = np.fmax.accumulate(t[group])[:-1], group[1:]
        return int(np.sum((t[later] == newest) | (np.maximum(t[later], middle[later]) < newest)))

    return sum(map(late, coarse)) > 4 * sum(map(late, fine)) + 2


def _take_turns(rows: list[_Row], k: int, coarse: list[list[int]], fine: list[list[int]]) -> bool:
    """Say whether a reading is nearly always far closer to the last with its own labels than to the row before.

    So it is where a label names a state, such as "on". But a state lasts, where signals take turns row by row.
    Where the turns come in bursts, as of receivers that hear a beacon, closer more often than by chance will do.
    """
    single = (np.diff([rows[i].number for i in group]) > 1 for group in fine if len(group) > FEWEST_TURNS / 2)
    if not any(apart.mean() > 0.6 for apart in single):
        return False
    near, own = ({b: a for group in groups for a, b in pairwise(group)} for groups in (coarse, fine))
    turns = [[rows[j].y[k] for j in (i, own[i], near[i])] for i in own if own[i] != near[i]]
    if len(turns) < FEWEST_TURNS:
        return False
    with np.errstate(all="ignore"):
        mine, other = np.abs(np.array(turns)[:, 1:] - np.array(turns)[:, :1]).T
        wait, gap = (np.median([abs(rows[b].t - rows[a].t) for b, a in pairs.items()]) for pairs in (own, near))
        in_bursts = wait > BURST * gap * len(fine) / len(coarse)
        beyond_chance = np.sum(mine < other) - np.sum(mine > other) > 4 * len(turns) ** 0.5
        return bool(np.mean(3 * mine < other) > 0.7 or (in_bursts and beyond_chance))
