"""What the user knows, as limits on the filters: `valid`, `follow_within` and `smooth_over`."""

import math

import numpy as np

from streamkf.core.arrays import Array
from streamkf.core.structure import blocks
from streamkf.errors import InputError
from streamkf.filtering import gains
from streamkf.filtering.ladder import NO_DECAY
from streamkf.kernels.bank.ladder import BANDWIDTHS, FIRST_RUNG
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.readings import LARGEST
from streamkf.model import Model
from streamkf.options import Options

QUICKEST = 7.0  # time constants in one period: the gain is then 0.999
WAITING = 0.25  # the share of `follow_within` for which a reading may wait to be averaged with others
RINGING = 1.075  # how much longer a pair of poles may last, once noise has split three or more modes that last
LEFT = 1e-3  # the least share of its bandwidth that `smooth_over` leaves to process noise


def require_learning(learn: bool, smooth_over: float | None, follow_within: float | None) -> None:
    """Refuse a bound that would have no effect."""
    if not learn and (smooth_over or follow_within):
        name = "smooth_over" if smooth_over else "follow_within"
        raise InputError(f"{name} bounds what is learned, so it cannot go with learn=False")


def write_ranges(f: Memory, model: Model, options: Options) -> None:
    """Give each channel the range of the readings that can be right."""
    if model._traits.gps and options.valid is not None:
        raise InputError("valid cannot apply to gps, which filters a point in space. For 'no fix', send null")
    ranges, m = options._ranges(), len(f.work.y)
    if len(ranges) != m and options.valid and any(isinstance(each, list) for each in options.valid):
        raise InputError(f"valid must be one range, or a list of {m}, one for each channel, got {options.valid}")
    inside = np.nextafter(LARGEST, 0)
    f.settings.low[:], f.settings.high[:] = np.clip(np.array(ranges).T, -inside, inside)


def fading(model: Model, seconds: float) -> tuple[float, Array]:
    """Return the factor on P in each period that keeps every time constant within `seconds`, and a K that does so.

    Fading by λ is a Kalman filter for √λ A, whose poles lie within the unit circle, and no further out than the mirror
    image of a mode beyond it. So a mode that lasts gets a pole within 1 / λ, and any other within 1 / √λ.
    """
    if model._traits.regression:
        return math.exp(min(model.dt / seconds, QUICKEST)), np.zeros((model.n, model.m))
    modes = [np.abs(np.linalg.eigvals(model.A[np.ix_(states, states)])) for states, _ in blocks(model.A, model.H)]
    rings = any((each > NO_DECAY**100).sum() > 2 for each in modes)
    pole, sizes = math.exp(-min(model.dt / seconds * RINGING**rings, QUICKEST)), np.concatenate(modes)
    try:
        K = gains.untuned(model, pole)[0]
    except InputError:
        raise too_quick(seconds) from None
    return (pole**-2 if ((sizes > pole) & (sizes < NO_DECAY**100)).any() else 1 / pole), K


def too_quick(seconds: float) -> InputError:
    """Return the error for a `follow_within` that no gain can keep."""
    return InputError(
        f"follow_within cannot apply: the model has states that the readings cannot show, or tell apart, within "
        f"{seconds:g} s. Give a longer time, or a simpler model"
    )


def leaves_room_for_lasting_error(model: Model, follow_within: float | None) -> bool:
    """An estimate that follows within one period follows every error too, and fading would only inflate their state."""
    return not follow_within or follow_within >= model.dt


def bound_averaging(f: Memory, model: Model, follow_within: float) -> None:
    """Shorten the time for which a driven model gathers readings before it uses them."""
    for block in f.children():
        block.plant.averaged = math.floor(min(block.plant.averaged, WAITING * follow_within / model.dt))


def bound_noise(f: Memory, model: Model, smooth_over: float, follow_within: float | None) -> None:
    """Give each source the q at which a reading weighs as it would in an average over `smooth_over`."""
    rungs, wanted = np.log(BANDWIDTHS[FIRST_RUNG:]), math.log(model.dt / smooth_over)
    left = max(1 - smooth_over / (follow_within or math.inf), LEFT)  # fading brings the rest of the bandwidth
    near = int(np.clip(np.searchsorted(rungs, wanted), 1, len(rungs) - 1))
    along = (min(wanted, rungs[-1]) - rungs[near - 1]) / (rungs[near] - rungs[near - 1])
    for block in f.children():
        slower, faster = (block.plant.ladder[:, FIRST_RUNG + near + k] for k in (-1, 0))
        block.plant.bounded, block.plant.most[:] = True, left * slower * (faster / slower) ** along
