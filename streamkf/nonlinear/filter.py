"""The filter of a nonlinear model. `AdaptiveFilter` makes one of these when it is given such a model."""

import math
from typing import Any, NoReturn, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamkf.core.arrays import Array, as_count
from streamkf.core.structure import largest_eigenvalue
from streamkf.errors import InputError, SavedStateError
from streamkf.filter import _LIGHT, AdaptiveFilter, _flag
from streamkf.filtering import noise, samples, saved
from streamkf.filtering.present import Present
from streamkf.filtering.requests import ask, published
from streamkf.filtering.saved import working
from streamkf.kernels.memory import Memory
from streamkf.kernels.nonlinear.extended import BEGIN
from streamkf.kernels.tracking.clock import UNSTAMPED
from streamkf.model import Model
from streamkf.nonlinear import rows, rungs, setup
from streamkf.nonlinear.diagnosis import diagnose
from streamkf.nonlinear.model import NonlinearModel, as_start
from streamkf.nonlinear.stepper import Stepper
from streamkf.options import Options, make_options
from streamkf.results import Diagnosis, Forecast, Noise


class NonlinearFilter(AdaptiveFilter):
    """An extended Kalman filter that learns its noise."""

    _model: NonlinearModel

    def __init__(
        self,
        model: NonlinearModel,
        gain: ArrayLike | None = None,
        learn: bool = True,
        *,
        innovation_cov: ArrayLike | None = None,
        state: ArrayLike | None = None,
        excess_cov: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        settings, given = make_options(Options(), options), {"innovation_cov": innovation_cov, "excess_cov": excess_cov}
        setup.require_offered(settings, _flag("learn", learn), gain=gain, **given)
        start = model.start if state is None else as_start("state", state)
        if len(start) != model.n:
            raise InputError(f"state must have {model.n} numbers, got {len(start)}")
        self._attach(setup.fresh(model, settings, start), model, settings)

    def _attach(self, memory: Memory, model: Model, options: Options) -> None:
        assert isinstance(model, NonlinearModel)
        super()._attach(memory, model._stand_in, options)
        self._model, self._stepper, self._wide = model, Stepper(model, memory), rows.WideInbox(model)
        self._advance = self._stepper.advance

    def _widened(self, given: Array, accuracy: Any, H: Any, extra: Any, single: bool) -> Array:
        if H is not None:
            raise InputError("H is not offered for a nonlinear model, whose `read` says what is read: give it `extra`")
        if single and accuracy is None and (row := self._wide.put(given, extra)) is not None:
            return row
        return rows.widened(self._model, self._memory, given, accuracy, extra, single)

    def _answer_all(self, rows: Array) -> Array:
        answers = np.empty((len(rows), self._one.width))
        self._advance(self._buffer, rows, answers)
        return answers

    def propose(self, gain: ArrayLike) -> NoReturn:
        raise InputError("propose is not offered for a nonlinear model: it has no constant gain")

    def frozen(self) -> NoReturn:
        raise InputError("frozen is not offered for a nonlinear model: it has no constant gain")

    def forecast(self, steps: int, u: ArrayLike | None = None, extra: ArrayLike | None = None) -> Forecast:
        model, f = self._model, self._memory.clone()
        inputs = samples.future_inputs(model, u, as_count("steps", steps, least=0), self.held_input)
        extras = rows.future_extras(model, f, extra, len(inputs))
        stepper, now, probes, (mean, std) = Stepper(model, f), Present(f), f.probes, np.empty((2, len(inputs), model.m))
        probes.sample[:], f.clock.source = math.nan, UNSTAMPED
        ask(f, BEGIN)
        moving, probes.sample[: model.m] = bool(probes.span), 0.0
        for k, held in enumerate([self.held_input, *inputs][: len(inputs)]):
            if k or moving:
                stepper.move(held, 1.0)
            probes.sample[len(probes.sample) - model.extras :] = extras[k]
            stepper.read()
            H, P = f.tangent.H, probes.At.T @ now.P @ probes.At + np.tensordot(now.q, probes.U, 1)
            mean[k], std[k] = probes.reads[0], np.sqrt(np.maximum((H @ P * H).sum(axis=1), 0.0) + now.r)
        return Forecast(mean, std)

    def noise(self, noise_input: ArrayLike | None = None) -> Noise:
        if noise_input is not None:
            raise InputError("noise(noise_input) is not offered for a nonlinear model: give it to the filter instead")
        now, block = Present(self._memory), self._memory.children()[0]
        return Noise(now.Q, np.diag(now.r), now.P, now.predicted.copy(), noise.is_identifiable(block))

    def diagnose(self) -> Diagnosis:
        return diagnose(self._memory, self._stepper)

    @property
    def spectral_radius(self) -> float:
        now = Present(self._memory)
        with np.errstate(all="ignore"):
            closed = now.A - self.gain @ now.H
        return largest_eigenvalue(closed) if np.isfinite(closed).all() else math.inf

    def _value(self, x: list[float], extra: Any) -> list[float]:
        """Return what `read` makes of a state, by default with the last extra. NaN if it fails."""
        return self._stepper.value(np.array(x), self._memory.tangent.extra if extra is None else np.array(extra, float))

    def _value_std(self) -> list[float]:
        """Return the error bars of that for the last estimate."""
        now = Present(self._memory)
        variance = np.maximum((now.H @ now.P * now.H).sum(axis=1), 0.0)
        return list(np.where(self._memory.survey.readings > 0, np.sqrt(variance), np.nan).tolist())

    def fresh(self) -> Self:
        f, other = self._memory.clone(kept=True), object.__new__(type(self))
        setup.start_again(f, setup.fresh(self._model, self._options, self._model.start))
        other._attach(f, self._model, self._options)
        return other

    def to_bytes(self) -> bytes:
        f = self._memory
        return saved.pack(f, published(f), self._model._stand_in, self._options, {}, [], setup.gather(f))

    @classmethod
    def _take_up(
        cls, model: Model | None, contents: saved.Contents, learn: bool | None, changes: dict[str, Any]
    ) -> Self:
        """Return a saved filter, where it or the model is nonlinear."""
        model, before = _matching(model, contents.model), contents.options
        settings = make_options(before, changes)
        setup.require_offered(settings, learn is None or _flag("learn", learn))
        f, self = setup.fresh(model, settings, model.start), object.__new__(cls)
        light = {name: getattr(before, name) for name in _LIGHT}
        same_window = msgspec.structs.replace(settings, error_bars=before.error_bars) == before
        try:
            if msgspec.structs.replace(settings, **light) == before and working.restore(
                f, contents.working, same_window
            ):
                rungs.install(f)
            else:
                setup.rebuild(f, model, contents.lasting.named())
            if not (0 <= f.events.read <= f.events.written and f.tangent.sighted >= 0):
                raise ValueError("a count is out of range")
        except (ValueError, KeyError, msgspec.MsgspecError) as error:
            raise SavedStateError(f"the saved filter is damaged: {error}") from None
        self._attach(f, model, settings)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return AdaptiveFilter._from_bytes_as, (self._model, self.to_bytes())


def _matching(model: Model | None, stand_in: Model) -> NonlinearModel:
    """Return the model, if it is one that the saved filter can go on with."""
    if not stand_in._traits.nonlinear:
        raise SavedStateError("the filter was saved with a linear model, and this one is nonlinear")
    if not isinstance(model, NonlinearModel):
        raise SavedStateError(
            "the filter was saved with a nonlinear model, whose functions are not in the bytes: "
            "give it that model, as in AdaptiveFilter.from_bytes(data, model=model)"
        )
    for name, then, now in zip(
        ("states", "channels", "inputs", "extras", "dt"),
        *((each.n, each.m, each.p, each._traits.extras, each.dt) for each in (stand_in, model)),
        strict=True,
    ):
        if then != now:
            raise SavedStateError(f"the filter was saved with another model: its {name} = {then}, and this one's {now}")
    return model


def without_functions(stand_in: Model) -> NonlinearModel:
    """Return a model with which a saved filter can be looked at, and takes no sample."""

    def absent(*_: Any) -> NoReturn:
        raise LookupError("a saved filter does not hold its model's functions")

    sizes = stand_in.p, stand_in._traits.extras or 0, stand_in.states, stand_in.m
    return NonlinearModel(absent, absent, np.zeros(stand_in.n), stand_in.dt, 1.0, *sizes)
