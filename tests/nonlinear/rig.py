"""A robot among posts, and the textbook's extended Kalman filter, which is told the noise and the true Jacobians."""

from math import atan2, cos, hypot, pi, sin, tau
from typing import NamedTuple

import numpy as np

from streamkf import Model

DT, WRAP = 0.1, [None, tau]
Q, R = np.array([0.01, 0.01, 0.003]), np.array([0.3, 0.02])  # deviations
POSTS = np.array([[12.0, 3], [-8, 15], [-14, -9], [5, -16]])


def drive(x, u, dt):
    return x[0] + dt * u[0] * cos(x[2]), x[1] + dt * u[0] * sin(x[2]), x[2] + dt * u[1]


def sight(x, post):
    return hypot(post[0] - x[0], post[1] - x[1]), atan2(post[1] - x[1], post[0] - x[0]) - x[2]


def robot(move=drive, read=sight, start=(0, 0, 0), start_std=0.1):
    return Model.nonlinear(move, read, start, DT, start_std, inputs=2, extras=2, states=["east", "north", "heading"])


def turned(angle):
    return (angle + pi) % tau - pi


class Trip(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    u: np.ndarray
    t: np.ndarray
    extra: np.ndarray

    def given(self, rows=slice(None)):
        return {name: getattr(self, name)[rows] for name in self._fields[1:]}

    def error(self, state):
        return np.c_[(state - self.x)[:, :2], turned((state - self.x)[:, 2])]

    def over_oracle(self, state):
        """Return the mean squared error of the second half over the oracle's, as a mean over the states."""
        ours, best = (np.mean(self.error(each)[len(state) // 2 :] ** 2, axis=0) for each in (state, oracle(self)))
        return np.mean(ours / best)


def trip(count=1600, seed=0, intervals=DT):
    rng, x = np.random.default_rng(seed), np.zeros((count, 3))
    intervals = np.resize(intervals, count)
    t = np.cumsum(intervals)
    u, extra = np.c_[np.ones(count), 0.3 + 0.2 * np.sin(t / 7)], POSTS[np.arange(count) % len(POSTS)]
    for k in range(1, count):
        x[k] = drive(x[k - 1], u[k - 1], intervals[k]) + Q * np.sqrt(intervals[k] / DT) * rng.normal(size=3)
    y = np.array([*map(sight, x, extra)]) + R * rng.normal(size=(count, 2))
    return Trip(x, np.c_[y[:, 0], turned(y[:, 1])], u, t, extra)


def oracle(run, smoothed=False):
    x, P, states, steps = np.zeros(3), 0.01 * np.eye(3), [], []
    for k, (y, post) in enumerate(zip(run.y, run.extra, strict=True)):
        if k:
            dt, u, A = run.t[k] - run.t[k - 1], run.u[k - 1], np.eye(3)
            A[:2, 2] = -dt * u[0] * sin(x[2]), dt * u[0] * cos(x[2])
            x, cross, P = np.array(drive(x, u, dt)), P @ A.T, A @ P @ A.T + np.diag(Q**2) * dt / DT
            steps.append((cross @ np.linalg.inv(P), x))
        if not np.isnan(y).any():
            (east, north), e = post - x[:2], y - sight(x, post)
            far = hypot(east, north)
            H = np.array([[-east / far, -north / far, 0], [north / far**2, -east / far**2, -1]])
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(R**2))
            x, P = x + K @ [e[0], turned(e[1])], P - K @ H @ P
        states.append(x)
    for k, (C, predicted) in reversed(list(enumerate(steps))) if smoothed else ():  # Rauch, Tung and Striebel
        states[k] = states[k] + C @ (states[k + 1] - predicted)
    return np.array(states)
