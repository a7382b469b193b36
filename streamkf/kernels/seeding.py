"""From the banks' noise and estimates to a constant gain, its S, and its state."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import (
    add,
    add_product,
    assign,
    cholesky,
    clear,
    dot,
    fill,
    inner,
    multiply,
    transform,
)
from streamkf.kernels.algebra.riccati import solve_riccati
from streamkf.kernels.bank.ladder import CALM, sensor_variance
from streamkf.kernels.bank.transition import set_transition
from streamkf.kernels.bank.update import steady_scale
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, child
from streamkf.kernels.compiler.simd import cells, lane
from streamkf.kernels.learning.covariance import set_root
from streamkf.kernels.learning.descent import trust_gain
from streamkf.kernels.learning.guard import admit
from streamkf.kernels.tracking.constant import SETTLED

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

WORTH = 0.7  # of the evidence for the noise, as evidence for the gain, which has more freedom


@kernel
def solve_steady(f: Memory, block: Block) -> float:
    """Solve the Riccati equation of a block's calm, one reading a period. Return the closed loop's rate of decay."""
    plant, steady, step, noise = block.plant, block.riccati, block.transition, block.noise
    d, g, source_lane = len(plant.states), len(plant.Gt), CALM if block.progress.adopted else block.weights.lead
    set_transition(block, 1.0)
    growth = max(1 / f.settings.radius, math.sqrt(f.settings.fading))
    for i in range(d):
        for k in range(d):
            steady.At[i, k] = step.At[i, k] * growth  # so that the gain is within the margin
            steady.Q[i, k] = dot(cells(block.filters.q)[:g, source_lane], step.U[:, i, k])
    clear(steady.Kt)
    decay, lasting = 0.0, len(block.filters.x) > d
    for _ in range(1 + 2 * lasting):
        for j in range(len(plant.channels)):
            r = sensor_variance(block, j) * max(plant.averaged, 1.0)
            if lasting:  # to the gain, such error is white with the density that it has at the gain's bandwidth
                a, bandwidth = step.At[d + j, d + j], 0.7 * dot(plant.H[j], steady.Kt[j])
                r += noise.theta[g + j] * (1 - a * a) / (1 - 2 * a * math.cos(bandwidth) + a * a)
            steady.r[j] = r * f.readings.deviation[plant.channels[j]] ** 2
        decay = solve_riccati(steady) if len(plant.channels) else 1.0
    return decay


@kernel
def seed(f: Memory) -> bool:
    """Give the constant gain what is stale in it, and the banks' state. Return False if the guard refuses.

    Every block's Riccati equation has been solved. A block that is seeded loses its links to the others.
    """
    work, S, root, blocks = f.work, f.work.mm1, f.work.mm2, len(f.learner.evidence)
    assign(work.Lt, 1.0, f.gain.Lt)
    assign(work.Kt, 1.0, f.gain.Kt)
    assign(S, 1.0, f.covariance.S)
    renewed = False
    for b in range(blocks):
        block = child(f, b)
        if block.standing.stale_gain and block.progress.scaled:
            _offer_gain(f, block)
        if _renews_covariance(f, block):
            _offer_covariance(f, block, S)
            renewed = True
    if renewed:
        cholesky(root, S)
        set_root(f, root)
    clear(f.track.D)
    for b in range(blocks):
        _hand_over_state(f, child(f, b))
    return admit(f, 0.0)


@inlined
def _renews_covariance(f: Memory, block: Block) -> bool:
    return bool(
        (block.standing.stale_gain or block.standing.stale_cov) and block.progress.scaled and f.settings.learns_cov
    )


@kernel
def _offer_gain(f: Memory, block: Block) -> None:
    work, states, channels = f.work, block.plant.states, block.plant.channels
    for j in range(len(channels)):
        fill(work.Kt[channels[j]], 0.0)
    for i in range(len(states)):
        fill(work.Kt[:, states[i]], 0.0)
        fill(work.Lt[:, states[i]], 0.0)
        for j in range(len(channels)):
            work.Kt[channels[j], states[i]] = block.riccati.Kt[j, i]
    for j in range(len(channels)):
        transform(work.Lt[channels[j]], work.Kt[channels[j]], f.system.At)


@kernel
def _offer_covariance(f: Memory, block: Block, S: Array) -> None:
    channels, lead = block.plant.channels, block.weights.lead
    for j in range(len(channels)):
        fill(S[channels[j]], 0.0)
        fill(S[:, channels[j]], 0.0)
    for j in range(len(channels)):
        f.covariance.evidence[channels[j]] = (
            0.0 if block.noise.young[j] else max(lane(block.filters.dof, lead), block.progress.calm)
        )
        for k in range(len(channels)):
            S[channels[j], channels[k]] = block.riccati.S[j, k] * steady_scale(block)


@kernel
def _hand_over_state(f: Memory, block: Block) -> None:
    """x = A x + B u, and D = A P Aᵀ + Q - P∞ as far as that is positive."""
    track, states, steady, filters = f.track, block.plant.states, block.riccati, block.filters
    excess, product, root, lead = steady.closed, steady.spare, block.work.mean, block.weights.lead
    for i in range(len(states)):
        if not block.progress.ahead:
            track.x[states[i]] = dot(track.filtered, f.system.A[states[i]]) + dot(track.u, f.system.Bt[:, states[i]])
        for k in range(len(states)):
            excess[i, k] = lane(filters.P[i, k], lead)
    multiply(product, excess, steady.At)
    add_product(excess, steady.Q, 1.0, steady.At.T, product)
    add(excess, excess, -1.0, steady.P)
    for pivot in range(len(states)):  # Cholesky's elimination, passing over what is negative
        size = math.sqrt(excess[pivot, pivot]) if excess[pivot, pivot] > SETTLED * steady.P[pivot, pivot] else math.inf
        for i in range(len(states)):
            bound = math.sqrt(max(excess[i, i], 0.0)) * (i >= pivot)
            root[i] = min(max(excess[pivot, i] / size, -bound), bound)
        for i in range(len(states)):
            for k in range(len(states)):
                excess[i, k] -= root[i] * root[k]
                track.D[states[i], states[k]] += root[i] * root[k] / lane(filters.precision, lead)


@kernel
def anchor(f: Memory, b: int, samples: float) -> None:
    """Remember a block's steady state, which has just been solved for, and let the gain's learner start from it."""
    block = child(f, b)
    standing, steady = block.standing, block.riccati
    assign(standing.P, 1.0, steady.P)
    for j in range(len(steady.S)):
        standing.S[j] = steady.S[j, j]
    for i in range(len(steady.P)):
        standing.gained[i] = dot(steady.Kt[:, i], steady.HP[:, i])
    standing.bandwidth = inner(steady.H, steady.Kt)
    if len(steady.S):
        trust_gain(f, b, samples)
