"""The answer to "can I trust it?"."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.filtering.events import delay_to_set
from streamkf.kernels.handover import COAST
from streamkf.kernels.learning.figures import PREDICTABLE
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.clock import AUTO, ON_RATE, STRAYS, TIME
from streamkf.kernels.tracking.readings import COARSE, LARGEST
from streamkf.results import Cause, Diagnosis

USABLE = 20.0  # readings after which the banks have a fair idea of the noise
ENOUGH = 200.0  # readings behind the running figures before they say anything
SAMPLES_A_GAIN = 50.0  # evidence for each entry of a block's gain, at which learning costs under 2% in variance
MEMORIES = 20.0  # of the filter's own, which a slow gain needs as well,
LONG_ENOUGH = 10_000.0  # unless it is falling toward zero, as it does for a signal without process noise
CHANCE = 4.5  # standard errors that a figure may reach by chance
RETURNING = -0.2  # the sum of autocorrelations at lags 2 to 8 below which what the filter follows comes back
NIS_RANGE = 0.5, 2.0
DROPPED = 0.35  # the share of a channel's readings
MOSTLY_REPEATS = 25 * COARSE  # the share of repeated readings above which the errors have the pattern of the rounding

Finding = tuple[Cause, str]


def diagnose(f: Memory) -> Diagnosis:
    """Judge the channels that have reported."""
    figures = f.figures
    count, heard = figures.count, figures.count > 0
    correlation = figures.products / np.maximum(figures.energy, count * NIS_RANGE[0] + 1e-300)[:, None]
    nis = float(figures.energy.sum() / count.sum()) if heard.any() else math.nan
    whiteness = float(np.abs(correlation).max()) if heard.any() else math.nan

    def answer(
        verdict: Literal["learning", "converged", "model does not fit"], usable: bool, finding: Finding | None
    ) -> Diagnosis:
        return Diagnosis(
            verdict, nis, whiteness, usable, *(finding or (None, "The estimates and their error bars can be used."))
        )

    if fault := _fault(f, correlation):
        return answer("model does not fit", False, fault)
    reporting = ~np.isnan(f.readings.last)
    silent = f.counters.samples - f.readings.heard > COAST
    if f.track.idle > COAST or not reporting.any():
        return answer(
            "learning", False, ("no readings", "No usable reading has come lately, so the estimate only coasts.")
        )
    blocks, hint = f.children(), _hint(f, correlation)
    if any(silent[each].all() and reporting[each].any() for each in (block.plant.channels for block in blocks)):
        return answer(
            "learning", False, ("no readings", "Some channels have fallen silent, so their states only coast.")
        )
    settled, usable = True, True
    for block in blocks:
        channels = block.plant.channels[reporting[block.plant.channels]]
        if len(channels):
            since, size = figures.since[channels].max(), len(block.plant.states) * min(len(count), len(channels) + 2)
            usable &= block.progress.samples >= USABLE or f.covariance.evidence[channels].max() >= USABLE
            settled &= count[channels].max() > ENOUGH and heard[channels].all()
            if f.settings.learns_gain:
                memories = block.progress.memories + f.form.fixed * since * block.standing.bandwidth
                settled &= since > SAMPLES_A_GAIN * size and (memories > MEMORIES or since > LONG_ENOUGH)
    if settled:
        return answer("converged", True, hint)
    more = "can be used, and will still get better" if usable else "are provisional"
    return answer(
        "learning", bool(usable), hint or ("too few samples", f"The estimates {more}: more samples are needed.")
    )


def _fault(f: Memory, correlation: Array) -> Finding | None:
    """Return what makes the estimates unusable. Manoeuvres, jumps and heavy tails are ordinary."""
    figures, clock = f.figures, f.clock
    if f.readings.stuck.any():
        j = int(f.readings.stuck.argmax())
        count = f.readings.run[j] + 1
        text = f"Channel {j} was noisy, and its last {count:.0f} readings are all {f.readings.last[j]:.6g}. "
        return "stuck sensor", f"{text}Check the sensor. If that value stands for a fault, leave it out with valid."
    if figures.dropped.max() > DROPPED and f.track.idle <= COAST:
        j = int(figures.dropped.argmax())
        text = f"At least {figures.dropped[j]:.0%} of the recent readings of channel {j} are not used. "
        if clock.overdue >= STRAYS and clock.laggard == j and clock.source == TIME:
            return "dropped readings", f"{text}They come late: set max_delay = {delay_to_set(clock.lag):g}."
        if min(-f.settings.low[j], f.settings.high[j]) < LARGEST / 2:
            return "dropped readings", f"{text}Check the sensor, and the range that valid gives it."
        return "dropped readings", f"{text}Check the sensor and its stamps, or set gate=False if its jumps are real."
    off_grid = clock.uneven or abs(clock.drift) > ON_RATE[1]
    if (
        off_grid
        and clock.source == TIME
        and not f.system.continuous
        and f.settings.timing == AUTO
        and clock.surveyed < 0
    ):
        text = "The stamps are not on the model's grid, and a discrete model moves by whole periods. "
        return "uneven times", f"{text}Give it the right dt, or use a preset or a continuous model."
    if _is_smoothed_by_choice(f):
        return None
    known, count = figures.count > ENOUGH, np.maximum(figures.count, 1.0)
    if (wrong := known & (figures.energy > NIS_RANGE[1] * count)).any():
        text = f"The errors of channel {wrong.argmax()} are far larger than expected: the error bars are too narrow. "
        return "noise too small", text + (
            "Check the model." if f.settings.learns_cov else "Let it learn, or raise innovation_cov."
        )
    fine = f.readings.repeats <= MOSTLY_REPEATS
    if (wrong := known & fine & ((correlation**2).sum(axis=1) > PREDICTABLE + CHANCE**2 / count)).any():
        text = f"The errors of channel {wrong.argmax()} follow a pattern that the model lacks. "
        return "missing dynamics", f"{text}Try a model of higher order for a trend, or one with a cycle for a swing."
    if not f.settings.learns_gain and (wrong := known & _is_mistuned(f, correlation, count)).any():
        return (
            "missing dynamics",
            f"The fixed gain or its S does not suit channel {wrong.argmax()}. Let the filter learn.",
        )
    return None


def _is_smoothed_by_choice(f: Memory) -> bool:
    """With `smooth_over`, the errors hold all that the user has declared to be noise, whatever its pattern."""
    return bool(f.children()[0].plant.bounded)


def _is_mistuned(f: Memory, correlation: Array, count: Array) -> NDArray[np.bool_]:
    quiet = (f.figures.energy < NIS_RANGE[0] * count) & (not f.settings.learns_cov)
    return np.asarray(quiet | (np.abs(correlation).max(axis=1) > np.maximum(0.1, CHANCE / np.sqrt(count))))


def _hint(f: Memory, correlation: Array) -> Finding | None:
    """Suggest `correlated` where errors that the filter follows come back, or where a sensor is coarse."""
    block, count = f.children()[0], np.maximum(f.figures.count, 1.0)
    if len(block.filters.x) > len(block.plant.states) or not f.settings.learns_gain or _is_smoothed_by_choice(f):
        return None
    returning = correlation[:, :-1].sum(axis=1) < np.minimum(RETURNING, -CHANCE * 2 / np.sqrt(count))
    likely = (count > ENOUGH) & (returning | (f.readings.repeats > MOSTLY_REPEATS))
    if not likely.any():
        return None
    text = (
        f"The error of channel {likely.argmax()} seems to last for several samples, and is being followed as signal. "
    )
    return "correlated error", f"{text}If the signal itself is smoother than the estimates, set correlated=True."
