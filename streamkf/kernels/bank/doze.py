"""A bank on a calm stream that no constant gain can serve: with uneven times, accuracies, its own H or lasting errors.

It dozes: calm goes on alone, as one time-varying Kalman filter that still learns. The other lanes stand still, and
start again as copies of calm at whatever would wake a sleeping bank.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import put
from streamkf.kernels.bank.adoption import start_tenure
from streamkf.kernels.bank.filters import compare, correct, learn_scale
from streamkf.kernels.bank.ladder import CALM, set_ladder
from streamkf.kernels.bank.mixing import COUNT_MEMORY, set_rates
from streamkf.kernels.bank.transition import double, set_transition
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import first_lane
from streamkf.kernels.compiler.simd import broadcast, lane, lane_numbers, maximum, where
from streamkf.kernels.learning.descent import mark_exact
from streamkf.kernels.learning.sensitivity import correct_sensitivity
from streamkf.kernels.learning.sentinel import ALERT, is_suspect, odds_for_gain

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

ASLEEP, AWAKE, DOZING = range(3)
ONSET = 4.0  # samples for which a manoeuvre may have been under way when a bank wakes


@inlined
def is_dozing(block: Block) -> bool:
    """Tell whether calm goes on alone."""
    return bool(block.standing.awake == DOZING)


@inlined
def take_calmly(f: Memory, block: Block, j: int, y: float, quantum: float) -> bool:
    """Correct calm alone with a reading, or return False if the whole bank should judge that."""
    calm, channel = first_lane(block), block.plant.channels[j]
    filters = calm.filters
    compare(calm, y, quantum)
    if not lane(filters.square, CALM) < ALERT**2 or block.noise.young[j] or block.progress.placed[j] <= len(filters.x):
        return False
    if f.sentinel.alarm and is_suspect(f, channel):
        return False
    inverse = 1 / lane(filters.F, CALM)
    f.work.z[channel] = lane(filters.e, CALM) * math.sqrt(lane(filters.precision, CALM) * inverse)
    plain = len(filters.x) == len(block.plant.states) and not f.work.own_H
    mark_exact(f, channel, block.work.R * inverse if plain else 1.0, block.noise.evidence)
    block.progress.memories += 1 - block.work.R * inverse
    correct_sensitivity(block, j, True)
    correct(calm, broadcast(1.0, filters.x))
    learn_scale(calm, broadcast(1.0, filters.x))
    return True


@kernel
def rouse(f: Memory, block: Block) -> None:
    """End a doze, if the bank is in one."""
    if is_dozing(block):
        spacing = math.inf
        for j in range(len(block.noise.spacing)):
            spacing = min(spacing, block.noise.spacing[j])
        fan_out(f, block, ONSET * spacing)


@kernel
def fan_out(f: Memory, block: Block, onset: float) -> None:
    """Start every filter as a copy of calm. A faster one has had its own process noise for `onset` periods."""
    filters, channels = block.filters, block.plant.channels
    block.standing.awake, block.standing.watched = AWAKE, 0.0
    start_tenure(block, 1.0)
    slept = float(f.counters.samples - block.standing.slept)
    filters.seen += slept
    filters.dwell[CALM] += slept
    for k in range(len(filters.counts)):
        filters.counts[k] *= 1 / (1 + slept / COUNT_MEMORY)
    copy_calm(block)
    set_ladder(block)
    make_calm(f, block)
    for j in range(len(channels)):  # what the sentinel has gathered still counts
        lower, higher = odds_for_gain(f, channels[j], 1 / len(channels))
        block.weights.weight *= put(where(lane_numbers() < block.noise.nearest, lower, higher), CALM, 1.0)
    set_transition(block, onset if block.plant.terms else 1.0)
    while block.transition.periods < onset:
        double(block)
    for source in range(len(filters.q)):
        more = maximum(filters.q[source] - lane(filters.q[source], CALM), 0.0)
        for i in range(len(filters.x)):
            for k in range(len(filters.x)):
                filters.P[i, k] += block.transition.U[source, i, k] * more


@kernel
def copy_calm(block: Block) -> None:
    """Give every filter calm's estimate and history."""
    filters = block.filters
    for k in range(len(filters.everything)):
        filters.everything[k] = broadcast(lane(filters.everything[k], CALM), filters.x)
    for j in range(len(filters.size)):
        filters.size[j], block.sizes.rough[j] = broadcast(0.0, filters.x), 0.0


@kernel
def make_calm(f: Memory, block: Block) -> None:
    """Give calm all the weight, but for the histories that may have switched in the last few samples."""
    block.weights.lead, block.rates.share = CALM, put(0.0, CALM, 1.0)
    block.rates.answer = block.rates.share
    set_rates(f, block)
    block.weights.weight = put(block.rates.entering * (ONSET * lane(block.rates.leaving, CALM)), CALM, 1.0)
