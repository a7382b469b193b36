"""A model's forecasts on rows that it did not learn from, beside those of the best preset."""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from streamkf.choice import channels
from streamkf.choice.contest import choose_axis
from streamkf.core.arrays import Array
from streamkf.filter import AdaptiveFilter
from streamkf.identification.record import held
from streamkf.model import Model
from streamkf.options import Options

LEAD_IN = 10_000  # rows before the trial, from which the filters learn their noise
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

    def errors(self) -> Array:
        """Return each channel's root mean square error: the model's above the preset's."""
        return np.asarray(np.sqrt(np.nanmean(self._squares(), axis=1)))

    @property
    def better(self) -> bool:
        """Whether the model clearly beats the presets."""
        with np.errstate(all="ignore"):
            (ours, theirs), (own, other) = self._squares(), self.errors()
            spells = np.array_split(np.nansum((theirs - ours) / other**2, axis=1), SPELLS)
            gains = np.array([spell.sum() for spell in spells])
            doubt = SURE * math.sqrt(2 * (np.minimum(gains, 0) ** 2).sum())
            return bool(np.log(own / other).mean() < math.log(BETTER) and gains.sum() > doubt)

    def _squares(self) -> Array:
        return (np.array([self.forecast, self.preset_forecast]) - self.y) ** 2


def try_out(model: Model, y: Array, u: Array, first: int, steps: int) -> Trial | None:
    """Forecast the rows from `first` on. Return None if a channel has too few readings there."""
    skipped, blank = max(first - LEAD_IN, 0), np.isnan(y).all(axis=1) & np.isnan(u).all(axis=1)
    y, u, start = y[skipped:], held(u)[skipped:], first - skipped
    # Where rows are lost, so are the inputs.
    fair = np.convolve(blank[skipped:], np.ones(steps))[start - 1 : len(y) - 1] <= steps / 2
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
