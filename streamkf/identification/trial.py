"""A model's forecasts on rows that it did not learn from, beside those of the best preset."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve

from streamkf.choice import channels
from streamkf.choice.contest import choose_axis
from streamkf.core.arrays import Array
from streamkf.filter import AdaptiveFilter
from streamkf.identification.record import held
from streamkf.model import Model
from streamkf.options import Options

LEAD_IN = 10_000  # rows before the trial, from which the filters learn their noise
AHEAD = 10  # rows that a forecast looks ahead, unless the plant is slower
SPELLS = 10
BETTER = 0.95  # times the preset's error
SURE = 2.0  # standard errors, judged by the spells that it loses


class Trial(NamedTuple):
    """Each row of a forecast was made `steps` rows before, with the inputs that came in between."""

    first: int
    """The row of the log at which the trial starts."""
    steps: int
    y: Array
    u: Array
    forecast: Array
    preset_forecast: Array
    presets: list[str]

    @property
    def squares(self) -> Array:
        return (np.array([self.forecast, self.preset_forecast]) - self.y) ** 2

    @property
    def errors(self) -> Array:
        """Each channel's root mean square error: the model's above the preset's."""
        return np.asarray(np.sqrt(np.nanmean(self.squares, axis=1)) + 1e-300)

    @property
    def idle(self) -> bool:
        """Whether there are inputs, and none of them moves."""
        return bool(self.u.size and not np.ptp(self.u, axis=0).any())

    @property
    def better(self) -> bool:
        """Whether the model clearly beats the presets."""
        (ours, theirs), (own, other) = self.squares, self.errors
        each_row = np.nansum((theirs - ours) / np.maximum(other**2, 1e-300), axis=1)
        gains = np.array([spell.sum() for spell in np.array_split(each_row, SPELLS)])
        doubt = SURE * math.sqrt(2) * math.hypot(*np.minimum(gains, 0))
        return bool((np.log(own) - np.log(other)).mean() < math.log(BETTER) and gains.sum() > doubt)


def try_out(model: Model, y: Array, u: Array, first: int, seconds: float) -> Trial | None:
    """Forecast the rows from `first` on, about so many seconds ahead. Return None if a channel has too few readings."""
    steps = min(max(round(seconds / model.dt), AHEAD), (len(y) - first) // 5 + 1, first // 2, LEAD_IN // 2)
    skipped, blank = max(first - LEAD_IN, 0), np.asarray(np.isnan(np.hstack([y, u])).all(axis=1))
    y, u, start = y[skipped:], held(u)[skipped:], first - skipped
    # Where rows are lost, so are the inputs.
    fair = uniform_filter1d(blank[skipped:] * 1.0, steps, origin=(steps - 1) // 2)[start - 1 : -1] <= 0.5
    scored = np.where(fair[:, None], y[start:], np.nan)
    if min(np.count_nonzero(~np.isnan(part), axis=0).min() for part in (scored, y[:start])) < SPELLS:
        return None
    presets, columns = [], []
    for j, channel in enumerate(channels(y[:start], None, None, model.dt, Options())):
        axis, own = choose_axis(channel), y[:, [j]]
        rivals = {
            axis.preset: _forecasts(axis.model(model.dt), own, u[:, :0], start, steps)[:, 0],
            "the last reading": held(own)[start - steps : -steps, 0],
        }
        presets.append(min(rivals, key=lambda name: np.nanmean((rivals[name] - scored[:, j]) ** 2)))
        columns.append(rivals[presets[-1]])
    return Trial(first, steps, scored, u[start:], _forecasts(model, y, u, start, steps), np.transpose(columns), presets)


def _forecasts(model: Model, y: Array, u: Array, start: int, steps: int) -> Array:
    """Return for each row from `start` on what the live filter expected of it, `steps` rows before."""
    state = AdaptiveFilter(model).run(y, u if model.p else None).state[start - steps : -steps]
    reach = [model.H]
    for _ in range(steps):
        reach.append(reach[-1] @ model.A)
    forecast = state @ reach.pop().T
    if model.B is not None:
        pushes = np.array(reach) @ model.B
        forecast += fftconvolve(u[start - steps : -1, None], pushes, axes=0)[steps - 1 :][: len(state)].sum(axis=2)
    return np.asarray(forecast)
