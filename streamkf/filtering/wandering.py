"""Whether a whole log could be a random walk that was read without any noise.

A bank weighs that a stretch at a time, and some stretches of a walk look like noise by chance. A smoother that believed
them would take off many times the sensor's real error.
"""

from collections.abc import Iterator

import numpy as np

from streamkf.core.arrays import Array
from streamkf.kernels.bank.ladder import WALK_NOISE
from streamkf.kernels.memory import Block
from streamkf.kernels.smoothing.trace import LEAP, NOISE, READING, channel_notes

FEWEST = 1000  # readings. In fewer, noise that is well worth removing could hide.
MOST = 50_000  # readings that are looked at, from the start
# The length of two steps that are compared, and how far apart they start: single steps up to 16 apart, and longer ones.
PAIRS = [(1, lag) for lag in range(1, 17)] + [(2**k, 2**k) for k in range(1, 8)]
PATTERNED = 52.0  # the sum of their squared scores, which a true walk exceeds about once in 1,000


def follow_walk(block: Block, pieces: list[Array]) -> bool:
    """If no noise shows in a block's one channel, rewrite its notes as the walk filter's, and return True."""
    plant, errors = block.plant, len(block.filters.x) - len(block.plant.states)
    if not (block.smoother.watched and plant.lasting and len(plant.channels) == 1) or len(plant.Bt):
        return False
    if plant.regression or plant.nonlinear:
        return False
    channels = [channel_notes(block, notes)[:, 0] for notes in pieces]
    used = (each[np.isfinite(each[:, READING] + each[:, NOISE]), READING] for each in channels)
    if not (variance := walk_variance(_first_readings(used))):
        return False
    for notes, channel in zip(pieces, channels, strict=True):
        channel[:, LEAP] = np.maximum(channel[:, LEAP], variance) * np.isfinite(channel[:, READING])
        channel[:, NOISE] *= WALK_NOISE
        notes[:, notes.shape[1] - errors :] *= WALK_NOISE
    return True


def _first_readings(pieces: Iterator[Array]) -> Array:
    y = np.empty(0)
    while len(y) < MOST and (piece := next(pieces, None)) is not None:
        y = np.r_[y, piece]
    return y[:MOST]


def walk_variance(y: Array) -> float:
    """Return the variance of the steps between readings, if their directions look like tosses of a coin, or else 0.

    Noise makes readings turn back, and smooth motion makes them go on. Directions show that in quiet stretches too.
    The two can cancel in steps of one length, but not in those of every length.
    """
    steps = np.diff(y)
    if np.count_nonzero(steps) < max(FEWEST, 0.9 * len(steps)):
        return 0.0
    pattern = 0.0
    for length, lag in PAIRS:
        signs = np.sign(y[length:] - y[:-length])
        pattern += (signs[lag:] @ signs[:-lag]) ** 2 / (len(y) * (0.6 + 0.4 * length))  # long steps overlap
        if pattern > PATTERNED:
            return 0.0
    return float(np.mean(steps**2))
