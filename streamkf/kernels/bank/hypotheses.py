"""Weighing, at each reading, what may be going on.

Each filter's weight is multiplied by its likelihood, which has two terms: the reading is right, or it is wrong. A
filter takes the reading only if the first is the larger. Wrong readings come in runs, which mostly agree among
themselves. A reading that surprises the leading filter also starts the rivals, and one that comes to outweigh all the
rest takes over.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import argmax, exp, log, put
from streamkf.kernels.bank.chances import (
    BROAD,
    NARROWEST,
    WRONG,
    exposure,
    heaviness,
    is_outlying,
    student,
)
from streamkf.kernels.bank.filters import SCALE_MEMORY
from streamkf.kernels.bank.ladder import CHANGE, JUMP, errors_last
from streamkf.kernels.bank.rivals import start_change, start_jump, take_over
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Record, lanes, real, whole
from streamkf.kernels.compiler.simd import Lanes, anywhere, lane, maximum, minimum, sqrt, total, where

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

RUN, RUNS = 4.0, 2.0  # the prior length of a run of wrong readings, and how many runs that belief is worth
STAYING = 0.1, 0.85  # bounds on the chance that a run goes on, so that the stream decides, and never the prior alone
AGREEING = 0.8  # the share of a run's readings that repeat its first error
CONVINCING = 4.0  # the odds at which a doubted reading is believed: waiting one sample costs less than a false start
LOUDER = 20.0  # the odds at which a burst is put down to a louder sensor: following noise is the smaller mistake
FADING = 0.5  # the factor, for each reading, on the odds that a believed jump is a long glitch after all


class Weights(Record):
    """How likely each filter is."""

    weight: Lanes = lanes()
    lead: int = whole()  # the likeliest that is no rival
    jumped_from: int = whole()  # the lanes that the rivals would take over
    changed_from: int = whole()
    upset: int = whole()  # in the sample in hand, this rival took over, or 0
    heaviness: float = real()  # at the last reading: 1 / the degrees of freedom of the sensor's own noise


@inlined
def weigh(f: Memory, block: Block, j: int) -> Lanes:
    """Update the weights with channel j's reading. Return 1 for the filters that take it, and 0 for the others."""
    filters, weights, lead = block.filters, block.weights, block.weights.lead
    variance, dof, samples = filters.F / filters.precision, filters.dof, exposure(block, lane(filters.seen, lead))
    weights.heaviness, filters.outlying = heaviness(block), filters.outlying + is_outlying(filters.square)
    if weights.heaviness:
        dof /= 1.0 + weights.heaviness * dof
    # Student's t. Its constant is Γ((ν + 1) / 2) / Γ(ν / 2) / √(ν π), to within a percent.
    right = exp(-0.5 * (dof + 1.0) * log(1.0 + filters.square * (1.0 / dof)))
    right *= dof / ((dof + 0.25) * sqrt(math.tau * variance))
    wrong = BROAD / sqrt(filters.e * filters.e + NARROWEST**2 * variance)
    surprise = lane(wrong, lead) * total(without_rivals(weights.weight))
    odd = lane(wrong, lead) > lane(right, lead) or lane(filters.square, lead) < 1 / SCALE_MEMORY
    chance = minimum((filters.runs[j] + WRONG) * (1 / samples), STAYING[1])
    running = anywhere(filters.offset[j] * filters.offset[j] > 0.0)
    if running:
        chance, wrong = _continue_runs(block, j, chance, wrong)
    chance *= f.settings.gated
    # An ordinary error is always taken. A filter that coasts would otherwise find ever less reason to stop.
    right, wrong = right * (1.0 - chance), where(filters.square > NARROWEST**2, wrong * chance, 0.0)
    taken, before = where(wrong > right, 0.0, 1.0), weights.weight
    weights.weight *= right + wrong

    if running or anywhere(wrong > right):
        filters.runs[j] += where(filters.offset[j] == 0.0, 1.0 - taken, 0.0)
        filters.wrongs[j] += 1.0 - taken
        filters.dropped += 1.0 - taken
        filters.offset[j] = where(taken > 0.0, 0.0, where(filters.offset[j] == 0.0, filters.e, filters.offset[j]))
    jumped = False
    if odd or anywhere(filters.stride[j] > 0.0):
        jumped = start_jump(f, block, j, taken, surprise * odd, before)
    if odd and start_change(f, block, j, 1 - lane(taken, lead), lane(before, lead)):
        taken = put(taken, CHANGE, 1.0)
    taken = put(taken, JUMP, 1.0) if jumped else taken
    weights.weight *= 1 / total(weights.weight)
    jump, change = lane(weights.weight, JUMP), lane(weights.weight, CHANGE)
    if jumped and not f.settings.gated:  # every reading is real, so follow one that no filter has explained
        best = argmax(without_rivals(weights.weight))
        if lane(filters.square, best) > (2 * NARROWEST) ** 2:
            weights.weight, jump = put(weights.weight * 0.1, JUMP, 0.9 + 0.1 * jump), 1.0
    rest, louder = 1 - jump - change, lane(filters.precision, CHANGE) < lane(filters.precision, lead)
    if change > (LOUDER * (jump + rest) if louder and anywhere(filters.stride[j] > 0.0) else max(jump, rest)):
        taken = take_over(f, block, CHANGE, taken)
    elif not lane(taken, JUMP):  # a believed jump stands, unless the readings come back
        weights.weight = put(weights.weight, JUMP, min(jump, rest) * (1.0 if errors_last(block) else FADING))
        weights.weight *= 1 / total(weights.weight)
    elif jump > rest:
        taken = take_over(f, block, JUMP, taken)
    if not lane(weights.weight, lead) > 1 - 1 / (1 + CONVINCING):
        weights.lead = argmax(without_rivals(weights.weight) * where(taken > 0.0, 1.0, CONVINCING))
    return taken


@inlined
def without_rivals(pack: Lanes) -> Lanes:
    """Return the pack with zeros in the rivals' lanes."""
    return put(put(pack, JUMP, 0.0), CHANGE, 0.0)


@kernel
def _continue_runs(block: Block, j: int, chance: Lanes, density: Lanes) -> tuple[Lanes, Lanes]:
    """Return the chance and the density of a wrong reading, given that in some lanes the last one was wrong too.

    It repeats the run's first error, or differs from that by about as much again.
    """
    filters, first = block.filters, block.filters.offset[j]
    staying = 1.0 - (filters.runs[j] + RUNS) / (filters.wrongs[j] + RUNS * RUN)
    variance = (minimum(filters.F, 4.0 * block.work.R) + block.work.R) / filters.precision
    agreeing, ragged = student(filters.e - first, variance), student(filters.e - first, first * first + variance)
    return (
        where(first == 0.0, chance, minimum(maximum(staying, STAYING[0]), STAYING[1])),
        where(first == 0.0, density, AGREEING * agreeing + (1 - AGREEING) * ragged),
    )
