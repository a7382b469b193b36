"""Which filter stands in which lane, and with what noise.

Lane 0 is calm: the noise that has been learned. Lanes 3 to 15 are the ladder, whose rungs have less or more process
noise than that. Lanes 1 and 2 each hold one rival history: that the level jumped, and that the noise changed in size.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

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

CALM, JUMP, CHANGE, FIRST_RUNG = range(4)

# A rung's bandwidth is log(det S / det R), less what an unstable A forces: about the inverse of its memory in samples.
WIDEST = 6.0
BANDWIDTHS = [WIDEST / 2.4 ** (LANES - 1 - max(k, FIRST_RUNG)) for k in range(LANES)]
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
    lift = max(lane(above, LANES - 2), 1.0)  # there is always a rung above calm
    above, noise.level = above * (1 / lift), level * lift
    noise.coarsest = max(noise.coarsest, noise.level)
    noise.nearest = argmax(where(lane_numbers() < FIRST_RUNG, -1.0, minimum(above, 1.0 / above)))
    for source in range(len(q)):
        rungs = broadcast(noise.theta[source], q)
        if source < len(plant.Gt):
            own = noise.units[source] * noise.level * (plant.role[source] != INTEGRATING)
            rungs = maximum(rungs * minimum(1.0 / above, 1.0), plant.ladder[source] * own)
        q[source] = put(where(lane_numbers() < FIRST_RUNG, q[source], rungs), CALM, noise.theta[source])
        block.sensitivity.q[source, source] = noise.theta[source]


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
