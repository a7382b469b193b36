"""The kernels' events, in words."""

import math

import numpy as np

from streamkf.kernels import events as kinds
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.clock import COUNTER
from streamkf.results import Event

HEADROOM = 1.5  # over the longest delay seen, in the `max_delay` that is advised


def drain_events(f: Memory) -> list[Event]:
    """Return the events not yet read, oldest first."""
    ring = f.events
    if ring.read == ring.written:
        return []
    slots = np.arange(max(ring.read, ring.written - len(ring.kind)), ring.written) % len(ring.kind)
    ring.read = ring.written
    rows = zip(*(column[slots].tolist() for column in (ring.kind, ring.sample, ring.channel, ring.value)), strict=True)
    return [_describe(f, *row) for row in rows]


def delay_to_set(lag: float) -> float:
    """Return the `max_delay` that would cover this lag."""
    return float(f"{HEADROOM * lag:.2g}")


def _describe(f: Memory, kind: int, sample: int, where: int, value: float) -> Event:
    if kind == kinds.REJECTED_UPDATE:
        text = "a new gain was rejected as unstable, or too nearly so, and the old one is kept"
        return Event("rejected_update", sample, text, None)
    if kind == kinds.NOISE_CHANGE and (where < 0 or not math.isfinite(value)):
        return Event("noise_change", sample, "the noise changed: another gain now predicts clearly better", None)
    if kind == kinds.NOISE_CHANGE:
        text = f"the noise changed: the innovation variance of channel {where} is about {value:.2g} times what it was"
        return Event("noise_change", sample, text, value)
    if kind == kinds.REACQUIRED:
        channels = ", ".join(map(str, np.flatnonzero(f.system.channel_block == where)))
        text = f"the signal on channel {channels} was lost, to a jump or a long gap, and is taken up where it is now"
        return Event("reacquired", sample, text, None)
    if kind == kinds.STUCK_SENSOR:
        return Event("stuck", sample, f"channel {where} was noisy, and now reads {value:.6g} every time", value)
    if kind == kinds.CLOCK_RESET:
        text = f"{'seq' if where == COUNTER else 't'} went back by {-value:.6g}, and is followed from there"
        return Event("clock_reset", sample, text, value)
    if kind == kinds.LATE_CHANNEL:
        text = f"channel {where} keeps coming up to {value:.3g} s late, and those readings are dropped"
        return Event("late_channel", sample, f"{text}: set max_delay = {delay_to_set(value):g}", delay_to_set(value))
    text = f"the time stamps are {value:.6g} s apart, but the model's period is {f.system.dt:.6g} s"
    if where == kinds.FOLLOWED:
        text += ". The true times are followed; with that period as dt, a constant gain could serve"
    elif where == kinds.ROUNDED:
        text = f"the time stamps are about {value:.6g} s apart, and not on the model's grid of {f.system.dt:.6g} s"
        text += ". A discrete model moves by whole periods: give it the right dt, or use a preset or a continuous model"
    return Event("period_mismatch", sample, text, value)
