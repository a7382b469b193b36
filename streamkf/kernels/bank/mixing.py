"""The Markov chain between the filters, and the mixing step of an interacting multiple model filter.

A history leaves filter i with the chance leaving[i], and then enters filter k with the chance entering[k]. Both are
counted along the histories, with a prior. Since that matrix has rank one, a single mixture serves every filter.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import put
from streamkf.kernels.bank.hypotheses import HEAD_START
from streamkf.kernels.bank.ladder import (
    CALM,
    LOUD,
    STEP,
    SURGE,
    WALK,
    errors_last,
    free_entries,
    free_spells,
    haste,
    is_free,
    usable_rungs,
)
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Record, lanes, whole
from streamkf.kernels.compiler.simd import (
    LANES,
    Lanes,
    broadcast,
    cells,
    lane,
    lane_numbers,
    largest,
    maximum,
    minimum,
    total,
    where,
)
from streamkf.kernels.tracking.readings import SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

POOLED = 0.1  # of the leader's weight: filters with less are left out, since their errors can be of any size
COUNT_MEMORY = 5000.0  # samples
REFRESH = 8  # samples between two workings of the rates
RETURNS, FASTER, SLOWER = 0.3, 0.005, 0.03  # prior counts of entries into calm, and into each other rung
STATIONARY = 1e-3  # on the entries of free motion where every state decays: no level can wander off
MANOEUVRE, REST = 20.0, 600.0  # the prior spells of a faster and of a slower rung, in samples


class Rates(Record):
    """The chain, and the two mixtures."""

    share: Lanes = lanes()  # of the pool, from which the filters mix
    answer: Lanes = lanes()  # of the estimate
    leaving: Lanes = lanes()
    entering: Lanes = lanes()
    since: int = whole()  # samples since those two were worked out


@inlined
def pool(block: Block) -> None:
    """Choose the filters that mix, and those that answer.

    The answer weighs each filter by its chance over its sensor variance, which minimises the error relative to the
    sensor's own. To take motion for noise costs without bound, and the opposite costs no more than the raw sensor.
    """
    weights, louder = block.weights, 1.0
    likely = weights.weight * weights.agreeing
    share = maximum(likely - POOLED * lane(likely, weights.lead), 0.0)
    block.rates.share = share * (1 / total(share))
    for j in range(len(block.sizes.louder)):
        louder = max(louder, block.sizes.louder[j])
    likely *= block.filters.precision * put(1.0, LOUD, 1 / louder)
    if errors_last(block):
        likely *= 1.0 / block.plant.white
    share = maximum(likely - POOLED * largest(likely), 0.0)
    block.rates.answer = share * (1 / total(share))


@inlined
def pooled(share: Lanes, values: Lanes) -> float:
    """Return the mean of a pack, whatever stands in the lanes that have no share."""
    return float(total(where(share > 0.0, share * values, 0.0)))


@kernel
def set_rates(f: Memory, block: Block) -> None:
    """Turn the counts into the chain."""
    filters, rates, slower = block.filters, block.rates, lane_numbers() < block.noise.nearest
    entries, dwell, entering = cells(filters.entries), cells(filters.dwell), broadcast(0.0, filters.x)
    stays = spells = entering
    for k in range(LANES):
        entering = put(entering, k, entries[k, block.weights.lead])
        stays, spells = put(stays, k, entries[k, k]), put(spells, k, dwell[k, k])
    free = free_entries() * put(1.0 * f.settings.judging, LOUD, 1.0 * (f.settings.learns_cov and f.settings.judging))
    if not block.plant.lasting:
        free *= put(put(STATIONARY, LOUD, 1.0), WALK, 0.0)
    free = put(0.0, STEP, free) if block.plant.bounded else free
    longest = REST if block.plant.lasting else MANOEUVRE
    spell = where(is_free() > 0.0, free_spells(), where(slower, longest, MANOEUVRE))
    if not block.plant.lasting:  # a surge is then only a further rung
        spell = put(spell, SURGE, MANOEUVRE)
    leaving = maximum((stays + 1.0) / (spells + spell), 1 / maximum(spell, longest))
    if not block.progress.adopted:  # the rungs contend as equals, and hardly switch
        entering = usable_rungs(block) * (RETURNS / total(usable_rungs(block))) + free + entering * is_free()
        rates.entering = entering * (1 / total(entering))
        rates.leaving = where(is_free() > 0.0, leaving, total(entering * is_free()) / HEAD_START)
    else:
        prior = put(where(slower, SLOWER, FASTER) * usable_rungs(block) * f.settings.laddered, CALM, RETURNS)
        entering = put(entering + free + prior, block.noise.nearest, 0.0)  # calm stands in for that rung
        entering *= where(slower, put(1.0, SURGE, haste(block)), haste(block))
        rates.entering = entering * (1 / total(entering))
        # A history that leaves calm may enter it again, which is no switch.
        calm = (total(put(entering, CALM, 0.0)) + SMALLEST) / (lane(spells, CALM) + HEAD_START)
        rates.leaving = put(leaving, CALM, calm / (total(put(rates.entering, CALM, 0.0)) + SMALLEST))
    rates.leaving, rates.since = minimum(rates.leaving, 0.5), 0


@inlined
def end_histories(block: Block) -> None:
    """Note that whatever follows this sample owes nothing to its lane."""
    block.work.own, block.work.leavers = broadcast(0.0, block.filters.x), block.rates.answer


@inlined
def mix(block: Block) -> float:
    """Let each filter take in the histories that switch into it. Return the share of calm's that was calm's before."""
    filters, weights, rates, mean, lead = block.filters, block.weights, block.rates, block.work.mean, block.weights.lead
    leavers = rates.share * rates.leaving
    leavers *= 1 / total(leavers)
    arriving = rates.entering * total(where(rates.share > 0.0, weights.weight * rates.leaving, 0.0))
    staying = weights.weight * (1.0 - rates.leaving)
    # A history that disagrees with the answer on what was wrong is kept whole, or else replaced.
    alike = weights.agreeing > 0.0
    staying = where(alike, staying, where(staying > arriving, staying, 0.0))
    arriving = where(alike, arriving, where(staying > 0.0, 0.0, arriving))
    weights.weight = staying + arriving
    own = where(staying > 0.0, staying / weights.weight, 0.0)
    new, block.work.own, block.work.leavers = 1.0 - own, own, leavers

    precision, x, P, apart = pooled(leavers, filters.precision), filters.x, filters.P, block.work.moved
    filters.precision = own * filters.precision + new * precision
    filters.dof = own * filters.dof + new * pooled(leavers, filters.dof)
    for i in range(len(x)):
        mean[i] = pooled(leavers, x[i])
        apart[i] = where(own > 0.0, x[i] - mean[i], 0.0)
        x[i] = mean[i] + own * apart[i]
        for k in range(i + 1):
            spread = apart[i] * apart[k]
            shared = pooled(leavers, P[i, k] + spread * precision)
            mixed = own * P[i, k] + new * (shared + own * spread * filters.precision)
            P[i, k] = P[k, i] = where(own > 0.0, where(new > 0.0, mixed, P[i, k]), shared)
    for j in range(len(filters.run)):
        filters.size[j] = own * filters.size[j] + new * pooled(leavers, filters.size[j])
        filters.first[j] = where(own > 0.5, filters.first[j], lane(filters.first[j], lead))
        filters.run[j] = where(own > 0.5, filters.run[j], lane(filters.run[j], lead))

    counts, entries, dwell, entered = filters.counts, filters.entries, filters.dwell, new * (1.0 - leavers)
    own, new = own * (1 - 1 / COUNT_MEMORY), new * (1 - 1 / COUNT_MEMORY)
    for k in range(len(counts) - 2 * LANES):
        counts[k] = own * counts[k] + new * cells(counts)[k, lead]
    for k in range(LANES):
        entries[k] = own * entries[k] + (new * cells(entries)[k, lead] + put(0.0, k, entered))
        dwell[k] = own * dwell[k] + (new * cells(dwell)[k, lead] + put(0.0, k, 1.0))
    filters.seen += 1.0
    rates.since += 1
    return float(1 - lane(entered, CALM))
