"""What a plot needs of a stream, in constant memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamkf.core.arrays import Array
from streamkf.offline.roster import Stream
from streamkf.results import Estimates

MOST_PANELS = 12  # channels drawn, over all streams
MOST_BUCKETS = 4096  # a few to a pixel; each keeps the extremes of its rows, so no spike is thinned away
GAIN_STEP = 0.005  # the gain is read whenever the stream has grown by this share
LAGS = 30
CLIP = 4.0  # deviations; otherwise one wild innovation would make any sequence look white
SERIES = ("time", "measured", "estimate", "lower", "upper", "gain", "outlier", "missing", "gap_start", "gap_end")


class Trace:
    """Runs a stream's filter, and keeps the least and greatest of each series in buckets of `width` rows."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.rows = 0
        self.width = 1
        self.timed = False
        m = stream.filter.model.m
        self._firsts = np.empty(0, np.int64)
        self._low, self._high = np.empty((0, len(SERIES), m)), np.empty((0, len(SERIES), m))
        self._last_time = np.nan
        self._begun = np.zeros(m, bool)
        self._recent = np.full((LAGS, m), np.nan)
        self._products, self._pairs = np.zeros((LAGS + 1, m)), np.zeros((LAGS + 1, m))

    def follow(self, y: Array, u: Array | None, t: Array | None) -> Iterator[Estimates]:
        """Filter the rows, in pieces short enough to see the gain move."""
        start, series, whitened = 0, [], []
        while start < len(y):
            rows = slice(start, min(start + 1 + int(GAIN_STEP * (self.rows + start)), len(y)))
            result = self.stream.filter.run(y[rows], None if u is None else u[rows], None if t is None else t[rows])
            with np.errstate(all="ignore"):
                series.append(self._series(y[rows], result))
                whitened.append(np.where(result.outliers, np.nan, result.innovation / result.innovation_std))
            whitened[-1][result.status == "late"] = np.nan
            start = rows.stop
            yield result
        table = np.concatenate(series)
        self._place(table, t)
        self._keep(table)
        self._correlate(np.concatenate(whitened))

    def extremes(self, name: str, channel: int) -> tuple[Array, Array]:
        """Return the least and the greatest value of one of `SERIES` in each bucket."""
        return self._low[:, SERIES.index(name), channel], self._high[:, SERIES.index(name), channel]

    def autocorrelation(self, channel: int) -> tuple[Array, float]:
        """Return that of the normalised innovations at lags 1 to `LAGS`, and how many there were."""
        with np.errstate(all="ignore"):
            covariance = self._products[:, channel] / self._pairs[:, channel]
            return covariance[1:] / covariance[0], self._pairs[0, channel]

    def _series(self, y: Array, result: Estimates) -> Array:
        filter = self.stream.filter
        HK, estimate = filter.model.H @ filter.filter_gain, result.state @ filter.model.H.T
        # R = (I - H K) S needs no structure of Q. H x has the variance F - R before its sample, and R - R² / F after.
        F = result.innovation_std**2
        R = np.clip(np.diag(filter.innovation_cov - HK @ filter.innovation_cov), 0, F)
        missing = ~np.isfinite(y)
        begun = self._begun | np.logical_or.accumulate(~missing)
        estimate, self._begun = np.where(begun, estimate, np.nan), begun[-1]  # before its first reading, it is just 0
        spread = 2 * np.sqrt(np.where(missing | result.outliers, F - R, R - R * R / F))
        series: dict[str, Any] = {
            "time": np.where(result.status == "late", np.nan, 0.0)[:, None],
            "measured": np.where(result.outliers, np.nan, y),
            "estimate": estimate,
            "lower": estimate - spread,
            "upper": estimate + spread,
            "gain": np.diag(HK),
            "outlier": np.where(result.outliers, y, np.nan),
            "missing": missing & ~result.outliers,
        }
        return np.stack([np.broadcast_to(series.get(name, np.nan), y.shape) for name in SERIES], axis=1)

    def _place(self, table: Array, t: Array | None) -> None:
        """Fill in the times and the gaps between them. Late rows keep a time of NaN, and are not drawn."""
        dt, time = self.stream.filter.model.dt, table[:, SERIES.index("time")]
        self.timed = t is not None
        # A row without a stamp comes one period after the row before.
        given = np.concatenate([[self._last_time], np.full(len(table), np.nan) if t is None else t])
        rows = np.arange(len(given))
        latest = np.maximum.accumulate(np.where(np.isnan(given), 0, rows))
        time += (np.nan_to_num(given[latest], nan=-dt) + (rows - latest) * dt)[1:, None]
        (placed,) = np.nonzero(~np.isnan(time[:, 0]))
        stamps = np.concatenate([[self._last_time], time[placed, 0]])
        gaps = np.diff(stamps) > 1.5 * dt
        table[placed[gaps], SERIES.index("gap_start")] = stamps[:-1][gaps, None] + dt / 2
        table[placed[gaps], SERIES.index("gap_end")] = stamps[1:][gaps, None] - dt / 2
        self._last_time = stamps[-1]

    def _keep(self, table: Array) -> None:
        firsts = np.concatenate([self._firsts, self.rows + np.arange(len(table))])
        self.rows += len(table)
        while self.rows > MOST_BUCKETS * self.width:
            self.width *= 2
        starts = np.flatnonzero(np.diff(firsts // self.width, prepend=-1))
        self._firsts = firsts[starts]
        self._low = np.fmin.reduceat(np.concatenate([self._low, table]), starts)
        self._high = np.fmax.reduceat(np.concatenate([self._high, table]), starts)

    def _correlate(self, whitened: Array) -> None:
        joined = np.concatenate([self._recent, whitened])
        self._recent = joined[-LAGS:].copy()
        present = (~np.isnan(joined)).astype(float)
        values = np.clip(np.nan_to_num(joined), -CLIP, CLIP)
        for lag in range(LAGS + 1):
            earlier = slice(LAGS - lag, len(joined) - lag)
            self._products[lag] += np.einsum("ij,ij->j", values[LAGS:], values[earlier])
            self._pairs[lag] += np.einsum("ij,ij->j", present[LAGS:], present[earlier])


class Traces:
    """The traces of the first streams, as many as fit in one picture."""

    def __init__(self) -> None:
        self.kept: dict[str, Trace] = {}

    def of(self, stream: Stream) -> Trace | None:
        if stream.name not in self.kept and len(self.kept) * stream.filter.model.m < MOST_PANELS:
            self.kept[stream.name] = Trace(stream)
        return self.kept.get(stream.name)
