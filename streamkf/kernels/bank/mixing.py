"""Switching between the filters, as in an interacting multiple model.

A history leaves each lane at that lane's own rate, for a lane drawn from one shared distribution. So mixing needs one
pooled estimate, and not all pairs. Both the rates and the distribution are learned from the counts that histories
carry, which is expectation-maximisation with hindsight. A calm stream learns never to switch.

The pool, which is also the answer, holds only the filters that are nearly as likely as the leader and agree with it on
what was wrong. An agile filter's rates can be off by a thousand deviations of a slow one, so it must not leak in.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import exp, put
from streamkf.kernels.bank.chances import HEAD_START, TAILS, exposure, heaviness
from streamkf.kernels.bank.hypotheses import without_rivals
from streamkf.kernels.bank.ladder import CALM, CHANGE, JUMP, bandwidths, errors_last, usable_rungs
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Record, lanes, whole
from streamkf.kernels.compiler.simd import (
    LANES,
    Lanes,
    anywhere,
    broadcast,
    cells,
    lane,
    lane_numbers,
    maximum,
    minimum,
    total,
    where,
)
from streamkf.kernels.learning.sensitivity import fade_sensitivity
from streamkf.kernels.tracking.readings import SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

POOLED = 0.1  # of the leader's weight
FASTER, SLOWER, RETURNS = 0.02, 0.1, 0.3  # prior counts of entries: the rung above calm, the one below, and calm itself
FURTHER = 0.3, 0.01  # the factor on those for each rung further away, and its least
SPELLS = 20.0, 600.0  # the prior lengths of a stay in a faster and in a slower rung; the second is also the longest
ERRATIC = 60.0, 6.0  # -log of the factor on entries, for each unit of bandwidth and of heaviness; and its most
RIVALRY = 10.0  # samples in which a rival's weight fades by itself
COUNT_MEMORY = 5000.0  # samples
REFRESH = 8  # samples between two workings of the rates


class Rates(Record):
    """How histories switch."""

    share: Lanes = lanes()  # of the pool
    leaving: Lanes = lanes()
    entering: Lanes = lanes()
    since: int = whole()  # samples since those two were worked out


@inlined
def pool(block: Block) -> None:
    """Choose the filters that give the answer."""
    weights, dropped = block.weights, block.filters.dropped
    alike = where(dropped == lane(dropped, weights.lead), without_rivals(weights.weight), 0.0)
    share = maximum(alike - POOLED * lane(weights.weight, weights.lead), 0.0)
    block.rates.share = share * (1 / total(share))


@inlined
def pooled(share: Lanes, values: Lanes) -> float:
    """Return the mean of a pack, whatever stands in the lanes that have no share."""
    return float(total(where(share > 0.0, share * values, 0.0)))


@kernel
def set_rates(f: Memory, block: Block) -> None:
    """Turn the counts into rates."""
    filters, rates, number = block.filters, block.rates, lane_numbers()
    entries, dwell, entering = cells(filters.entries), cells(filters.dwell), broadcast(0.0, filters.x)
    stays = spells = entering
    for k in range(LANES):
        entering = put(entering, k, entries[k, block.weights.lead])
        stays, spells = put(stays, k, entries[k, k]), put(spells, k, dwell[k, k])
    lasting = errors_last(block)
    slower = number < block.noise.nearest
    distance = maximum(number - block.noise.nearest, block.noise.nearest - number)
    prior = where(slower, SLOWER, FASTER)
    prior *= maximum(exp(math.log(FURTHER[0]) * maximum(distance - 1.0, 0.0)), FURTHER[1])
    prior *= usable_rungs(block) * f.settings.laddered
    # Heavy-tailed errors come in clusters, which a filter with a short memory takes for manoeuvres. Errors that last
    # do so all the more, and then the counts are not believed.
    doubt = ERRATIC[0] * (heaviness(block) + TAILS[2] / 2 * lasting) * where(slower, 0.0, bandwidths())
    erratic = exp(0.0 - minimum(doubt, ERRATIC[1] * (1 + 2 * lasting)))
    entering, prior = entering * erratic * (1.0 - lasting), prior * erratic
    if not block.progress.adopted:  # the rungs contend as equals, and hardly switch
        rates.entering = usable_rungs(block) * (1 / total(usable_rungs(block)))
        rates.leaving = broadcast(FASTER / HEAD_START, filters.x)
    else:
        prior = put(prior, block.noise.nearest, 0.0)  # calm stands in for that rung
        entering = put(without_rivals(entering + put(prior, CALM, RETURNS)), block.noise.nearest, 0.0)
        rates.entering = entering * (1 / total(entering))
        longest = SPELLS[block.plant.lasting]
        leaving = maximum((stays + 1.0) / (spells + where(slower, longest, SPELLS[0])), 1 / longest)
        # A draw from the shared distribution may land on calm again, which is no switch.
        calm = (total(put(entering, CALM, 0.0)) + SMALLEST) / exposure(block, lane(spells, CALM))
        rates.leaving = minimum(put(leaving, CALM, calm / max(1 - lane(rates.entering, CALM), 1e-3)), 0.5)
    rates.leaving, rates.since = put(put(rates.leaving, JUMP, 1 / RIVALRY), CHANGE, 1 / RIVALRY), 0


@inlined
def mix(block: Block) -> None:
    """Let each filter take in the histories that switch into its lane before the next sample."""
    filters, weights, rates, mean, lead = block.filters, block.weights, block.rates, block.work.mean, block.weights.lead
    leavers = rates.share * rates.leaving
    leavers *= 1 / total(leavers)
    arriving = rates.entering * total(where(rates.share > 0.0, weights.weight * rates.leaving, 0.0))
    staying = weights.weight * (1.0 - rates.leaving)
    # A history that disagrees with the pool on what was wrong is kept whole, or else replaced.
    alike = filters.dropped == lane(filters.dropped, lead)
    staying = where(alike, staying, where(staying > arriving, staying, 0.0))
    arriving = where(alike, arriving, where(staying > 0.0, 0.0, arriving))
    weights.weight = staying + arriving
    own = where(staying > 0.0, staying / weights.weight, 0.0)
    new, block.work.own, block.work.leavers = 1.0 - own, own, leavers

    precision, x, P, apart = pooled(leavers, filters.precision), filters.x, filters.P, block.work.moved
    filters.precision, filters.dof = (
        own * filters.precision + new * precision,
        own * filters.dof + new * pooled(leavers, filters.dof),
    )
    for i in range(len(x)):
        mean[i] = pooled(leavers, x[i])
        apart[i] = where(own > 0.0, x[i] - mean[i], 0.0)
        x[i] = mean[i] + own * apart[i]
        for k in range(i + 1):
            spread = apart[i] * apart[k]
            shared = pooled(leavers, P[i, k] + spread * precision)
            mixed = own * P[i, k] + new * (shared + own * spread * filters.precision)
            P[i, k] = P[k, i] = where(own > 0.0, where(new > 0.0, mixed, P[i, k]), shared)
    for j in range(len(filters.offset)):
        if anywhere(filters.offset[j] * filters.offset[j] + filters.stride[j] > 0.0):
            filters.offset[j] = where(own > 0.5, filters.offset[j], lane(filters.offset[j], lead))
            filters.stride[j] = where(own > 0.5, filters.stride[j], lane(filters.stride[j], lead))
    counts, entries, dwell, entered = filters.counts, filters.entries, filters.dwell, new * (1.0 - leavers)
    own, new = own * (1 - 1 / COUNT_MEMORY), new * (1 - 1 / COUNT_MEMORY)
    for k in range(len(counts) - 2 * LANES):
        counts[k] = own * counts[k] + new * cells(counts)[k, lead]
    for k in range(LANES):
        entries[k] = own * entries[k] + (new * cells(entries)[k, lead] + put(0.0, k, entered))
        dwell[k] = own * dwell[k] + (new * cells(dwell)[k, lead] + put(0.0, k, 1.0))
    filters.seen += 1.0
    fade_sensitivity(block, 1 - lane(entered, CALM))
    rates.since += 1
