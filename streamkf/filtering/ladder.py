"""The ladder: for each rung, the process noise that gives a Kalman filter that rung's bandwidth."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.core.structure import reach
from streamkf.kernels.bank.ladder import BANDWIDTHS, DECAYING, FIRST_RUNG, INTEGRATING, LASTING

NO_DECAY = 1 - 1e-6  # a mode this close to the unit circle lasts
SEARCH_STEPS, SEARCH_TOLERANCE = 20, 0.03  # in log bandwidth
LONGEST_JUMP = 8.0  # in log q
TRACE = 1e-6  # the share kept of a source that takes no part: an undriven cycle would have no steady state
VAGUE_RUNG = len(BANDWIDTHS) - 3  # a fast filter, whose S is about 3 R

Solver = Callable[[Array], tuple[float, Array]]  # from q to log(det S / det R) and diag P


def roles(A: Array, G: Array, stated: bool) -> NDArray[np.int64]:
    """Say of each column of G whether it enters states that decay, that last, or that only sum up others.

    Noise that the user has `stated` is never taken for the last kind, which is usually small or none.
    """
    drives = reach(A != 0)
    loops = drives & drives.T
    lasting = np.array([np.abs(np.linalg.eigvals(A[np.ix_(loop, loop)])).max() > NO_DECAY for loop in loops], bool)
    integrates = lasting & (drives & ~loops).any(axis=1) & (not stated)
    return np.array(
        [INTEGRATING if integrates[g].all() else LASTING if lasting[g].any() else DECAYING for g in G.T != 0]
    )


def build(A: Array, H: Array, units: Array, role: NDArray[np.int64], solve: Solver) -> tuple[Array, Array]:
    """Return each source's q, (sources, lanes), and the error variances of a fast rung.

    The rows of H have length 1, and `units` holds the Q of each source for q = 1.
    """
    forced = 2 * float(np.log(np.maximum(np.abs(np.linalg.eigvals(A)), 1)).sum())
    q, variances = np.zeros((len(units), len(BANDWIDTHS))), np.ones(len(A))
    log_q, slope = 0.0, 0.5
    for rung in reversed(range(FIRST_RUNG, len(BANDWIDTHS))):
        shape, previous = _shape(A, H, units, role, BANDWIDTHS[rung]), None
        for _ in range(SEARCH_STEPS):  # the secant method, in logarithms
            q[:, rung] = math.exp(log_q) * shape
            bandwidth, diagonal = solve(q[:, rung] * np.where(role == INTEGRATING, TRACE, 1.0))
            miss = math.log(max(bandwidth - forced, 1e-14) / BANDWIDTHS[rung])
            if abs(miss) < SEARCH_TOLERANCE:
                break
            if previous:
                slope = min(max((miss - previous[1]) / (log_q - previous[0]), 0.05), 1.0)
            previous = log_q, miss
            log_q -= min(max(miss / slope, -LONGEST_JUMP), LONGEST_JUMP)
        if rung == VAGUE_RUNG:
            variances = np.where(diagonal > 1e-30 * diagonal.max(), diagonal, 1.0)
    q[:, :FIRST_RUNG] = q[:, [FIRST_RUNG]]
    return q, variances


def _shape(A: Array, H: Array, units: Array, role: NDArray[np.int64], bandwidth: float) -> Array:
    """Return the proportions of q in which all sources show equally in the outputs, over one memory.

    The outputs may say little about a state that decays, so those keep the user's units, as in Q = I.
    """
    power = A / max(np.abs(np.linalg.eigvals(A)).max(), 1.0) * math.exp(-min(bandwidth, 0.3) / 2)
    gramian = H.T @ H
    for _ in range(max(math.ceil(math.log2(16 / bandwidth)), len(A).bit_length())):
        gramian, power = gramian + power.T @ gramian @ power, power @ power
    seen = np.maximum(np.tensordot(units, gramian), 1e-300)
    loudest = seen[role == DECAYING].max(initial=0.0)
    return np.asarray(1 / np.where(role == DECAYING, loudest, seen))
