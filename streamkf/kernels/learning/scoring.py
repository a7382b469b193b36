"""The gradient step on the noise: Fisher scoring on θ = (q, lasting sensor variances, r, τ).

The evidence so far is kept as a quadratic in the standard deviations: a curvature I, and a slope g at the present θ.

    δ = (I + damping)⁻¹ (g + prior's slope)        θ ← θ (1 + δ)        g ← g - I δ

The prior leans each variance upward, so that it rests at about the size that the data cannot exclude, and never
collapses to zero. A lasting error has no lean, since a wandering level could pass for one of any size. Sources in
states that decay are held near each other, since the outputs often cannot tell them apart.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import put
from streamkf.kernels.algebra.linalg import add, assign, clear, dot, invert, transform
from streamkf.kernels.bank.filters import rescale_covariance
from streamkf.kernels.bank.ladder import (
    CALM,
    DECAYING,
    FIRST_RUNG,
    INTEGRATING,
    largest_noise,
    set_ladder,
)
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, padded, real, whole
from streamkf.kernels.compiler.simd import broadcast, lane, lane_numbers, total, where
from streamkf.kernels.tracking.readings import LARGEST, ROUNDING, SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

FADE = 0.5  # the share of each new sample's weight taken from old ones, which were gathered at a worse θ
LONGEST_STEP = 0.6
GROWTH = 1 / 16  # of the evidence: the length of a window, until it is full
LEAN = 0.25  # the prior's slope in the logarithm of a variance; twice this for one that is usually small
TIE = 0.5  # the prior's precision on the logarithm of a decaying source, and of τ times four
ERROR_MEMORY = 3.0  # the likeliest τ, in readings
LONGEST = 2.5  # the most that τ may be, over that. Slower error is followed as signal, or real motion would be lost.
FIRST_RUNG_GUESS = 11  # the rung at whose size sources start
YOUNG = 6  # readings from which a channel's first variance is taken
SHORT_HOP = 16  # samples in a window
LOUDEST = LARGEST**2  # the bound on θ, which keeps a vague start finite
REGIME = 300.0  # samples after which another rung is no longer a spell but the way things are


class Noise(Record):
    """The noise of calm, in units of the filters' scale."""

    theta: Array = padded("K")
    information: Array = padded("K", "K")
    slope: Array = padded("K")
    evidence: float = real()  # samples behind those
    doubt: float = real()  # the largest variance of a sensor's log r
    backing: float = real()  # samples that the ladder had seen when it gave θ its start
    window: float = real()  # samples since the last step
    young: Wholes = whole("m")  # readings that the channel still needs before its variance is known
    spacing: Array = real("m")  # the usual periods between its readings
    units: Array = real("g")  # of each source, where the samples' own H sets them
    level: float = real()  # the sensor variance that the ladder is measured against
    coarsest: float = real()  # the same for the least precise sensor
    nearest: int = whole()  # the rung that is most like calm


@kernel
def guess_noise(block: Block) -> None:
    """Start from no evidence, with sensors of equal noise."""
    plant, noise, theta = block.plant, block.noise, block.noise.theta
    k, m, g = len(block.filters.q), len(plant.channels), len(plant.Gt)
    for source in range(g):
        theta[source] = lane(plant.ladder[source], FIRST_RUNG_GUESS) * noise.units[source]
        theta[source] *= 0.3 if plant.role[source] == INTEGRATING else 1.0
    for j in range(m):
        theta[k + j], noise.young[j] = plant.reach[j], YOUNG
        if k > g:
            theta[g + j], theta[k + m + j] = 3 * plant.reach[j], ERROR_MEMORY * noise.spacing[j]
    block.transition.periods = 0.0
    drop_evidence(block, 0.0)
    set_ladder(block)


@kernel
def drop_evidence(block: Block, keep: float) -> None:
    """Keep only this share of what is known about θ."""
    noise = block.noise
    noise.evidence, noise.window = keep * noise.evidence, 0.0
    for a in range(len(noise.theta)):
        noise.slope[a], block.sensitivity.score[a] = keep * noise.slope[a] if keep else 0.0, 0.0
        for c in range(len(noise.theta)):
            noise.information[a, c] = keep * noise.information[a, c] if keep else 0.0
    clear(block.sensitivity.information)


@kernel
def size_up(block: Block, j: int) -> None:
    """Scale a young channel's noise by the mean of its first squared innovations."""
    filters, noise, k, g = block.filters, block.noise, len(block.filters.q), len(block.plant.Gt)
    before = YOUNG - noise.young[j]
    factor = max((before + lane(filters.square, block.weights.lead)) / (before + 1), ROUNDING**2)
    rescale_covariance(block, broadcast(max(factor, 1.0), filters.x))  # its earlier readings were trusted too far
    if noise.young[j] == 1:  # steps bring down a variance that is too large far sooner than they raise one that hides
        factor = max(factor, LEAN * (lane(filters.F, block.weights.lead) / block.work.R - 1))
    factor = min(factor, LOUDEST / noise.theta[k + j])
    noise.theta[k + j], noise.young[j] = noise.theta[k + j] * factor, noise.young[j] - 1
    if k > g:
        noise.theta[g + j] *= factor
    filters.F += (factor - 1) * block.work.R * block.plant.white
    block.work.R *= factor
    set_ladder(block)


@inlined
def sparsity(block: Block) -> float:
    """Return the samples that pass for each reading of the block's rarest channel."""
    least, most = math.inf, 0.0
    for j in range(len(block.plant.channels)):
        least, most = min(least, block.noise.spacing[j]), max(most, block.noise.spacing[j])
    return most / least


@inlined
def step_is_due(f: Memory, block: Block) -> bool:
    """Tell whether the window is full. It starts short, so that the first steps come early."""
    return bool(block.noise.window >= (f.settings.hop or min(SHORT_HOP, 1 + GROWTH * block.noise.evidence)))


@kernel
def score_step(f: Memory, block: Block) -> None:
    """Take one step along the window's score, and move the calm filter to where it would now be."""
    noise, sensitivity, work, count = block.noise, block.sensitivity, block.work, block.noise.window
    theta, step, curvature = noise.theta, work.step, work.curvature
    rivalry = total(
        where(lane_numbers() < FIRST_RUNG, 0.0, block.weights.weight)
    )  # that calm is still the way things are
    keep = f.settings.forgetting**count / (
        1 + count * (FADE / (noise.evidence + count + 10) + max(2 * rivalry - 1, 0.0) / REGIME)
    )
    noise.evidence, noise.window = keep * noise.evidence + count, 0.0
    _leave_out_scale(block)
    add(noise.information, sensitivity.information, keep, noise.information)
    clear(sensitivity.information)
    assign(curvature, 1.0, noise.information)
    _lean(f, block)
    for a in range(len(theta)):
        noise.slope[a], sensitivity.score[a] = keep * noise.slope[a] + sensitivity.score[a], 0.0
        work.slope[a] = noise.slope[a] + work.slope[a] * noise.evidence / (noise.evidence + noise.backing)
        curvature[a, a] += 1.0 + (sparsity(block) - 1) / (1 + curvature[a, a])  # a rare channel takes time to speak
    invert(curvature, work.root)
    transform(step, work.slope, curvature)
    noise.doubt = 0.0
    for a in range(len(block.filters.q), len(block.filters.q) + len(noise.young)):
        noise.doubt = max(noise.doubt, curvature[a, a])
    longest = LONGEST_STEP
    for a in range(len(theta)):
        longest = max(abs(step[a]), longest)
    for a in range(len(theta)):
        step[a] = step[a] * LONGEST_STEP / longest if longest < math.inf else 0.0
    if block.plant.bounded:
        _hold_level(block)
    for a in range(len(theta)):
        step[a] = _bounded(f, block, a, step[a])
    block.filters.precision *= max(1 + dot(work.scaling, step), 1 - LONGEST_STEP)  # so that F stays as it is
    _move(block)
    set_ladder(block)
    f.counters.updates += not f.form.fixed


@kernel
def _hold_level(block: Block) -> None:
    """Put a step in terms of the first sensor's variance. A q that is at its bound would push that down for ever."""
    step, k = block.work.step, len(block.filters.q)
    factor = 1 + step[k]
    for a in range(k + len(block.plant.channels)):
        step[a] = (1 + step[a]) / factor - 1


@kernel
def _leave_out_scale(block: Block) -> None:
    """Take from the window's score what only asks for more or less of all noise. Each filter learns that by itself."""
    score, information, shared = block.sensitivity.score, block.sensitivity.information, block.work.scaling
    variances, asked, known = len(block.filters.q) + len(block.plant.channels), 0.0, SMALLEST
    for a in range(len(score)):
        shared[a] = 0.0
        for c in range(variances):
            shared[a] += information[a, c]
        if a < variances:
            asked, known = asked + score[a], known + shared[a]
    for a in range(len(score)):
        shared[a] /= known  # how far the parameter moves log F
        score[a] -= shared[a] * asked


@kernel
def _lean(f: Memory, block: Block) -> None:
    """Put the prior's slope into `work.slope`."""
    plant, theta, slope = block.plant, block.noise.theta, block.work.slope
    k, m, g, centre, decaying = len(block.filters.q), len(plant.channels), len(plant.Gt), 0.0, 0
    for source in range(g):
        if plant.role[source] == DECAYING:
            centre, decaying = centre + math.log(theta[source]), decaying + 1
    for source in range(g):
        slope[source] = 2 * LEAN / math.sqrt(sparsity(block)) if plant.role[source] == INTEGRATING else LEAN
        if plant.role[source] == DECAYING:
            slope[source] = (LEAN + TIE * centre) / decaying - TIE * math.log(theta[source])
        if plant.nonlinear and theta[source] > plant.most[source]:  # a state may be out of sight for any time
            slope[source] = -LEAN
    for j in range(m):
        slope[k + j] = LEAN
        if k > g:
            slope[g + j], slope[k + j] = 0.0, 2 * LEAN
            slope[k + m + j] = -4 * TIE * math.log(theta[k + m + j] / _likeliest_memory(f, block, j))


@inlined
def _likeliest_memory(f: Memory, block: Block, j: int) -> float:
    """Return the prior's τ. A coarse sensor's error lasts at least as long as its readings repeat."""
    repeats = min(f.readings.repeats[block.plant.channels[j]], 0.9)
    return float(ERROR_MEMORY / (1 - repeats) * block.noise.spacing[j])


@kernel
def _bounded(f: Memory, block: Block, a: int, step: float) -> float:
    """Shorten a parameter's step so that it stays within its range."""
    noise, least, most = block.noise, 0.0, LOUDEST
    j = a - len(block.filters.q) - len(block.plant.channels)
    if a < len(block.plant.Gt):
        least = lane(block.plant.ladder[a], FIRST_RUNG) * noise.units[a] * noise.level * 1e-4
        if block.plant.bounded:
            most = largest_noise(block, a)
            least = min(least, 1e-4 * most)
    elif j >= 0:
        least, most = noise.spacing[j], LONGEST * _likeliest_memory(f, block, j)
    return min(max(step, min(least / noise.theta[a] - 1, 0.0)), max(most / noise.theta[a] - 1, 0.0))


@kernel
def _move(block: Block) -> None:
    """Apply `work.step` to θ, to the evidence, and to first order to the calm filter."""
    noise, step, root, x, P = block.noise, block.work.step, block.work.slope, block.filters.x, block.filters.P
    dx, dP, variances = block.sensitivity.x, block.sensitivity.P, len(block.filters.q) + len(block.plant.channels)
    for a in range(len(step)):
        root[a] = math.sqrt(1 + step[a]) if block.plant.lasting else 1 + step[a]
    for a in range(len(step)):
        noise.theta[a] *= 1 + step[a]
        noise.slope[a] = (noise.slope[a] - dot(noise.information[a], step)) * root[a]
        for c in range(len(step)):
            noise.information[a, c] *= root[a] * root[c]
    for i in range(len(x)):
        x[i] += put(0.0, CALM, dot(dx[i], step))
        for k in range(len(x)):
            P[i, k] += put(0.0, CALM, dot(dP[i, k, :variances], step))
        for a in range(len(step)):
            dx[i, a] *= 1 + step[a]
            for k in range(len(x)):
                dP[i, k, a] *= 1 + step[a]
    if len(step) > variances:
        block.transition.periods = 0.0
