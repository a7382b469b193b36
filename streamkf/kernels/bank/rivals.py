"""The two rivals: copies of the leading filter in which the level has just jumped, or the noise has just changed.

A jump may go on as a burst: process noise about as large as the last strides, however far beyond the ladder that is.
A rival that wins changes places with the filter that it was copied from. The loser goes on as the rival, so a jump can
still turn out to have been a glitch.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import argmax, put
from streamkf.kernels.bank.chances import (
    BROAD,
    CHANGES,
    JUMPS,
    NARROWEST,
    TAILS,
    WRONG,
    exposure,
    is_outlying,
    student,
)
from streamkf.kernels.bank.filters import SCALE_MEMORY, burst, copy_lane, rescale_covariance, swap_lanes, widen
from streamkf.kernels.bank.ladder import CALM, CHANGE, INTEGRATING, JUMP, errors_last, set_ladder, usable_rungs
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.simd import Lanes, broadcast, lane, maximum, minimum, where
from streamkf.kernels.events import REACQUIRED, report
from streamkf.kernels.learning.sensitivity import forget_sensitivity

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

UNLIKE = 30.0  # counted surprises speak for a new one up to this many times their `square`
GOING_ON = 0.5  # the chance that a jump is the start of a burst, or that a burst goes on
CALMING = 0.25  # the share of a stride's square that is remembered at the next reading
CLUSTERED = 40.0  # the growth of the least stride with heaviness
STALE = 0.01  # against a new jump, the factor on a rival that has lost and cannot explain the reading either
LOOSE = 0.3  # of a louder sensor's variance, added to the level's
SLOWEST = 1e3  # the most by which one loud reading lowers q / r
DIFFUSE = 1e4  # the variance of a level that has just jumped, over the innovation's


@kernel
def start_jump(f: Memory, block: Block, j: int, taken: Lanes, surprise: float, before: Lanes) -> bool:
    """Let a jump at this reading, or more of the last one, be the rival, if it is likelier than the one before.

    `surprise` is the leader's weight for a new one, but for its chance. `before` are the weights before this reading.
    """
    filters, weights, lead = block.filters, block.weights, block.weights.lead
    stride = filters.stride[j]
    going_on = where(stride > 0.0, before * GOING_ON * student(filters.e, filters.F / filters.precision + stride), 0.0)
    least = (_least_stride(f, block, j) if block.progress.adopted else math.inf) / filters.precision
    filters.stride[j] = where(CALMING * stride > least, CALMING * stride, 0.0)
    size = math.log(lane(filters.e, lead) ** 2)
    ordinary = errors_last(block) and size < math.log(lane(least, lead))  # such errors pass for small jumps
    jumps = 0.0 if ordinary else _like(lane(filters.jumps, lead), lane(filters.jump_size, lead), size)
    jumps = max(jumps - 0.75, jumps / 4)  # one jump is no habit
    new = surprise * (jumps + (JUMPS if f.settings.gated else WRONG)) / exposure(block, lane(filters.seen, lead))
    weight = max(new, lane(going_on, lead), lane(going_on, JUMP))
    source = JUMP if weight == lane(going_on, JUMP) else lead
    held = lane(weights.weight, JUMP) * (STALE if weight == new and not lane(taken, JUMP) else 1.0)
    if not (weight > held and lane(filters.square, source) > 1):
        return False
    _copy_as_rival(block, j, source, JUMP, weight, 1 - lane(taken, source))
    weights.jumped_from = weights.jumped_from if source == JUMP else lead
    square = max(lane(filters.e, JUMP) ** 2, lane(filters.stride[j], JUMP))
    filters.stride[j] = put(filters.stride[j], JUMP, square * (square > lane(least, source)))
    # A burst leaves the rates unknown. Only a later reading moves them, so that a ragged glitch gives them no kick.
    multiple = 0.0 if weight == new else burst(block, JUMP, CALMING * square * lane(filters.precision, JUMP))
    if f.settings.traced:
        filters.marks[1 + len(filters.runs) + j] += put(0.0, JUMP, lane(filters.e, JUMP) ** 2)
        filters.marks[len(filters.marks) - 1] += put(0.0, JUMP, multiple)
    filters.jumps += put(0.0, JUMP, 1.0 * (weight == new))
    filters.jump_size += put(0.0, JUMP, size if weight == new else 0.0)
    for i in range(len(filters.x)):
        filters.x[i] += put(0.0, JUMP, block.work.rest[i] * filters.e)
    filters.e = put(filters.e, JUMP, 0.0)
    widen(block, block.work.rest, put(0.0, JUMP, DIFFUSE * filters.F))
    return True


@inlined
def _least_stride(f: Memory, block: Block, j: int) -> float:
    """Return the square of the least step that carries a burst on. Heavy tails and lasting errors come in clusters."""
    variance, heavy = block.work.R, block.weights.heaviness
    if errors_last(block):
        variance += block.noise.theta[len(block.plant.Gt) + j] * f.readings.deviation[block.plant.channels[j]] ** 2
        heavy += TAILS[2]
    return float((NARROWEST * (1 + CLUSTERED * heavy)) ** 2 * variance)


@kernel
def start_change(f: Memory, block: Block, j: int, dropped: float, before: float) -> bool:
    """Like `start_jump`, for a change in the size of the sensor's noise. `before` is the leader's earlier weight."""
    filters, weights, lead = block.filters, block.weights, block.weights.lead
    square = lane(filters.square, lead)
    size = max(math.log(square), 2 * math.log(NARROWEST))
    changes = _like(lane(filters.changes, lead), lane(filters.change_size, lead), size)
    density = BROAD / math.sqrt(lane(filters.F / filters.precision, lead) * (square + 1 / SCALE_MEMORY))
    weight = before * density * (changes + CHANGES) / exposure(block, lane(filters.seen, lead))
    if not (weight > math.e * lane(weights.weight, CHANGE) and f.settings.learns_cov):  # the old one has been tested
        return False
    _copy_as_rival(block, j, lead, CHANGE, weight, dropped)
    weights.changed_from = _same_motion(block, min(square, SLOWEST)) if f.settings.laddered else CALM
    filters.changes += put(0.0, CHANGE, 1.0)
    filters.change_size += put(0.0, CHANGE, size)
    filters.dof = put(filters.dof, CHANGE, 0.0)
    filters.precision *= put(1.0, CHANGE, 1 / square)
    rescale_covariance(block, put(1.0, CHANGE, min(1 / square, 1.0)))  # a louder sensor leaves the state as it was,
    if square > 1 and not errors_last(block):  # but for its level, lest errors all on one side pass for noise
        widen(block, block.work.rest, put(0.0, CHANGE, LOOSE * block.work.R))
    for source in range(len(filters.q)):
        filters.q[source] = put(filters.q[source], CHANGE, lane(filters.q[source], weights.changed_from))
    return True


@kernel
def _same_motion(block: Block, louder: float) -> int:
    """Return the lane whose process noise is most like the leader's, once the sensor is this much louder."""
    lead, q, ratio = block.weights.lead, block.filters.q, broadcast(0.0, block.filters.q)
    if not block.plant.lasting:
        return CALM if block.progress.adopted else int(lead)
    if louder < 1:  # one small error says little of how much quieter it is
        return CALM if block.progress.adopted and lead < block.noise.nearest else int(lead)
    for source in range(len(block.plant.role)):
        if block.plant.role[source] != INTEGRATING:
            ratio = maximum(q[source] * (louder / lane(q[source], lead)), ratio)
    likeness = minimum(ratio, 1.0 / ratio) * usable_rungs(block)
    if block.progress.adopted:
        likeness = put(put(likeness, block.noise.nearest, 0.0), CALM, minimum(ratio, 1.0 / ratio))
    return argmax(likeness)


@kernel
def _like(count: float, sizes: float, size: float) -> float:
    """Return how many of the counted surprises speak for one of this size: small jumps say nothing of a huge one."""
    return count / (1 + math.exp(min(2 * (size - sizes / count), 600.0)) / UNLIKE**2) if count > 0 else 0.0


@kernel
def _copy_as_rival(block: Block, j: int, source: int, rival: int, weight: float, dropped: float) -> None:
    """Copy a filter into a rival's lane, as if it had found the reading ordinary."""
    filters = block.filters
    copy_lane(block, source, rival)
    block.weights.weight = put(block.weights.weight, rival, weight)
    undone = put(0.0, rival, dropped)
    filters.runs[j] -= where(filters.offset[j] == filters.e, undone, 0.0)
    filters.wrongs[j] -= undone
    filters.dropped -= undone
    filters.outlying -= put(0.0, rival, is_outlying(filters.square))
    filters.offset[j], filters.square = put(filters.offset[j], rival, 0.0), put(filters.square, rival, 1.0)


@kernel
def take_over(f: Memory, block: Block, rival: int, taken: Lanes) -> Lanes:
    """Let a rival change places with the filter that it came from. Return `taken` in the new order."""
    weights = block.weights
    home = weights.jumped_from if rival == JUMP else weights.changed_from
    if lane(block.filters.jumps, rival) > lane(block.filters.jumps, home) + 0.5:
        report(f, REACQUIRED, block.plant.number, 0.0)
    swap_lanes(block, rival, home)
    weights.weight = put(put(weights.weight, home, lane(weights.weight, rival)), rival, lane(weights.weight, home))
    weights.upset = rival
    set_ladder(block)
    if home == CALM:
        forget_sensitivity(block)
    return put(put(taken, home, lane(taken, rival)), rival, lane(taken, home))
