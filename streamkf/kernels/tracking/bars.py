"""A floor under the error bars, which needs no model.

Where the model's order is too low, the likelihood drives r to zero, and the estimate is the reading with a bar that is
far too thin. The r that is safe for the estimate is the smallest that the readings allow, and the r that is safe for
the bar is the largest. High differences of evenly spaced readings bound that, since a smooth signal drops out of them:

    r ≤ median((Δᵈy)²) / (0.455 C(2d, d))        for d = 2, 4 and 8

An estimate that takes a share K of each reading has at least K² r of that in its error.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import difference, dot
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, real
from streamkf.kernels.tracking.readings import SMALLEST

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

ORDERS = 2, 4, 8
SPREADS = tuple(0.455 * math.comb(2 * order, order) for order in ORDERS)  # the medians for r = 1
NUDGE = 0.04  # the step of a running median, as a share of itself
UNEVEN = 0.1  # the change of interval at which differences start again
RECENT = 4.0  # readings behind K


class Floor(Record):
    """For each channel."""

    differences: Array = real("m", "orders")  # Δᵈy for each d from 0
    medians: Array = real("m", "orders")
    counts: Array = real("m", "orders")  # the differences behind each median
    depth: Array = real("m")  # evenly spaced readings in a row
    interval: Array = real("m")
    before: Array = real("m")  # running means of the squared distance from the reading, before the update
    after: Array = real("m")  # and after it


@kernel
def write_bars(f: Memory, variance: Array, out: Array) -> None:
    """Write the standard deviation of each state, given the filter's own `variance`."""
    floor, work = f.floor, f.work
    for i in range(len(f.track.x)):
        out[i] = variance[i]
    for j in range(len(work.y) * (f.settings.learns_cov and not (work.own_H or f.readings.rated))):
        if work.present[j] and not f.readings.run[j]:
            _note_reading(f, j)
        r = math.inf
        for order in ORDERS:
            r = min(r, floor.medians[j, order]) if floor.counts[j, order] else r
        taken = 1 - math.sqrt(floor.after[j] / floor.before[j])
        for i in range(
            len(f.track.x) * (taken > 0 and r < math.inf and not f.system.redundant[f.system.channel_block[j]])
        ):
            least = r * (taken * f.system.rest[j, i]) ** 2 * f.system.still[j]
            out[i] = least if least > out[i] else out[i]
    for i in range(len(f.track.x)):
        out[i] = math.sqrt(out[i])


@inlined
def _note_reading(f: Memory, j: int) -> None:
    floor, y = f.floor, f.work.y[j]
    left = y - dot(f.system.H[j], f.track.filtered)
    floor.before[j] += (f.work.e[j] ** 2 - floor.before[j]) / RECENT + SMALLEST**2
    floor.after[j] += (left * left - floor.after[j]) / RECENT + SMALLEST**2
    interval = (f.counters.samples - f.readings.heard[j]) * (f.clock.jump or 1.0)
    even = abs(interval - floor.interval[j]) <= UNEVEN * interval or f.readings.repeats[j] > UNEVEN
    floor.depth[j], floor.interval[j] = floor.depth[j] + 1 if even else 2.0, interval
    difference(floor.differences[j], y)
    for k in range(len(ORDERS)):
        order = ORDERS[k]
        if floor.depth[j] > order + 1:
            floor.counts[j, order] += 1
            square, median = floor.differences[j, order] ** 2 / SPREADS[k], floor.medians[j, order]
            step = 1 + max(NUDGE, 1 / floor.counts[j, order])
            floor.medians[j, order] = (median * step if square > median else median / step) if median else square
