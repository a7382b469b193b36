"""A fitted plant in the terms of an engineer: its modes, and what each input does in the end."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.identification.fit import Fit, Plant
from streamkf.identification.record import Record

DRIVEN = 0.03  # of some step response, that a mode must make up to be the plant's and not a disturbance's
SURE = 3.0  # standard errors, from which an effect is told from none
NUDGE = 1e-4  # standard errors, over which an effect's slope is taken

Complex = NDArray[np.complex128]


class Dynamics(NamedTuple):
    """Times are in seconds. Effects are in the log's units, (2, m, p): each above its standard error."""

    order: int
    poles: Complex
    """Of the continuous plant's modes that the inputs move, the slowest first. A pair is given once.

    A mode that is slower than the log is long cannot be told from an integrator, and has the pole 0.
    """
    dead_times: Array
    steady: Array
    """How far one unit more of an input moves a channel, through the modes that are no integrators."""
    rate: Array
    """How fast it moves it through those that are."""
    response_time: float
    """The longest dead time and the slowest mode together."""


def describe(fit: Fit, record: Record, dt: float) -> Dynamics:
    (poles, residues), rows, delays = _modes(fit.plant), len(record.y), np.array(fit.plant.delays)
    slow = np.count_nonzero(np.abs(np.log(poles)) * rows < 1)
    shares = np.abs(residues[slow:] / (1 - poles[slow:, None, None]))
    # An integrator's part of a step response has no end, so it counts for as long as the other mode takes.
    whole = shares.sum(axis=0) + np.abs(residues[:slow].sum(axis=0) / (1 - poles[slow:, None, None]))
    driven = (shares >= DRIVEN * whole.max(axis=2, keepdims=True, initial=0)).any(axis=(1, 2))
    poles[:slow] = 1.0

    def effects(plant: Plant) -> Array:
        poles, residues = _modes(plant)
        residues *= record.y_units[:, None] / record.u_units
        return np.real([(residues[slow:] / (1 - poles[slow:, None, None])).sum(0), residues[:slow].sum(0) / dt])

    best = effects(fit.plant)
    errors = np.linalg.norm([effects(fit.plant.moved(NUDGE * step)) - best for step in fit.axes(1e-12)], axis=0) / NUDGE
    driven = np.append(np.full(slow, (np.abs(best[1]) > SURE * errors[1]).any()), driven) | (not len(delays))
    logs = np.log(poles[driven & (poles.imag >= 0)])
    slowest = max((1 / abs(log) if log else rows / 100 for log in logs), default=0.0) + delays.max(initial=0)
    steady, rate = np.stack([best, errors], axis=1)
    return Dynamics(len(poles), logs / dt, delays * dt, steady, rate, slowest * dt)


def _modes(plant: Plant) -> tuple[Complex, Complex]:
    """Return the poles, the nearest to 1 first, and each one's part of the impulse response."""
    poles, vectors = np.linalg.eig(plant.A)
    residues = (plant.H @ vectors).T[:, :, None] * (np.linalg.pinv(vectors) @ plant.B)[:, None] + 0j
    order = np.argsort(np.abs(np.log(poles := poles + 1e-300 + 0j)))
    return poles[order], residues[order]
