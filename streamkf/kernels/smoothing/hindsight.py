"""What was going on at each sample, given the later ones too.

Every filter of a bank knows which filters of the sample before it descends from. So the weights at the end can be
passed back along the histories, as in Kim's smoother. Their mean gives each sample's noise, jumps and wrong readings.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import log, put
from streamkf.kernels.bank.filters import SCALE_MEMORY
from streamkf.kernels.bank.hypotheses import DOUBT
from streamkf.kernels.bank.ladder import LOUD, errors_last
from streamkf.kernels.bank.mixing import pooled
from streamkf.kernels.compiler.jit import forked_with_room
from streamkf.kernels.compiler.record import Array
from streamkf.kernels.compiler.simd import LANES, lane, lane_packs, maximum, sqrt, total
from streamkf.kernels.learning.scoring import YOUNG
from streamkf.kernels.smoothing.trace import (
    DOF,
    LEAP,
    LEAVERS,
    MARKS,
    NOISE,
    OWN,
    PRECISION,
    VAGUE,
    channel_at,
)
from streamkf.kernels.tracking.readings import SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block

LOUDER = 1024.0  # the rise in a sensor's variance at which loud counts half. Spells of noise are mostly milder.


@forked_with_room
def look_back(block: Block, answers: Array, notes: Array) -> None:
    """Turn traced answers, which end with the bank's last sample, into notes in the sensors' own units."""
    after, head = block.weights.weight, len(block.trace.head)
    m, scale, later_dof = len(block.plant.channels), 0.0, 0.0
    for row in range(len(answers) - 1, -1, -1):
        trace, out = answers[row, block.trace.start :], notes[row]
        packs = lane_packs(trace[head:])
        for k in range(head):
            out[k] = trace[k]

        # The logarithm of the scale is the filters' own, blended with the later one as far as that went on from it.
        dof, own_scale = total(after * packs[DOF]), -pooled(after, log(packs[PRECISION]))
        kept = min((later_dof + SMALLEST) / (dof + SMALLEST), 1.0) * (1 - (dof >= YOUNG) / SCALE_MEMORY)
        scale = own_scale + (row < len(answers) - 1) * kept * (scale - own_scale)
        later_dof, unit = dof, math.exp(scale)
        out[VAGUE] *= unit

        # A filter's history is its own with the chance `own`, and otherwise that of one of the `leavers`.
        switched = total(after * (1.0 - packs[OWN]))
        during = (after * packs[OWN] + switched * maximum(packs[LEAVERS], 0.0)) * (1 / total(after))
        # As in the live answer, a filter counts for less where it could take motion for noise.
        after, chosen, louder = during, during / block.plant.white if errors_last(block) else during, 1.0
        for j in range(m):
            louder = max(louder, lane(packs[MARKS + 2 * m + j], LOUD))
        chosen *= put(1.0, LOUD, 1 / (1 + louder / LOUDER))
        chosen *= 1 / total(chosen)
        for j in range(m):
            channel = out[channel_at(block, j) :]
            noise = channel[NOISE] * unit * math.exp(total(chosen * log(packs[MARKS + 2 * m + j])))
            channel[NOISE] = math.inf if total(chosen * packs[MARKS + j]) > 1 - DOUBT else noise
            channel[LEAP] = total(chosen * sqrt(packs[MARKS + m + j])) ** 2
        surge = total(chosen * sqrt(packs[MARKS + 3 * m])) ** 2
        for source in range(len(block.filters.q)):
            q = packs[MARKS + 3 * m + 1 + source]
            more = surge * lane(q, LANES - 1) * (source < len(block.plant.Gt))
            out[channel_at(block, m) + source] = (total(chosen * sqrt(q)) ** 2 + more) * unit
