"""The free filters, each of which learns the size of its own innovations, and has a reason of its own for them.

    size ← kept (size + pace (e² - size)) + (1 - kept) (e² + F)        kept = P(the size was not drawn afresh)

What a size has beyond the filter's own F goes, before the update, to the sensor's variance (loud), to the level (step
and walk), or to the model's own sources of noise (surge). So motion may be any number of times the sensor's noise.

A free filter's errors say nothing of the sensor, whose variance is then what earlier motion could hide, and may be far
too large. High differences of the readings bound it with no model, since smooth motion drops out of them:

    r ≤ mean((Δᵈy)²) / C(2d, d)
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.functions import put
from streamkf.kernels.algebra.linalg import clear, difference, dot, fill, transform
from streamkf.kernels.bank.filters import WILDEST
from streamkf.kernels.bank.ladder import LOUD, SURGE, WALK, haste, is_free, paces, sensor_variance
from streamkf.kernels.compiler.jit import inlined
from streamkf.kernels.compiler.record import Array, Record, real
from streamkf.kernels.compiler.simd import LANES, Lanes, lane, maximum, minimum, packs, where
from streamkf.kernels.tracking.readings import ROUNDING, SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

DIFFUSE = 1e8  # times R: a larger variance would leave the update no digits, so the rest of a move is taken at once
SENSOR_SHARE = 0.5  # the least part of loud's size that is the sensor's
QUIETER = 4.0  # loud's own P explains at most this many times its size: motion and noise can die down together
ORDER = 8
SPREAD = float(math.comb(2 * ORDER, ORDER))
ROUGH = 20.0  # readings behind the mean
MARGIN = 20.0  # on it, since they amount to few degrees of freedom
DRIFT = 1e-3  # the share of a walk that comes from the model's sources, so that a steady slope ends up as a rate


class Sizes(Record):
    """What the free filters made of the last sample."""

    louder: Array = real("m")  # loud's sensor variance, over calm's
    differences: Array = real("m", "order")  # Δᵈy for each d from 0
    rough: Array = real("m")  # the bound that they give, or 0 to start them again
    kept: float = real()  # the chance that its size is still the one before
    surge: float = real()  # the process noise that would explain the leader's size, over the fastest rung's
    walk: float = real()  # the variance that walk added to the level


@inlined
def start_sizes(block: Block) -> None:
    """Begin a sample."""
    block.sizes.surge = block.sizes.walk = 0.0


@inlined
def expected_size(block: Block, j: int, variance: Lanes) -> Lanes:
    """Return the variance that each filter expects of its innovation, where `variance` is what its F says."""
    filters = block.filters
    free = is_free() * (not block.plant.bounded)
    size = filters.size[j] = where(filters.size[j] * free > 0.0, filters.size[j], variance)
    return maximum(size, put(variance, LOUD, variance - block.work.R / filters.precision + SENSOR_SHARE * size))


@inlined
def _most_noise(f: Memory, block: Block, j: int) -> float:
    """Take channel j's reading into its differences, and return the largest white variance that they allow."""
    differences, rough, channel = block.sizes.differences[j], block.sizes.rough, block.plant.channels[j]
    y = f.work.y[channel]
    if not rough[j]:
        fill(differences, 0.0)
        differences[0], rough[j] = y, sensor_variance(block, j) / lane(block.filters.precision, block.weights.lead)
    elif not f.readings.run[channel]:  # a repeat says nothing of the noise
        change = difference(differences, y)
        rough[j] += ((change / f.readings.deviation[channel]) ** 2 * (1 / SPREAD) - rough[j]) * (1 / ROUGH)
    return float(MARGIN * (rough[j] + block.work.slack + SMALLEST**2 + (ROUNDING * y) ** 2))


@inlined
def resize(f: Memory, block: Block, j: int, square: Lanes, variance: Lanes, kept: Lanes, taken: Lanes) -> None:
    """Learn the sizes from a reading's `square`, and widen P, P hᵀ and F to match them."""
    filters, work, h, rest, Q = block.filters, block.work, block.work.h, block.work.rest, block.work.surge
    U = block.transition.U
    free, before = is_free() * taken * (not block.plant.bounded), filters.size[j]
    learned = kept * (before + paces() * (square - before)) + (1.0 - kept) * (square + variance)
    size = filters.size[j] = where(free > 0.0, learned, filters.size[j])
    block.sizes.kept = lane(kept, LOUD)
    if f.settings.learns_cov:
        quiet = (filters.F - work.R) / (QUIETER * size)
        least = put(sensor_variance(block, j) / _most_noise(f, block, j), LOUD, quiet)
        filters.precision = maximum(filters.precision, where(free > 0.0, minimum(least, WILDEST), 0.0))

    wanted, explained, loud = free * size * filters.precision, lane(filters.F, LOUD) - work.R, work.R
    if lane(free, LOUD):
        loud = min(max(lane(wanted, LOUD) - explained, SENSOR_SHARE * lane(wanted, LOUD)), DIFFUSE**2 * work.R)
    block.sizes.louder[j] = (loud - work.R + work.sensor) / work.sensor
    # A louder sensor must not lengthen a time constant that the user has bounded.
    wanted = maximum(put(wanted - filters.F, LOUD, (f.settings.fading - 1) * (loud - work.R) - explained), 0.0)
    more = minimum(wanted, put(DIFFUSE * work.R, LOUD, wanted))
    beyond = work.R * block.plant.white * (1.0 / (filters.F + more) - 1.0 / (filters.F + wanted)) * filters.e

    clear(Q)
    for i in range(len(Q)):
        row = packs(Q[i])
        for source in range(len(block.plant.Gt)):
            if U[source, i, i]:
                for c in range(len(row)):
                    row[c] += lane(filters.q[source], LANES - 1) * packs(U[source, i])[c]
    transform(work.mean, h, Q)
    shown = dot(work.mean, h)
    drift = 1.0 if block.plant.nonlinear else DRIFT * haste(block)  # a nonlinear model has no level to walk
    share = put(put(0.0, SURGE, 1.0), WALK, drift) * (shown > 1 / WILDEST)
    level, surge = more * (1.0 - share), more * share * (1 / max(shown, 1 / WILDEST))
    block.sizes.surge += lane(more, block.weights.lead) / shown
    block.sizes.walk += lane(more, WALK)
    filters.F += more + put(0.0, LOUD, loud - work.R)
    for i in range(len(h)):
        filters.x[i] += rest[i] * beyond
        filters.PH[i] += rest[i] * level + work.mean[i] * surge
        for k in range(len(h)):
            filters.P[i, k] += rest[i] * rest[k] * level + Q[i, k] * surge
    if f.settings.traced:
        m = len(filters.run)
        filters.marks[m + j] = (wanted - more + level) / filters.precision
        filters.marks[2 * m + j] = put(block.plant.white, LOUD, loud / work.R)
        filters.marks[3 * m] += surge
