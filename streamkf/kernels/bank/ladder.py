"""Which filter stands in which lane, and with what noise.

Lane 0 is calm: the noise that has been learned. Lanes 5 to 15 are the ladder, whose rungs have less or more process
noise than that. Lanes 1 to 4 are free of any bound on their noise, and `sizes.py` says how they learn it.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from streamkf.kernels.algebra.functions import argmax, put
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.simd import (
    LANES,
    Lanes,
    broadcast,
    constant,
    lane,
    lane_numbers,
    maximum,
    minimum,
    where,
)

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block

CALM, LOUD, STEP, WALK, SURGE, FIRST_RUNG = range(6)


class Free(NamedTuple):
    """The prior of one free filter."""

    entries: float  # into it, beside the counts in `mixing.py`
    spell: float  # samples that it lasts
    fresh: float  # the chance, at each reading, that its size is drawn afresh
    pace: float  # the weight of each reading in its size
    tails: float  # its degrees of freedom


FREE = {
    LOUD: Free(0.07, 25.0, 0.02, 0.12, 8.0),  # the sensor's noise is another
    STEP: Free(0.08, 4.0, 0.25, 0.35, 4.0),  # the level jumps, or darts about
    WALK: Free(0.01, 1000.0, 0.005, 1 / 70, 140.0),  # the level wanders by more than the sensor's noise
    SURGE: Free(0.02, 8.0, 0.02, 0.2, 8.0),  # the model's own noise is beyond the fastest rung's
}
is_free = constant(float(k in FREE) for k in range(LANES))
free_entries, free_spells, fresh_chances, paces, tails = (
    constant(FREE[k][column] if k in FREE else 0.0 for k in range(LANES)) for column in range(len(Free._fields))
)
# Readings that walk cannot tell the sensor's noise from none, and then the safe answer is the reading.
WALK_NOISE = 1 / 30
HASTE = 0.002  # on the prior for quicker changes of a rate, where the user has said that sensor errors last,
SETTLED = 200.0  # once calm has had this many samples to find its own

# A rung's bandwidth is log(det S / det R), less what an unstable A forces: about the inverse of its memory in samples.
WIDEST = 4.0
BANDWIDTHS = [WIDEST / 2.5 ** (LANES - 1 - max(k, FIRST_RUNG)) for k in range(LANES)]
bandwidths = constant(BANDWIDTHS)

# Where a source of noise enters: in a state that decays, one that lasts, or one that only sums up another.
DECAYING, LASTING, INTEGRATING = range(3)


@kernel
def set_ladder(block: Block) -> None:
    """Give faster rungs calm's noise with the ladder's on top, and slower rungs a share of calm's."""
    plant, noise, q = block.plant, block.noise, block.filters.q
    noise.coarsest, level = 0.0, math.inf  # the ladder is measured against the best sensor
    for j in range(len(plant.channels)):
        noise.coarsest = max(noise.coarsest, sensor_variance(block, j) / plant.reach[j])
        if not noise.young[j] or not block.progress.scaled:
            lasting = noise.theta[len(plant.Gt) + j] if len(q) > len(plant.Gt) else 0.0
            level = min(level, (sensor_variance(block, j) + lasting) / plant.reach[j])
    level = level if level < math.inf else noise.level
    above = broadcast(0.0, q)  # calm's noise over each rung's
    for source in range(len(plant.Gt)):
        if plant.role[source] != INTEGRATING:
            above = maximum(noise.theta[source] / (plant.ladder[source] * noise.units[source] * level), above)
    noise.level, noise.coarsest = level, max(noise.coarsest, level * lane(above, LANES - 2), level)
    noise.nearest = argmax(where(lane_numbers() < FIRST_RUNG, -1.0, minimum(above, 1.0 / above)))
    for source in range(len(q)):
        rungs, most = noise.theta[source] * block.plant.white, math.inf
        if source < len(plant.Gt):
            own = noise.units[source] * noise.level * (plant.role[source] != INTEGRATING)
            rungs = maximum(noise.theta[source] * minimum(1.0 / above, 1.0), plant.ladder[source] * own)
            if plant.bounded:
                most = largest_noise(block, source)
                rungs = put(rungs, STEP, most * (plant.role[source] != INTEGRATING))
        q[source] = minimum(where(lane_numbers() > LOUD, rungs, noise.theta[source]), most)
        block.sensitivity.q[source, source] = lane(q[source], CALM)


@inlined
def largest_noise(block: Block, source: int) -> float:
    """Return the q that `smooth_over` allows."""
    spacing = math.inf
    for j in range(len(block.plant.channels)):
        spacing = min(spacing, block.noise.spacing[j])
    return float(block.plant.most[source] * block.noise.units[source] * block.noise.level * spacing)


@inlined
def haste(block: Block) -> float:
    """Return the factor on the prior of all that lets a rate change more quickly."""
    return HASTE if errors_last(block) and block.progress.samples > SETTLED else 1.0


@inlined
def usable_rungs(block: Block) -> Lanes:
    """Return 1 for the rungs, but for those too fast to be told apart by readings as far apart as they come."""
    spacing = math.inf
    for j in range(len(block.plant.channels)):
        spacing = min(spacing, block.noise.spacing[j]) if block.progress.placed[j] else spacing
    too_fast = bandwidths() * (min(spacing, 1e3) if spacing < math.inf else 1.0) > 2 * WIDEST
    return where(lane_numbers() < FIRST_RUNG, 0.0, where(too_fast, 0.0, 1.0))


@inlined
def errors_last(block: Block) -> bool:
    """Tell whether each channel has a lasting error, as a further state."""
    return len(block.filters.x) > len(block.plant.states)


@inlined
def sensor_variance(block: Block, j: int) -> float:
    """Return r, the white noise of channel j."""
    return float(block.noise.theta[len(block.filters.q) + j])


@inlined
def error_memory(block: Block, j: int) -> float:
    """Return τ, the periods for which channel j's error lasts."""
    return float(block.noise.theta[len(block.filters.q) + len(block.plant.channels) + j])
