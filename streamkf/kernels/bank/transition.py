"""What any stretch of time does to a block: x ← A x + B u, and P ← A P Aᵀ + Σ q U over its sources of noise.

For dx/dt = F x + g w and a short time h, with ad(C) = F C + C Fᵀ:

    A = Σ (h F)ⁱ / i!        U = Σ hⁱ⁺¹ adⁱ(g gᵀ) / (i + 1)!

Longer times, and many periods of a discrete model, come by doubling. A lasting sensor error is a further state, which
decays by exp(-h / τ) and keeps a variance of q.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import add, add_outer, add_product, assign, clear, multiply
from streamkf.kernels.bank.ladder import error_memory
from streamkf.kernels.compiler.jit import forked, inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, padded, real
from streamkf.kernels.compiler.simd import broadcast

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block

SHORT = 0.25  # the largest h ‖F‖ for which the series are summed


class Transition(Record):
    """A, B and each source's U."""

    periods: float = real()  # the time that they are for, or 0
    At: Array = padded("n", "n")
    Bt: Array = padded("p", "n")
    U: Array = padded("k", "n", "n")
    term: Array = padded("n", "n")
    product: Array = padded("n", "n")
    carried: Array = padded("p", "n")


@kernel
def set_transition(block: Block, periods: float) -> None:
    """Work out the transition over this time, which for a discrete model is one period."""
    _set_transition(block, periods)


@forked
def _set_transition(block: Block, periods: float) -> None:
    plant, step, h, doublings = block.plant, block.transition, periods, 0
    while h * plant.speed > SHORT:
        h, doublings = h / 2, doublings + 1
    for source in range(len(plant.Gt)):
        clear(step.U[source])
        add_outer(step.U[source], plant.Gt[source], plant.Gt[source])
    if plant.terms:
        _sum_series(block, h)
    else:
        assign(step.At, 1.0, plant.At)
        assign(step.Bt, 1.0, plant.Bt)
    for j in range(len(step.At) - len(plant.states)):
        i, source = len(plant.states) + j, len(plant.Gt) + j
        step.At[i, i] = math.exp(-h / error_memory(block, j))
        step.U[source, i, i] = -math.expm1(-2 * h / error_memory(block, j))
    for _ in range(doublings):
        double(block)
    step.periods = periods


@inlined
def _sum_series(block: Block, h: float) -> None:
    """By Horner's rule, from the last term to the first."""
    plant, step = block.plant, block.transition
    Ft, first, product = plant.At, step.term, step.product
    assign(step.At, 1.0, plant.identity)
    for order in range(plant.terms, 1, -1):  # the integral of A, over h
        add_product(product, plant.identity, h / order, step.At, Ft)
        assign(step.At, 1.0, product)
    clear(step.Bt)
    add_product(step.Bt, step.Bt, h, plant.Bt, step.At)
    add_product(product, plant.identity, h, step.At, Ft)
    assign(step.At, 1.0, product)
    for source in range(len(plant.Gt)):
        U = step.U[source]
        assign(first, h, U)
        assign(U, 1.0, first)
        for order in range(2 * plant.terms - 1, 1, -1):
            add_product(product, first, h / order, U, Ft)
            add_product(product, product, h / order, Ft.T, U)
            assign(U, 1.0, product)


@kernel
def double(block: Block) -> None:
    """Turn the transition into that over twice the time."""
    step = block.transition
    At, product = step.At, step.product
    for source in range(len(step.U)):
        multiply(product, step.U[source], At)
        add_product(step.U[source], step.U[source], 1.0, At.T, product)
    multiply(step.carried, step.Bt, At)
    add(step.Bt, step.Bt, 1.0, step.carried)
    multiply(product, At, At)
    assign(At, 1.0, product)
    step.periods *= 2


@inlined
def propagate(step: Transition, x: Array, P: Array, q: Array, fading: float, moved: Array, AP: Array) -> None:
    """x = A x and P = fading A P Aᵀ + Σ q U, where each entry of x, P and q is a pack."""
    if len(x) == 3:  # with an acceleration, or a lasting error: common enough for loops of known length
        _propagate(step, x, P, q, fading, moved, AP, 3)
    else:
        _propagate(step, x, P, q, fading, moved, AP, len(x))


@inlined
def _propagate(step: Transition, x: Array, P: Array, q: Array, fading: float, moved: Array, AP: Array, n: int) -> None:
    At, U = step.At, step.U
    _apply(moved, At, x, n, n)
    for column in range(n):
        x[column] = moved[column]
        _apply(AP[:, column], At, P[column], n, n)
    for i in range(n):
        _apply(moved, At, AP[i], n, i + 1)
        for column in range(i + 1):
            moved[column] *= fading
        for source in range(len(q)):
            if U[source, i, i]:  # in a large model, most sources reach few states
                for column in range(i + 1):
                    moved[column] += U[source, i, column] * q[source]
        for column in range(i + 1):
            P[i, column] = P[column, i] = moved[column]


@inlined
def _apply(out: Array, At: Array, x: Array, n: int, count: int) -> None:
    """Find the first `count` entries of A x. Four sums go on at once, so that none waits, and x is read less often."""
    for i in range(0, count, 4):
        j, k, last = min(i + 1, count - 1), min(i + 2, count - 1), min(i + 3, count - 1)
        a = b = c = d = broadcast(0.0, x)
        for row in range(n):
            a, b = a + At[row, i] * x[row], b + At[row, j] * x[row]
            c, d = c + At[row, k] * x[row], d + At[row, last] * x[row]
        out[i], out[j], out[k], out[last] = a, b, c, d
