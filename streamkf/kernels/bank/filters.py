"""The bank's sixteen Kalman filters. Each number here is a pack, with one filter in each lane.

Each filter learns the overall scale of its noise as in a conjugate normal-gamma model. So P, q and r are in units of
that scale, and a reading's likelihood is Student's t.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import put
from streamkf.kernels.algebra.linalg import add, clear, dot, transform
from streamkf.kernels.bank.transition import propagate
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, lanes, padded, real, span
from streamkf.kernels.compiler.simd import LANES, Lanes, anywhere, broadcast, cells, lane, maximum, minimum, where
from streamkf.kernels.tracking.readings import ROUNDING, SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block

SCALE_MEMORY = 70.0  # readings. The gain does not depend on the scale, so a short memory costs nothing.
WILDEST = 1e200  # the largest squared error, in variances


class Filters(Record):
    """Each filter's estimate, and the counts of what has happened along the history that led to it."""

    x: Array = lanes("n")
    P: Array = lanes("n", "n")
    q: Array = lanes("k")
    PH: Array = lanes("n")  # for the reading in hand: P hᵀ,
    e: Lanes = lanes()  # the innovation,
    F: Lanes = lanes()  # its variance,
    square: Lanes = lanes()  # and e² / F in the filter's own scale
    offset: Array = lanes("m")  # the first error of a channel's present run of wrong readings, or 0
    stride: Array = lanes("m")  # the fading square of a channel's last jumps, or 0
    dropped: Lanes = lanes()  # readings of the sample in hand that were taken as wrong
    marks: Array = lanes("marks")  # for a smoother: its last lane, each channel's wrongness and jump e², and the burst
    precision: Lanes = lanes()  # 1 / scale
    dof: Lanes = lanes()  # the readings behind it
    seen: Lanes = lanes()  # samples
    outlying: Lanes = lanes()  # errors that were large, but not wild
    jumps: Lanes = lanes()
    jump_size: Lanes = lanes()  # the sum of their log e²
    changes: Lanes = lanes()
    change_size: Lanes = lanes()  # the sum of their log `square`
    runs: Array = lanes("m")  # of wrong readings
    wrongs: Array = lanes("m")  # readings in those
    entries: Array = lanes("lanes")  # into each lane
    dwell: Array = lanes("lanes")  # samples in each
    counts: Array = span("counts", seen, dwell)
    everything: Array = span("everything", x, dwell)


class Scratch(Record):
    """The reading in hand, and room for one prediction."""

    h: Array = real("n")
    rest: Array = real("n")  # the change of state that a jump of 1 in the reading stands for
    R: float = real()
    moved: Array = lanes("n")
    AP: Array = lanes("n", "n")
    mean: Array = padded("n")
    burst: Array = padded("n", "n")
    own: Lanes = lanes()  # the share of each filter that the last mixing kept,
    leavers: Lanes = lanes()  # and where the rest came from
    d_moved: Array = padded("n", "one")
    d_AP: Array = padded("n", "n", "one")
    de: Array = padded("K")
    dF: Array = padded("K")
    slope: Array = padded("K")
    step: Array = padded("K")
    curvature: Array = padded("K", "K")
    root: Array = padded("K", "K")


@inlined
def predict(block: Block, u: Array, fading: float) -> None:
    """Move every filter by the block's transition."""
    filters, step = block.filters, block.transition
    propagate(step, filters.x, filters.P, filters.q, fading, block.work.moved, block.work.AP)
    for k in range(len(u)):
        for i in range(len(filters.x)):
            filters.x[i] += u[k] * step.Bt[k, i]


@inlined
def compare(block: Block, y: float, slack: float, quantum: float) -> None:
    """Find each filter's innovation. Errors within `slack` count as none, and all have their rounding on top."""
    filters, h = block.filters, block.work.h
    e, F = broadcast(y, filters.x), broadcast(0.0, filters.x)
    for i in range(len(h)):
        total = broadcast(0.0, filters.x)
        for k in range(len(h)):
            total += h[k] * filters.P[i, k]
        filters.PH[i] = total
        e, F = e - h[i] * filters.x[i], F + h[i] * total
    filters.e, filters.F = e, maximum(F, 0.0) + block.work.R
    digits = SMALLEST**2 + ROUNDING**2 * (y - e) * (y - e)  # what the arithmetic itself cannot resolve
    # No filter may be so sure that rounding alone surprises it.
    least = digits + quantum**2 * (1 / 48)
    if anywhere(filters.precision * least > filters.F):
        filters.precision = minimum(filters.precision, filters.F / least)
    size = maximum(maximum(e, 0.0 - e) - slack, 0.0)
    filters.square = minimum((size * size + digits + quantum**2 * (1 / 12)) * (filters.precision / filters.F), WILDEST)


@inlined
def correct(block: Block, taken: Lanes) -> None:
    """The Kalman update, in the lanes where `taken` is 1."""
    filters = block.filters
    inverse = taken / filters.F
    for i in range(len(filters.x)):
        K = filters.PH[i] * inverse
        filters.x[i] += K * filters.e
        for k in range(i + 1):
            filters.P[i, k] = filters.P[k, i] = filters.P[i, k] - K * filters.PH[k]


@inlined
def learn_scale(block: Block, taken: Lanes) -> None:
    """scale ← scale (ν + e² / F) / (ν + 1), in the lanes where `taken` is 1. Heavy tails discount large errors."""
    filters = block.filters
    square, heavy = filters.square, block.weights.heaviness
    if heavy:
        square = square * (1 + heavy) / (1.0 + heavy * square)
    learned = filters.precision * (filters.dof + 1.0) / (filters.dof + square)
    filters.precision = minimum(maximum(where(taken > 0.0, learned, filters.precision), 1 / WILDEST), WILDEST)
    filters.dof = minimum(filters.dof + taken, SCALE_MEMORY)


@kernel
def widen(block: Block, direction: Array, variance: Lanes) -> None:
    """Add variance along a direction that reads 1."""
    filters = block.filters
    filters.F += variance
    for i in range(len(direction)):
        filters.PH[i] += direction[i] * variance
        for k in range(len(direction)):
            filters.P[i, k] += direction[i] * direction[k] * variance


@kernel
def burst(block: Block, k: int, variance: float) -> float:
    """Give lane k a multiple of the top rung's process noise, which adds this to F. Return the multiple, or 0."""
    filters, U, h, Q = block.filters, block.transition.U, block.work.h, block.work.burst
    clear(Q)
    for source in range(len(block.plant.Gt)):
        add(Q, Q, lane(filters.q[source], LANES - 1), U[source])
    transform(block.work.mean, h, Q)
    multiple = variance / dot(block.work.mean, h)
    if not 0 < multiple < WILDEST:
        return 0.0
    more = put(0.0, k, multiple)
    filters.F += put(0.0, k, variance)
    for i in range(len(h)):
        filters.PH[i] += more * block.work.mean[i]
        for column in range(len(h)):
            filters.P[i, column] += more * Q[i, column]
    return multiple


@kernel
def rescale_covariance(block: Block, factor: Lanes) -> None:
    """Multiply P, between `compare` and `correct`."""
    filters = block.filters
    filters.F = (filters.F - block.work.R) * factor + block.work.R
    for i in range(len(filters.x)):
        filters.PH[i] *= factor
        for k in range(len(filters.x)):
            filters.P[i, k] *= factor


@kernel
def copy_lane(block: Block, source: int, target: int) -> None:
    """Give one lane another's filter and history."""
    fields = block.filters.everything
    for k in range(len(fields)):
        fields[k] = put(fields[k], target, cells(fields)[k, source])


@kernel
def swap_lanes(block: Block, one: int, other: int) -> None:
    """Exchange two lanes' filters and histories."""
    fields = cells(block.filters.everything)
    for k in range(len(fields)):
        fields[k, one], fields[k, other] = fields[k, other], fields[k, one]
