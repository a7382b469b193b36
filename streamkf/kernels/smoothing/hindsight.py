"""What was going on at each sample, given the later ones too.

Every filter of a bank knows which filters of the sample before it descends from. So the weights at the end can be
passed back along the histories, as in Kim's smoother. Their mean gives each sample's noise, jumps and wrong readings.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import dot, fill
from streamkf.kernels.bank.filters import SCALE_MEMORY
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, real
from streamkf.kernels.compiler.simd import LANES, lane
from streamkf.kernels.learning.scoring import YOUNG
from streamkf.kernels.smoothing.trace import (
    DOF,
    LEAP,
    LEAVERS,
    NOISE,
    ORIGIN,
    OWN,
    PRECISION,
    VAGUE,
    WRONGNESS,
    channel_at,
)
from streamkf.kernels.tracking.readings import SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block

NEGLIGIBLE = 1e-9  # a history's weight


class Hindsight(Record):
    """The weights of the lanes."""

    after: Array = real("traced_lanes")  # at the end of the sample in hand
    during: Array = real("traced_lanes")  # once its readings were weighed


@kernel
def look_back(block: Block, traces: Array, notes: Array) -> None:
    """Turn traces, which end with the bank's last sample, into notes in the sensors' own units."""
    after, during, head = block.hindsight.after, block.hindsight.during, len(block.trace.head)
    m, scale, later_dof = len(block.plant.channels), 0.0, 0.0
    for k in range(LANES):
        after[k] = lane(block.weights.weight, k)
    for row in range(len(traces) - 1, -1, -1):
        packs, out = traces[row, head:], notes[row]
        for k in range(head):
            out[k] = traces[row, k]

        # The logarithm of the scale is the filters' own, blended with the later one as far as that went on from it.
        dof, own_scale = dot(after, packs[DOF * LANES :]), 0.0
        for k in range(LANES):
            own_scale -= after[k] * math.log(packs[PRECISION * LANES + k]) if after[k] > NEGLIGIBLE else 0.0
        kept = min((later_dof + SMALLEST) / (dof + SMALLEST), 1.0) * (1 - (dof >= YOUNG) / SCALE_MEMORY)
        scale = own_scale + (row < len(traces) - 1) * kept * (scale - own_scale)
        later_dof, unit = dof, math.exp(scale)
        out[VAGUE] *= unit

        _unmix(after, during, packs[OWN * LANES :], packs[LEAVERS * LANES :])
        for j in range(m):
            channel, jumped, chance = out[channel_at(block, j) :], packs[(WRONGNESS + m + j) * LANES :], 0.0
            wrong = dot(during, packs[(WRONGNESS + j) * LANES :]) > 0.5
            channel[NOISE] = math.inf if wrong else channel[NOISE] * unit
            for k in range(LANES):
                chance += during[k] * (jumped[k] > 0)
            channel[LEAP] = chance * dot(during, jumped)

        fill(after, 0.0)
        for k in range(LANES):
            after[int(packs[ORIGIN * LANES + k])] += during[k]
        for source in range(len(block.filters.q)):
            q, deviation = packs[(WRONGNESS + 2 * m + source) * LANES :], 0.0
            for k in range(LANES):
                deviation += after[k] * math.sqrt(q[k])
            out[channel_at(block, m) + source] = deviation * deviation * unit


@inlined
def _unmix(after: Array, during: Array, own: Array, leavers: Array) -> None:
    """A filter's history is its own with the chance `own`, and otherwise that of one of the `leavers`."""
    switched = whole_weight = 0.0
    for k in range(LANES):
        switched, whole_weight = switched + after[k] * (1 - own[k]), whole_weight + after[k]
    for k in range(LANES):
        during[k] = (after[k] * own[k] + (switched * leavers[k] if switched > 0 else 0.0)) / whole_weight
