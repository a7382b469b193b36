"""Trials: the ladder's rungs run beside the live filter, and one that predicts clearly better seeds the gain.

A trial goes in rounds of growing length. Each round is scored by likelihood, with every channel's scale profiled out.
"""

import math

from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.record import LANES
from streamkf.kernels.compiler.simd import place, spread
from streamkf.kernels.learning.changes import scepticism
from streamkf.kernels.learning.rungs import measure, place_rungs, predict, start_rungs
from streamkf.kernels.learning.seed import seed
from streamkf.kernels.learning.spread import floor, is_reporting
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.track import COAST

FIRST_ROUND = 6  # samples
GROWTH = 1.5
MOST_WEIGHT = 3.0  # the most that a channel counts in a round, against the block's slowest
EMPTY_EVERY = 16  # samples whose variances can be multiplied without overflow

# Differences of -2 log-likelihood:
NEAR_BEST = 1.0  # of rungs this close to the best, take the fastest: too low a gain is the dangerous side
OTHER_SHAPE = 2.0  # the handicap of shapes other than the block's first
DEPOSE = 16.0  # the lead with which a rung replaces a learned gain
REPLACE = 2.0  # the lead with which it replaces an outdated one
HASTE = 20.0  # the further lead needed in a trial's first memories, when the best of many rungs is mostly luck
RESEED = -2.0  # the lead with which a rung replaces another seed

OUTGROWN = 4.0  # a trial starts again if a channel's share of R turns out wrong by this factor
OUTDATED = 30.0  # a gain learned at a variance this many times larger or smaller is outdated


@kernel
def run_trial(f: Memory, b: int) -> bool:
    """Give the sample in hand to a block's rungs. Return True at the end of a round."""
    system, trial, work = f.system, f.trial, f.work
    if f.track.silent[b] > COAST:
        trial.running[b], trial.wanted[b] = False, True
    if not trial.running[b]:
        if not f.track.silent[b]:
            _start(f, b)
        return False

    channels, slowest = 0, trial.rows[b] + 1
    for j in range(len(work.y)):
        if system.channel_block[j] == b and work.present[j] and trial.r[j]:
            channels += 1
            trial.seen[j] += 1
            for s in range(system.shapes[b] * (trial.seen[j] == 1)):
                place_rungs(f, s, b, j)
            if trial.seen[j] > system.size[b]:  # the first samples only place the state
                inflation = work.variance[j] / f.spread.S[j, j]
                trial.count[j] += 1
                trial.live_squares[j] += work.e[j] ** 2 / inflation
                trial.live_log[j] += 0.0 if inflation == 1 else math.log(inflation)
        if system.channel_block[j] == b and trial.r[j] and is_reporting(f, j):
            slowest = min(slowest, trial.seen[j])
    for s in range(system.shapes[b]):
        # All channels are scored before any updates the rungs. A lone channel needs only one visit.
        for visit in range(min(channels, 2)):
            for j in range(len(work.y)):
                if system.channel_block[j] == b and work.present[j] and trial.r[j]:
                    measure(f, s, b, j, visit == 0 and trial.seen[j] > system.size[b], visit == 1 or channels == 1)
        predict(f, s, b)
    if not channels:
        return False
    trial.rows[b] += 1
    trial.age[b] = slowest
    if trial.rows[b] % EMPTY_EVERY == 0:
        _empty_products(f, b)
    return bool(trial.age[b] >= trial.round_end[b])


@kernel
def _start(f: Memory, b: int) -> None:
    """Start a trial on the channels whose variance is known."""
    system, trial, rungs = f.system, f.trial, f.rungs
    for j in range(len(trial.r)):
        if system.channel_block[j] == b and f.spread.warming[j] and is_reporting(f, j):
            return
    for j in range(len(trial.r)):
        if system.channel_block[j] == b:
            trial.seen[j] = 0
            trial.r[j] = _share_of_r(f, j)
            if trial.r[j]:
                trial.running[b], trial.wanted[b] = True, False
    if trial.running[b]:
        trial.rows[b], trial.age[b], trial.adopted[b] = 0, 0, -1
        trial.round_end[b] = system.size[b] + FIRST_ROUND + b % FIRST_ROUND  # blocks seed on different samples
        for s in range(system.shapes[b]):
            start_rungs(f, s, b)
            for rung in range(LANES):
                rungs.cost[s, b, rung] = OTHER_SHAPE * (s > 0) + system.handicap[b, rung]
                rungs.lead[s, b, rung] = 0.0
        _start_round(f, b)


@kernel
def _share_of_r(f: Memory, j: int) -> float:
    """Return a channel's R for the rungs, or 0 if it is not known. Only proportions within the block matter.

    The variance F that its innovations really have stands in for R. S would not do for a slow channel: with too
    high a gain, a small S explains the same F.
    """
    system, spread, least = f.system, f.spread, math.inf
    for k in range(len(spread.S)):
        if system.channel_block[k] == system.channel_block[j] and not spread.warming[k]:
            least = min(least, spread.S[k, k] / spread.sparse[k] / system.reach[k])
    return 0.0 if spread.warming[j] else spread.S[j, j] / spread.sparse[j] / least


@kernel
def _start_round(f: Memory, b: int) -> None:
    trial, rungs = f.trial, f.rungs
    for j in range(len(trial.r)):
        if f.system.channel_block[j] == b:
            trial.count[j] = trial.live_squares[j] = trial.live_log[j] = 0.0
            for s in range(f.system.shapes[b]):
                rungs.squares[s, j], rungs.product[s, j] = spread(0.0, rungs.x), spread(1.0, rungs.x)
                for rung in range(LANES):
                    rungs.log[s, j, rung] = 0.0


@kernel
def _empty_products(f: Memory, b: int) -> None:
    rungs = f.rungs
    for j in range(len(f.trial.r)):
        if f.system.channel_block[j] == b:
            for s in range(f.system.shapes[b]):
                for rung in range(LANES):
                    rungs.log[s, j, rung] += math.log(place(rungs.product[s, j], rung))
                rungs.product[s, j] = spread(1.0, rungs.x)


@kernel
def end_round(f: Memory, b: int) -> bool:
    """Score the round, seed the gain if a rung has earned it, and go on or stop. Return True if it was seeded."""
    trial, rungs, seeded = f.trial, f.rungs, False
    lowest = _score_round(f, b)
    best_shape, best = 0, -1
    for rung in range(LANES):
        for s in range(f.system.shapes[b]):
            cost = rungs.cost[s, b, rung]
            if cost <= lowest + NEAR_BEST and (rung > best or cost < rungs.cost[best_shape, b, best]):
                best_shape, best = s, rung
    if not lowest < math.inf:
        trial.running[b], trial.wanted[b] = False, True
        return False
    choice = best_shape * LANES + best
    if rungs.lead[best_shape, b, best] > (DEPOSE if choice == trial.adopted[b] else _lead_needed(f, b)):
        seeded = seed(f, best_shape, b, best)
    if seeded:
        trial.adopted[b], trial.seeding[b] = choice, True
        for s in range(f.system.shapes[b]):
            for rung in range(LANES):
                rungs.lead[s, b, rung] = 0.0
    trial.round_end[b] = int(trial.age[b] * GROWTH)
    _start_round(f, b)
    if _outgrown(f, b):
        trial.running[b], trial.wanted[b] = False, True
    elif trial.age[b] > f.system.trial_length[best]:
        trial.running[b] = trial.seeding[b] = False
        trial.scale[b] = f.spread.scale[b]
    return seeded


@kernel
def _lead_needed(f: Memory, b: int) -> float:
    trial = f.trial
    if trial.seeding[b]:
        return RESEED
    outdated = trial.scale[b] > 0 and not 1 / OUTDATED < f.spread.scale[b] / trial.scale[b] < OUTDATED
    haste = HASTE / (1 + trial.age[b] * min(f.learner.activity[b], 1.0))
    return float((REPLACE if outdated else DEPOSE) + haste + 2 * scepticism(f, b))


@kernel
def _outgrown(f: Memory, b: int) -> bool:
    """Tell whether the rungs' R no longer has the proportions that the block's channels show."""
    for j in range(len(f.trial.r)):
        if f.system.channel_block[j] == b and f.trial.r[j]:
            change = _share_of_r(f, j) / f.trial.r[j]
            if not 1 / OUTGROWN < change < OUTGROWN:
                return True
    return False


@kernel
def _score_round(f: Memory, b: int) -> float:
    """Add the round to each rung's cost and lead. Return the lowest cost."""
    trial, rungs, fewest, lowest = f.trial, f.rungs, math.inf, math.inf
    _empty_products(f, b)
    for j in range(len(trial.r)):
        if f.system.channel_block[j] == b and trial.count[j]:
            fewest = min(fewest, trial.count[j])
    for j in range(len(trial.r)):
        if f.system.channel_block[j] == b and trial.count[j]:
            # Left its full weight, a fast channel would choose the shape by how the grid happens to suit it.
            _score_channel(f, b, j, min(1.0, MOST_WEIGHT * fewest / trial.count[j]))
    for s in range(f.system.shapes[b]):
        for rung in range(LANES):
            if not trial.seeding[b]:
                rungs.lead[s, b, rung] = max(rungs.lead[s, b, rung], 0.0)
            lowest = min(lowest, rungs.cost[s, b, rung])
    return lowest


@kernel
def _score_channel(f: Memory, b: int, j: int, weight: float) -> None:
    trial, rungs, count, least = f.trial, f.rungs, f.trial.count[j], floor(f, j) ** 2
    live = trial.live_log[j] + count * math.log(max(trial.live_squares[j] / count, least))
    for s in range(f.system.shapes[b]):
        for rung in range(LANES):
            variance = place(rungs.squares[s, j], rung) * trial.r[j] / count
            cost = rungs.log[s, j, rung] + count * math.log(max(variance, least))
            cost = cost if abs(cost) < math.inf else math.inf
            rungs.cost[s, b, rung] += weight * cost
            rungs.lead[s, b, rung] += weight * (live - cost)
