"""Noticing that the noise has changed, and keeping the figures behind the verdict."""

import math

from streamkf.kernels.algebra.linalg import assign, cholesky, multiply
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.simd import packs
from streamkf.kernels.events import NOISE_CHANGE, report
from streamkf.kernels.learning.descent import block_inner, forget, new_samples
from streamkf.kernels.learning.guard import admit, reject
from streamkf.kernels.learning.spread import floor, refresh
from streamkf.kernels.memory import Memory

HALF_LOG_2 = math.log(2) / 2
ALARM = 15.0  # log-likelihood ratio: Gaussian noise raises a false alarm about once in ten million samples
FRESH_EVIDENCE = 12.0  # samples that a variance is worth when it comes from an alarm
KEPT_SAMPLES, KEPT_TIME = 30.0, 4.0  # what the old gain is still worth after a change: samples, and 1 / activity
SETTLING = 150.0  # samples for each state after a change, in which further alarms belong to the same change
FAR_LOUDER = 6.0  # a ratio of variances that the few samples of a warm-up do not reach by chance
MISFIT = 0.3  # the relative error of the gain that its CUSUMs look for
SUSPICION = 2.5  # log-likelihood ratio; low, since all that it costs is a trial
CONVICTION = 12.0  # the same, for letting go of the gain although no rung has beaten it
LONG_CALM = 5000.0  # samples
FIGURE_MEMORY = 2000.0  # samples behind the running NIS and whiteness


@inlined
def watch_variance(f: Memory, j: int, square: float) -> bool:
    """Update a channel's two CUSUMs with z². Return True if either has passed the alarm."""
    watch = f.watch
    louder, quieter = watch.louder[j] + square / 4 - HALF_LOG_2, watch.quieter[j] - square / 2 + HALF_LOG_2
    watch.louder[j], watch.louder_length[j] = max(louder, 0.0), (watch.louder_length[j] + 1) * (louder > 0)
    watch.quieter[j], watch.quieter_length[j] = max(quieter, 0.0), (watch.quieter_length[j] + 1) * (quieter > 0)
    if quieter > ALARM and f.spread.S[j, j] < 2 * floor(f, j) ** 2:
        watch.quieter[j] = watch.quieter_length[j] = quieter = 0.0  # the sensor cannot show anything quieter
    highest = max(louder, quieter)
    return bool(highest > ALARM and highest > ALARM + scepticism(f, f.system.channel_block[j]))


@kernel
def scepticism(f: Memory, b: int) -> float:
    """Return the further evidence that a change needs after a long calm, when there is the most to lose.

    It grows just fast enough that an endless steady stream has a finite, small number of false alarms.
    """
    return 1.5 * math.log(max(f.watch.calm[b] / LONG_CALM, 1.0))


@kernel
def answer_alarms(f: Memory) -> None:
    """Rescale each channel whose CUSUM has passed the alarm, by the mean z² since that CUSUM left zero."""
    watch = f.watch
    for j in range(len(watch.louder)):
        if watch.louder[j] > ALARM:
            change_variance(f, j, 4 * (watch.louder[j] / watch.louder_length[j] + HALF_LOG_2))
        elif watch.quieter[j] > ALARM:
            change_variance(f, j, max(2 * (HALF_LOG_2 - watch.quieter[j] / watch.quieter_length[j]), 1e-12))


@kernel
def change_variance(f: Memory, j: int, ratio: float) -> None:
    """Take it that a channel's variance has changed by about this factor."""
    b, C = f.system.channel_block[j], f.spread.C
    for k in range(j, len(C)):
        C[k, j] *= math.sqrt(ratio) if f.system.channel_block[k] == b or ratio < 1 else 1.0
    f.spread.evidence[j] = FRESH_EVIDENCE
    reset_channel(f, j)
    announce(f, b, j, ratio)
    reconsider(f, b)
    refresh(f)
    if ratio > 1:
        isolate(f, b)


@kernel
def reset_channel(f: Memory, j: int) -> None:
    """Empty a channel's detectors and running figures."""
    watch = f.watch
    watch.louder[j] = watch.louder_length[j] = watch.quieter[j] = watch.quieter_length[j] = 0.0
    watch.count[j] = watch.energy[j] = 0.0
    for lag in range(watch.products.shape[1]):
        watch.products[j, lag] = 0.0


@kernel
def announce(f: Memory, b: int, channel: int, ratio: float) -> None:
    """Count and report a change of noise, unless the block is still settling from the last one."""
    if is_settled(f, b):
        f.counters.changes += 1
        report(f, NOISE_CHANGE, channel, ratio)
    f.watch.unrest[b] += 1
    f.watch.calm[b] = 0.0


@kernel
def is_settled(f: Memory, b: int) -> bool:
    """Tell whether a block's last change is over."""
    return bool(f.watch.calm[b] > SETTLING * max(f.system.size[b], 2))


@kernel
def compare_with_former(f: Memory) -> None:
    """After a fresh start, report a variance that has come out far from the old: the noise jumped, not the signal."""
    for j in range(len(f.watch.former)):
        if f.watch.former[j] and not f.spread.warming[j]:
            ratio, f.watch.former[j] = f.spread.S[j, j] / f.watch.former[j], 0.0
            if ratio > FAR_LOUDER:
                f.counters.changes += 1
                report(f, NOISE_CHANGE, j, ratio)
                f.trial.seeding[f.system.channel_block[j]] = True


@kernel
def reconsider(f: Memory, b: int) -> None:
    """Let go of a block's gain, and call for a new trial."""
    let_go(f, b)
    f.trial.running[b], f.trial.wanted[b] = False, True


@kernel
def isolate(f: Memory, b: int) -> bool:
    """Cut a block's links to the others, which hold only for the sizes that the noises had. Tell if it had any."""
    system, work, learner, S = f.system, f.work, f.learner, f.work.mm1
    assign(S, 1.0, f.spread.S)
    linked = False
    for j in range(len(S)):
        for k in range(len(S)):
            if (system.channel_block[j] == b) != (system.channel_block[k] == b):
                linked |= S[j, k] != 0
                S[j, k] = 0.0
        for i in range(len(system.A)):
            if (system.channel_block[j] == b) != (system.state_block[i] == b):
                linked |= f.gain.Lt[j, i] != 0
    if not (linked and f.settings.learns_gain):
        return False
    cholesky(f.spread.C, S)
    refresh(f)
    for i in range(len(system.A)):
        for k in range(len(system.A)):
            f.track.D[i, k] *= (system.state_block[i] == b) == (system.state_block[k] == b)
        for j in range(len(S)):
            kept = (system.channel_block[j] == b) == (system.state_block[i] == b)
            work.Lt[j, i], work.Kt[j, i] = kept * f.gain.Lt[j, i], kept * f.gain.Kt[j, i]
            learner.drift[j, i] *= kept
            learner.anchor[j, i] *= kept
    learner.linked[b] = 0.0
    if not admit(f, 0.0):  # only the links kept the gain stable
        reject(f)
        assign(work.Kt, 1.0, system.untuned)
        multiply(work.Lt, work.Kt, system.At)
        admit(f, 0.0)
    return True


@kernel
def let_go(f: Memory, b: int) -> None:
    """Keep a block's gain, but drop most of the evidence for it."""
    kept = KEPT_SAMPLES + KEPT_TIME / f.learner.activity[b]
    if f.learner.evidence[b] > kept:
        forget(f, b, kept / f.learner.evidence[b])
        f.trial.seeding[b] = False
    f.watch.misfit[b, 0] = f.watch.misfit[b, 1] = f.watch.calm[b] = 0.0


@kernel
def watch_gain(f: Memory) -> None:
    """Let go of a gain that the window's score keeps asking to change in size.

    A slow filter's gain can be far off with little effect on the innovations' variance, and gradient steps take many
    of its memories to correct it. So a mere suspicion calls for a trial.
    """
    system, work, scaled = f.system, f.work, f.work.mn1
    multiply(scaled, f.spread.S, f.gain.Lt)
    for b in range(len(system.size)):
        slope = 0.0
        for k in range(system.size[b]):
            for j in range(len(scaled)):
                slope += scaled[j, system.members[b, k]] * work.score[j, system.members[b, k]]
        curvature = block_inner(f, b, f.gain.Lt, work.information, scaled)
        for side in range(2):
            before, change = f.watch.misfit[b, side], (2 * side - 1) * MISFIT
            after = f.watch.misfit[b, side] = max(0.0, before + change * slope - change**2 * curvature / 2)
            if after > max(SUSPICION + scepticism(f, b), before):
                f.trial.wanted[b] |= not f.trial.running[b]
            if after > CONVICTION + scepticism(f, b):
                announce(f, b, -1, math.nan)
                let_go(f, b)
                f.trial.wanted[b] |= not f.trial.running[b]
                f.trial.scale[b] = math.inf  # the gain is outdated


@kernel
def update_figures(f: Memory) -> None:
    """Add the window's new rows to the running NIS and autocorrelations."""
    watch, window, products = f.watch, f.window, packs(f.watch.products)
    lags = watch.products.shape[1]
    for b in range(len(watch.calm)):
        watch.calm[b] += new_samples(f, b)
        watch.unrest[b] /= 1 + new_samples(f, b) / FIGURE_MEMORY
    if window.spoiled:
        return
    for j in range(len(products)):
        z, keep = f.rows.z[j], 1 / (1 + window.seen[j] / FIGURE_MEMORY)
        energy, total = keep * watch.energy[j], keep * products[j, 0]
        for row in range(window.old, window.rows):
            energy += z[row] * z[row]
            if row >= lags:
                total += z[row] * packs(z[row - lags :])[0]
        watch.count[j], watch.energy[j], products[j, 0] = keep * watch.count[j] + window.seen[j], energy, total
