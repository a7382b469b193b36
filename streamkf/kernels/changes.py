"""Noticing that the noise has changed, and keeping the figures behind the verdict."""

import math

from streamkf.kernels.descent import block_inner, forget, new_samples
from streamkf.kernels.events import NOISE_CHANGE, report
from streamkf.kernels.jit import inlined, kernel
from streamkf.kernels.linalg import multiply
from streamkf.kernels.memory import Memory
from streamkf.kernels.simd import packs
from streamkf.kernels.spread import floor, refresh

HALF_LOG_2 = math.log(2) / 2
ALARM = 15.0  # log-likelihood ratio: Gaussian noise raises a false alarm about once in ten million samples
FRESH_EVIDENCE = 12.0  # samples that a variance is worth when it comes from an alarm
KEPT_SAMPLES, KEPT_TIME = 30.0, 10.0  # what the old gain is still worth after a change: samples, and 1 / activity
SETTLING = 300.0  # samples after a change in which further alarms belong to the same change
SLOWER = 0.4  # the fall in the gain that its CUSUM looks for
SUSPICION = 2.5  # log-likelihood ratio; low, since all that it costs is a trial
FIGURE_MEMORY = 2000.0  # samples behind the running NIS and whiteness


@inlined
def watch_variance(f: Memory, j: int, square: float) -> bool:
    """Update a channel's two CUSUMs with z². Return True if either has passed the alarm."""
    watch = f.watch
    louder, quieter = watch.louder[j] + square / 4 - HALF_LOG_2, watch.quieter[j] - square / 2 + HALF_LOG_2
    watch.louder[j], watch.louder_length[j] = max(louder, 0.0), (watch.louder_length[j] + 1) * (louder > 0)
    watch.quieter[j], watch.quieter_length[j] = max(quieter, 0.0), (watch.quieter_length[j] + 1) * (quieter > 0)
    return max(louder, quieter) > ALARM


@kernel
def answer_alarms(f: Memory) -> None:
    """Rescale each channel whose CUSUM has passed the alarm, by the mean z² since that CUSUM left zero."""
    watch, C = f.watch, f.spread.C
    for j in range(len(C)):
        if watch.louder[j] > ALARM:
            ratio = 4 * (watch.louder[j] / watch.louder_length[j] + HALF_LOG_2)
        elif watch.quieter[j] > ALARM:
            ratio = max(2 * (HALF_LOG_2 - watch.quieter[j] / watch.quieter_length[j]), 1e-12)
        else:
            continue
        reset_channel(f, j)
        if f.settings.learns_cov and (ratio > 1 or f.spread.S[j, j] > 2 * floor(f, j) ** 2):
            for k in range(j, len(C)):
                C[k, j] *= math.sqrt(ratio) if k == j else 0.0 if ratio > 1 else 1.0
            f.spread.evidence[j] = FRESH_EVIDENCE
            announce(f, f.system.channel_block[j], j, ratio)
            reconsider(f, f.system.channel_block[j])
    refresh(f)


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
    if f.watch.calm[b] > SETTLING:
        f.counters.changes += 1
        report(f, NOISE_CHANGE, channel, ratio)
    f.watch.unrest[b] += 1
    f.watch.calm[b] = 0.0


@kernel
def reconsider(f: Memory, b: int) -> None:
    """Keep a block's gain, but let go of most of the evidence for it, and call for a new trial."""
    kept = KEPT_SAMPLES + KEPT_TIME / f.learner.activity[b]
    if f.learner.evidence[b] > kept:
        forget(f, b, kept / f.learner.evidence[b])
        f.trial.seeding[b] = False
    f.trial.running[b], f.trial.wanted[b] = False, True
    f.watch.too_fast[b] = f.watch.calm[b] = 0.0


@kernel
def watch_gain(f: Memory) -> None:
    """Call for a trial where the window's score keeps asking for less gain.

    A gain that is far too high barely raises the innovations' variance, and gradient steps lower it only slowly.
    """
    system, work, scaled = f.system, f.work, f.work.mn1
    multiply(scaled, f.spread.S, f.gain.Lt)
    for b in range(len(system.size)):
        slope = 0.0
        for k in range(system.size[b]):
            for j in range(len(scaled)):
                slope += scaled[j, system.members[b, k]] * work.score[j, system.members[b, k]]
        curvature = block_inner(f, b, f.gain.Lt, work.information, scaled)
        f.watch.too_fast[b] = max(0.0, f.watch.too_fast[b] - SLOWER * slope - SLOWER**2 * curvature / 2)
        if f.watch.too_fast[b] > SUSPICION:
            f.watch.too_fast[b] = 0.0
            f.trial.wanted[b] |= not f.trial.running[b]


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
