"""The ladder's Kalman filters. Each value here is a pack that holds all the rungs of one shape."""

from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.simd import spread
from streamkf.kernels.memory import Memory


@kernel
def start_rungs(f: Memory, s: int, b: int) -> None:
    """Start from nothing, so that whatever has spoilt the live estimate cannot spoil these."""
    system, rungs = f.system, f.rungs
    for row in range(system.size[b]):
        i = system.members[b, row]
        rungs.x[s, i] = spread(0.0, rungs.x)
        for column in range(system.size[b]):
            rungs.P[s, i, column] = spread(system.vague[i] * (row == column), rungs.P)


@kernel
def place_rungs(f: Memory, s: int, b: int, j: int) -> None:
    """Move the states so that channel j reads what it has just read for the first time."""
    system, x = f.system, f.rungs.x
    states, e = system.members[b, : system.size[b]], spread(f.work.y[j], x)
    for k in range(len(states)):
        e -= system.H[j, states[k]] * x[s, states[k]]
    for k in range(len(states)):
        x[s, states[k]] += system.rest[j, states[k]] * e


@kernel
def measure(f: Memory, s: int, b: int, j: int, score: bool, update: bool) -> None:
    """Score the rungs' predictions of channel j, or update them with it, or both."""
    rungs, H, r, PH = f.rungs, f.system.H, f.trial.r[j], f.work.column
    states = f.system.members[b, : f.system.size[b]]
    e, F = spread(f.work.y[j], PH), spread(r, PH)
    for row in range(len(states)):
        total = spread(0.0, PH)
        for column in range(len(states)):
            total += H[j, states[column]] * rungs.P[s, states[row], column]
        PH[row] = total
        F += H[j, states[row]] * total
        e -= H[j, states[row]] * rungs.x[s, states[row]]
    inverse = 1.0 / F
    if score:
        rungs.squares[s, j] += e * e * inverse
        rungs.product[s, j] *= F * (1 / r)
    if update:
        for row in range(len(states)):
            gain = PH[row] * inverse
            rungs.x[s, states[row]] += gain * e
            for column in range(len(states)):
                rungs.P[s, states[row], column] -= gain * PH[column]


@kernel
def predict(f: Memory, s: int, b: int) -> None:
    """x = A x + B u and P = A P Aᵀ + Q."""
    system, x, P, moved, AP = f.system, f.rungs.x, f.rungs.P, f.work.column, f.work.square
    states, A = system.members[b, : system.size[b]], system.A
    for row in range(len(states)):
        i, push = states[row], 0.0
        for k in range(len(f.track.u)):
            push += f.track.u[k] * system.Bt[k, i]
        total = spread(push, x)
        for k in range(len(states)):
            total += A[i, states[k]] * x[s, states[k]]
        moved[row] = total
        for column in range(len(states)):
            total = spread(0.0, x)
            for k in range(len(states)):
                total += A[i, states[k]] * P[s, states[k], column]
            AP[row, column] = total
    for row in range(len(states)):
        x[s, states[row]] = moved[row]
        for column in range(row + 1):
            total = system.q[s, states[row]] * (1.0 if row == column else 0.0)
            for k in range(len(states)):
                total += A[states[column], states[k]] * AP[row, k]
            P[s, states[row], column] = P[s, states[column], row] = total
