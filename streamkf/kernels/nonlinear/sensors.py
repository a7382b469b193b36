"""The first guess at a sensor's noise.

A linear model starts vague, so its first errors may set the scale of everything. Here the start's doubt is given in
the states' own units and must keep them, so each sensor is sized by itself, and P is left alone.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import dot
from streamkf.kernels.bank.ladder import set_ladder
from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.simd import broadcast, cells, lane, maximum
from streamkf.kernels.learning.scoring import LOUDEST, YOUNG
from streamkf.kernels.tracking.readings import ROUNDING, SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block

UNHEARD = YOUNG + 1  # `young`, before a channel's first reading
FIRST_TRUST = 100.0  # the most by which that reading may narrow the variance of what it reads
ALIKE = 1e3  # a squared error this many times the square of its change is the start's, and not the sensor's
FINEST = 1e-10  # a reading's least variance, over that of a state which it reads
FALL = 30.0  # an error this far below the variance does not count, and takes that down by a third of this


@kernel
def keep_digits(block: Block) -> None:
    """Take the reading in hand as no more exact than P can hold. The start may be any number of times vaguer."""
    work, P, lead = block.work, cells(block.filters.P), block.weights.lead
    for i in range(len(work.h)):
        work.R = max(work.R, FINEST * work.h[i] ** 2 * P[i, i, lead])


@kernel
def size_sensor(block: Block, j: int) -> None:
    """Set a young channel's variance from the reading in hand, between `compare` and `correct`."""
    filters, noise, work, lead = block.filters, block.noise, block.work, block.weights.lead
    square = lane(filters.e * filters.e * filters.precision, lead)
    explained, R = dot(cells(filters.PH)[:, lead], work.h), work.R
    e, change = lane(filters.e, lead), lane(filters.e - filters.first[j], lead) ** 2 * lane(filters.precision, lead)
    if noise.young[j] == UNHEARD:
        R = max(square - explained, explained / FIRST_TRUST, square / FIRST_TRUST) or R
        noise.young[j] = YOUNG
    elif 0 < change < square / ALIKE and square > FALL * explained:
        R, noise.young[j] = change, YOUNG
        _allow_wrong_start(block, square)
    elif square > R / FALL:
        R += (max(square - explained, min(square, R)) - R) / (YOUNG - noise.young[j] + 2)
        noise.young[j] -= 1
    elif square > (ROUNDING * dot(cells(filters.x)[:, lead], work.h)) ** 2:
        R, noise.young[j] = 3 * R / FALL, min(noise.young[j] + 1, YOUNG)
    factor, k, g = min(max(R, SMALLEST**2), LOUDEST) / work.R, len(filters.q), len(block.plant.Gt)
    noise.theta[k + j] *= factor
    if k > g:
        noise.theta[g + j] *= factor
    work.R *= factor
    F = broadcast(0.0, filters.x)
    for i in range(len(work.h)):
        F += work.h[i] * filters.PH[i]
    filters.F = maximum(F, 0.0) + work.R * block.plant.white
    filters.first[j] = broadcast(e * work.R / lane(filters.F, lead), filters.x)  # what will be left of this error
    set_ladder(block)


@kernel
def _allow_wrong_start(block: Block, variance: float) -> None:
    """Add a variance to what the reading in hand reads."""
    filters, rest = block.filters, block.work.rest
    for i in range(len(rest)):
        filters.PH[i] += rest[i] * variance
        for k in range(len(rest)):
            filters.P[i, k] += rest[i] * rest[k] * variance
