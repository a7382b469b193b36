"""The steady Kalman gain for given diagonal Q and R."""

from streamkf.kernels.algebra.linalg import add_product, cholesky, clear, invert_triangle, lyapunov, multiply
from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.memory import Memory

ITERATIONS = 100  # far from the solution each one about halves the gain; near it they converge quadratically
SETTLED = 1e-9  # the relative fall of each variance at which to stop


@kernel
def solve_riccati(f: Memory) -> bool:
    """Solve for `work`'s A, H, q and r by Hewer's iteration, from the stable gain in `work.Lt`.

    Leave the solution in `work`'s P, S, Kt and Lt. Return False if rounding made an iterate unstable.
    """
    work = f.work
    P, S, Lt, W, before = work.P, work.S, work.Lt, work.mm2, work.n1
    for iteration in range(ITERATIONS):
        clear(P)
        for i in range(len(P)):
            P[i, i] = work.q[i]
            for j in range(len(S)):
                work.mn1[j, i] = work.r[j] * Lt[j, i]
        add_product(P, P, 1.0, Lt.T, work.mn1)
        add_product(work.nn1, work.At, -1.0, work.H.T, Lt)
        if lyapunov(P, work.nn1, 1.0, work.nn2) == 0:
            return False

        multiply(work.mn1, work.H, P)
        multiply(S, work.mn1, f.system.Ht)
        for j in range(len(S)):
            S[j, j] += work.r[j]
        cholesky(work.mm1, S)
        invert_triangle(W, work.mm1)
        multiply(work.mn2, W, work.mn1)
        multiply(work.Kt, W.T, work.mn2)
        multiply(Lt, work.Kt, work.At)

        settled = iteration > 0
        for i in range(len(P)):
            settled &= before[i] - P[i, i] <= SETTLED * before[i]
            before[i] = P[i, i]
        if settled:
            break
    return True
