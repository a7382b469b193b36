"""Q, R and P from the learned gain.

For any stable L, with X the error covariance that it gives:

    X = A_L X A_Lᵀ + Q + L R Lᵀ        S = H X Hᵀ + R        and, where L is the Kalman gain,  L S = A X Hᵀ

These are linear in Q and R. With Q = G diag(q) Gᵀ, q ≥ 0 and R are fitted to them by least squares,
each equation weighted by how well the data determine it.
"""

import numpy as np

from streamkf.core.arrays import Array
from streamkf.kernels.memory import Memory
from streamkf.model import Model
from streamkf.results import Noise

RANK_TOLERANCE = 1e-7
MOST_DOUBT = 0.25  # the standard error of a variance, relative to the largest value that it could have
MOST_DOUBT_OF_R = 0.1  # the standard error of R, relative to R itself
LONGEST_SUM = 48  # doublings


def estimate_noise(f: Memory, model: Model, G: Array | None) -> Noise:
    """Fit q and R to the filter's L and S. All is NaN if garbage has left those beyond the range of a double."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            return _fit(f, model, G)
    except (FloatingPointError, ValueError, RuntimeError):
        Q, R, P, predicted = (np.full((size, size), np.nan) for size in (model.n, model.m, model.n, model.n))
        return Noise(Q, R, P, predicted, False)


def _fit(f: Memory, model: Model, G: Array | None) -> Noise:
    from scipy.optimize import nnls

    # Work in units in which every state's error is of size 1, and the innovations are white.
    K, C, n, m = f.gain.Kt.T, f.spread.C, model.n, model.m
    units = np.sqrt(f.learner.variance + np.einsum("ij,jk,ik->i", K, f.spread.S, K))[:, None]
    A, H, L = model.A * units.T / units, f.spread.WH * units.T, f.gain.Lt.T @ C / units
    inputs = np.eye(n) if G is None else G / units
    closed, k = A - L @ H, inputs.shape[1]

    # One unknown for each q, and for each entry of R's upper triangle.
    upper = np.triu_indices(m)
    R = np.zeros((k + len(upper[0]), m, m))
    R[np.arange(k, len(R)), *upper] = R[np.arange(k, len(R)), *upper[::-1]] = 1.0
    Q = np.zeros((len(R), n, n))
    Q[:k] = inputs.T[:, :, None] * inputs.T[:, None, :]
    X = _lyapunov(closed, Q + L @ R @ L.T)
    values, vectors = np.linalg.eigh(_lyapunov(closed.T, H.T @ H))
    weight = (vectors * np.sqrt(np.maximum(values, 0))).T
    gain_rows = (weight @ (closed @ X @ H.T - L @ R)).reshape(len(R), -1)
    cov_rows = (H @ X @ H.T + R).reshape(len(R), -1) / np.sqrt(2)
    system = np.hstack([gain_rows, cov_rows]).T
    target = np.concatenate([np.zeros(n * m), np.eye(m).ravel() / np.sqrt(2)])
    size = np.maximum(np.linalg.norm(system, axis=0), 1e-150)
    system /= size

    # Only q and R's diagonal have a sign; the other entries enter twice, once with each.
    free = k + np.flatnonzero(upper[0] != upper[1])
    both = nnls(np.hstack([system, -system[:, free]]), target, maxiter=100 * len(R))[0]
    fit = both[: len(R)]
    fit[free] -= both[len(R) :]
    fit /= size

    # Each equation has a standard error of 1 / √N. R is never reported as smaller than its own.
    _, strengths, directions = np.linalg.svd(system, full_matrices=False)
    precision = strengths * np.sqrt(f.spread.evidence.min())
    determined = len(strengths) == len(R) and strengths[-1] > RANK_TOLERANCE and precision[-1] * MOST_DOUBT > 1
    errors = np.linalg.norm(directions / np.maximum(precision, 1 / MOST_DOUBT)[:, None], axis=0) / size
    doubt = errors[k:].max() if determined else 1 / np.sqrt(1 + f.spread.evidence.min())
    values, vectors = np.linalg.eigh(np.tensordot(fit, R, 1))
    white_R = (vectors * np.maximum(values, doubt)) @ vectors.T
    identifiable = determined and doubt < MOST_DOUBT_OF_R * values[0]
    white_Q = np.tensordot(fit, Q, 1)
    predicted = _lyapunov(closed, white_Q + L @ white_R @ L.T) * units * units.T
    sensor, kept = C @ white_R @ C.T, np.eye(n) - K @ model.H
    filtered = kept @ predicted @ kept.T + K @ sensor @ K.T
    return Noise(white_Q * units * units.T, sensor, filtered, predicted, bool(identifiable))


def refresh_bars(f: Memory, model: Model, G: Array | None) -> None:
    """Give the kernels the steady variances for their error bars."""
    bars, Kt, S = f.bars, f.gain.Kt, f.spread.S
    bars.Kt[:], bars.S[:], bars.stale = Kt, np.diag(S), False
    if f.spread.evidence.any():
        bars.variance[:] = np.diag(estimate_noise(f, model, G).P)


def _lyapunov(F: Array, X: Array) -> Array:
    """Return the sum of F^k X (Fᵀ)^k, for a whole stack of X at once."""
    for _ in range(LONGEST_SUM):
        X, F = X + F @ X @ F.T, F @ F
        if np.vdot(F, F) < 1e-18:
            break
    return X
