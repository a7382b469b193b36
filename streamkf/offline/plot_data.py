"""What a plot needs of a stream, in constant memory."""

from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from streamkf import gps
from streamkf.core.arrays import Array
from streamkf.offline.stream import Answers, Rows, Stream, join
from streamkf.results import Estimates

MOST_PANELS = 12  # channels drawn, over all streams
MOST_BUCKETS = 4096  # a few to a pixel; each keeps the extremes of its rows, so no spike is thinned away
GAIN_STEP = 0.005  # the gain is read whenever the stream has grown by this share
LAGS = 30
CLIP = 4.0  # deviations; otherwise one wild innovation would make any sequence look white
GAP = 1.5, 10.0  # usual intervals without a reading that make a gap: on a grid, and at irregular times
AROUND = 4  # intervals on each side that say what is usual
PIECE = 2**14  # smoothed rows that are thinned at once
SERIES = ("time", "stamp", "measured", "estimate", "lower", "upper", "gain", "outlier", "gap_start", "gap_end")


class Trace:
    """Keeps the least and greatest of each series in buckets of `width` seconds, or of single rows while that is 0.

    It has them for each of `drawn`: the measured columns, and then the other estimates. A position is in metres north
    and east of the first fix.
    """

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.rows, self.width, self.timed = 0, 0.0, False
        estimates = [column for column in stream.columns if column.kind != "std"]
        measured = sorted((column for column in estimates if column.channel is not None), key=lambda c: c.channel or 0)
        self.drawn = measured + [column for column in estimates if column.channel is None][:MOST_PANELS]
        traits, m = stream.filter.model._traits, len(measured)
        self.m, self.learning = m, not (traits.gps or traits.regression)
        """Whether it has a gain and innovations for each measured column."""
        self._low, self._high = np.empty((2, 0, len(SERIES), len(self.drawn)))
        self._last_time, self._last_read, self._origin = np.nan, [np.empty(0)] * m, np.empty((0, 2))
        self._recent = np.full((LAGS, m), np.nan)
        self._products, self._pairs = np.zeros((LAGS + 1, m)), np.zeros((LAGS + 1, m))

    def follow(self, rows: Rows) -> Answers:
        """Filter the rows, in pieces short enough to see the gain move."""
        if not self.learning:
            self._add(rows, answers := self.stream.follow(rows)[0], {})
            return answers
        start, parts, figures = 0, [], []
        while start < len(rows.y):
            piece = slice(start, start := start + 1 + int(GAIN_STEP * (self.rows + start)))
            answers, result = self.stream.follow(rows.cut(piece))
            parts.append(answers)
            with np.errstate(all="ignore"):
                figures.append(self._figures(result))
        gain, spread, whitened = np.concatenate(figures, axis=1)
        self._add(rows, answers := join(parts), {"gain": gain, "spread": spread})
        self._correlate(whitened)
        return answers

    def add_smoothed(self, rows: Rows, answers: Answers) -> None:
        """Take a whole log, in any order."""
        self.learning = False
        for piece in self.stream.in_time_order(rows, PIECE):
            self._add(rows.cut(piece), Answers._make(part[piece] for part in answers), {})

    def shift(self, start: float) -> None:
        """Move the first row to this time."""
        times = [SERIES.index(name) for name in ("time", "stamp", "gap_start", "gap_end")]
        by = start - self._low[0, 0, 0]
        self._low[:, times] += by
        self._high[:, times] += by

    def extremes(self, name: str, place: int) -> tuple[Array, Array]:
        """Return the least and the greatest value of one of `SERIES` in each bucket."""
        return self._low[:, SERIES.index(name), place], self._high[:, SERIES.index(name), place]

    def autocorrelation(self, channel: int) -> tuple[Array, float]:
        """Return that of the normalised innovations at lags 1 to `LAGS`, and how many there were."""
        with np.errstate(all="ignore"):
            covariance = self._products[:, channel] / self._pairs[:, channel]
            return covariance[1:] / covariance[0], self._pairs[0, channel]

    def _figures(self, result: Estimates) -> Array:
        """Return the gain, the deviation of H x, and the normalised innovations."""
        filter = self.stream.filter
        HK, S = filter.model.H @ filter.filter_gain, filter.innovation_cov
        # R = (I - H K) S needs no structure of Q. H x has the variance F - R before its sample, and R - R² / F after.
        F, unused = result.innovation_std**2, np.isnan(result.innovation) | result.outliers
        R = np.clip(np.diag(S - HK @ S), 0, F)
        whitened = np.where(unused, np.nan, result.innovation / result.innovation_std)
        return np.array(np.broadcast_arrays(np.diag(HK), np.sqrt(np.where(unused, F - R, R - R * R / F)), whitened))

    def _add(self, rows: Rows, answers: Answers, figures: dict[str, Array]) -> None:
        columns, m, y = self.stream.columns, self.m, rows.y
        estimate = answers.values[:, [columns.index(column) for column in self.drawn]]
        bars = {
            column.place: values
            for column, values in zip(columns, answers.values.T, strict=True)
            if column.kind == "std"
        }
        sums = figures.get("spread", np.full(y.shape, np.nan))
        spread = 2 * np.column_stack([bars[c.place] if c.kind == "state" else sums[:, c.place] for c in self.drawn])
        if self.stream.filter.model._traits.gps:
            y, estimate[:, :m] = self._metres(y, estimate[:, :m])
        stamp, time = self._times(rows.t if self.stream.timed else None, len(y), answers.status == "late")
        with np.errstate(all="ignore"):
            series: dict[str, Any] = {
                "time": time[:, None] + np.zeros(len(self.drawn)),
                "stamp": np.where(np.isnan(y), np.nan, stamp[:, None]),
                "measured": np.where(answers.outliers, np.nan, y),
                "estimate": estimate,
                "lower": estimate - spread,
                "upper": estimate + spread,
                "outlier": np.where(answers.outliers, y, np.nan),
                **figures,
            }
        series["gap_start"], series["gap_end"] = self._gaps(series["stamp"])
        table = np.full((len(y), len(SERIES), len(self.drawn)), np.nan)
        for place, name in enumerate(SERIES):
            if name in series:
                table[:, place, : series[name].shape[1]] = series[name]
        self.rows += len(y)
        self._keep(table[~np.isnan(time)])

    def _metres(self, fixes: Array, estimate: Array) -> tuple[Array, Array]:
        if not len(self._origin):
            self._origin = estimate[~np.isnan(estimate[:, 0])][:1]
        origin = self._origin if len(self._origin) else np.zeros((1, 2))
        plane = np.vstack(gps.directions(origin)).T
        return gps.readings(fixes) @ plane - (centre := gps.readings(origin) @ plane), gps.readings(
            estimate
        ) @ plane - centre

    def _times(self, t: Array | None, count: int, late: Any) -> tuple[Array, Array]:
        """Return each row's stamp, and the time of its estimate. Late rows have NaN, and are not drawn."""
        filter = self.stream.filter
        dt, delay = filter.model.dt, filter.options.max_delay or 0.0
        self.timed |= t is not None and not np.isnan(t).all()
        # A row without a stamp comes one period after the row before.
        given, rows = (
            np.concatenate([[self._last_time], np.full(count, np.nan) if t is None else t]),
            np.arange(count + 1),
        )
        latest = np.maximum.accumulate(np.where(np.isnan(given), 0, rows))
        stamp = np.nan_to_num(given[latest], nan=-dt) + (rows - latest) * dt
        stamp[1:][late], stamp[0] = np.nan, self._last_time
        newest = np.fmax.accumulate(stamp)  # a delayed reading corrects the present
        time = np.where(newest - stamp <= delay, newest, stamp)
        self._last_time = time[~np.isnan(time)][-1] if not np.isnan(time).all() else np.nan
        return stamp[1:], time[1:]

    def _gaps(self, stamps: Array) -> Array:
        """Return the start and end of the gap before each reading, where it took far longer than those around it."""
        gaps, dt = np.full((2, *stamps.shape), np.nan), self.stream.filter.model.dt
        for j in range(self.m):
            (read,) = np.nonzero(~np.isnan(stamps[:, j]))
            times = np.append(self._last_read[j], stamps[read, j])
            steps, count = np.diff(times, prepend=times[:1]), len(read)
            usual = np.maximum(median_filter(steps, 2 * AROUND + 1, mode="mirror"), dt)[len(steps) - count :]
            steps, ends = steps[len(steps) - count :], stamps[read, j]
            long = steps > GAP[not self.stream.regular] * usual
            gaps[:, read[long], j] = (ends - steps + usual / 2)[long], (ends - usual / 2)[long]
            self._last_read[j] = times[-2 * AROUND :]
        return gaps

    def _keep(self, table: Array) -> None:
        self._low, self._high = np.concatenate([self._low, table]), np.concatenate([self._high, table])
        times = self._low[:, 0, 0]

        def buckets() -> Any:
            with np.errstate(all="ignore"):
                places = (
                    np.nan_to_num(np.trunc((times - times[:1]) / self.width)) if self.width else np.arange(len(times))
                )
                return np.flatnonzero(np.diff(places, prepend=np.nan) != 0)

        while len(starts := buckets()) > MOST_BUCKETS:
            self.width = 2 * self.width or self.stream.filter.model.dt / 1024
        if len(starts):
            self._low, self._high = np.fmin.reduceat(self._low, starts), np.fmax.reduceat(self._high, starts)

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
        if stream.name not in self.kept and sum(trace.m for trace in self.kept.values()) < MOST_PANELS:
            self.kept[stream.name] = Trace(stream)
        return self.kept.get(stream.name)
