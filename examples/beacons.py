"""Track a robot by its ranges to three beacons, with an H for each sample.

    python examples/beacons.py

A range is not linear in the position. Near the predicted state x̂ it nearly is, as in an extended Kalman filter:

    range ≈ |x̂ - beacon| + H (x - x̂),  where H is the unit vector from the beacon to x̂

So the filter is given that H, and the reading range - |x̂ - beacon| + H x̂. It learns each beacon's noise by itself.
"""

import numpy as np

from streamkf import AdaptiveFilter, Model

DT = 0.1
BEACONS = np.array([[0.0, 0.0], [40.0, 0.0], [20.0, 35.0]])
NOISE = np.array([0.2, 0.2, 1.0])  # metres; the filter is not told


def linearised(position):
    """Return the ranges from a position, and their H for the state [east, north, and the two velocities]."""
    ranges = np.linalg.norm(position - BEACONS, axis=1)
    return ranges, np.pad((position - BEACONS) / ranges[:, None], ((0, 0), (0, 2)))


def trilaterate(ranges):
    """Return the position that fits one set of ranges best, by Gauss-Newton steps."""
    position = BEACONS.mean(axis=0)
    for _ in range(5):
        expected, H = linearised(position)
        position = position + np.linalg.lstsq(H[:, :2], ranges - expected)[0]
    return position


def track(readings):
    """Return the positions, (N, 2), and the filter."""
    start = trilaterate(readings[0])
    # The model's own H only has to be a typical one, in which each range reads both coordinates.
    model = Model.from_continuous(np.eye(4, k=2), linearised(start)[1], DT)
    f = AdaptiveFilter(model, noise_input=np.eye(4)[:, 2:])
    positions, guess = [], np.r_[start, 0, 0]
    for ranges in readings:
        expected, H = linearised(guess[:2])
        state = f.step(ranges - expected + H @ guess, H=H).state
        positions.append(state[:2])
        guess = model.A @ state
    return np.array(positions), f


def main():
    t = np.arange(3000) * DT
    truth = np.column_stack([20 + 12 * np.sin(t / 9), 13 + 8 * np.sin(t / 5)])
    readings = np.linalg.norm(truth[:, None] - BEACONS, axis=2) + NOISE * np.random.default_rng(0).normal(
        size=(len(t), 3)
    )
    positions, f = track(readings)
    for name, found in (("each set of ranges alone", np.array([*map(trilaterate, readings)])), ("filtered", positions)):
        print(f"{name}: {np.sqrt(np.mean(np.sum((found - truth) ** 2, axis=1))):.2f} m")
    print("noise of each beacon:", *(f"{size:.2f}" for size in np.sqrt(np.diag(f.noise().R))))


if __name__ == "__main__":
    main()
