"""The way of one sample through the filter: clock, readings, update, learning.

A sample is a row [y, u, t, seq], with NaN for whatever is not given. It may go on with [accuracy], and then with [H].
If there is nothing but y, it may end there.
Its answer is a row [state, predicted, innovation, innovation_std, marks, status], and [std] if error bars are on.
"""

import math

from streamkf.kernels.algebra.linalg import fill, transform
from streamkf.kernels.bank.doze import is_dozing
from streamkf.kernels.bank.update import LARGEST_STATE, VAGUEST, finish_block, lose, predict_block, update_block
from streamkf.kernels.compiler.jit import Entry, forked, inlined, kernel
from streamkf.kernels.compiler.record import Array, child
from streamkf.kernels.compiler.simd import ROW_PACK, prefetch
from streamkf.kernels.control import control
from streamkf.kernels.handover import (
    COAST,
    ESTABLISHED,
    read_estimate,
    read_prediction,
    release,
    review,
    wake,
    wants_answer,
)
from streamkf.kernels.learning.covariance import WARM_UP
from streamkf.kernels.learning.figures import count_dropped
from streamkf.kernels.learning.learn import observe
from streamkf.kernels.learning.scoring import step_is_due
from streamkf.kernels.learning.sentinel import ALERT, is_suspect
from streamkf.kernels.memory import Block, Memory, attach
from streamkf.kernels.nonlinear.extended import BEGIN, after_prediction, attend, before_prediction
from streamkf.kernels.smoothing.trace import close_traces, open_traces
from streamkf.kernels.tracking.bars import write_bars
from streamkf.kernels.tracking.clock import LATE, UNKNOWN, UNSTAMPED, periods_since_last
from streamkf.kernels.tracking.constant import gap_update, honour_exact_readings, innovate, steady_update, whiten
from streamkf.kernels.tracking.readings import state_accuracy, take_readings
from streamkf.kernels.tracking.unwinding import excess_turns

STATUSES = "ok", "partial", "missing", "outlier", "late"
OK, PARTIAL, MISSING, OUTLIER, TOO_LATE = range(len(STATUSES))
HOT = 768  # words at a buffer's start, which hold all that a calm sample of a small model touches
REJECTED, UNSEEN = 1, 2  # a channel's marks: its reading was wrong, and its block has never had one


def _advance(buffer: Array, samples: Array, answers: Array) -> int:
    """Answer samples in order. Return how many, or its negative if Python has work to do before the next.

    If Python has left a request in the memory, carry that out instead.
    """
    for word in range(0, HOT, ROW_PACK):  # among thousands of streams, each line would otherwise be waited for in turn
        prefetch(buffer, word)
    f = attach(buffer)
    work, m, p = f.work, len(f.work.y), len(f.track.u)
    if work.request:
        request, work.request = work.request, 0
        return int(control(f, request, work.argument) if request < BEGIN else attend(f, request, work.argument))
    work.paused = work.own_H = False
    for row in range(len(samples)):
        sample, answer = samples[row], answers[row]
        for j in range(m):
            work.y[j] = sample[j]
        bare, periods = len(sample) == m, 1.0
        t, seq = (math.nan, math.nan) if bare else (sample[m + p], sample[m + p + 1])
        if not (math.isnan(t) and math.isnan(seq) and f.clock.source == UNSTAMPED):
            periods = f.probes.periods if f.settings.nonlinear else periods_since_last(f, t, seq)
        if f.settings.traced:
            open_traces(f, periods)
        if periods == LATE:
            _answer_late(f, answer)
        else:
            if periods != 1 or f.form.awake or not f.clock.regular or len(sample) > m + p + 2:
                _move_on(f, periods, sample[m + p + 2 :])
            for k in range(0 if bare else p):
                if not math.isnan(sample[m + k]):
                    f.track.u[k] = sample[m + k]
            _filter(f, answer)
        if f.settings.traced:
            close_traces(f, answer)
        f.counters.samples += 1
        if work.paused:
            return -(row + 1)
    return len(samples)


advance = Entry(_advance)


@forked
def _filter(f: Memory, answer: Array) -> None:
    track, work = f.track, f.work
    n, m = len(track.x), len(work.y)
    given, used = take_readings(f), 0
    innovate(f)
    for i in range(n):
        answer[n + i] = track.x[i]
    for j in range(m):
        answer[2 * n + j] = work.e[j]
        used += work.present[j]

    plain = steady = used == m and track.steady != 0 and not (f.form.awake or f.sentinel.alarm)
    if plain:
        transform(work.z, work.e, f.covariance.Wt)
        for j in range(m):
            plain &= abs(work.z[j]) < ALERT
    if plain:
        steady_update(f)
        honour_exact_readings(f)
        for i in range(n):
            plain &= abs(track.x[i]) < LARGEST_STATE
    elif f.form.fixed:
        steady = _update_with_care(f)
    else:
        plain, steady = _update_banks(f) and used == given > 0, True
        honour_exact_readings(f)
    used = 0
    for j in range(m):
        taken = work.present[j] or f.readings.stale[j]
        rejected = not (taken or math.isnan(work.y[j]))
        answer[2 * n + m + j], answer[2 * n + 2 * m + j] = math.sqrt(work.variance[j]), rejected
        used += taken
    if not plain:
        _check(f, answer[2 * n + 2 * m :])
    if f.settings.error_bars:
        write_bars(f, f.bars.variance if steady and f.form.fixed else work.error, answer[2 * n + 3 * m + 1 :])
    if f.settings.unwinds:
        _wrap(f)
    for i in range(n):
        answer[i] = track.filtered[i]
    answer[2 * n + 3 * m] = OUTLIER if used < given else OK if used == m else PARTIAL if used else MISSING
    f.counters.outliers += given - used
    f.counters.missing += not given and f.clock.regular
    if plain:
        track.idle = 0
        observe(f, True)
    else:
        _learn_with_care(f, steady)


@kernel
def _move_on(f: Memory, periods: float, extras: Array) -> None:
    """Bring the filter to the sample's time, and take what the sample brings beside its readings."""
    if f.settings.nonlinear:
        _predict_banks(f, before_prediction(f, extras))
        after_prediction(f)
        _predict_banks(f, 0.0)
    else:
        _move(f, periods, extras)


@forked
def _move(f: Memory, periods: float, extras: Array) -> None:
    work, form, m, n = f.work, f.form, len(f.work.y), len(f.track.x)
    work.own_H = False
    if f.clock.regular and 1 < periods < UNKNOWN:
        f.counters.missing = min(f.counters.missing + int(periods) - 1, 2**62)
        while periods > 1 and f.track.idle <= COAST:  # through missing samples that nobody sent
            _predict_banks(f, 1.0)
            for j in range(m):
                work.present[j] = False
            _learn_with_care(f, _update_with_care(f))
            periods -= 1
    for j in range(min(len(extras), m)):
        if not math.isnan(extras[j]):
            state_accuracy(f, j, extras[j])
    if len(extras) > m and not math.isnan(extras[m]):
        work.own_H = True
        for j in range(m):
            for i in range(n):
                work.H[j, i] = extras[m + j * n + i]
    regular = f.clock.regular and not (work.own_H or f.readings.rated)
    form.wait = max(form.wait - 1, 0.0) if regular else ESTABLISHED
    if form.fixed and (periods != 1 or not regular):
        release(f, f.track.filtered)
    for b in range(len(f.learner.evidence)):
        child(f, b).standing.stale_gain |= f.settings.learns_gain and not (regular or f.settings.laddered)
        if periods == UNKNOWN:
            lose(f, child(f, b))
    _predict_banks(f, 1.0 if periods == UNKNOWN else periods)


@kernel
def _predict_banks(f: Memory, periods: float) -> None:
    for b in range(len(f.learner.evidence) * (f.form.awake > 0)):
        block = child(f, b)
        if block.standing.awake:
            predict_block(f, block, periods)
        if not f.form.fixed:
            read_prediction(f, block)


@kernel
def _update_banks(f: Memory) -> bool:
    """Update by the banks. Return True if all have dozed through the sample, and none has more to do."""
    done = True
    for b in range(len(f.learner.evidence)):
        block = child(f, b)
        update_block(f, block)
        read_estimate(f, block)
        done = done and is_dozing(block) and not (block.progress.overflowed or step_is_due(f, block))
    return done


@kernel
def _update_with_care(f: Memory) -> bool:
    """Update by the banks, or by the constant gain under their watch. Return True if the window needs no details."""
    work, blocks = f.work, len(f.learner.evidence)
    if f.form.fixed:
        whiten(f)
        starting = False
        for j in range(len(work.y)):
            if work.present[j]:
                block = child(f, f.system.channel_block[j])
                odd = not max(work.z[j] ** 2, work.e[j] ** 2 / work.variance[j]) < ALERT**2 or is_suspect(f, j)
                if odd and f.settings.judging and f.covariance.evidence[j] >= WARM_UP:
                    wake(f, block, f.track.x)
                starting |= _starts(block, j)
        if starting:
            release(f, f.track.x)
    watching, wanted = f.form.awake > 0, False
    for b in range(blocks * watching):
        if child(f, b).standing.awake:
            update_block(f, child(f, b))
            wanted |= wants_answer(child(f, b))
    if f.form.fixed and wanted:
        for b in range(blocks):
            if not child(f, b).standing.awake:
                wake(f, child(f, b), f.track.x)
                update_block(f, child(f, b))
        release(f, f.track.x)
    if not f.form.fixed:
        for b in range(blocks):
            read_estimate(f, child(f, b))
        honour_exact_readings(f)
        return True

    if watching:
        whiten(f)
    steady = f.track.steady != 0
    for j in range(len(work.y)):
        steady &= work.present[j] != 0
    if steady:
        steady_update(f)
    else:
        gap_update(f)
    honour_exact_readings(f)
    return steady


@inlined
def _starts(block: Block, channel: int) -> bool:
    """Tell whether this is the channel's first reading since its block's state started."""
    for j in range(len(block.plant.channels)):
        if block.plant.channels[j] == channel:
            return bool(block.progress.placed[j] == 0)
    return False


@kernel
def _check(f: Memory, marks: Array) -> None:
    """Count what was dropped, and mark the channels that have no estimate yet."""
    for j in range(len(f.work.y)):
        if marks[j]:
            count_dropped(f, j)
        progress = child(f, f.system.channel_block[j]).progress
        marks[j] += UNSEEN * (not progress.begun)
    for i in range(len(f.track.x)):
        f.track.filtered[i] = f.track.filtered[i] if abs(f.track.filtered[i]) < LARGEST_STATE else 0.0


@kernel
def _learn_with_care(f: Memory, steady: bool) -> None:
    _learn(f, steady)


@forked
def _learn(f: Memory, steady: bool) -> None:
    work, track, used, sound = f.work, f.track, False, True
    for j in range(len(work.y)):
        used |= work.present[j] != 0
        sound &= work.variance[j] < VAGUEST**2 * f.covariance.S[j, j]
    for i in range(len(track.x)):
        sound &= abs(track.x[i]) < LARGEST_STATE
    track.idle = 0 if used else track.idle + 1
    if track.idle <= COAST:
        observe(f, steady)
    if f.form.awake:
        _finish_banks(f)
    if f.form.fixed and (track.idle > COAST or not sound):
        release(f, track.filtered)
    elif f.form.awake:
        review(f)


@kernel
def _finish_banks(f: Memory) -> None:
    for b in range(len(f.learner.evidence)):
        if child(f, b).standing.awake:
            finish_block(f, child(f, b))


@kernel
def _wrap(f: Memory) -> None:
    """Turn each angle's estimate back into the range of its readings, where a whole turn changes nothing else."""
    for j in range(len(f.work.y)):
        turns = excess_turns(f, j) if f.settings.wrap[j] and f.system.still[j] else 0.0
        if turns:
            block = child(f, f.system.channel_block[j])
            for k in range(len(block.plant.states)):
                i = block.plant.states[k]
                f.track.x[i] -= turns * f.system.rest[j, i]
                f.track.filtered[i] -= turns * f.system.rest[j, i]
                block.filters.x[k] -= turns * f.system.rest[j, i]


@kernel
def _answer_late(f: Memory, answer: Array) -> None:
    n, m = len(f.track.x), len(f.work.y)
    fill(answer, math.nan)
    fill(answer[2 * n + 2 * m : 2 * n + 3 * m], 0.0)
    _check(f, answer[2 * n + 2 * m :])
    for i in range(n):
        answer[i] = answer[n + i] = f.track.filtered[i]
    answer[2 * n + 3 * m] = TOO_LATE
    f.counters.late += 1
