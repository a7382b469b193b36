"""A model and its filter's settings as TOML states them, for the service and the command line alike."""

from typing import Any, Literal

from streamkf.errors import InputError
from streamkf.model import Model
from streamkf.options import Options

Preset = Literal["random-walk", "constant-velocity", "constant-acceleration", "oscillator"]
Rows = list[list[float]]


class ModelSpec(Options, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Either `preset` with its parameters, or `A` and `H`. Every field of `Options` may stand beside them."""

    preset: Preset | None = None
    dims: int | None = None
    frequency: float | None = None
    damping: float | None = None
    offset: bool | None = None
    A: Rows | None = None
    H: Rows | None = None
    B: Rows | None = None
    continuous: bool | None = None
    states: list[str] | None = None
    dt: float | None = None
    gain: Rows | None = None
    learn: bool = True

    def model(self, dt: float = 1.0, dims: int = 1) -> Model:
        """Build the model. The arguments stand in for keys that were left out."""
        dt = dt if self.dt is None else self.dt
        if self.preset is None:
            self._refuse("a model given by A and H", "dims", "frequency", "damping", "offset")
            if self.A is None or self.H is None:
                raise InputError(f"a model needs `preset`, or `A` and `H`: `{'H' if self.A else 'A'}` is missing")
            if self.continuous:
                return Model.from_continuous(self.A, self.H, dt, self.B, states=self.states)
            return Model(self.A, self.H, self.B, dt, states=self.states)
        self._refuse("a preset", "A", "H", "continuous")
        if self.preset == "oscillator":
            self._refuse("the oscillator", "dims")
            if self.frequency is None:
                raise InputError("the oscillator needs `frequency`, in hertz")
            base = Model.oscillator(self.frequency, dt, self.damping or 0.0, bool(self.offset))
        else:
            self._refuse(self.preset, "frequency", "damping", "offset")
            base = getattr(Model, self.preset.replace("-", "_"))(dt=dt, dims=dims if self.dims is None else self.dims)
        changes = {"B": self.B, "states": self.states}
        model: Model = base._changed(**{name: value for name, value in changes.items() if value is not None})
        return model

    def settings(self) -> dict[str, Any]:
        """Return the keyword arguments for `AdaptiveFilter`."""
        return {name: getattr(self, name) for name in ("gain", "learn", *Options.__struct_fields__)}

    def _refuse(self, what: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) is not None:
                raise InputError(f"`{key}` does not apply to {what}")
