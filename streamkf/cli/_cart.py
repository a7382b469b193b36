"""The signal of the demo and of the README's picture: a cart that rests and moves."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_discrete_are

from streamkf.core.arrays import Array
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model

DT = 0.02
NOISE = 1.0  # the sensor's deviation, in cm
REST, MOVE = (200, 400), 50  # samples
DISTANCE = 30, 90  # cm


class Cart:
    """`legs` are the rows of each rest with the move that ends it. `tuned` is the best that a fixed filter can do."""

    def __init__(self, seed: int, moves: int) -> None:
        rng, s = np.random.default_rng(seed), np.arange(1, MOVE + 1) / MOVE
        shapes = [np.r_[np.zeros(rng.integers(*REST)), s**3 * (10 - 15 * s + 6 * s * s)] for _ in range(moves)]
        steps = rng.uniform(*DISTANCE, moves) * (-1) ** np.arange(moves)
        starts, ends = np.cumsum(steps) - steps, np.cumsum([len(shape) for shape in shapes]).tolist()
        self.legs = [slice(end - len(shape), end) for end, shape in zip(ends, shapes, strict=True)]
        self.moving = np.concatenate(shapes) > 0
        self.truth: Array = np.concatenate([a + b * shape for a, b, shape in zip(starts, steps, shapes, strict=True)])
        self.y: Array = rng.normal(self.truth, NOISE)
        self.model = Model.constant_velocity(DT)
        self.tuned = min(map(self._fixed, np.logspace(0, 8, 33)), key=self.error)

    def _fixed(self, q: float) -> Array:
        A, H, push = self.model.A, self.model.H, np.array([DT * DT / 2, DT])
        P = solve_discrete_are(A.T, H.T, q * np.outer(push, push), NOISE**2)
        gain = A @ P[:, :1] / (P[0, 0] + NOISE**2)
        return AdaptiveFilter(self.model, gain, learn=False).run(self.y).state[:, 0]

    def error(self, positions: Array, rows: NDArray[np.bool_] | slice = slice(None)) -> float:
        """Return the RMS error over some rows."""
        return float(np.sqrt(np.mean((positions - self.truth)[rows] ** 2)))
