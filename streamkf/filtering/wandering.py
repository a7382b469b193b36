"""Whether a whole log could be a random walk that was read without any noise.

A bank weighs that a stretch at a time, and some stretches of a walk look like noise by chance. A smoother that believed
them would take off many times the sensor's real error.
"""

import numpy as np

from streamkf.core.arrays import Array
from streamkf.kernels.bank.ladder import WALK_NOISE
from streamkf.kernels.memory import Block
from streamkf.kernels.smoothing.trace import LEAP, NOISE, READING, channel_notes

FEWEST = 1000  # readings. In fewer, noise that is well worth removing could hide.
MOST = 50_000  # readings that are looked at, from the start
SPAN = 32  # readings over which a walk spreads at least half as it should. Error that lasts does not.
LAGS = 16
PATTERNED = 39.3  # χ² with that many degrees of freedom, which a true walk exceeds once in 1,000


def follow_walk(block: Block, pieces: list[Array]) -> bool:
    """If no noise shows in a block's one channel, rewrite its notes as the walk filter's, and return True."""
    plant, errors = block.plant, len(block.filters.x) - len(block.plant.states)
    if not (block.smoother.watched and plant.lasting and len(plant.channels) == 1) or len(plant.Bt):
        return False
    if plant.regression or plant.nonlinear:
        return False
    channels = [channel_notes(block, notes)[:, 0] for notes in pieces]
    y = np.concatenate([each[np.isfinite(each[:, READING] + each[:, NOISE]), READING] for each in channels])
    if not (variance := walk_variance(y)):
        return False
    for notes, channel in zip(pieces, channels, strict=True):
        channel[:, LEAP] = np.maximum(channel[:, LEAP], variance) * np.isfinite(channel[:, READING])
        channel[:, NOISE] *= WALK_NOISE
        notes[:, notes.shape[1] - errors :] *= WALK_NOISE
    return True


def walk_variance(y: Array) -> float:
    """Return the variance of the steps between readings, if their directions look like tosses of a coin, or else 0.

    Noise makes readings turn back, and smooth motion makes them go on. Directions show that in quiet stretches too.
    """
    steps = np.diff(y := y[:MOST])
    signs = np.sign(steps[steps != 0])
    if len(signs) < max(FEWEST, 0.9 * len(steps)):
        return 0.0
    products = np.array([signs[lag:] @ signs[:-lag] for lag in range(1, LAGS + 1)])
    spreads = np.median((y[SPAN:] - y[:-SPAN]) ** 2) > SPAN / 2 * np.median(steps**2)
    return float(np.mean(steps**2)) if spreads and products @ products / len(signs) < PATTERNED else 0.0
