"""A model and its filter's settings as TOML states them, for the service and the command line alike."""

from typing import Annotated, Any, Literal

import msgspec

from streamkf import gps
from streamkf.errors import InputError
from streamkf.model import Model, side_by_side
from streamkf.options import Options

Shape = Literal["random-walk", "constant-velocity", "constant-acceleration", "oscillator", "seasonal"]
Preset = Literal[Shape, "tilt", "gps", "regression"]
Rows = list[list[float]]
Count = Annotated[int, msgspec.Meta(ge=1)]

PARAMETERS = {
    "frequency": "oscillator",
    "damping": "oscillator",
    "offset": "oscillator",
    "period": "seasonal",
    "harmonics": "seasonal",
}
"""The keys that belong to one preset."""


class Axis(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """The preset of one channel, with its parameters."""

    preset: Shape
    frequency: float | None = None
    damping: float | None = None
    offset: bool | None = None
    period: float | None = None
    harmonics: int | None = None

    def model(self, dt: float) -> Model:
        _refuse(self, self.preset, *(key for key, owner in PARAMETERS.items() if owner != self.preset))
        if self.preset == "oscillator":
            if self.frequency is None:
                raise InputError("the oscillator needs `frequency`, in hertz")
            return Model.oscillator(self.frequency, dt, self.damping or 0.0, bool(self.offset))
        if self.preset == "seasonal":
            if self.period is None:
                raise InputError("the seasonal model needs `period`, in seconds")
            return Model.seasonal(self.period, dt, *[self.harmonics] if self.harmonics is not None else [])
        model: Model = getattr(Model, self.preset.replace("-", "_"))(dt=dt)
        return model


class ModelSpec(Options, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A `preset` with its parameters, `axes`, or `A` and `H`. Every field of `Options` may stand beside them."""

    preset: Preset | None = None
    dims: Count | None = None
    frequency: float | None = None
    damping: float | None = None
    offset: bool | None = None
    period: float | None = None
    harmonics: int | None = None
    axes: Annotated[list[Axis], msgspec.Meta(min_length=1)] | None = None
    sensors: Count | None = None
    A: Rows | None = None
    H: Rows | None = None
    B: Rows | None = None
    continuous: bool | None = None
    states: list[str] | None = None
    dt: float | None = None
    gain: Rows | None = None
    learn: bool = True

    @property
    def ready(self) -> bool:
        """Whether the model is made of presets."""
        return bool(self.preset or self.axes)

    def model(self, dt: float = 1.0, dims: int = 1) -> Model:
        """Build the model. The arguments stand in for keys that were left out."""
        dt = dt if self.dt is None else self.dt
        if self.ready:
            _refuse(self, "a preset", "A", "H", "continuous")
            model = self._presets(dt, self.dims or dims)
            model = model if self.B is None else model._changed(B=self.B)
        else:
            _refuse(self, "a model given by A and H", "dims", *PARAMETERS)
            if self.A is None or self.H is None:
                raise InputError(f"a model needs `preset`, or `A` and `H`: `{'H' if self.A else 'A'}` is missing")
            if self.continuous:
                model = Model.from_continuous(self.A, self.H, dt, self.B)
            else:
                model = Model(self.A, self.H, self.B, dt)
        model = model.with_sensors(self.sensors or 1)
        return model if self.states is None else model._changed(states=self.states)

    def _presets(self, dt: float, dims: int) -> Model:
        if self.axes:
            _refuse(self, "a model given by `axes`", "preset", "dims", *PARAMETERS)
            return side_by_side([axis.model(dt) for axis in self.axes])
        assert self.preset
        if self.preset in ("gps", "regression", "tilt"):
            _refuse(self, self.preset, *PARAMETERS)
        if self.preset == "gps":
            _refuse(self, "gps", "dims", "sensors", "B", "states", "gain", "noise_input", "wrap", "counter")
            return gps.model(dt)
        if self.preset == "regression":
            return Model.regression(dims, dt)
        if self.preset == "tilt":
            return Model.tilt(dt)._repeated(dims)
        return Axis(preset=self.preset, **{key: getattr(self, key) for key in PARAMETERS}).model(dt)._repeated(dims)

    def settings(self) -> dict[str, Any]:
        """Return the keyword arguments for `AdaptiveFilter`."""
        return {name: getattr(self, name) for name in ("gain", "learn", *Options.__struct_fields__)}


def _refuse(table: msgspec.Struct, what: str, *keys: str) -> None:
    for field in msgspec.structs.fields(table):
        if field.name in keys and getattr(table, field.name) is not field.default:
            raise InputError(f"`{field.name}` does not apply to {what}")
