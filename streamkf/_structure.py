"""What (A, H) alone say about a system: which modes are hidden, and which parts are independent."""

import numpy as np
from numpy.typing import NDArray

from streamkf._arrays import Array

ROUNDING = 1e-15  # entries of A this small, such as sin(π), are zeros that went through arithmetic
RANK_TOLERANCE = 1e-11  # a direction this faint, in balanced units, is not seen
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
    """Return the eigenvalue and the states of a mode that neither decays nor shows in any channel."""
    n = len(A)
    A = np.where(np.abs(A) < ROUNDING, 0.0, A)
    H = H / np.maximum(np.abs(H).max(axis=1, keepdims=True), np.finfo(float).tiny)
    motion = A - np.trace(A) / n * np.eye(n)  # the same observable subspace, without the identity that swamps it

    # Rescale each state by the strongest path on which it first reaches a channel, so that units do not decide.
    weight = np.abs(H).max(axis=0)
    for _ in range(n):
        weight = np.where(weight > 0, weight, (weight[:, None] * np.abs(motion)).max(axis=0))
    weight[weight == 0] = 1.0
    motion, H = motion * weight[:, None] / weight, H / weight

    unseen, rows, size = np.eye(n), H, 1.0
    while unseen.size:
        _, strengths, directions = np.linalg.svd(rows @ unseen)
        rank = int((strengths > RANK_TOLERANCE * size).sum())
        if not rank:
            values, vectors = np.linalg.eig(unseen.T @ motion @ unseen)
            values = values + np.trace(A) / n
            worst = np.abs(values).argmax()
            if abs(values[worst]) < UNIT_CIRCLE:
                return None
            share = np.abs(unseen @ vectors[:, worst])
            return complex(values[worst]), np.flatnonzero(share > 1e-6 * share.max()).tolist()
        seen = directions[:rank] @ unseen.T
        rows, size = seen @ motion, float((np.abs(seen) @ np.abs(motion)).max())
        unseen = unseen @ directions[rank:].T
    return None
