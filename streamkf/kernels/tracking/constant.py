"""The estimate, and its update at the constant gain.

(L, S) is itself a model of the stream, so gaps need no Q or R. With o the channels present, and D the error covariance
in excess of the steady state, its exact Kalman filter is

    F = H_o D H_oᵀ + S_oo        G = (A D H_oᵀ + L S_·o) F⁻¹        x = A x + B u + G e_o
    D = (A - G H_o) D (A - G H_o)ᵀ + (L - G) S (L - G)ᵀ
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import (
    add,
    add_product,
    add_transform,
    cholesky,
    clear,
    dot,
    inner,
    invert_triangle,
    multiply,
    transform,
)
from streamkf.kernels.compiler.jit import forked, inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, padded, whole

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

SETTLED = 1e-12  # tr(Y D), all the excess innovation variance still to come, below which D counts as zero
SETTLED_WHILE_LEARNING = 1e-6  # the gain itself is far less certain than that


class Track(Record):
    """The estimate. While the banks answer, `handover.py` fills it in."""

    x: Array = padded("n")  # x(t+1|t)
    filtered: Array = padded("n")  # x(t|t)
    u: Array = padded("p")  # the input that is held
    D: Array = padded("n", "n")
    steady: int = whole()  # D is zero, and the gain is in use
    idle: int = whole()  # periods since any channel was used


@inlined
def innovate(f: Memory) -> None:
    """e = y - H x."""
    work, expected = f.work, f.work.m1
    transform(expected, f.track.x, f.system.Ht)
    for j in range(len(work.y)):
        work.e[j] = work.y[j] - (dot(work.H[j], f.track.x) + work.offset[j] if work.own_H else expected[j])


@inlined
def _predict(f: Memory, Gt: Array) -> None:
    """x = A x + B u + G e."""
    track, moved = f.track, f.work.n1
    transform(moved, track.x, f.system.At)
    add_transform(moved, moved, track.u, f.system.Bt)
    add_transform(track.x, moved, f.work.e, Gt)


@inlined
def steady_update(f: Memory) -> None:
    """x(t|t) = x + K e and x = A x + B u + L e."""
    add_transform(f.track.filtered, f.track.x, f.work.e, f.gain.Kt)
    _predict(f, f.gain.Lt)
    for j in range(len(f.work.y)):
        f.work.variance[j] = f.covariance.S[j, j]


@kernel
def whiten(f: Memory) -> None:
    """Find F, W and z for the channels present."""
    _whiten(f)


@forked
def _whiten(f: Memory) -> None:
    work, S, F, root = f.work, f.covariance.S, f.work.mm1, f.work.mm2
    multiply(work.HD, f.system.H, f.track.D)
    add_product(F, S, 1.0, work.HD, f.system.Ht)
    for j in range(len(F)):
        work.variance[j] = max(F[j, j], S[j, j])
        F[j, j] = work.variance[j] * work.present[j]
        if not work.present[j]:
            work.e[j] = 0.0
            for k in range(len(F)):
                F[j, k] = F[k, j] = 0.0
    cholesky(root, F)
    invert_triangle(work.W, root)
    for j in range(len(F)):
        work.z[j] = dot(work.W[j], work.e)


@kernel
def gap_update(f: Memory) -> None:
    """Update x and D with the channels that `whiten` has prepared."""
    system, track, work, S = f.system, f.track, f.work, f.covariance.S
    inverse, cross, Kt = work.mm1, work.mn1, work.mn2
    multiply(inverse, work.W.T, work.W)
    add_product(cross, work.HD, 1.0, S, f.gain.Kt)
    multiply(Kt, inverse, cross)
    add_transform(track.filtered, track.x, work.e, Kt)
    if f.settings.error_bars:  # P(t|t) is its steady value, plus D - K F Kᵀ + K∞ S K∞ᵀ
        for i in range(len(track.x)):
            excess = track.D[i, i]
            for j in range(len(S)):
                excess += (cross[j, i] - work.HD[j, i]) * f.gain.Kt[j, i] - Kt[j, i] * cross[j, i]
            work.error[i] = f.bars.variance[i] + max(excess, 0.0)

    multiply(cross, work.HD, system.At)
    add_product(cross, cross, 1.0, S, f.gain.Lt)
    multiply(work.Gt, inverse, cross)
    _predict(f, work.Gt)

    closed_t, moved, Et, SEt = work.nn1, work.nn2, work.mn1, work.mn2
    add_product(closed_t, system.At, -1.0, system.Ht, work.Gt)
    multiply(moved, track.D, closed_t)
    multiply(track.D, closed_t.T, moved)
    add(Et, f.gain.Lt, -1.0, work.Gt)
    multiply(SEt, S, Et)
    add_product(track.D, track.D, 1.0, Et.T, SEt)
    track.steady = abs(inner(f.gain.Y, track.D)) < (SETTLED_WHILE_LEARNING if f.settings.learns_gain else SETTLED)
    if track.steady:
        clear(track.D)


@inlined
def honour_exact_readings(f: Memory) -> None:
    """Let x(t|t) agree with the channels whose noise does not show.

    A learned K is off by about 1 / √N, which would leave the estimate far worse than such a sensor's own reading.
    """
    system, filtered = f.system, f.track.filtered
    for j in range(len(f.work.y)):
        if f.learner.exact[j] and f.work.present[j]:
            residual = f.work.y[j] - dot(system.H[j], filtered)
            for i in range(len(filtered)):
                filtered[i] += system.rest[j, i] * residual
