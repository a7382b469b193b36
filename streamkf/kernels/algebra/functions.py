"""Functions of packs. The logarithm and the exponential are good to about nine digits, which likelihoods never miss."""

import math

from streamkf.kernels.compiler.jit import inlined
from streamkf.kernels.compiler.simd import (
    Lanes,
    exponent,
    first,
    floor,
    lane_numbers,
    largest,
    maximum,
    power_of_two,
    where,
)

LOG_2, ROOT_2 = math.log(2), math.sqrt(2)


@inlined
def log(x: Lanes) -> Lanes:
    """For x = 2^k m with m near 1, log x = k log 2 + 2 atanh((m - 1) / (m + 1))."""
    k = exponent(x * ROOT_2)
    m = x * power_of_two(0.0 - k)
    t = (m - 1.0) / (m + 1.0)
    s = t * t
    return k * LOG_2 + t * (2.0 + s * (2 / 3) + s * s * (2 / 5 + s * (2 / 7) + s * s * (2 / 9)))


@inlined
def exp(x: Lanes) -> Lanes:
    """For x ≤ 0. With x = k log 2 + r, exp x = 2^k exp r."""
    x = maximum(x, -1023 * LOG_2)
    k = floor(x * (1 / LOG_2) + 0.5)
    r = x - k * LOG_2
    s = r * r  # Estrin's grouping, whose products need not wait for each other
    low, high = 1.0 + r + s * (1 / 2 + r * (1 / 6)), 1 / 24 + r * (1 / 120) + s * (1 / 720 + r * (1 / 5040))
    return power_of_two(k) * (low + s * s * high)


@inlined
def put(pack: Lanes, index: int, value: Lanes) -> Lanes:
    """Return the pack with another value in one lane."""
    return where(lane_numbers() == index, value, pack)


@inlined
def argmax(pack: Lanes) -> int:
    """Return the first lane that holds the largest value."""
    return int(first(pack == largest(pack)))
