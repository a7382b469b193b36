"""What a model knows beyond its matrices for one period."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamkf.core.arrays import Array

Rows = tuple[tuple[float, ...], ...]
_PRESET_STATES = {"level", "position", "velocity", "acceleration", "offset"}


@dataclass(frozen=True)
class Traits:
    """dx/dt = F x + B u + G w. Without F the model is discrete, and without G noise may enter any state."""

    F: Rows | None = None
    B: Rows | None = None  # if the model has inputs and this is None, it follows from the discrete B
    G: Rows | None = None
    quiet: tuple[bool, ...] = ()  # for each column of G: it is a slow change of shape, and takes no part in manoeuvres
    regression: bool = False
    correlated: bool = False
    extras: int | None = None  # only a nonlinear model has a number here: the length of its `extra`
    gps: bool = False  # the channels are a fix's place in space: see `gps.py`

    @classmethod
    def of(cls, F: ArrayLike, B: ArrayLike | None = None, G: ArrayLike | None = None) -> Self:
        """Return the traits of a continuous model."""
        return cls(_rows(F), None if B is None else _rows(B), None if G is None else _rows(G))

    @property
    def nonlinear(self) -> bool:
        """Whether the model is given as functions, or stands in for one that is."""
        return self.extras is not None

    def quiet_sources(self) -> tuple[bool, ...]:
        """Return `quiet` in full."""
        return self.quiet or (False,) * len(self.G[0] if self.G else ())


def _rows(matrix: ArrayLike) -> Rows:
    return tuple(map(tuple, (np.asarray(matrix, float) + 0.0).tolist()))


def recognise(A: Array, H: Array, dt: float, states: tuple[str, ...]) -> Traits:
    """Return the traits of the preset that has these matrices and names, if there is one."""
    from scipy.linalg import block_diag, expm, logm

    order, axes = len(A) // len(H), np.eye(len(H))
    if not {name.partition("_")[0] for name in states} <= _PRESET_STATES or len(A) % len(H):
        return Traits()
    candidates = [(np.eye(order, k=1), np.eye(order)[:, -1:])]
    if order in (2, 3) and abs(np.linalg.det(A[:2, :2])) > 1e-12:
        spring = np.array([[0, 1], np.real(logm(A[:2, :2]))[1] / dt])
        candidates.append((block_diag(spring, np.zeros((order - 2, order - 2))), np.eye(order)[:, 1:]))
    for F, G in candidates:
        if np.allclose(np.kron(axes, expm(F * dt)), A, rtol=1e-9, atol=1e-12 * np.abs(A).max()):
            return Traits.of(np.kron(axes, F), G=np.kron(axes, G))
    return Traits()
