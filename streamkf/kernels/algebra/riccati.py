"""The steady Kalman gain for given Q and a diagonal R."""

from streamkf.kernels.algebra.linalg import add_product, assign, invert, lyapunov, multiply
from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.record import Array, Record, padded, real

ITERATIONS = 100  # far from the solution each one about halves the gain; near it they converge quadratically
CONVERGED = 1e-9  # the relative fall of each variance at which to stop


class Riccati(Record):
    """One block's equation P = A (P - K S Kᵀ) Aᵀ + Q, with S = H P Hᵀ + R and K = P Hᵀ S⁻¹, and its solution."""

    At: Array = padded("d", "d")
    H: Array = padded("m", "d")
    Ht: Array = padded("d", "m")
    start: Array = padded("m", "d")  # a stable Kt
    Q: Array = padded("d", "d")
    r: Array = real("m")
    P: Array = padded("d", "d")
    S: Array = padded("m", "m")
    Kt: Array = padded("m", "d")
    before: Array = real("d")
    Lt: Array = padded("m", "d")
    HP: Array = padded("m", "d")
    closed: Array = padded("d", "d")
    spare: Array = padded("d", "d")
    inverse: Array = padded("m", "m")
    root: Array = padded("m", "m")


@kernel
def solve_riccati(work: Riccati) -> float:
    """Solve by Hewer's iteration. Return the closed loop's rate of decay, or 0 if rounding made an iterate unstable."""
    P, S, Lt, RLt, decay = work.P, work.S, work.Lt, work.HP, 0.0
    assign(work.Kt, 1.0, work.start)
    for iteration in range(ITERATIONS):
        multiply(Lt, work.Kt, work.At)
        for j in range(len(S)):
            for i in range(len(P)):
                RLt[j, i] = work.r[j] * Lt[j, i]
        add_product(P, work.Q, 1.0, Lt.T, RLt)
        add_product(work.closed, work.At, -1.0, work.Ht, Lt)
        decay = lyapunov(P, work.closed, 1.0, work.spare)
        if decay == 0:
            break

        multiply(work.HP, work.H, P)
        multiply(S, work.HP, work.Ht)
        for j in range(len(S)):
            S[j, j] += work.r[j]
        assign(work.inverse, 1.0, S)
        invert(work.inverse, work.root)
        multiply(work.Kt, work.inverse, work.HP)

        settled = iteration > 0
        for i in range(len(P)):
            settled &= work.before[i] - P[i, i] <= CONVERGED * work.before[i]
            work.before[i] = P[i, i]
        if settled:
            break
    return decay
