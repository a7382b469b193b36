"""A fitted plant in the terms of an engineer: its modes, and what each input does in the end."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.identification.plant import Fit, Plant

SETTLES = 1.0  # time constants that a log must span, or the mode cannot be told from an integrator
DRIVEN = 0.03  # of some step response, that a mode must make up to be the plant's and not a disturbance's
NUDGE = 1e-4  # standard errors, over which an effect's slope is taken


class Mode(NamedTuple):
    pole: complex
    """Of the continuous plant, a second. A pair is given once."""
    settles: bool
    """Whether it shows any decay, or growth, within the log."""
    driven: bool


class Dynamics(NamedTuple):
    """Effects are in the log's units, (m, p), each above its standard error."""

    modes: list[Mode]
    """The slowest first."""
    dead_times: list[float]
    steady: Array
    """How far one unit more of an input moves a channel, through the modes that settle."""
    rate: Array
    """How fast it moves it for ever, a second, through those that do not."""


def describe(fit: Fit, delays: tuple[int, ...], units: Array, rows: int, dt: float) -> Dynamics:
    """`units` turn the plant's effects into the log's."""
    poles, residues = _modes(fit.plant)
    logs = np.log(poles + 1e-300)
    settles = np.abs(logs) * rows > SETTLES
    shares = np.abs(residues) / np.maximum(np.abs(1 - poles), 1 / rows)[:, None, None]
    driven = (shares >= DRIVEN * shares.sum(axis=0)).any(axis=(1, 2)) | (not delays)
    modes = [
        Mode(log / dt, *map(bool, rest)) for log, *rest in zip(logs, settles, driven, strict=True) if log.imag >= 0
    ]

    def effects(plant: Plant) -> Array:
        poles, residues = _modes(plant)
        slow = np.count_nonzero(~settles)
        steady = (residues[slow:] / (1 - poles[slow:, None, None])).sum(axis=0)
        return np.array([steady.real, residues[:slow].sum(axis=0).real / dt]) * units

    best, scale = effects(fit.plant), np.sqrt(np.diag(fit.information)) + 1e-150
    sizes, axes = np.linalg.eigh(fit.information / scale / scale[:, None])
    steps = (axes / np.sqrt(np.maximum(sizes, 1e-12))).T / scale
    errors = np.linalg.norm([effects(fit.plant.moved(NUDGE * step)) - best for step in steps], axis=0) / NUDGE
    modes.sort(key=lambda mode: -mode.pole.real if mode.settles else -math.inf)
    return Dynamics(modes, [delay * dt for delay in delays], *np.stack([best, errors], axis=1))


def _modes(plant: Plant) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Return the poles, the nearest to 1 first, and each one's part of the impulse response."""
    poles, vectors = np.linalg.eig(plant.A)
    residues = (plant.H @ vectors).T[:, :, None] * (np.linalg.pinv(vectors) @ plant.B)[:, None]
    order = np.argsort(np.abs(np.log(poles + 1e-300 + 0j)))
    return poles[order] + 0j, residues[order] + 0j
