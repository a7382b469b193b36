"""Weighing, at each reading, what may be going on.

Each filter's weight is multiplied by its likelihood, which has two terms: the reading is right, or it is wrong. A
filter takes the reading only if the first is the larger. Wrong readings come in runs, which mostly agree among
themselves.

A reading that surprises the leading filter also starts two rivals, copies of it in which the level has just jumped, or
the noise has just changed in size. A rival that comes to outweigh all the rest changes places with the filter that it
was copied from. The loser goes on as the rival, so a jump can still turn out to have been a glitch.

A jump may go on as a burst: process noise about as large as the last strides, however far beyond the ladder that is.

Every chance here is (count + prior count) / (samples + HEAD_START), with the counts of the filter's own history.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import argmax, exp, log, put
from streamkf.kernels.bank.filters import SCALE_MEMORY, WILDEST, burst, copy_lane, rescale_covariance, swap_lanes, widen
from streamkf.kernels.bank.ladder import CALM, CHANGE, INTEGRATING, JUMP, errors_last, set_ladder, usable_rungs
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Record, lanes, real, whole
from streamkf.kernels.compiler.simd import Lanes, broadcast, lane, largest, maximum, minimum, sqrt, total, where
from streamkf.kernels.events import REACQUIRED, report
from streamkf.kernels.learning.sensitivity import forget_sensitivity

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

HEAD_START = 300.0  # samples that the prior counts are spread over
LONGEST_CALM = 1e5  # samples, after which events grow no less likely
WRONG, JUMPS, CHANGES = 0.3, 0.01, 0.05  # prior counts
RUN, RUNS = 4.0, 2.0  # the prior length of a run of wrong readings, and how many runs that belief is worth
STAYING = 0.1, 0.85  # bounds on the chance that a run goes on, so that the stream decides, and never the prior alone
AGREEING = 0.8  # the share of a run's readings that repeat its first error
BROAD = 0.05  # a surprise has the density BROAD / |e|: each of some ten powers of e is as likely as the next
NARROWEST = 3.0  # deviations, within which that density is flat
CONVINCING = 4.0  # the odds at which a doubted reading is believed: waiting one sample costs less than a false start
OUTLYING = 10.0  # deviations: errors from NARROWEST to this are the sensor's own tails
TAILS = 0.006, 16.0, 0.2  # their share that is normal; the heaviness for each unit of share beyond; and its most
UNLIKE = 30.0  # counted surprises speak for a new one up to this many times their `square`
GOING_ON = 0.5  # the chance that a jump is the start of a burst, or that a burst goes on
CALMING = 0.25  # the share of a stride's square that is remembered at the next reading
CLUSTERED = 40.0  # the growth of the least stride with heaviness
LOUDER = 20.0  # the odds at which a burst is put down to a louder sensor: following noise is the smaller mistake
FADING = 0.5  # the factor, for each reading, on the odds that a believed jump is a long glitch after all
STALE = 0.01  # against a new jump, the factor on a rival that has lost and cannot explain the reading either
LOOSE = 0.3  # of a louder sensor's variance, added to the level's
SLOWEST = 1e3  # the most by which one loud reading lowers q / r
DIFFUSE = 1e4  # the variance of a level that has just jumped, over the innovation's


class Weights(Record):
    """How likely each filter is."""

    weight: Lanes = lanes()
    lead: int = whole()  # the likeliest that is no rival
    jumped_from: int = whole()  # the lanes that the rivals would take over
    changed_from: int = whole()
    upset: int = whole()  # in the sample in hand, this rival took over, or 0
    heaviness: float = real()  # at the last reading: 1 / the degrees of freedom of the sensor's own noise


@inlined
def weigh(f: Memory, block: Block, j: int) -> Lanes:
    """Update the weights with channel j's reading. Return 1 for the filters that take it, and 0 for the others."""
    filters, weights, lead = block.filters, block.weights, block.weights.lead
    variance, dof, samples = filters.F / filters.precision, filters.dof, exposure(block, lane(filters.seen, lead))
    block.weights.heaviness = heaviness(block)
    dof, filters.outlying = dof / (1.0 + weights.heaviness * dof), filters.outlying + _is_outlying(filters.square)
    # Student's t. Its constant is Γ((ν + 1) / 2) / Γ(ν / 2) / √(ν π), to within a percent.
    right = exp(-0.5 * (dof + 1.0) * log(1.0 + filters.square / dof)) * dof / ((dof + 0.25) * sqrt(math.tau * variance))
    wrong = BROAD / sqrt(filters.e * filters.e + NARROWEST**2 * variance)
    surprise = lane(wrong, lead) * total(without_rivals(weights.weight))
    odd = lane(wrong, lead) > lane(right, lead) or lane(filters.square, lead) < 1 / SCALE_MEMORY
    chance = minimum((filters.runs[j] + WRONG) / samples, STAYING[1])
    if largest(filters.offset[j] * filters.offset[j]) > 0:
        chance, wrong = _continue_runs(block, j, chance, wrong)
    chance *= f.settings.gated
    # An ordinary error is always taken. A filter that coasts would otherwise find ever less reason to stop.
    right, wrong = right * (1.0 - chance), where(filters.square > NARROWEST**2, wrong * chance, 0.0)
    taken, before = where(wrong > right, 0.0, 1.0), weights.weight
    weights.weight *= right + wrong

    filters.runs[j] += where(filters.offset[j] == 0.0, 1.0 - taken, 0.0)
    filters.wrongs[j] += 1.0 - taken
    filters.dropped += 1.0 - taken
    filters.offset[j] = where(taken > 0.0, 0.0, where(filters.offset[j] == 0.0, filters.e, filters.offset[j]))
    jumped = False
    if odd or largest(filters.stride[j]) > 0:
        jumped = _start_jump(f, block, j, taken, surprise * odd, before)
    if odd and _start_change(f, block, j, 1 - lane(taken, lead), lane(before, lead)):
        taken = put(taken, CHANGE, 1.0)
    taken = put(taken, JUMP, 1.0) if jumped else taken
    weights.weight *= 1 / total(weights.weight)
    jump, change = lane(weights.weight, JUMP), lane(weights.weight, CHANGE)
    if jumped and not f.settings.gated:  # every reading is real, so follow one that no filter has explained
        best = argmax(without_rivals(weights.weight))
        if lane(filters.square, best) > (2 * NARROWEST) ** 2:
            weights.weight, jump = put(weights.weight * 0.1, JUMP, 0.9 + 0.1 * jump), 1.0
    rest, louder = 1 - jump - change, lane(filters.precision, CHANGE) < lane(filters.precision, lead)
    if change > (LOUDER * (jump + rest) if louder and largest(filters.stride[j]) > 0 else max(jump, rest)):
        taken = _take_over(f, block, CHANGE, taken)
    elif not lane(taken, JUMP):  # a believed jump stands, unless the readings come back
        weights.weight = put(weights.weight, JUMP, min(jump, rest) * (1.0 if errors_last(block) else FADING))
        weights.weight *= 1 / total(weights.weight)
    elif jump > rest:
        taken = _take_over(f, block, JUMP, taken)
    if not lane(weights.weight, lead) > 1 - 1 / (1 + CONVINCING):
        weights.lead = argmax(without_rivals(weights.weight) * where(taken > 0.0, 1.0, CONVINCING))
    return taken


@inlined
def exposure(block: Block, samples: float) -> float:
    """Return what to divide a count by. The counts' own samples fade, so a long calm counts instead."""
    return float(max(samples, min(block.progress.uneventful, LONGEST_CALM)) + HEAD_START)


@inlined
def heaviness(block: Block) -> float:
    """Return 1 / the degrees of freedom of the sensors' own noise, by how often it has been outlying."""
    filters, lead = block.filters, block.weights.lead
    share = lane(filters.outlying, lead) / (lane(filters.seen, lead) + HEAD_START) / max(len(filters.runs), 1)
    return min(TAILS[1] * max(share - TAILS[0], 0.0), TAILS[2])


@inlined
def true_precision(block: Block) -> Lanes:
    """Return 1 / the variance of the noise. With heavy tails, that is ν / (ν - 2) times the scale of Student's t."""
    return block.filters.precision * (1 - 2 * block.weights.heaviness)


@inlined
def without_rivals(pack: Lanes) -> Lanes:
    """Return the pack with zeros in the rivals' lanes."""
    return put(put(pack, JUMP, 0.0), CHANGE, 0.0)


@inlined
def _is_outlying(square: Lanes) -> Lanes:
    return where(square > NARROWEST**2, where(square < OUTLYING**2, 1.0, 0.0), 0.0)


@inlined
def _student(e: Lanes, variance: Lanes) -> Lanes:
    """Return the density of Student's t with 4 degrees of freedom."""
    tail = minimum(1.0 + e * e / (4.0 * variance), WILDEST**0.25)
    return 0.375 / (tail * tail * sqrt(tail * variance))


@kernel
def _continue_runs(block: Block, j: int, chance: Lanes, density: Lanes) -> tuple[Lanes, Lanes]:
    """Return the chance and the density of a wrong reading, given that in some lanes the last one was wrong too.

    It repeats the run's first error, or differs from that by about as much again.
    """
    filters, first = block.filters, block.filters.offset[j]
    staying = 1.0 - (filters.runs[j] + RUNS) / (filters.wrongs[j] + RUNS * RUN)
    variance = (minimum(filters.F, 4.0 * block.work.R) + block.work.R) / filters.precision
    agreeing, ragged = _student(filters.e - first, variance), _student(filters.e - first, first * first + variance)
    return (
        where(first == 0.0, chance, minimum(maximum(staying, STAYING[0]), STAYING[1])),
        where(first == 0.0, density, AGREEING * agreeing + (1 - AGREEING) * ragged),
    )


@inlined
def _least_stride(f: Memory, block: Block, j: int) -> float:
    """Return the square of the least step that carries a burst on. Heavy tails and lasting errors come in clusters."""
    variance, heavy = block.work.R, block.weights.heaviness
    if errors_last(block):
        variance += block.noise.theta[len(block.plant.Gt) + j] * f.readings.deviation[block.plant.channels[j]] ** 2
        heavy += TAILS[2]
    return float((NARROWEST * (1 + CLUSTERED * heavy)) ** 2 * variance)


@kernel
def _start_jump(f: Memory, block: Block, j: int, taken: Lanes, surprise: float, before: Lanes) -> bool:
    """Let a jump at this reading, or more of the last one, be the rival, if it is likelier than the one before.

    `surprise` is the leader's weight for a new one, but for its chance. `before` are the weights before this reading.
    """
    filters, weights, lead = block.filters, block.weights, block.weights.lead
    stride = filters.stride[j]
    going_on = where(stride > 0.0, before * GOING_ON * _student(filters.e, filters.F / filters.precision + stride), 0.0)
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


@kernel
def _start_change(f: Memory, block: Block, j: int, dropped: float, before: float) -> bool:
    """The same for a change in the size of the sensor's noise. `before` is the leader's weight before this reading."""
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
    filters.outlying -= put(0.0, rival, _is_outlying(filters.square))
    filters.offset[j], filters.square = put(filters.offset[j], rival, 0.0), put(filters.square, rival, 1.0)


@kernel
def _take_over(f: Memory, block: Block, rival: int, taken: Lanes) -> Lanes:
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
