"""Fit plants to a record: a subspace method guesses them, and the prediction-error method refines them.

    x(t+1) = A x + B u + E d + L₁ e        d(t+1) = d + L₂ e        y = H x + d + e        S = cov(e)

d is the operating point, which may drift. Any E gives the same readings, so long as it keeps d observable where the
plant integrates. The guesses are those of SSARX, which allows feedback (M. Jansson, "Subspace identification and ARX
modeling", 2003). The steps are Levenberg and Marquardt's (L. Ljung, "System Identification", 1999, chapter 10).
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.linalg import slogdet
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import lfilter

from streamkf.core.arrays import Array
from streamkf.identification.errors import prediction_errors
from streamkf.identification.record import Record, bridged, regress

PASTS = 4, 20  # samples that a guess makes its state from
DRIFTS = 0.002, 0.2  # shares of an innovation that move a guess's operating point
MOST_REGRESSORS, ROWS_A_REGRESSOR = 120, 5
LONGEST_DEAD_TIME = 500  # samples that are scanned
PATIENCE = 2  # orders in a row that may be no better
WORK = 1.5e9  # products that the steps on one plant may cost, and four times that for the winner
ENOUGH = 0.1  # nats: a step that gains less is the last
HOPE = 15  # further steps that are expected to gain as much as the last
VAGUE = 10.0, 1e10  # a first state's variance: this, but at most so many innovations', or rounding would swamp those


class Plant(NamedTuple):
    A: Array
    B: Array
    H: Array
    E: Array
    L: Array
    """L₁ above L₂."""
    S: Array
    delays: tuple[int, ...]
    """Each input's dead time, in samples."""

    @property
    def freedom(self) -> int:
        """The number of figures that the readings have to fix."""
        return int(self.H.size + self.B.size + self.L.size)

    @property
    def work(self) -> float:
        """The products that one row costs in a step."""
        m, n = self.H.shape
        return float((self.freedom + m * m + 2 * n) * ((n + 2 * m) ** 2 + m * self.freedom / 2) + 1000)

    def whole(self) -> tuple[Array, Array]:
        """Return A and H for the state [x, d]."""
        m, n = self.H.shape
        return np.block([[self.A, self.E], [np.eye(m, n + m, n)]]), np.hstack([self.H, np.eye(m)])

    def moved(self, step: Array) -> "Plant":
        """Return a plant nearby. Changes of A and H that are multiples of H reach all of those, in some basis."""
        m, n = self.H.shape
        own, L, mixing = np.split(step, [self.H.size + self.B.size, self.freedom])
        A, B = np.split(own.reshape(n, -1), [m], axis=1)
        H = self.H + mixing.reshape(m, m) @ self.H
        return self._replace(A=self.A + A @ self.H, B=self.B + B, H=H, L=self.L + L.reshape(-1, m))

    def invertible(self) -> "Plant":
        """Return the same plant with a stable predictor, which is its steady Kalman filter."""
        (A, H), L, S = self.whole(), self.L, self.S
        with suppress(ValueError):  # the likelihood is exact without it, though its derivatives are not
            if np.abs(np.linalg.eigvals(A - L @ H)).max() > 1 + 1e-6:
                P = solve_discrete_are((A - L @ H).T, H.T, 0 * A, S / S.max()) * S.max()
                own = S + H @ P @ H.T
                return self._replace(L=np.linalg.solve(own, (A @ P @ H.T + L @ S).T).T, S=(own + own.T) / 2)
        return self


class Fit(NamedTuple):
    plant: Plant
    """With the S that its errors showed."""
    score: float
    """The Bayesian information criterion, in nats."""
    products: Array
    """Of the whitened errors, and of any derivatives by the steps of `Plant.moved`."""

    def axes(self, damping: float) -> Array:
        """Return as rows the independent steps of one standard error each."""
        units = np.sqrt(np.diag(self.products)[1:]) + 1e-150
        sizes, axes = np.linalg.eigh(self.products[1:, 1:] / units / units[:, None])
        return np.asarray((axes / np.sqrt(np.abs(sizes) + damping)).T / units)


def score(fit: Fit) -> float:
    return fit.score


@np.errstate(all="ignore")
def judge(plant: Plant, record: Record, derivatives: bool = False) -> Fit:
    """Return how well a plant predicts a record. Gaps and the unknown first state are allowed for exactly."""
    plant, (m, n) = plant.invertible(), plant.H.shape
    first = block_diag(min(VAGUE[0], VAGUE[1] * np.diag(plant.S).min()) * np.eye(n + m), plant.S)
    rows, columns = record.rows(plant.delays), 1 + derivatives * (plant.freedom + m * m)
    errors, variances = prediction_errors(rows, *plant.whole(), plant.B, plant.L, first, columns)
    products = errors.reshape(-1, columns).T @ errors.reshape(-1, columns)
    scaled = errors[..., 0] / np.sqrt(record.counts)
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(plant.S) @ (excess := np.linalg.cholesky(scaled.T @ scaled))
        price = plant.freedom * math.log(record.counts.max()) / 2 + sum(
            2 + math.log(delay) for delay in plant.delays if delay
        )
        total = np.log(variances).sum() / 2 + record.counts @ np.log(np.diag(excess)) + price
        if np.isfinite(total + products).all():
            return Fit(plant._replace(S=root @ root.T), float(total), products)
    return Fit(plant, math.inf, products)


def refine(plant: Plant, record: Record, target: float = math.inf, work: float = WORK) -> Fit:
    """Return the likeliest plant nearby. Give up if a `target` score is out of reach."""
    fit, damping = judge(judge(plant, record).plant, record, derivatives=True), 1e-5
    for _ in range(np.clip(int(work / plant.work / len(record.y)), 4, 30) * math.isfinite(fit.score)):
        while True:
            axes = fit.axes(damping)
            if (tried := judge(fit.plant.moved(-axes @ fit.products[0, 1:] @ axes), record)).score < fit.score:
                break
            if (damping := damping * 10) > 100:
                return fit
        before, fit, damping = fit, judge(tried.plant, record, derivatives=True), max(damping / 30, 1e-12)
        if not before.score - fit.score > max(ENOUGH, (fit.score - target) / HOPE):
            return min(before, fit, key=score)
    return fit


def search(record: Record, order: int | None) -> list[Fit]:
    """Return the refined plants of this order, or of each until more states no longer pay. The likeliest is first."""
    m, p = record.y.shape[1], record.u.shape[1]
    most = order or max(min(10 + 2 * m, int(record.counts.sum()) // (8 * (2 * m + p))), 1)
    guesses = cache(lambda delays, drift: list(_guesses(record, delays, drift, most)))
    delays, found, rows = _dead_times(record), list[Fit](), len(record.y)
    starts = list(dict.fromkeys([delays, (0,) * p]))
    # Resonances come in pairs, and may pay only once all are there. The guesses' own errors tell how far to look.
    promising = min(guesses(delays, DRIFTS[0]), key=lambda g: rows * slogdet(g.S)[1] + g.freedom * math.log(rows))
    for n in range(1, most + 1):
        if found and not order and n > max(len(found[0].plant.A) + PATIENCE, len(promising.A)):
            break
        target = found[0].score if found and n != order else math.inf
        own = [[judge(g, record) for each in starts for g in guesses(each, d) if len(g.A) == n] for d in DRIFTS]
        fits = sorted((refine(min(each, key=score).plant, record, target) for each in own if each), key=score)
        if fits and (n <= 2 or fits[0].score < target):
            fits[0] = retimed(fits[0], record)
            starts = list(dict.fromkeys([fits[0].plant.delays, delays, (0,) * p]))
        found = sorted(found + fits, key=score)
    return [fit for fit in found if order in (None, len(fit.plant.A)) and math.isfinite(fit.score)]


def retimed(best: Fit, record: Record) -> Fit:
    """Move each dead time by steps that grow while they pay, and shrink when they do not."""
    tried = {best.plant.delays}
    for j, first in enumerate(best.plant.delays):
        step = max(first // 4, 1)
        while step:
            before, now = best, best.plant.delays
            for delay in (max(now[j] - step, 0), min(now[j] + step, len(record.y) // 4)):
                if best is before and (delays := (*now[:j], delay, *now[j + 1 :])) not in tried:
                    tried.add(delays)
                    best = min(best, refine(best.plant._replace(delays=delays), record, best.score), key=score)
            step = step // 2 if best is before else 2 * step
    return best


def _guesses(record: Record, delays: tuple[int, ...], drift: float, most: int) -> Iterator[Plant]:
    """Yield SSARX's plants of up to `most` states, for each length of the past."""
    (rows, m), signals = record.y.shape, record.signals(delays)
    width, changes = signals.shape[1], np.diff(signals, axis=0, prepend=signals[:1]) * ~record.starts[:, None]
    steady, longest = lfilter([1], [1, drift - 1], changes, axis=0), min(MOST_REGRESSORS, rows // ROWS_A_REGRESSOR)
    for past in sorted({max(min(past, longest // width), 1, -(-most // m) * (past > PASTS[0])) for past in PASTS}):
        windows = sliding_window_view(steady, 2 * past, axis=0).transpose(0, 2, 1).reshape(-1, 2 * past * width)
        # Every step is a regression among the columns, so the triangle of their QR factors can stand in for the rows.
        z, now = np.asarray(np.linalg.qr((windows - windows.mean(axis=0)) / len(windows) ** 0.5, "r")), past * width
        before, y, u = np.split(z, [now, now + m, now + width], axis=1)[:3]
        # By a long ARX model, take from the future readings what the future explains. The rest is due to the state,
        arx = regress(before, y)
        rest = np.hstack([z[:, now + k :][:, :m] - z[:, now : now + k] @ arx[now - k :] for k in range(0, now, width)])
        # which is the part of the past that correlates best with it.
        basis = _whitening(before)
        weights = basis @ np.linalg.svd((before @ basis).T @ rest @ _whitening(rest), full_matrices=False)[0]
        for n in range(1, min(most, weights.shape[1]) + 1):
            x, following = before @ weights[:, :n], z[:, width : now + width] @ weights[:, :n]
            e = y - x @ (H := regress(x, y).T).T
            A, B, L = np.split(regress(np.hstack([x, u, e]), following).T, [n, n + width - m], axis=1)
            yield Plant(A, B, H, L, np.vstack([L, drift * np.eye(m)]), e.T @ e + 1e-18 * np.eye(m), delays)


def _whitening(x: Array) -> Array:
    _, sizes, directions = np.linalg.svd(x, full_matrices=False)
    return np.asarray((directions.T / np.maximum(sizes, 1e-300))[:, sizes > 1e-9 * sizes[0]])


def _dead_times(record: Record) -> tuple[int, ...]:
    """Return for each input the delay at which its next few values explain most in an ARX model."""
    y, u, (rows, m) = bridged(record.y), record.u, record.y.shape
    found, reach = [0] * u.shape[1], min(rows // 8, LONGEST_DEAD_TIME)
    past = max(min(12, rows // (4 * ROWS_A_REGRESSOR * (m + u.shape[1]))), 1)
    for j in range(u.shape[1]):
        others = np.column_stack([np.delete(record.signals(found), m + j, axis=1), np.ones(rows)])
        known = sliding_window_view(others[:-1], past, axis=0).reshape(rows - past, -1)
        lags = sliding_window_view(np.pad(u[:-1, j], (reach + 3, 0), "edge"), reach + 3)[past:, ::-1]
        table = np.hstack([y[past:], lags])
        table -= known @ regress(known, table)
        gram, costs = table.T @ table, list[float]()
        for own in (slice(m + delay, m + delay + 3) for delay in range(reach + 1)):
            left = gram[:m, :m] - gram[:m, own] @ regress(gram[own, own], gram[own, :m])
            costs.append(rows * slogdet(left)[1] + 4 * math.log1p(len(costs)))
        found[j] = int(np.argmin(costs))
    return tuple(found)
