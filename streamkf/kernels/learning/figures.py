"""The running figures behind the verdict."""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.algebra.linalg import dot, fill
from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, padded, real
from streamkf.kernels.compiler.simd import packs

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

FIGURE_MEMORY = 2000.0  # samples behind the NIS and the autocorrelations
DROP_MEMORY = 200.0  # readings behind the share that is dropped
PREDICTABLE = 0.5  # the sum of squared autocorrelations beyond which errors follow a pattern that the model lacks


class Figures(Record):
    """For each channel, since its last change of noise."""

    since: Array = real("m")  # readings
    count: Array = real("m")  # fading sums of 1, z² and z(t) z(t - lag)
    energy: Array = real("m")
    products: Array = padded("m", "lags")
    dropped: Array = real("m")  # the recent share of readings that were wrong or late


@inlined
def count_dropped(f: Memory, j: int) -> None:
    """Count a reading that is not used."""
    f.figures.dropped[j] += (1 - f.figures.dropped[j]) / DROP_MEMORY


@kernel
def update_figures(f: Memory) -> None:
    """Add the window's new rows."""
    figures, window, products = f.figures, f.window, packs(f.figures.products)
    lags = figures.products.shape[1]
    for j in range(len(products) * (not window.spoiled)):
        z, seen, keep = f.rows.z[j], window.seen[j], 1 / (1 + window.seen[j] / FIGURE_MEMORY)
        energy, total = keep * figures.energy[j], keep * products[j, 0]
        for row in range(window.old, window.rows):
            energy += z[row] * z[row]
            if row >= lags:
                total += z[row] * packs(z[row - lags :])[0]
        figures.count[j], figures.energy[j], products[j, 0] = keep * figures.count[j] + seen, energy, total
        figures.since[j] += seen
        figures.dropped[j] /= 1 + seen / DROP_MEMORY


@kernel
def is_patterned(f: Memory, j: int) -> bool:
    """Tell whether a channel's errors follow a pattern that the model lacks."""
    return bool(dot(f.figures.products[j], f.figures.products[j]) > PREDICTABLE * f.figures.energy[j] ** 2)


@kernel
def reset_figures(f: Memory, j: int) -> None:
    """Start a channel's figures again."""
    f.figures.since[j] = f.figures.count[j] = f.figures.energy[j] = 0.0
    fill(f.figures.products[j], 0.0)
