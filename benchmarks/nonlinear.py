"""A nonlinear model's `step`, beside filterpy's extended filter with the same functions and numerical Jacobians.

filterpy is told the true noise and learns nothing. Its Jacobians are forward differences, which take the fewest calls.
"""

import sys
from functools import partial
from typing import NamedTuple

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.service_rig import print_table
from benchmarks.speed import race
from streamkf import AdaptiveFilter, Model

STEPS = 5000


def drive(x, u, dt):
    return [x[0] + dt * u[0] * np.cos(x[2]), x[1] + dt * u[0] * np.sin(x[2]), x[2] + dt * u[1]]


def sight(x, post):
    return [np.hypot(post[0] - x[0], post[1] - x[1]), np.arctan2(post[1] - x[1], post[0] - x[0]) - x[2]]


def swing(x, u, dt):
    speed = x[1] + dt * (u[0] - 9.8 * np.sin(x[0]) - 0.5 * x[1])
    return [x[0] + dt * speed, speed]


def turn(x, _, dt):
    east, north, heading, speed, rate = x
    return [east + dt * speed * np.cos(heading), north + dt * speed * np.sin(heading), heading + dt * rate, speed, rate]


class Scene(NamedTuple):
    model: Model
    q: list[float]  # deviations, of each state and of each reading
    r: list[float]
    u: np.ndarray
    extra: np.ndarray
    wrap: list[float | None] | None = None

    def simulate(self, rng):
        x, y = (
            np.tile(self.model.start, (len(self.u) + 1, 1)),
            rng.normal(scale=self.r, size=(len(self.u), len(self.r))),
        )
        for k, (u, extra) in enumerate(zip(self.u, self.extra, strict=True)):
            y[k] += self.model.read(x[k], extra)
            x[k + 1] = self.model.move(x[k], u, self.model.dt) + rng.normal(scale=self.q)
        return x[:-1], y


def scenes(steps, rng):
    k, nothing = np.arange(steps), np.zeros((steps, 0))
    odometry, posts = np.c_[np.ones(steps), 0.3 + 0.2 * np.sin(k / 70)], rng.uniform(-60, 60, (6, 2))
    robot = Model.nonlinear(drive, sight, [0, 0, 0], 0.1, 0.1, inputs=2, extras=2)
    pendulum = Model.nonlinear(swing, lambda x, _: [np.sin(x[0]), np.cos(x[0])], [1, 0], 0.02, 0.1, inputs=1)
    car = Model.nonlinear(turn, lambda x, _: x[:2], [0, 0, 0, 10, 0], 0.1, 0.1)
    return {
        "a pendulum": Scene(pendulum, [0, 0.02], [0.05, 0.05], 2.5 * np.sin(0.056 * k)[:, None], nothing),
        "a robot": Scene(robot, [0.01, 0.01, 0.003], [0.3, 0.02], odometry, posts[k % 6], [None, 2 * np.pi]),
        "a turning car": Scene(car, [0, 0, 0, 0.05, 0.005], [1, 1], nothing, nothing),
    }


def ours(scene, y, out):
    f = AdaptiveFilter(scene.model, wrap=scene.wrap)
    rows = y, *(each if each.size else [None] * len(y) for each in (scene.u, scene.extra))

    def work():
        for k, (reading, u, extra) in enumerate(zip(*rows, strict=True)):
            out[k] = f.step(reading, u, extra=extra).state

    return work


def filterpy(scene, y, out):
    model, steps = scene.model, 1e-6 * np.eye(scene.model.n)
    peer, angles = ExtendedKalmanFilter(model.n, model.m), np.flatnonzero(scene.wrap)
    peer.x, peer.P = model.start.copy(), np.diag(model.start_std**2)
    peer.Q, peer.R = np.diag(scene.q) ** 2, np.diag(scene.r) ** 2

    def linearise(function, x, *arguments):
        value = np.array(function(x, *arguments))
        return value, (np.array([function(point, *arguments) for point in x + steps]) - value).T / 1e-6

    def residual(reading, expected):
        e = reading - expected
        for j in angles:
            e[j] = (e[j] + np.pi) % (2 * np.pi) - np.pi
        return e

    def work():
        for k, (reading, u, extra) in enumerate(zip(y, scene.u, scene.extra, strict=True)):
            expected, H = linearise(model.read, peer.x, extra)
            peer.update(reading, lambda _, H=H: H, lambda _, expected=expected: expected, residual=residual)
            out[k] = peer.x
            moved, peer.F = linearise(model.move, peer.x, u, model.dt)
            peer.predict()
            peer.x = moved

    return work


def main(steps=STEPS):
    rng, rows = np.random.default_rng(0), []
    for name, scene in scenes(steps, rng).items():
        x, y = scene.simulate(rng)
        found = np.empty((2, *x.shape))
        own, peer = race(steps, partial(ours, scene, y, found[0]), partial(filterpy, scene, y, found[1]))
        errors = np.mean((found - x)[:, steps // 3 :] ** 2, axis=1)
        what = f"{name}, ({scene.model.n}, {scene.model.m})"
        rows.append((f"`step`, {what}", f"{own:.1f} µs", f"filterpy: {peer:.1f} µs", f"{peer / own:.2f} times as fast"))
        rows.append((f"Squared error, {what}", "", "filterpy, told the noise", f"{np.mean(errors[0] / errors[1]):.2f}"))
    print_table(rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
