"""Outlier rejection that learns whether a channel's large errors tend to be real."""

import math

from streamkf.kernels.jit import inlined, kernel
from streamkf.kernels.memory import Memory

NARROWEST = 5.0  # standard deviations: Gaussian noise goes beyond once in 1.7 million samples
WIDEN = 1.5  # after a rejected error that the next sample bears out
NARROW = 1.2  # after one that it does not
MEMORY = 5000.0  # samples in which a widened gate returns most of the way
DOUBT = 8.0  # samples: a variance from this few doubles the gate, as Student's t has wider tails
PATIENCE = 8  # rejections in a row after which the signal, not the filter, is believed


@inlined
def all_pass(f: Memory) -> bool:
    """Tell whether every channel is inside its gate, with no earlier rejection left to judge."""
    passed = True
    for j in range(len(f.work.z)):
        passed &= (abs(f.work.z[j]) <= f.gate.limit[j]) & (f.gate.run[j] == 0)
    return passed


@kernel
def judge_suspects(f: Memory) -> None:
    """Widen a gate if the error that it has just rejected is still there, and narrow it if not."""
    gate, work = f.gate, f.work
    for j in range(len(work.e)):
        if work.present[j] and gate.run[j] == 1:
            real = work.e[j] / gate.suspect[j] > 0.5
            gate.width[j] = gate.width[j] * WIDEN if real else max(gate.width[j] / NARROW, NARROWEST)
    set_limits(f)


@kernel
def worst_channel(f: Memory) -> int:
    """Return -1 if all pass, or else the channel that is furthest from what the others and the past say of it."""
    work, W = f.work, f.work.W
    passed, worst, furthest = True, -1, 0.0
    for j in range(len(W)):
        passed &= abs(work.z[j]) <= f.gate.limit[j]
        weighted, precision = 0.0, 0.0
        for k in range(j, len(W)):
            weighted += W[k, j] * work.z[k]
            precision += W[k, j] ** 2
        distance = abs(weighted) / math.sqrt(precision) / f.gate.limit[j]
        if work.present[j] and distance > furthest:
            worst, furthest = j, distance
    return -1 if passed else worst


@kernel
def set_limits(f: Memory) -> None:
    """Open each gate as far as the doubt about its channel's variance requires."""
    for j in range(len(f.gate.limit)):
        known = f.settings.gated and not f.spread.warming[j]
        f.gate.limit[j] = f.gate.width[j] * (1 + DOUBT / f.spread.evidence[j]) if known else math.inf


@kernel
def relax(f: Memory) -> None:
    """Let widened gates close again, by the samples that the window has just counted."""
    for j in range(len(f.gate.width)):
        f.gate.width[j] = NARROWEST + (f.gate.width[j] - NARROWEST) / (1 + f.window.seen[j] / MEMORY)
    set_limits(f)
