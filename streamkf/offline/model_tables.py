"""How each stream of a log gets its model, once its period and its columns are known."""

import fnmatch
import math
from pathlib import Path
from typing import Any, NamedTuple, get_args

import msgspec
import numpy as np
from msgspec.structs import replace

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.model import Model
from streamkf.reader.cells import quoted
from streamkf.spec import Preset
from streamkf.streams.rules import ModelTable, Start
from streamkf.support.toml import convert_toml, read_toml

PRESETS: tuple[str, ...] = get_args(Preset)
AUTO, IDENTIFY = "auto", "identify"
MOST_CHANNELS = 1000  # of one model: setting it up costs their cube
_DRIVEN = {
    "random-walk": "rate of change",
    "constant-velocity": "acceleration",
    "constant-acceleration": "jerk",
    "oscillator": "acceleration",
    "tilt": "rate of change",
}


class Sizes(NamedTuple):
    """How many columns of each kind a log is read with."""

    channels: int
    inputs: int
    regressors: int


class Recipe(msgspec.Struct, frozen=True):
    """Model tables as TOML states them, of which the first whose glob matches serves a stream."""

    tables: list[dict[str, Any]]
    input_gain: float | None = None
    settings: dict[str, Any] = {}
    """Keys that options of the command line set in every table."""

    @property
    def incomplete(self) -> bool:
        """Whether the log has to supply the preset, or a cycle's period."""
        needs = {AUTO: "axes", IDENTIFY: "A", "oscillator": "frequency", "seasonal": "period"}
        return any(
            needs.get(table.get("preset", ""), "preset") not in table for table in self.tables if "preset" in table
        )

    @classmethod
    def from_file(cls, path: str, input_gain: float | None) -> "Recipe":
        """Read a model's keys, a `[model]` table, or the `[[model]]` tables of a service's configuration."""
        document = read_toml(path)
        tables = document.get("model", document)
        tables = tables if isinstance(tables, list) else [tables]
        for index, table in enumerate(tables):
            convert_toml(table, ModelTable, f"{path}: model[{index}]" if len(tables) > 1 else path)
            if "start_from" in table:
                table["start_from"] = str(Path(path).absolute().parent / Path(table["start_from"]).expanduser())
        if not tables or not all(table.keys() & {"preset", "axes", "A", "H", "python"} for table in tables):
            raise InputError(f"{path} has no model: one needs `preset`, or `A` and `H`")
        if any("start_from" in table and "dt" not in table for table in tables):
            raise InputError(f"{path}: start_from needs `dt`, the period that the saved filter has")
        if cls(tables).incomplete:
            raise InputError(f"{path}: an oscillator needs `frequency`, in hertz, and a seasonal model `period`")
        return cls(tables, input_gain)

    def specs(self) -> list[ModelTable]:
        return [convert_toml(table | self.settings, ModelTable, "the model") for table in self.tables]


def spec_for(specs: list[ModelTable], stream: str | None) -> ModelTable:
    """Return the table that serves a stream. A log without streams takes the only table, or the one for any stream."""
    for spec in specs:
        if fnmatch.fnmatchcase(stream or "", spec.streams) or (stream is None and len(specs) == 1):
            return spec
    if stream is None:
        raise InputError('the file has several models and none for streams = "*". Give --stream-column to choose')
    raise InputError(f"no model's `streams` matches the stream {quoted(stream)}")


def build_model(spec: ModelTable, dt: float, sizes: Sizes, input_gain: float | None) -> Model:
    """Return the model of a log. A preset has one axis for each column of a sensor."""
    if spec.preset == "regression" and (sizes.channels != 1 or not sizes.regressors):
        raise InputError("a regression explains one column by others: give --columns Y and --regressors A,B")
    if spec.preset == "gps" and spec.valid is not None:
        raise InputError("--valid cannot apply to gps, which filters a point in space. For 'no fix', give --missing")
    dims, odd = divmod(sizes.channels, spec.sensors or 1)
    if odd:
        raise InputError(f"{spec.sensors} sensors cannot share {sizes.channels} column(s) equally. See --columns")
    if input_gain is not None:
        if spec.preset not in _DRIVEN or spec.B is not None:
            raise InputError(f"--input-gain is for a preset without `B`: {', '.join(_DRIVEN)}")
        if sizes.inputs != dims:
            raise InputError(f"--input-gain needs one of --inputs for each of the {dims} columns, got {sizes.inputs}")
        spec = replace(spec, B=np.kron(np.eye(dims), input_gain * _push(spec, dt)[:, None]).tolist())
    model = spec.model(dt, sizes.regressors if spec.preset == "regression" else dims)
    if spec.preset in _DRIVEN and sizes.inputs and model.B is None:
        raise InputError(
            "a preset does not know how strongly --inputs act. Give --input-gain G if each input times G is its "
            f"column's {_DRIVEN[spec.preset]}, a TOML model with `B`, or --model {IDENTIFY}"
        )
    if spec.preset == "tilt" and sizes.inputs != model.p:
        raise InputError(f"tilt needs --inputs: a gyro's rate for each of the {model.p} angle(s), got {sizes.inputs}")
    require_fit(model, sizes)
    return model


def short_period(spec: ModelTable) -> float:
    """Return a period that suits the model, where no log gives one."""
    axes: list[Any] = spec.axes or [spec]
    rates = [each.frequency or 0 for each in axes] + [abs(a) for row in spec.A or () for a in row if spec.continuous]
    limits = [each.period / 100 for each in axes if each.period] or [1.0]
    return float(min(limits + [0.1 / rate for rate in rates if 0 < rate < math.inf]))


def try_out(spec: ModelTable) -> Model:
    """Start a filter without a log, and return its model. A period that is left to the log is taken as short."""
    if (size := max(spec.dims or 1, len(spec.axes or spec.H or ())) * (spec.sensors or 1)) > MOST_CHANNELS:
        raise InputError(f"the model has {size} channels, over the limit of {MOST_CHANNELS}")
    dt = short_period(spec)
    lists = spec.gain and spec.gain[0], spec.wrap, spec.counter  # which have an entry for each channel
    dims = max([len(each) // (spec.sensors or 1) for each in lists if isinstance(each, list)], default=1) or 1
    if spec.preset and (rows := spec.B or spec.states):
        bare = replace(spec, B=None, states=None, sensors=None if spec.B else spec.sensors)
        dims = max(len(rows) // bare.model(dt).n, 1)
    model = spec.model(dt, dims)
    start_of(spec, model, spec.settings())()
    return model


def start_of(spec: ModelTable, model: Model, settings: dict[str, Any]) -> Start:
    """Return what makes a new stream's filter. `Recipe.from_file` has resolved the path."""
    return Start(model, settings, Path(spec.start_from) if spec.start_from else None)


def require_fit(model: Model, sizes: Sizes) -> None:
    if model._traits.gps and sizes.channels != 2:
        raise InputError(f"gps takes two columns, but {sizes.channels} are read. Give --columns LATITUDE,LONGITUDE")
    if model.m != sizes.channels and not model._traits.gps:
        raise InputError(
            f"the model measures {model.m} channel(s), but {sizes.channels} column(s) are read. See --columns"
        )
    if model.p != sizes.inputs:
        raise InputError(f"the model's `B` takes {model.p} input(s), but --inputs names {sizes.inputs} column(s)")
    if (sizes.regressors or model._traits.regression) and sizes.regressors != model.n:
        raise InputError(f"the model's H needs {model.n} column(s) in --regressors, which names {sizes.regressors}")


def _push(spec: ModelTable, dt: float) -> Array:
    """Return what a unit input, held for a period, does to one axis when it drives the axis's last derivative."""
    axis = replace(spec, dims=1, sensors=None, states=None).model(dt)
    if axis.B is not None:
        return axis.B[:, 0]
    if spec.frequency is None:
        return np.array([axis.dt**k / math.factorial(k) for k in range(axis.n, 0, -1)])
    # A steady push moves a spring's rest position by 1 / ω².
    push: Array = (np.eye(axis.n) - axis.A)[:, 0] / (2 * math.pi * spec.frequency) ** 2
    return push
