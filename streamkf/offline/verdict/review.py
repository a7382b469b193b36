"""What is kept of a stream's rows, to judge them at the end."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from streamkf import gps
from streamkf.core.arrays import Array
from streamkf.offline.stream import Answers, Rows, Stream
from streamkf.offline.verdict.gyro import GyroCheck
from streamkf.offline.verdict.tally import LONG_GAP, Readings, Runs, Tally
from streamkf.offline.verdict.trial import Outcome, try_correlated

TRIAL_ROWS = 4000
WIDEST_TRIAL = 32  # states
LASTING = 20.0  # times the noise from row to row that error which lasts may have. Vibration has no such bound
PIECE = 2**14  # rows of a smoothed log that are taken at once


class Review:
    """`settings` are those of the stream's filter, if an option may be tried on its first rows."""

    def __init__(self, stream: Stream, settings: dict[str, Any] | None) -> None:
        model, options = stream.filter.model, stream.filter.options
        self._stream, self._settings = stream, settings
        own = sorted((column.channel, k) for k, column in enumerate(stream.columns) if column.channel is not None)
        bars = {column.place: k for k, column in enumerate(stream.columns) if column.kind == "std"}
        self._estimates = [k for _, k in own]
        self._bars = [bars.get(c.place) if (c := stream.columns[k]).kind == "state" else None for k in self._estimates]
        self._periods = np.full(2, 360.0) if model._traits.gps else _for_each(options.wrap, len(own))
        self._counters = _for_each(options.counter, len(own)) > 0
        tilt = bool(stream.spec and stream.spec.preset == "tilt")
        lasting = math.inf if tilt or options.smooth_over else LASTING if stream.correlated else 1.0
        self.tallies = [Tally(period, lasting) for period in self._periods.tolist()]
        self.gyros = [
            GyroCheck(float(model.H[j] @ model.B[:, j % model.p]) / model.dt, self._periods[j])
            for j in (range(model.m) if tilt else ())
            if model.B is not None
        ]
        self.count, self.row, self._time = 0, 0, -math.inf
        """The stream's rows so far, and the place of the latest in the output and in time."""
        self._low, self._high = np.array(options._ranges()).T
        self.doubted = 0
        """Rows with an outlier that the filter found by itself."""
        self.readings, self.invalid = np.zeros((2, len(own)), int)
        """How many each column has had, and how many of those were outside `valid`. The tallies never see those."""
        self._first: list[Rows] = []
        if model.n > WIDEST_TRIAL or model._traits.regression or stream.correlated or self._counters.any():
            self._settings = None

    def add(self, numbers: Array, rows: Rows, answers: Answers) -> None:
        """Take the next rows, with their numbers in the output."""
        stream, count = self._stream, self.count + np.arange(len(numbers), dtype=float)
        if self._settings is not None and self.count < TRIAL_ROWS:
            self._first.append(Rows._make(x if x is None else x.copy() for x in rows.cut(count < TRIAL_ROWS)))
        t = self._times(rows.t if stream.timed else None, count)
        estimate, y = answers.values[:, self._estimates], rows.y
        if stream.filter.model._traits.gps:
            y = np.where(np.isnan(gps.readings(y)[:, :1]), np.nan, y)
        self.readings += np.isfinite(y).sum(axis=0)
        if (invalid := np.isfinite(y) & ((y < self._low) | (y > self._high))).any():
            self.invalid, y = self.invalid + invalid.sum(axis=0), np.where(invalid, np.nan, y)
        self.doubted += int(np.sum((answers.outliers & ~invalid).any(axis=1)))
        with np.errstate(all="ignore"):
            # A counter's estimate is its total, and a delayed reading's is of a later time.
            delayed = t < np.maximum.accumulate(t) if stream.filter.options.max_delay else np.zeros(len(t), bool)
            residual = np.where(self._counters | delayed[:, None], np.nan, y - estimate)
            if (periods := self._periods).any():
                residual = np.where(periods > 0, (residual + periods / 2) % periods - periods / 2, residual)
            table = np.empty((len(Readings._fields), *y.shape))
            table[:3] = np.array([numbers, count, t])[..., None]
            table[3:8] = y, residual, answers.outliers, answers.innovation, answers.innovation_std
            table[8:] = np.nan
            table[9] = np.nan if rows.accuracy is None else rows.accuracy
            in_time = answers.status != "late"
            for j, (tally, bar) in enumerate(zip(self.tallies, self._bars, strict=True)):
                table[8, :, j] = np.nan if bar is None else answers.values[:, bar]
                tally.add(table[:, in_time & np.isfinite(y[:, j]), j].T)
            for j, gyro in enumerate(self.gyros if rows.u is not None and in_time.any() else ()):
                assert rows.u is not None
                gyro.add(numbers[in_time], t[in_time], y[in_time, j], rows.u[in_time, j % rows.u.shape[1]])
        self.count, self.row, self._time = int(count[-1]) + 1, int(numbers[-1]), float(t[-1])

    def add_smoothed(self, numbers: Array, rows: Rows, answers: Answers) -> None:
        """Take a whole log, in any order."""
        for piece in self._stream.in_time_order(rows, PIECE):
            self.add(numbers[piece], rows.cut(piece), Answers._make(part[piece] for part in answers))

    def close(self) -> None:
        """The log has ended, and so has any gap."""
        with np.errstate(all="ignore"):
            for gyro in self.gyros:
                gyro.close()
        for tally in self.tallies:
            tally.close()
            if last := tally.last:
                rows, seconds = self.count - 1 - last.before, self._time - last.t
                if rows >= LONG_GAP[0] and seconds > LONG_GAP[0] * tally.interval:
                    gaps = tally.runs.setdefault("gap", Runs())
                    gaps.add(seconds, last.row, self.row + 1, rows, last.t, seconds, np.nan, np.nan)

    @cached_property
    def with_correlated(self) -> list[Outcome]:
        """What `correlated` does for each column, if that can be tried."""
        if self._settings is None or not self._first:
            return []
        rows = Rows._make(None if each[0] is None else np.concatenate(each) for each in zip(*self._first, strict=True))
        return try_correlated(self._stream.filter.model, self._stream.samples(rows), self._settings)

    def _times(self, t: Array | None, count: Array) -> Array:
        """A row without a stamp comes one period after the row before."""
        dt = self._stream.filter.model.dt
        if t is None or not np.isnan(t).any():
            return count * dt if t is None else t
        given, rows = np.append(self._time if self.count else -dt, t), np.arange(len(t) + 1)
        latest = np.maximum.accumulate(np.where(np.isnan(given), 0, rows))
        return np.asarray(given[latest] + (rows - latest) * dt)[1:]


def _for_each(setting: Any, channels: int) -> Array:
    return np.array([each or 0 for each in setting] if isinstance(setting, list) else [setting or 0] * channels, float)
