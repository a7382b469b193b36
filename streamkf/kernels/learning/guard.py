"""The stability guard: the one way by which a gain becomes the constant gain."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import add_product, assign, inner, lyapunov, multiply
from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.record import Array, Record, padded, real
from streamkf.kernels.events import REJECTED_UPDATE, report

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory


class Gain(Record):
    """The constant gain."""

    Lt: Array = padded("m", "n")
    Kt: Array = padded("m", "n")
    closed: Array = padded("n", "n")  # A - L H
    Y: Array = padded("n", "n")  # Y = closedᵀ Y closed + Hᵀ S⁻¹ H
    decay: float = real()  # about -log ρ(closed)


@kernel
def admit(f: Memory, least_decay: float) -> bool:
    """Make `work.Lt` and `work.Kt` live if ρ(A - L H) is provably within the margin, and decays fast enough."""
    work, gain, Y, power = f.work, f.gain, f.work.nn1, f.work.nn2
    add_product(power, f.system.A, -1.0, work.Lt.T, f.system.H)
    multiply(Y, f.covariance.WH.T, f.covariance.WH)
    decay = lyapunov(Y, power, f.settings.radius, work.nn3)
    if not (decay > least_decay and inner(work.Kt, work.Kt) < math.inf):
        return False
    assign(gain.Lt, 1.0, work.Lt)
    assign(gain.Kt, 1.0, work.Kt)
    assign(gain.Y, 1.0, Y)
    add_product(gain.closed, f.system.A, -1.0, gain.Lt.T, f.system.H)
    gain.decay = decay
    return True


@kernel
def reject(f: Memory) -> None:
    """Count and report a gain that the guard did not admit."""
    report(f, REJECTED_UPDATE, -1, 0.0)
