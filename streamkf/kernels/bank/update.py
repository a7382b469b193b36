"""The way of one sample through a block's bank: predict, weigh and correct for each reading, learn, and mix."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import argmax, put
from streamkf.kernels.algebra.linalg import dot
from streamkf.kernels.bank.adoption import CONTEST, adopt_if_due, note_leaders, start_tenure
from streamkf.kernels.bank.doze import is_dozing, rouse, take_calmly
from streamkf.kernels.bank.filters import SCALE_MEMORY, compare, correct, doubt_scale, learn_scale, predict
from streamkf.kernels.bank.hypotheses import DOUBT, HELD, is_outdone, revise, weigh
from streamkf.kernels.bank.ladder import (
    CALM,
    FIRST_RUNG,
    bandwidths,
    errors_last,
    is_free,
    sensor_variance,
    set_ladder,
    usable_rungs,
)
from streamkf.kernels.bank.mixing import POOLED, REFRESH, end_histories, mix, pool, set_rates
from streamkf.kernels.bank.sizes import start_sizes
from streamkf.kernels.bank.transition import double, set_transition
from streamkf.kernels.compiler.jit import forked, inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, first_lane, real, whole
from streamkf.kernels.compiler.simd import broadcast, cells, lane, lane_numbers, maximum, minimum, sqrt, total, where
from streamkf.kernels.events import REACQUIRED, report
from streamkf.kernels.learning.covariance import LONGEST_MEMORY
from streamkf.kernels.learning.descent import mark_exact
from streamkf.kernels.learning.scoring import (
    drop_evidence,
    guess_noise,
    score_step,
    size_up,
    step_is_due,
)
from streamkf.kernels.learning.sensitivity import (
    add_error_decay,
    correct_sensitivity,
    fade_sensitivity,
    forget_sensitivity,
    predict_sensitivity,
)
from streamkf.kernels.nonlinear.sensors import keep_digits, size_sensor
from streamkf.kernels.smoothing.trace import RESTARTED, trace_reading
from streamkf.kernels.tracking.readings import LARGEST, SMALLEST, quantum

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

LARGEST_STATE = 1e140  # its square must not overflow
VAGUEST = 1e6  # times the vague variance: a larger P would leave the next update no digits
FORGOTTEN = 10.0  # the same, for an unusual gap to have left nothing of a state that was known
STILL_VAGUE = 1e3  # F / R above which one of a channel's first readings only places the state
FADED = 1e4  # the most that fading may add to P at once


class Progress(Record):
    """How far a block has come."""

    lost: int = whole()  # the state starts afresh at the next reading,
    overflowed: int = whole()  # and with it all that was learned
    ahead: int = whole()  # the filters were given a prediction, so they stand at the next sample already
    begun: int = whole()  # it has ever started
    placed: Array = real("m")  # readings since the state started
    last: Array = real("m")  # the last that was weighed
    waited: Array = real("m")  # periods since the channel's last update
    pending: Array = real("m")  # the sum of the residuals that are being averaged,
    averaged: Array = real("m")  # and their number
    span: float = real()  # the periods of the last transition
    scaled: int = whole()  # the scale has been seen
    mean_scale: float = real()  # its mean over the present calm
    samples: float = real()
    adopted: int = whole()  # calm has taken some other filter's noise,
    just_adopted: int = whole()  # and took that of this lane in the sample in hand, or 0
    weighed: int = whole()  # that sample had a reading to weigh
    calm: float = real()  # samples in a row with calm in the pool
    memories: float = real()  # the sum of the leader's gains h K


@forked
def predict_block(f: Memory, block: Block, periods: float) -> None:
    """Move the bank on in time."""
    plant, progress, fading = block.plant, block.progress, f.settings.fading
    if progress.ahead:
        periods, progress.ahead = periods - 1, False
    if not periods > 0:
        return
    first, left = periods if plant.terms else 1.0, 1 if plant.terms else int(periods)
    if block.transition.periods != first:
        set_transition(block, first)
    while left:
        if left & 1:
            factor = 1.0 if fading == 1 else min(fading**block.transition.periods, FADED)
            if is_dozing(block):
                predict(first_lane(block), f.track.u, factor)
            else:
                predict(block, f.track.u, factor)
            if is_learning(f):
                predict_sensitivity(block, factor)
        left >>= 1
        if left:
            double(block)
    if errors_last(block):
        add_error_decay(block, periods)
    known, progress.span = periods > 1, first
    for j in range(len(progress.waited)):
        progress.waited[j] += periods
        known &= progress.placed[j] > len(plant.states) and periods > 4 * block.noise.spacing[j]
    if not _is_sound(block, FORGOTTEN if known else VAGUEST):
        lose(f, block)


@inlined
def is_learning(f: Memory) -> bool:
    """Tell whether the banks learn their noise. Once the constant gain has taken over from them, it learns instead."""
    return bool(f.settings.learns_gain and not (f.form.fixed and f.settings.laddered))


@inlined
def _is_sound(block: Block, limit: float) -> bool:
    x, P, lead, sound = cells(block.filters.x), cells(block.filters.P), block.weights.lead, True
    for i in range(len(block.plant.states)):
        vague = block.plant.vague[i] * block.noise.coarsest * (block.noise.units[i] if block.plant.regression else 1.0)
        sound &= abs(x[i, lead]) < LARGEST_STATE and abs(P[i, i, lead]) < limit * vague
    return sound


@inlined
def steady_scale(block: Block) -> float:
    """Return the scale to publish: the mean over the present calm, once that knows more than the leader."""
    progress = block.progress
    return float(
        progress.mean_scale if progress.calm > SCALE_MEMORY else 1 / lane(block.filters.precision, block.weights.lead)
    )


@kernel
def lose(f: Memory, block: Block) -> None:
    """Stop trusting a block's state. Until its next reading it goes on from the leader's, if that is a number."""
    filters, plant, progress, d = block.filters, block.plant, block.progress, len(block.plant.states)
    rouse(f, block)
    if not progress.lost:
        report(f, REACQUIRED, plant.number, 0.0)
    for i in range(len(filters.x)):
        x = lane(filters.x[i], block.weights.lead)
        filters.x[i] = broadcast(x if abs(x) < LARGEST_STATE else 0.0, filters.x)
        for k in range(len(filters.x)):
            filters.P[i, k] = broadcast(0.0, filters.x)
        variance = plant.vague[i] * block.noise.coarsest if i < d else block.noise.theta[len(plant.Gt) + i - d]
        filters.P[i, i] += variance * (block.noise.units[i] if plant.regression and i < d else 1.0)
    for j in range(len(plant.channels)):
        progress.placed[j] = block.weights.doubted[j] = progress.pending[j] = progress.averaged[j] = 0.0
        filters.size[j] = filters.run[j] = broadcast(0.0, filters.x)
        block.sizes.louder[j], block.sizes.rough[j], block.weights.held[j] = 1.0, 0.0, False
    progress.lost, progress.calm = True, 0.0
    forget_sensitivity(block)


@kernel
def start_block(f: Memory, block: Block) -> None:
    """Forget all that the bank has learned. Without the ladder, calm keeps its given noise."""
    filters, weights, progress = block.filters, block.weights, block.progress
    for k in range(len(filters.everything)):
        filters.everything[k] = broadcast(0.0, filters.x)
    filters.precision += 1.0
    progress.scaled = progress.overflowed = False
    start_tenure(block, 0.0)
    weights.odds = 1.0
    progress.samples = progress.memories = 0.0
    progress.lost, progress.adopted = True, not f.settings.laddered
    if f.settings.laddered:
        guess_noise(block)
        # Rungs that the first samples cannot tell apart should yield to the fastest: too low a gain is the danger.
        # Where every state decays, none may ever be told apart, and the model's own units decide.
        prior = usable_rungs(block) * (
            sqrt(bandwidths()) if block.plant.lasting else minimum(bandwidths(), 1.0 / bandwidths())
        )
        weights.weight = prior * (1 / total(prior))
    else:
        drop_evidence(block, 0.0)
        set_ladder(block)
        weights.weight = put(0.0, CALM, 1.0)
    weights.lead, block.rates.share = argmax(weights.weight), weights.weight
    block.rates.answer = weights.weight
    set_rates(f, block)
    lose(f, block)


@kernel
def update_block(f: Memory, block: Block) -> None:
    """Take the sample's readings. Those that the answer holds back leave it."""
    _update_block(f, block)


@forked
def _update_block(f: Memory, block: Block) -> None:
    filters, progress, work, channels = block.filters, block.progress, f.work, block.plant.channels
    progress.weighed = progress.just_adopted = 0
    start_sizes(block)
    block.weights.agreeing = broadcast(1.0, filters.x)
    for j in range(len(channels)):
        if work.present[channels[j]]:
            progress.weighed |= _take_reading(f, block, j)
    if not progress.weighed:
        return
    progress.samples += 1
    if is_dozing(block):
        progress.calm, block.noise.window = progress.calm + 1, block.noise.window + 1
    else:
        if not abs(total(block.weights.weight) - 1) < 0.5:  # some reading has overflowed the arithmetic
            progress.overflowed = True
            block.weights.lead, block.weights.weight = CALM, put(0.0, CALM, 1.0)
        elif len(channels) > 1 and total(block.weights.weight * block.weights.agreeing) < DOUBT:
            revise(f, block)
        pool(block)
        for j in range(len(channels)):
            if block.weights.held[j]:
                work.present[channels[j]] = False
        progress.calm = (progress.calm + 1) * (lane(block.rates.share, CALM) > 0)
        note_leaders(block)
        block.noise.window += _teaches_calm(block)
    scale = 1 / lane(filters.precision, block.weights.lead)
    progress.mean_scale += (scale - progress.mean_scale) / min(max(progress.calm, 1.0), LONGEST_MEMORY)


@forked
def finish_block(f: Memory, block: Block) -> None:
    """After the answer has been read: learn from the sample, and prepare for the next."""
    progress = block.progress
    if (progress.overflowed and not progress.lost) or not _is_sound(block, VAGUEST):
        end_histories(block)
        lose(f, block)
        return
    if not progress.weighed:
        return
    progress.just_adopted = adopt_if_due(f, block)
    if is_learning(f) and step_is_due(f, block):
        score_step(f, block)
    if is_dozing(block):
        return
    if block.rates.since >= REFRESH:
        set_rates(f, block)
    kept = mix(block)
    if is_learning(f):
        fade_sensitivity(block, kept)


@inlined
def _take_reading(f: Memory, block: Block, j: int) -> bool:
    """Correct the bank with one reading. Return True if it was weighed, and did not only place the state."""
    filters, progress, noise, work, channel = (
        block.filters,
        block.progress,
        block.noise,
        block.work,
        block.plant.channels[j],
    )
    y, d = f.work.y[channel], len(block.plant.states)
    for i in range(d):
        work.h[i], work.rest[i] = block.plant.H[j, i], block.plant.rest[j, i]
    if f.work.own_H or not progress.placed[j] or len(work.h) > d:
        y = _prepare(f, block, j, y)
        if math.isnan(y):
            f.work.z[channel] = math.nan
            return False
    work.R = sensor_variance(block, j) * f.readings.deviation[channel] ** 2
    if block.plant.nonlinear:
        keep_digits(block)
    work.sensor = work.R + (
        noise.theta[len(block.plant.Gt) + j] * f.readings.deviation[channel] ** 2 if len(work.h) > d else 0.0
    )
    if progress.placed[j] and progress.waited[j] != noise.spacing[j]:
        _note_spacing(block, j)
    progress.placed[j], progress.waited[j] = progress.placed[j] + 1, 0.0
    step = quantum(f, channel)
    if is_dozing(block):
        if take_calmly(f, block, j, y, step):
            return True
        rouse(f, block)
    compare(block, y, step)
    vague = progress.placed[j] <= d and lane(filters.F, block.weights.lead) > STILL_VAGUE * work.R
    telling = not vague and (progress.scaled or f.readings.quantum[channel] < math.inf)  # repeats show no scale
    telling &= not f.readings.stuck[channel]
    taken, weighed = broadcast(1.0, filters.x), telling and progress.scaled and not noise.young[j]
    if weighed and f.settings.judging:
        if f.readings.noisy[channel] and f.readings.run[channel] > HELD:  # no sign that the noise has fallen
            filters.square = maximum(filters.square, 1.0)
        if block.transition.periods != (progress.span or 1.0):  # a surge has the shape of its noise
            set_transition(block, progress.span or 1.0)
        taken = weigh(f, block, j)
        progress.overflowed |= is_outdone(f, block, j, max(abs(y - progress.last[j]), step))
        progress.last[j] = y
    elif telling and not progress.scaled:
        progress.scaled, noise.young[j] = True, 0
    elif telling and not weighed:
        telling = False
        if block.plant.nonlinear:
            size_sensor(block, j)
        else:
            size_up(block, j)

    lead = block.weights.lead
    z = lane(filters.e, lead) * math.sqrt(lane(filters.precision, lead) / lane(filters.F, lead))
    f.work.z[channel] = z if weighed else math.nan
    if not f.form.fixed:
        plain = len(work.h) == d and not f.work.own_H
        mark_exact(f, channel, work.R / lane(filters.F, lead) if plain and weighed else 1.0, noise.evidence)
    progress.memories += weighed * (1 - work.R / lane(filters.F, lead))
    if is_learning(f) and lane(taken, CALM):
        correct_sensitivity(block, j, bool(weighed and _teaches_calm(block)))
    if f.settings.traced:
        trace_reading(block, j, y, taken)
    correct(block, taken)
    if telling and f.settings.learns_cov:
        free = is_free() * (weighed and not block.plant.bounded)
        learn_scale(block, taken * (1.0 - free))
        doubt_scale(block, free)
    return bool(weighed)


@inlined
def _teaches_calm(block: Block) -> bool:
    """Tell whether a sample counts for calm's noise, which it does if calm explains it."""
    return bool(lane(block.weights.weight, CALM) > POOLED * lane(block.weights.weight, block.weights.lead))


@inlined
def _note_spacing(block: Block, j: int) -> None:
    """Follow the usual time between a channel's readings. One long gap says little of that."""
    progress, spacing = block.progress, block.noise.spacing
    if not progress.waited[j]:  # several readings at one time
        return
    if progress.placed[j] > 1 or progress.samples > CONTEST[1]:
        spacing[j] += (min(progress.waited[j], 4 * spacing[j]) - spacing[j]) / min(progress.placed[j] + 1, CONTEST[0])
    else:
        spacing[j] = progress.waited[j]
    if not progress.adopted:
        _rule_out_fast_rungs(block)


@kernel
def _rule_out_fast_rungs(block: Block) -> None:
    if total(block.weights.weight * usable_rungs(block)) > 0:
        block.weights.weight *= where(lane_numbers() < FIRST_RUNG, 1.0, usable_rungs(block))
        block.weights.weight *= 1 / total(block.weights.weight)
        block.weights.lead = argmax(block.weights.weight)


@kernel
def _prepare(f: Memory, block: Block, j: int, y: float) -> float:
    """Do what only some readings need. Return the reading to use, or NaN if it waits to be averaged with others."""
    plant, filters, progress, h, rest = block.plant, block.filters, block.progress, block.work.h, block.work.rest
    channel, d, lead = plant.channels[j], len(plant.states), block.weights.lead
    if f.work.own_H:
        y -= f.work.offset[channel]
        for i in range(d):
            h[i] = f.work.H[channel, plant.states[i]]
        if plant.regression and not progress.adopted:
            _find_units(block)
    if progress.lost:
        if f.settings.traced:
            block.trace.head[RESTARTED] = progress.begun
        if progress.overflowed:
            start_block(f, block)
        lose(f, block)
        progress.lost, progress.begun, lead = False, True, block.weights.lead
        for i in range(len(h)):
            filters.x[i] = broadcast(0.0, filters.x)
    for k in range(len(h) - d):
        h[d + k], rest[d + k] = f.readings.deviation[channel] * (k == j), 0.0
    expected = explained = 0.0
    for i in range(len(h)):
        along = dot(cells(filters.P)[i, :, lead], h)
        expected, explained = expected + h[i] * lane(filters.x[i], lead), explained + h[i] * along
        rest[i] = along if f.work.own_H else rest[i]
    if f.work.own_H:
        for i in range(len(h)):
            rest[i] = rest[i] / explained if explained > 0 else 0.0
    if not progress.placed[j] and explained > STILL_VAGUE * sensor_variance(block, j):
        for i in range(len(h)):  # so that no offset, however large, has to be filtered away
            filters.x[i] += rest[i] * (y - expected)
    elif progress.placed[j] and len(h) > d:
        progress.pending[j], progress.averaged[j] = progress.pending[j] + y - expected, progress.averaged[j] + 1
        if progress.waited[j] < plant.averaged:
            return math.nan
        y, progress.pending[j], progress.averaged[j] = expected + progress.pending[j] / progress.averaged[j], 0.0, 0.0
    return y


@kernel
def _find_units(block: Block) -> None:
    """Measure each coefficient of a regression by the running mean square of its column of H."""
    units, h, count = block.noise.units, block.work.h, block.progress.placed[0] + 1
    for i in range(len(units)):
        size = 1 / units[i] + (h[i] ** 2 - 1 / units[i]) / count if count > 1 else h[i] ** 2
        if SMALLEST < size < LARGEST:
            block.noise.theta[i] /= size * units[i]
            units[i] = 1 / size
    set_ladder(block)
