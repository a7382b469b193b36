"""Who answers: the banks, or the constant gain.

The banks answer at the start, and whenever the stream is not calm or not on its grid. Once every block has been calm
for long enough, its noise seeds the constant gain, which takes over and goes on learning by itself. The banks then
sleep. A surprise wakes one to watch: it says which readings are wrong, and takes the answer back if calm loses.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import dot, inner
from streamkf.kernels.bank.adoption import has_changed
from streamkf.kernels.bank.doze import ASLEEP, AWAKE, DOZING, ONSET, fan_out, is_dozing, make_calm, rouse
from streamkf.kernels.bank.filters import SCALE_MEMORY
from streamkf.kernels.bank.ladder import CALM, LOUD, sensor_variance
from streamkf.kernels.bank.mixing import pooled
from streamkf.kernels.bank.update import LARGEST_STATE
from streamkf.kernels.compiler.jit import forked, inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, child, first_lane, padded, real, whole
from streamkf.kernels.compiler.simd import broadcast, cells, lane, maximum
from streamkf.kernels.events import NOISE_CHANGE, report
from streamkf.kernels.learning.descent import PRIOR, find_exact_channels, forget
from streamkf.kernels.learning.figures import is_patterned, reset_figures
from streamkf.kernels.learning.guard import reject
from streamkf.kernels.learning.learn import learn, watch_bars
from streamkf.kernels.learning.scoring import YOUNG, sparsity
from streamkf.kernels.learning.sensitivity import forget_sensitivity
from streamkf.kernels.learning.sentinel import calm_down, is_suspect
from streamkf.kernels.learning.window import slide
from streamkf.kernels.seeding import WORTH, anchor, seed, solve_steady

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

ESTABLISHED = 200.0  # calm samples after which the constant gain may take over, and a change is worth reporting
MEMORIES = 30.0  # of its slowest mode, which a new gain must have been watched for,
LONGEST_WAIT = 50_000.0  # unless that takes more samples than this
SURE = 0.1  # the variance of the logarithm of a sensor's noise, below which that is known
ANOTHER_GAIN = 1.6  # the ratio of some state's K S Kᵀ beyond which the old gain is outdated; its cube is worth an event
ANOTHER_SCALE = 2.5  # the ratio of variances that is a change of noise
WATCH = 8.0  # uneventful samples after which a bank goes back to sleep, or dozes
DROWSY = 2000.0  # calm samples before a bank may doze. Most real streams stir sooner, and are better met awake.
COAST = 512  # periods of silence that are stepped through one by one; the rest of a gap is leapt


class Form(Record):
    """The filter as a whole."""

    fixed: int = whole()  # the constant gain answers
    awake: int = whole()  # banks
    wait: float = real()  # samples on the grid that it still waits for, after one that it could not have served


class Standing(Record):
    """How one block stands with the constant gain."""

    awake: int = whole()  # ASLEEP, AWAKE or DOZING
    watched: float = real()  # uneventful samples while awake
    slept: int = whole()  # the sample at which it went to sleep
    stale_gain: int = whole()  # the constant gain's part for this block is outdated
    stale_cov: int = whole()  # and its S
    due: float = real()  # the calm that it waits for
    scale: float = real()  # the scale against which a change is reported, or 0
    P: Array = padded("d", "d")  # calm's steady state when it last seeded the gain: P(t|t-1),
    S: Array = real("m")  # the diagonal of S,
    gained: Array = real("d")  # that of K S Kᵀ,
    bandwidth: float = real()  # and tr(H K)


@forked
def read_prediction(f: Memory, block: Block) -> None:
    """Copy a bank's prediction into the track, with the variance that it expects of each innovation."""
    if is_dozing(block):
        _read_prediction(f, first_lane(block))
    else:
        _read_prediction(f, block)


@inlined
def _read_prediction(f: Memory, block: Block) -> None:
    filters, plant, lead, P = block.filters, block.plant, block.weights.lead, cells(block.filters.P)
    d = len(plant.states)
    for i in range(d):
        f.track.x[plant.states[i]] = _mean(block, i)
    for j in range(len(plant.channels)):
        channel, variance = plant.channels[j], 0.0
        h = f.work.H[channel] if f.work.own_H else f.system.H[channel]
        for i in range(d):
            for k in range(d):
                variance += h[plant.states[i]] * P[i, k, lead] * h[plant.states[k]]
        sensor = sensor_variance(block, j) + (block.noise.theta[len(plant.Gt) + j] if len(filters.x) > d else 0.0)
        variance = max(variance, 0.0) + sensor * f.readings.deviation[channel] ** 2
        f.work.variance[channel] = variance / lane(filters.precision, lead)


@forked
def read_estimate(f: Memory, block: Block) -> None:
    """Copy a bank's estimate into the track, with its variance."""
    if is_dozing(block):
        _read_estimate(f, first_lane(block))
    else:
        _read_estimate(f, block)


@inlined
def _read_estimate(f: Memory, block: Block) -> None:
    filters, states, share = block.filters, block.plant.states, block.rates.answer
    for i in range(len(states)):
        mean = f.track.filtered[states[i]] = _mean(block, i)
        if f.settings.error_bars:
            apart = filters.x[i] - mean
            variance = pooled(share, maximum(filters.P[i, i], 0.0) / filters.precision + apart * apart)
            known = block.progress.scaled and (block.progress.samples > 1 or lane(filters.dof, CALM) >= YOUNG)
            f.work.error[states[i]] = variance if known else math.nan


@inlined
def _mean(block: Block, i: int) -> float:
    """Return the pool's estimate of a state. If that has overflowed, the state must start afresh."""
    mean = pooled(block.rates.answer, block.filters.x[i])
    if abs(mean) < LARGEST_STATE:
        return mean
    block.progress.overflowed = True
    return 0.0


@kernel
def wake(f: Memory, block: Block, x: Array) -> None:
    """Start a sleeping bank from the constant gain's state `x`, as if it had been calm meanwhile."""
    standing, filters, plant, progress = block.standing, block.filters, block.plant, block.progress
    if standing.awake:
        return
    standing.awake, standing.watched, f.form.awake = AWAKE, 0.0, f.form.awake + 1
    refit, least, logs, known = not (progress.scaled and f.settings.laddered), math.inf, 0.0, 0
    for j in range(len(plant.channels)):
        if f.covariance.evidence[plant.channels[j]]:
            ratio = f.covariance.S[plant.channels[j], plant.channels[j]] / standing.S[j]
            least, logs, known = min(least, ratio), logs + math.log(ratio), known + 1
    scale = least if refit or not known else math.exp(logs / known)
    if progress.lost:
        return
    if scale < math.inf:
        filters.precision, filters.dof = broadcast(1 / scale, filters.x), broadcast(SCALE_MEMORY, filters.x)
        for j in range(len(plant.channels) * refit):
            # The noise was fitted to a gain before S was known, so the other sensors may be louder than it says.
            louder = f.covariance.S[plant.channels[j], plant.channels[j]] / scale - standing.S[j]
            block.noise.theta[len(filters.q) + j] += louder
            standing.S[j], block.noise.young[j] = standing.S[j] + louder, 0
        progress.scaled, progress.mean_scale = True, scale
    slept = float(f.counters.samples - standing.slept)
    progress.samples, progress.calm = progress.samples + slept, progress.calm + slept
    calm = first_lane(block).filters
    for i in range(len(plant.states)):
        calm.x[i] = broadcast(x[plant.states[i]], calm.x)
        for k in range(len(plant.states)):
            calm.P[i, k] = standing.P[i, k] + f.track.D[plant.states[i], plant.states[k]] * calm.precision
    forget_sensitivity(block)
    fan_out(f, block, ONSET)


@kernel
def release(f: Memory, x: Array) -> None:
    """Let the banks answer, with the sleeping ones starting from the constant gain's state `x`."""
    for b in range(len(f.learner.evidence)):
        wake(f, child(f, b), x)
        forget_sensitivity(child(f, b))
    learn(f)
    f.form.fixed = f.track.steady = f.sentinel.alarm = False
    slide(f, False, 0)


@inlined
def wants_answer(block: Block) -> bool:
    """Tell whether a watching bank has found that the constant gain no longer serves."""
    return bool(not lane(block.rates.answer, CALM) > 0 or block.progress.overflowed)


@kernel
def outdate(f: Memory, b: int) -> None:
    """Act on a change of noise: the constant gain must be seeded again, or, without the ladder, learn anew."""
    block = child(f, b)
    standing = block.standing
    rouse(f, block)
    standing.stale_gain |= f.settings.laddered
    standing.stale_cov, standing.scale, standing.due, block.progress.memories = True, 0.0, ESTABLISHED, 0.0
    block.progress.calm = 0.0
    forget(f, b, min((PRIOR + 4 / f.learner.activity[b]) / f.learner.evidence[b], 1.0))
    for j in range(len(block.plant.channels)):
        if not is_patterned(f, block.plant.channels[j]):  # which no change of noise explains
            reset_figures(f, block.plant.channels[j])


@inlined
def review(f: Memory) -> None:
    """After a sample that some bank has seen: report changes, and let banks sleep, doze or hand over."""
    form, changed = f.form, False
    servable = f.settings.may_fix != 0 and not form.wait
    ready = servable and not (form.fixed or f.track.idle)
    for b in range(len(f.learner.evidence)):
        block = child(f, b)
        if block.standing.awake:
            changed |= _notice_change(f, b)
            ready = ready and _is_ready(f, block)
            if not (form.fixed or servable or is_dozing(block)):
                _doze_if_quiet(f, block)
    if form.fixed and changed:
        release(f, f.track.filtered)
    elif form.fixed:
        for b in range(len(f.learner.evidence)):
            _sleep_if_quiet(f, child(f, b))
    elif ready:
        _fix(f)


@inlined
def _notice_change(f: Memory, b: int) -> bool:
    block = child(f, b)
    standing, progress, lead = block.standing, block.progress, block.weights.lead
    scale, young = 1 / lane(block.filters.precision, lead), False
    for j in range(len(block.plant.channels)):
        young |= bool(block.noise.young[j] and f.work.present[block.plant.channels[j]] and progress.samples)
    rescaled = standing.scale > 0 and not 1 / ANOTHER_SCALE < scale / standing.scale < ANOTHER_SCALE
    rescaled = rescaled and lane(block.filters.dof, lead) >= 2 * YOUNG
    if rescaled or progress.just_adopted or progress.overflowed or (young and f.settings.laddered):
        if standing.scale and not young:
            if progress.just_adopted == LOUD:
                for j in range(len(block.plant.channels)):
                    if has_changed(block, j):
                        report(f, NOISE_CHANGE, block.plant.channels[j], block.sizes.louder[j])
            elif rescaled:
                report(f, NOISE_CHANGE, block.plant.channels[0], scale / standing.scale)
            else:
                report(f, NOISE_CHANGE, -1, math.nan)
        outdate(f, b)
        return True
    if progress.calm >= ESTABLISHED and not standing.scale:
        standing.scale = progress.mean_scale
    return False


@kernel
def _is_ready(f: Memory, block: Block) -> bool:
    progress, plant = block.progress, block.plant
    if not len(plant.channels) or (progress.lost and not f.settings.laddered):
        return True
    if f.settings.laddered:
        due = bool(progress.adopted and block.weights.lead == CALM and progress.calm >= block.standing.due)
        for j in range(len(plant.channels) * due):  # a free gain would predict a pattern, at the state's expense
            due &= not is_patterned(f, plant.channels[j])
        return due
    most = 0.0
    for j in range(len(plant.channels)):
        most = max(most, progress.placed[j])
    return bool(most >= len(plant.states) + (YOUNG if block.standing.stale_cov else 0))


@inlined
def _is_quiet(f: Memory, block: Block) -> bool:
    channels, quiet = block.plant.channels, block.weights.lead == CALM
    for j in range(len(channels)):
        quiet &= not (is_suspect(f, channels[j]) or lane(block.filters.run[j], CALM))
    return bool(quiet)


@kernel
def _sleep_if_quiet(f: Memory, block: Block) -> None:
    standing = block.standing
    if standing.awake:
        standing.watched = (standing.watched + block.progress.weighed) * _is_quiet(f, block)
        if standing.watched >= WATCH:
            _sleep(f, block)


@inlined
def _doze_if_quiet(f: Memory, block: Block) -> None:
    """A smoother's banks never doze: with hindsight, a manoeuvre starts before anything would have woken them."""
    standing, progress = block.standing, block.progress
    if progress.calm < DROWSY or progress.memories < MEMORIES:
        standing.watched = 0.0
        for j in range(len(block.plant.channels)):
            calm_down(f, block.plant.channels[j], 0.0)
    elif f.settings.laddered and not len(block.trace.head):
        quiet = _is_quiet(f, block) and _is_ready(f, block)
        standing.watched = (standing.watched + progress.weighed) * quiet
        if standing.watched >= WATCH:
            make_calm(f, block)
            standing.awake, standing.slept = DOZING, f.counters.samples


@inlined
def _sleep(f: Memory, block: Block) -> None:
    block.standing.awake, block.standing.slept, f.form.awake = ASLEEP, f.counters.samples, f.form.awake - 1


@kernel
def _fix(f: Memory) -> None:
    """Let the constant gain take over, if each new gain has been watched for enough of its memories."""
    blocks, ripe = len(f.learner.evidence), True
    for b in range(blocks):
        block = child(f, b)
        standing, decay = block.standing, solve_steady(f, block)
        if f.settings.laddered and len(block.plant.channels):
            moved = 1.0
            for i in range(len(standing.gained)):
                ratio = dot(block.riccati.Kt[:, i], block.riccati.HP[:, i]) / standing.gained[i]
                moved = max(moved, ratio, 1 / ratio)
            if not standing.stale_gain and moved > ANOTHER_GAIN:
                if standing.scale and moved > ANOTHER_GAIN**3:
                    report(f, NOISE_CHANGE, -1, math.nan)
                outdate(f, b)
                ripe = False
            elif standing.stale_gain or not decay:
                # Which of two sensors of one thing is the better shows slowly, and sooner to the bank than to the gain.
                unsure = f.system.redundant[b] and block.noise.doubt > SURE
                needed = (
                    LONGEST_WAIT if unsure else min(max(MEMORIES / decay, ESTABLISHED) * sparsity(block), LONGEST_WAIT)
                )
                if block.progress.calm < needed or not decay:
                    standing.due, ripe = min(needed if decay else math.inf, 1.5 * block.progress.calm), False
    if not ripe:
        return
    learn(f)
    if not seed(f):
        reject(f)
        f.form.wait = ESTABLISHED
        for b in range(blocks * f.settings.learns_gain):  # perhaps only its links kept the old gain stable
            child(f, b).standing.stale_gain = True
        return
    for b in range(blocks):
        block = child(f, b)
        if block.standing.stale_gain and block.progress.scaled:
            anchor(f, b, WORTH * max(block.noise.evidence, min(block.progress.calm, 2 * block.noise.evidence)))
            f.counters.updates += 1
        if block.progress.scaled:
            block.standing.stale_gain = block.standing.stale_cov = False
        block.standing.due = ESTABLISHED
        _sleep(f, block)
    for j in range(len(f.work.y)):
        calm_down(f, j, 0.0)
    find_exact_channels(f)
    f.form.fixed, f.track.steady = True, inner(f.track.D, f.track.D) == 0
    slide(f, False, 0)
    if f.settings.error_bars:
        watch_bars(f)
