"""The loop: blocks from the reader, through their streams' filters, out as CSV."""

from collections.abc import Iterator

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.offline import writer
from streamkf.offline.columns import distinct
from streamkf.offline.lookahead import Lookahead, Rows, by_stream
from streamkf.offline.roster import Plan, Stream, Streams
from streamkf.offline.trace import Traces
from streamkf.reader import Block, LogReader
from streamkf.reader.block import stream_cells
from streamkf.reader.cells import quoted
from streamkf.reader.options import Notify


class LogRun:
    """Iterate over it for the CSV, a block at a time. `traces` is given what a plot needs."""

    def __init__(self, log: LogReader, plan: Plan, notify: Notify, traces: Traces | None = None) -> None:
        self.log = log
        self.streams = Streams(plan, log, notify)
        self.rows = 0
        self._notify, self._traces = notify, traces
        self._places: dict[str, int] = {}

    def __iter__(self) -> Iterator[bytes]:
        ahead = Lookahead(self.log)
        for block in ahead:
            groups = by_stream(block)
            if new := [name for name in groups if name not in self.streams.live]:
                self.streams.admit(new, ahead)
            if not self._places:
                yield self._header()
            yield self._filter(block, groups)
        if not self.rows:
            raise InputError(f"{self.log.lines.name} has no data rows")

    def _header(self) -> bytes:
        names = self.streams.column_names()
        self._places = {name: place for place, name in enumerate(names)}
        copied = [name for name in (self.log.time_name, *self.log.stream_columns) if name]
        return writer.header(distinct([*copied, *names, "status"], first=range(len(copied), len(copied) + len(names))))

    def _filter(self, block: Block, groups: dict[str, Rows]) -> bytes:
        values = np.full((len(block.y), len(self._places)), np.nan)
        statuses = np.empty(len(block.y), object)
        for name, rows in groups.items():
            stream = self.streams.live[name]
            u = None if block.u is None else block.u[rows]
            t = block.t[rows] if block.t is not None and stream.timed else None
            states, std, statuses[rows] = self._run(stream, block.y[rows], u, t)
            stream.statuses.update(statuses[rows].tolist())
            for column in stream.columns:
                values[rows, self._places[column.name]] = column.values(stream.filter.model, states, std)
            self._drain_events(stream)
        self.rows += len(block.y)
        stamps = block.stamps
        if stamps and block.t is not None and (absent := np.isnan(block.t)).any():
            stamps = ["" if gone else stamp for stamp, gone in zip(stamps, absent, strict=True)]
        count = len(self.log.stream_columns)
        cells = {name: stream_cells(name, count) for name in groups}
        streams = [[cells[name][k] for name in block.streams or ()] for k in range(count)]
        return writer.rows(stamps, streams, values, statuses.tolist())

    def _run(self, stream: Stream, y: Array, u: Array | None, t: Array | None) -> tuple[Array, Array | None, Array]:
        trace = self._traces and self._traces.of(stream)
        parts = list(trace.follow(y, u, t)) if trace else [stream.filter.run(y, u, t)]
        std = np.concatenate([part.std for part in parts]) if self.streams.error_bars else None
        return np.concatenate([part.state for part in parts]), std, np.concatenate([part.status for part in parts])

    def _drain_events(self, stream: Stream) -> None:
        for event in stream.filter.events() if stream.filter.has_events else ():
            stream.events[event.kind] += 1
            if event.kind == "period_mismatch" and stream.period_given:
                self._notify(f"stream {quoted(stream.name)}: {event.message}" if stream.name else event.message)
