"""First guesses by linear regression: each input's dead time, and a plant of each order.

The plants come from SSARX (M. Jansson, "Subspace identification and ARX modeling", 2003), which allows feedback:

1. Fit a long ARX model.
2. With it, take from the future readings what the future inputs and readings explain. The rest is due to the state.
3. The state is the part of the past that correlates best with that rest, by canonical correlation analysis.
4. With the state known, H, and then A, B and L, are regressions.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from streamkf.core.arrays import Array
from streamkf.identification.plant import Plant
from streamkf.identification.record import Record, bridged, delayed

PASTS = 4, 20  # samples that the state is made from
DRIFTS = 0.002, 0.05, 1.0  # shares of an innovation that move the operating point
MOST_REGRESSORS = 120
ROWS_A_REGRESSOR = 5
FAINT = 1e-9  # a direction this much weaker than the strongest is rounding
LONGEST_DEAD_TIME = 500  # samples that are scanned
SPANS = 2, 5, 12  # samples over which an input may act once its dead time is over


def first_guesses(record: Record, most: int) -> Iterator[Plant]:
    """Yield plants of up to `most` states, for each length of the past and each speed of drift."""
    (rows, m), signals = record.y.shape, np.hstack([bridged(record.y), record.u])
    longest = max(min(MOST_REGRESSORS, rows // ROWS_A_REGRESSOR) // signals.shape[1], 1)
    changes = np.diff(signals, axis=0, prepend=signals[:1]) * ~record.starts[:, None]
    for drift in DRIFTS:
        steady = lfilter([1], [1, drift - 1], changes, axis=0)
        for past in sorted({min(past, longest) for past in PASTS} | {max(min(PASTS[-1], longest), -(-most // m))}):
            windows = sliding_window_view(steady, 2 * past, axis=0).transpose(0, 2, 1)
            for A, B, H, L, S in _ssarx(windows.reshape(len(windows), -1), past, m, most):
                yield Plant(A, B, H, L, np.vstack([L, drift * np.eye(m)]), S)


def _ssarx(windows: Array, past: int, m: int, most: int) -> Iterator[tuple[Array, ...]]:
    """Each window holds `past` samples of [y, u], and as many of the future."""
    # Every step is a regression among the columns, so the triangle of their QR factors can stand in for the rows.
    z = np.linalg.qr(windows - windows.mean(axis=0), mode="r") / math.sqrt(len(windows))
    width = z.shape[1] // (2 * past)
    now = past * width
    before, y, u = z[:, :now], z[:, now : now + m], z[:, now + m : now + width]
    arx = _regress(before, y)
    rest = [z[:, now + k :][:, :m] - z[:, now : now + k] @ arx[now - k :] for k in range(0, now, width)]
    future = np.hstack(rest)
    basis = _whitening(before)
    weights = basis @ np.linalg.svd((before @ basis).T @ future @ _whitening(future), full_matrices=False)[0]
    for n in range(1, min(most, weights.shape[1]) + 1):
        x, following = before @ weights[:, :n], z[:, width : now + width] @ weights[:, :n]
        H = _regress(x, y).T
        e = y - x @ H.T
        A, B, L = np.split(_regress(np.hstack([x, u, e]), following).T, [n, n + width - m], axis=1)
        yield A, B, H, L, e.T @ e + FAINT**2 * np.eye(m)


def _regress(x: Array, y: Array) -> Array:
    return np.asarray(np.linalg.lstsq(x, y, rcond=FAINT)[0], float)


def _whitening(x: Array) -> Array:
    _, sizes, directions = np.linalg.svd(x, full_matrices=False)
    kept = sizes > FAINT * sizes[0]
    return np.asarray(directions[kept].T / sizes[kept])


def dead_times(record: Record) -> tuple[int, ...]:
    """Return the samples by which each input is best delayed in an ARX model, by the Bayesian information criterion."""
    y, u, (rows, m) = bridged(record.y), record.u, record.y.shape
    found, reach = [0] * u.shape[1], min(rows // 8, LONGEST_DEAD_TIME)
    past = max(min(SPANS[-1], rows // (4 * ROWS_A_REGRESSOR * (m + u.shape[1]))), 1)
    first = max(reach // 4, past)  # before the log, an input is taken to have had its first value
    for j in range(u.shape[1]):
        others = np.hstack([y, np.delete(delayed(u, found), j, axis=1)])
        known = sliding_window_view(others[first - past : -1], past, axis=0).reshape(rows - first, -1)
        basis = np.linalg.qr(np.column_stack([known, np.ones(len(known))]))[0]
        lags = sliding_window_view(np.pad(u[:-1, j], (reach + past, 0), "edge"), reach + past)[first:, ::-1]
        table = np.hstack([y[first:], lags])
        table -= basis @ (basis.T @ table)
        gram, costs = table.T @ table, {}
        gram[np.diag_indices_from(gram)] *= 1 + FAINT
        for span in {min(span, past) for span in SPANS}:
            for delay in range(reach + 1):
                own = slice(m + delay, m + delay + span)
                left = gram[:m, :m] - gram[:m, own] @ _regress(gram[own, own], gram[own, :m])
                price = m * span * math.log(rows) + 4 * math.log1p(delay)
                costs[delay, span] = len(table) * np.linalg.slogdet(left)[1] + price
        found[j] = min(costs, key=costs.__getitem__)[0]
    return tuple(found)
