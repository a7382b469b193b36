"""The period of a cycle that keeps its shape, by least squares on its harmonics at the true times."""

import numpy as np
from scipy.optimize import minimize_scalar

from streamkf.choice.spectrum import averaged
from streamkf.choice.swing import BINS_A_CYCLE, MOST_BINS, fewest_digits
from streamkf.core.arrays import Array

CALENDAR = 86_400.0, 3600.0  # periods tend to be whole numbers of these
SLIP = 0.15  # cycles over the whole log, within which such a period is believed before the fit


def fit_period(t: Array, y: Array, near: float, harmonics: int) -> float:
    """Return the best period close to `near`. The log has one trend, and each of its cycles a level of its own."""
    t, y, counts = averaged(t, y, near / (BINS_A_CYCLE * harmonics))[: 2 * MOST_BINS].T
    span, starts = float(t[-1]), np.flatnonzero(np.diff(t // near, prepend=-1))

    def cost(period: float) -> float:
        angles = np.outer(2 * np.pi * t / period, np.arange(1, harmonics + 1))
        table = np.column_stack([np.cos(angles), np.sin(angles), t / span, y])
        levels = np.add.reduceat(table * counts[:, None], starts) / np.add.reduceat(counts, starts)[:, None]
        table = (table - levels.repeat(np.diff(starts, append=len(t)), axis=0)) * np.sqrt(counts)[:, None]
        residual = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
        return float(len(t) / 2 * np.log(residual @ residual + 1e-300))

    slip = minimize_scalar(lambda slip: cost(1 / (1 / near + slip / span)), bounds=(-0.2, 0.2), method="bounded").x
    period = float(1 / (1 / near + slip / span))
    for unit in CALENDAR:
        if (whole := round(period / unit) * unit) and abs(span / whole - span / period) < SLIP and whole < 50 * unit:
            return whole
    return fewest_digits(period, cost)
