"""Whether a nonlinear model's filter has diverged.

The errors' size against the learned noise cannot tell, since that noise grows to fit any errors. The readings'
own spread can: a sound prediction is nearer to a reading than the readings are to their mean, or to each other.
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
RECENT = 30.0  # readings behind the share of misses
DIGITS = 1e-9  # of a reading: a smaller error is none


class Divergence(Record):
    """For each channel."""

    count: Array = real("channels")
    mean: Array = real("channels")  # of the readings
    variance: Array = real("channels")
    last: Array = real("channels")
    change: Array = real("channels")  # their mean squared change
    missed: Array = real("channels")  # the recent share of errors beyond that


@kernel
def judge(f: Memory) -> None:
    """Count the sample that has just been answered."""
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
        if f.settings.wrap[j]:  # a prediction that knows nothing of an angle is then too far three times in four
            spread = min(spread, (f.settings.wrap[j] / 8 / FAR) ** 2)
        least = quantum(f, j) + DIGITS * abs(y)
        missed = spread > 0 and e > FAR * math.sqrt(spread) + least
        own.missed[j] += (missed - own.missed[j]) / RECENT
