"""From time stamps or sample counters to the periods that have passed.

Stamps are either the moments of measurement, or those of arrival from a sensor that samples steadily. A phase-locked
loop follows them with a grid. Stamps of arrival scatter around that grid independently, so the residuals are rough and
the periods whole. Residuals that wander, or that are large while the count of periods varies, show uneven times.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.compiler.jit import forked, inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, real, whole
from streamkf.kernels.events import CLOCK_RESET, FOLLOWED, LATE_CHANNEL, ON_GRID, PERIOD_MISMATCH, ROUNDED, report
from streamkf.kernels.learning.figures import count_dropped

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

UNSTAMPED, TIME, COUNTER = range(3)
TIMINGS = "auto", "exact", "grid"
AUTO, EXACT, GRID = range(len(TIMINGS))
LATE = -1.0
UNKNOWN = math.inf  # the periods that have passed, when a stamp turns out to have been wrong

STRAYS = 5  # this many late stamps in order are a clock that was reset, and this many apart a channel that lags
MEMORY = 32.0  # stamps behind the running figures
PULL = 0.1  # the loop's gain on its phase; that on its rate, PULL² / 4, damps it critically
SAME = 1e-3  # periods: a smaller distance from the grid is rounding
UNEVEN = 0.01  # the scatter, times the share of odd intervals, that a steady sensor with losses stays below
WANDERING = 1.3  # scatter over roughness: 0.5 for stamps of arrival, and 5 for independent intervals
ON_RATE = 0.01, 0.05  # how far a grid's period may be from dt and count as dt: continuous, and discrete
FAR = 1e6  # periods, beyond which a fraction of one is lost in the rounding of the stamps
ON_PERIOD = 0.15  # beyond this the loop does not follow, and the period is reported as wrong


class Clock(Record):
    """Time stamps and sample counters. Distances are in periods."""

    source: int = whole()
    last: float = real()  # the newest accepted stamp
    heard: Array = real("m")  # each channel's newest
    ahead: float = real()  # how far the filter stands after the newest stamp
    regular: int = whole()  # the sample in hand came a whole number of periods, at least one, after the last
    jump: float = real()  # the periods that the last accepted stamp moved on
    phase: float = real()  # how far the grid stands after the newest stamp
    drift: float = real()  # the grid's period, less 1
    followed: float = real()  # stamps that the loop has seen
    residual: Array = real("m")  # each channel's last distance from the grid
    ticked: Wholes = whole("m")  # the channel has been heard at the grid's present tick
    scatter: float = real()  # running means: of the squared residual,
    roughness: float = real()  # of its squared change within a channel,
    odd: float = real()  # and of intervals that are not one period
    uneven: int = whole()
    strays: int = whole()  # late stamps in a row that follow each other
    stray: float = real()
    overdue: int = whole()  # late readings that were no duplicates
    lag: float = real()  # the longest of their delays, in seconds
    laggard: int = whole()  # the channel of the last
    surveyed: int = whole()  # intervals in the survey of the period; -1 once a mismatch has been reported
    survey_last: Array = real("m")
    intervals: Array = real("stamps")


@kernel
def periods_since_last(f: Memory, t: float, seq: float) -> float:
    """Return the periods since the last sample, LATE or UNKNOWN. Readings that repeat a stamp leave the sample."""
    return _take_stamp(f, t, seq)


@forked
def _take_stamp(f: Memory, t: float, seq: float) -> float:
    clock, y, stamp, period, source = f.clock, f.work.y, seq, 1.0, COUNTER
    if not math.isnan(t) and clock.surveyed >= 0:
        _survey(f, t)
    if math.isnan(seq):
        stamp, period, source = t, f.system.dt, TIME
    periods, clock.regular = 1.0, True
    if math.isnan(stamp):
        clock.phase, clock.ahead = clock.phase + 1, clock.ahead + 1
        return periods
    if source != clock.source:
        clock.source = source
        _start_grid(f)
    elif stamp > clock.last:
        if clock.strays and clock.stray < clock.last:
            _note_overdue(f, clock.last - clock.stray)
        periods = _follow(f, min((stamp - clock.last) / period, 2.0**52))
    elif stamp == clock.last and _first_new_channel(f, stamp) >= 0:
        for j in range(len(y)):
            y[j] = math.nan if clock.heard[j] == stamp else y[j]
        periods, clock.regular = 0.0, False
    else:
        periods = _go_back(f, stamp)
        if periods == LATE:
            return LATE
    for j in range(len(y)):
        if not math.isnan(y[j]):
            clock.heard[j], clock.ticked[j] = stamp, True
    clock.last, clock.strays = stamp, 0
    clock.jump = 1.0 if periods == UNKNOWN else periods
    return periods


@kernel
def _start_grid(f: Memory) -> None:
    clock = f.clock
    clock.phase = clock.ahead = clock.followed = 0.0
    for j in range(len(clock.heard)):
        clock.heard[j], clock.residual[j], clock.ticked[j] = -math.inf, 0.0, False


@kernel
def _first_new_channel(f: Memory, stamp: float) -> int:
    """Return a channel of the sample whose own stamps are in order, or -1."""
    for j in range(len(f.work.y)):
        if not math.isnan(f.work.y[j]) and stamp > f.clock.heard[j]:
            return j
    return -1


@kernel
def _go_back(f: Memory, stamp: float) -> float:
    """Take a stamp that is not after the newest for a late reading, or at last for a clock that was reset."""
    clock, lagging = f.clock, _first_new_channel(f, stamp)
    for j in range(len(f.work.y)):
        if not math.isnan(f.work.y[j]) and stamp != clock.heard[j]:
            clock.laggard = j
            count_dropped(f, j)
    if lagging >= 0:
        clock.heard[lagging] = stamp
        _note_overdue(f, clock.last - stamp)
        return LATE
    clock.strays = clock.strays + 1 if clock.strays and stamp > clock.stray else 1
    clock.stray = stamp
    if clock.strays < STRAYS:
        return LATE
    report(f, CLOCK_RESET, clock.source, stamp - clock.last)
    _start_grid(f)
    if clock.jump > 2 * STRAYS:  # the last stamp leapt ahead: it was the wrong one, and so was the coasting
        f.counters.missing = max(f.counters.missing + STRAYS - int(clock.jump), 0)
        return UNKNOWN
    return float(STRAYS)


@kernel
def _note_overdue(f: Memory, delay: float) -> None:
    clock = f.clock
    clock.overdue, clock.lag = clock.overdue + 1, max(clock.lag, delay)
    if clock.overdue == STRAYS and clock.source == TIME:
        report(f, LATE_CHANNEL, clock.laggard, clock.lag)


@inlined
def _follow(f: Memory, elapsed: float) -> float:
    """Return the periods to move on: those of the grid if the stamps lie around one, and otherwise their own."""
    clock, continuous = f.clock, f.system.continuous
    timing = GRID if clock.source == COUNTER else f.settings.timing
    expected = clock.scatter
    ticks, residual = _lock(f, elapsed, timing == GRID)
    # After a gap, a sensor may start again out of step.
    stepped = ticks > 1 and residual**2 > 16 * expected + SAME**2 and clock.followed > MEMORY
    if timing == EXACT or (timing == AUTO and (clock.uneven or (stepped and continuous))):
        periods = max(elapsed - clock.ahead, 0.0)
    elif timing == AUTO and abs(clock.drift) > ON_RATE[0 if continuous else 1]:
        periods = ticks * (1 + clock.drift) if continuous else max(elapsed - clock.ahead, 0.0)
    else:
        clock.ahead, clock.regular = clock.phase, ticks > 0
        return ticks
    whole = float(math.floor(periods + SAME))
    periods = whole if abs(periods - whole) < SAME**2 or whole > FAR or not continuous else periods
    clock.ahead += periods - elapsed
    clock.regular = periods == whole > 0 and not (continuous and clock.uneven)
    return periods


@inlined
def _lock(f: Memory, elapsed: float, steady: bool) -> tuple[float, float]:
    """Find the grid's tick for a stamp, and move the grid toward it. Return the ticks passed and the residual."""
    clock, y = f.clock, f.work.y
    due, repeated, first = (elapsed - clock.phase) / (1 + clock.drift), False, -1
    for j in range(len(y)):
        if not math.isnan(y[j]):
            repeated, first = repeated or clock.ticked[j] != 0, j if first < 0 else first
    repeated = repeated or first < 0
    # One period is likeliest, by as far as the stamps have strayed: assume the worst until they have shown better.
    clock.followed += 1
    slack = min(max(3 * math.sqrt(clock.scatter) + 2 / clock.followed, 0.5), 0.9)
    ticks = max(float(math.floor(due + 0.5)), 0.0)
    if (repeated and (abs(due - 1) < slack or (steady and due < 1))) or 1 < due < 1 + slack:
        ticks = 1.0
    residual = max(due - ticks, -1.0)
    # Stamps that are declared to lie on a grid take it along, as far as each residual resembles the one before.
    carried = steady * (2 - clock.roughness / clock.scatter) if clock.scatter else 0.0
    clock.phase = (min(max(PULL * ticks, PULL, carried, 1 / (1 + clock.followed)), 1.0) - 1) * residual
    clock.drift = min(max(clock.drift + PULL**2 / 4 * residual / max(ticks, 1.0), -ON_PERIOD), ON_PERIOD)

    share, change = 1 / min(clock.followed, MEMORY), residual - clock.residual[max(first, 0)]
    clock.scatter += share * (residual**2 - clock.scatter)
    clock.roughness += share * (change**2 - clock.roughness)
    clock.odd += share * ((ticks > 1 or (ticks == 0 and repeated)) - clock.odd)
    for j in range(len(y)):
        clock.ticked[j] &= ticks == 0
        clock.residual[j] = clock.residual[j] if math.isnan(y[j]) else residual
    leeway = 0.5 if clock.uneven else 1.0  # so that it does not flap
    wandering = clock.scatter > leeway * WANDERING * clock.roughness * (1 + MEMORY / 2 / clock.followed) + SAME**2
    clock.uneven = wandering or clock.scatter * clock.odd > leeway * UNEVEN
    return ticks, residual


@inlined
def _survey(f: Memory, t: float) -> None:
    """Collect intervals within channels."""
    clock, interval = f.clock, math.inf
    for j in range(len(f.work.y)):
        if not math.isnan(f.work.y[j]):
            if abs(t - clock.survey_last[j]) < interval:
                interval = abs(t - clock.survey_last[j])
            clock.survey_last[j] = t
    if interval < math.inf:
        clock.intervals[clock.surveyed] = interval
        clock.surveyed += 1
        if clock.surveyed == len(clock.intervals):
            _judge_period(f)


@kernel
def _judge_period(f: Memory) -> None:
    """Report once if the surveyed intervals are not the model's period, where that matters."""
    clock, intervals, dt, fitting = f.clock, f.clock.intervals, f.system.dt, 0
    for k in range(len(intervals)):
        fitting += abs(intervals[k] - dt) < ON_PERIOD * dt
    # A few fitting intervals are chance; more show a right period with many samples lost.
    wrong, timed = fitting < len(intervals) // 10, clock.source == TIME and f.settings.timing != GRID
    rounded, followed = timed and (clock.uneven or abs(clock.drift) > ON_RATE[1]), timed and f.system.continuous
    clock.surveyed = 0
    if not (wrong or (rounded and not followed)):
        return
    for k in range(len(intervals)):  # an insertion sort
        slot, interval = k, intervals[k]
        while slot and intervals[slot - 1] > interval * (1 + SAME):
            intervals[slot], slot = intervals[slot - 1], slot - 1
        intervals[slot] = interval
    median = intervals[len(intervals) // 2]
    wrong &= abs(median - dt) > ON_PERIOD * dt
    even = intervals[3 * len(intervals) // 4] < (1 + ON_PERIOD) * intervals[len(intervals) // 4]
    if wrong and even if followed else wrong or rounded:
        clock.surveyed = -1
        report(f, PERIOD_MISMATCH, FOLLOWED if followed else ROUNDED if rounded else ON_GRID, median)
