"""Small dense linear algebra, in place. Results go into padded arrays, and must not overlap a product's factors."""

import math

from streamkf.kernels.compiler.jit import inlined, kernel, small
from streamkf.kernels.compiler.record import Array
from streamkf.kernels.compiler.simd import broadcast, packs

SMALLEST_PIVOT = 1e-15  # relative to the diagonal: below this, only rounding is left
SQUARINGS = 48  # A^(2^48) has died out for any gain that double precision can call stable
NARROW = 12  # states, up to which a product is a plain loop
WIDE = 32  # states, beyond which a model mostly has independent blocks, and products pass over its zeros
DIED_OUT = 1e-13  # the squared norm of A^k beyond which a Lyapunov sum gains nothing


@inlined
def transform(out: Array, x: Array, M: Array) -> None:
    """out = x M, for a row x."""
    target, rows = packs(out), packs(M)
    for c in range(len(target)):
        total = broadcast(0.0, rows)
        for k in range(len(rows)):
            total += x[k] * rows[k, c]
        target[c] = total


@inlined
def add_transform(out: Array, start: Array, x: Array, M: Array) -> None:
    """out = start + x M, for a row x."""
    target, first, rows = packs(out), packs(start), packs(M)
    for c in range(len(target)):
        total = first[c]
        for k in range(len(rows)):
            total += x[k] * rows[k, c]
        target[c] = total


@inlined
def add_outer(out: Array, column: Array, row: Array) -> None:
    """out += columnᵀ row."""
    target, values = packs(out), packs(row)
    for c in range(len(values)):
        for i in range(len(target)):
            target[i, c] += column[i] * values[c]


@small
def multiply(out: Array, A: Array, B: Array) -> None:
    """out = A B. A may be a transposed view."""
    target, rows = packs(out), packs(B)
    if len(rows) > NARROW:
        clear(out)
        _add_wide_product(out, 1.0, A, B)
        return
    for c in range(target.shape[1]):
        for i in range(len(target)):
            total = broadcast(0.0, rows)
            for k in range(len(rows)):
                total += A[i, k] * rows[k, c]
            target[i, c] = total


@small
def add_product(out: Array, start: Array, scale: float, A: Array, B: Array) -> None:
    """out = start + scale A B. A may be a transposed view."""
    target, first, rows = packs(out), packs(start), packs(B)
    if len(rows) > NARROW:
        assign(out, 1.0, start)
        _add_wide_product(out, scale, A, B)
        return
    for c in range(target.shape[1]):
        for i in range(len(target)):
            total = broadcast(0.0, rows)
            for k in range(len(rows)):
                total += A[i, k] * rows[k, c]
            target[i, c] = first[i, c] + scale * total


@kernel
def _add_wide_product(out: Array, scale: float, A: Array, B: Array) -> None:
    """Four rows are summed at once, so that none waits, and B is read less often."""
    target, rows, whole = packs(out), packs(B), len(out) // 4 * 4 * (len(B) <= WIDE)
    for c in range(target.shape[1]):
        for i in range(0, whole, 4):
            first = second = third = fourth = broadcast(0.0, rows)
            for k in range(len(rows)):
                first, second = first + A[i, k] * rows[k, c], second + A[i + 1, k] * rows[k, c]
                third, fourth = third + A[i + 2, k] * rows[k, c], fourth + A[i + 3, k] * rows[k, c]
            target[i, c] += scale * first
            target[i + 1, c] += scale * second
            target[i + 2, c] += scale * third
            target[i + 3, c] += scale * fourth
    for i in range(whole, len(target)):
        for k in range(len(rows)):
            if A[i, k]:
                for c in range(target.shape[1]):
                    target[i, c] += scale * A[i, k] * rows[k, c]


@small
def add(out: Array, start: Array, scale: float, B: Array) -> None:
    """out = start + scale B."""
    target, first, rows = packs(out), packs(start), packs(B)
    for c in range(target.shape[1]):
        for i in range(len(target)):
            target[i, c] = first[i, c] + scale * rows[i, c]


@small
def assign(out: Array, scale: float, B: Array) -> None:
    """out = scale B."""
    target, rows = packs(out), packs(B)
    for c in range(target.shape[1]):
        for i in range(len(target)):
            target[i, c] = scale * rows[i, c]


@small
def clear(out: Array) -> None:
    """out = 0."""
    target = packs(out)
    for c in range(target.shape[1]):
        for i in range(len(target)):
            target[i, c] = broadcast(0.0, target)


@kernel
def inner(A: Array, B: Array) -> float:
    """Return tr(Aᵀ B)."""
    total = 0.0
    for i in range(len(A)):
        for j in range(A.shape[1]):
            total += A[i, j] * B[i, j]
    return total


@small
def cholesky(C: Array, S: Array) -> None:
    """Find the lower triangle C with C Cᵀ = S. A row of zeros in S gives one in C."""
    clear(C)
    for j in range(len(S)):
        if S[j, j] > 0:
            for i in range(j, len(S)):
                rest = S[i, j]
                for k in range(j):
                    rest -= C[i, k] * C[j, k]
                C[i, j] = math.sqrt(max(rest, SMALLEST_PIVOT * S[j, j])) if i == j else rest / C[j, j]


@small
def invert_triangle(W: Array, C: Array) -> None:
    """W = C⁻¹ for a lower triangle C, leaving out its rows of zeros."""
    clear(W)
    for i in range(len(C)):
        if C[i, i] > 0:
            W[i, i] = 1 / C[i, i]
            for j in range(i):
                total = 0.0
                for k in range(j, i):
                    total += C[i, k] * W[k, j]
                W[i, j] = -total * W[i, i]


@kernel
def lyapunov(X: Array, F: Array, radius: float, work: Array) -> float:
    """Replace X by the sum of (Fᵀ)^k X F^k over all k, by repeated squaring, which destroys F.

    Return F's rate of decay, about -log ρ(F). Return 0 unless some power of F / radius has a norm below 1,
    which proves ρ(F) < radius.
    """
    assign(F, 1 / radius, F)
    weight, power, size = radius * radius, 1.0, inner(F, F)
    for _ in range(SQUARINGS):
        multiply(work, X, F)
        add_product(X, X, weight, F.T, work)
        multiply(work, F, F)
        assign(F, 1.0, work)
        before, size = size, inner(F, F)
        if size < DIED_OUT:
            return max(math.log((before + DIED_OUT) / (size + 1e-300)) / (2 * power), 1e-300) - math.log(radius)
        if not size < math.inf:
            break
        weight, power = weight * weight, 2 * power
    return 0.0


@kernel
def transpose(out: Array, A: Array) -> None:
    """out = Aᵀ."""
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = A[j, i]


@inlined
def dot(x: Array, y: Array) -> float:
    """Return x yᵀ."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@inlined
def fill(out: Array, value: float) -> None:
    """Set every entry of a vector."""
    for i in range(len(out)):
        out[i] = value


@kernel
def invert(S: Array, spare: Array) -> None:
    """Replace a positive definite S by its inverse."""
    cholesky(spare, S)
    invert_triangle(S, spare)
    multiply(spare, S.T, S)
    assign(S, 1.0, spare)


@inlined
def difference(table: Array, value: float) -> float:
    """Take a value into a table of its series' last differences, from order 0 up. Return that of the next order."""
    for order in range(len(table)):
        value, table[order] = value - table[order], value
    return value
