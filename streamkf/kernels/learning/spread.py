"""Learning S, the covariance of the innovations."""

import math

from streamkf.kernels.algebra.linalg import assign, cholesky, clear, invert_triangle, multiply
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.memory import Memory

WARM_UP = 6  # samples from which a channel's first variance is taken
CORRELATION_DOUBT = 4.0  # samples for each channel, added to the evidence against any correlation
SMALLEST, LARGEST = 1e-100, 1e110  # standard deviations whose squares leave room for the arithmetic
ROUNDING = 1e-15  # relative to the reading: smaller errors are the arithmetic's own
INDEPENDENT = 1e-6  # the least share of a channel's deviation that the other channels do not explain
COARSE = 0.02  # the share of repeated readings from which a sensor counts as quantised
MOVING = 8  # changes in a row after which it does not, for now
STUCK = 20.0  # a run of repeats this unlikely, in -log chance, is a fault: 6 readings of a fine sensor
SLOWEST_RATE = 512  # a channel that lets more samples than this pass without a reading is not waited for
REPEAT_MEMORY = 1 / 200
QUANTUM_SHARE = 0.1  # of one step: a flat stretch of readings shows only that the noise is well below a step


@inlined
def note_reading(f: Memory, j: int, y: float) -> None:
    """Keep track of how coarsely a channel reads."""
    spread = f.spread
    change = abs(y - spread.last[j])
    if change == 0:
        spread.surprise[j] -= math.log(max(spread.repeats[j], COARSE))
        spread.moving[j] = 0.0
    else:
        spread.surprise[j] = 0.0
        spread.moving[j] += 1
        spread.quantum[j] = change if change < spread.quantum[j] else spread.quantum[j]
    spread.last[j] = y
    spread.repeats[j] += REPEAT_MEMORY * ((change == 0) - spread.repeats[j]) + SMALLEST


@inlined
def is_stuck(f: Memory, j: int) -> bool:
    """Tell whether a channel has frozen while another of its block goes on.

    It would pass for a perfect sensor, and the filter would stop listening to the one that works.
    """
    spread, blocks = f.spread, f.system.channel_block
    if spread.surprise[j] > STUCK and f.settings.gated:
        for k in range(len(blocks)):
            if blocks[k] == blocks[j] and spread.surprise[k] < STUCK / 2 and is_reporting(f, k):
                return True
    return False


@kernel
def is_reporting(f: Memory, j: int) -> bool:
    """Tell whether a channel has been used lately."""
    return bool(not math.isnan(f.spread.last[j]) and f.counters.samples - f.spread.heard[j] <= SLOWEST_RATE)


@kernel
def floor(f: Memory, j: int) -> float:
    """Return the smallest standard deviation that a channel's readings can show."""
    spread = f.spread
    least = SMALLEST + ROUNDING * abs(spread.level[j])
    return max(least, QUANTUM_SHARE * quantum(f, j))


@kernel
def quantum(f: Memory, j: int) -> float:
    """Return the step of a quantised channel, or 0."""
    spread = f.spread
    coarse = spread.repeats[j] > COARSE and spread.moving[j] <= MOVING and spread.quantum[j] < math.inf
    return spread.quantum[j] if coarse else 0.0


@kernel
def warm_up(f: Memory, b: int) -> None:
    """Forget the variances of a block's channels, and their correlations."""
    spread, S = f.spread, f.work.mm1
    assign(S, 1.0, spread.S)
    for j in range(len(S)):
        if f.system.channel_block[j] == b:
            spread.warming[j], spread.evidence[j] = WARM_UP, 0.0
            for k in range(len(S)):
                S[j, k] = S[k, j] = S[j, k] * (j == k)
    cholesky(spread.C, S)
    refresh(f)


@kernel
def learn_spread(f: Memory) -> None:
    """Average the window's new z zᵀ into S, as C = C T. Each channel counts for itself, since each has its own rate.

    T's diagonal corrects the variances. Below it stands each channel's regression on those before it.
    """
    spread, window, z, T = f.spread, f.window, f.rows.z, f.work.mm1
    clear(T)
    for j in range(len(z)):
        before = spread.evidence[j]
        spread.evidence[j] += window.seen[j]
        for k in range(j + 1):
            total = 0.0
            for row in range(window.old, window.rows):
                total += z[j, row] * z[k, row]
            if k == j:
                T[j, j] = min(math.sqrt((before + total) / spread.evidence[j]), LARGEST) if window.seen[j] else 1.0
            elif not window.spoiled:
                T[j, k] = total / (min(spread.evidence[j], spread.evidence[k]) + CORRELATION_DOUBT * len(z))
    multiply(f.work.mm2, spread.C, T)
    assign(spread.C, 1.0, f.work.mm2)
    refresh(f)


@kernel
def refresh(f: Memory) -> None:
    """Derive S and its inverse from a new C, and rescale everything that is measured in units of S."""
    system, spread, C, factor = f.system, f.spread, f.spread.C, f.work.factor
    for j in range(len(C)):
        explained = 0.0
        for k in range(len(C)):
            C[j, k] = C[j, k] if k <= j and abs(C[j, k]) < LARGEST else LARGEST * (k == j)
            explained += C[j, k] ** 2 * (k < j)
        C[j, j] = max(C[j, j], INDEPENDENT * math.sqrt(explained), floor(f, j) - math.sqrt(explained))
        for k in range(len(C)):
            f.work.mm1[k, j] = C[j, k]
    multiply(spread.S, C, f.work.mm1)
    invert_triangle(f.work.mm1, C)
    multiply(spread.WH, f.work.mm1, system.H)
    for j in range(len(C)):
        for k in range(len(C)):
            spread.Wt[k, j] = f.work.mm1[j, k]

    # A block's scale is that of its most precise channel, as seen from the states.
    for b in range(len(factor)):
        scale, coarsest = math.inf, 0.0
        for j in range(len(C)):
            if system.channel_block[j] == b:
                coarsest = max(coarsest, spread.S[j, j] / system.reach[j])
            if system.channel_block[j] == b and spread.evidence[j]:
                scale = min(scale, spread.S[j, j] / system.reach[j])
        scale = scale if scale < math.inf else spread.scale[b]
        factor[b] = math.sqrt(scale) / math.sqrt(spread.scale[b])
        spread.scale[b], spread.coarsest[b] = scale, max(coarsest, scale)
    for i in range(len(system.A)):
        row = factor[system.state_block[i]]
        f.learner.prior[i] = f.learner.prior[i] * row * row
        f.learner.variance[i] = f.learner.variance[i] * row * row
        for k in range(len(system.A)):
            column = factor[system.state_block[k]]  # row * column alone may overflow
            f.track.D[i, k] = f.track.D[i, k] * row * column
            f.gain.Y[i, k] = f.gain.Y[i, k] / row / column
            f.learner.information[i, k] = f.learner.information[i, k] / row / column
