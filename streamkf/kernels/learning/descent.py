"""The gradient step on the constant gain, and how much of the past it remembers.

The step is taken on K, with L = A K, so that A is never inverted:

    K += (Aᵀ I A + Λ)⁻¹ Aᵀ g        I: the information so far        Λ = 1 / diag(the prior's variance of K S Kᵀ)

Λ holds K near its seed along directions that the outputs barely see, where a free step would fit noise. The prior
has heavy tails: once the data have pulled K away, it lets go.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import add, assign, dot, fill, invert, lyapunov, multiply, transform
from streamkf.kernels.bank.filters import WILDEST
from streamkf.kernels.bank.ladder import sensor_variance
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, child, padded, real, whole
from streamkf.kernels.learning.guard import admit, reject

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

PRIOR = 30.0  # samples that the seed is worth along a well-observed direction
LETTING_GO = 0.2  # of K's squared distance from the seed, added to the prior's variance
LINK_DOUBT = 100.0  # information about a block's own gain that it takes to half believe in links to other blocks
CAUTION = 6.0  # each mode steps as if it had been watched for this many of its memories more
AGEING = 0.3  # the share of each new sample's weight taken from old ones, which were gathered at a worse gain
TRUST = 0.05  # the largest step, as a share of the gain's own squared size in the Y, S metric
SHORTENINGS = 4  # tries, each at a third of the last one's length
SLOWDOWN = 0.25  # one step may leave no less than this share of the closed loop's rate of decay
NO_NOISE = 3.0  # standard errors within which a sensor's share of the innovation is taken as zero,
SMALL_SHARE = 0.1  # if it is below this, which is then the most that a mistake can cost


class Learner(Record):
    """How much is known about the constant gain."""

    information: Array = padded("n", "n")  # about L: this ⊗ S
    evidence: Array = real("b")  # the same, as a number of samples
    linked: Array = real("b")  # samples since the block was seeded, with no links to other blocks
    anchor: Array = padded("m", "n")  # the prior's Kt: the seed
    prior: Array = real("n")  # the prior's variance of each row of K C, over S of the block's first channel
    forgotten: Array = real("b")  # the share of the evidence dropped since the last step
    activity: Array = real("b")  # information in one sample about the gain's size; about half its bandwidth
    exact: Wholes = whole("m")  # the channel's own noise is too small to be told from none
    plain_sum: Array = padded("m", "n")  # the paper's gradients, transposed and summed
    plain_count: int = whole()


@kernel
def forget(f: Memory, b: int, keep: float) -> None:
    """Keep only this share of what is known about a block's gain."""
    learner, information, states, root = f.learner, f.learner.information, child(f, b).plant.states, math.sqrt(keep)
    for k in range(len(states)):
        for other in range(len(information)):
            information[states[k], other] = information[states[k], other] * root if keep else 0.0
            information[other, states[k]] = information[other, states[k]] * root if keep else 0.0
    learner.evidence[b] *= keep
    learner.forgotten[b] = 1 - keep * (1 - learner.forgotten[b])


@kernel
def trust_gain(f: Memory, b: int, samples: float) -> None:
    """Make a block's live gain the seed, worth this many samples. Its Riccati equation has just been solved."""
    learner, states, steady = f.learner, child(f, b).plant.states, child(f, b).riccati
    forget(f, b, 0.0)
    for row in range(len(states)):
        i, gained = states[row], 0.0  # K S Kᵀ
        for column in range(len(states)):
            learner.information[i, states[column]] = samples * f.gain.Y[i, states[column]]
        for j in range(len(learner.anchor)):
            learner.anchor[j, i] = f.gain.Kt[j, i]
        for j in range(len(steady.S)):
            gained += steady.Kt[j, row] * steady.HP[j, row]
        # What a stray gain adds to each update must stay small against the state's error, and, in a slow filter,
        # against what noise and gain already add in one step.
        # Where sensors repeat each other, that error is the one after the update, which may be far smaller.
        stray = min(
            (steady.P[row, row] + (-gained if f.system.redundant[b] else gained)) / PRIOR, gained + steady.Q[row, row]
        )
        learner.prior[i] = max(stray, 1e-9 * steady.P[row, row]) / steady.S[0, 0]
    learner.evidence[b] = learner.linked[b] = samples
    learner.forgotten[b] = 0.0
    find_exact_channels(f)


@kernel
def _measure(f: Memory, sizes: Array, Xt: Array) -> None:
    """Find tr(Xᵀ Y X S) over the states of each block."""
    Y, SXt = f.gain.Y, f.work.mn2
    multiply(SXt, f.covariance.S, Xt)
    for b in range(len(sizes)):
        states, sizes[b] = child(f, b).plant.states, 0.0
        for row in range(len(states)):
            for column in range(len(states)):
                sizes[b] += Y[states[row], states[column]] * dot(Xt[:, states[row]], SXt[:, states[column]])


@kernel
def descend(f: Memory) -> None:
    """Take one step along the window's score."""
    learner, work = f.learner, f.work
    for b in range(len(learner.evidence)):
        channels, count = child(f, b).plant.channels, 0.0
        for j in range(len(channels)):
            count = max(count, f.window.seen[channels[j]])
        if count:
            forget(f, b, f.settings.forgetting**count / (1 + AGEING * count / (learner.evidence[b] + count)))
            learner.evidence[b] += count
            learner.linked[b] += count
    add(learner.information, learner.information, 1.0, work.information)
    _solve(f)
    _limit(f)
    for _ in range(SHORTENINGS):
        add(work.Kt, f.gain.Kt, 1.0, work.step)
        multiply(work.Lt, work.Kt, f.system.At)
        if admit(f, SLOWDOWN * min(f.gain.decay, 1.0)):
            f.counters.updates += 1
            find_exact_channels(f)
            return
        assign(work.step, 1 / 3, work.step)
    reject(f)


@kernel
def _solve(f: Memory) -> None:
    """Put the damped Gauss-Newton step of Kt into `work.step`."""
    learner, system, work, S = f.learner, f.system, f.work, f.covariance.S
    curvature, product, spare, slope, away, S_away = work.nn1, work.nn2, work.nn3, work.mn1, work.step, work.mn2
    assign(curvature, CAUTION, f.gain.Y)
    assign(product, 1.0, f.gain.closed)
    lyapunov(curvature, product, 1.0, spare)  # Y again, times each mode's own memory
    add(curvature, curvature, 1.0, learner.information)
    multiply(product, curvature, system.A)
    multiply(curvature, system.At, product)
    multiply(slope, work.score, system.A)
    add(away, learner.anchor, -1.0, f.gain.Kt)
    multiply(S_away, S, away)
    for i in range(len(curvature)):
        b = system.state_block[i]
        channels = child(f, b).plant.channels
        scale = S[channels[0], channels[0]] if len(channels) else 0.0
        variance = learner.prior[i] * scale + LETTING_GO * dot(away[:, i], S_away[:, i]) + 1 / WILDEST
        curvature[i, i] += 1 / variance
        for j in range(len(slope)):
            slope[j, i] += learner.forgotten[b] / variance * away[j, i]  # the prior takes back what is forgotten
    invert(curvature, spare)
    multiply(work.step, slope, curvature)

    _doubt_links(f)
    _keep_physical(f, curvature)
    fill(learner.forgotten, 0.0)


@kernel
def _doubt_links(f: Memory) -> None:
    """Shrink the gains from one block's channels to another's states: they are many, and most sensors need none."""
    system, learner, S, step = f.system, f.learner, f.covariance.S, f.work.step
    for b in range(len(learner.evidence)):
        states, channels = child(f, b).plant.states, child(f, b).plant.channels
        for j in range(len(S)):
            if system.channel_block[j] != b:
                apart = 1.0  # how little channel j has in common with the block's own
                for own in range(len(channels)):
                    k = channels[own]
                    apart = min(apart, 1 - S[j, k] / S[j, j] * S[j, k] / S[k, k])
                against = LINK_DOUBT * apart * apart + 1e-9
                samples = min(learner.linked[b], learner.linked[system.channel_block[j]])
                doubt = against / (against + samples * min(learner.activity[b], 1.0))
                for k in range(len(states)):
                    step[j, states[k]] -= doubt * (step[j, states[k]] + learner.forgotten[b] * f.gain.Kt[j, states[k]])


@kernel
def _keep_physical(f: Memory, covariance: Array) -> None:
    """Hold each diagonal entry of H K at 1 or below. Beyond, R is negative and estimates overshoot their readings."""
    H, step, along = f.system.H, f.work.step, f.work.n1
    for j in range(len(H)):
        excess = dot(H[j], f.gain.Kt[j]) + dot(H[j], step[j]) - 1
        if excess > 0 and not f.system.redundant[f.system.channel_block[j]]:
            transform(along, H[j], covariance)
            length = dot(H[j], along)
            for i in range(len(along)):
                step[j, i] -= along[i] * excess / length


@kernel
def find_exact_channels(f: Memory) -> None:
    """Mark the channels whose share of sensor noise in the innovation, 1 - H K, cannot be told from zero.

    More noise would have lowered the gain on the reading's rate, (H A - H) K, from its seed. Where that has risen,
    the gain foretells motion that is smoother than the model. A lower H K is then no sign of noise, so calm's holds.
    """
    H, Kt, seed, HA = f.system.H, f.gain.Kt, f.learner.anchor, f.work.n1
    for b in range(len(f.learner.evidence)):
        block = child(f, b)
        for k in range(len(block.plant.channels)):
            j = block.plant.channels[k]
            share = 1 - dot(H[j], Kt[j])
            transform(HA, H[j], f.system.A)
            now, seeded = dot(HA, Kt[j]) - dot(H[j], Kt[j]), dot(HA, seed[j]) - dot(H[j], seed[j])
            if f.settings.laddered and abs(now) > abs(seeded):
                share = min(share, sensor_variance(block, k) / block.standing.S[k])
            mark_exact(f, j, share, f.learner.evidence[b])


@inlined
def mark_exact(f: Memory, j: int, share: float, evidence: float) -> None:
    """Do that for one channel."""
    unseen = share < SMALL_SHARE and share * math.sqrt(evidence) < NO_NOISE
    f.learner.exact[j] = unseen and f.settings.learns_gain != 0 and not f.system.redundant[f.system.channel_block[j]]


@kernel
def _limit(f: Memory) -> None:
    """Shorten each block's step to the trust region: stable gains, switched too boldly, can still diverge."""
    learner, step, step_of_L = f.learner, f.work.step, f.work.mn1
    _measure(f, learner.activity, f.gain.Lt)
    multiply(step_of_L, step, f.system.At)
    _measure(f, f.work.per_block, step_of_L)
    for b in range(len(learner.activity)):
        allowed = TRUST * (min(learner.activity[b], 1.0) + 1 / (learner.evidence[b] + PRIOR))
        size, states = f.work.per_block[b], child(f, b).plant.states
        if size > allowed:
            for k in range(len(states)):
                for j in range(len(step)):
                    step[j, states[k]] *= math.sqrt(allowed / size)
