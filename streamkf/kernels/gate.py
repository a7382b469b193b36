"""Outlier rejection that learns whether a channel's large errors tend to be real.

An error beyond five standard deviations is a suspect. Later samples give the verdict: the signal is still out there,
or it is back. Suspects are rejected until the verdicts say that errors of their size are mostly real.
"""

import math

from streamkf.kernels.jit import inlined, kernel
from streamkf.kernels.memory import Memory
from streamkf.kernels.spread import quantum

UNUSUAL = 5.0  # standard deviations: Gaussian noise goes beyond once in 1.7 million samples
DOUBT = 8.0  # samples: a variance from this few doubles that distance, as Student's t has wider tails
STEPS = 2.0  # of a quantised sensor, which always pass
TRUSTED = 1.25  # two real suspects open the gate,
HEADROOM = 2.0  # to this many times the largest real error
MOST_TRUST = 4.0  # either way, so that a few verdicts can always turn the gate around
MEMORY = 5000.0  # samples in which verdicts fade
PATIENCE = 4.0  # rejections in a row after which the signal is believed: at no trust,
PATIENCE_BOUNDS = 1.0, 8.0  # and at full trust and full distrust


@inlined
def all_usual(f: Memory) -> bool:
    """Tell whether the sample holds no suspect, and none awaits a verdict."""
    usual = True
    for j in range(len(f.work.z)):
        usual &= (abs(f.work.z[j]) <= f.gate.unusual[j]) & (f.gate.suspect[j] == 0)
    return usual


@kernel
def judge_suspects(f: Memory) -> None:
    """Rule on each earlier suspect, except where a run of rejections goes on."""
    gate, work = f.gate, f.work
    for j in range(len(work.e)):
        if work.present[j] and gate.suspect[j] and not (gate.run[j] and abs(work.z[j]) > gate.limit[j]):
            rule(f, j, (work.e[j] + gate.taken[j]) / gate.suspect[j] > 0.5)
    set_limits(f)


@kernel
def rule(f: Memory, j: int, real: bool) -> None:
    """Record the verdict on a channel's suspect."""
    gate = f.gate
    gate.trust[j] = min(max(gate.trust[j] + (1.0 if real else -1.0), -MOST_TRUST), MOST_TRUST)
    if real:
        gate.largest[j] = max(gate.largest[j], abs(gate.suspect[j]))
    gate.suspect[j] = 0.0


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
        distance = abs(weighted) / math.sqrt(precision)
        if work.present[j] and distance > furthest and distance > min(f.gate.limit[j], 1e300) / len(W):
            worst, furthest = j, distance
    return -1 if passed else worst


@kernel
def hold_back(f: Memory, j: int) -> bool:
    """Reject a channel's reading. Return False instead if too many in a row have been."""
    gate = f.gate
    if gate.run[j] >= min(max(PATIENCE - 2 * gate.trust[j], PATIENCE_BOUNDS[0]), PATIENCE_BOUNDS[1]) - 0.5:
        return False
    if not gate.suspect[j]:
        gate.suspect[j], gate.taken[j] = f.work.e[j], 0.0
    gate.run[j] += 1
    f.work.present[j] = False
    return True


@kernel
def note_suspects(f: Memory) -> None:
    """Remember the suspects that the gate let through, and how far they moved the prediction."""
    gate, work = f.gate, f.work
    for j in range(len(work.e)):
        if work.present[j] and abs(work.z[j]) > gate.unusual[j]:
            gate.suspect[j], gate.taken[j] = work.e[j], 0.0
            for i in range(len(f.track.x)):
                gate.taken[j] += f.system.H[j, i] * work.Gt[j, i] * work.e[j]


@kernel
def set_limits(f: Memory) -> None:
    """Work out each channel's two thresholds."""
    gate, spread, judged = f.gate, f.spread, f.settings.gated or f.settings.learns_gain
    for j in range(len(gate.limit)):
        unusual = UNUSUAL * (1 + DOUBT / spread.evidence[j])
        gate.unusual[j] = unusual if judged and not spread.warming[j] else math.inf
        allowed = max(STEPS * quantum(f, j), HEADROOM * gate.largest[j] if gate.trust[j] > TRUSTED else 0.0)
        gate.limit[j] = max(gate.unusual[j], allowed / spread.C[j, j]) if f.settings.gated else math.inf


@kernel
def relax(f: Memory) -> None:
    """Let verdicts fade, by the samples that the window has just counted."""
    for j in range(len(f.gate.trust)):
        f.gate.trust[j] /= 1 + f.window.seen[j] / MEMORY
        f.gate.largest[j] /= 1 + f.window.seen[j] / MEMORY
    set_limits(f)
