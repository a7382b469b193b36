"""The loop: blocks from the reader, through their streams' filters or the smoother, out as CSV."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamkf import gps
from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.offline import writer
from streamkf.offline.columns import distinct
from streamkf.offline.lookahead import Lookahead, Places, by_stream
from streamkf.offline.plot_data import Traces
from streamkf.offline.stream import Answers, Rows, Stream
from streamkf.offline.stream_table import Plan, Streams
from streamkf.offline.unstamped import from_first_stamps
from streamkf.offline.unused_columns import Mixture, Survey
from streamkf.offline.verdict.findings import Verdict
from streamkf.offline.verdict.review import Review
from streamkf.offline.wording import for_the_command
from streamkf.reader import Block, LogReader
from streamkf.reader.block import stream_cells
from streamkf.reader.cells import listed, quoted
from streamkf.reader.options import NO_COLUMN, Notify
from streamkf.support.files import writing

MOST_TRIED = 4  # streams on whose first rows an option is tried before it is advised


class LogRun:
    """Iterate over it for the CSV, a block at a time. `traces` is given what a plot needs."""

    def __init__(self, log: LogReader, plan: Plan, notify: Notify, traces: Traces | None = None) -> None:
        self.log, self.smoothed, self.plotted = log, plan.smooth, traces is not None
        self.streams = Streams(plan, log, notify, self.plotted)
        self.survey = Survey(log)
        self.reviews: dict[str, Review] = {}
        self.rows = 0
        self._told: set[str] = set()  # the kinds of event that have had a note
        self._notify, self._traces = notify, traces
        self._places: dict[str, int] = {}
        self._empty = {*log.inputs, *log.accuracy} - {NO_COLUMN}  # those that have had no value so far

    def __iter__(self) -> Iterator[bytes]:
        yield from self._smooth() if self.smoothed else self._filter()
        if not self.rows:
            raise InputError(f"{self.log.lines.name} has no data rows")
        for review in self.reviews.values():
            review.close()
        if empty := sorted(self._empty):
            subject = "column {} has" if len(empty) == 1 else "each of the columns {} has"
            self._notify(f"{subject.format(listed(empty))} no value in any row, so it adds nothing")

    @cached_property
    def mixture(self) -> Mixture | None:
        return self.survey.mixture()

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """Each stream's, once the log has ended."""
        streams, mixed = self.streams.live.items(), self.mixture is not None
        return {name: Verdict(stream, self.reviews[name], self.log, self.smoothed, mixed) for name, stream in streams}

    def _blocks(self) -> Iterator[Block]:
        log, blocks = self.log, self.log.as_written()
        return log.in_time_order(from_first_stamps(blocks, log.lines, self._notify) if log.time_name else blocks)

    def _filter(self) -> Iterator[bytes]:
        ahead = Lookahead(self.log, self._blocks())
        for block in ahead:
            groups = by_stream(block)
            if new := [name for name in groups if name not in self.streams.live]:
                self.streams.admit(new, ahead)
            self._require_fixes(block, groups)
            if not self._places:
                yield self._header()
            yield self._lines(block.stamps, block.t, block.streams, *self._answer(block, groups, self._follow))

    def _smooth(self) -> Iterator[bytes]:
        """The numbers stay in memory. The stamps as they were written wait in a file without a name."""
        with writing("a temporary file"), tempfile.TemporaryFile() as spool:
            blocks = []
            for block in self._blocks():
                pickle.dump(block.stamps, spool)
                blocks.append(block._replace(stamps=None))
                yield b""  # for the progress bar
            if not blocks:
                return
            ends, whole = np.cumsum([0, *(len(block.y) for block in blocks)]), _joined(blocks)
            del blocks
            groups = by_stream(whole)
            self.streams.admit(list(groups), Lookahead(self.log, iter([_in_time_order(whole)])))
            self._require_fixes(whole, groups)
            header = self._header()
            values, statuses = self._answer(whole, groups, self._look_back)
            yield header
            spool.seek(0)
            for rows in map(slice, ends, ends[1:]):
                t, names = (None if part is None else part[rows] for part in (whole.t, whole.streams))
                yield self._lines(pickle.load(spool), t, names, values[rows], statuses[rows])  # type: ignore[arg-type]

    def _header(self) -> bytes:
        names = self.streams.column_names()
        self._places = {name: place for place, name in enumerate(names)}
        copied = [name for name in (self.log.time_name, *self.log.stream_columns) if name]
        return writer.header(distinct([*copied, *names, "status"], first=range(len(copied), len(copied) + len(names))))

    def _require_fixes(self, block: Block, groups: dict[str, Places]) -> None:
        for name, rows in groups.items():
            if self.streams.live[name].filter.model._traits.gps and (fault := gps.fault(block.y[rows])):
                advice = "Give degrees, latitude first. If that value means no fix, give it with --missing"
                raise self.log.lines.error(int(block.lines[rows][fault[0]]), f"{fault[1]}. {advice}")

    def _answer(
        self, block: Block, groups: dict[str, Places], method: Callable[[Stream, Rows], Answers]
    ) -> tuple[Array, NDArray[np.object_]]:
        for names, cells in (self.log.inputs, block.u), (self.log.accuracy, block.accuracy):
            if self._empty and cells is not None:
                self._empty.difference_update(compress(names, np.isfinite(cells).sum(axis=0)))
        values = np.full((len(block.y), len(self._places)), np.nan)
        statuses = np.empty(len(block.y), object)
        numbers: Array = np.arange(self.rows + 1, self.rows + 1 + len(block.y), dtype=float)
        for name, rows in groups.items():
            stream, own = self.streams.live[name], Rows.of(block).cut(rows)
            if name not in self.reviews:
                tried = len(self.reviews) < MOST_TRIED
                self.reviews[name] = Review(stream, self.streams.settings(stream.spec) if tried else None)
            answers, review = method(stream, own), self.reviews[name]
            (review.add_smoothed if self.smoothed else review.add)(numbers[rows], own, answers)
            kinds, codes = np.unique(answers.status, return_inverse=True)
            statuses[rows] = kinds.astype(object)[codes]  # which shares each word among its rows
            for column, estimates in zip(stream.columns, answers.values.T, strict=True):
                if self.streams.writes(column):
                    values[rows, self._places[column.name]] = estimates
            self._drain_events(stream)
        return values, statuses

    def _follow(self, stream: Stream, rows: Rows) -> Answers:
        trace = self._traces and self._traces.of(stream)
        return trace.follow(rows) if trace else stream.follow(rows)[0]

    def _look_back(self, stream: Stream, rows: Rows) -> Answers:
        if rows.t is not None and stream.timed and (np.diff(rows.t[~np.isnan(rows.t)]) < 0).any():
            self._notify("rows out of time order are put in their place. If the clock was reset, split the log there")
        answers = stream.smooth(rows, self.streams.settings(stream.spec))
        if trace := self._traces and self._traces.of(stream):
            trace.add_smoothed(rows, answers)
        return answers

    def _lines(
        self, stamps: list[str] | None, t: Array | None, names: list[str] | None, values: Array, statuses: Any
    ) -> bytes:
        self.rows += len(values)
        if stamps and t is not None and (absent := np.isnan(t)).any():
            stamps = ["" if gone else stamp for stamp, gone in zip(stamps, absent, strict=True)]
        count = len(self.log.stream_columns)
        cells = {name: stream_cells(name, count) for name in set(names or ())}
        streams = [[cells[name][k] for name in names or ()] for k in range(count)]
        return writer.rows(stamps, streams, values, statuses.tolist())

    def _drain_events(self, stream: Stream) -> None:
        for event in stream.filter.events() if stream.filter.has_events else ():
            stream.events[event.kind] += 1
            stream.latest[event.kind] = event
            notable = event.kind == "late_channel" or (event.kind == "period_mismatch" and stream.period_given)
            if notable and event.kind not in self._told:
                self._told.add(event.kind)
                text = for_the_command(event.message, stream, self.log.columns)
                self._notify(f"stream {quoted(stream.name)}: {text}" if stream.name else text)


def _joined(blocks: list[Block]) -> Block:
    names: dict[str, str] = {}
    streams = [names.setdefault(name, name) for block in blocks for name in block.streams or ()]
    arrays = {
        field: None if getattr(blocks[0], field) is None else np.concatenate([getattr(each, field) for each in blocks])
        for field in ("y", "u", "t", "lines", "accuracy", "H")
    }
    return blocks[0]._replace(streams=streams or None, **arrays)  # type: ignore[arg-type]


def _in_time_order(block: Block) -> Block:
    if block.t is None or not (np.diff(block.t) < 0).any():
        return block
    order = np.argsort(block.t, kind="stable")
    streams = block.streams and [block.streams[row] for row in order]
    return block._replace(streams=streams, **Rows.of(block).cut(order)._asdict())
