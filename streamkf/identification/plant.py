"""A plant in innovations form, its likelihood, and the prediction-error method that improves it.

    x(t+1) = A x + B u + E d + L₁ e        d(t+1) = d + L₂ e        y = H x + d + e        S = cov(e)

d is the operating point, which may drift. Any E gives the same readings, so long as it keeps d observable where the
plant integrates. The steps are Levenberg and Marquardt's (L. Ljung, "System Identification", 1999, chapter 10).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numba import types
from scipy.linalg import schur

from streamkf.core.arrays import Array
from streamkf.identification.record import Record
from streamkf.kernels.compiler.jit import Entry

VAGUE = 10.0  # the variance of a first state, where the signals' own is 1,
VAGUEST = 1e10  # but at most this many times that of an innovation, or rounding would swamp it
ENOUGH = 0.1  # nats: a step that gains less is the last
HOPE = 15  # further steps that are expected to gain as much as the last
DAMPINGS = 1e-12, 1e-5, 1e2  # the least, the first and the most


class Plant(NamedTuple):
    A: Array
    B: Array
    H: Array
    E: Array
    L: Array
    """L₁ above L₂."""
    S: Array

    @property
    def freedom(self) -> int:
        """The number of figures that the readings have to fix."""
        (m, n), p = self.H.shape, self.B.shape[1]
        return int(n * (2 * m + p) + m * m)

    def whole(self) -> tuple[Array, Array, Array]:
        """Return A, B and H for the state [x, d]."""
        m, n = self.H.shape
        A = np.block([[self.A, self.E], [np.zeros((m, n)), np.eye(m)]])
        return A, np.pad(self.B, ((0, m), (0, 0))), np.hstack([self.H, np.eye(m)])

    def moved(self, step: Array) -> "Plant":
        """Return a plant nearby. Changes of A and H that are multiples of H reach all of those, in some basis."""
        (m, n), p = self.H.shape, self.B.shape[1]
        own, L, mixing = np.split(step, np.cumsum([n * (m + p), (n + m) * m]))
        own = own.reshape(n, m + p)
        A, H = self.A + own[:, :m] @ self.H, self.H + mixing.reshape(m, m) @ self.H
        return self._replace(A=A, B=self.B + own[:, m:], H=H, L=self.L + L.reshape(n + m, m))

    def invertible(self) -> "Plant":
        """Return the same plant with a stable predictor: the poles of A - L H outside the circle are mirrored in."""
        A, _, H = self.whole()
        T, V, count = schur(A - self.L @ H, sort=lambda real, imaginary: math.hypot(real, imaginary) > 1 + 1e-6)
        if not count:
            return self
        V, back = V[:, :count], np.linalg.inv(T[:count, :count])
        seen = H @ V @ back
        X = np.linalg.solve(
            np.eye(count**2) - np.kron(back.T, back.T), (seen.T @ np.linalg.solve(self.S, seen)).ravel()
        )
        D = V @ np.linalg.solve(X.reshape(count, count), V.T)
        S = self.S + H @ D @ H.T
        return self._replace(L=np.linalg.solve(S, (A @ D @ H.T + self.L @ self.S).T).T, S=(S + S.T) / 2)

    def reductions(self) -> Iterator["Plant"]:
        """Yield the plant without each of its modes in turn."""
        n, (poles, vectors) = len(self.A), np.linalg.eig(self.A)
        for pole, right, left in zip(poles, vectors.T, np.linalg.pinv(vectors), strict=True):
            if pole.imag >= 0 and n > (size := 1 + bool(pole.imag)):
                others = np.eye(n) - size * np.outer(right, left).real
                out = np.linalg.svd(others)[0][:, : n - size]
                into = out.T @ others
                L = np.vstack([into @ self.L[:n], self.L[n:]])
                yield Plant(into @ self.A @ out, into @ self.B, self.H @ out, into @ self.E, L, self.S)


class Fit(NamedTuple):
    plant: Plant
    """With the S that its errors showed."""
    cost: float
    """-log of the likelihood, less a constant."""
    information: Array
    gradient: Array
    """Both for the steps of `Plant.moved`."""


def _filter(
    rows: Array, move: Array, B: Array, read: Array, first: Array, z: Array, P: Array, work: Array, sums: Array
) -> int:
    """Run the Kalman filter whose state z is [x, d, e] over rows [y, u, the variance of u, a stretch starts].

    The further columns of z, if it has any, are its derivatives with the gains held. `sums` gets the products of the
    whitened errors and their derivatives, and below those a row for each channel: its errors' products with the other
    channels', their count, and the sum of their log variances. `first` is the covariance of z at a start.
    """
    (k, size), m, p, columns = move.shape, len(read), B.shape[1], z.shape[1]
    n, gain, error, errors, seen = k - m, work[k], work[k + 1], work[k + 2], work[k + 3]
    for t in range(len(rows)):
        row = rows[t]
        if row[-1]:
            for i in range(size):
                for c in range(columns):
                    z[i, c] = 0.0
                for c in range(size):
                    P[i, c] = first[i, c]
        for j in range(m):
            errors[j] = 0.0
            if math.isnan(row[j]):
                continue
            variance, own = 0.0, 0.0
            for c in range(columns):
                error[c] = 0.0
            for i in range(size):
                total, h = 0.0, read[j, i]
                for c in range(size):
                    total += P[i, c] * read[j, c]
                gain[i], variance = total, variance + h * total
                for c in range(columns):
                    error[c] -= h * z[i, c]
            error[0] += row[j]
            for other in range(m * (columns > 1)):
                own = 0.0
                for i in range(n):
                    own += read[other, i] * z[i, 0]
                error[columns - m * m + j * m + other] -= own
            for i in range(size):
                share = gain[i] / variance
                for c in range(columns):
                    z[i, c] += share * error[c]
                for c in range(size):
                    P[i, c] -= share * gain[c]
            for i in range(columns):
                share = error[i] / variance
                for c in range(i + 1):
                    sums[i, c] += share * error[c]
            errors[j] = error[0] / math.sqrt(variance)
            for other in range(j + 1):
                sums[columns + j, other] += errors[j] * errors[other]
            sums[columns + j, m] += 1.0
            sums[columns + j, m + 1] += math.log(variance)

        for i in range(k):  # z = move z + B u
            for c in range(columns):
                work[i, c] = 0.0
            for j in range(size):
                a = move[i, j]
                for c in range(columns * (a != 0)):
                    work[i, c] += a * z[j, c]
            for j in range(p):
                work[i, 0] += B[i, j] * row[m + j]
        if columns > 1:
            for j in range(m):
                seen[j] = 0.0
                for i in range(n):
                    seen[j] += read[j, i] * z[i, 0]
            for i in range(k):
                for j in range((m + p) * (i < n)):
                    work[i, 1 + i * (m + p) + j] += seen[j] if j < m else row[j]
                for j in range(m):
                    work[i, 1 + n * (m + p) + i * m + j] += z[k + j, 0]
        for i in range(size):
            for c in range(columns):
                z[i, c] = work[i, c] if i < k else 0.0

        for i in range(k):  # P = move P moveᵀ + B var(u) Bᵀ, beside S
            for c in range(size):
                work[i, c] = 0.0
            for j in range(size):
                a = move[i, j]
                for c in range(size * (a != 0)):
                    work[i, c] += a * P[j, c]
        for i in range(size):
            for c in range(i + 1):
                total = first[i, c] if i >= k else 0.0
                if i < k:
                    for j in range(size):
                        total += work[i, j] * move[c, j]
                    for j in range(p):
                        total += B[i, j] * row[m + p + j] * B[c, j]
                P[i, c] = P[c, i] = total if abs(total) > 1e-100 else 0.0  # denormal numbers are slow
    return 0


class _Vectorised(Entry):
    """The quick way to compile leaves loops as they are. These are long, and gain much from vector instructions."""

    def _load(self) -> Callable[..., int]:
        seal = self._seal()
        return self._compile(seal if seal and (seal.is_intact() or seal.discard()) else None, fastmath={"contract"})


_entry = _Vectorised(_filter, (types.Array(types.float64, 2, "C"),) * 9)


def judge(plant: Plant, record: Record, derivatives: bool = False) -> Fit:
    """Return how well a plant predicts a record. Gaps and the unknown first state are allowed for exactly."""
    with suppress(np.linalg.LinAlgError):  # the filter is exact without it, but its derivatives are not
        plant = plant.invertible()
    (m, n), (A, B, H) = plant.H.shape, plant.whole()
    size, columns = n + 2 * m, 1 + derivatives * (plant.freedom + m * m)
    first = min(VAGUE, VAGUEST * np.diag(plant.S).min()) * np.eye(size)
    first[-m:, -m:] = plant.S
    sums, widest = np.zeros((columns + m, max(columns, m + 2))), max(columns, size)
    given = record.rows, np.hstack([A, plant.L]), B, np.hstack([H, np.eye(m)]), first
    spare = np.zeros((size, columns)), np.zeros((size, size)), np.zeros((n + m + 4, widest))
    _entry.load()(*map(np.ascontiguousarray, given), *spare, sums)
    products, counts, logs = _mirrored(sums[columns:, :m]), sums[columns:, m], sums[columns:, m + 1]
    gram = _mirrored(sums[:columns, :columns])
    try:
        if not np.isfinite(sums).all():
            raise np.linalg.LinAlgError
        excess = np.linalg.cholesky(products / np.sqrt(np.outer(counts, counts)))
        root = np.linalg.cholesky(plant.S) @ excess
    except np.linalg.LinAlgError:
        return Fit(plant, math.inf, gram[1:, 1:], gram[0, 1:])
    cost = float(logs.sum() / 2 + counts @ np.log(np.diag(excess)))
    return Fit(plant._replace(S=root @ root.T), cost, gram[1:, 1:], gram[0, 1:])


def _mirrored(lower: Array) -> Array:
    return lower + np.tril(lower, -1).T


def refine(plant: Plant, record: Record, steps: int, target: float = math.inf) -> Fit:
    """Return the likeliest plant nearby, after at most so many steps. Give up if a `target` cost is out of reach."""
    fit, damping = judge(judge(plant, record).plant, record, derivatives=True), DAMPINGS[1]
    for _ in range(steps * math.isfinite(fit.cost)):
        units = np.sqrt(np.diag(fit.information)) + 1e-150
        sizes, axes = np.linalg.eigh(fit.information / units / units[:, None])
        slope = axes.T @ (fit.gradient / units)
        while damping <= DAMPINGS[2]:
            tried = judge(fit.plant.moved(-axes @ (slope / (np.abs(sizes) + damping)) / units), record)
            if tried.cost < fit.cost:
                break
            damping *= 10
        else:
            break
        before, fit, damping = fit, judge(tried.plant, record, derivatives=True), max(damping / 30, DAMPINGS[0])
        if not before.cost - fit.cost > max(ENOUGH, (fit.cost - target) / HOPE):
            return min(before, fit, key=lambda each: each.cost)
    return fit
