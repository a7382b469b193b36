"""What a filter reports beside its estimates."""

from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.memory import Memory

REJECTED_UPDATE, NOISE_CHANGE, REACQUIRED, CLOCK_RESET, PERIOD_MISMATCH = range(5)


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
