"""The picture of `streamkf filter --plot`."""

import io
import math
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from streamkf.core.arrays import Array
from streamkf.offline.run import LogRun
from streamkf.offline.trace import LAGS, MOST_PANELS, Trace, Traces
from streamkf.reader.dates import DAY
from streamkf.reader.times import EPOCH_SECONDS
from streamkf.support.text import printable

MEASURED, OUTLIER, GAP = "0.62", "#d62728", "#f5c451"
COLOURS = (
    *("#1f63b4", "#1a8a4a", "#7b4fb0", "#c85a10", "#0f8f9f", "#b5397f"),
    *("#7a7a10", "#7a4a35", "#20307a", "#4d5a66", "#0b5232", "#e0709a"),
)
LARGEST = 1e150  # matplotlib cannot scale an axis whose span overflows
HOUR = 3600
_dates: Any = dates  # it has no annotations
_DATE_TICKS = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]  # for ticks years apart, down to seconds
_DATE_CORNERS = ["", "", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y"]
_STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,  # names are the user's text
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
}


class _Panel(NamedTuple):
    title: str
    trace: Trace
    channel: int
    colour: str

    def middle(self, name: str) -> Array:
        low, high = self.extremes(name)
        return low / 2 + high / 2

    def extremes(self, name: str) -> tuple[Array, Array]:
        low, high = self.trace.extremes(name, self.channel)
        return np.clip(low, -LARGEST, LARGEST), np.clip(high, -LARGEST, LARGEST)


def formats() -> list[str]:
    """Return the file name endings that can be drawn."""
    return sorted(set(Figure().canvas.get_supported_filetypes()) - {"pgf", "raw", "rgba"})


def render(run: LogRun, traces: Traces, format: str) -> bytes:
    picture = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(run, traces).savefig(picture, format=format, dpi=120)
    return picture.getvalue()


def draw(run: LogRun, traces: Traces) -> Figure:
    """Return a panel for each channel, and below them the gains and the innovations' autocorrelation."""
    log = run.log
    chosen = [(trace, channel) for trace in traces.kept.values() for channel in range(len(log.columns))][:MOST_PANELS]
    panels = [
        _Panel(
            printable(f"{trace.stream.name}: " * bool(trace.stream.name) + log.columns[channel]), trace, channel, colour
        )
        for (trace, channel), colour in zip(chosen, COLOURS, strict=False)
    ]
    across = 1 if len(panels) <= 4 else 2
    down = math.ceil(len(panels) / across)
    height = max(1.7 * down, 2.3 * min(down, 3), 3.6)
    figure = Figure(figsize=(11 + 3 * (across - 1), height + 3), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=[height, 2.4], squeeze=False).flat
    axes = list(above.subplots(down, across, sharex=True, squeeze=False).flat)
    gains, correlations = below.subplots(1, 2, width_ratios=[3, 2])
    clock = _Clock(panels, log.time_name is not None)

    for panel, ax in zip(panels, axes, strict=False):
        _draw_signal(ax, panel, clock)
        gains.plot(clock(panel.middle("time")), panel.middle("gain"), color=panel.colour, linewidth=1.1)
        _draw_correlation(correlations, panel, alone=len(panels) == 1)
    for ax in axes[len(panels) :]:
        ax.yaxis.set_visible(False)
        ax.spines["left"].set_visible(False)
    for ax in (*axes[-across:], gains):
        clock.label(ax)
    gains.set_title("Gain H K: the share of each innovation that the estimate takes")
    gains.set_ylim(bottom=min(0.0, gains.get_ylim()[0]))
    correlations.set(title="Autocorrelation of the innovations", xlabel="lag, in rows (white noise stays in the band)")

    channels = len(run.streams.live) * len(log.columns)
    title = printable(Path(log.lines.name).name) + f": {channels} channels, of which {len(panels)} are drawn" * (
        channels > len(panels)
    )
    figure.suptitle(title, x=0.01, horizontalalignment="left", fontweight="bold")
    figure.legend(handles=_legend(), loc="outside lower center", ncols=5, frameon=False)
    return figure


class _Clock:
    """The horizontal axis: dates where the stamps are epoch times that span an hour, or else seconds or rows."""

    def __init__(self, panels: list[_Panel], has_time: bool) -> None:
        times = np.concatenate([panel.middle("time") for panel in panels])
        first, last = np.nanmin(times, initial=np.inf), np.nanmax(times, initial=-np.inf)
        on_epoch = panels[0].trace.timed and EPOCH_SECONDS[0] < first <= last < EPOCH_SECONDS[1]
        self._dated = on_epoch and last - first > HOUR
        self._origin, self._unit = 0.0, 1.0
        self._label = "time (s)" if has_time or panels[0].trace.stream.filter.model.dt != 1 else "row"
        if self._dated:
            self._origin, self._unit = datetime.fromisoformat(_dates.get_epoch() + "Z").timestamp(), DAY
        elif on_epoch:
            self._origin = math.floor(first)
            self._label = f"seconds after {datetime.fromtimestamp(self._origin, UTC):%Y-%m-%d %H:%M:%S}"

    def __call__(self, seconds: Array) -> Array:
        return (seconds - self._origin) / self._unit

    def label(self, ax: Axes) -> None:
        if self._dated:
            locator = _dates.AutoDateLocator(minticks=4, maxticks=10)
            formatter = _dates.ConciseDateFormatter(locator, formats=_DATE_TICKS, offset_formats=_DATE_CORNERS)
            ax.xaxis.set(major_locator=locator, major_formatter=formatter)
        else:
            ax.set_xlabel(self._label)
            ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))


def _draw_signal(ax: Axes, panel: _Panel, clock: _Clock) -> None:
    drawn = np.isfinite(panel.middle("time"))
    x = clock(panel.middle("time"))[drawn]

    def series(name: str) -> tuple[Array, Array]:
        low, high = panel.extremes(name)
        return low[drawn], high[drawn]

    def zigzag(name: str) -> tuple[Array, Array]:
        """A line through both extremes of each bucket covers what a line through all its rows would."""
        return (x, series(name)[0]) if panel.trace.width == 1 else (x.repeat(2), np.column_stack(series(name)).ravel())

    ax.plot(*zigzag("measured"), ".", color=MEASURED, markersize=4.5 if len(x) < 1000 else 3, markeredgewidth=0)
    ax.plot(*zigzag("estimate"), color=panel.colour, linewidth=1.1 if len(x) < 1000 else 0.7)
    # The signal sets the scale. A vague start's band is cut off, and far outliers stand at the edge.
    bottom, top = ax.get_ylim()
    ax.fill_between(x, series("lower")[0], series("upper")[1], color=panel.colour, alpha=0.2, linewidth=0)
    where, outliers = zigzag("outlier")
    ax.plot(where, np.clip(outliers, bottom, top), "x", color=OUTLIER, markersize=5, clip_on=False)
    ax.set_ylim(bottom, top)

    half = panel.trace.stream.filter.model.dt / 2
    lost = panel.extremes("missing")[1] > 0
    starts = np.concatenate([panel.extremes("gap_start")[0], panel.extremes("time")[0][lost] - half])
    ends = np.concatenate([panel.extremes("gap_end")[1], panel.extremes("time")[1][lost] + half])
    spans = [(start, end - start) for start, end in zip(clock(starts), clock(ends), strict=True) if end > start]
    # A strip along the floor, since frequent gaps would otherwise paint over the whole panel.
    ax.broken_barh(spans, (0, 0.035), transform=ax.get_xaxis_transform(), color=GAP, linewidth=0.6)
    ax.set_title(panel.title, color=panel.colour)
    ax.set_title(panel.trace.stream.filter.diagnose().verdict, loc="right", color="0.4", fontsize=9)
    ax.margins(x=0.005)


def _draw_correlation(ax: Axes, panel: _Panel, alone: bool) -> None:
    correlation, count = panel.trace.autocorrelation(panel.channel)
    lags = np.arange(1, LAGS + 1)
    if alone:
        ax.bar(lags, correlation, width=0.6, color=panel.colour)
    else:
        ax.plot(lags, correlation, ".-", color=panel.colour, linewidth=0.8, markersize=3)
    reach = max(np.nanmax(np.abs(correlation), initial=0.0) * 1.1, 0.2)  # at least, so that white also looks flat
    if not ax.collections:
        band = 1.96 / math.sqrt(max(count, 4))
        ax.fill_between([0, LAGS + 1], -band, band, color="0.85", linewidth=0, zorder=0)
        ax.axhline(0, color="0.5", linewidth=0.6)
        reach = max(reach, 1.1 * band)
    else:
        reach = max(reach, ax.get_ylim()[1])
    ax.set(xlim=(0, LAGS + 1), ylim=(-reach, reach))


def _legend() -> list[Any]:
    return [
        Line2D([], [], linestyle="", marker=".", color=MEASURED, label="measured"),
        Line2D([], [], color=COLOURS[0], label="estimate"),
        Patch(color=COLOURS[0], alpha=0.2, linewidth=0, label="± 2 deviations"),
        Line2D([], [], linestyle="", marker="x", color=OUTLIER, label="outlier"),
        Patch(color=GAP, label="gap"),
    ]
