"""What the constant gain learns from the sample in hand, and from each window."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import dot
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, padded, real, whole
from streamkf.kernels.compiler.simd import largest
from streamkf.kernels.learning.adjoint import add_plain_gradient, window_score
from streamkf.kernels.learning.covariance import LONGEST_MEMORY, WARM_UP, learn_covariance
from streamkf.kernels.learning.descent import descend, forget
from streamkf.kernels.learning.figures import update_figures
from streamkf.kernels.learning.sentinel import ALERT, CONVICTION, SUSPICION, calm_down, is_suspect, watch
from streamkf.kernels.learning.window import append, slide
from streamkf.kernels.tracking.readings import note_used

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

BARS_MOVED = 0.02  # the relative change of K or S after which the error bars are worked out again


class Bars(Record):
    """The steady part of the constant gain's error bars, which `core/noise.py` works out."""

    variance: Array = real("n")  # the diagonal of P(t|t)
    Kt: Array = padded("m", "n")  # the K and diag S for which it was worked out
    S: Array = real("m")
    stale: int = whole()


@inlined
def observe(f: Memory, steady: bool) -> None:
    """Put the sample in hand into the window and before the sentinel, and take the step if it is due."""
    window, work, alarm = f.window, f.work, False
    for j in range(len(work.z)):
        if work.present[j]:
            note_used(f, j)
        if not work.present[j] or math.isnan(work.z[j]):
            work.z[j] = 0.0
            continue
        window.seen[j] += 1
        if f.form.fixed and f.covariance.evidence[j] < WARM_UP:
            window.spoiled = True
        elif f.settings.judging:
            work.z[j] = min(max(work.z[j], -ALERT), ALERT)
            watch(f, j, work.z[j])
            alarm |= is_suspect(f, j)
    f.sentinel.alarm = alarm
    append(f, steady)
    if alarm and f.form.fixed:
        _let_go(f)
    if window.rows - window.old >= window.hop or window.spoiled:
        learn(f)


@kernel
def _let_go(f: Memory) -> None:
    """Where the innovations have shown the gain wrong, and no bank has found a better one, let the steps grow again."""
    for j in range(len(f.work.z)):
        if largest(f.sentinel.ratio[j]) > CONVICTION:
            forget(f, f.system.channel_block[j], 0.5)
            if f.settings.learns_cov:
                f.covariance.evidence[j] = max(min(f.covariance.evidence[j], LONGEST_MEMORY) / 2, WARM_UP)
            calm_down(f, j, (SUSPICION + CONVICTION) / 2)


@kernel
def learn(f: Memory) -> None:
    """Learn from the window's new rows, and slide the window."""
    settings, window, detailed = f.settings, f.window, f.window.detailed
    informative = f.form.fixed and dot(window.seen, window.seen) > 0
    if informative and settings.learns_gain and not window.spoiled:
        if not settings.plain_batch:
            window_score(f)
            descend(f)
        elif window.rows == window.hop:
            add_plain_gradient(f)
            f.work.paused |= f.learner.plain_count >= settings.plain_batch
    update_figures(f)
    if informative and settings.learns_cov:
        learn_covariance(f)
    slide(f, not window.spoiled, detailed)
    if settings.error_bars and f.form.fixed:
        watch_bars(f)


@kernel
def watch_bars(f: Memory) -> None:
    """Ask Python for new error bars if K or S has moved."""
    bars, S = f.bars, f.covariance.S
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
