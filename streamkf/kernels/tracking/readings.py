"""What a channel's readings are by themselves: how fine, whether stuck, how accurate, and whether they wrap around."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import dot
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, real, whole

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

LARGEST = 1e100  # a reading beyond this is always an outlier: sums of its squares could overflow
SMALLEST = 1e-100  # a standard deviation whose square leaves room for the arithmetic
ROUNDING = 1e-15  # relative to the reading: smaller errors are the arithmetic's own
COARSE = 0.02  # the share of repeated readings from which a sensor counts as quantised
MOVING = 8  # changes in a row after which it does not, for now
STUCK = 20.0  # a run of repeats this unlikely, in -log chance, is a fault: 6 readings of a fine sensor
SLOWEST_RATE = 512  # a channel that lets more samples than this pass without a reading is not waited for
REPEAT_MEMORY = 1 / 200


class Readings(Record):
    """One of each for every channel."""

    last: Array = real("m")  # the last reading, as it came
    change: Array = real("m")  # its distance from the one before
    level: Array = real("m")  # the last that was used
    heard: Wholes = whole("m")  # the sample at which one was
    quantum: Array = real("m")  # the smallest change between two readings
    repeats: Array = real("m")  # the recent share of readings that did not change
    moving: Array = real("m")  # readings in a row that did
    surprise: Array = real("m")  # -log of the chance of the present run of repeats
    unit: Array = real("m")  # the first stated accuracy, or 0
    deviation: Array = real("m")  # the last, in that unit
    rated: int = whole()  # some accuracy has been stated
    carried: Array = real("m")  # what a counter had counted before it last started again
    signed: Wholes = whole("m")  # an angle has been negative, so its range is centred on zero


@inlined
def take_readings(f: Memory) -> int:
    """Mark which of the sample's readings can be used. Return how many were given."""
    readings, work, given = f.readings, f.work, 0
    for j in range(len(work.y)):
        y = work.y[j]
        given += not math.isnan(y)
        work.present[j] = abs(y) < LARGEST
        if work.present[j]:
            if f.settings.unwinds:
                work.y[j] = _unwind(f, j, y)
            change = readings.change[j] = abs(y - readings.last[j])
            if change == 0:
                readings.surprise[j] -= math.log(max(readings.repeats[j], COARSE))
                readings.moving[j] = 0.0
            else:
                readings.surprise[j] = 0.0
                readings.moving[j] += 1
                readings.quantum[j] = change if change < readings.quantum[j] else readings.quantum[j]
            readings.last[j] = y
            readings.repeats[j] += REPEAT_MEMORY * ((change == 0) - readings.repeats[j]) + SMALLEST
    for j in range(len(work.y)):
        if readings.surprise[j] > STUCK and f.settings.gated and _has_working_sibling(f, j):
            work.present[j] = False  # it would pass for a perfect sensor, and silence the one that works
    return given


@kernel
def _has_working_sibling(f: Memory, j: int) -> bool:
    readings, blocks = f.readings, f.system.channel_block
    for k in range(len(blocks)):
        reporting = not math.isnan(readings.last[k]) and f.counters.samples - readings.heard[k] <= SLOWEST_RATE
        if blocks[k] == blocks[j] and readings.surprise[k] < STUCK / 2 and reporting:
            return True
    return False


@kernel
def _unwind(f: Memory, j: int, y: float) -> float:
    """Return the reading on the filter's unbroken scale: of its possible meanings, the nearest to the prediction."""
    readings, period, expected = f.readings, f.settings.wrap[j], predicted_reading(f, j)
    if period:
        readings.signed[j] |= y < 0
        turns = (expected - y) / period if abs(expected - y) < period / ROUNDING else 0.0
        return float(y + period * math.floor(turns + 0.5))
    if f.settings.counter[j]:
        # A fall by more than half is a restart. A smaller one is, if that is nearer than noise would have to be.
        before, total = readings.last[j], readings.carried[j] + y
        if y < before and (y < before / 2 or abs(total + before - expected) < abs(total - expected)):
            readings.carried[j] += before
        return float(readings.carried[j] + y)
    return y


@kernel
def excess_turns(f: Memory, j: int) -> float:
    """Return the whole turns by which an angle's estimate has left the range that its readings come in."""
    period = f.settings.wrap[j]
    turns = dot(f.system.H[j], f.track.filtered) / period + f.readings.signed[j] / 2
    return period * math.floor(turns) if abs(turns) < 1 / ROUNDING else 0.0


@inlined
def predicted_reading(f: Memory, j: int) -> float:
    """Return H x for one channel."""
    return dot(f.work.H[j] if f.work.own_H else f.system.H[j], f.track.x)


@kernel
def state_accuracy(f: Memory, j: int, accuracy: float) -> None:
    """Take a reading's own standard deviation. Only its changes matter, since the scale is learned."""
    readings = f.readings
    readings.unit[j], readings.rated = readings.unit[j] or accuracy, True
    readings.deviation[j] = min(max(accuracy / readings.unit[j], ROUNDING), 1 / ROUNDING)


@inlined
def note_used(f: Memory, j: int) -> None:
    """Remember that the channel's reading was used."""
    f.readings.level[j], f.readings.heard[j] = f.work.y[j], f.counters.samples


@inlined
def quantum(f: Memory, j: int) -> float:
    """Return the step of a quantised channel, or 0."""
    readings = f.readings
    coarse = readings.repeats[j] > COARSE and readings.moving[j] <= MOVING and readings.quantum[j] < math.inf
    return readings.quantum[j] if coarse else 0.0


@inlined
def resolution(f: Memory, j: int) -> float:
    """Return the smallest variance that a channel's readings can show: that of their rounding."""
    return float((SMALLEST + ROUNDING * abs(f.readings.level[j])) ** 2 + quantum(f, j) ** 2 / 12)
