from __future__ import annotations

import math

from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.record import Array, Record, real


class Floor(Record):
    differences: Array = real("m", "orders")


@kernel
def write_bars(f, variance, out):
    for i in range(len(f.track.x)):
        out[i] = math.sqrt(variance[i])
