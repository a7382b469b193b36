"""Fit a plant to a record by the prediction-error method, from the guess of a subspace method.

    x(t+1) = A x + B u + E d + L₁ e        d(t+1) = d + L₂ e        y = H x + d + e        S = cov(e)

d is the operating point, which may drift. Any E gives the same readings, so long as it keeps d observable where the
plant integrates. The guesses are those of SSARX, which allows feedback (M. Jansson, "Subspace identification and ARX
modeling", 2003). The steps are Levenberg and Marquardt's (L. Ljung, "System Identification", 1999, chapter 10).
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import lfilter

from streamkf.core.arrays import Array
from streamkf.identification.errors import prediction_errors
from streamkf.identification.record import Record, regress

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


def guesses(record: Record, delays: tuple[int, ...], drift: float, past: int, most: int) -> Iterator[Plant]:
    """Yield SSARX's plants of up to `most` states, made from `past` samples. `drift` of an innovation moves d."""
    m, signals = record.y.shape[1], record.signals(delays)
    width, changes = signals.shape[1], np.diff(signals, axis=0, prepend=signals[:1]) * ~record.starts[:, None]
    windows = sliding_window_view(lfilter([1], [1, drift - 1], changes, axis=0), 2 * past, axis=0)
    windows = windows.transpose(0, 2, 1).reshape(-1, 2 * past * width)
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
