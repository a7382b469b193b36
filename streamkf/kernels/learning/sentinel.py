"""What wakes a sleeping bank. It decides nothing itself, so it can afford to be nervous.

At the right gain, the whitened innovations z are independent with variance 1. Each lane is a CUSUM of the log-
likelihood ratio for another law, z ~ N(γ h, v), where h is a fading mean of the past z with variance 1. Twelve have
errors that go on or come back, over six lengths of time: a gain too low or too high. Four have another variance.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streamkf.kernels.compiler.jit import inlined
from streamkf.kernels.compiler.record import Array, Record, lanes, whole
from streamkf.kernels.compiler.simd import anywhere, constant, largest, maximum, minimum, where

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

ALERT = 4.0  # deviations: a single error this large wakes the bank, and teaches the gain no more than one of this size
SUSPICION = 6.0  # the log-likelihood ratio that wakes it; by chance, one calm channel keeps it awake for 4% of the time
CONVICTION = 14.0  # and the one at which the gain's evidence is no longer believed
HAPHAZARD = 4.0  # a lower ratio is no sign of a manoeuvre: it would only make a louder sensor pass for one
CROWD = 8  # up to this many channels raise SUSPICION, so that together they give no more false alarms than one
STATES_A_CHANNEL = 4  # a model with more states raises it too, since its bank costs so much more to wake
_TIMES = [2 * 4**k for k in range(6)] * 2 + [1] * 4
_PULLS = [pull / math.sqrt(time) for time, pull in zip(_TIMES, [0.6] * 6 + [-1.2] * 6 + [0] * 4, strict=True)]
_VARIANCES = [1.0] * 12 + [2.0, 1 / 2, 8.0, 1 / 8]
_fades = constant(1 - 1 / time for time in _TIMES)
_inflows = constant(pull * math.sqrt(1 - (1 - 1 / time) ** 2) for time, pull in zip(_TIMES, _PULLS, strict=True))
_precisions = constant(0.5 / variance for variance in _VARIANCES)
_offsets = constant(0.5 * math.log(variance) for variance in _VARIANCES)


class Sentinel(Record):
    """For each channel."""

    expected: Array = lanes("m")  # γ h
    ratio: Array = lanes("m")
    alarm: int = whole()  # some channel is suspect


@inlined
def watch(f: Memory, j: int, z: float) -> None:
    """Take a whitened innovation."""
    sentinel, miss = f.sentinel, z - f.sentinel.expected[j]
    ratio = maximum(sentinel.ratio[j] + (0.5 * z * z - _offsets()) - miss * miss * _precisions(), 0.0)
    sentinel.ratio[j], sentinel.expected[j] = ratio, _fades() * sentinel.expected[j] + _inflows() * z


@inlined
def is_suspect(f: Memory, j: int) -> bool:
    """Tell whether a channel's bank should be awake."""
    return bool(anywhere(f.sentinel.ratio[j] > SUSPICION + f.settings.crowding))


@inlined
def odds_for_gain(f: Memory, j: int, power: float) -> tuple[float, float]:
    """Return the odds for a lower gain and for a higher one, by errors that come back and that go on, to a power."""
    ratio = minimum(f.sentinel.ratio[j], SUSPICION)
    lower, higher = largest(where(_inflows() < 0.0, ratio, 0.0)), largest(where(_inflows() > 0.0, ratio, 0.0))
    higher = max(higher - HAPHAZARD, 0.0) * SUSPICION / (SUSPICION - HAPHAZARD)
    return math.exp(power * lower), math.exp(power * higher)


@inlined
def calm_down(f: Memory, j: int, ratio: float) -> None:
    """Bring a channel's ratios down to this."""
    f.sentinel.ratio[j] = minimum(f.sentinel.ratio[j], ratio)
    f.sentinel.expected[j] *= ratio > 0
