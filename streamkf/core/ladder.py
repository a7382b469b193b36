"""The ladder: Kalman gains for a few shapes of diagonal Q, each at bandwidths that double from rung to rung."""

import math
from collections.abc import Callable

import numpy as np

from streamkf.core.arrays import Array
from streamkf.core.structure import reach
from streamkf.kernels.compiler.record import LANES

# A rung's bandwidth is log(det S / det R), less what an unstable A forces: about the inverse of its memory in samples.
BANDWIDTHS = 6.0 / 2.0 ** np.arange(LANES - 1, -1, -1)
TRIAL_LENGTHS = np.clip(60 / BANDWIDTHS, 200, 50_000)  # 60 memories tell a rung from its neighbours
HANDICAP = 2.0  # for each rung away from the untuned gain, up to three
QUIETER = {2: (1e-2, 1e-4), 3: (1e-3,)}  # for this many sources of noise, the shares at which each is also tried
LASTING = 1 - 1e-6  # a mode this close to the unit circle does not decay
SEARCH_STEPS, SEARCH_TOLERANCE = 20, 0.03  # in log bandwidth
LONGEST_JUMP = 8.0  # in log q

Solver = Callable[[Array], tuple[float, Array]]  # from diag Q to log(det S / det R) and diag P


def build(A: Array, H: Array, solve: Solver) -> tuple[Array, Array]:
    """Return one block's diagonals of Q and of P, each (shapes, states, rungs). The rows of H have length 1."""
    forced = 2 * float(np.log(np.maximum(np.abs(np.linalg.eigvals(A)), 1)).sum())
    q, P = np.zeros((2, len(shapes := _shapes(A, H)), len(A), LANES))
    for s, shape in enumerate(shapes):
        log_q, slope = 0.0, 0.5
        for rung in reversed(range(LANES)):
            previous = None
            for _ in range(SEARCH_STEPS):  # the secant method, in logarithms
                q[s, :, rung] = math.exp(log_q) * shape[:, rung]
                bandwidth, P[s, :, rung] = solve(q[s, :, rung])
                miss = math.log(max(bandwidth - forced, 1e-14) / BANDWIDTHS[rung])
                if abs(miss) < SEARCH_TOLERANCE:
                    break
                if previous:
                    slope = min(max((miss - previous[1]) / (log_q - previous[0]), 0.05), 1.0)
                previous = log_q, miss
                log_q -= min(max(miss / slope, -LONGEST_JUMP), LONGEST_JUMP)
    return q, P


def handicaps(A: Array, untuned: float) -> Array:
    """Return -2 log of each rung's prior chance, given the untuned filter's bandwidth.

    In a block that forgets quickly the outputs can hardly tell rungs apart, and chance must not pick an extreme one.
    """
    if untuned <= 0 or np.abs(np.linalg.eigvals(A)).max() > LASTING:
        return np.zeros(LANES)
    away = np.abs(np.arange(LANES) - np.abs(np.log(BANDWIDTHS / untuned)).argmin())
    return np.asarray(HANDICAP * np.minimum(away, 3), float)


def _shapes(A: Array, H: Array) -> list[Array]:
    """Return the patterns of diag Q, each (states, rungs), the likeliest first.

    The outputs may say little about a state that decays, so it always keeps the user's units, as in Q = I.
    States that do not decay show themselves in time, so for them the data can choose among several patterns.
    """
    n, drives = len(A), reach(A != 0)
    loops = drives & drives.T
    lasting = np.array([np.abs(np.linalg.eigvals(A[np.ix_(loop, loop)])).max() > LASTING for loop in loops])
    integrates = lasting & (drives & ~loops).any(axis=1)
    even = np.ones((n, LANES))
    shapes = [even * ~integrates[:, None], even] if integrates.any() else [even]
    if lasting.sum() > 1:
        seen = np.column_stack([_visibility(A, H, bandwidth) for bandwidth in BANDWIDTHS])
        level = seen[~lasting].max(axis=0, initial=0.0)
        shapes.append(np.where(lasting[:, None], np.where(level > 0, level, 1.0) / np.maximum(seen, 1e-300), 1.0))
    sources = {tuple(loop) for loop in loops[lasting & ~integrates]} | {tuple(~lasting)} - {(False,) * n}
    base = shapes[-1] * ~integrates[:, None]
    for source in sorted(sources):
        shapes += [base * np.where(source, share, 1.0)[:, None] for share in QUIETER.get(len(sources), ())]
    return shapes


def _visibility(A: Array, H: Array, bandwidth: float) -> Array:
    """Return how strongly noise on each state shows in the outputs, over one memory."""
    power = A / max(np.abs(np.linalg.eigvals(A)).max(), 1.0) * math.exp(-min(bandwidth, 1.0) / 2)
    gramian = H.T @ H
    for _ in range(max(math.ceil(math.log2(16 / bandwidth)), len(A).bit_length())):
        gramian, power = gramian + power.T @ gramian @ power, power @ power
    return np.diag(gramian)
