"""What (A, H) alone say about a system: which modes are hidden, and which parts are independent."""

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array

ROUNDING = 2e-14  # how far an entry may be off, relative to itself, after the arithmetic that made it
COPIES = 6  # enough disturbed models that they do not all agree by chance
UNIT_CIRCLE = 1 - 1e-9  # a mode this close to the circle does not decay


def reach(links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Close a graph: [i, j] is true if i is j, or a chain of links leads from j to i."""
    closed = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        closed = closed @ closed
    return closed


def blocks(A: Array, H: Array) -> list[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """Return the states and channels of each independent part, such as each axis of a tracker."""
    m, n = H.shape
    links = np.block([[A != 0, (H != 0).T], [H != 0, np.zeros((m, m), bool)]])
    first = reach(links | links.T).argmax(axis=1)
    return [(np.flatnonzero(first[:n] == k), np.flatnonzero(first[n:] == k)) for k in np.unique(first)]


def hidden_mode(A: Array, H: Array) -> tuple[complex, list[int]] | None:
    """Return the eigenvalue and the states of a mode that neither decays nor shows in any channel.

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
