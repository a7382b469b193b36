"""One block of a model. Time is in periods."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, expm

from streamkf.core.arrays import Array
from streamkf.kernels.memory import Block, Memory


@dataclass(frozen=True)
class Plant:
    """d states, m channels, p inputs and g sources of noise."""

    A: Array  # of dx/dt = A x + B u + G w if the model is continuous, and of one period if not
    B: Array
    G: Array
    H: Array
    continuous: bool
    correlated: bool  # each channel has a lasting error, as a further state
    role: NDArray[np.int64]  # of each source
    ladder: Array  # each filter's q for a sensor variance of 1, (filters, g)
    most: Array | None  # the q that `smooth_over` allows, for the same
    vague: Array  # variances that say "unknown", for the same
    rest: Array  # row j: the quietest state that reads 1 on channel j
    reach: Array  # the squared length of each row of H
    lasting: bool  # some source enters a state that does not decay
    wanders: bool  # a counter's total has noise of its own, beside its rate's
    walks: bool  # the model's own noise can move what is read as a walk does
    averaged: float  # periods over which readings are averaged before they are used
    fading: float  # the factor on P in each period
    forgetting: float
    gated: bool
    low: Array  # the range of readings that can be right
    high: Array

    @classmethod
    def of(cls, f: Memory, block: Block) -> "Plant":
        """Return what a filter has worked out for one of its blocks."""
        own, settings, d = block.plant, f.settings, len(block.plant.states)
        A, B, G = own.At[:d, :d].T, own.Bt[:, :d].T, own.Gt[:, :d].T
        shape = A, B, G, own.H, bool(own.terms), len(block.filters.x) > d, own.role, own.ladder.T
        sizes = own.most if own.bounded else None, own.vague, own.rest, own.reach
        kinds = bool(own.lasting), bool(own.wanders), bool(own.walks)
        ranges = settings.low[own.channels], settings.high[own.channels]
        return cls(
            *shape, *sizes, *kinds, own.averaged, settings.fading, settings.forgetting, bool(settings.gated), *ranges
        )

    def transition(self, periods: float, memories: tuple[float, ...]) -> tuple[Array, Array, Array]:
        """Return A, B, and each source's Q for q = 1. A lasting error decays over its memory; q is its variance."""
        (d, p), A, B = self.B.shape, self.A, self.B
        U = np.array([np.outer(g, g) for g in self.G.T])
        if self.continuous:  # by Van Loan's method
            A, B = np.hsplit(expm(periods * np.block([[A, B], [np.zeros((p, d + p))]]))[:d], [d])
            U = np.array([A @ expm(periods * np.block([[-self.A, Q], [0 * Q, self.A.T]]))[:d, d:] for Q in U])
        decays, errors = np.exp(-periods / np.array(memories)), np.eye(d + len(memories))[d:]
        lasting = np.einsum("j,ja,jb->jab", 1 - decays**2, errors, errors)
        U = np.concatenate([np.pad(U, [(0, 0), (0, len(decays)), (0, len(decays))]), lasting])
        return block_diag(A, np.diag(decays)), np.pad(B, [(0, len(decays)), (0, 0)]), U
