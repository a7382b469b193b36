"""Track a robot by its wheel odometry, and by the range and bearing of one beacon at a time.

    python examples/beacons.py

The filter is given the two equations. It finds their slopes, and learns all the noise by itself.
"""

import numpy as np

from streamkf import AdaptiveFilter, Model, smooth

DT, N = 0.1, 2000
BEACONS = np.array([[-15.0, -10.0], [25.0, 0.0], [0.0, 30.0]])


def drive(x, u, dt):
    """The state is [east, north, heading], and the input [speed, rate of turn]."""
    return x + dt * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])


def sight(x, beacon):
    east, north = beacon - x[:2]
    return np.hypot(east, north), np.arctan2(north, east) - x[2]


def main():
    rng = np.random.default_rng(0)
    u, seen = np.column_stack([np.ones(N), 0.2 + 0.1 * np.sin(np.arange(N) / 90)]), BEACONS[rng.integers(3, size=N)]
    truth, reckoned = np.zeros((2, N, 3))
    for k in range(N - 1):
        truth[k + 1] = drive(truth[k], u[k] + rng.normal(scale=[0.1, 0.05]), DT)  # the wheels slip
        reckoned[k + 1] = drive(reckoned[k], u[k], DT)
    y = np.array([*map(sight, truth, seen)]) + rng.normal(scale=[0.3, 0.03], size=(N, 2))

    model = Model.nonlinear(drive, sight, start=[0, 0, 0], dt=DT, start_std=0.1, inputs=2, extras=2)
    f = AdaptiveFilter(model, wrap=[None, 2 * np.pi])
    live, whole = f.run(y, u, extra=seen), smooth(model, y, u, extra=seen, wrap=[None, 2 * np.pi])
    for name, found in ("odometry alone", reckoned), ("filtered", live.state), ("smoothed", whole.state):
        print(f"{name}: {np.sqrt(np.mean(np.sum((found - truth)[:, :2] ** 2, axis=1))):.3f} m")
    print("noise of range and bearing: {:.3f} m, {:.3f} rad".format(*np.sqrt(np.diag(f.noise().R))))


if __name__ == "__main__":
    main()
