"""How far a block has come, and the signs that it has been misled so far that no filter of its bank can recover."""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.compiler.jit import inlined
from streamkf.kernels.compiler.record import Array, Record, lanes, real, whole
from streamkf.kernels.compiler.simd import Lanes, lane
from streamkf.kernels.learning.covariance import LONGEST_MEMORY
from streamkf.kernels.learning.scoring import REGIME, YOUNG

if TYPE_CHECKING:
    from streamkf.kernels.memory import Block, Memory

CONTEST = 24.0, 60.0  # the rungs contend for the first number of samples and two memories, and at most the second
FALSE_START = 1e3  # the scale falls this far during the contest: an early reading was wild
OTHER_STREAM = 1e6  # it has moved this far since the last calm: nothing that was learned applies
ASTRAY = 30.0  # errors this many times the readings' own changes, YOUNG times in a row, show a state gone astray
HUSHED = 1e-3  # squared errors this small, as often, show a channel whose noise was taken for far too loud
NOISELESS = 1e-4  # errors this much smaller than those changes are no sign of anything, however they fall
STATE, EVERYTHING = 1, 2


class Progress(Record):
    """How far a block has come."""

    lost: int = whole()  # the state starts afresh at the next reading
    misled: int = whole()  # and with it, the scale (STATE) or all that was learned (EVERYTHING)
    ahead: int = whole()  # the filters were given a prediction, so they stand at the next sample already
    begun: int = whole()  # it has ever started
    astray: Array = real("m")  # readings in a row whose errors were far larger than their changes
    hushed: Array = real("m")  # readings in a row whose errors were far smaller than expected
    bursting: Array = real("m")  # readings in a row in a burst
    noiseless: int = whole()  # the last error was far smaller
    placed: Array = real("m")  # readings since the state started
    waited: Array = real("m")  # periods since the channel's last update
    pending: Array = real("m")  # the sum of the residuals that are being averaged,
    averaged: Array = real("m")  # and their number
    dropping: Array = real("m")  # the recent share of readings found wrong
    scaled: int = whole()  # the scale has been seen
    scale: float = real()  # its largest value in the contest, and later that of the last calm
    mean_scale: float = real()  # its mean over the present calm
    samples: float = real()
    adopted: int = whole()  # calm has taken some rung's noise,
    just_adopted: int = whole()  # and did so in the sample in hand
    weighed: int = whole()  # that sample had a reading to weigh
    calm: float = real()  # samples in a row with calm in the pool
    recent: Lanes = lanes()  # each lane's recent share of the pool
    uneventful: float = real()  # calm samples in a row in which no reading was wrong
    memories: float = real()  # the sum of the leader's gains h K


@inlined
def watch_reading(f: Memory, block: Block, j: int, taken: bool) -> None:
    """Look for errors that stay far too large, far too small, or in a burst. The leader has `taken` the reading."""
    filters, progress, noise, lead = block.filters, block.progress, block.noise, block.weights.lead
    ratio = abs(lane(filters.e, lead)) / f.readings.change[block.plant.channels[j]]
    # A run of wrong readings may last a while, but not for ever.
    progress.astray[j] = (progress.astray[j] + (1.0 if taken else 0.1)) * (ratio > ASTRAY)
    progress.hushed[j] = (progress.hushed[j] + 1) * (lane(filters.square, lead) < HUSHED)
    if progress.hushed[j] >= YOUNG and len(progress.hushed) > 1 and f.settings.learns_gain:
        noise.young[j], progress.hushed[j] = YOUNG, 0.0  # this sensor alone has grown quieter
        progress.misled = progress.misled if progress.adopted else EVERYTHING
    progress.bursting[j] = (progress.bursting[j] + 1) * (lane(filters.stride[j], lead) > 0)
    if progress.bursting[j] > REGIME and f.settings.learns_gain:
        progress.misled = EVERYTHING  # that is no burst any more, but noise beyond the ladder
    progress.noiseless = ratio < NOISELESS
    if progress.astray[j] >= YOUNG and f.settings.learns_cov and (taken or len(progress.astray) == 1):
        progress.misled = max(progress.misled, STATE if progress.adopted else EVERYTHING)


@inlined
def watch_scale(f: Memory, block: Block) -> None:
    """Follow the scale of the noise, and look for one that has moved beyond all that was learned."""
    progress, lead = block.progress, block.weights.lead
    scale = 1 / lane(block.filters.precision, lead)
    if not progress.adopted or not progress.scale:
        progress.scale = max(progress.scale, scale)
    bound = OTHER_STREAM if progress.adopted else FALSE_START
    sure = lane(block.filters.dof, lead) >= (CONTEST[0] if progress.adopted else YOUNG)
    if sure and not (1 / bound < scale / progress.scale < bound or progress.noiseless) and f.settings.learns_cov:
        progress.misled = EVERYTHING
    progress.mean_scale += (scale - progress.mean_scale) / min(max(progress.calm, 1.0), LONGEST_MEMORY)
