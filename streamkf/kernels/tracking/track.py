"""The estimate's update: at the steady gain, or by the exact gap filter.

(L, S) is itself a model of the stream, and the gap filter is its Kalman filter. With o the channels present:

    F = H_o D H_oᵀ + S_oo        G = (A D H_oᵀ + L S_·o) F⁻¹        x = A x + B u + G e_o
    D = (A - G H_o) D (A - G H_o)ᵀ + (L - G) S (L - G)ᵀ
"""

from streamkf.kernels.algebra.linalg import (
    add,
    add_product,
    add_transform,
    assign,
    cholesky,
    clear,
    inner,
    invert_triangle,
    multiply,
    transform,
)
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.events import REACQUIRED, report
from streamkf.kernels.memory import Memory

SETTLED = 1e-12  # tr(Y D), all the excess innovation variance still to come, below which D counts as zero
SETTLED_WHILE_LEARNING = 1e-6  # the gain itself is far less certain than that
COAST = 512  # periods of silence that are stepped through one by one; the rest of a gap is leapt
VAGUEST = 1e6  # times the vague variance: a larger D would leave the next update no digits
STILL_VAGUE = 1e3  # F / S above which a channel's first reading places the state outright
LARGEST_STATE = 1e140  # its square must not overflow


@inlined
def steady_update(f: Memory) -> None:
    """x(t|t) = x + K e and x = A x + B u + L e."""
    track, work = f.track, f.work
    add_transform(track.filtered, track.x, work.e, f.gain.Kt)
    transform(work.n1, track.x, f.system.At)
    add_transform(work.n1, work.n1, track.u, f.system.Bt)
    add_transform(track.x, work.n1, work.e, f.gain.Lt)


@kernel
def whiten(f: Memory) -> None:
    """Find F, W and z for the channels present."""
    work, F = f.work, f.work.mm1
    multiply(work.HD, f.system.H, f.track.D)
    add_product(F, f.spread.S, 1.0, work.HD, f.system.Ht)
    for j in range(len(F)):
        work.variance[j] = max(F[j, j], f.spread.S[j, j])
        F[j, j] = work.variance[j] * work.present[j]
        if not work.present[j]:
            work.e[j] = 0.0
            for k in range(len(F)):
                F[j, k] = F[k, j] = 0.0
    cholesky(work.mm2, F)
    invert_triangle(work.W, work.mm2)
    for j in range(len(F)):
        total = 0.0
        for k in range(j + 1):
            total += work.W[j, k] * work.e[k]
        work.z[j] = total


@kernel
def gap_update(f: Memory) -> None:
    """Update x and D with the channels that `whiten` has prepared."""
    system, track, work, S = f.system, f.track, f.work, f.spread.S
    inverse, cross, gain = work.mm1, work.mn1, work.mn2
    multiply(inverse, work.W.T, work.W)
    add_product(cross, work.HD, 1.0, S, f.gain.Kt)
    multiply(gain, inverse, cross)
    add_transform(track.filtered, track.x, work.e, gain)
    if f.settings.error_bars:
        for i in range(len(track.x)):
            work.excess[i] = track.D[i, i]
            for j in range(len(S)):
                work.excess[i] -= gain[j, i] * cross[j, i]

    multiply(cross, work.HD, system.At)
    add_product(cross, cross, 1.0, S, f.gain.Lt)
    multiply(work.Gt, inverse, cross)
    transform(work.n1, track.x, system.At)
    add_transform(work.n1, work.n1, track.u, system.Bt)
    add_transform(track.x, work.n1, work.e, work.Gt)

    closed_t, Et = work.nn1, work.mn1
    add_product(closed_t, system.At, -1.0, system.Ht, work.Gt)
    multiply(work.nn2, track.D, closed_t)
    multiply(track.D, closed_t.T, work.nn2)
    add(Et, f.gain.Lt, -1.0, work.Gt)
    multiply(work.mn2, S, Et)
    add_product(track.D, track.D, 1.0, Et.T, work.mn2)
    track.steady = False


@inlined
def honour_exact_readings(f: Memory) -> None:
    """Let x(t|t) agree with the channels whose noise does not show.

    A learned K is off by about 1 / √N, which would leave the estimate far worse than such a sensor's own reading.
    """
    system, filtered = f.system, f.track.filtered
    for j in range(len(f.work.y)):
        if f.learner.exact[j] and f.work.present[j]:
            residual = f.work.y[j]
            for i in range(len(filtered)):
                residual -= system.H[j, i] * filtered[i]
            for i in range(len(filtered)):
                filtered[i] += system.rest[j, i] * residual


@kernel
def settle(f: Memory) -> None:
    """Return to the steady gain once D no longer matters."""
    if abs(inner(f.gain.Y, f.track.D)) < (SETTLED_WHILE_LEARNING if f.settings.learns_gain else SETTLED):
        clear(f.track.D)
        f.track.steady = True
        for j in range(len(f.spread.sparse)):
            f.spread.sparse[j] = 1.0


@kernel
def leap(f: Memory, periods: float) -> None:
    """Coast through any number of missing samples, in time that grows with the number's logarithm."""
    track, work = f.track, f.work
    power, noise, push, spare = work.nn1, work.nn2, work.n1, work.nn3  # what 1, 2, 4, ... periods do
    assign(power, 1.0, f.system.At)
    multiply(work.mn1, f.spread.S, f.gain.Lt)
    multiply(noise, f.gain.Lt.T, work.mn1)
    transform(push, track.u, f.system.Bt)
    left = int(periods)
    while left:
        if left & 1:
            add_transform(work.n2, push, track.x, power)
            for i in range(len(push)):
                track.x[i] = work.n2[i]
            multiply(spare, track.D, power)
            add_product(track.D, noise, 1.0, power.T, spare)
        add_transform(work.n2, push, push, power)
        for i in range(len(push)):
            push[i] = work.n2[i]
        multiply(spare, noise, power)
        add_product(noise, noise, 1.0, power.T, spare)
        multiply(spare, power, power)
        assign(power, 1.0, spare)
        left >>= 1
    for b in range(len(track.silent)):
        track.silent[b] = max(track.silent[b], COAST + 1)
    keep_finite(f)


@kernel
def keep_finite(f: Memory) -> None:
    """Hold D below its cap, and give up on a block that has overflowed or coasted beyond all knowledge."""
    system, track = f.system, f.track
    for i in range(len(track.x)):
        b = system.state_block[i]
        size = track.D[i, i] / (VAGUEST * system.vague[i] * f.spread.coarsest[b])
        if not abs(track.filtered[i]) < LARGEST_STATE:
            track.filtered[i] = 0.0
        if not abs(track.x[i]) < LARGEST_STATE:
            track.x[i] = 0.0
            lose(f, b)
        elif not -1 / VAGUEST < size < VAGUEST or (size > 1 and track.silent[b] > COAST):
            lose(f, b)
        elif size > 1:
            for k in range(len(track.x)):
                if system.state_block[k] == b:
                    for other in range(len(track.x)):
                        track.D[k, other] /= size**0.5
                        track.D[other, k] /= size**0.5


@kernel
def lose(f: Memory, b: int) -> None:
    """Stop trusting a block's state. Its next sample starts it afresh."""
    system, track = f.system, f.track
    for i in range(len(track.x)):
        if system.state_block[i] == b:
            for k in range(len(track.x)):
                track.D[i, k] = track.D[k, i] = 0.0
            track.D[i, i] = system.vague[i] * f.spread.scale[b]
    track.steady = False
    if not track.lost[b]:
        track.lost[b] = True
        _note_restart(f, b)


@kernel
def shift(f: Memory, j: int) -> None:
    """Move the level that a channel reads to its reading. Rates and swings stay as they were."""
    track, rest = f.track, f.system.rest[j]
    for i in range(len(rest)):
        track.x[i] += rest[i] * f.work.e[j]
        for k in range(len(rest)):
            track.D[i, k] += STILL_VAGUE * f.work.variance[j] * rest[i] * rest[k]
    innovate(f)
    _note_restart(f, f.system.channel_block[j])


@kernel
def _note_restart(f: Memory, b: int) -> None:
    f.counters.restarts += 1
    report(f, REACQUIRED, b, 0.0)
    f.trial.wanted[b] |= f.trial.running[b]
    f.trial.running[b] = False


@kernel
def acquire(f: Memory) -> None:
    """Place lost blocks at their first readings, so that no offset, however large, has to be filtered away."""
    system, track, work = f.system, f.track, f.work
    for j in range(len(work.y)):
        b = system.channel_block[j]
        if work.present[j] and track.lost[b]:
            lose(f, b)
            track.lost[b] = False
            for k in range(system.size[b]):
                track.x[system.members[b, k]] = 0.0
            for k in range(len(work.y)):
                if system.channel_block[k] == b:
                    track.blind[k] = system.size[b]
    whiten(f)
    for j in range(len(work.y)):
        first = track.blind[j] == system.size[system.channel_block[j]]
        if work.present[j] and first and work.variance[j] > STILL_VAGUE * f.spread.S[j, j]:
            innovate(f)
            for i in range(len(track.x)):
                track.x[i] += system.rest[j, i] * work.e[j]
    innovate(f)


@inlined
def innovate(f: Memory) -> None:
    """e = y - H x."""
    work = f.work
    transform(work.m1, f.track.x, f.system.Ht)
    for j in range(len(work.y)):
        work.e[j] = work.y[j] - work.m1[j]
