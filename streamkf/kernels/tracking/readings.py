"""What a channel's readings are by themselves: whether possible, new or stuck, and how fine and accurate."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import dot
from streamkf.kernels.bank.ladder import sensor_variance
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, child, real, whole
from streamkf.kernels.compiler.simd import lane
from streamkf.kernels.events import STUCK_SENSOR, report
from streamkf.kernels.tracking.unwinding import unwind

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

LARGEST = 1e100  # a reading beyond this is always an outlier: sums of its squares could overflow
SMALLEST = 1e-100  # a standard deviation whose square leaves room for the arithmetic
ROUNDING = 1e-15  # relative to the reading: smaller errors are the arithmetic's own
COARSE = 0.02  # the share of repeated readings from which a sensor counts as quantised
MOVING = 8  # changes in a row after which it does not, for now
STUCK = 20.0  # repeats that are a fault in a noisy sensor. Beside one that works, their -log chance is enough.
SLOWEST_RATE = 512  # a channel that lets more samples than this pass without a reading is not waited for
REPEAT_MEMORY = 1 / 200
BLINK = 8  # readings of zero for which a counter may only have blinked
LEAP = 1.5  # quanta: a larger change is more than a tick
POLLED = 0.3  # the share of leaps that are repeated, from which repeats are no new readings
STRIDES = 6.0  # usual changes that the estimate may drift from such a repeat. One with a dead band looks much alike.
LONGEST_HOLD = 32  # repeats; a longer run is a rest


class Readings(Record):
    """One of each for every channel."""

    last: Array = real("m")  # the last reading, as it came
    level: Array = real("m")  # the last that was used
    heard: Wholes = whole("m")  # the sample at which one was
    quantum: Array = real("m")  # the smallest change between two readings
    repeats: Array = real("m")  # the recent share of readings that did not change
    ticks: Array = real("m")  # changes of about that size
    leapt: Wholes = whole("m")  # the last change was larger,
    rose: Wholes = whole("m")  # and upward
    run: Array = real("m")  # repeats in a row
    before: Array = real("m")  # the run before this
    polled: Array = real("m")  # the recent share of larger changes that were repeated about as often as that
    hold: Array = real("m")  # the longest run lately, which for such a sensor is its own period
    stride: Array = real("m")  # the usual size of a change
    stale: Wholes = whole("m")  # the reading in hand is the last measurement over again
    noisy: Wholes = whole("m")  # when the run began, the noise was larger than the quantum
    longest: Array = real("m")  # the longest run that has ended
    stuck: Wholes = whole("m")
    moving: Array = real("m")  # readings in a row that did
    surprise: Array = real("m")  # -log of the chance of the present run of repeats
    unit: Array = real("m")  # the first stated accuracy, or 0
    deviation: Array = real("m")  # the last, in that unit
    rated: int = whole()  # some accuracy has been stated


@inlined
def take_readings(f: Memory) -> int:
    """Mark which of the sample's readings can be used. Return how many were given."""
    readings, work, given = f.readings, f.work, 0
    for j in range(len(work.y)):
        y = work.y[j]
        given += not math.isnan(y)
        work.present[j], readings.stale[j] = f.settings.low[j] <= y <= f.settings.high[j], False
        if work.present[j]:
            if f.settings.unwinds:
                work.y[j] = unwind(f, j, y)
            change = y - readings.last[j]
            if change == 0:
                _note_repeat(f, j)
            else:
                _note_change(f, j, change)
            readings.last[j] = y
            if y == 0 and f.unwinding.last_carry[j] and readings.run[j] < BLINK:  # it may say nothing of the count
                work.present[j], readings.stale[j] = False, True
            readings.repeats[j] += REPEAT_MEMORY * ((change == 0) - readings.repeats[j]) + SMALLEST
    for j in range(len(work.y)):
        if readings.surprise[j] > STUCK and f.settings.gated and _has_working_sibling(f, j):
            work.present[j] = False  # it would pass for a perfect sensor, and silence the one that works
    return given


@inlined
def _note_change(f: Memory, j: int, step: float) -> None:
    """A coarse sensor flickers, or ticks on in one direction. A switch that rests at each of two values does not."""
    readings, run, change = f.readings, f.readings.run[j], abs(step)
    brief = run * (run < LONGEST_HOLD)
    periodic = brief > 0 and readings.leapt[j] != 0 and abs(brief - readings.before[j]) <= 1 + brief / 4
    readings.before[j] = run
    readings.polled[j] += (periodic - readings.polled[j]) * (2 / LONGEST_HOLD) + SMALLEST
    readings.stride[j] += (change - readings.stride[j]) * (2 / LONGEST_HOLD) if change < math.inf else 0.0
    readings.hold[j] = max(brief, (1 - 2 / LONGEST_HOLD) * readings.hold[j]) + SMALLEST
    readings.longest[j], readings.moving[j] = max(readings.longest[j], run), readings.moving[j] + 1
    readings.run[j], readings.surprise[j], readings.stuck[j] = 0.0, 0.0, False
    readings.leapt[j] = change > LEAP * readings.quantum[j]
    if change <= LEAP * readings.quantum[j]:
        tick = run < LONGEST_HOLD or (step > 0) == (readings.rose[j] != 0)
        readings.ticks[j] = tick + readings.ticks[j] * (LEAP * change > readings.quantum[j])
        readings.quantum[j] = min(readings.quantum[j], change)
    readings.rose[j] = step > 0


@kernel
def _note_repeat(f: Memory, j: int) -> None:
    """A sensor that leaps and then repeats is polled faster than it measures. One that creeps is only coarse."""
    readings, work, x = f.readings, f.work, f.track.x
    readings.surprise[j] -= math.log(max(readings.repeats[j], COARSE))
    readings.run[j], readings.moving[j] = readings.run[j] + 1, 0.0
    if readings.polled[j] > POLLED and readings.run[j] < readings.hold[j] + 1:
        expected = dot(work.H[j], x) + work.offset[j] if work.own_H else dot(f.system.H[j], x)
        near = abs(work.y[j] - expected) < STRIDES * readings.stride[j]
        readings.stale[j] = f.settings.laddered != 0 and readings.level[j] == work.y[j] and near
        work.present[j] = not readings.stale[j]
    if readings.run[j] == 1:
        readings.noisy[j] = _sensor_variance(f, j) > readings.quantum[j] ** 2 and not f.settings.counter[j]
    elif readings.noisy[j] and readings.run[j] > STUCK + 2 * readings.longest[j] and not readings.stuck[j]:
        readings.stuck[j] = True
        report(f, STUCK_SENSOR, j, readings.last[j])


@inlined
def _sensor_variance(f: Memory, channel: int) -> float:
    block, variance = child(f, f.system.channel_block[channel]), 0.0
    for j in range(len(block.plant.channels)):
        if block.plant.channels[j] == channel and block.progress.scaled and not block.noise.young[j]:
            variance = sensor_variance(block, j) / lane(block.filters.precision, block.weights.lead)
    return variance


@kernel
def _has_working_sibling(f: Memory, j: int) -> bool:
    readings, blocks = f.readings, f.system.channel_block
    for k in range(len(blocks)):
        reporting = not math.isnan(readings.last[k]) and f.counters.samples - readings.heard[k] <= SLOWEST_RATE
        if blocks[k] == blocks[j] and readings.surprise[k] < STUCK / 2 and reporting:
            return True
    return False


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
    coarse = readings.repeats[j] > COARSE and readings.moving[j] <= MOVING and readings.ticks[j] > 2
    return readings.quantum[j] if coarse else 0.0


@inlined
def resolution(f: Memory, j: int) -> float:
    """Return the smallest variance that a channel's readings can show: that of their rounding."""
    return float((SMALLEST + ROUNDING * abs(f.readings.level[j])) ** 2 + quantum(f, j) ** 2 / 12)
