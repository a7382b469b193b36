"""Which estimates the output holds, and what they are called."""

from collections.abc import Container
from typing import Literal, NamedTuple

import numpy as np

from streamkf.core.arrays import Array
from streamkf.core.spec import ModelSpec
from streamkf.model import Model


class Column(NamedTuple):
    """An output column: a state, a state's standard deviation, or a channel's estimate H x."""

    name: str
    kind: Literal["state", "std", "channel"]
    place: int

    def values(self, model: Model, states: Array, std: Array | None) -> Array:
        if self.kind == "channel":
            # Not a matrix product, whose rounding may depend on the number of rows.
            return np.asarray(sum(weight * states[:, i] for i, weight in enumerate(model.H[self.place])))
        source = std if self.kind == "std" else states
        assert source is not None
        return source[:, self.place]


def state_names(model: Model, measured: list[str], spec: ModelSpec | None) -> list[str]:
    """Return the states' names. A preset's are made from its columns: x, x_velocity, y, y_velocity."""
    if not spec or not spec.preset or spec.states:
        return list(model.states)
    order, names = model.n // model.m, []
    for index, state in enumerate(model.states):
        column = measured[index // order]
        names.append(column if _state_seen(model, index // order) == index else f"{column}_{state.split('_')[0]}")
    return names


def output_columns(model: Model, measured: list[str], states: list[str], error_bars: bool) -> list[Column]:
    """Return each measured column's estimate under its own name, then the states, then their deviations."""
    seen = [_state_seen(model, channel) for channel in range(model.m)]
    own = [
        Column(name, "channel", channel) if state is None else Column(name, "state", state)
        for channel, (name, state) in enumerate(zip(measured, seen, strict=True))
    ]
    columns = [Column(name, "state", i) for i, name in enumerate(states)]
    columns = [column for column in own if column not in columns] + columns
    owners = [columns.index(column) for column in own]
    if error_bars:
        columns += [Column(f"{name}_std", "std", place) for name, kind, place in columns if kind == "state"]
    names = distinct([column.name for column in columns], first=owners)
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


def _state_seen(model: Model, channel: int) -> int | None:
    """Return the state that a channel measures as it is, if there is one."""
    (involved,) = np.nonzero(model.H[channel])
    return int(involved[0]) if len(involved) == 1 and model.H[channel, involved[0]] == 1 else None
