"""The bank's sixteen Kalman filters. Each number here is a pack, with one filter in each lane.

Each filter learns the overall scale of its noise as in a conjugate normal-gamma model. So P, q and r are in units of
that scale, and a reading's likelihood is Student's t.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import put
from streamkf.kernels.bank.transition import propagate
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, lanes, padded, real, span
from streamkf.kernels.compiler.simd import Lanes, broadcast, cells, maximum, minimum, where
from streamkf.kernels.tracking.readings import ROUNDING, SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block

SCALE_MEMORY = 70.0  # readings. The gain does not depend on the scale, so a short memory costs nothing.
FAINT = 3.0  # readings that a scale is still worth when it has long had no evidence
SLACK = 0.8  # of a coarse sensor's squared step: an error within it is rounding, whose pattern is no signal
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
    size: Array = lanes("m")  # a free filter's mean square of e, or 0
    run: Array = lanes("m")  # readings in a row that were taken for a glitch
    first: Array = lanes("m")  # the error of the first of those, or 0 once a later one has differed
    marks: Array = lanes("marks")  # for a smoother, as `smoothing/trace.py` lists them
    precision: Lanes = lanes()  # 1 / scale
    dof: Lanes = lanes()  # the readings behind it
    seen: Lanes = lanes()  # samples
    glitches: Array = lanes("m")
    entries: Array = lanes("lanes")  # into each lane
    dwell: Array = lanes("lanes")  # samples in each
    counts: Array = span("counts", seen, dwell)
    everything: Array = span("everything", x, dwell)


class Scratch(Record):
    """The reading in hand, and room for one prediction."""

    h: Array = real("n")
    rest: Array = real("n")  # the change of state that a jump of 1 in the reading stands for
    R: float = real()
    slack: float = real()  # the squared error that rounding accounts for
    sensor: float = real()  # R, and the variance of the lasting error
    moved: Array = lanes("n")
    AP: Array = lanes("n", "n")
    mean: Array = padded("n")
    surge: Array = padded("n", "n")
    own: Lanes = lanes()  # the share of each filter that the last mixing kept,
    leavers: Lanes = lanes()  # and where the rest came from
    d_moved: Array = padded("n", "one")
    d_AP: Array = padded("n", "n", "one")
    de: Array = padded("K")
    dF: Array = padded("K")
    slope: Array = padded("K")
    scaling: Array = padded("K")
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
def compare(block: Block, y: float, quantum: float) -> None:
    """Find each filter's innovation. No filter may be so sure that rounding alone surprises it."""
    filters, h = block.filters, block.work.h
    e, F = broadcast(y, filters.x), broadcast(0.0, filters.x)
    for i in range(len(h)):
        total = broadcast(0.0, filters.x)
        for k in range(len(h)):
            total += h[k] * filters.P[i, k]
        filters.PH[i] = total
        e, F = e - h[i] * filters.x[i], F + h[i] * total
    filters.e, filters.F = e, maximum(F, 0.0) + block.work.R * block.plant.white
    digits = SMALLEST**2 + ROUNDING**2 * (y - e) * (y - e)  # what the arithmetic itself cannot resolve
    rounding = quantum**2 * (1 / 12)
    filters.precision = minimum(filters.precision, minimum(filters.F / digits, block.work.sensor / rounding))
    block.work.slack = SLACK * quantum**2
    square = maximum(e * e - block.work.slack, 0.0) + rounding + digits
    filters.square = minimum(square * (filters.precision / filters.F), WILDEST)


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
    """scale ← scale (ν + e² / F) / (ν + 1), in the lanes where `taken` is 1."""
    filters = block.filters
    learned = filters.precision * (filters.dof + 1.0) / (filters.dof + filters.square)
    filters.precision = minimum(maximum(where(taken > 0.0, learned, filters.precision), 1 / WILDEST), WILDEST)
    filters.dof = minimum(filters.dof + where(taken > 0.0, 1.0, 0.0), SCALE_MEMORY)


@inlined
def doubt_scale(block: Block, idle: Lanes) -> None:
    """Let the evidence for the scale fade, in the lanes where `idle` is 1."""
    block.filters.dof -= idle * maximum(block.filters.dof - FAINT, 0.0) * (1 / SCALE_MEMORY)


@kernel
def rescale_covariance(block: Block, factor: Lanes) -> None:
    """Multiply P, between `compare` and `correct`."""
    filters = block.filters
    filters.F = filters.F * factor + block.work.R * block.plant.white * (1.0 - factor)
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
