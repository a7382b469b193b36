"""When a spell has become the way things are, calm takes that filter's noise, and gradient steps go on from there."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import put
from streamkf.kernels.bank.filters import copy_lane
from streamkf.kernels.bank.ladder import (
    CALM,
    FIRST_RUNG,
    INTEGRATING,
    LOUD,
    STEP,
    SURGE,
    WALK,
    bandwidths,
    errors_last,
    set_ladder,
)
from streamkf.kernels.bank.mixing import pool, pooled, set_rates
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Record, lanes, real
from streamkf.kernels.compiler.simd import LANES, Lanes, lane, lane_numbers, minimum, sqrt, total, where
from streamkf.kernels.learning.scoring import REGIME, drop_evidence
from streamkf.kernels.learning.sensitivity import forget_sensitivity

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

CONTEST = 24.0, 60.0  # the rungs contend for the first number of samples and two memories, and at most the second
OUTDONE = 3.0  # a filter replaces calm when it has lately led this many times as much
LOUD_SPELL = 14.0  # samples by which loud must have led more often than not


class Tenure(Record):
    """Who has led lately."""

    recent: Lanes = lanes()  # each filter's mean share of the pool
    loud: float = real()  # samples for loud, less those against it


@inlined
def note_leaders(block: Block) -> None:
    """Count the sample's pool."""
    tenure, share = block.tenure, block.rates.share
    tenure.loud = max(tenure.loud * block.sizes.kept + 2 * lane(share, LOUD) - 1, 0.0)
    tenure.recent += (share - tenure.recent) * (1 / min(block.progress.samples / 2 + 1, REGIME / 2))


@inlined
def start_tenure(block: Block, calm: float) -> None:
    """Forget who has led. `calm` is the share to start it with."""
    block.tenure.recent, block.tenure.loud = put(0.0, CALM, calm), 0.0


@inlined
def adopt_if_due(f: Memory, block: Block) -> int:
    """Return the filter that has become calm, or 0."""
    lead = block.weights.lead
    if lead == LOUD and block.tenure.loud > LOUD_SPELL:
        if errors_last(block) and not block.progress.adopted:  # the rungs have contended for nothing
            block.progress.overflowed = True
            return 0
        _take_sensor_noise(f, block)
    elif f.settings.laddered and _has_outlasted_calm(block):
        _take_process_noise(block)
    else:
        return 0
    _become_calm(f, block)
    return int(lead)


@inlined
def _has_outlasted_calm(block: Block) -> bool:
    """A walk moves the level alone, so it takes over only where the model's own noise can do the same."""
    plant, recent, lead, adopted = block.plant, block.tenure.recent, block.weights.lead, block.progress.adopted
    first = STEP if not plant.lasting else WALK if plant.walks else SURGE
    if lead < first or (lead < FIRST_RUNG and lane(recent, lead) < 0.5 * (adopted or plant.lasting)):
        return False
    if not adopted:
        memories = 2 / lane(bandwidths(), lead) * (lead >= FIRST_RUNG)
        return bool(block.progress.samples > min(CONTEST[0] + memories, CONTEST[1]))
    return bool(lane(recent, lead) > OUTDONE * lane(recent, CALM))


@kernel
def _leading_noise(block: Block, source: int) -> float:
    """Return the q that the leader stands for, or 0 if it says nothing of this source."""
    plant, lead, q = block.plant, block.weights.lead, block.filters.q[source]
    if lead == WALK and plant.wanders:
        shown = 0.0
        for i in range(len(plant.states)):
            shown += plant.H[0, i] * plant.Gt[source, i] * (plant.role[source] == INTEGRATING)
        return float(block.sizes.walk / shown**2) if shown != 0 else 0.0
    if lead < FIRST_RUNG:
        return float(lane(q, LANES - 1) * max(block.sizes.surge, 1.0 - plant.lasting))
    share = put(where(lane_numbers() < FIRST_RUNG, 0.0, block.rates.share), CALM, block.rates.share)
    return float(pooled(share * (1 / total(share)), sqrt(sqrt(q))) ** 4)  # a mean of bandwidths


@kernel
def _take_process_noise(block: Block) -> None:
    for source in range(len(block.plant.Gt)):
        q = _leading_noise(block, source)
        if 0 < q < math.inf:
            block.noise.theta[source] = q


@kernel
def _take_sensor_noise(f: Memory, block: Block) -> None:
    theta, k, g, m = block.noise.theta, len(block.filters.q), len(block.plant.Gt), len(block.plant.channels)
    for j in range(m):
        louder = block.sizes.louder[j] if has_changed(block, j) else 1.0
        if f.settings.learns_gain:
            theta[k + j] *= louder
            if k > g:
                theta[g + j] *= louder
        else:
            block.filters.precision *= put(1.0, LOUD, louder ** (-1 / m))
    block.filters.dof, block.transition.periods = minimum(block.filters.dof, CONTEST[0]), 0.0


@inlined
def has_changed(block: Block, j: int) -> bool:
    """Tell whether channel j is among those that loud leads for."""
    return bool(len(block.plant.channels) == 1 or not 0.5 < block.sizes.louder[j] < 2)


@kernel
def _become_calm(f: Memory, block: Block) -> None:
    filters, weights, lead = block.filters, block.weights, block.weights.lead
    copy_lane(block, lead, CALM)
    start_tenure(block, 1.0)
    stay = put(0.0, CALM, minimum(filters.dwell[lead], REGIME))
    filters.dwell[CALM] += stay
    filters.dwell[lead] -= stay
    weights.weight = put(put(weights.weight, CALM, lane(weights.weight, lead)), lead, 0.0)
    weights.lead, weights.agreeing, block.progress.adopted = CALM, put(weights.agreeing, CALM, 1.0), True
    pool(block)
    forget_sensitivity(block)
    drop_evidence(block, 0.0)
    block.noise.backing = min(block.progress.samples, REGIME)
    set_ladder(block)
    set_rates(f, block)
