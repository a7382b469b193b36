"""Which estimates the output holds, and what they are called."""

import re
from collections.abc import Container, Sequence
from typing import Literal, NamedTuple

import numpy as np

from streamkf import gps
from streamkf.core.arrays import Array
from streamkf.core.structure import blocks
from streamkf.model import Model
from streamkf.spec import ModelSpec

_SHAPE = re.compile(r"(sin|cos)\d+(_\d+)?")  # the states that hold a seasonal cycle's shape
_INNER = re.compile(r"_(inner|delay)(_\d+)+")  # those of an identified model that mean nothing by themselves


class Column(NamedTuple):
    """An output column: a state, a state's standard deviation, or a channel's estimate H x.

    The states of gps are here its outputs.
    """

    name: str
    kind: Literal["state", "std", "channel"]
    place: int
    channel: int | None = None
    """The measured column that it estimates."""
    after: float = 0.0
    """The seconds of readings that it needs. A level and a cycle cannot be told apart in less than a period."""

    def values(self, H: Array, states: Array, std: Array | None) -> Array:
        """`H` is the model's, or one for each row."""
        if self.kind == "channel":
            # Not a matrix product, whose rounding may depend on the number of rows.
            weights = H[..., self.place, :].T
            return np.zeros(len(states)) + sum(w * states[:, i] for i, w in enumerate(weights) if np.any(w))
        source = std if self.kind == "std" else states
        assert source is not None
        return source[:, self.place]


def state_names(model: Model, measured: list[str], spec: ModelSpec | None, regressors: Sequence[str] = ()) -> list[str]:
    """Return the states' names. A preset's are made from its columns: x, x_velocity, y, y_velocity."""
    if model._traits.gps:
        return [*measured, *gps.OUTPUTS[2:]]
    if not spec or not spec.ready or spec.states:
        return list(model.states)
    if regressors:
        return [f"{measured[0]}_{name}" for name in regressors]
    return [
        measured[owner] if _state_seen(model, owner) == index else f"{measured[owner]}_{state.split('_')[0]}"
        for index, (state, owner) in enumerate(zip(model.states, _owners(model), strict=True))
    ]


def output_columns(model: Model, measured: list[str], states: list[str], spec: ModelSpec | None) -> list[Column]:
    """Return each measured column's estimate under its own name, then the states, then their deviations."""
    seen = [channel if model._traits.gps else _state_seen(model, channel) for channel in range(len(measured))]
    own = [
        Column(name, "channel", channel, channel) if state is None else Column(name, "state", state, channel)
        for channel, (name, state) in enumerate(zip(measured, seen, strict=True))
    ]
    periods = _periods(model, spec)
    named = {(column.name, column.place): column for column in own if column.kind == "state"}
    columns = [
        named.get((name, i), Column(name, "state", i, after=periods[i]))
        for i, name in enumerate(states)
        if not (periods[i] and _SHAPE.fullmatch(model.states[i])) and not _INNER.fullmatch(name)
    ]
    columns = [column for column in own if column not in columns] + columns
    if spec and spec.ready and (spec.axes or (spec.sensors or 1) > 1):  # each column's estimates stay together
        owners = _owners(model)
        columns.sort(key=lambda column: owners[column.place] if column.channel is None else column.channel)
    columns += [Column(f"{c.name}_std", "std", c.place, after=c.after) for c in columns if c.kind == "state"]
    names = distinct([column.name for column in columns], first=[columns.index(column) for column in own])
    return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]


def distinct(names: list[str], first: Container[int]) -> list[str]:
    """Add a number to each name that is already taken. Those at the places in `first` are served first."""
    result, taken = list(names), set()
    for index in sorted(range(len(names)), key=lambda i: i not in first):
        count = 1
        while result[index] in taken or (count > 1 and result[index] in names):
            count += 1
            result[index] = f"{names[index]}_{count}"
        taken.add(result[index])
    return result


def _owners(model: Model) -> list[int]:
    """Return, for each state of a preset, the first channel that reads it, or else the first of its axis."""
    owners = np.zeros(model.n, int)
    for states, channels in blocks(np.abs(model.A) + np.abs(model._traits.F or 0), model.H):
        owners[states] = channels[(model.H[np.ix_(channels, states)] != 0).argmax(axis=0)]
    return list(map(int, owners))


def _periods(model: Model, spec: ModelSpec | None) -> list[float]:
    """Return the period of each state that is a part of a seasonal signal, and 0 for the others."""
    if not spec or not spec.ready:
        return [0.0] * model.n
    periods = [axis.period for axis in spec.axes or ()] or [spec.period] * (model.m // (spec.sensors or 1))
    if not any(periods):
        return [0.0] * model.n
    return [periods[owner] or 0.0 if owner < len(periods) else 0.0 for owner in _owners(model)]


def _state_seen(model: Model, channel: int) -> int | None:
    """Return the state that a channel measures as it is, if there is one."""
    (involved,) = np.nonzero(model.H[channel])
    alone = len(involved) == 1 and model.H[channel, involved[0]] == 1
    return int(involved[0]) if alone and not model._traits.regression else None
