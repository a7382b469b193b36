"""From time stamps or sample counters to whole periods.

Stamps are compared with a sampling grid that follows them, slowly if they scatter around a steady clock and at once
if the clock itself wanders. So jitter of nearly half a period makes no false gap.
"""

import math

from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.events import CLOCK_RESET, PERIOD_MISMATCH, report
from streamkf.kernels.memory import Memory

UNSTAMPED, TIME, COUNTER = range(3)
LATE = 0.0
UNKNOWN = math.inf  # the periods that have passed, when a stamp turns out to have been wrong

STRAYS = 5  # this many late stamps in order are a clock that was reset
FIRST_JITTER = 0.3  # periods; assume the worst until the stamps have shown better
JITTER_MEMORY = 1 / 32
GAP_AT = 3.5  # times the mean jitter, within the bounds below
GAP_BOUNDS = 0.5, 0.9  # periods late
FIRST_AGILITY, LEAST_AGILITY, AGILITY_STEP = 0.3, 0.05, 0.01
ON_PERIOD = 0.15  # an interval this close to the period fits it
FEW = 3  # fewer fitting intervals in a survey are chance; more show a right period with many samples lost


@kernel
def periods_since_last(f: Memory, t: float, seq: float) -> float:
    """Return how many periods this sample comes after the last: 1 without a gap, LATE or UNKNOWN."""
    clock, stamp, period, source = f.clock, seq, 1.0, COUNTER
    if not math.isnan(t) and clock.surveyed >= 0:
        _survey(f, t)
    if math.isnan(seq):
        stamp, period, source = t, f.system.dt, TIME
    if math.isnan(stamp):
        clock.phase += 1
        return 1.0
    if source != clock.source:
        clock.source, clock.agility, clock.jitter = source, FIRST_AGILITY, FIRST_JITTER
        periods, clock.phase = 1.0, 0.0
    elif stamp > clock.last:
        periods = _follow(f, (stamp - clock.last) / period - clock.phase)
    else:
        clock.strays = clock.strays + 1 if clock.strays and stamp > clock.stray else 1
        clock.stray = stamp
        if clock.strays < STRAYS:
            return LATE
        report(f, CLOCK_RESET, source, stamp - clock.last)
        # If the last stamp leapt ahead, it was the wrong one, and so was the coasting that it caused.
        periods, clock.phase = float(STRAYS), 0.0
        if clock.jump > 2 * STRAYS:
            periods = UNKNOWN
            f.counters.missing += STRAYS - int(clock.jump)
    clock.last, clock.strays = stamp, 0
    clock.jump = 1.0 if periods == UNKNOWN else periods
    return periods


@kernel
def _follow(f: Memory, elapsed: float) -> float:
    """Round the periods elapsed on the grid, and move the grid toward the stamp."""
    clock = f.clock
    tolerance = min(max(GAP_AT * clock.jitter, GAP_BOUNDS[0]), GAP_BOUNDS[1])
    elapsed = min(elapsed, 2.0**52)
    periods = 1.0 if elapsed < 1 + tolerance else float(math.floor(elapsed + 0.5))
    offset = max(elapsed - periods, -1.0)
    trend = AGILITY_STEP if offset * clock.offset > 0 else -AGILITY_STEP
    clock.agility = min(max(clock.agility + trend, LEAST_AGILITY), 1.0)
    clock.jitter += JITTER_MEMORY * (abs(offset) - clock.jitter)
    clock.offset, clock.phase = offset, (clock.agility - 1) * offset
    return periods


@kernel
def _survey(f: Memory, t: float) -> None:
    """Collect intervals between stamps, and report once if their median is not the model's period."""
    clock, intervals, dt = f.clock, f.clock.intervals, f.system.dt
    if clock.surveyed:
        interval, slot = abs(t - clock.survey_last), clock.surveyed - 1
        while slot and intervals[slot - 1] > interval:
            intervals[slot] = intervals[slot - 1]
            slot -= 1
        intervals[slot] = interval
    clock.survey_last = t
    clock.surveyed += 1
    if clock.surveyed > len(intervals):
        fitting, median = 0, intervals[len(intervals) // 2]
        for k in range(len(intervals)):
            fitting += abs(intervals[k] - dt) < ON_PERIOD * dt
        clock.surveyed = 1
        if fitting < FEW and abs(median - dt) > ON_PERIOD * dt:
            report(f, PERIOD_MISMATCH, TIME, median)
            clock.surveyed = -1
