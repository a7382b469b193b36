"""A nonlinear model's sample, where its way differs from that of others: its time, its prediction, and a new start."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import argmax
from streamkf.kernels.algebra.linalg import fill
from streamkf.kernels.bank.ladder import bandwidths, set_ladder, usable_rungs
from streamkf.kernels.bank.transition import set_transition
from streamkf.kernels.bank.update import lose, start_block
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, child, real, whole
from streamkf.kernels.compiler.simd import broadcast, minimum, sqrt, total
from streamkf.kernels.learning.covariance import WARM_UP
from streamkf.kernels.learning.scoring import YOUNG
from streamkf.kernels.nonlinear.divergence import judge
from streamkf.kernels.nonlinear.sensors import UNHEARD
from streamkf.kernels.nonlinear.tangent import (
    begin_moves,
    has_held,
    is_bold,
    note_deviations,
    set_points,
    take_moves,
    take_reads,
)
from streamkf.kernels.smoothing.trace import INPUTS, RESTARTED
from streamkf.kernels.tracking.clock import COUNTER, LATE, TIME, UNKNOWN, UNSTAMPED, periods_since_last
from streamkf.kernels.tracking.readings import state_accuracy

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

BEGIN, MOVED, READ, CHECKED_MOVED, CHECKED_READ, JUDGE, VERIFY, AROUND, PLACE, RUNGS = range(101, 111)
LONGEST_GAP = 5000.0  # periods that the state is moved through. After more, it is taken up again from there.
LIKELIEST = 0.1  # the bandwidth that answers until readings have told the rungs apart
AT_HOME = 20.0  # calm samples in a row, after which an estimate is one to come back to
SHOWN_MEMORY = 200.0  # readings


class Survey(Record):
    """What `nonlinear/rungs.py` builds the ladder from, and what it has built."""

    start: Array = real("states")
    start_variance: Array = real("states")
    extent: Array = real("states")  # the furthest that the estimate has been from the start
    home: Array = real("states")  # the last calm estimate: from a wild one, no linearisation may lead back
    home_extent: Array = real("states")
    readings: Array = real("channels")
    shown: Array = real("channels", "states", "states")  # the recent mean of hᵀ h
    due: float = real()  # the count of all readings at which it is built again
    builds: int = whole()
    At: Array = real("states", "states")  # at the last of those
    H: Array = real("channels", "states")
    bent: Wholes = whole("states")  # its column of A or H has changed, so it does not act linearly
    seen: Array = real("channels", "sources", "rungs")
    ladder: Array = real("sources", "rungs")
    reach: Array = real("channels")
    ceiling: Array = real("sources")
    vague: Array = real("states")


@kernel
def attend(f: Memory, request: int, argument: float) -> bool:
    """Carry out one of Python's requests. Return whether it succeeded.

    BEGIN   time the sample in `probes`, and lay out points around the estimate
    MOVED   take what `move` gave for `argument` periods, and lay out points around the result
    READ    take what `read` gave
    JUDGE   count the answered sample for or against divergence. It fails if the update was bold.
    VERIFY  see whether `read`, at the new estimate, is what H promised
    AROUND  lay out the points around the first of them
    PLACE   start the state from `track.filtered`. With `argument`, the noise is unknown too.
    RUNGS   give the filters a new ladder
    """
    block = child(f, 0)
    if request in (MOVED, CHECKED_MOVED):
        return take_moves(f, argument, request == CHECKED_MOVED)
    if request in (READ, CHECKED_READ):
        return take_reads(f, request == CHECKED_READ)
    if request == JUDGE:
        judge(f)
        return not is_bold(f)
    if request == VERIFY:
        return has_held(f)
    if request == BEGIN:
        periods = f.probes.periods = _periods(f)
        f.probes.span = max(min(periods, LONGEST_GAP) - block.progress.ahead, 0.0) if periods < UNKNOWN else 0.0
        begin_moves(f, f.survey.home if block.progress.overflowed else f.track.filtered)
    elif request == AROUND:
        set_points(f, f.probes.points[0])
    elif request == PLACE:
        for i in range(len(f.survey.home)):
            f.survey.home[i], f.tangent.deviation[i] = f.track.filtered[i], 0.0
        _place(f, block, f.track.filtered, argument > 0)
        block.progress.ahead = True
    else:
        set_ladder(block)
    return True


@inlined
def _periods(f: Memory) -> float:
    """Ask the clock. To it, a channel with another extra is another channel."""
    sample, clock, own, m = f.probes.sample, f.clock, f.tangent, len(f.work.y)
    at, read, driven = m + len(f.track.u), False, False
    t, seq, extra = sample[at], sample[at + 1], sample[at + 2 + m :]
    if math.isnan(t) and math.isnan(seq) and clock.source == UNSTAMPED:
        return 1.0
    for j in range(m):
        f.work.y[j], read = sample[j], read or not math.isnan(sample[j])
    for k in range(m, at):
        driven |= not math.isnan(sample[k])
    stamp, source = (t, TIME) if math.isnan(seq) else (seq, COUNTER)
    same, sight = stamp == clock.last and source == clock.source, 0
    if same and driven and not read:  # an input may share its stamp with readings
        clock.regular = False
        return 0.0
    if same and read and len(extra):
        sight = _find_sight(f, extra)
        for j in range(m):
            clock.heard[j] = own.heard[sight, j]
    periods = periods_since_last(f, t, seq)
    if not same and periods != LATE:
        own.sighted = 0
        sight = _find_sight(f, extra) if read and len(extra) else 0
    for j in range(m):
        sample[j] = f.work.y[j]
        if read and len(extra) and periods != LATE:
            own.heard[sight, j] = clock.heard[j]
    return periods


@kernel
def _find_sight(f: Memory, extra: Array) -> int:
    """Return an extra's place among those of the newest stamp, and add it if it is new."""
    own = f.tangent
    for sight in range(min(own.sighted, len(own.sights))):
        equal = True
        for k in range(len(extra)):
            equal &= own.sights[sight, k] == extra[k] or (math.isnan(extra[k]) and math.isnan(own.sights[sight, k]))
        if equal:
            return sight
    sight, own.sighted = own.sighted % len(own.sights), own.sighted + 1
    for k in range(len(extra)):
        own.sights[sight, k] = extra[k]
    fill(own.heard[sight], -math.inf)
    return int(sight)


@kernel
def before_prediction(f: Memory, accuracy: Array) -> float:
    """Give the bank the sample's A, noise and H, and its states as distances from `around`. Return the time to move."""
    probes, block, work = f.probes, child(f, 0), f.work
    step, d = block.transition, len(probes.around)
    if f.clock.regular and 1 < probes.periods < UNKNOWN:
        f.counters.missing = min(f.counters.missing + int(probes.periods) - 1, 2**62)
    work.own_H, block.progress.ahead = True, False
    for j in range(len(work.y)):
        if not math.isnan(accuracy[j]):
            state_accuracy(f, j, accuracy[j])
        for i in range(d):
            work.H[j, i] = f.tangent.H[j, i]
    set_transition(block, probes.span or 1.0)
    for i in range(d * (probes.span > 0)):
        block.filters.x[i] -= probes.around[i]
        for k in range(d):
            step.At[i, k] = probes.At[i, k]
            for source in range(len(probes.U)):
                step.U[source, i, k] = probes.U[source, i, k]
    return float(probes.span)


@kernel
def after_prediction(f: Memory) -> None:
    """Put the bank's states back around `moved`, and note what the next sample and the ladder need."""
    probes, block, survey, moved = f.probes, child(f, 0), f.survey, f.probes.moved
    filters, progress = block.filters, block.progress
    for i in range(len(moved) * (probes.span > 0)):
        filters.x[i] += moved[i]
    block.transition.periods = 0.0
    if progress.lost or progress.overflowed or probes.periods > LONGEST_GAP:
        note_deviations(f)
        for i in range(len(moved)):  # it may be anywhere that it has been
            survey.extent[i] = survey.home_extent[i] if progress.overflowed else survey.extent[i]
            known = 0.0 if progress.lost or progress.overflowed else f.tangent.deviation[i]
            f.tangent.deviation[i] = max(known, survey.extent[i])
        _place(f, block, moved, progress.overflowed != 0)
        if f.settings.traced:
            block.trace.head[RESTARTED] = True
    if f.settings.traced:
        _trace(f, block.trace.head[INPUTS + len(f.track.u) :])
    note_deviations(f)
    for i in range(len(moved)):
        survey.extent[i] = max(survey.extent[i], abs(moved[i] - survey.start[i]))
        if progress.calm > AT_HOME:
            survey.home[i], survey.home_extent[i] = moved[i], survey.extent[i]
    for j in range(len(f.work.y)):
        if not math.isnan(f.work.y[j]):
            survey.readings[j] += 1
            h, share = f.tangent.H[j], 1 / min(survey.readings[j], SHOWN_MEMORY)
            for i in range(len(moved)):
                for k in range(len(moved)):
                    survey.shown[j, i, k] += share * (h[i] * h[k] - survey.shown[j, i, k])
            survey.due -= 1


@inlined
def _trace(f: Memory, notes: Array) -> None:
    """Write what `smoothing/trace.py` calls the tangent."""
    probes, d = f.probes, len(f.probes.around)
    for i in range(d):
        notes[i], notes[d + i] = probes.around[i], probes.moved[i]
        for k in range(d):
            notes[(2 + i) * d + k] = probes.At[i, k]
            for source in range(len(probes.U)):
                notes[(2 + (1 + source) * d + i) * d + k] = probes.U[source, i, k]


@kernel
def _place(f: Memory, block: Block, x: Array, anew: bool) -> None:
    """Start the state at x, with `tangent.deviation` or the doubt of the model's start, whichever is more."""
    filters, progress, weights = block.filters, block.progress, block.weights
    lose(f, block)
    if anew:
        start_block(f, block)
        progress.scaled, progress.mean_scale, filters.dof = True, 1.0, broadcast(float(YOUNG), filters.x)
        for j in range(len(block.noise.young)):
            block.noise.young[j] = UNHEARD
        prior = usable_rungs(block) * sqrt(minimum(bandwidths() * (1 / LIKELIEST), LIKELIEST / bandwidths()))
        block.rates.share = block.rates.answer = weights.weight = prior * (1 / total(prior))
        weights.lead, f.survey.due = argmax(prior), 0.0
    for i in range(len(x)):
        filters.x[i] = broadcast(x[i], filters.x)
        variance = max(f.survey.start_variance[i], f.tangent.deviation[i] ** 2)
        filters.P[i, i], f.tangent.deviation[i], f.tangent.next[i] = (
            variance * filters.precision,
            math.sqrt(variance),
            x[i],
        )
    progress.lost, progress.begun = False, True
    fill(progress.placed, len(x) + WARM_UP)
