"""What a bank leaves behind of each sample, for a smoother. Other filters have no room for this, and skip it.

A block's trace is one row of numbers. Its head is filled in as the sample goes through, and its packs at the end.

    head    periods, restarted, vague, u, then for each channel [y, R, jump, h], then q
    packs   own, leavers, precision, dof, then for all channels wrong, jumped and louder, then the surge, then q

For a nonlinear model, u goes on with the tangent: around, moved, Aᵀ, and each source's U.
`hindsight.py` works out each `jump` and the head's q from the packs. The head alone is then the sample's notes.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import fill
from streamkf.kernels.compiler.jit import forked_with_room, inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, child, lanes, real, whole
from streamkf.kernels.compiler.simd import LANES, Lanes, broadcast, lane_packs

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

PERIODS, RESTARTED, VAGUE, INPUTS = range(4)
READING, NOISE, LEAP, ROW = range(4)  # within a channel's notes
OWN, LEAVERS, PRECISION, DOF, MARKS = range(5)  # among the packs


class Trace(Record):
    """The sample in hand."""

    start: int = whole()  # of the block's row, within an answer
    head: Array = real("head")
    q: Array = lanes("traced_k")  # with which each filter came to it


def trace_sizes(n: int, m: int, p: int, k: int) -> tuple[int, int]:
    """Return the width of a block's head, and of its whole row."""
    head = INPUTS + p + m * (ROW + n) + k
    return head, head + LANES * (MARKS + 3 * m + 1 + k)


def channel_notes(block: Block, notes: Array) -> Array:
    """Return a view of the notes as (samples, channels, a channel's notes)."""
    m, size = len(block.plant.channels), ROW + len(block.filters.x)
    return notes[:, INPUTS + len(block.plant.Bt) :][:, : m * size].reshape(len(notes), m, size)


def tangent_width(d: int, g: int) -> int:
    """Return how many numbers a nonlinear model's tangent takes."""
    return d * (2 + d + g * d)


@inlined
def channel_at(block: Block, j: int) -> int:
    """Return where channel j's notes start in a row. After the last channel's comes q."""
    return INPUTS + len(block.plant.Bt) + j * (ROW + len(block.filters.x))


@kernel
def open_traces(f: Memory, periods: float) -> None:
    """Note how the banks are about to move."""
    for b in range(len(f.learner.evidence)):
        _open_trace(f, child(f, b), periods)


@forked_with_room
def _open_trace(f: Memory, block: Block, periods: float) -> None:
    head, marks, m = block.trace.head, block.filters.marks, len(block.plant.channels)
    fill(head, 0.0)
    head[PERIODS] = max(periods - block.progress.ahead, 0.0) if periods < math.inf else 1.0
    for k in range(len(f.track.u)):
        head[INPUTS + k] = f.track.u[k]
    for j in range(len(block.plant.channels)):
        head[channel_at(block, j) + READING] = math.nan
    for source in range(len(block.trace.q)):
        block.trace.q[source] = block.filters.q[source]
    for k in range(len(marks)):
        marks[k] = broadcast(1.0 * (2 * m <= k < 3 * m), marks)
    block.work.own = broadcast(1.0, marks)


@inlined
def trace_reading(block: Block, j: int, y: float, taken: Lanes) -> None:
    """Note a reading as the bank has used it."""
    notes = block.trace.head[channel_at(block, j) :]
    notes[READING], notes[NOISE], block.filters.marks[j] = y, block.work.R, 1.0 - taken
    for i in range(len(block.work.h)):
        notes[ROW + i] = block.work.h[i]


@kernel
def close_traces(f: Memory, answer: Array) -> None:
    """Write every block's row at its place in the sample's answer."""
    for b in range(len(f.learner.evidence)):
        _close_trace(child(f, b), answer)


@forked_with_room
def _close_trace(block: Block, answer: Array) -> None:
    head, filters, row = block.trace.head, block.filters, answer[block.trace.start :]
    head[VAGUE], packs = block.noise.coarsest, lane_packs(row[len(head) :])
    for k in range(len(head)):
        row[k] = head[k]
    packs[OWN], packs[LEAVERS] = block.work.own, block.work.leavers
    packs[PRECISION], packs[DOF] = filters.precision, filters.dof
    for k in range(len(filters.marks)):
        packs[MARKS + k] = filters.marks[k]
    for source in range(len(filters.q)):
        packs[MARKS + len(filters.marks) + source] = block.trace.q[source]
