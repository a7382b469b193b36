"""What has to be found before a fit: readings that are wild, and questions that the log cannot answer."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import label, maximum_filter1d, median_filter
from scipy.signal import lfilter

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.identification.record import bridged, held

FEWEST = 40  # readings of a channel,
FEWEST_A_COLUMN = 10  # and so many more for each further channel or input, and for each state
MOST_COLUMNS = 12  # channels, or inputs: a fit costs the fifth power of their number
TOGETHER = 0.01  # of an input's spread, that must be its own
OBEDIENT = 1e-3  # of an input's changes, that the readings must leave unexplained
PAST = 8  # samples of the regressions here,
MOST_FITTED = 50_000  # and their rows
AROUND = 51  # readings whose median is the level; a run of half as many may be wild
WILD = 6.0  # deviations
ROUNDS = 3


class Names(NamedTuple):
    """What messages call each column."""

    channels: list[str]
    inputs: list[str]


def require_answerable(y: Array, u: Array, order: int | None, names: Names) -> None:
    """Refuse a log from which the dynamics cannot be told."""
    m, p = y.shape[1], u.shape[1]
    if max(m, p) > MOST_COLUMNS:
        raise InputError(f"a model is identified for at most {MOST_COLUMNS} channels and inputs each, got {m} and {p}")
    needed = FEWEST + FEWEST_A_COLUMN * (m + p + (order or 1) - 2)
    for name, column in zip(names.channels, y.T, strict=True):
        if (count := np.count_nonzero(~np.isnan(column))) < needed:
            raise InputError(
                f"the log is too short to identify a model: {name} has {count} readings, of {needed} needed"
            )
        if np.nanmin(column) == np.nanmax(column):
            raise InputError(f"{name} never moves, so it shows no dynamics. Leave it out")
    read = np.flatnonzero(~np.isnan(y).all(axis=1))
    u = held(u)[: read[-1]]  # later inputs have no effect that was read
    for name, column in zip(names.inputs, u.T, strict=True):
        if not np.ptp(column) > 1e-12 * np.abs(column).max():
            raise InputError(f"{name} never moves, so the log cannot tell its effect. Vary it, or leave it out")
    u, y = _standard(u), _standard(bridged(y)[: len(u)])
    for j in range(1, p):
        shares = np.linalg.lstsq(u[:, :j], u[:, j])[0]
        if (u[:, j] - u[:, :j] @ shares).std() < TOGETHER:
            others = " and ".join(names.inputs[k] for k in np.flatnonzero(np.abs(shares) > 0.1 * np.abs(shares).max()))
            raise InputError(
                f"{others} and {names.inputs[j]} move together, so the log cannot tell their effects apart. "
                "Vary them separately, or leave one out"
            )
    for name, column in zip(names.inputs, u.T, strict=True):
        if _obeys(column, y):
            raise InputError(
                f"{name} only follows the readings, as under a controller whose set point never moves, so the log "
                "cannot tell the plant from the controller. Move the set point, or add steps to the input"
            )


def _standard(table: Array) -> Array:
    return np.asarray((table - table.mean(axis=0)) / np.where((sizes := table.std(axis=0)) > 0, sizes, 1.0))


def _obeys(u: Array, y: Array) -> bool:
    """Tell whether the readings up to now fix an input, as they do under a PID controller, and its own past does not."""
    past = np.column_stack([u[1:-1], u[:-2], np.ones(len(u) - 2)])

    def left(known: Array) -> float:
        return float((u[2:] - known @ np.linalg.lstsq(known, u[2:])[0]).std())

    return left(np.hstack([past, y[2:], y[1:-1], y[:-2]])) < OBEDIENT * left(past) > 1e-9 and len(u) > 6 * y.shape[1]


def without_wild(y: Array, u: Array) -> Array:
    """Return the readings with NaN for those that are wild."""
    y, u, pushed = y.copy(), held(u), np.zeros(len(y), bool)
    for column in u.T:  # after a blow, a plant may ring far beyond its usual range
        pushed |= maximum_filter1d(_far_off(column), 2 * PAST + 1, origin=PAST)
    for column in y.T:
        (read,) = np.nonzero(~np.isnan(column))
        far = _far_off(column[read])
        runs = label(maximum_filter1d(far, AROUND))[0]
        column[read[far & ~np.isin(runs, runs[far & pushed[read]])]] = np.nan
    if np.isnan(y).all(axis=0).any() or np.isnan(u).any():
        return y
    signals = _standard(np.hstack([bridged(y), u]))
    for _ in range(ROUNDS if len(y) >= FEWEST else 0):
        for j, column in enumerate(y.T):
            places, sizes = _spikes(signals, j, ~np.isnan(column))
            column[places], signals[places, j] = np.nan, signals[places, j] - sizes
    return y


def _far_off(column: Array) -> NDArray[np.bool_]:
    """Find the values that are farther from the level than the level ever moves, or the others ever stray."""
    if len(column) < 2:
        return np.zeros(len(column), bool)
    level = median_filter(column, AROUND, mode="mirror")
    distance = np.abs(column - level)
    step = np.diff(np.unique(column)).min(initial=math.inf)  # of a coarse sensor
    usual = max(np.quantile(distance, 0.9), step if step < distance.max() or np.ptp(level) else 0.0)
    return np.asarray(distance > 1.5 * np.ptp(level) + WILD * usual)


def _spikes(signals: Array, j: int, read: NDArray[np.bool_]) -> tuple[NDArray[np.intp], Array]:
    """Return the places and sizes of a channel's additive outliers in an ARX model (Chang, Tiao and Chen, 1988).

    A wrong reading spoils its own prediction, and then those that are made from it. A true jump spoils only its own.
    """
    past = max(min(PAST, len(signals) // (10 * signals.shape[1])), 1)
    windows = sliding_window_view(signals, past + 1, axis=0)[:: len(signals) // MOST_FITTED + 1]
    known = np.column_stack([windows[..., -2::-1].reshape(len(windows), -1), np.ones(len(windows))])
    *weights, constant = np.linalg.lstsq(known, windows[:, j, -1])[0]
    filters = np.column_stack([np.arange(signals.shape[1]) == j, -np.reshape(weights, (-1, past))])
    errors = np.sum([lfilter(taps, 1, each) for taps, each in zip(filters, signals.T, strict=True)], axis=0) - constant
    errors[:past], norm = 0.0, np.linalg.norm(filters[j])
    evidence = lfilter(filters[j] / norm, 1, errors[::-1])[::-1]
    size = np.abs(evidence)
    usual = max(np.quantile(size[read], 0.9) / 1.64, np.sqrt(np.mean(size[read] ** 2)) / 2, 1e-6)
    peaks = size == maximum_filter1d(size, 2 * past + 1)
    places = np.flatnonzero(peaks & (size > WILD * usual) & (size > 0.9 * maximum_filter1d(np.abs(errors), 3)))
    return places, evidence[places] / norm
