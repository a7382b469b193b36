"""The linear model that stands for a nonlinear one during one sample. Every filter of the bank gets the same.

    x ← moved + A (x - around)        y = expected + H (x - moved)

`around` is the last estimate. Python calls the user's functions at `points`, and the differences give A and H.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import assign, clear, dot, multiply
from streamkf.kernels.bank.ladder import sensor_variance
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, child, padded, real, whole
from streamkf.kernels.compiler.simd import LANES, cells, lane
from streamkf.kernels.tracking.readings import LARGEST
from streamkf.kernels.tracking.unwinding import MOST_TURNS

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

PROBE = 1e-3  # of a state's deviation: the error of a difference is then that share of the linearisation's own
FINEST = 1e-10  # of a state's size: a shorter step would leave a difference too few digits
STEEP = 0.1  # of a deviation: a value that changes by more within one step may have jumped, as an angle does
BOLD = 3.0  # a sensor's deviations: a correction by more is checked against `read` itself
BROKEN = 0.1  # of a correction: what H may promise and not keep, beside the sensor's noise
SIGHTS = 64  # different extras under one stamp, among which a duplicate is recognised


def tangent_sizes(n: int, m: int, p: int, g: int, extras: int) -> dict[str, int]:
    """Return the further sizes of a nonlinear model's `Memory`. In any other they are 0."""
    sizes = {"states": n, "channels": m, "sources": g, "extras": extras, "sights": SIGHTS * (extras > 0)}
    return sizes | {"points": n + 1, "sample": 2 * m + p + 2 + extras, "rungs": LANES}


class Probes(Record):
    """The sample in hand, and the calls of the user's functions. Scratch."""

    sample: Array = real("sample")  # [y, u, t, seq, accuracy, extra]
    periods: float = real()  # since the last sample
    span: float = real()  # those of them that the state still has to be moved by
    points: Array = real("points", "states")  # a state, and then that with a step in each entry
    moves: Array = real("points", "states")  # what the two functions made of those
    reads: Array = real("points", "channels")
    around: Array = real("states")
    moved: Array = real("states")
    At: Array = padded("states", "states")  # over the whole span
    U: Array = padded("sources", "states", "states")
    piece: Array = padded("states", "states")
    product: Array = padded("states", "states")


class Tangent(Record):
    """What is kept from one sample to the next."""

    deviation: Array = real("states")  # of the last prediction
    sensor: Array = real("channels")  # the deviation of each one's noise
    At: Array = real("states", "states")  # the last A, for one period
    H: Array = real("channels", "states")  # each channel's last row
    extra: Array = real("extras")  # the last that came with a reading
    next: Array = real("states")  # the estimate, one period on
    sighted: int = whole()  # extras so far under the newest stamp,
    sights: Array = real("sights", "extras")  # which they were,
    heard: Array = real("sights", "channels")  # and each channel's newest stamp with each


@kernel
def set_points(f: Memory, x: Array) -> None:
    """Lay out the points around a state."""
    points = f.probes.points
    for i in range(len(x)):
        for k in range(len(points)):
            points[k, i] = x[i]
        points[1 + i, i] += max(PROBE * f.tangent.deviation[i], FINEST * abs(x[i])) or FINEST


@inlined
def _slope(points: Array, values: Array, i: int, j: int) -> float:
    return float((values[1 + i, j] - values[0, j]) / (points[1 + i, i] - points[0, i]))


@kernel
def _is_smooth(values: Array, j: int, deviation: float) -> bool:
    smooth = abs(values[0, j]) < LARGEST
    for k in range(1, len(values)):
        smooth &= abs(values[k, j] - values[0, j]) <= STEEP * deviation
    return bool(smooth)


@kernel
def begin_moves(f: Memory, x: Array) -> None:
    """Start from a state that has not moved."""
    probes = f.probes
    clear(probes.At)
    for source in range(len(probes.U)):
        clear(probes.U[source])
    for i in range(len(x)):
        probes.around[i], probes.moved[i], probes.At[i, i] = x[i], x[i], 1.0
    set_points(f, x)


@kernel
def take_moves(f: Memory, periods: float, checked: bool) -> bool:
    """Add one piece of the span. Return False, and do nothing, if Python should check the values first."""
    probes, Gt, n = f.probes, child(f, 0).plant.Gt, len(f.probes.around)
    for j in range(n * (not checked)):
        if not _is_smooth(probes.moves, j, (probes.points[1 + j, j] - probes.points[0, j]) / PROBE):
            return False
    for i in range(n):
        probes.moved[i] = probes.moves[0, i]
        for j in range(n):
            probes.piece[i, j] = _slope(probes.points, probes.moves, i, j)
            if periods > 0.1:  # a shorter move shows too little of a whole one
                f.tangent.At[i, j] = (i == j) + (probes.piece[i, j] - (i == j)) / periods
    multiply(probes.product, probes.At, probes.piece)
    assign(probes.At, 1.0, probes.product)
    for source in range(len(probes.U)):
        U = probes.U[source]
        multiply(probes.product, U, probes.piece)
        multiply(U, probes.piece.T, probes.product)
        for i in range(n):
            for j in range(n):
                U[i, j] += periods * Gt[source, i] * Gt[source, j]
    set_points(f, probes.moved)
    return True


@kernel
def take_reads(f: Memory, checked: bool) -> bool:
    """Find H for the channels that have a reading. Return False if Python should check the values first."""
    probes, work, m = f.probes, f.work, len(f.work.y)
    for j in range(m):
        if not math.isnan(probes.sample[j]):
            steep = min(f.tangent.sensor[j], f.settings.wrap[j] or f.tangent.sensor[j])
            if not (checked or _is_smooth(probes.reads, j, steep)):
                return False
            for i in range(len(probes.around)):
                f.tangent.H[j, i] = _slope(probes.points, probes.reads, i, j)
            work.offset[j] = probes.reads[0, j] - dot(f.tangent.H[j], probes.points[0])
    for k in range(len(f.tangent.extra)):
        f.tangent.extra[k] = probes.sample[len(probes.sample) - len(f.tangent.extra) + k]
    return True


@inlined
def _correction(f: Memory, j: int) -> float:
    """Return the change of a channel's reading that the update stands for, in the sensor's deviations."""
    h = f.tangent.H[j]
    return float(abs(dot(h, f.track.filtered) - dot(h, f.probes.moved)) / _sensor(f, j))


@inlined
def _sensor(f: Memory, j: int) -> float:
    block = child(f, 0)
    variance = sensor_variance(block, j) / lane(block.filters.precision, block.weights.lead)
    return float(math.sqrt(variance) * f.readings.deviation[j])


@kernel
def note_deviations(f: Memory) -> None:
    """Keep the deviations by which the next steps are measured."""
    block = child(f, 0)
    P, lead = cells(block.filters.P), block.weights.lead
    for i in range(len(f.tangent.deviation)):
        f.tangent.deviation[i] = math.sqrt(max(P[i, i, lead] / lane(block.filters.precision, lead), 0.0))
    for j in range(len(f.tangent.sensor)):
        f.tangent.sensor[j] = _sensor(f, j)


@kernel
def is_bold(f: Memory) -> bool:
    """Tell whether the update has gone so far that H may not hold."""
    bold = False
    for j in range(len(f.work.y)):
        bold |= f.work.present[j] != 0 and _correction(f, j) > BOLD
    return bold


@kernel
def has_held(f: Memory) -> bool:
    """Tell whether the first of `probes.reads`, which is for the new estimate, is what H promised."""
    held = True
    for j in range(len(f.work.y)):
        if f.work.present[j]:
            surprise = f.probes.reads[0, j] - f.work.offset[j] - dot(f.tangent.H[j], f.track.filtered)
            held &= abs(_turned(f, j, surprise)) <= max(BROKEN * _correction(f, j), 1.0) * _sensor(f, j)
    return held


@inlined
def _turned(f: Memory, j: int, difference: float) -> float:
    period = f.settings.wrap[j]
    turns = difference / period + 0.5
    return float(difference - period * math.floor(turns) if abs(turns) < MOST_TURNS else difference)
