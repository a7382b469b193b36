"""The frequency and damping of a swing on a wandering level, by maximum likelihood, at any times.

The search needs the likelihood some hundreds of times, each for other matrices and with no learning, so it has a small
recursion of its own. With time in radians of the natural frequency, and z the damping ratio:

    swing'' + 2 z swing' + swing = force        level' = trend + noise        y = swing + level + sensor noise
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from streamkf.choice.spectrum import Peak, averaged
from streamkf.core.arrays import Array
from streamkf.kernels.compiler.jit import Entry

STATES = 4  # swing, its rate, level, trend
BINS_A_CYCLE = 24  # readings closer together than that are averaged, which also whitens error that lasts
MOST_BINS = 5000
DAMPINGS = 1e-7, 0.95
ROUNDING = 0.25  # nats that a figure of fewer digits may cost
VAGUE = 1e4  # the start's variance, over that of the readings
_X, _GAIN, _SUMS = STATES, STATES + 1, STATES + 2  # rows of the work table, below P


def _filter(given: Array, samples: Array, work: Array) -> int:
    """Filter rows [t, y, readings averaged], and add up e² / S and log S. The sensor's variance is 1."""
    omega, z, force, drift = given[0], given[1], given[2], given[3]
    P, x, gain, sums, ringing = work, work[_X], work[_GAIN], work[_SUMS], math.sqrt(1 - z * z)
    stationary, last, a, b, c, d = force / (4 * z), 0.0, 1.0, 0.0, 0.0, 1.0
    for k in range(len(samples)):
        h = omega * (samples[k, 0] - samples[max(k - 1, 0), 0])
        if abs(h - last) > 1e-9 * h:
            decay, last = math.exp(-z * h), h
            cos, b = decay * math.cos(ringing * h), decay * math.sin(ringing * h) / ringing
            a, c, d = cos + z * b, -b, cos - z * b
        for i in range(STATES + 1):  # x is the row below P
            P[i, 0], P[i, 1], P[i, 2] = a * P[i, 0] + b * P[i, 1], c * P[i, 0] + d * P[i, 1], P[i, 2] + h * P[i, 3]
        for i in range(STATES):
            P[0, i], P[1, i], P[2, i] = a * P[0, i] + b * P[1, i], c * P[0, i] + d * P[1, i], P[2, i] + h * P[3, i]
        P[0, 0] += stationary * max(1 - a * a - b * b, 0.0)
        P[1, 1] += stationary * max(1 - c * c - d * d, 0.0)
        P[0, 1] = P[1, 0] = P[0, 1] - stationary * (a * c + b * d)
        P[2, 2] += drift * h
        for i in range(STATES):
            gain[i] = P[0, i] + P[2, i]
        e, S = samples[k, 1] - x[0] - x[2], gain[0] + gain[2] + 1 / samples[k, 2]
        for i in range(STATES):
            x[i] += gain[i] * e / S
            for j in range(i + 1):
                P[i, j] = P[j, i] = P[i, j] - gain[i] * gain[j] / S
        if k >= STATES:
            sums[0] += e * e / S
            sums[1] += math.log(S)
    return 0


_entry = Entry(_filter)


def misfit(samples: Array, frequency: float, damping: float, force: float, drift: float, loudness: float) -> float:
    """Return -log of the likelihood at the best overall scale, less a constant.

    `force`, `drift` and `loudness`, the readings' variance, are in units of the sensor's variance.
    """
    work, count = np.zeros((STATES + 3, STATES)), len(samples) - STATES
    work[:STATES] = VAGUE * loudness * np.eye(STATES)
    _entry.load()(np.array([2 * math.pi * frequency, damping, force, drift]), samples, work)
    squares, logs = work[_SUMS, :2]
    return float(count * math.log(squares / count) + logs) / 2 if 0 < squares < math.inf and logs == logs else 1e300


def fewest_digits(best: float, cost: Callable[[float], float]) -> float:
    """Round a fitted figure as far as its cost, in nats, allows."""
    allowed, rounded = cost(best) + ROUNDING, (float(f"{best:.{digits}g}") for digits in range(3, 12))
    return next((each for each in rounded if cost(each) <= allowed), best)


def fit_swing(t: Array, y: Array, peak: Peak, damping: float | None = None) -> tuple[float, float]:
    """Return the likeliest frequency and damping near a peak. A `damping` that is given stays."""
    samples = averaged(t, y, 1 / (BINS_A_CYCLE * peak.frequency))[:MOST_BINS]
    samples[:, 1] -= samples[0, 1]
    width = max(peak.width, 0.5 / (samples[-1, 0] - samples[0, 0])) / peak.frequency
    noise = np.mean(np.diff(samples[:, 1], 3) ** 2) / 20 * samples[:, 2].mean()
    loudness = min(max(samples[:, 1].var() / noise, 1.0), 1e8) if noise else 1e8

    def swing(point: Array) -> tuple[float, float]:
        fitted = math.exp(point[1]) if damping is None else min(max(damping, DAMPINGS[0]), DAMPINGS[1])
        return peak.frequency * math.exp(width * point[0]), fitted

    def cost(point: Array, frequency: float | None = None) -> float:
        natural, ratio = swing(point)
        return misfit(samples, frequency or natural, ratio, math.exp(point[2]), math.exp(point[3]), loudness)

    starts = [
        np.log([1.0, ratio, force, drift])
        for ratio in np.clip([width / 100, width], *DAMPINGS)
        for force in (1e-4, 1e-2, 1.0, 1e2, 1e4)
        for drift in (1e-4, 1e-1, 1e2)
    ]
    point, reach = min(starts, key=cost), min(8.0, 0.7 / width)
    bounds = np.array([(-reach, reach), np.log(DAMPINGS), (-25.0, 20.0), (-25.0, 20.0)])
    for size in (1.0, 0.5):  # twice, since a simplex may collapse early
        steps = size * np.array([min(0.5, reach), 2.0, 2.0, 2.0]) * np.where(point < bounds.mean(axis=1), 1, -1)
        options = {"initial_simplex": [point, *point + np.diag(steps)], "xatol": math.inf, "fatol": 0.01, "maxfev": 400}
        point = minimize(cost, point, method="Nelder-Mead", bounds=bounds, options=options).x
    frequency, ratio = swing(point)
    frequency = fewest_digits(frequency, lambda rounded: cost(point, rounded))
    if damping is None:  # one that takes under a tenth off the swing over the whole fit is none
        damping = float(f"{ratio:.3g}") * (ratio * 2 * math.pi * frequency * samples[-1, 0] > 0.1)
    return frequency, float(damping)
