"""The gradient of the likelihood in the noise, for any times, accuracies and H.

With ∂ the derivative in the logarithm of one parameter, the calm filter's ∂x and ∂P go along with x and P:

    ∂e = -h ∂x        ∂F = h ∂P hᵀ + ∂R        ∂K = (∂P hᵀ - K ∂F) / F
    ∂x += ∂K e + K ∂e        ∂P = (I - K h) ∂P (I - K h)ᵀ + K ∂R Kᵀ

    score += -e ∂e / F + (e² / F - 1) ∂F / 2F        information += ∂e ∂eᵀ / F + ∂F ∂Fᵀ / 2F²

Each parameter has a place in a pack. Carried forward like this, the gradient is never cut off at a window's start,
which a bias that drifts over thousands of samples needs.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import add_outer, clear
from streamkf.kernels.bank.ladder import CALM, error_memory
from streamkf.kernels.bank.transition import propagate
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, first_lane, padded
from streamkf.kernels.compiler.simd import broadcast, cells, lane, packs

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block


class Sensitivity(Record):
    """The last axis is the parameters."""

    x: Array = padded("n", "K")
    P: Array = padded("n", "n", "K")
    q: Array = padded("k", "K")
    score: Array = padded("K")  # summed over the window
    information: Array = padded("K", "K")


@inlined
def predict_sensitivity(block: Block, fading: float) -> None:
    """Move the derivatives by the block's transition."""
    dx, dP, dq = packs(block.sensitivity.x), packs(block.sensitivity.P), packs(block.sensitivity.q)
    moved, AP = packs(block.work.d_moved)[:, 0], packs(block.work.d_AP)[:, :, 0]
    for c in range(dx.shape[1]):
        propagate(block.transition, dx[:, c], dP[:, :, c], dq[:, c], fading, moved, AP)


@kernel
def add_error_decay(block: Block, periods: float) -> None:
    """After a prediction, add what each lasting error's τ did through its decay, exp(-periods / τ)."""
    dx, dP, x, P = block.sensitivity.x, block.sensitivity.P, cells(block.filters.x), cells(block.filters.P)
    d, m = len(block.plant.states), len(block.plant.channels)
    for j in range(len(x) - d):
        i, tau, decay = d + j, len(block.filters.q) + m + j, periods / error_memory(block, j)
        dx[i, tau] += decay * x[i, CALM]
        dP[i, i, tau] -= 2 * decay * block.noise.theta[len(block.plant.Gt) + j]
        for k in range(len(x)):
            dP[i, k, tau] += decay * P[i, k, CALM]
            dP[k, i, tau] += decay * P[i, k, CALM]


@inlined
def correct_sensitivity(block: Block, j: int, counted: bool) -> None:
    """Take the derivatives through the calm filter's update with channel j. If it is `counted`, add to the score."""
    filters, work, h, PH = first_lane(block).filters, block.work, block.work.h, cells(block.filters.PH)
    dx, dP, dPH = packs(block.sensitivity.x), packs(block.sensitivity.P), packs(work.d_moved)[:, 0]
    e, inverse = lane(filters.e, CALM), 1 / lane(filters.F, CALM)
    for c in range(dx.shape[1]):
        de, dF = broadcast(0.0, dx), work.R * packs(block.plant.sensors)[j, c]
        for i in range(len(h)):
            total = broadcast(0.0, dx)
            for k in range(len(h)):
                total += h[k] * dP[i, k, c]
            dPH[i] = total
            de, dF = de - h[i] * dx[i, c], dF + h[i] * total
        for i in range(len(h)):
            K = PH[i, CALM] * inverse
            rest = dPH[i] - K * dF
            dx[i, c] += rest * (e * inverse) + K * de
            for k in range(i + 1):
                dP[i, k, c] = dP[k, i, c] = dP[i, k, c] - rest * (PH[k, CALM] * inverse) - K * dPH[k]
        packs(work.de)[c] = de * math.sqrt(lane(filters.precision, CALM) * inverse)
        packs(work.dF)[c] = dF * (inverse * math.sqrt(0.5))
    if counted:
        square, dof = lane(filters.square, CALM), lane(filters.dof, CALM)
        weight, z = (dof + 1) / (dof + square), e * math.sqrt(lane(filters.precision, CALM) * inverse)  # Student's t
        z *= e * e > work.slack  # the likelihood is flat within it
        score = packs(block.sensitivity.score)
        for c in range(len(score)):
            score[c] += (weight * square - 1) * math.sqrt(0.5) * packs(work.dF)[c] - weight * z * packs(work.de)[c]
        add_outer(block.sensitivity.information, work.de, work.de)
        add_outer(block.sensitivity.information, work.dF, work.dF)


@inlined
def fade_sensitivity(block: Block, kept: float) -> None:
    """Keep the derivatives only of that share of the calm filter which is its own history."""
    dx, dP = packs(block.sensitivity.x), packs(block.sensitivity.P)
    for c in range(dx.shape[1]):
        for i in range(len(dx)):
            dx[i, c] *= kept
            for k in range(len(dx)):
                dP[i, k, c] *= kept


@kernel
def forget_sensitivity(block: Block) -> None:
    """The calm filter has been replaced by one that owes nothing to the parameters."""
    clear(block.sensitivity.x)
    for i in range(len(block.sensitivity.P)):
        clear(block.sensitivity.P[i])
