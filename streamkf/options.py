"""The settings of a filter. None ever needs to be set."""

import math
import numbers
from typing import Any, Literal

import msgspec
import numpy as np

from streamkf.core.arrays import as_count, as_floats, as_matrix, as_positive
from streamkf.errors import InputError

LONGEST_WINDOW = 2**20  # a window costs memory, and a step on it costs time
SHORTEST_WINDOW = 4


class PlainStep(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The paper's learner: a step on the mean gradient of `batch` trajectories of `horizon` + 1 samples.

    The step rule is River's `optimizer` with the learning `rate`. With `decay`, step k has the rate
    rate / (k + 1) ** decay, by River's InverseScaling scheduler.
    """

    horizon: int = 30
    batch: int = 5
    optimizer: Literal["sgd", "rmsprop", "adam"] = "sgd"
    rate: float = 0.01
    decay: float = 0.0

    def __post_init__(self) -> None:
        as_count("horizon", self.horizon)
        as_count("batch", self.batch)
        as_positive("rate", self.rate)
        as_positive("decay", self.decay, zero=True)
        if self.optimizer not in ("sgd", "rmsprop", "adam"):
            raise InputError(f"optimizer must be 'sgd', 'rmsprop' or 'adam', got {self.optimizer!r}")


class Options(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The keyword arguments of `AdaptiveFilter` that are also keys of a configuration."""

    window: int = 1024
    """The most samples that one gradient step looks at."""
    hop: int | None = None
    """Samples between gradient steps. By default it grows as the gain settles."""
    forgetting: float = 0.999999
    """The weight that evidence keeps from one sample to the next, even when no change is noticed."""
    margin: float | None = None
    """Every gain must make ρ(A - L H) < 1 - margin. By default 1e-6, or less if the model has a slower mode."""
    ladder: bool = True
    """Weigh filters of other bandwidths, which follow manoeuvres and seed the gain. If not, gradient steps do all."""
    gate: bool | None = None
    """Readings may be wrong. If False, every reading is real, and a jump is followed at once. By default as `learn`."""
    correlated: bool | None = None
    """Sensor error lasts for several samples. By default False, but True for `Model.tilt`."""
    timing: Literal["auto", "exact", "grid"] = "auto"
    """Whether stamps are the moments of measurement, or only place samples on a grid. By default it is found out."""
    max_delay: float | None = None
    """A reading up to this many seconds older than the newest is still used, at its own time."""
    wrap: float | list[float | None] | None = None
    """The channels are angles with this period. A list has one for each channel, with None or 0 for the others."""
    counter: bool | list[bool | None] = False
    """The channels only count up, and may start again from zero. A list has one flag for each channel."""
    error_bars: bool = False
    """Give every estimate a standard deviation for each state."""
    noise_input: list[list[float]] | None = None
    """G, (n, k), in Q = G diag(q) Gᵀ: where process noise enters. By default as the preset says, or I."""
    learner: PlainStep | None = None
    """The paper's plain step, in place of the preconditioned one."""
    smooth_over: float | None = None
    """The signal takes at least this many seconds to change. Whatever is quicker is sensor error, however large."""
    follow_within: float | None = None
    """The estimate's time constant is never longer than this many seconds."""
    valid: list[float | list[float | None] | None] | None = None
    """(low, high): a reading outside is an outlier, and is never believed. Either end may be None. A list has one such
    range, or None, for each channel."""

    def __post_init__(self) -> None:
        if as_count("window", self.window, SHORTEST_WINDOW) > LONGEST_WINDOW:
            raise InputError(f"window must be at most {LONGEST_WINDOW}, got {self.window}")
        if self.hop is not None and as_count("hop", self.hop) > self.window:
            raise InputError(f"hop must be at most the window, {self.window}, got {self.hop}")
        if not isinstance(self.forgetting, numbers.Real) or not 0 < self.forgetting <= 1:
            raise InputError(f"forgetting must be above 0 and at most 1, got {self.forgetting!r}")
        if self.margin is not None and as_positive("margin", self.margin, zero=True) >= 1:
            raise InputError(f"margin must be below 1, got {self.margin}")
        for name in ("ladder", "gate", "correlated", "error_bars"):
            if getattr(self, name) not in (True, False, *[None] * (name in ("gate", "correlated"))):
                raise InputError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if self.timing not in ("auto", "exact", "grid"):
            raise InputError(f"timing must be 'auto', 'exact' or 'grid', got {self.timing!r}")
        if self.max_delay is not None:
            as_positive("max_delay", self.max_delay, zero=True)
        for period in self.wrap if isinstance(self.wrap, list) else [self.wrap]:
            if isinstance(period, bool):
                raise InputError(f"wrap must be a period, such as 360, got {period!r}")
            if period is not None:
                as_positive("wrap", period, zero=isinstance(self.wrap, list))
        if any(flag not in (True, False, None) for flag in np.array(self.counter, object, ndmin=1)):
            raise InputError(f"counter must be True or False, or a list of those, got {self.counter!r}")
        if self.learner is not None and not isinstance(self.learner, PlainStep):
            raise InputError(f"learner must be a PlainStep, got {self.learner!r}")
        if self.learner is not None and self.learner.horizon >= self.window:
            raise InputError(f"horizon must be below the window, {self.window}, got {self.learner.horizon}")
        if self.learner is not None and (self.correlated or self.max_delay):
            raise InputError("learner, the paper's plain step, cannot go with correlated or max_delay")
        for name in ("smooth_over", "follow_within"):
            if isinstance(seconds := getattr(self, name), bool):
                raise InputError(f"{name} must be a time in seconds, got {seconds!r}")
            if seconds is not None and as_positive(name, seconds) and (self.learner or not self.ladder):
                raise InputError(f"{name} cannot go with ladder=False or a learner, which learn a gain without bounds")
        if self.smooth_over and self.follow_within and self.smooth_over > self.follow_within:
            raise InputError(
                f"smooth_over must be at most follow_within: no estimate can average over {self.smooth_over:g} s"
                f" and follow within {self.follow_within:g} s"
            )
        self._ranges()

    def _ranges(self) -> list[tuple[float, float]]:
        """Return `valid` as one range for all channels, or one for each, with infinite ends in place of None."""
        nested = isinstance(self.valid, list) and any(isinstance(each, list) for each in self.valid)
        return [_as_range(each) for each in (self.valid if self.valid and nested else [self.valid])]


def _as_range(ends: Any) -> tuple[float, float]:
    if ends is None:
        return -math.inf, math.inf
    numeric = isinstance(ends, list) and all(isinstance(end, numbers.Real | None) for end in ends)
    if not numeric or len(ends) != 2 or any(isinstance(end, bool) for end in ends):
        raise InputError(f"valid must be (low, high), with None for an open end, or a list of those, got {ends!r}")
    low, high = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
    if not low < high:
        raise InputError(f"valid must have its low end below its high end, got ({low:g}, {high:g})")
    return float(low), float(high)


def _as_lists(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [_as_lists(each) for each in value] if isinstance(value, tuple | list) else value


def make_options(base: Options, changes: dict[str, Any]) -> Options:
    """Return `base` with keyword arguments applied, as plain Python values that can be saved."""
    if not changes:
        return base
    for name in changes.keys() - set(Options.__struct_fields__):
        raise InputError(f"{name} is not an option; the options are {', '.join(Options.__struct_fields__)}")
    values = msgspec.structs.asdict(base) | changes
    if (G := values["noise_input"]) is not None:
        G = as_floats("noise_input", G)
        values["noise_input"] = as_matrix("noise_input", G, len(G) if G.ndim else 1).tolist()
    for name in ("wrap", "counter", "valid"):
        values[name] = _as_lists(values[name])
    values["counter"] = False if values["counter"] is None else values["counter"]
    plain = msgspec.to_builtins(Options(**values), enc_hook=lambda number: number.item())
    return msgspec.convert(plain, Options, strict=False)
