"""The gradient step on the gain, and how much of the past it remembers.

The step is taken on K, with L = A K, so that A is never inverted:

    K += (Aᵀ I A + Λ)⁻¹ Aᵀ g        I: the information so far        Λ = 1 / diag(the prior's variance of K S Kᵀ)

Λ holds K near its seed along directions that the outputs barely see, where a free step would fit noise. The prior
has heavy tails: once the data have pulled K away, it lets go.
"""

import math

from streamkf.core.arrays import Array
from streamkf.kernels.algebra.linalg import add, assign, cholesky, invert_triangle, lyapunov, multiply, transform
from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.learning.guard import admit, reject
from streamkf.kernels.memory import Memory

PRIOR = 30.0  # samples that the seed is worth along a well-observed direction
LETTING_GO = 0.2  # of K's squared distance from the seed, added to the prior's variance
LINK_DOUBT = 100.0  # information about a block's own gain that it takes to half believe in links to other blocks
CAUTION = 6.0  # each mode steps as if it had been watched for this many of its memories more
FADE = 0.3  # the share of each new sample's weight taken from old ones, which were gathered at a worse gain
TRUST = 0.05  # the largest step, as a share of the gain's own squared size in the Y, S metric
SHORTENINGS = 4  # tries, each at a third of the last one's length
SLOWDOWN = 0.25  # one step may leave no less than this share of the closed loop's rate of decay
NO_NOISE = 3.0  # standard errors within which a sensor's share of the innovation is taken as zero,
SMALL_SHARE = 0.1  # if it is below this, which is then the most that a mistake can cost
DRIFT_MEMORY = 0.25  # of the evidence
DRIFT_LIMIT = 4.0  # the squared drift allowed for each of a block's gains; chance gives about 0.5
DRIFT_SLACK = 4.0  # further gains' worth, since chance strays furthest when there are few


@kernel
def forget(f: Memory, b: int, keep: float) -> None:
    """Keep only this share of what is known about a block's gain."""
    learner, system, root = f.learner, f.system, math.sqrt(keep)
    for k in range(system.size[b]):
        i = system.members[b, k]
        for other in range(len(system.A)):
            learner.information[i, other] = learner.information[i, other] * root if keep else 0.0
            learner.information[other, i] = learner.information[other, i] * root if keep else 0.0
    learner.evidence[b] *= keep
    learner.forgotten[b] = 1 - keep * (1 - learner.forgotten[b])


@kernel
def block_inner(f: Memory, b: int, Xt: Array, metric: Array, Zt: Array) -> float:
    """Return tr(Xᵀ metric Z) over the states of one block."""
    system, total = f.system, 0.0
    for row in range(system.size[b]):
        i = system.members[b, row]
        for column in range(system.size[b]):
            k = system.members[b, column]
            for j in range(len(Xt)):
                total += Xt[j, i] * metric[i, k] * Zt[j, k]
    return total


@kernel
def new_samples(f: Memory, b: int) -> float:
    """Return how many of the window's new rows spoke for a block."""
    count = 0.0
    for j in range(len(f.window.seen)):
        if f.system.channel_block[j] == b:
            count = max(count, f.window.seen[j])
    return count


@kernel
def descend(f: Memory) -> None:
    """Take one step along the window's score."""
    learner, work = f.learner, f.work
    for b in range(len(learner.evidence)):
        count = new_samples(f, b)
        if count:
            forget(f, b, f.settings.forgetting**count / (1 + FADE * count / (learner.evidence[b] + count)))
            learner.evidence[b] += count
            learner.linked[b] += count
    add(learner.information, learner.information, 1.0, work.information)
    _solve(f)
    _limit(f)
    for _ in range(SHORTENINGS):
        add(work.Kt, f.gain.Kt, 1.0, work.step)
        multiply(work.Lt, work.Kt, f.system.At)
        if admit(f, SLOWDOWN * min(f.gain.decay, 1.0)):
            _watch_drift(f)
            return
        assign(work.step, 1 / 3, work.step)
    reject(f)


@kernel
def _solve(f: Memory) -> None:
    """Put the damped Gauss-Newton step of Kt into `work.step`."""
    learner, system, work, Kt = f.learner, f.system, f.work, f.gain.Kt
    curvature, slope, W = work.nn1, work.mn1, work.nn3
    assign(work.nn1, CAUTION, f.gain.Y)
    assign(work.nn2, 1.0, f.gain.closed)
    lyapunov(work.nn1, work.nn2, 1.0, work.nn3)  # Y again, times each mode's own memory
    add(work.nn1, work.nn1, 1.0, learner.information)
    multiply(work.nn2, work.nn1, system.A)
    multiply(curvature, system.At, work.nn2)
    multiply(slope, work.score, system.A)
    add(work.step, learner.anchor, -1.0, Kt)
    multiply(work.mn2, f.spread.S, work.step)
    for i in range(len(curvature)):
        variance = learner.prior[i]
        for j in range(len(Kt)):
            variance += LETTING_GO * work.step[j, i] * work.mn2[j, i]
        curvature[i, i] += 1 / variance
        pull = learner.forgotten[system.state_block[i]] / variance  # the prior takes back what is forgotten
        for j in range(len(Kt)):
            slope[j, i] += pull * work.step[j, i]
    cholesky(work.nn2, curvature)
    invert_triangle(W, work.nn2)
    multiply(work.nn2, W.T, W)
    multiply(work.step, slope, work.nn2)

    _doubt_links(f)
    _keep_physical(f, work.nn2)
    for b in range(len(learner.forgotten)):
        learner.forgotten[b] = 0.0


@kernel
def _doubt_links(f: Memory) -> None:
    """Shrink the gains from one block's channels to another's states: they are many, and most sensors need none."""
    system, learner, S, step = f.system, f.learner, f.spread.S, f.work.step
    for b in range(len(system.size)):
        for j in range(len(S)):
            apart = 1.0  # how little channel j has in common with the block's own
            for k in range(len(S)):
                if system.channel_block[k] == b:
                    apart = min(apart, 1 - S[j, k] / S[j, j] * S[j, k] / S[k, k])
            if system.channel_block[j] != b:
                against = LINK_DOUBT * apart * apart + 1e-9
                samples = min(learner.linked[b], learner.linked[system.channel_block[j]])
                doubt = against / (against + samples * min(learner.activity[b], 1.0))
                for k in range(system.size[b]):
                    i = system.members[b, k]
                    step[j, i] -= doubt * (step[j, i] + learner.forgotten[b] * f.gain.Kt[j, i])


@kernel
def _keep_physical(f: Memory, covariance: Array) -> None:
    """Hold each diagonal entry of H K at 1 or below. Beyond, R is negative and estimates overshoot their readings."""
    H, step, along = f.system.H, f.work.step, f.work.n1
    for j in range(len(H)):
        transform(along, H[j], covariance)
        excess, length = -1.0, 0.0
        for i in range(len(along)):
            excess += H[j, i] * (f.gain.Kt[j, i] + step[j, i])
            length += H[j, i] * along[i]
        if excess > 0 and not f.system.redundant[f.system.channel_block[j]]:
            for i in range(len(along)):
                step[j, i] -= along[i] * excess / length


@kernel
def find_exact_channels(f: Memory) -> None:
    """Mark the channels whose share of sensor noise in the innovation, 1 - H K, cannot be told from zero."""
    system = f.system
    for j in range(len(system.H)):
        b, share = system.channel_block[j], 1.0
        for i in range(len(system.A)):
            share -= system.H[j, i] * f.gain.Kt[j, i]
        unseen = share < min(NO_NOISE / math.sqrt(f.learner.evidence[b]), SMALL_SHARE)
        f.learner.exact[j] = unseen and f.settings.learns_gain != 0 and not system.redundant[b]


@kernel
def _limit(f: Memory) -> None:
    """Shorten each block's step to the trust region: stable gains, switched too boldly, can still diverge."""
    learner, system, work = f.learner, f.system, f.work
    multiply(work.mn2, f.spread.S, f.gain.Lt)
    for b in range(len(learner.activity)):
        learner.activity[b] = block_inner(f, b, f.gain.Lt, f.gain.Y, work.mn2)
    multiply(work.mn1, work.step, system.At)
    multiply(work.mn2, f.spread.S, work.mn1)
    for b in range(len(learner.activity)):
        allowed = TRUST * (min(learner.activity[b], 1.0) + 1 / (learner.evidence[b] + PRIOR))
        size = block_inner(f, b, work.mn1, f.gain.Y, work.mn2)
        if size > allowed:
            for k in range(system.size[b]):
                for j in range(len(work.step)):
                    work.step[j, system.members[b, k]] *= math.sqrt(allowed / size)


@kernel
def _watch_drift(f: Memory) -> None:
    """Forget where the gain keeps moving one way: the old evidence then speaks for a gain that no longer holds."""
    learner, system, work = f.learner, f.system, f.work
    multiply(work.mn1, work.step, system.At)
    for b in range(len(learner.evidence)):
        keep = 1 / (1 + new_samples(f, b) / (DRIFT_MEMORY * learner.evidence[b] + 1))
        for k in range(system.size[b]):
            i = system.members[b, k]
            for j in range(len(work.step)):
                learner.drift[j, i] = keep * learner.drift[j, i] + work.mn1[j, i]
    multiply(work.mn2, f.spread.S, learner.drift)
    for b in range(len(learner.evidence)):
        chance = DRIFT_MEMORY * DRIFT_LIMIT * (system.size[b] * len(work.step) + DRIFT_SLACK)
        moved = block_inner(f, b, learner.drift, learner.information, work.mn2)
        if moved > chance:
            forget(f, b, max(chance / moved, 0.5))
