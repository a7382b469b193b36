"""Choose one channel's preset: filter the readings with each, and see which makes them likeliest."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from streamkf.choice.season import fit_period
from streamkf.choice.spectrum import FEWEST_CYCLES, HIGHEST, Peak, Spectrum, averaged
from streamkf.choice.swing import BINS_A_CYCLE, fit_swing
from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.spec import Axis

CHAINS = Axis(preset="random-walk"), Axis(preset="constant-velocity"), Axis(preset="constant-acceleration")
FEWEST = 8  # readings from which a choice can be made,
FEWEST_FOR_A_CYCLE = 24  # and a cycle be found
MOST_SCORED = 20_000  # readings in a contest
SPELL = 16  # readings whose errors share one variance
STATE_COST = 1.0  # nats that each further state has to earn
CYCLE_COST = 2.5  # times the logarithm of the readings: a cycle was sought, and fitted, in those that judge it
HELD = 4.0  # times the smallest change: where the usual one is larger, repeats are no rounding but an old reading
DECOY = 1.7  # a ratio of periods at which few harmonics meet
SURE = 3.0  # standard errors by which it has to win
MOST_DAMPING = 0.35  # beyond which nobody would speak of a cycle


class Channel(NamedTuple):
    """Readings in time order, with no two at one time, and the filter's settings for them."""

    t: Array
    y: Array
    accuracy: Array | None
    dt: float
    settings: dict[str, Any]


class _Run(NamedTuple):
    axis: Axis
    errors: Array
    wrong: NDArray[np.bool_]
    states: int


def choose_axis(channel: Channel) -> Axis:
    """Return the likeliest of a level, a velocity, an acceleration and a cycle. The simpler wins a close contest."""
    counts = bool(channel.settings.get("counter"))  # a total is kept for its rate
    if len(channel.y) < FEWEST or not np.ptp(channel.y):
        return CHAINS[counts]
    chain = _best(CHAINS[counts:], _dithered(channel))
    if counts or not (cleaned := _cleaned(channel, chain)):
        return chain
    spectrum = Spectrum(cleaned.t, cleaned.y)
    for peak in spectrum.peaks():
        frequency, damping = fit_swing(cleaned.t, cleaned.y, peak)
        axes = _seasonals(cleaned, spectrum.seasons(peak))
        if damping <= MOST_DAMPING and frequency * np.ptp(cleaned.t) >= FEWEST_CYCLES:
            axes += _oscillators(frequency, damping, offset=bool(channel.settings.get("wrap")))
        coarse = _at_scale(cleaned, peak, axes)
        if (best := _best(CHAINS, coarse, axes)) in axes and _best(_decoys(best), coarse, [best]) == best:
            return _refitted(best, channel, peak, None)
    return chain


def fit_cycle(channel: Channel, like: Axis) -> Axis | None:
    """Return an oscillator with its frequency and damping, or a seasonal model with its period, if a cycle shows."""
    if len(channel.y) < FEWEST or not (cleaned := _cleaned(channel, _best(CHAINS, _dithered(channel)))):
        return None
    spectrum = Spectrum(cleaned.t, cleaned.y)
    if not (peak := next(spectrum.peaks(), None) or next(spectrum.peaks(share=0.0), None)):
        return None
    if like.preset == "oscillator":
        axes = _oscillators(*fit_swing(cleaned.t, cleaned.y, peak, like.damping), offset=bool(like.offset))
    else:
        axes = _seasonals(cleaned, {(period, like.harmonics or count) for period, count in spectrum.seasons(peak)})
    return _refitted(_best(axes, _at_scale(cleaned, peak, axes)), channel, peak, like.damping) if axes else None


def _refitted(axis: Axis, channel: Channel, peak: Peak, damping: float | None) -> Axis:
    """Fit an oscillator again, without the wrong readings that only it can tell from a wide swing."""
    if axis.preset != "oscillator" or not (cleaned := _cleaned(channel, axis)):
        return axis
    return _oscillators(*fit_swing(cleaned.t, cleaned.y, peak, damping), offset=bool(axis.offset))[0]


def _seasonals(channel: Channel, seasons: Iterable[tuple[float, int]]) -> list[Axis]:
    return [
        Axis(preset="seasonal", period=fit_period(channel.t, channel.y, near, min(count, HIGHEST)), harmonics=count)
        for near, count in sorted(seasons)
    ]


def _oscillators(frequency: float, damping: float, offset: bool) -> list[Axis]:
    offsets = [True] if offset else [None, True]
    return [Axis(preset="oscillator", frequency=frequency, damping=damping or None, offset=each) for each in offsets]


def _decoys(axis: Axis) -> list[Axis]:
    """Return the same model at wrong periods. One that does as well has gained from its states, not from a cycle."""
    key = "period" if axis.period else "frequency"
    return [replace(axis, **{key: getattr(axis, key) * factor}) for factor in (DECOY, 1 / DECOY)]


def _best(plain: Sequence[Axis], channel: Channel, fitted: Sequence[Axis] = ()) -> Axis:
    """Return the model whose errors of prediction are likeliest, if each spell of them has a variance of its own.

    So a manoeuvre or a jump weighs no more than a calm spell, and no model wins by its error bars. Models that were
    `fitted` to these readings pay for that, and must win by far more than the spells that they lose could explain.
    """
    runs, axes = [], [*plain, *fitted]
    for axis in axes:
        with suppress(InputError):  # a period that `dt` does not allow
            runs.append(_run(axis, channel, MOST_SCORED))
    if not runs:
        return axes[0]
    errors = np.array([run.errors for run in runs])
    scored = np.isfinite(errors).all(axis=0) & ~np.all([run.wrong for run in runs], axis=0)
    squares = errors[:, scored][:, min(4 + len(scored) // 20, SPELL) :] ** 2  # the first readings only place the state
    starts = np.arange(0, max(squares.shape[1] - SPELL // 2, 1), SPELL)
    if not squares.any():
        return runs[0].axis
    sums = np.add.reduceat(squares, starts, axis=1)
    floor = (1e-13 * np.median(np.abs(channel.y))) ** 2 + 1e-12 * np.median(sums) + 1e-300
    losses = np.log(sums + floor) * np.diff(starts, append=squares.shape[1]) / 2
    costs = losses.sum(axis=1) + [STATE_COST * run.states for run in runs]
    sought = np.array([run.axis in fitted for run in runs])
    if not sought.all():
        lost = np.maximum(losses - losses[np.where(sought, np.inf, costs).argmin()], 0.0)
        doubt = SURE * np.sqrt(2 * (lost[sought] ** 2).sum(axis=1)).min(initial=np.inf)
        costs[sought] += max(CYCLE_COST * math.log(len(scored)), doubt)
    return runs[int(costs.argmin())].axis


def _run(axis: Axis, channel: Channel, most: int | None = None) -> _Run:
    model, accuracy = axis.model(channel.dt), None if channel.accuracy is None else channel.accuracy[:most]
    result = AdaptiveFilter(model, **channel.settings).run(channel.y[:most], t=channel.t[:most], accuracy=accuracy)
    return _Run(axis, result.innovation[:, 0], result.outliers[:, 0], model.n)


def _dithered(channel: Channel) -> Channel:
    """Blur a coarse sensor's steps, or drop a slow one's repeats. Nothing predicts a staircase like its last step."""
    changes = np.abs(np.diff(channel.y))
    if changes.all() or not changes.any():
        return channel
    step = float(changes[changes > 0].min())
    if np.median(changes[changes > 0]) > HELD * step and (new := np.append(True, changes > 0)).sum() >= SPELL * FEWEST:
        t, accuracy = channel.t[new], None if channel.accuracy is None else channel.accuracy[new]
        return Channel(t, channel.y[new], accuracy, float(np.median(np.diff(t))), channel.settings)
    return channel._replace(y=channel.y + step * np.random.default_rng(0).uniform(-0.5, 0.5, len(channel.y)))


def _cleaned(channel: Channel, axis: Axis) -> Channel | None:
    """Return the readings that a filter finds right, with angles unwound, if they are enough to show a cycle."""
    kept, period = ~_run(axis, channel).wrong, channel.settings.get("wrap")
    y = np.unwrap(channel.y[kept], period=period) if period else channel.y[kept]
    return Channel(channel.t[kept], y, None, channel.dt, {}) if len(y) >= FEWEST_FOR_A_CYCLE and np.ptp(y) else None


def _at_scale(channel: Channel, peak: Peak, axes: list[Axis]) -> Channel:
    """Average the readings to a cycle's own scale. From one to the next, a slow cycle shows less than lasting error."""
    fastest = max(
        [peak.frequency, *(axis.harmonics / axis.period / 3 for axis in axes if axis.period and axis.harmonics)]
    )
    t, y, _ = averaged(channel.t, channel.y, 1 / (BINS_A_CYCLE * fastest)).T
    return _dithered(Channel(t, y, None, float(np.median(np.diff(t))), {}))
