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
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from streamkf.core.arrays import Array
from streamkf.offline.identified_plot import draw_forecasts, forecasts
from streamkf.offline.plot_data import LAGS, MOST_PANELS, Trace, Traces
from streamkf.offline.run import LogRun
from streamkf.offline.verdict.findings import Trust, Verdict
from streamkf.reader.dates import DAY
from streamkf.reader.times import EPOCH_SECONDS
from streamkf.support.text import printable

MEASURED, OUTLIER, GAP, DOUBT = "0.62", "#d62728", "#f5c451", "#f08070"
COLOURS = (
    *("#1f63b4", "#1a8a4a", "#7b4fb0", "#c85a10", "#0f8f9f", "#b5397f"),
    *("#7a7a10", "#7a4a35", "#20307a", "#4d5a66", "#0b5232", "#e0709a"),
)
DERIVED = "#33475b"  # of an estimate that no column measures
MOST_IN_A_COLUMN = 4  # panels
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
    verdict: Verdict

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
    """Return a panel for each column, and for a few other estimates. Below are the gains and the autocorrelations."""
    log, kept = run.log, list(traces.kept.values())
    if starts := [trace.extremes("time", 0)[0].min(initial=np.inf) for trace in kept if trace.timed]:
        for trace in kept:
            if not trace.timed:  # it has no place of its own on the others' axis
                trace.shift(min(starts))
    measured = [(trace, place) for trace in kept for place in range(trace.m)][:MOST_PANELS]
    colours = dict(zip(measured, COLOURS, strict=False))
    others = [(trace, place) for trace in kept for place in range(trace.m, len(trace.drawn))]
    mapped = [trace for trace in kept if trace.stream.filter.model._traits.gps]
    chosen = [pair for pair in measured if pair[0] not in mapped]
    chosen += others[:MOST_PANELS] if len(chosen) + len(others) <= MOST_IN_A_COLUMN or not chosen else []
    panels = [
        _Panel(
            _title(trace, trace.drawn[place].name),
            trace,
            place,
            colours.get((trace, place), DERIVED),
            run.verdicts[trace.stream.name],
        )
        for trace, place in chosen
    ]
    learning = [panel for panel in panels if panel.trace.learning and panel.channel < panel.trace.m]
    across = 1 if len(panels) <= MOST_IN_A_COLUMN else 2
    down = math.ceil(len(panels) / across)
    heights = [4.5] * bool(mapped) + [max(1.7 * down, 1.7 if mapped else 3.6)] + [2.4] * bool(learning)
    if trials := forecasts(run):
        heights.append(2.0 * len(trials) + 1.2 * bool(log.inputs) + 0.4)
    figure = Figure(figsize=(11 + 3 * (across - 1), sum(heights) + 0.6), layout="constrained")
    parts = list(figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False).flat)
    for trace, ax in (
        zip(mapped, parts.pop(0).subplots(1, len(mapped), squeeze=False).flat, strict=True) if mapped else ()
    ):
        _draw_map(
            ax,
            *(
                _Panel(_title(trace, "track"), trace, place, COLOURS[0], run.verdicts[trace.stream.name])
                for place in range(2)
            ),
        )

    axes = list(parts[0].subplots(down, across, sharex=True, squeeze=False).flat)
    clock = _Clock(panels, log.time_name is not None)
    for panel, ax in zip(panels, axes, strict=False):
        _draw_signal(ax, panel, clock)
    for ax in axes[len(panels) :]:
        ax.yaxis.set_visible(False)
        ax.spines["left"].set_visible(False)
    for ax in axes[-across:]:
        clock.label(ax)
    if learning:
        _draw_learning(parts[1], learning, clock)
    if trials:
        clock.label(draw_forecasts(parts[-1], trials, log.inputs, clock, MEASURED))

    channels = len(run.streams.live) * len(log.columns)
    title = printable(Path(log.lines.name).name) + ", smoothed" * run.smoothed
    title += f": {channels} channels, of which {len(measured)} are drawn" * (channels > len(measured))
    figure.suptitle(title, x=0.01, horizontalalignment="left", fontweight="bold")
    figure.legend(handles=_legend(), loc="outside lower center", ncols=6, frameon=False)
    return figure


def _title(trace: Trace, name: str) -> str:
    unit = {"speed": " (m/s)", "course": " (° from north)"}.get(name, "") * trace.stream.filter.model._traits.gps
    return printable(f"{trace.stream.name}: " * bool(trace.stream.name) + name + unit)


class _Clock:
    """The horizontal axis: dates where the stamps are epoch times that span an hour, or else seconds or rows."""

    def __init__(self, panels: list[_Panel], has_time: bool) -> None:
        times = np.concatenate([panel.middle("time") for panel in panels])
        first, last = np.nanmin(times, initial=np.inf), np.nanmax(times, initial=-np.inf)
        on_epoch = any(panel.trace.timed for panel in panels) and EPOCH_SECONDS[0] < first <= last < EPOCH_SECONDS[1]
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
    x, stamps = clock(panel.middle("time")), clock(panel.middle("stamp"))

    def zigzag(x: Array, name: str) -> tuple[Array, Array]:
        """A line through both extremes of each bucket covers what a line through all its rows would."""
        low, high = panel.extremes(name)
        return (x.repeat(2), np.column_stack([low, high]).ravel()) if panel.trace.width else (x, low)

    ax.plot(*zigzag(stamps, "measured"), ".", color=MEASURED, markersize=4.5 if len(x) < 1000 else 3, markeredgewidth=0)
    ax.plot(*zigzag(x, "estimate"), color=panel.colour, linewidth=1.1 if len(x) < 1000 else 0.8)
    # The signal sets the scale. A vague start and its band are cut off, and far outliers stand at the edge.
    bottom, top = ax.get_ylim() if panel.channel < panel.trace.m else _settled_range(panel) or ax.get_ylim()
    band = panel.extremes("lower")[0], panel.extremes("upper")[1]
    ax.fill_between(x, *band, color=panel.colour, alpha=0.2, linewidth=0)
    where, outliers = zigzag(stamps, "outlier")
    ax.plot(where, np.clip(outliers, bottom, top), "x", color=OUTLIER, markersize=5, clip_on=False)
    ax.set_ylim(bottom, top)

    starts, ends = clock(panel.extremes("gap_start")[0]), clock(panel.extremes("gap_end")[1])
    spans = [(start, end - start) for start, end in zip(starts, ends, strict=True) if end > start]
    # A strip along the floor, since frequent gaps would otherwise paint over the whole panel.
    ax.broken_barh(spans, (0, 0.035), transform=ax.get_xaxis_transform(), color=GAP, linewidth=0.6)
    ax.set_title(panel.title, color=panel.colour)
    if panel.channel < panel.trace.m:
        _draw_verdict(ax, panel)
        for finding in panel.verdict.columns[panel.channel]:
            for run in finding.runs:
                start, end = clock(np.array([run.t, run.t + run.seconds]))
                ax.axvspan(start, end, color=DOUBT, alpha=0.25, linewidth=2, zorder=0)
    ax.margins(x=0.005)


def _draw_verdict(ax: Axes, panel: _Panel) -> None:
    doubted = panel.verdict.columns[panel.channel][0].trust <= Trust.CHECK
    ax.set_title(panel.verdict.label(panel.channel), loc="right", color=OUTLIER if doubted else "0.4", fontsize=9)


def _settled_range(panel: _Panel) -> tuple[float, float] | None:
    """Return the range of an estimate, and of its usual band, once the first few rows are past."""
    values = np.column_stack(panel.extremes("estimate"))
    values = values[~np.isnan(values[:, 0])]
    if not len(values := values[len(values) // 20 :]):
        return None
    widths = panel.extremes("upper")[1] - panel.extremes("lower")[0]
    margin = max(0.08 * np.ptp(values), np.median(np.nan_to_num(widths)))
    return (values.min() - margin, values.max() + margin) if margin > 1e-9 * np.abs(values).max() else None


def _draw_map(ax: Axes, north: _Panel, east: _Panel) -> None:
    ax.plot(east.middle("measured"), north.middle("measured"), ".", color=MEASURED, markersize=4, markeredgewidth=0)
    ax.plot(east.middle("estimate"), north.middle("estimate"), color=north.colour, linewidth=1.1)
    ax.scatter(east.middle("outlier"), north.middle("outlier"), 25, OUTLIER, marker="x", linewidths=1)
    places = np.column_stack([east.middle("estimate"), north.middle("estimate")])
    ax.ignore_existing_data_limits = True  # the track sets the scale, and not the outliers
    ax.update_datalim(places[~np.isnan(places[:, 0])])
    ax.set_aspect("equal", "datalim")
    ax.set(xlabel="metres east of the start", ylabel="metres north")
    ax.set_title(north.title, color=north.colour)
    _draw_verdict(ax, north)


def _draw_learning(part: SubFigure, panels: list[_Panel], clock: _Clock) -> None:
    gains, correlations = part.subplots(1, 2, width_ratios=[3, 2])
    for panel in panels:
        gains.plot(clock(panel.middle("time")), panel.middle("gain"), color=panel.colour, linewidth=1.1)
        _draw_correlation(correlations, panel, alone=len(panels) == 1)
    clock.label(gains)
    gains.set_title("Gain H K: the share of each innovation that the estimate takes")
    gains.set_ylim(bottom=min(0.0, gains.get_ylim()[0]))
    lasting = any(panel.trace.stream.correlated for panel in panels)
    remark = "error that lasts is expected here" if lasting else "white noise stays in the band"
    correlations.set(title="Autocorrelation of the innovations", xlabel=f"lag, in rows ({remark})")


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
        Patch(color=DOUBT, alpha=0.25, label="to check"),
    ]
