"""The panels of `--plot` that show an identified model's forecasts on rows that it did not learn from."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import SubFigure

from streamkf.core.arrays import Array
from streamkf.identification.trial import Trial
from streamkf.offline.run import LogRun
from streamkf.support.text import printable

MOST_PANELS = 4
MOST_POINTS = 5000
PRESET, FORECAST, INPUT = "#e0a030", "#1a8a4a", "#33475b"


class Forecasts(NamedTuple):
    title: str
    times: Array
    trial: Trial
    channel: int


def forecasts(run: LogRun) -> list[Forecasts]:
    def each() -> Iterator[Forecasts]:
        for name, (found, used, _, times) in run.streams.identified.items():
            if not isinstance(found, str) and (trial := found.trial):
                ahead = run.verdicts[name].span(trial.steps * found.model.dt)
                for j, column in enumerate(run.log.columns):
                    title = f"{column}, forecast {ahead} ahead on rows that the model did not learn from"
                    title = f"{name}: " * bool(name) + title + " (it is not used)" * (not used)
                    yield Forecasts(printable(title), times[trial.first :], trial, j)

    return list(each())[:MOST_PANELS]


def draw_forecasts(
    part: SubFigure, panels: list[Forecasts], inputs: list[str], clock: Callable[[Array], Array], measured: str
) -> Any:
    """Draw the panels, and below them the first stream's inputs. Return the lowest axes."""
    heights = [2] * len(panels) + [1] * bool(inputs)
    axes = list(part.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights).flat)
    for ax, (title, times, trial, j) in zip(axes, panels, strict=False):
        shown = np.s_[:: len(times) // MOST_POINTS + 1]
        x, (own, other) = clock(times[shown]), trial.errors[:, j]
        ax.plot(x, trial.y[shown, j], ".", color=measured, markersize=4, markeredgewidth=0)
        ax.plot(x, trial.forecast[shown, j], color=FORECAST, linewidth=1.2, label=f"identified: error {own:.3g}")
        label = f"{trial.presets[j]}: error {other:.3g}"
        ax.plot(x, trial.preset_forecast[shown, j], color=PRESET, linewidth=0.8, label=label, zorder=1)
        ax.set_title(title)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
        ax.margins(x=0.005)
    if inputs:
        _, times, trial, _ = panels[0]
        shown = np.s_[:: len(times) // MOST_POINTS + 1]
        u, title = trial.u[shown], "Inputs"
        if len(inputs) > 1:  # their units may be far apart
            u, title = (u - u.min(axis=0)) / np.maximum(np.ptp(u, axis=0), 1e-300), "Inputs, each over its own range"
        lines = axes[-1].step(clock(times[shown]), u, where="post", linewidth=1)
        lines[0].set_color(INPUT)
        axes[-1].set_title(title)
        names = list(map(printable, inputs))
        axes[-1].legend(lines, names, loc="lower right", bbox_to_anchor=(1, 1), ncols=6, frameon=False, borderaxespad=0)
    return axes[-1]
