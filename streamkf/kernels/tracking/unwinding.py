"""Angles and counters. Of the things that such a reading may mean, it means the one nearest to the prediction."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import dot
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, real, whole

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

MOST_TURNS = 1e15  # beyond these, a double cannot tell one from the next
NARROWEST = 256.0  # the least size of a register that may overflow
LEEWAY = 3.0  # usual increments within which a count across a register's end is taken for that


class Unwinding(Record):
    """For each channel."""

    signed: Wholes = whole("m")  # an angle has been negative, so its range is centred on zero
    carried: Array = real("m")  # what a counter had counted before it last started again
    increment: Array = real("m")  # its last rise
    peak: Array = real("m")  # the reading that it has just fallen from,
    last_carry: Array = real("m")  # and what that added to `carried`; 0 once it counts again


@kernel
def unwind(f: Memory, j: int, y: float) -> float:
    """Return the reading on the filter's unbroken scale."""
    period = f.settings.wrap[j]
    expected = dot(f.work.H[j] if f.work.own_H else f.system.H[j], f.track.x) + f.work.offset[j]
    if period:
        f.unwinding.signed[j] |= y < 0
        turns = (expected - y) / period if abs(expected - y) < period * MOST_TURNS else 0.0
        return float(y + period * math.floor(turns + 0.5))
    return _count(f, j, y, expected) if f.settings.counter[j] else y


@inlined
def _count(f: Memory, j: int, y: float, expected: float) -> float:
    """A counter that falls has been reset, or has overflowed, or has only blinked, which the next change shows."""
    own, before = f.unwinding, f.readings.last[j]
    ahead = expected - own.carried[j]  # the reading that the prediction stands for
    carry, rise = own.last_carry[j], y - before
    if rise:
        own.last_carry[j] = 0.0
    if carry and y >= own.peak[j] and abs(y - carry - ahead) < abs(y - ahead):
        own.carried[j] -= carry
    elif rise > 0:
        own.increment[j] = rise
    elif rise < 0 and (y < before / 2 or abs(y + before - ahead) < abs(y - ahead)):  # a smaller fall may be noise
        size = 2.0 ** math.ceil(math.log2(-rise))
        overflowed = size >= NARROWEST and size + rise <= LEEWAY * max(own.increment[j], ahead - before)
        own.peak[j], own.last_carry[j] = before, size if overflowed else before
        own.carried[j] += own.last_carry[j]
    return float(own.carried[j] + y)


@kernel
def excess_turns(f: Memory, j: int) -> float:
    """Return the whole turns by which an angle's estimate has left the range that its readings come in."""
    period = f.settings.wrap[j]
    turns = dot(f.system.H[j], f.track.filtered) / period + f.unwinding.signed[j] / 2
    return period * math.floor(turns) if abs(turns) < MOST_TURNS else 0.0
