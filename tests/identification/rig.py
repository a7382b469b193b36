"""Plants whose truth is known."""

import numpy as np
from scipy.signal import cont2discrete, lfilter


def steps(rows, hold, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(0, 1, rows // hold + 1), hold)[:rows]


def noise(shape, seed=100):
    return np.random.default_rng(seed).normal(size=shape)


def response(numerator, denominator, u, delay=0):
    """Of a continuous plant that starts at rest, with time in rows."""
    b, a, _ = cont2discrete((numerator, denominator), 1.0)
    return lfilter(np.r_[np.zeros(delay), b[0]], a, u)


def step_response(model, rows):
    """Return (rows, m, p)."""
    x, readings = np.zeros_like(model.B), []
    for _ in range(rows):
        readings.append(model.H @ x)
        x = model.A @ x + model.B
    return np.array(readings)
