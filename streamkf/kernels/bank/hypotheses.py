"""Weighing the filters by each reading, and deciding whether the answer holds that reading back.

With e a filter's innovation and s the variance that it expects, a reading that is right has the density

    (1 - fresh) t(e; s, ν) + fresh BROAD / √(e² + F)

where the second term, for free filters only, is a size drawn afresh from a law that is flat in its logarithm. A wrong
reading has the density BROAD / |e| if it starts a glitch. If it goes on with one, it says nothing: it gets the mean
density of the filters that followed the glitch.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import argmax, exp, log, put
from streamkf.kernels.bank.ladder import STEP, fresh_chances, is_free, tails
from streamkf.kernels.bank.sizes import DIFFUSE, expected_size, resize
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, lanes, real, whole
from streamkf.kernels.compiler.simd import Lanes, anywhere, broadcast, lane, maximum, minimum, sqrt, total, where

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

BROAD = 0.03  # from about 0.1 on, a free filter that draws every size afresh would beat calm on white noise
STALE = 0.01  # a size that is less likely is dropped, or that of a huge jump would linger in the mean
NEAR = 3.0  # deviations within which no reading is wrong
HEAD_START = 300.0  # samples that the prior rates of glitches and of switches are worth
GLITCHES = 0.5  # in those samples
GOES_ON = 0.8  # the chance that a glitch lasts one more reading
DOUBT = 0.06  # the chance of a glitch that holds a reading back: to follow one costs more than to wait
LIKE = 16.0  # what the stream's moves or glitches have shown holds for errors of up to this many times their size
HELD = 2.0  # readings in a row, which is the promise
LONGEST_GLITCH = 8.0  # readings, for a glitch that is not of the last move's size, and keeps its value
FLAT = 0.25  # to within this share of its first error. A short real pulse does not.
ABRUPT = 30.0  # the likelihood ratio by which a reading shows that a glitch has ended, and no pulse died away
NO_MODEL = BROAD / 5  # its density, times the change: low enough that a bank which is only mistuned goes on learning
VOID = 1e12  # the odds at which the bank starts afresh, which takes five readings at least


class Weights(Record):
    """How likely each filter is, and which readings the answer holds back."""

    weight: Lanes = lanes()
    agreeing: Lanes = lanes()  # 1 for the filters that took just those of the sample's readings that the answer did
    lead: int = whole()  # the likeliest of them
    density: float = real()  # of the last reading, by the whole bank
    odds: float = real()  # for no model at all
    held: Wholes = whole("m")  # the answer holds back the channel's reading
    doubted: Array = real("m")  # readings in a row that it would have liked to
    error: Array = real("m")  # the first one's
    vain: Array = real("m")  # the same for the last move that was held back,
    move: Array = real("m")  # its geometric mean with the one before,
    glitch: Array = real("m")  # and the first error of the largest glitch lately
    longest: Array = real("m")  # the longest glitch that has been seen to end


@inlined
def weigh(f: Memory, block: Block, j: int) -> Lanes:
    """Update the weights with channel j's reading. Return 1 for the filters that take it, and 0 for the others."""
    filters, weights = block.filters, block.weights
    variance = filters.F / filters.precision
    square, size = filters.square * variance, expected_size(block, j, variance)
    ratio, dof = square / size, where(is_free() > 0.0, tails(), filters.dof)
    # Student's t. Its constant is Γ((ν + 1) / 2) / Γ(ν / 2) / √(ν π), to within a percent.
    usual = exp(-0.5 * (dof + 1.0) * log(1.0 + square / (size * dof))) * dof / ((dof + 0.25) * sqrt(math.tau * size))
    usual *= 1.0 - fresh_chances()
    density = usual + fresh_chances() * BROAD / sqrt(square + variance)
    kept, taken = usual / density, broadcast(1.0, filters.x)
    if f.settings.gated and (anywhere(ratio > NEAR**2) or anywhere(filters.run[j] > 0.0)):
        density, taken = _allow_glitch(block, j, density, square, ratio)
    else:
        weights.held[j], weights.doubted[j] = False, 0.0
    after = weights.weight * density
    weights.density, weights.lead = total(after), argmax(after * weights.agreeing)
    weights.weight = after * (1 / weights.density)
    resize(f, block, j, square, variance, where(kept > STALE, kept, 0.0), taken)
    return taken


@inlined
def _is_like_a_move(weights: Weights, j: int, error: float) -> bool:
    """Tell whether an error is nearer in size to the stream's moves than to its glitches."""
    move, glitch = weights.move[j], weights.glitch[j]
    return bool(error < LIKE * move and (error * error > move * glitch) == (move > glitch))


@inlined
def _is_about(value: Lanes, target: Lanes) -> Lanes:
    return (value - target) * (value - target) < FLAT**2 * target * target


@kernel
def revise(f: Memory, block: Block) -> None:
    """After a sample's last reading, side with the likeliest filter if later channels have shown the answer wrong."""
    weights, run, channels = block.weights, block.filters.run, block.plant.channels
    best, agreeing = argmax(weights.weight), broadcast(1.0, run)
    for j in range(len(channels)):
        if f.work.present[channels[j]]:
            if lane(run[j], best) > max(weights.longest[j], HELD) or (weights.doubted[j] and not weights.held[j]):
                return  # it has been held back for as long as may be
            agreeing *= minimum(run[j], 1.0) if lane(run[j], best) else 1.0 - minimum(run[j], 1.0)
    weights.agreeing, weights.lead = agreeing, best
    for j in range(len(channels)):
        if f.work.present[channels[j]]:
            weights.held[j] = lane(run[j], best) > 0
            weights.doubted[j] = max(weights.doubted[j], 1.0) * weights.held[j]


@inlined
def is_outdone(f: Memory, block: Block, j: int, change: float) -> bool:
    """Tell whether all that the bank has learned is void, by a CUSUM test against no model at all.

    That says only that a reading is the last one plus a change of any size. A sound bank beats it thirty to one. One
    whose errors keep beyond all measure of its sensor's noise counts as losing, since it can learn nothing of that.
    """
    filters, weights = block.filters, block.weights
    if change and f.settings.learns_cov and not block.plant.bounded:
        ratio = min(NO_MODEL / (change * weights.density), VOID**0.25)
        if lane(filters.e * filters.e * filters.precision, weights.lead) > DIFFUSE * block.work.sensor:
            ratio = max(ratio, 2.0)
        weights.odds = max(weights.odds * ratio, 1.0)
    return bool(weights.odds > VOID)


@inlined
def _allow_glitch(block: Block, j: int, right: Lanes, square: Lanes, ratio: Lanes) -> tuple[Lanes, Lanes]:
    """Return each filter's density of the reading, right or wrong, and whether it is likelier right."""
    filters, weights, run, first = block.filters, block.weights, block.filters.run[j], block.filters.first[j]
    followers = where(run > 0.0, 0.0, weights.weight)
    if total(followers) > 0:
        followed = total(followers * right) / total(followers)
    else:  # with several channels, the mixing may have replaced them all
        followed = BROAD / math.sqrt(lane(square, weights.lead))
    flat = _is_about(filters.e, first)
    longest = where(flat, LONGEST_GLITCH, HELD)
    longest = where(_is_about(maximum(first, 0.0 - first), weights.vain[j]), HELD, longest)  # as a switch's short pulse
    rate = (filters.glitches[j] + GLITCHES) / (filters.seen + HEAD_START)
    # That small errors have been changing their size is no reason to follow a huge one at once. A smoother can wait.
    rate += where(ratio > LIKE**2, where(block.rates.share > 0.0, fresh_chances(), 0.0), 0.0) * (
        not len(block.trace.head)
    )
    chance = where(run > 0.0, where(run < longest, GOES_ON, 0.0), rate)
    chance = put(where(ratio > NEAR**2, chance, 0.0), STEP, 0.0)  # so that some filter always takes the reading
    right, wrong = (1.0 - chance) * right, chance * where(run > 0.0, followed, BROAD / sqrt(square))
    taken = where(wrong > right, 0.0, 1.0)

    after = weights.weight * (right + wrong) * weights.agreeing
    best, waited = argmax(after * taken), weights.doubted[j]
    error = abs(lane(filters.e, weights.lead))
    # A move that the answer has followed is not taken back, but for a far larger error.
    refusing = where(run > waited, where(square > LIKE**2 * first * first, 1.0, 0.0), 1.0) * (1.0 - taken)
    doubted = total(after * refusing) > (1 - DOUBT if _is_like_a_move(weights, j, error) else DOUBT) * total(after)
    weights.doubted[j] = (waited + 1) * doubted
    limit = max(weights.longest[j] * (error < LIKE * weights.glitch[j]), HELD)
    holds = weights.held[j] = doubted and waited < limit
    agreeing = weights.agreeing * (refusing if holds else taken)
    weights.agreeing = agreeing if total(agreeing * after) > 0 else taken
    if doubted and not waited:
        weights.error[j] = error
    elif lane(run, best) and not doubted:  # a glitch has ended
        weights.glitch[j] = max(abs(lane(first, best)) or weights.error[j], GOES_ON * weights.glitch[j])
    elif waited and not doubted:  # it was a move
        weights.move[j], weights.vain[j] = math.sqrt(weights.vain[j] * weights.error[j]), weights.error[j]
    if not holds and lane(right, best) > ABRUPT * followed:
        weights.longest[j] = max(weights.longest[j], lane(run, best))

    filters.glitches[j] += where(run > 0.0, 0.0, 1.0 - taken)
    filters.first[j] = where(run > 0.0, where(flat, first, 0.0), filters.e)
    filters.run[j] = (run + 1.0) * (1.0 - taken)
    return right + wrong, taken
