"""What a filter reports beside its estimates. Any kernel may count or report."""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.record import Array, Record, Wholes, real, whole

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

REJECTED_UPDATE, NOISE_CHANGE, REACQUIRED, CLOCK_RESET, PERIOD_MISMATCH, LATE_CHANNEL, STUCK_SENSOR = range(7)
ON_GRID, FOLLOWED, ROUNDED = range(3)  # what is done with stamps whose period is not the model's


class Counters(Record):
    """See `Stats`."""

    samples: int = whole()
    updates: int = whole()
    rejected_updates: int = whole()
    outliers: int = whole()
    missing: int = whole()
    late: int = whole()
    changes: int = whole()
    restarts: int = whole()


class Events(Record):
    """A ring of the newest events."""

    written: int = whole()
    read: int = whole()
    kind: Wholes = whole("events")
    sample: Wholes = whole("events")
    channel: Wholes = whole("events")
    value: Array = real("events")


@kernel
def report(f: Memory, kind: int, channel: int, value: float) -> None:
    """Add an event to the ring, over the oldest if nobody has read that."""
    events = f.events
    slot = events.written % len(events.kind)
    events.kind[slot] = kind
    events.sample[slot] = f.counters.samples
    events.channel[slot] = channel
    events.value[slot] = value
    events.written += 1
    f.counters.changes += kind == NOISE_CHANGE
    f.counters.restarts += kind == REACQUIRED
    f.counters.rejected_updates += kind == REJECTED_UPDATE
