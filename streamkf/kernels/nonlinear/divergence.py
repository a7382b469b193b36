"""Whether a nonlinear model's filter has diverged.

The errors' size against the learned noise cannot tell, since that noise grows to fit any errors. Two things can:

    a prediction that is further from the reading than the readings are from their mean, or from each other
    a correction that does not do what H promised, because `read` bends too much within it
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.bank.ladder import errors_last
from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.record import Array, Record, child, real
from streamkf.kernels.learning.figures import FIGURE_MEMORY
from streamkf.kernels.tracking.readings import quantum

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

FAR = 2.0  # deviations of the readings. With a steady signal, one error in twenty is larger.
BROKEN = 0.3  # of an error, or of the sensor's noise if that is more: what H may promise and not keep
RECENT = 30.0  # readings behind the two shares
DIGITS = 1e-9  # of a reading: a smaller error is none


class Divergence(Record):
    """For each channel."""

    count: Array = real("channels")
    mean: Array = real("channels")  # of the readings
    variance: Array = real("channels")
    last: Array = real("channels")
    change: Array = real("channels")  # their mean squared change
    missed: Array = real("channels")  # the recent shares of the two faults
    broken: Array = real("channels")


@kernel
def judge(f: Memory) -> None:
    """Count the sample that has just been answered. The first of `probes.reads` is now for the estimate."""
    own, work = f.divergence, f.work
    lasting = errors_last(child(f, 0)) or f.readings.rated  # then a sound filter may leave errors large and alike
    for j in range(len(work.y)):
        y, e = f.probes.sample[j], abs(work.e[j])
        if not work.present[j]:
            continue
        own.count[j] = min(own.count[j] + 1, FIGURE_MEMORY)
        apart = y - own.mean[j]
        own.mean[j] += apart / own.count[j]
        own.variance[j] += (apart * (y - own.mean[j]) - own.variance[j]) / own.count[j]
        own.change[j] += ((y - own.last[j]) ** 2 * (own.count[j] > 1) - own.change[j]) / own.count[j]
        own.last[j], spread = y, own.variance[j] if lasting else min(own.variance[j], own.change[j])
        least = quantum(f, j) + DIGITS * abs(y)
        missed = spread > 0 and e > FAR * math.sqrt(spread) + least

        surprise, period = f.probes.reads[0, j] - work.offset[j], f.settings.wrap[j]
        for i in range(len(f.track.filtered)):
            surprise -= f.tangent.H[j, i] * f.track.filtered[i]
        if period and abs(surprise) < 1e6 * period:
            surprise -= period * math.floor(surprise / period + 0.5)
        broken = not abs(surprise) <= BROKEN * max(e, f.tangent.sensor[j]) + least
        own.missed[j] += (missed - own.missed[j]) / RECENT
        own.broken[j] += (broken - own.broken[j]) / RECENT
