"""What (A, H) alone say about a system: which modes are hidden, and which parts are independent."""

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.errors import InputError

ROUNDING = 2e-14  # how far an entry may be off, relative to itself, after the arithmetic that made it
COPIES = 6  # enough disturbed models that they do not all agree by chance
UNIT_CIRCLE = 1 - 1e-9  # a mode this close to the circle does not decay
SMALL = 32  # states, up to which finding the blocks costs more than it saves
MOST_STATES = 2000  # memory grows with their square
LARGEST_BLOCK = 128  # states: a sample costs their fourth power


def reach(links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Close a graph: [i, j] is true if i is j, or a chain of links leads from j to i."""
    closed = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        closed = closed @ closed.astype(np.float32) > 0
    return closed


def blocks(A: Array, H: Array) -> list[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """Return the states and channels of each independent part, such as each axis of a tracker."""
    m, n = H.shape
    links = np.block([[A != 0, (H != 0).T], [H != 0, np.zeros((m, m), bool)]])
    links, left, parts = links | links.T, np.ones(n + m, bool), []
    while left.any():
        found = front = np.flatnonzero(left)[:1]
        while len(front):
            left[front] = False
            front = np.flatnonzero(links[front].any(axis=0) & left)
            found = np.union1d(found, front)
        parts.append((found[found < n], found[found >= n] - n))
    return parts


def require_size(states: int, linked: int = 0) -> None:
    """Refuse a model that is too large. `linked` is the number of states in its largest block."""
    if states > MOST_STATES:
        raise InputError(f"a model may have at most {MOST_STATES} states, got {states}. Split it into several")
    if linked > LARGEST_BLOCK:
        raise InputError(f"a model may have at most {LARGEST_BLOCK} states that act on each other, got {linked}")


def samples_at_once(A: Array, H: Array) -> int:
    """Return how many samples surely take well under a second, so that signals can be answered between them."""
    nanoseconds = sum(len(states) ** 4 + 1000 * (1 + len(channels)) for states, channels in blocks(A, H)) + A.size
    return max(250_000_000 // nanoseconds, 1)


def largest_eigenvalue(A: Array) -> float:
    """Return ρ(A), at a cost that grows with its blocks."""
    parts = blocks(A, A[:0]) if len(A) > SMALL else [(np.arange(len(A)), None)]
    return max(float(np.abs(np.linalg.eigvals(A[states][:, states])).max()) for states, _ in parts)


def hidden_mode(A: Array, H: Array) -> tuple[complex, list[int]] | None:
    """Return the eigenvalue and the states of a mode that neither decays nor shows in any channel."""
    parts = blocks(A, H) if len(A) > SMALL else [(np.arange(len(A)), np.arange(len(H)))]
    for states, channels in parts:
        if len(states) and (mode := _hidden_mode(A[np.ix_(states, states)], H[np.ix_(channels, states)])):
            return mode[0], states[mode[1]].tolist()
    return None


def _hidden_mode(A: Array, H: Array) -> tuple[complex, list[int]] | None:
    """The same for one block.

    No fixed tolerance tells a faint direction from rounding in all units and at all sampling rates. So the work is
    done at once on the model and on copies with each entry disturbed in its last digits, and a number counts as zero
    if the copies do not agree on it.
    """
    rng = np.random.default_rng(0)
    As, Hs = _disturbed(_without_dust(A), rng), _disturbed(H, rng)
    with np.errstate(all="ignore"):
        pivots, seen = _seen_directions(As, Hs)
        free = np.setdiff1d(np.arange(len(A)), pivots)
        unseen = np.tile(np.eye(len(A))[:, free], (len(As), 1, 1))
        unseen[:, pivots] = -seen[:, :, free]
        motion = As[:, free] @ unseen
        if not free.size or not np.isfinite(motion).all():
            return None
        values, vectors = np.linalg.eig(motion)
        if np.abs(values).max() < UNIT_CIRCLE:
            return None
        worst = np.abs(values[0]).argmax()
        share = np.abs(unseen[0] @ vectors[0, :, worst])
        return complex(values[0, worst]), np.flatnonzero(share > 1e-6 * share.max()).tolist()


def _seen_directions(As: Array, Hs: Array) -> tuple[list[int], Array]:
    """Reduce the rows of H, H A, H A², ... to echelon form. Return the pivots and the rows, (copies, rank, n)."""
    pivots: list[int] = []
    seen, waiting = Hs[:, :0], list(Hs.swapaxes(0, 1))
    while waiting and len(pivots) < As.shape[1]:
        row = waiting.pop(0)[:, None]
        row = row - row[:, :, pivots] @ seen
        size, doubt = np.abs(row[0, 0]), np.abs(row - row[0]).max(axis=(0, 1))
        if not (real := size > doubt).any():
            continue
        pivot = int(np.where(real, size, 0.0).argmax())
        row = np.where(real, row, 0.0) / row[:, :, [pivot]]
        seen = np.concatenate([seen - seen[:, :, [pivot]] * row, row], axis=1)
        pivots.append(pivot)
        waiting.append((row @ As)[:, 0])
    return pivots, seen


def _disturbed(matrix: Array, rng: np.random.Generator) -> Array:
    """Stack the matrix and its disturbed copies."""
    return np.concatenate([[matrix], matrix * (1 - ROUNDING * rng.random((COPIES, *matrix.shape)))])


def _without_dust(A: Array) -> Array:
    """Zero pairs such as ±sin(π). Units can make A[i, j] or A[j, i] as small as they like, but not their product."""
    root = np.sqrt(np.abs(A))
    loop, own = root * root.T, np.diag(root)
    return np.where((loop > 0) & (loop < ROUNDING * np.outer(own, own)), 0.0, A)
