"""Try `correlated` on the first rows of a stream, before it is advised.

No truth is at hand, but later readings are. A rate that follows the sensor's slow error forecasts them badly.
"""

from typing import Any, NamedTuple

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model

FEWEST_ROWS = 200
AHEAD = 2, 32  # readings: a forecast that tests the level, and one that tests the rate
BETTER = 0.8  # the long forecast's error with the option, over that without
CALMER = 0.4  # the same for the changes of the rate from row to row
WORSE = 1.1, 2.0  # the same for the short forecast: its usual error, and its root mean square


class Outcome(NamedTuple):
    """For one column."""

    calming: float
    """The changes of the rate with the option, over those without."""
    gains: bool
    loses: bool


def try_correlated(model: Model, samples: dict[str, Any], settings: dict[str, Any]) -> list[Outcome]:
    """Return an outcome for each column, or none if nothing can be told. `samples` are the arguments of `run`."""
    if len(samples["y"]) < FEWEST_ROWS:
        return []
    try:
        results = [
            AdaptiveFilter(model, **settings | {"correlated": flag, "error_bars": False}).run(**samples)
            for flag in (False, True)
        ]
    except InputError:  # such as a learner that cannot go with it
        return []
    with np.errstate(all="ignore"):
        return [
            _compare(model, j, samples["t"], y, [result.state for result in results], results[0].outliers[:, j])
            for j, y in enumerate(samples["y"].T)
        ]


def _compare(model: Model, j: int, t: Array | None, y: Array, states: list[Array], rejected: Any) -> Outcome:
    rows = np.flatnonzero(np.isfinite(y) & ~rejected)
    if len(rows := rows[len(rows) // 10 :]) < FEWEST_ROWS / 2:
        return Outcome(1.0, False, False)
    periods = rows * 1.0 if t is None or np.isnan(t[rows]).any() else t[rows] / model.dt

    def errors(state: Array, ahead: int) -> Array:
        steps = round(min(max(float(np.median(periods[ahead:] - periods[:-ahead])), 1), 1e6))
        forecast = state[rows[:-ahead]] @ (model.H[j] @ np.linalg.matrix_power(model.A, steps))
        return np.asarray(np.abs(y[rows[ahead:]] - forecast))

    (near, far), (near_with, far_with) = ([errors(state, ahead) for ahead in AHEAD] for state in states)
    rate, rate_with = (np.abs(np.diff(x[rows] @ (model.H[j] @ model.A - model.H[j]))).mean() for x in states)
    ruined = not np.linalg.norm(near_with) <= WORSE[1] * np.linalg.norm(near)
    gains = bool(not ruined and far_with.mean() < BETTER * far.mean() and rate_with < CALMER * rate)
    loses = bool(not gains and (ruined or near_with.mean() > WORSE[0] * near.mean()))
    return Outcome(float(rate_with / rate) if gains else 1.0, gains, loses)
