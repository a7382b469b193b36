"""Q, R and P from the learned gain.

For any stable L, with X the error covariance that it gives:

    X = A_L X A_Lᵀ + Q + L R Lᵀ        S = H X Hᵀ + R        and, where L is the Kalman gain,  L S = A X Hᵀ

These are linear in Q and R. With Q = G diag(q) Gᵀ, q ≥ 0 and R are fitted to them by least squares,
each equation weighted by how well the data determine it.
"""

import numpy as np

from streamkf.core.arrays import Array
from streamkf.kernels.bank.filters import SCALE_MEMORY
from streamkf.kernels.bank.ladder import FIRST_RUNG
from streamkf.kernels.memory import Block, Memory
from streamkf.model import Model
from streamkf.results import Noise

RANK_TOLERANCE = 1e-7
MOST_DOUBT = 0.25  # the standard error of a variance, relative to the largest value that it could have
MOST_DOUBT_OF_R = 0.1  # the standard error of R, relative to R itself
EXACT = 1e8  # samples that a gain counts for when it is only to be explained
LONGEST_SUM = 48  # doublings


def estimate_noise(f: Memory, model: Model, G: Array | None) -> Noise:
    """Return the noise of a published memory: the banks' own, or else a fit to L and S.

    All is NaN if garbage has left those beyond the range of a double.
    """
    if G is None and not f.form.fixed and f.settings.learns_gain:
        with np.errstate(all="ignore"):
            return _gather(f, model)
    sources = _sources(f, model) if G is None else G.T[:, :, None] * G.T[:, None, :]
    found = _try_fit(model.A, model.H, f.gain.Kt.T, f.gain.Lt.T, f.covariance.C, sources, f.covariance.evidence.min())
    if found:
        return found[0]
    Q, R, P, predicted = (np.full((size, size), np.nan) for size in (model.n, model.m, model.n, model.n))
    return Noise(Q, R, P, predicted, False)


def _sources(f: Memory, model: Model) -> Array:
    sources = []
    for block in f.children():
        for unit in block.plant.U:
            sources.append(np.zeros((model.n, model.n)))
            sources[-1][np.ix_(block.plant.states, block.plant.states)] = unit
    return np.array(sources)


def _gather(f: Memory, model: Model) -> Noise:
    """Put together what the banks have learned. A lasting error counts in R with its whole variance."""
    (Q, P, predicted), R, identifiable = np.zeros((3, model.n, model.n)), np.zeros(model.m), True
    for block in f.children():
        states, channels, lead = block.plant.states, block.plant.channels, block.weights.lead
        inside, steady, theta, scale = (
            np.ix_(states, states),
            block.riccati,
            block.noise.theta,
            block.progress.mean_scale if block.progress.calm > SCALE_MEMORY else 1 / block.filters.precision[lead],
        )
        (m, d), g, k = steady.H.shape, len(block.plant.role), len(block.filters.q)
        R[channels] = scale * (theta[k : k + m] + (theta[g:k] if k > g else 0)) * f.readings.deviation[channels] ** 2
        if block.plant.regression:
            Q[inside], P[inside] = scale * np.diag(theta[:g]), scale * block.filters.P[:d, :d, lead]
            predicted[inside] = P[inside] + Q[inside]
        else:
            Q[inside], predicted[inside] = scale * steady.Q, scale * steady.P
            P[inside] = scale * (steady.P - steady.Kt.T @ steady.HP)
        identifiable &= is_identifiable(block)
    return Noise(Q, np.diag(R), P, predicted, identifiable)


def is_identifiable(block: Block) -> bool:
    """Tell whether a bank knows its noise. A variance is known if its logarithm is, or if it is too small to show."""
    information, g, m = block.noise.information, len(block.plant.role), len(block.plant.channels)
    doubt = np.sqrt(np.diag(np.linalg.inv(information + RANK_TOLERANCE * np.eye(len(information)))))
    known = (doubt < 2 * MOST_DOUBT) | (doubt**2 * np.diag(information) < 1 / MOST_DOUBT_OF_R)
    return bool(known.all() and (doubt[g : g + m] < MOST_DOUBT_OF_R).all())


def fit_block(f: Memory, block: Block, model: Model) -> None:
    """Give a block's bank the q and r that explain its part of the constant gain and S."""
    plant, theta, k = block.plant, block.noise.theta, len(block.filters.q)
    states, channels, g = plant.states, plant.channels, len(plant.role)
    if not (len(states) and len(channels)) or plant.regression:
        return
    K, L = (gain[np.ix_(channels, states)].T for gain in (f.gain.Kt, f.gain.Lt))
    C = np.linalg.cholesky(f.covariance.S[np.ix_(channels, channels)])
    if found := _try_fit(model.A[np.ix_(states, states)], plant.H, K, L, C, plant.U, EXACT):
        r = np.diag(found[0].R)
        theta[:g] = np.maximum(found[1], plant.ladder[:, FIRST_RUNG] * (r / plant.reach).min() / 100)
        theta[k : k + len(r)] = r
        if k > g:  # a gain says nothing of how the sensor's error divides
            theta[g:k] = theta[k : k + len(r)] = r / 2


def _try_fit(
    A: Array, H: Array, K: Array, L: Array, C: Array, sources: Array, samples: float
) -> tuple[Noise, Array] | None:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            return _fit(A, H, K, L, C, sources, samples)
    except (FloatingPointError, ValueError, RuntimeError):
        return None


def _fit(A: Array, H: Array, K: Array, L: Array, C: Array, sources: Array, samples: float) -> tuple[Noise, Array]:
    """Return the noise, and its q."""
    from scipy.optimize import nnls

    # Work in units in which the innovations are white, and an error of 1 in any state shows in them equally.
    (m, n), k, kept, white_H = H.shape, len(sources), np.eye(len(A)) - K @ H, np.linalg.solve(C, H)
    shown = np.diag(_lyapunov((A - L @ H).T, white_H.T @ white_H))
    units = 1 / np.sqrt(np.where(shown > 0, shown, 1.0))[:, None]
    A, H, L = A * units.T / units, white_H * units.T, L @ C / units
    closed = A - L @ H

    # One unknown for each q, and for each entry of R's upper triangle.
    upper = np.triu_indices(m)
    R = np.zeros((k + len(upper[0]), m, m))
    R[np.arange(k, len(R)), *upper] = R[np.arange(k, len(R)), *upper[::-1]] = 1.0
    Q = np.zeros((len(R), n, n))
    Q[:k] = sources / units / units.T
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
    precision = strengths * np.sqrt(samples)
    determined = len(strengths) == len(R) and strengths[-1] > RANK_TOLERANCE and precision[-1] * MOST_DOUBT > 1
    errors = np.linalg.norm(directions / np.maximum(precision, 1 / MOST_DOUBT)[:, None], axis=0) / size
    doubt = errors[k:].max() if determined else 1 / np.sqrt(1 + samples)
    values, vectors = np.linalg.eigh(np.tensordot(fit, R, 1))
    white_R = (vectors * np.maximum(values, doubt)) @ vectors.T
    identifiable = determined and doubt < MOST_DOUBT_OF_R * values[0]
    white_Q = np.tensordot(fit, Q, 1)
    predicted = _lyapunov(closed, white_Q + L @ white_R @ L.T) * units * units.T
    sensor = C @ white_R @ C.T
    filtered = kept @ predicted @ kept.T + K @ sensor @ K.T
    return Noise(white_Q * units * units.T, sensor, filtered, predicted, bool(identifiable)), fit[:k]


def refresh_bars(f: Memory, model: Model) -> None:
    """Give the kernels the steady variances for their error bars."""
    bars, Kt, S = f.bars, f.gain.Kt, f.covariance.S
    bars.Kt[:], bars.S[:], bars.stale = Kt, np.diag(S), False
    if f.form.fixed and f.covariance.evidence.any():
        bars.variance[:] = np.diag(estimate_noise(f, model, None).P)


def _lyapunov(F: Array, X: Array) -> Array:
    """Return the sum of F^k X (Fᵀ)^k, for a whole stack of X at once."""
    for _ in range(LONGEST_SUM):
        X, F = X + F @ X @ F.T, F @ F
        if np.vdot(F, F) < 1e-18:
            break
    return X
