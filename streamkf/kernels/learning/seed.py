"""Handing one rung's gain, state and covariances to the live filter."""

import math

from streamkf.kernels.algebra.linalg import assign, cholesky, multiply
from streamkf.kernels.algebra.riccati import solve_riccati
from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.simd import place
from streamkf.kernels.learning.changes import FRESH_EVIDENCE, announce, reset_channel
from streamkf.kernels.learning.descent import PRIOR, forget
from streamkf.kernels.learning.guard import admit, reject
from streamkf.kernels.learning.spread import floor, refresh
from streamkf.kernels.memory import Memory

FIRMEST = 1e-9  # the least variance of the prior, as a share of the state's error variance
WORTH = 0.7  # of the trial's samples: a rung is only the best of a coarse grid


@kernel
def seed(f: Memory, s: int, b: int, rung: int) -> bool:
    """Replace a block's part of the filter by a rung's, if the guard admits the gain. Links to other blocks are cut."""
    system, work = f.system, f.work
    _pose(f, s, b, rung)
    solved = solve_riccati(f)
    for j in range(len(work.r)):
        for i in range(len(work.q)):
            if system.channel_block[j] != b and system.state_block[i] != b:
                work.Lt[j, i], work.Kt[j, i] = f.gain.Lt[j, i], f.gain.Kt[j, i]
    if not (solved and admit(f, 0.0)):
        reject(f)
        return False
    if not f.trial.seeding[b]:
        announce(f, b, -1, math.nan)
    scale = _take_spread(f, s, b, rung)
    _take_state(f, s, b, rung, scale)
    admit(f, 0.0)  # the same gain again, for its Y under the new S
    f.counters.updates -= 1
    f.trial.scale[b] = f.spread.scale[b]
    trust_gain(f, b, WORTH * f.trial.rows[b])
    return True


@kernel
def trust_gain(f: Memory, b: int, samples: float) -> None:
    """Make a block's live gain the learner's starting point, worth this many samples."""
    system, learner = f.system, f.learner
    forget(f, b, 0.0)
    for row in range(system.size[b]):
        i = system.members[b, row]
        for column in range(system.size[b]):
            learner.information[i, system.members[b, column]] = samples * f.gain.Y[i, system.members[b, column]]
        for j in range(len(learner.anchor)):
            learner.anchor[j, i], learner.drift[j, i] = f.gain.Kt[j, i], 0.0
    learner.evidence[b] = learner.linked[b] = samples
    learner.forgotten[b] = f.watch.misfit[b, 0] = f.watch.misfit[b, 1] = 0.0


@kernel
def _pose(f: Memory, s: int, b: int, rung: int) -> None:
    """Set up the rung's Riccati equation, with everything outside its block zero."""
    system, work = f.system, f.work
    for i in range(len(work.q)):
        inside = system.state_block[i] == b
        work.q[i] = inside * place(system.q[s, i], rung)
        for k in range(len(work.q)):
            work.At[i, k] = inside * system.At[i, k]
        for j in range(len(work.r)):
            work.H[j, i], work.Kt[j, i] = inside * system.H[j, i], inside * system.untuned[j, i]
    multiply(work.Lt, work.Kt, work.At)
    for j in range(len(work.r)):
        # A channel that has not reported yet is taken to be as good as the best.
        work.r[j] = f.trial.r[j] if system.channel_block[j] == b and f.trial.r[j] else system.reach[j]


@kernel
def _take_spread(f: Memory, s: int, b: int, rung: int) -> float:
    """Take the rung's S, at the scale that each channel showed in the last round. Return the block's scale."""
    system, trial, spread, work = f.system, f.trial, f.spread, f.work
    deviation, log_scale, scored, first = work.m1, 0.0, 0, True
    for j in range(len(deviation)):
        deviation[j] = math.sqrt(spread.S[j, j] / work.S[j, j])
        if system.channel_block[j] == b and trial.count[j]:
            seen = place(f.rungs.squares[s, j], rung) / trial.count[j]
            deviation[j] = math.sqrt(max(seen, floor(f, j) ** 2 / work.S[j, j]))
            log_scale, scored = log_scale + 2 * math.log(deviation[j]), scored + 1
            spread.evidence[j] = max(trial.count[j], FRESH_EVIDENCE / 2)
            reset_channel(f, j)
        elif system.channel_block[j] == b:
            f.track.blind[j] = system.size[b]  # the rung has not seen this channel
    assign(work.mm1, 1.0, spread.S)
    for j in range(len(deviation)):
        for k in range(len(deviation)):
            inside = (system.channel_block[j] == b) + (system.channel_block[k] == b)
            if inside:
                work.mm1[j, k] = (inside == 2) * deviation[j] * work.S[j, k] * deviation[k]
    cholesky(work.mm2, work.mm1)
    for j in range(len(deviation)):
        if system.channel_block[j] == b and system.redundant[b] and not first:
            # The rungs are scored channel by channel, so they say nothing of how closely the channels agree.
            work.mm2[j, j] = max(work.mm2[j, j], min(spread.C[j, j], math.sqrt(work.mm1[j, j])))
        first &= system.channel_block[j] != b
    assign(spread.C, 1.0, work.mm2)
    refresh(f)
    return math.exp(log_scale / scored) if scored else f.spread.scale[b]


@kernel
def _take_state(f: Memory, s: int, b: int, rung: int, scale: float) -> None:
    """Take the rung's estimate, and as D what its covariance still has above the steady one."""
    system, track, work, P = f.system, f.track, f.work, f.work.P
    for row in range(system.size[b]):
        i = system.members[b, row]
        track.x[i] = place(f.rungs.x[s, i], rung)
        gained = 0.0  # K S Kᵀ
        for j in range(len(work.S)):
            for k in range(len(work.S)):
                if system.channel_block[j] == system.channel_block[k] == b:
                    gained += work.Kt[j, i] * work.S[j, k] * work.Kt[k, i]
        f.learner.variance[i] = scale * P[i, i]
        # What a stray gain adds to each update must stay small against the state's error, and, in a slow filter,
        # against what noise and gain already add in one step.
        stray = min((P[i, i] + gained) / PRIOR, gained + work.q[i])
        f.learner.prior[i] = scale * max(stray, FIRMEST * P[i, i])
        for k in range(len(track.x)):
            track.D[i, k] = track.D[k, i] = 0.0
    for row in range(system.size[b]):
        i = system.members[b, row]
        for column in range(system.size[b]):
            k = system.members[b, column]
            track.D[i, k] = scale * (place(f.rungs.P[s, i, column], rung) - P[i, k])
    track.steady = False
