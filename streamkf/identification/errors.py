"""The one compiled loop of a fit: a Kalman filter's errors of prediction, with their derivatives."""

import math

import numpy as np
from numba import types

from streamkf.core.arrays import Array
from streamkf.kernels.compiler.jit import Entry, inlined


def prediction_errors(
    rows: Array, A: Array, H: Array, B: Array, L: Array, first: Array, columns: int
) -> tuple[Array, Array]:
    """Filter rows [y, u, the variance of u, a stretch starts] with the state z = [x, d, e], at first N(0, `first`).

    Return the whitened errors, (N, m, columns), and their variances, (N, m). Any further columns are the derivatives
    by the steps of `Plant.moved`, with the gains held. A missing reading has the error 0 and the variance 1.
    """
    m, size = len(H), len(first)
    given = rows, np.hstack([A, L]), np.hstack([H, np.eye(m)]), B, np.pad(first, ((0, 0), (0, columns)))
    errors, variances = np.zeros((len(rows) * m, columns)), np.ones((len(rows), m))
    _entry.load()(*map(np.ascontiguousarray, given), *np.zeros((2, size + 1, size + columns)), errors, variances)
    return errors.reshape(-1, m, columns), variances


@inlined
def _combine(out: Array, weights: Array, W: Array) -> None:
    for c in range(len(out)):
        out[c] = 0.0
    for i in range(len(weights)):
        for c in range(len(out) * (weights[i] != 0)):
            out[c] += weights[i] * W[i, c]


def _filter(
    rows: Array, move: Array, read: Array, B: Array, first: Array, W: Array, V: Array, errors: Array, variances: Array
) -> int:
    """W is P, z and the derivatives of z, side by side. V is room. Their last rows are [P h, h z - y] and H x."""
    (size, width), (n, p), m = first.shape, B.shape, len(read)
    k, seen, own = n + m, W[size], V[size]
    for t in range(len(rows)):
        for i in range(size * (rows[t, m + 2 * p] > 0)):
            for c in range(width):
                W[i, c] = first[i, c]
        for j in range(m):
            if math.isnan(rows[t, j]):
                continue
            _combine(seen, read[j], W)
            seen[size] -= rows[t, j]
            for other in range(m * (width > size + 1)):
                for i in range(n):
                    seen[width - m * m + j * m + other] += read[other, i] * W[i, size]
            _combine(own[:1], seen[:size], read[j:].T)
            variances[t, j], scale = own[0], 1 / math.sqrt(own[0])
            for c in range(width):
                seen[c] *= scale
            for i in range(size):
                for c in range(width):
                    W[i, c] -= seen[i] * seen[c]
            for c in range(size, width):
                errors[t * m + j, c - size] = seen[c]

        for i in range(k):
            _combine(V[i], move[i], W)
        for j in range(m * (width > size + 1)):
            _combine(own[j : j + 1], read[j, :n], W[:, size:])
            for i in range(k):
                V[i, size + 1 + n * (m + p) + i * m + j] += W[k + j, size]
        for i in range(n):
            for j in range(p):
                V[i, size] += B[i, j] * rows[t, m + j]
            for j in range((m + p) * (width > size + 1)):
                V[i, size + 1 + i * (m + p) + j] += own[j] if j < m else rows[t, j]
        for i in range(size):
            for c in range(size, width):
                W[i, c] = V[i, c]
            for c in range(i + 1):  # P = move P moveᵀ + B var(u) Bᵀ, beside S
                total = first[i, c] if i >= k else 0.0
                for j in range(size * (i < k)):
                    total += V[i, j] * move[c, j]
                for j in range(p * (i < n)):
                    total += B[i, j] * rows[t, m + p + j] * B[c, j]
                W[i, c] = W[c, i] = total if abs(total) > 1e-100 else 0.0  # denormal numbers are slow
    return 0


_entry = Entry(_filter, (types.Array(types.float64, 2, "C"),) * 9)
