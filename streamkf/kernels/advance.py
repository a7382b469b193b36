"""The way of one sample through the filter: clock, gate, update, learning.

A sample is a row [y, u, t, seq], with NaN for whatever is not given. Its answer is a row
[state, predicted, innovation, innovation_std, rejected, status], followed by [std] if error bars are on.
"""

import math

from streamkf.core.arrays import Array
from streamkf.kernels.algebra.linalg import transform
from streamkf.kernels.compiler.jit import entry, inlined, kernel
from streamkf.kernels.learning.learn import observe
from streamkf.kernels.learning.spread import is_stuck, note_reading
from streamkf.kernels.memory import Memory, attach
from streamkf.kernels.tracking.clock import LATE as TOO_LATE
from streamkf.kernels.tracking.clock import UNKNOWN, UNSTAMPED, periods_since_last
from streamkf.kernels.tracking.gate import all_usual, judge, screen
from streamkf.kernels.tracking.track import (
    COAST,
    LARGEST_STATE,
    acquire,
    gap_update,
    honour_exact_readings,
    innovate,
    keep_finite,
    leap,
    lose,
    settle,
    steady_update,
    whiten,
)

STATUSES = "ok", "partial", "missing", "outlier", "late"
OK, PARTIAL, MISSING, OUTLIER, LATE = range(len(STATUSES))
SPARSE_MEMORY = 1 / 8  # S / F follows the pattern of gaps and has no noise, so a few readings tell it
LARGEST = 1e100  # a reading beyond this is always an outlier: sums of its squares could overflow


@entry
def advance(buffer: Array, samples: Array, answers: Array) -> int:
    """Answer samples in order. Return how many, or its negative if Python has work to do before the next."""
    f = attach(buffer)
    m, p = len(f.work.y), len(f.track.u)
    f.work.paused = False
    for row in range(len(samples)):
        sample, answer = samples[row], answers[row]
        t, seq, periods = sample[m + p], sample[m + p + 1], 1.0
        if not (math.isnan(t) and math.isnan(seq) and f.clock.source == UNSTAMPED):
            periods = periods_since_last(f, t, seq)
        if periods == TOO_LATE:
            _answer_late(f, answer)
        else:
            if periods > 1:
                _coast(f, periods - 1)
            for k in range(p):
                if not math.isnan(sample[m + k]):
                    f.track.u[k] = sample[m + k]
            _filter(f, sample, answer)
        f.counters.samples += 1
        if f.work.paused:
            return -(row + 1)
    return len(samples)


@inlined
def _filter(f: Memory, y: Array, answer: Array) -> None:
    track, work = f.track, f.work
    n, m = len(track.x), len(work.y)
    used = given = 0
    for j in range(m):
        work.y[j], work.present[j] = y[j], abs(y[j]) < LARGEST
        given += not math.isnan(y[j])
        if work.present[j]:
            note_reading(f, j, y[j])
    for j in range(m):
        work.present[j] &= not is_stuck(f, j)
        used += work.present[j]
    innovate(f)
    for i in range(n):
        answer[n + i] = track.x[i]
    for j in range(m):
        answer[2 * n + j] = work.e[j]

    steady = bool(track.steady) and used == m
    if steady:
        transform(work.z, work.e, f.spread.Wt)
        steady = all_usual(f)
    if steady:
        steady_update(f)
        for j in range(m):
            work.variance[j] = f.spread.S[j, j]
    else:
        used = _update_with_care(f)

    honour_exact_readings(f)
    bounded = True
    for i in range(n):
        bounded &= abs(track.x[i]) + abs(track.filtered[i]) < LARGEST_STATE
    if not bounded:
        keep_finite(f)
    for i in range(n):
        answer[i] = track.filtered[i]
    for j in range(m):
        answer[2 * n + m + j] = math.sqrt(work.variance[j])
        answer[2 * n + 2 * m + j] = not (work.present[j] or math.isnan(y[j]))
    answer[2 * n + 3 * m] = OUTLIER if used < given else OK if used == m else PARTIAL if used else MISSING
    f.counters.outliers += given - used
    f.counters.missing += not given
    if f.settings.error_bars:
        _answer_bars(f, steady, answer)
    if steady:
        observe(f, steady)
    else:
        _observe_with_care(f)


@kernel
def _update_with_care(f: Memory) -> int:
    """Update by the gap filter, without the channels that the gate rejects. Return how many were used."""
    system, track, gate, work = f.system, f.track, f.gate, f.work
    m = len(work.y)
    starting = False
    for j in range(m):
        starting |= bool(work.present[j] and (track.lost[system.channel_block[j]] or track.blind[j]))
    if starting:
        acquire(f)
    whiten(f)
    usual = all_usual(f)
    if not usual:
        screen(f)
    gap_update(f)
    if not usual:
        judge(f)

    used = 0
    for b in range(len(track.silent)):
        track.silent[b] += 1
    for j in range(m):
        if work.present[j]:
            used += 1
            f.spread.sparse[j] += SPARSE_MEMORY * (f.spread.S[j, j] / work.variance[j] - f.spread.sparse[j])
            track.silent[system.channel_block[j]] = gate.run[j] = 0
    track.idle = 0 if used else track.idle + 1
    keep_finite(f)
    if used == m:
        settle(f)
    return used


@kernel
def _observe_with_care(f: Memory) -> None:
    if f.track.idle <= COAST:
        observe(f, False)


@kernel
def _coast(f: Memory, periods: float) -> None:
    """Go through missing samples that nobody sent."""
    if periods == UNKNOWN:
        for b in range(len(f.track.lost)):
            lose(f, b)
        return
    f.counters.missing = min(f.counters.missing + int(periods), 2**62)
    while periods and f.track.idle <= COAST:
        for j in range(len(f.work.y)):
            f.work.present[j] = False
        _update_with_care(f)
        _observe_with_care(f)
        periods -= 1
    if periods:
        leap(f, periods)


@kernel
def _answer_late(f: Memory, answer: Array) -> None:
    n, m = len(f.track.x), len(f.work.y)
    for k in range(len(answer)):
        answer[k] = math.nan
    for i in range(n):
        answer[i] = answer[n + i] = f.track.filtered[i]
    for j in range(m):
        answer[2 * n + 2 * m + j] = False
    answer[2 * n + 3 * m] = LATE
    f.counters.late += 1


@kernel
def _answer_bars(f: Memory, steady: bool, answer: Array) -> None:
    """P(t|t) is its steady value, plus D - K F Kᵀ + K S Kᵀ near a gap."""
    Kt, S, n = f.gain.Kt, f.spread.S, len(f.track.x)
    for i in range(n):
        excess = 0.0
        if not steady:
            excess = f.work.excess[i]
            for j in range(len(S)):
                for k in range(len(S)):
                    excess += Kt[j, i] * S[j, k] * Kt[k, i]
        answer[len(answer) - n + i] = math.sqrt(f.bars.variance[i] + max(excess, 0.0))
