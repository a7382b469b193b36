"""A Kalman filter that follows a block's notes, and the Rauch-Tung-Striebel pass back over it.

With x⁻ and P⁻ the next sample's prediction, and xˢ and Pˢ its smoothed estimate:

    C = P Aᵀ (P⁻)⁻¹        xˢ ← x + C (xˢ - x⁻)        Pˢ ← (I - C A) P (I - C A)ᵀ + C (Q + Pˢ) Cᵀ

The adjoint form, P - P N P, has no inverse, but loses all its digits at a vague start, a jump or a long gap.
A row of the tape is [xˢ, diag Pˢ, x, x⁻, Cᵀ, V, miss], where V is the part of the new Pˢ that does not depend on the
old. `miss` is the squared error, in the sensors' variances, with which all other readings foretell the sample's own.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import (
    add,
    add_product,
    add_transform,
    assign,
    cholesky,
    clear,
    dot,
    invert_triangle,
    multiply,
    transform,
)
from streamkf.kernels.bank.transition import double, set_transition
from streamkf.kernels.bank.update import FADED, LARGEST_STATE, STILL_VAGUE, VAGUEST
from streamkf.kernels.compiler.jit import forked_with_room, inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, padded, real, whole
from streamkf.kernels.learning.sentinel import ALERT
from streamkf.kernels.nonlinear.sensors import FINEST
from streamkf.kernels.smoothing.trace import INPUTS, LEAP, NOISE, PERIODS, READING, RESTARTED, ROW, VAGUE, channel_at
from streamkf.kernels.tracking.readings import SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block

DIFFUSE = 1e4
STRAIN_MEMORY = 32.0  # readings
STRAINED = 6.5 * math.sqrt(STRAIN_MEMORY / 2)  # in the strain's own deviations. A lasting bias of 0.8 reaches it.


class Smoother(Record):
    """One block's estimates, and scratch."""

    factor: float = real()  # on the noted q
    watched: int = whole()  # the notes are a bank's, and may not hold together
    fading: float = real()  # as in the banks
    freedom: float = real()  # the sum of h Pˢ hᵀ / R: the number of parameters that the estimates amount to
    origin: Array = real("s")  # the mean of a vague start
    x: Array = padded("s")
    P: Array = padded("s", "s")
    placed: Wholes = whole("traced_m")  # the channel has had a reading since the state started
    strain: Array = real("traced_m")  # a fading sum of each channel's errors, in their deviations
    xs: Array = padded("s")
    Ps: Array = padded("s", "s")
    At: Array = padded("s", "s")  # over all the time between two samples
    Q: Array = padded("s", "s")
    Ct: Array = padded("s", "s")
    before: Array = padded("s", "s")
    v: Array = padded("s")
    M1: Array = padded("s", "s")
    M2: Array = padded("s", "s")


@forked_with_room
def go_forward(block: Block, notes: Array, tape: Array) -> None:
    """Filter, and write on the tape what the way back needs, unless the tape is empty."""
    s, n = block.smoother, len(block.smoother.x)
    for row in range(len(notes)):
        noted = notes[row]
        for i in range(n * (len(tape) > 0)):
            tape[row, 2 * n + i] = s.x[i]
        assign(s.before, 1.0, s.P)
        _predict(block, noted)
        if noted[RESTARTED] or not _is_bounded(block, noted):
            _start(block, noted)
        for j in range(len(s.placed)):
            if noted[channel_at(block, j) + LEAP] > 0:
                _allow_jump(block, j, noted[channel_at(block, j) :])
        for j in range(len(s.placed) * s.watched):
            _keep_up(s, j, noted[channel_at(block, j) :])
        for i in range(n * block.plant.nonlinear):  # so that rounding leaves P positive
            s.Q[i, i], s.P[i, i] = s.Q[i, i] + FINEST * s.P[i, i], (1 + FINEST) * s.P[i, i]
        if len(tape):
            _tape(s, block.plant.identity, tape[row])
        for j in range(len(s.placed)):
            channel = noted[channel_at(block, j) :]
            if _is_used(channel):
                _correct(block, j, channel)


@forked_with_room
def go_back(block: Block, notes: Array, tape: Array) -> None:
    """From the smoothed estimate of the tape's last row, write each row's, and end with that before the first."""
    s, n = block.smoother, len(block.smoother.x)
    for row in range(len(tape) - 1, -1, -1):
        kept, miss = tape[row], 0.0
        for j in range(len(s.placed)):
            channel = notes[row, channel_at(block, j) :]
            if _is_used(channel):
                h = channel[ROW:]
                transform(s.v, h, s.Ps)
                leverage = min(dot(s.v, h) / channel[NOISE], 1.0)
                error = (channel[READING] - dot(s.xs, h)) / max(1 - leverage, 1 / VAGUEST)
                s.freedom, miss = s.freedom + leverage, miss + error * error / channel[NOISE]
        kept[len(kept) - 1] = miss
        for i in range(n):
            kept[i], kept[n + i], s.v[i] = s.xs[i], s.Ps[i, i], s.xs[i] - kept[3 * n + i]
            s.xs[i] = kept[2 * n + i]
            for k in range(n):
                s.Ct[i, k], s.M1[i, k] = kept[(4 + i) * n + k], kept[(4 + n + i) * n + k]
        add_transform(s.xs, s.xs, s.v, s.Ct)
        multiply(s.M2, s.Ps, s.Ct)
        add_product(s.Ps, s.M1, 1.0, s.Ct.T, s.M2)
        if not dot(s.xs, s.xs) < math.inf:  # an overflow must not reach the samples before it
            assign(s.Ps, 1.0, s.M1)
            for i in range(n):
                s.xs[i] = kept[2 * n + i] if abs(kept[2 * n + i]) < LARGEST_STATE else 0.0


@inlined
def _is_used(channel: Array) -> bool:
    return bool(channel[NOISE] < math.inf and not math.isnan(channel[READING]))


@inlined
def _predict(block: Block, noted: Array) -> None:
    s, step, periods = block.smoother, block.transition, noted[PERIODS]
    q, u = noted[channel_at(block, len(s.placed)) :], noted[INPUTS:]
    clear(s.Q)
    assign(s.At, 1.0, block.plant.identity)
    first, left = (periods, int(periods > 0)) if block.plant.terms else (1.0, int(periods))
    moved = False
    if block.plant.nonlinear:
        _take_tangent(block, noted, periods)
    elif left and step.periods != first:
        set_transition(block, first)
    while left:
        if left & 1:
            if moved:
                _carry(s, step.At)
            else:
                assign(s.At, 1.0, step.At)
            for source in range(len(step.U)):
                add(s.Q, s.Q, s.factor * q[source], step.U[source])
            transform(s.v, s.x, step.At)
            add_transform(s.x, s.v, u, step.Bt)
            moved = True
        left >>= 1
        if left:
            double(block)
    for i in range(len(block.plant.states) * (block.plant.nonlinear and moved)):
        s.x[i] += s.origin[i]
    multiply(s.M1, s.before, s.At)
    if s.fading != 1:
        add_product(s.Q, s.Q, min(s.fading**periods, FADED) - 1, s.At.T, s.M1)
    add_product(s.P, s.Q, 1.0, s.At.T, s.M1)


@kernel
def _take_tangent(block: Block, noted: Array, periods: float) -> None:
    """Take the noted transition of a nonlinear model, with x as its distance from `around`, and `moved` as origin."""
    s, step, d, g = block.smoother, block.transition, len(block.plant.states), len(block.plant.Gt)
    tangent = noted[channel_at(block, 0) - d * (2 + d + g * d) :]
    set_transition(block, periods)
    for i in range(d):
        s.x[i], s.origin[i] = s.x[i] - tangent[i] * (periods > 0), tangent[d + i]
        for k in range(d):
            step.At[i, k] = tangent[(2 + i) * d + k]
            for source in range(g):
                step.U[source, i, k] = tangent[(2 + (1 + source) * d + i) * d + k]


@kernel
def _carry(s: Smoother, At: Array) -> None:
    """Take the transition and the noise so far through a further stretch of a gap."""
    multiply(s.M1, s.At, At)
    assign(s.At, 1.0, s.M1)
    multiply(s.M1, s.Q, At)
    multiply(s.Q, At.T, s.M1)


@inlined
def _vague(block: Block, noted: Array, i: int) -> float:
    plant, d = block.plant, len(block.plant.states)
    if i >= d:
        return float(noted[channel_at(block, len(plant.channels)) + len(plant.Gt) + i - d])
    return float(plant.vague[i] * noted[VAGUE] * (block.noise.units[i] if plant.regression else 1.0))


@inlined
def _is_bounded(block: Block, noted: Array) -> bool:
    s, bounded = block.smoother, True
    for i in range(len(block.plant.states)):
        bounded &= abs(s.x[i]) < LARGEST_STATE and s.P[i, i] < VAGUEST * _vague(block, noted, i)
    return bounded


@kernel
def _start(block: Block, noted: Array) -> None:
    """Begin with a state that owes nothing to the one before."""
    s = block.smoother
    clear(s.At)
    clear(s.Q)
    for i in range(len(s.x)):
        s.x[i], s.Q[i, i] = s.origin[i], _vague(block, noted, i)
    assign(s.P, 1.0, s.Q)
    for j in range(len(s.placed)):
        s.placed[j] = False


@kernel
def _find_rest(block: Block, j: int, h: Array) -> float:
    """Put into `v` the change of state that a step of 1 in the reading stands for. Return h P hᵀ."""
    s, d = block.smoother, len(block.plant.states)
    transform(s.v, h, s.P)
    for i in range(len(s.x) * block.plant.nonlinear):  # its P may be nearly singular, and P h of any size
        s.v[i] = h[i] * s.P[i, i]
    explained, usual = dot(s.v, h), True
    for i in range(d):
        usual &= h[i] == block.plant.H[j, i]
    for i in range(len(s.x)):
        s.v[i] = (block.plant.rest[j, i] if i < d else 0.0) if usual else s.v[i] / (explained + SMALLEST**2)
    return explained


@kernel
def _allow_jump(block: Block, j: int, channel: Array) -> None:
    s, variance = block.smoother, channel[LEAP]
    most = DIFFUSE * (_find_rest(block, j, channel[ROW:]) + channel[NOISE])
    error = (channel[READING] - dot(s.x, channel[ROW:])) * (variance > most)  # so that any jump keeps its digits
    for i in range(len(s.x)):
        s.x[i] += s.v[i] * error
        for k in range(len(s.x)):
            more = s.v[i] * s.v[k] * min(variance, most)
            s.Q[i, k], s.P[i, k] = s.Q[i, k] + more, s.P[i, k] + more


@inlined
def _keep_up(s: Smoother, j: int, channel: Array) -> None:
    """Widen P once the readings keep to one side of the estimate.

    The notes are a mean over histories, and can leave this filter sure of a level or a rate that none of those had.
    """
    if s.placed[j] and _is_used(channel):
        h = channel[ROW:]
        transform(s.v, h, s.P)
        explained, e = max(dot(s.v, h), SMALLEST**2), channel[READING] - dot(s.x, h)
        z = e * math.sqrt(s.factor / (explained + channel[NOISE]))
        s.strain[j] += min(max(z, -ALERT), ALERT) - s.strain[j] * (1 / STRAIN_MEMORY)
        if abs(s.strain[j]) > STRAINED:
            s.strain[j] = 0.0
            add(s.Q, s.Q, e * e / explained, s.P)
            assign(s.P, 1 + e * e / explained, s.P)


@inlined
def _tape(s: Smoother, identity: Array, kept: Array) -> None:
    n = len(s.x)
    cholesky(s.M1, s.P)
    invert_triangle(s.M2, s.M1)
    multiply(s.Ct, s.At.T, s.before)
    multiply(s.M1, s.M2, s.Ct)
    multiply(s.Ct, s.M2.T, s.M1)
    add_product(s.M1, identity, -1.0, s.At, s.Ct)
    multiply(s.M2, s.before, s.M1)
    multiply(s.before, s.M1.T, s.M2)
    multiply(s.M2, s.Q, s.Ct)
    add_product(s.before, s.before, 1.0, s.Ct.T, s.M2)
    for i in range(n):
        kept[3 * n + i] = s.x[i]
        for k in range(n):
            kept[(4 + i) * n + k], kept[(4 + n + i) * n + k] = s.Ct[i, k], s.before[i, k]


@inlined
def _correct(block: Block, j: int, channel: Array) -> None:
    s, h, R = block.smoother, channel[ROW:], channel[NOISE]
    e = channel[READING] - dot(s.x, h)
    if not s.placed[j] and _find_rest(block, j, h) > STILL_VAGUE * R:
        for i in range(len(s.x)):
            s.x[i] += s.v[i] * e
        e = channel[READING] - dot(s.x, h)
    s.placed[j] = True
    for i in range(len(s.x) * block.plant.nonlinear):  # as in `keep_digits`
        R = max(R, FINEST * h[i] * h[i] * s.P[i, i])
    transform(s.v, h, s.P)
    inverse = 1 / (max(dot(s.v, h), 0.0) + R)
    for i in range(len(s.x)):
        s.x[i] += s.v[i] * inverse * e
        for k in range(i + 1):
            s.P[i, k] = s.P[k, i] = s.P[i, k] - s.v[i] * inverse * s.v[k]
