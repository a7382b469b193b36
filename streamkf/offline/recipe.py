"""How each stream of a log gets its model, once its period and its columns are known."""

import fnmatch
import math
from typing import Any, get_args

import msgspec
import numpy as np

from streamkf.core.arrays import Array
from streamkf.core.spec import Preset
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model
from streamkf.reader.cells import quoted
from streamkf.streams.rules import ModelTable
from streamkf.support.toml import convert_toml, read_toml

PRESETS: tuple[str, ...] = get_args(Preset)
MOST_TRIED = 1000  # axes of a model that is built without a log to bound them


class Recipe(msgspec.Struct, frozen=True):
    """Model tables as TOML states them, of which the first whose glob matches serves a stream."""

    tables: list[dict[str, Any]]
    input_gain: float | None = None

    @classmethod
    def from_file(cls, path: str, input_gain: float | None) -> "Recipe":
        """Read a model's keys, a `[model]` table, or the `[[model]]` tables of a service's configuration."""
        document = read_toml(path)
        tables = document.get("model", document)
        tables = tables if isinstance(tables, list) else [tables]
        for index, table in enumerate(tables):
            convert_toml(table, ModelTable, f"{path}: model[{index}]" if len(tables) > 1 else path)
        if not tables or not all("preset" in table or "A" in table or "H" in table for table in tables):
            raise InputError(f"{path} has no model: one needs `preset`, or `A` and `H`")
        return cls(tables, input_gain)

    def specs(self) -> list[ModelTable]:
        return [convert_toml(table, ModelTable, "the model") for table in self.tables]


def spec_for(specs: list[ModelTable], stream: str | None) -> ModelTable:
    """Return the table that serves a stream. A log without streams takes the only table, or the one for any stream."""
    for spec in specs:
        if fnmatch.fnmatchcase(stream or "", spec.streams) or (stream is None and len(specs) == 1):
            return spec
    if stream is None:
        raise InputError('the file has several models and none for streams = "*". Give --stream-column to choose')
    raise InputError(f"no model's `streams` matches the stream {quoted(stream)}")


def build_model(spec: ModelTable, dt: float, channels: int, inputs: int, input_gain: float | None) -> Model:
    """Return the model of a log with so many measured and input columns. A preset has one axis for each column."""
    model = spec.model(dt, channels)
    if spec.preset == "oscillator" and channels > 1 and spec.B is None:
        model = model._repeated(channels)
    if input_gain is not None:
        if spec.preset is None or spec.B is not None:
            raise InputError("--input-gain is for a preset without `B`")
        if inputs != channels:
            raise InputError(f"--input-gain needs one of --inputs for each of the {channels} columns, got {inputs}")
        B = np.kron(np.eye(channels), input_gain * _push(spec, model)[:, None])
        model = model._changed(B=B)
    if spec.preset and inputs and model.B is None:
        raise InputError(
            "a preset does not know how strongly --inputs act. Give --input-gain G if each input times G is its "
            f"column's {_DRIVEN[spec.preset]}, or give a TOML model with `B`"
        )
    require_fit(model, channels, inputs)
    return model


def try_out(spec: ModelTable) -> Model:
    """Start a filter without a log, and return its model. A period that is left to the log is taken as short."""
    if (spec.dims or 0) > MOST_TRIED:
        raise InputError(f"dims is {spec.dims}, over the limit of {MOST_TRIED}")
    rate = spec.frequency or (max((abs(a) for row in spec.A or () for a in row), default=0) if spec.continuous else 0)
    dt = 0.1 / rate if 0.1 < rate < math.inf else 1.0
    channels = len(spec.gain[0]) if spec.gain else 1
    if spec.preset and (rows := spec.B or spec.states):
        channels = max(len(rows) // msgspec.structs.replace(spec, B=None, states=None).model(dt).n, 1)
    model = build_model(spec, dt, spec.dims or len(spec.H or ()) or channels, len((spec.B or [[]])[0]), None)
    AdaptiveFilter(model, **spec.settings())
    return model


def require_fit(model: Model, channels: int, inputs: int) -> None:
    if model.m != channels:
        raise InputError(f"the model measures {model.m} channel(s), but {channels} column(s) are read. See --columns")
    if model.p != inputs:
        raise InputError(f"the model's `B` takes {model.p} input(s), but --inputs names {inputs} column(s)")


_DRIVEN = dict(zip(PRESETS, ("rate of change", "acceleration", "jerk", "acceleration"), strict=True))


def _push(spec: ModelTable, model: Model) -> Array:
    """Return what a unit input, held for a period, does to one axis when it drives the axis's last derivative."""
    order = model.n // model.m
    if spec.frequency is None:
        return np.array([model.dt**k / math.factorial(k) for k in range(order, 0, -1)])
    # A steady push moves a spring's rest position by 1 / ω².
    push: Array = (np.eye(order) - model.A[:order, :order])[:, 0] / (2 * math.pi * spec.frequency) ** 2
    return push
