"""What a filter learns from the sample in hand, and from each window."""

from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.learning.adjoint import add_plain_gradient, window_score
from streamkf.kernels.learning.changes import (
    answer_alarms,
    compare_with_former,
    update_figures,
    watch_gain,
    watch_variance,
)
from streamkf.kernels.learning.descent import descend, find_exact_channels
from streamkf.kernels.learning.spread import learn_spread
from streamkf.kernels.learning.trial import end_round, run_trial
from streamkf.kernels.learning.window import append, slide
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.gate import relax

CLIP = 4.0  # standard deviations: an error that passes the gate teaches no more than one of this size
BARS_MOVED = 0.02  # the relative change of K or S after which the error bars are worked out again


@inlined
def observe(f: Memory, steady: bool) -> None:
    """Put the sample in hand into the window and the trials, and take the steps that are due."""
    window, work, trial = f.window, f.work, f.trial
    alarm = False
    for j in range(len(work.z)):
        if not work.present[j]:
            continue
        f.spread.level[j], f.spread.heard[j] = work.y[j], f.counters.samples
        if f.track.blind[j]:
            f.track.blind[j] -= 1
            work.z[j], window.spoiled = 0.0, True
            continue
        window.seen[j] += 1
        if f.spread.warming[j]:
            f.spread.warming[j] -= 1
            window.spoiled = True
            if not f.spread.warming[j]:
                b = f.system.channel_block[j]
                trial.running[b], trial.wanted[b] = False, True
        else:
            work.z[j] = min(max(work.z[j], -CLIP), CLIP)
            alarm |= bool(f.settings.learns_cov) and watch_variance(f, j, work.z[j] ** 2)
    append(f, steady)

    round_over = False
    if f.settings.laddered:
        for b in range(len(trial.running)):
            if trial.running[b] | trial.wanted[b]:
                round_over |= run_trial(f, b)
    if window.rows - window.old >= window.hop or window.spoiled or alarm or round_over:
        _learn(f, alarm, round_over)


@kernel
def _learn(f: Memory, alarm: bool, round_over: bool) -> None:
    """Learn from the window's new rows, answer any alarm or end of a round, and slide the window."""
    settings, window, trial = f.settings, f.window, f.trial
    detailed, keep = window.detailed, not (window.spoiled or alarm)
    seen = 0.0
    for j in range(len(window.seen)):
        seen += window.seen[j]
    if seen and settings.learns_gain and keep:
        if not settings.plain_batch:
            window_score(f)
            watch_gain(f)
            descend(f)
        elif window.rows == window.hop:
            add_plain_gradient(f)
            f.work.paused |= f.learner.plain_count >= settings.plain_batch
    update_figures(f)
    if seen and settings.learns_cov:
        learn_spread(f)
        compare_with_former(f)
    if round_over:
        for b in range(len(trial.running)):
            if trial.running[b] and trial.age[b] >= trial.round_end[b] and end_round(f, b):
                keep = False
    if alarm:
        answer_alarms(f)
    relax(f)
    find_exact_channels(f)
    slide(f, keep, detailed)
    if settings.error_bars:
        _watch_bars(f)


@kernel
def _watch_bars(f: Memory) -> None:
    """Ask Python for new error bars if K or S has moved."""
    bars, S = f.bars, f.spread.S
    for j in range(len(S)):
        bars.stale |= abs(S[j, j] - bars.S[j]) > BARS_MOVED * S[j, j]
    for i in range(len(bars.variance)):
        moved = size = 0.0
        for j in range(len(S)):
            moved += (f.gain.Kt[j, i] - bars.Kt[j, i]) ** 2 * S[j, j]
            size += f.gain.Kt[j, i] ** 2 * S[j, j]
        # P(t|t) = P - K S Kᵀ, so after a precise sensor it is far more sensitive than K itself.
        bars.stale |= moved > BARS_MOVED**2 * min(size, (2 * bars.variance[i]) ** 2 / size)
    f.work.paused |= bars.stale
