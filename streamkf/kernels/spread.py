"""Learning S, the covariance of the innovations."""

import math

from streamkf.kernels.jit import inlined, kernel
from streamkf.kernels.linalg import assign, cholesky, clear, invert_triangle, multiply
from streamkf.kernels.memory import Memory

WARM_UP = 6  # samples from which a channel's first variance is taken
CORRELATION_DOUBT = 4.0  # samples for each channel, added to the evidence against any correlation
SMALLEST = 1e-100  # a standard deviation whose square can still be inverted
ROUNDING = 1e-15  # relative to the reading: smaller errors are the arithmetic's own
INDEPENDENT = 1e-6  # the least share of a channel's deviation that the other channels do not explain
COARSE = 0.02  # the share of repeated readings from which a sensor counts as quantised
REPEAT_MEMORY = 1 / 200
QUANTUM_SHARE = 0.1  # of one step: a flat stretch of readings shows only that the noise is well below a step


@inlined
def note_reading(f: Memory, j: int, y: float) -> None:
    """Keep track of how coarsely a channel reads."""
    spread = f.spread
    change = abs(y - spread.last[j])
    spread.last[j] = y
    spread.repeats[j] += REPEAT_MEMORY * ((change == 0) - spread.repeats[j]) + SMALLEST
    if 0 < change < spread.quantum[j]:
        spread.quantum[j] = change


@kernel
def floor(f: Memory, j: int) -> float:
    """Return the smallest standard deviation that a channel's readings can show."""
    spread = f.spread
    least = SMALLEST + (0.0 if math.isnan(spread.last[j]) else ROUNDING * abs(spread.last[j]))
    return max(least, QUANTUM_SHARE * quantum(f, j))


@kernel
def quantum(f: Memory, j: int) -> float:
    """Return the step of a quantised channel, or 0."""
    return f.spread.quantum[j] if f.spread.repeats[j] > COARSE and f.spread.quantum[j] < math.inf else 0.0


@kernel
def warm_up(f: Memory, j: int) -> None:
    """Forget a channel's variance, and its correlations with the others."""
    spread, S = f.spread, f.work.mm1
    assign(S, 1.0, spread.S)
    for k in range(len(S)):
        if k != j:
            S[j, k] = S[k, j] = 0.0
    cholesky(spread.C, S)
    refresh(f)
    spread.warming[j], spread.evidence[j] = WARM_UP, 0.0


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
                T[j, j] = math.sqrt((before + total) / spread.evidence[j]) if window.seen[j] else 1.0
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
        for k in range(j):
            explained += C[j, k] ** 2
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
        scale = math.inf
        for j in range(len(C)):
            if system.channel_block[j] == b and spread.evidence[j]:
                scale = min(scale, spread.S[j, j] / system.reach[j])
        scale = scale if scale < math.inf else spread.scale[b]
        factor[b] = math.sqrt(scale) / math.sqrt(spread.scale[b])
        spread.scale[b] = scale
    for i in range(len(system.A)):
        row = factor[system.state_block[i]]
        f.learner.prior[i] *= row * row
        f.learner.variance[i] *= row * row
        for k in range(len(system.A)):
            both = row * factor[system.state_block[k]]
            f.track.D[i, k] *= both
            f.gain.Y[i, k] /= both
            f.learner.information[i, k] /= both
