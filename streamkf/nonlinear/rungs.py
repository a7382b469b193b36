"""A nonlinear model's ladder, which is built again now and then from what the readings have shown of each state.

As in `filtering/ladder.py`, all sources of a rung show equally in the readings over its memory. For bandwidth b,

    seen = Σ exp(-b k) gᵀ Aᵏᵀ Hᵀ R⁻¹ H Aᵏ g        q = b / (sources × seen)

A state may be nearly out of sight, as a robot's heading is while it stands. So no source may move a state, within a
memory, by more than it has been seen to range, or than its doubt at the start. A state that acts linearly needs no such
bound, since no error in it can spoil the linearisation.
"""

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.filtering.requests import ask
from streamkf.kernels.bank.ladder import BANDWIDTHS
from streamkf.kernels.learning.scoring import FIRST_RUNG_GUESS
from streamkf.kernels.memory import Memory
from streamkf.kernels.nonlinear.extended import RUNGS
from streamkf.kernels.nonlinear.tangent import PROBE
from streamkf.kernels.tracking.readings import LARGEST, ROUNDING, SMALLEST

BUILDS = 8  # the last ones, over which `seen` is a mean
EARLY, SELDOM = 4, 512  # it is built after each 1 / EARLY of the samples so far, and at least once in SELDOM
DOUBLINGS = 14  # which sum over several memories of the slowest rung
LEANED = 1e-3  # of a state's squared range: the largest q that the prior leans toward, with nothing to tell otherwise
VAGUE = 100.0  # the variance of a state that is unknown, over its squared range
BEND = 1e-4  # the relative change of a slope that is more than rounding
_RATES = np.array(BANDWIDTHS)


def rebuild(f: Memory) -> None:
    """Build the ladder for the sensors' noise as it is now."""
    survey, block = f.survey, f.children()[0]
    noise, Gt, readings = block.noise, block.plant.Gt[:, : len(survey.start)], survey.readings
    (m, g, _), k = survey.seen.shape, len(block.filters.q)
    survey.builds += 1
    survey.due = min(readings.sum() / EARLY, SELDOM * m) * (not noise.young[readings > 0].any())
    with np.errstate(all="ignore"):
        _note_bends(f)
        seen = np.nan_to_num(_seen(f.tangent.At, survey.shown, Gt), posinf=LARGEST)
        survey.seen += (seen - survey.seen) / min(survey.builds, BUILDS)
        survey.reach = noise.theta[k : k + m] + (noise.theta[g:k] if k > g else 0.0)
        weights = 1 / (survey.reach * f.readings.deviation**2 * np.maximum(noise.spacing, 1.0))
        free = _RATES * np.exp(_RATES / 2) / (g * np.tensordot(weights, survey.seen, 1))
        ranges = np.maximum(survey.start_variance, survey.extent**2) * block.filters.precision[block.weights.lead]
        linear = ~((Gt != 0) & (survey.bent != 0)).any(axis=1)
        room = _room(
            free[:, FIRST_RUNG_GUESS] / _RATES[FIRST_RUNG_GUESS], ranges, Gt, linear & (survey.builds > BUILDS)
        )
        ladder = np.minimum(free, room[:, None] * _RATES)
        survey.ladder = np.clip(np.where(ladder < np.inf, ladder, 0.0), SMALLEST, LARGEST)
        survey.ceiling = np.minimum(LEANED * room, survey.ladder[:, -1])
        survey.vague = VAGUE * np.maximum(np.maximum(ranges, survey.ladder[:, -1] @ Gt**2), SMALLEST)
    if not block.progress.adopted:
        noise.theta[:g] = survey.ladder[:, FIRST_RUNG_GUESS]
    install(f)
    noise.level = 1.0
    ask(f, RUNGS)


def _note_bends(f: Memory) -> None:
    """Mark the states whose columns of A or H have changed since the last build."""
    survey, tangent = f.survey, f.tangent
    if survey.builds > 2:  # before that, the state may not have moved
        rounding = 10 * ROUNDING * (np.abs(survey.start) + survey.extent) / (PROBE * tangent.deviation[:, None])
        moves = (np.abs(tangent.At - survey.At) > BEND * np.abs(survey.At) + rounding).any(axis=1)
        reads = ~np.isclose(tangent.H, survey.H, BEND, 0.0)[survey.H.any(axis=1)].all(axis=0)
        survey.bent |= moves | reads
    survey.At, survey.H = tangent.At, tangent.H


def _room(wanted: Array, ranges: Array, Gt: Array, linear: NDArray[np.bool_]) -> Array:
    """Return the variance that each source may add within a memory. To show as the others do, it needs `wanted`."""
    room = np.min(ranges / Gt**2, axis=1, where=(Gt != 0) & (ranges > 0), initial=np.inf)
    if (both := (wanted < np.inf) & (room < np.inf)).any():
        # If even the source that shows best would be held back, the start was only known better than it is seen.
        room *= max((wanted / room)[both].min(), 1.0)
    return np.asarray(np.where(linear & (wanted < np.inf), np.inf, room))


def install(f: Memory) -> None:
    """Copy what has been built to where the bank looks for it, which is not saved."""
    survey, plant = f.survey, f.children()[0].plant
    plant.ladder, plant.reach, plant.most, plant.vague = survey.ladder, survey.reach, survey.ceiling, survey.vague


def _seen(At: Array, shown: Array, Gt: Array) -> Array:
    """Return (channels, sources, rungs), for sensors of variance 1."""
    power = np.exp(-_RATES / 2)[:, None, None] * At / max(np.abs(np.linalg.eigvals(At)).max(), 1.0)
    # However fast the rung, a source that takes some periods to reach a reading must be given those.
    power[_RATES > 0.3] *= np.exp((_RATES[_RATES > 0.3] - 0.3) / 2)[:, None, None]
    gramian = np.broadcast_to(shown[:, None], (len(shown), *power.shape))
    for _ in range(DOUBLINGS):
        gramian, power = gramian + power @ gramian @ power.transpose(0, 2, 1), power @ power
    return np.asarray(np.maximum(np.einsum("si,mrik,sk->msr", Gt, gramian, Gt), 0.0))
