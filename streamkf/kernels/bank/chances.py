"""How often surprises come, and how large they are.

Every chance is (count + prior count) / (samples + HEAD_START), with the counts of the filter's own history.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.bank.filters import WILDEST
from streamkf.kernels.compiler.jit import inlined
from streamkf.kernels.compiler.simd import Lanes, lane, minimum, sqrt, where

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block

HEAD_START = 300.0  # samples that the prior counts are spread over
LONGEST_CALM = 1e5  # samples, after which events grow no less likely
WRONG, JUMPS, CHANGES = 0.3, 0.01, 0.05  # prior counts
BROAD = 0.05  # a surprise has the density BROAD / |e|: each of some ten powers of e is as likely as the next
NARROWEST = 3.0  # deviations, within which that density is flat
OUTLYING = 10.0  # deviations: errors from NARROWEST to this are the sensor's own tails
TAILS = 0.006, 16.0, 0.2  # their share that is normal; the heaviness for each unit of share beyond; and its most


@inlined
def exposure(block: Block, samples: float) -> float:
    """Return what to divide a count by. The counts' own samples fade, so a long calm counts instead."""
    return float(max(samples, min(block.progress.uneventful, LONGEST_CALM)) + HEAD_START)


@inlined
def heaviness(block: Block) -> float:
    """Return 1 / the degrees of freedom of the sensors' own noise, by how often it has been outlying."""
    filters, lead = block.filters, block.weights.lead
    share = lane(filters.outlying, lead) / (lane(filters.seen, lead) + HEAD_START) / max(len(filters.runs), 1)
    return min(TAILS[1] * max(share - TAILS[0], 0.0), TAILS[2])


@inlined
def true_precision(block: Block) -> Lanes:
    """Return 1 / the variance of the noise. With heavy tails, that is ν / (ν - 2) times the scale of Student's t."""
    return block.filters.precision * (1 - 2 * block.weights.heaviness)


@inlined
def is_outlying(square: Lanes) -> Lanes:
    """Return 1 where an error is large, but not wild."""
    return where(square > NARROWEST**2, where(square < OUTLYING**2, 1.0, 0.0), 0.0)


@inlined
def student(e: Lanes, variance: Lanes) -> Lanes:
    """Return the density of Student's t with 4 degrees of freedom."""
    tail = minimum(1.0 + e * e / (4.0 * variance), WILDEST**0.25)
    return 0.375 / (tail * tail * sqrt(tail * variance))
