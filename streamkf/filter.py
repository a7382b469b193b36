"""The filter."""

from functools import partial
from math import nan
from typing import Any, Self, cast

import msgspec
import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from streamkf.core.arrays import Array, as_count, as_matrix
from streamkf.errors import InputError, SavedStateError
from streamkf.filtering import gains, limits, noise, samples, saved, setup
from streamkf.filtering.delay import DelayLine
from streamkf.filtering.diagnosis import diagnose
from streamkf.filtering.events import drain_events
from streamkf.filtering.forecast import forecast
from streamkf.filtering.plain import PlainLearner
from streamkf.filtering.requests import ask, published
from streamkf.filtering.saved import lasting, working
from streamkf.kernels.advance import STATUSES, UNSEEN, advance
from streamkf.kernels.control import RECONSIDER
from streamkf.kernels.memory import Memory
from streamkf.model import Model, alike
from streamkf.options import Options, make_options
from streamkf.results import Diagnosis, Estimate, Estimates, Event, Forecast, Noise, Stats, columns

# Options that a saved filter can be given without a change to anything that it has learned.
_LIGHT = "window", "hop", "forgetting", "gate", "error_bars", "timing", "max_delay", "wrap", "valid"
_DOUBLE = np.dtype(np.float64)
# The service asks for events after every message, so these two counts are read straight from their words.
_READ, _WRITTEN = (dict(Memory.fields())[f"events.{name}"].slot for name in ("read", "written"))


class AdaptiveFilter:
    """A Kalman filter that learns its gain from the measurements alone.

        e = y - H x̂        x̂(t|t) = x̂ + K e        x̂(t+1) = A x̂ + B u + L e        L = A K

    `gain` is the L to start from, (n, m); by default the Kalman gain for Q = I and R = I. With `learn=False` it stays.
    `innovation_cov` is the S to start from; with `learn=False` it stays too. `state` is the first prediction, and
    `excess_cov` its error covariance beyond the steady one (0 by default); without `state`, the first sample sets it.
    `options` are the fields of `streamkf.options.Options`. A filter belongs to one thread at a time.

    >>> rng = np.random.default_rng(0)
    >>> y = np.cumsum(rng.normal(size=20_000)) + rng.normal(scale=2, size=20_000)
    >>> f = AdaptiveFilter(Model.random_walk())
    >>> f.run(y).state.shape
    (20000, 1)
    >>> f.gain.round(1)  # the Kalman gain is 0.39
    array([[0.4]])
    """

    def __new__(cls, model: Any = None, *_: Any, **__: Any) -> Self:
        if isinstance(model, Model) and model._traits.nonlinear and not issubclass(cls, _nonlinear()):
            if cls is not AdaptiveFilter:
                raise InputError(f"a nonlinear model needs AdaptiveFilter itself, got its subclass {cls.__name__}")
            cls = _nonlinear()
        return super().__new__(cls)

    def __init__(
        self,
        model: Model,
        gain: ArrayLike | None = None,
        learn: bool = True,
        *,
        innovation_cov: ArrayLike | None = None,
        state: ArrayLike | None = None,
        excess_cov: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be a streamkf.Model, got {type(model).__name__}")
        settings = make_options(Options(), options)
        memory = setup.fresh(model, settings, _flag("learn", learn), gain, innovation_cov, state, excess_cov)
        self._attach(memory, model, settings)
        self._restart()

    def _attach(self, memory: Memory, model: Model, options: Options) -> None:
        self._memory, self._buffer, self._model, self._options = memory, memory.buffer, model, options
        self._plain = PlainLearner(options.learner) if options.learner else None
        self._one, self._many = columns(model, model.states, options.error_bars)
        self._words, self._advance = memory.words, advance.load()
        self._inbox, self._needs_H = samples.Inbox(model, self._one.width), model._traits.regression
        self._delay: DelayLine | None = None

    def _restart(self) -> None:
        """Bring what Python keeps up to date with a memory that it has changed."""
        if self._options.error_bars:
            noise.refresh_bars(self._memory, self._model)
        self._start_delay()

    def _start_delay(self) -> None:
        if self._options.max_delay:
            drive = partial(_drive, self._model)
            self._delay = DelayLine(self._memory, self._model, self._options.max_delay, self._one, drive)
            self._advance = self._delay.advance

    def step(
        self,
        y: ArrayLike | None,
        u: ArrayLike | None = None,
        t: Any = None,
        seq: int | None = None,
        accuracy: ArrayLike | None = None,
        H: ArrayLike | None = None,
        extra: ArrayLike | None = None,
    ) -> Estimate:
        """Take one sample. None and NaN mean missing, for the sample or for one channel.

        `u` acts on the step after this sample, and is held until another comes. `t` is in seconds, and `seq` is the
        sensor's own counter, which decides where both come. `accuracy` is the readings' own standard deviation, up to
        a factor that is learned, and is held too. `H` replaces the model's for this sample. `extra` is what a
        nonlinear model's `read` needs beside the state.
        """
        inbox = self._inbox
        if type(y) is ndarray and u is None and t is None and seq is None and y.dtype is _DOUBLE:
            try:
                inbox.y[:], row = y, inbox.bare
            except (TypeError, ValueError):
                row = inbox.put(y, u, t, seq)
        else:
            row = inbox.put(y, u, t, seq)
        if accuracy is not None or H is not None or extra is not None or self._needs_H:
            row = self._widened(row, accuracy, H, extra, True)
        if self._advance(self._buffer, row, inbox.answers) < 0:
            self._resume()
        result = Estimate()
        result._columns, result._rows = self._one, inbox.answer.copy()
        return result

    def _feed(
        self, y: Any, u: Any, t: Any, seq: Any, accuracy: Any = None, H: Any = None, extra: Any = None
    ) -> tuple[list[float], list[float], str, list[float] | None, list[bool] | None]:
        """`step` for the service. It wants lists: state, innovation, status, error bars, and `known` unless all are."""
        inbox = self._inbox
        if u is None and None not in y and (t is None or t - t == 0):  # a decoder has seen to the types, and to `seq`
            inbox.pack_all(*y, *inbox.held, nan if t is None else t, nan if seq is None else seq)
            given = inbox.full
        else:
            given = inbox.put(y, u, t, seq)
        if accuracy is not None or H is not None or self._needs_H:
            given = self._widened(given, accuracy, H, extra, True)
        if self._advance(self._buffer, given, inbox.answers) < 0:
            self._resume()
        row, at, known = inbox.answer.tolist(), self._one, None
        if row[at.status] and max(row[at.outliers]) >= UNSEEN:
            known = Estimates(self._many, inbox.answers).known[0].tolist()
        return row[at.state], row[at.innovation], STATUSES[int(row[at.status])], at.std and row[at.std], known

    def run(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        t: Any = None,
        seq: ArrayLike | None = None,
        accuracy: ArrayLike | None = None,
        H: ArrayLike | None = None,
        extra: ArrayLike | None = None,
    ) -> Estimates:
        """Take N samples, one a row, exactly as N calls of `step` would. `t` may also hold dates."""
        if all(each is None for each in (u, t, seq, accuracy, H, extra, self._delay)) and not self._needs_H:
            answers = self._answer_all(samples.bare_rows(self._model, y))
        else:
            answers = self._answer_all(self._rows(y, u, t, seq, accuracy, H, extra))
        return Estimates(self._many, answers, getattr(y, "index", None) if hasattr(y, "iloc") else None)

    def _rows(self, y: Any, u: Any, t: Any, seq: Any, accuracy: Any, H: Any, extra: Any = None) -> Array:
        rows = samples.many_rows(self._model, y, u, t, seq)
        if accuracy is not None or H is not None or extra is not None or self._needs_H:
            rows = self._widened(rows, accuracy, H, extra, False)
        return rows

    def _widened(self, given: Array, accuracy: Any, H: Any, extra: Any, single: bool) -> Array:
        """Return rows with what they bring beside readings, inputs and stamps."""
        _refuse_extra(extra)
        return samples.with_extras(self._model, self._memory, given, accuracy, H, single)

    def _answer_all(self, rows: Array) -> Array:
        answers, done = np.empty((len(rows), self._one.width)), 0
        while done < len(rows):  # in pieces, between which Python can answer a signal
            piece = slice(done, done + self._many.at_once)
            count = self._advance(self._buffer, rows[piece], answers[piece])
            if count < 0:
                self._resume()
            done += abs(count)
        return answers

    def _resume(self) -> None:
        """Do what the kernels have paused for."""
        f = self._memory
        if self._plain and f.learner.plain_count >= f.settings.plain_batch > 0:
            gain = self._plain.next_gain(f.gain.Lt.T, f.learner.plain_sum.T / f.learner.plain_count)
            f.learner.plain_sum[:], f.learner.plain_count = 0.0, 0
            f.counters.updates += gains.offer(f, self._model, gain)
        if f.bars.stale:
            noise.refresh_bars(f, self._model)

    def propose(self, gain: ArrayLike) -> bool:
        """Offer an L. Return True if it keeps the filter stable, and so is now the live gain to learn on from."""
        L = as_matrix("gain", gain, self._model.n, self._model.m, finite=False)
        taken = setup.take_gain(self._memory, published(self._memory).clone(), self._model, L)
        self._restart()
        return taken

    def restart_learning(self) -> None:
        """Act as on a change of noise: keep the gain, but drop most of the evidence for it."""
        ask(self._memory, RECONSIDER)
        self._restart()

    def forecast(self, steps: int, u: ArrayLike | None = None, extra: ArrayLike | None = None) -> Forecast:
        """Predict the next `steps` measurements. Row k of `u` is the input that comes with the k-th of them.

        For a nonlinear model, `extra` is one for all of them, or a row for each. By default it is the last that came.
        """
        _refuse_extra(extra)
        inputs = samples.future_inputs(self._model, u, as_count("steps", steps, least=0), self.held_input)
        return forecast(published(self._memory), self._model, inputs)

    def noise(self, noise_input: ArrayLike | None = None) -> Noise:
        """Return the Q, R and P that explain the gain, with Q = G diag(q) Gᵀ for G = `noise_input`, or the filter's."""
        G = None if noise_input is None else as_matrix("noise_input", noise_input, self._model.n)
        return noise.estimate_noise(published(self._memory), self._model, G)

    def diagnose(self) -> Diagnosis:
        """Return a verdict, whether the estimates are usable, and what to try."""
        return diagnose(self._memory)

    def events(self) -> list[Event]:
        """Return the events since the last call: the newest 16, if there were more."""
        return drain_events(self._memory)

    @property
    def has_events(self) -> bool:
        """Whether `events` would return any."""
        return bool(self._words[_READ] != self._words[_WRITTEN])

    @property
    def model(self) -> Model:
        """The model."""
        return self._model

    @property
    def options(self) -> Options:
        """The settings."""
        return self._options

    @property
    def learn(self) -> bool:
        """Whether the gain is being learned."""
        return bool(self._memory.settings.learns_gain)

    @property
    def gain(self) -> Array:
        """L, (n, m), in predictor form: the steady gain of calm, for one sample every `dt`."""
        return published(self._memory).gain.Lt.T.copy()

    @property
    def filter_gain(self) -> Array:
        """K, (n, m). Where A is singular or very fast the outputs cannot tell all of it, and the rest is a guess."""
        return published(self._memory).gain.Kt.T.copy()

    @property
    def innovation_cov(self) -> Array:
        """S, (m, m)."""
        return published(self._memory).covariance.S.copy()

    @property
    def excess_cov(self) -> Array:
        """D, (n, n): how far the covariance of `predicted` is above its steady value, after a start or a gap."""
        return published(self._memory).track.D.copy()

    @property
    def spectral_radius(self) -> float:
        """ρ(A - L H), always below 1, except for a regression, which has no steady gain."""
        return gains.spectral_radius(self._model, self.gain)

    @property
    def state(self) -> Array:
        """x(t|t) after the last sample."""
        return self._memory.track.filtered.copy()

    @property
    def _known(self) -> list[bool]:
        """Which states have an estimate, as in `Estimate.known`."""
        begun = [bool(block.progress.begun or not len(block.plant.channels)) for block in self._memory.children()]
        return [begun[b] for b in self._memory.system.state_block]

    @property
    def predicted(self) -> Array:
        """x(t+1|t), the estimate for the next sample."""
        return published(self._memory).track.x.copy()

    @property
    def held_input(self) -> Array:
        """The last input, (p,)."""
        return self._memory.track.u.copy()

    @property
    def stats(self) -> Stats:
        """The counters."""
        counters = self._memory.counters
        return Stats(*[getattr(counters, name) for name in Stats.__slots__])

    def fresh(self) -> Self:
        """Return a new filter with all that this one has learned of the noise, and no state, clock or counters.

        It is for the next of many short tracks, or for another sensor of the same kind.
        """
        f, other = self._memory.clone(kept=True), type(self).__new__(type(self))
        setup.start_again(f, setup.blank(self._model, self._options, self.learn, bool(f.settings.learns_cov)))
        other._attach(f, self._model, self._options)
        other._restart()
        if self._plain and other._plain:
            other._plain.restore(self._plain.state())
        return other

    def frozen(self) -> Self:
        """Return a copy that goes on from here on the grid, with L and S fixed and no gate, as the exported C does."""
        contents = saved.unpack(self.to_bytes())
        contents.learns_cov = False
        contents.working = []
        return self._revive(contents, False, {"gate": False, "timing": "grid", "max_delay": None})

    def to_bytes(self) -> bytes:
        """Return the whole state, in a versioned format that is not pickle."""
        f, more = self._memory, self._delay.gather() if self._delay else []
        return saved.pack(f, published(f), self._model, self._options, self._plain.state() if self._plain else {}, more)

    @classmethod
    def from_bytes(cls, data: bytes, learn: bool | None = None, *, model: Model | None = None, **options: Any) -> Self:
        """Return the filter that `to_bytes` saved, which goes on exactly. Arguments replace the saved settings.

        The bytes hold no code, so a nonlinear model has to be given again as `model`.
        """
        if not isinstance(model, Model | None):
            raise InputError(f"model must be a streamkf.Model, got {type(model).__name__}")
        contents = saved.unpack(data)
        if contents.model._traits.nonlinear or (model and model._traits.nonlinear):
            return cast(Self, _nonlinear()._take_up(model, contents, learn, options))
        if model and not (alike(contents.model, model) and contents.model.dt == model.dt):
            raise SavedStateError("the filter was saved with another model")
        return cls._revive(contents, learn, options)

    @classmethod
    def _to_look_at(cls, data: bytes) -> Self:
        """`from_bytes` with no model at hand. The filter of a nonlinear one can then take no sample."""
        from streamkf.nonlinear.filter import without_functions

        stand_in = saved.unpack(data).model
        return cls.from_bytes(data, model=without_functions(stand_in) if stand_in._traits.nonlinear else None)

    @classmethod
    def _from_bytes_as(cls, model: Model, data: bytes, learn: bool | None = None, **options: Any) -> Self:
        """`from_bytes` for a configured model, which may know its continuous form where the saved one did not."""
        contents = saved.unpack(data)
        if contents.model._traits.nonlinear or model._traits.nonlinear:
            return cls.from_bytes(data, learn, model=model, **options)
        if contents.model._traits != model._traits and alike(contents.model, model):
            contents.model, contents.working = contents.model._changed(traits=model._traits), []
        return cls._revive(contents, learn, options)

    @classmethod
    def _revive(cls, contents: saved.Contents, learn: bool | None, changes: dict[str, Any]) -> Self:
        model, before, settings = contents.model, contents.options, make_options(contents.options, changes)
        learn = contents.learn if learn is None else _flag("learn", learn)
        limits.require_learning(learn, changes.get("smooth_over"), changes.get("follow_within"))
        f = setup.blank(model, settings, learn, learn or contents.learns_cov)
        exact = (settings, learn) == (before, contents.learn)
        same_window = msgspec.structs.replace(settings, error_bars=before.error_bars) == before
        light = {name: getattr(before, name) for name in _LIGHT}
        same_learner = exact or (msgspec.structs.replace(settings, **light), learn) == (before, contents.learn)
        self = cls.__new__(cls)
        self._attach(f, model, settings)
        self._start_delay()
        try:
            restored = same_learner and working.restore(f, contents.working, with_window=same_window)
            if not restored:
                lasting.rebuild(f, model, contents.lasting.named())
            if not 0 <= f.events.read <= f.events.written:
                raise ValueError("a count is out of range")
            if not (model._traits.regression or (radius := gains.spectral_radius(model, f.gain.Lt.T)) < 1):
                raise ValueError(f"its gain is not stable, ρ = {radius:.6g}")
            if not (restored and exact):
                self._restart()
            elif self._delay:
                self._delay.restore(contents.working[2:])
        except (ValueError, KeyError, msgspec.MsgspecError) as error:
            raise SavedStateError(f"the saved filter is damaged: {error}") from None
        if self._plain and settings.learner == before.learner:
            self._plain.restore(contents.optimizer)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        return f"<AdaptiveFilter of {self._model.n} states, {self.stats.samples} samples, {self.diagnose().verdict}>"


def _nonlinear() -> Any:
    from streamkf.nonlinear.filter import NonlinearFilter  # which is built on this module

    return NonlinearFilter


def _refuse_extra(extra: Any) -> None:
    if extra is not None:
        raise InputError("extra must be None unless the model is a Model.nonlinear")


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | int):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _drive(model: Model, f: Memory, rows: Array, answers: Array) -> None:
    """Answer all the rows."""
    done = 0
    while (count := advance.load()(f.buffer, rows[done:], answers[done:])) < 0:
        noise.refresh_bars(f, model)
        done -= count


def compile_kernels() -> None:
    """Compile the kernels, or load them from their cache, now rather than at the first filter."""
    advance.load()


def kernels_cached() -> bool:
    """Tell whether the kernels are ready on disk. If not, the first filter has to compile them."""
    return advance.is_ready()
