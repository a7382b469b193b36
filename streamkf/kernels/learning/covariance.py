"""Learning S, the covariance of the constant gain's innovations."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import clear, dot, invert_triangle, multiply, transpose
from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.record import Array, Record, padded, real
from streamkf.kernels.tracking.readings import LARGEST, resolution

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

WARM_UP = 6.0  # samples from which a channel's first variance is taken
LONGEST_MEMORY = 4000.0  # samples: S is then good to 2%, and still follows a change too small to be noticed
CORRELATION_DOUBT = 4.0  # samples for each channel, added to the evidence against any correlation
INDEPENDENT = 1e-6  # the least share of a channel's deviation that the other channels do not explain


class Covariance(Record):
    """S = C Cᵀ."""

    C: Array = padded("m", "m")
    S: Array = padded("m", "m")
    Wt: Array = padded("m", "m")  # C⁻¹, transposed
    WH: Array = padded("m", "n")  # C⁻¹ H
    evidence: Array = real("m")  # the number of samples behind each channel's variance


@kernel
def learn_covariance(f: Memory) -> None:
    """Average the window's new z zᵀ into S, as C = C T. Each channel counts for itself, since each has its own rate.

    T's diagonal corrects the variances. Below it stands each channel's regression on those before it.
    """
    covariance, window, z, T, C = f.covariance, f.window, f.rows.z, f.work.mm1, f.work.mm2
    clear(T)
    for j in range(len(z)):
        before = min(covariance.evidence[j], LONGEST_MEMORY)
        covariance.evidence[j] += window.seen[j]
        for k in range(j + 1):
            total = dot(z[j, window.old : window.rows], z[k, window.old :])
            if k == j:
                T[j, j] = (
                    min(math.sqrt((before + total) / (before + window.seen[j])), LARGEST) if window.seen[j] else 1.0
                )
            elif not window.spoiled:
                T[j, k] = total / (min(covariance.evidence[j], covariance.evidence[k]) + CORRELATION_DOUBT * len(z))
    multiply(C, covariance.C, T)
    set_root(f, C)


@kernel
def set_root(f: Memory, root: Array) -> None:
    """Take a new C, within what the readings can show, and derive S and its inverse. It may be `work.mm2`."""
    covariance, C, spare = f.covariance, f.covariance.C, f.work.mm1
    for j in range(len(C)):
        explained = 0.0
        for k in range(len(C)):
            C[j, k] = root[j, k] if k <= j and abs(root[j, k]) < LARGEST else LARGEST * (k == j)
            explained += C[j, k] ** 2 * (k < j)
        least = math.sqrt(resolution(f, j)) if f.settings.learns_cov else 0.0
        C[j, j] = max(C[j, j], INDEPENDENT * math.sqrt(explained), least - math.sqrt(explained))
    transpose(spare, C)
    multiply(covariance.S, C, spare)
    invert_triangle(spare, C)
    multiply(covariance.WH, spare, f.system.H)
    transpose(covariance.Wt, spare)
