"""The gradient of a window: one backward pass of the paper's adjoint system.

Each row counts once, while it is new. Old rows only carry the adjoint back.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import (
    add,
    add_outer,
    add_product,
    add_transform,
    assign,
    clear,
    fill,
    multiply,
    transform,
)
from streamkf.kernels.compiler.jit import forked, kernel
from streamkf.kernels.compiler.simd import packs
from streamkf.kernels.learning.window import details, fill_in

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory


@kernel
def window_score(f: Memory) -> None:
    """Put the new rows' score of L, and their information about L, into `work`."""
    window, work = f.window, f.work
    clear(work.score)
    clear(work.information)
    if not window.detailed:
        _steady_pass(f)
        return
    # With gaps, the new rows' score is that of the whole window, less that of its old rows.
    fill_in(f)
    _gap_pass(f, window.old)
    assign(work.score, -1.0, work.score)
    assign(work.information, -1.0, work.information)
    _gap_pass(f, window.rows)


@forked
def _steady_pass(f: Memory) -> None:
    """From the newest row to the oldest: score += S⁻¹ e rᵀ, then r = (A - L H)ᵀ r, plus Hᵀ S⁻¹ e if the row is new."""
    window, work, closed, WH = f.window, f.work, f.gain.closed, f.covariance.WH
    r, carried, total = work.n1, work.n2, work.mn1
    clear(total)
    fill(r, 0.0)
    for row in range(window.rows - 1, -1, -1):
        z = f.rows.z[:, row]
        add_outer(total, z, r)
        if row >= window.old:
            transform(carried, z, WH)
        else:
            fill(carried, 0.0)
        add_transform(carried, carried, r, closed)
        for c in range(len(packs(r))):
            packs(r)[c] = packs(carried)[c]
    multiply(work.score, f.covariance.Wt, total)
    assign(work.information, float(window.rows - window.old), f.gain.Y)


@kernel
def _gap_pass(f: Memory, rows: int) -> None:
    """The same with gaps. L also acts through D, which needs r's covariance M. With v = F⁻¹ e and E = L - G:

    score += v rᵀ + Eᵀ (r rᵀ - M)    r = Hᵀ v + (A - G H)ᵀ r    M = Hᵀ F⁻¹ H + (A - G H)ᵀ M (A - G H)
    """
    work, H = f.work, f.system.H
    r, carried, v, M, closed, spare = work.n1, work.n2, work.m1, work.nn1, work.nn2, work.nn3
    Et, WH = work.mn1, work.mn2
    fill(r, 0.0)
    clear(M)
    for row in range(rows - 1, -1, -1):
        W, Gt = details(f, row)
        transform(v, f.rows.z[:, row], W)
        add_outer(work.score, v, r)
        assign(spare, -1.0, M)
        add_outer(spare, r, r)
        add(Et, f.gain.Lt, -1.0, Gt)
        add_product(work.score, work.score, 1.0, Et, spare)
        add(work.information, work.information, 1.0, M)

        add_product(closed, f.system.A, -1.0, Gt.T, H)
        transform(carried, v, H)
        add_transform(carried, carried, r, closed)
        r, carried = carried, r
        multiply(spare, M, closed)
        multiply(M, closed.T, spare)
        multiply(WH, W, H)
        add_product(M, M, 1.0, WH.T, WH)


@kernel
def add_plain_gradient(f: Memory) -> None:
    """Add the paper's own gradient: that of the squared error of the window's last row, unweighted."""
    learner, r, carried, e = f.learner, f.work.n1, f.work.n2, f.work.m1
    for row in range(f.window.rows - 1, -1, -1):
        for j in range(len(e)):
            e[j] = 0.0
            for k in range(j + 1):
                e[j] += f.covariance.C[j, k] * f.rows.z[k, row]
        if row == f.window.rows - 1:
            transform(carried, e, f.system.H)
            for i in range(len(r)):
                carried[i] *= -2.0
        else:
            add_outer(learner.plain_sum, e, r)
            transform(carried, r, f.gain.closed)
        r, carried = carried, r
    learner.plain_count += 1
