"""Outlier rejection that learns whether a channel's large errors tend to be real.

An error beyond five standard deviations is a suspect. Later samples give the verdict: the signal is still out there,
or it is back. Suspects are rejected until the verdicts say that errors of their size are mostly real.
"""

import math

from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.learning.changes import change_variance, is_settled, isolate, reconsider, reset_channel
from streamkf.kernels.learning.spread import quantum, warm_up
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.track import acquire, lose, shift, whiten

UNUSUAL = 5.0  # standard deviations: Gaussian noise goes beyond once in 1.7 million samples
DOUBT = 8.0  # samples: a variance from this few doubles that distance, as Student's t has wider tails
STEPS = 2.0  # of a quantised sensor, which always pass
TRUSTED = 1.25  # two real suspects open the gate,
HEADROOM = 2.0  # to this many times the largest real error
MOST_TRUST = 4.0  # either way, so that a few verdicts can always turn the gate around
MEMORY = 5000.0  # samples in which verdicts fade
PATIENCE = 4.0  # rejections in a row after which the signal is believed: at no trust,
PATIENCE_BOUNDS = 1.0, 8.0  # and at full trust and full distrust
AGREEMENT = 0.95  # the share of a run's squared errors that its mean explains, if the signal has made a step
AFTERMATH = 50  # samples after a step in which another one shows that more than the level had changed
LOUDEST = 1e200  # the largest factor by which a variance changes at once


@inlined
def all_usual(f: Memory) -> bool:
    """Tell whether the sample holds no suspect, and none awaits a verdict."""
    usual = True
    for j in range(len(f.work.z)):
        usual &= (abs(f.work.z[j]) <= f.gate.unusual[j]) & (f.gate.suspect[j] == 0)
    return usual


@kernel
def screen(f: Memory) -> None:
    """Take the outliers out of the sample in hand, and leave the rest whitened."""
    work = f.work
    for j in range(len(work.e)):
        if work.present[j] and abs(work.e[j]) > f.gate.unusual[j] * math.sqrt(work.variance[j]):
            _challenge(f, j)
    whiten(f)
    # Channels that pass one by one may still contradict each other.
    for _ in range(2 * len(work.e)):
        j = _worst_channel(f)
        if j < 0 or not (isolate(f, f.system.channel_block[j]) or _challenge(f, j)):
            break
        whiten(f)


@kernel
def _challenge(f: Memory, j: int) -> bool:
    """Reject a suspect, or let it in. Return False if nothing had to be done."""
    gate, e = f.gate, f.work.e[j]
    trusted = HEADROOM * gate.largest[j] if gate.trust[j] > TRUSTED else 0.0
    if not f.settings.gated or abs(e) <= max(STEPS * quantum(f, j), trusted):
        # An error far larger than those that the links were learned on would shake the other blocks.
        return isolate(f, f.system.channel_block[j])
    if not gate.run[j]:
        gate.total[j] = gate.sizes[j] = gate.squares[j] = 0.0
    if not gate.suspect[j]:
        gate.suspect[j], gate.taken[j] = e, 0.0
    gate.run[j] += 1
    gate.total[j] += e
    gate.sizes[j] += abs(e)
    gate.squares[j] += e * e
    if gate.run[j] - 0.5 < min(max(PATIENCE - 2 * gate.trust[j], PATIENCE_BOUNDS[0]), PATIENCE_BOUNDS[1]):
        f.work.present[j] = False
    else:
        _give_in(f, j)
    return True


@kernel
def _give_in(f: Memory, j: int) -> None:
    """Believe a run of rejected readings. Their pattern says what has happened."""
    gate, b, e = f.gate, f.system.channel_block[j], f.work.e[j]
    run, total, squares = gate.run[j], gate.total[j], gate.squares[j]
    level = total * total > AGREEMENT * run * squares
    growing = abs(total) == gate.sizes[j] and abs(e) * run > abs(total)
    isolate(f, b)
    if level or growing or not f.settings.learns_cov:
        gate.suspect[j] = e
        _rule(f, j, True)
        if level and f.counters.samples >= gate.shifted[j]:
            gate.shifted[j] = f.counters.samples + AFTERMATH
            shift(f, j)
        else:
            _start_over(f, j)
    else:  # errors on all sides are louder noise, and the state is as good as it was
        change_variance(f, j, min(squares / run / f.work.variance[j], LOUDEST))
        gate.suspect[j], f.window.spoiled = 0.0, True
    set_thresholds(f)
    whiten(f)


@kernel
def _start_over(f: Memory, j: int) -> None:
    """Find the state and the variances of a channel's block again."""
    b = f.system.channel_block[j]
    lose(f, b)
    reset_channel(f, j)
    f.watch.former[j] = f.spread.S[j, j] * is_settled(f, b)
    reconsider(f, b)
    if f.settings.learns_cov:
        warm_up(f, b)
    acquire(f)


@kernel
def _rule(f: Memory, j: int, real: bool) -> None:
    """Record the verdict on a channel's suspect."""
    gate = f.gate
    gate.trust[j] = min(max(gate.trust[j] + (1.0 if real else -1.0), -MOST_TRUST), MOST_TRUST)
    if real:
        gate.largest[j] = max(gate.largest[j], abs(gate.suspect[j]))
    gate.suspect[j] = 0.0


@kernel
def _worst_channel(f: Memory) -> int:
    """Return -1 if all pass, or else the channel that is furthest from what the others and the past say of it."""
    work, W = f.work, f.work.W
    passed, worst, furthest = True, -1, 0.0
    for j in range(len(W)):
        passed &= abs(work.z[j]) <= f.gate.unusual[j]
        weighted, precision = 0.0, 0.0
        for k in range(j, len(W)):
            weighted += W[k, j] * work.z[k]
            precision += W[k, j] ** 2
        distance = abs(weighted) / math.sqrt(precision)
        if work.present[j] and distance > furthest and f.gate.unusual[j] < math.inf:
            worst, furthest = j, distance
    return -1 if passed else worst


@kernel
def judge(f: Memory) -> None:
    """After the update: rule on earlier suspects by the readings that were used, and note new ones among those."""
    gate, work = f.gate, f.work
    for j in range(len(work.e)):
        if work.present[j] and gate.suspect[j]:
            _rule(f, j, (work.e[j] + gate.taken[j]) / gate.suspect[j] > 0.5)
        if work.present[j] and abs(work.z[j]) > gate.unusual[j]:
            gate.suspect[j], gate.taken[j] = work.e[j], 0.0
            for i in range(len(f.track.x)):
                gate.taken[j] += f.system.H[j, i] * work.Gt[j, i] * work.e[j]


@kernel
def set_thresholds(f: Memory) -> None:
    """Say what is unusual for each channel, with room for the doubt about its variance."""
    for j in range(len(f.gate.unusual)):
        judged = (f.settings.gated or f.settings.learns_gain) and not f.spread.warming[j]
        f.gate.unusual[j] = UNUSUAL * (1 + DOUBT / f.spread.evidence[j]) if judged else math.inf


@kernel
def relax(f: Memory) -> None:
    """Let verdicts fade, by the samples that the window has just counted."""
    for j in range(len(f.gate.trust)):
        f.gate.trust[j] /= 1 + f.window.seen[j] / MEMORY
        f.gate.largest[j] /= 1 + f.window.seen[j] / MEMORY
    set_thresholds(f)
