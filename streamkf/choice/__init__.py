"""Choose a model from the readings: for each channel a level, a velocity, an acceleration or a cycle."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from streamkf.choice.contest import Channel, choose_axis
from streamkf.choice.spectrum import averaged
from streamkf.core.arrays import Array, as_floats, as_positive
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.kernels.tracking.readings import LARGEST
from streamkf.model import Model
from streamkf.options import Options, make_options
from streamkf.reader.period import find_period
from streamkf.spec import Axis, ModelSpec


@dataclass(frozen=True)
class Choice:
    """The model that `choose_model` found."""

    model: Model
    axes: list[dict[str, Any]]
    """Each channel's `preset`, with its parameters."""
    toml: str
    """The keys of a `[[model]]` table, or of a model file, that give this model."""


def choose_model(
    y: ArrayLike, t: Any = None, dt: float | None = None, accuracy: ArrayLike | None = None, **settings: Any
) -> Choice:
    """Choose for each channel of `y` among a level, a velocity, an acceleration and a cycle, by likelihood.

    A cycle's period and damping are found too. The samples are those of `smooth`. `dt` is by default the typical
    interval of `t`, or 1. `settings` are those that the filter will have, such as `wrap`.

    >>> t = np.arange(1000) / 100
    >>> y = np.sin(2 * np.pi * 1.5 * t) + np.random.default_rng(0).normal(scale=0.3, size=1000)
    >>> axis = choose_model(y, t).axes[0]
    >>> axis["preset"], round(axis["frequency"], 2)
    ('oscillator', 1.5)
    """
    first = next((row for row in y if np.ndim(np.array(row, object))), 0) if isinstance(y, list | tuple) else None
    m = np.size(np.array(first, object)) if first is not None else (*as_floats("y", y).shape[1:], 1)[0]
    options = make_options(Options(), settings)
    checker = AdaptiveFilter(
        Model.random_walk(max(m, 1)), wrap=options.wrap, counter=options.counter, valid=options.valid
    )
    rows = checker._rows(y, None, t, None, accuracy, None)
    if not len(rows):
        raise InputError("y must have at least one sample, got none")
    times = None if t is None else rows[:, m]
    if dt is None:
        busiest = ~np.isnan(rows[:, np.isnan(rows[:, :m]).sum(axis=0).argmin()])
        period = find_period(np.diff(np.unique(rows[busiest, m])))
        dt = period.seconds if period else 1.0
    dt = as_positive("dt", dt)
    stated_accuracy = None if accuracy is None else rows[:, m + 2 :]
    axes = [choose_axis(channel) for channel in channels(rows[:, :m], times, stated_accuracy, dt, options)]
    table = as_table(axes, sized=True) | {"dt": dt}
    return Choice(msgspec.convert(table, ModelSpec).model(), msgspec.to_builtins(axes), as_toml(table))


def channels(y: Array, t: Array | None, accuracy: Array | None, dt: float, options: Options) -> Iterator[Channel]:
    """Yield each column's readings in time order. A row without a stamp comes one period after the row before."""
    given, rows = np.append(np.nan, np.full(len(y), np.nan) if t is None else t), np.arange(len(y) + 1)
    latest = np.maximum.accumulate(np.where(np.isnan(given), 0, rows))
    first = int(np.isnan(given).argmin())
    times = (np.where(latest, given[latest], np.nan_to_num(given[first]) - first * dt) + (rows - latest) * dt)[1:]
    for j, (column, (low, high)) in enumerate(zip(y.T, cycle(options._ranges()))):
        (read,) = np.nonzero((np.abs(column) < LARGEST) & (low <= column) & (column <= high))
        stamps, places = np.unique(times[read], return_index=True)
        own = {name: getattr(options, name) for name in ("gate", "correlated", "timing", "wrap", "counter")}
        settings = {name: value[j] or None if isinstance(value, list) else value for name, value in own.items()}
        stated = None if accuracy is None else accuracy[read[places], j]
        period = find_period(np.diff(stamps))  # of a column that is slower than the rows
        channel = Channel(stamps, column[read[places]], stated, period.seconds if period else dt, settings)
        yield _slowed(channel, options.smooth_over or 0.0)


def _slowed(channel: Channel, seconds: float) -> Channel:
    """Average away what is quicker than `smooth_over`, which is sensor error and must not be modelled as a swing."""
    if seconds < 2 * channel.dt or len(channel.y) < 2 or channel.settings["counter"]:
        return channel
    y = np.unwrap(channel.y, period=period) if (period := channel.settings["wrap"]) else channel.y
    # A plain average would let a steady, quick swing through, as a slow one.
    t, y, _ = averaged(channel.t, y, seconds / 32).T
    if len(t) > 1:
        width = min(seconds / float(np.median(np.diff(t))), len(t))
        t, y, _ = averaged(t, gaussian_filter1d(y, width / 3), seconds).T
    return Channel(t, y, None, seconds, {})


def as_table(axes: list[Axis], sized: bool) -> dict[str, Any]:
    """Return the keys of a model with these axes. Unless it is `sized`, a single preset leaves `dims` to the log."""
    if len(set(axes)) > 1:
        return {"axes": msgspec.to_builtins(axes)}
    return dict(msgspec.to_builtins(axes[0])) | ({"dims": len(axes)} if sized and len(axes) > 1 else {})


def _is_large_matrix(value: list[Any]) -> bool:
    return isinstance(value[0], list) and len(value[0]) > 1 and len(str(value)) > 100


def as_toml(table: dict[str, Any]) -> str:
    """Return the lines of a table.

    >>> print(as_toml({"axes": [{"preset": "oscillator", "offset": True}], "wrap": [None, 360.0]}))
    axes = [
      {preset = "oscillator", offset = true},
    ]
    wrap = [0, 360.0]
    """

    def written(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {written(each)}" for key, each in value.items()) + "}"
        if isinstance(value, list) and value and (isinstance(value[0], dict) or _is_large_matrix(value)):
            return "[\n" + "".join(f"  {written(each)},\n" for each in value) + "]"
        if isinstance(value, list):
            return "[" + ", ".join(written(0 if each is None else each) for each in value) + "]"
        if isinstance(value, str):
            return '"' + "".join(c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in value) + '"'
        return str(value) if value in (math.inf, -math.inf) else json.dumps(value)

    return "\n".join(f"{key} = {written(value)}" for key, value in table.items())
