"""The filter."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamkf.core import noise, samples, saved, setup, trust
from streamkf.core.arguments import as_state
from streamkf.core.arrays import Array, as_count, as_covariance, as_matrix
from streamkf.core.plain import PlainLearner
from streamkf.errors import InputError, SavedStateError
from streamkf.kernels.advance import STATUSES, advance
from streamkf.kernels.compiler.jit import is_cached
from streamkf.kernels.control import RECONSIDER, TRUST, control
from streamkf.kernels.memory import Memory
from streamkf.model import Model
from streamkf.options import Options, make_options
from streamkf.results import Diagnosis, Estimate, Estimates, Event, Forecast, Noise, Stats, columns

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
        if excess_cov is not None and state is None:
            raise InputError("excess_cov must come with state, got state=None")
        settings, n, m = make_options(Options(), options), model.n, model.m
        memory = setup.fresh(
            model,
            settings,
            _flag("learn", learn),
            None if gain is None else as_matrix("gain", gain, n, m),
            None if innovation_cov is None else as_covariance("innovation_cov", innovation_cov, m, definite=True),
            None if state is None else as_state(model, "state", state),
            None if excess_cov is None else as_covariance("excess_cov", excess_cov, n),
        )
        self._attach(memory, model, settings)
        self._refresh_bars()

    def _attach(self, memory: Memory, model: Model, options: Options) -> None:
        self._memory, self._buffer, self._model, self._options = memory, memory.buffer, model, options
        self._G = None if options.noise_input is None else as_matrix("noise_input", options.noise_input, model.n)
        self._plain = PlainLearner(options.learner) if options.learner else None
        self._one, self._many = columns(model, model.states, options.error_bars)
        self._words, self._advance = memory.words, _compiled_advance()
        self._inbox = samples.Inbox(model)
        self._answer = np.empty((1, self._one.width))
        self._answer_row = self._answer[0]

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None, t: Any = None, seq: int | None = None) -> Estimate:
        """Take one sample. None and NaN mean missing, for the sample or for one channel.

        `u` acts on the step after this sample, and is held until another comes. `t` is in seconds, and `seq` is the
        sensor's own counter, which decides where both come: a jump of k periods means k - 1 missing samples.
        """
        if self._advance(self._buffer, self._inbox.put(y, u, t, seq), self._answer) < 0:
            self._resume()
        result = Estimate()
        result._columns, result._rows = self._one, self._answer_row.copy()
        return result

    def _feed(self, y: Any, u: Any, t: Any, seq: Any) -> tuple[list[float], list[float], str, list[float] | None]:
        """`step` for the service, which wants the state, the innovation, the status and the error bars as lists."""
        if self._advance(self._buffer, self._inbox.put_decoded(y, u, t, seq), self._answer) < 0:
            self._resume()
        row, at = self._answer_row.tolist(), self._one
        return row[at.state], row[at.innovation], STATUSES[int(row[at.status])], at.std and row[at.std]

    def run(self, y: ArrayLike, u: ArrayLike | None = None, t: Any = None, seq: ArrayLike | None = None) -> Estimates:
        """Take N samples, one a row, exactly as N calls of `step` would. `t` may also hold dates."""
        rows = samples.many_rows(self._model, y, u, t, seq)
        answers, done = np.empty((len(rows), self._one.width)), 0
        while (count := self._advance(self._buffer, rows[done:], answers[done:])) < 0:
            self._resume()
            done -= count
        return Estimates(self._many, answers, getattr(y, "index", None) if hasattr(y, "iloc") else None)

    def _resume(self) -> None:
        """Do what the kernels have paused for."""
        learner = self._memory.learner
        if self._plain and learner.plain_count >= self._memory.settings.plain_batch > 0:
            gain = self._plain.next_gain(self.gain, learner.plain_sum.T / learner.plain_count)
            learner.plain_sum[:], learner.plain_count = 0.0, 0
            setup.offer(self._memory, self._model, gain)
        if self._memory.bars.stale:
            self._refresh_bars()

    def _refresh_bars(self) -> None:
        if self._options.error_bars:
            noise.refresh_bars(self._memory, self._model, self._G)

    def propose(self, gain: ArrayLike) -> bool:
        """Offer an L to the stability guard. Return True if it is now the live gain; learning goes on from it."""
        f = self._memory
        if not setup.offer(f, self._model, as_matrix("gain", gain, self._model.n, self._model.m, finite=False)):
            return False
        control(self._buffer, TRUST, float(f.learner.evidence.max()))
        f.trial.seeding[:] = False
        self.restart_learning()
        self._refresh_bars()
        return True

    def restart_learning(self) -> None:
        """Act as on a change of noise: keep the gain, but drop most of the evidence for it."""
        control(self._buffer, RECONSIDER, 0.0)

    def forecast(self, steps: int, u: ArrayLike | None = None) -> Forecast:
        """Predict the next `steps` measurements. Row k of `u` is the input that comes with the k-th of them."""
        inputs = samples.future_inputs(self._model, u, as_count("steps", steps, least=0), self.held_input)
        return trust.forecast(self._memory, self._model, inputs)

    def noise(self, noise_input: ArrayLike | None = None) -> Noise:
        """Return the Q, R and P that explain the gain, with Q = G diag(q) Gᵀ for G = `noise_input`, by default I."""
        G = self._G if noise_input is None else as_matrix("noise_input", noise_input, self._model.n)
        return noise.estimate_noise(self._memory, self._model, G)

    def diagnose(self) -> Diagnosis:
        """Return the running NIS and whiteness, and a verdict."""
        return trust.diagnose(self._memory)

    def events(self) -> list[Event]:
        """Return the events since the last call: the newest 16, if there were more."""
        return trust.drain_events(self._memory)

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
        """L, (n, m), in predictor form."""
        return self._memory.gain.Lt.T.copy()

    @property
    def filter_gain(self) -> Array:
        """K, (n, m). Where A is singular or very fast the outputs cannot tell all of it, and the rest is a guess."""
        return self._memory.gain.Kt.T.copy()

    @property
    def innovation_cov(self) -> Array:
        """S, (m, m)."""
        return self._memory.spread.S.copy()

    @property
    def excess_cov(self) -> Array:
        """D, (n, n): how far the covariance of `predicted` is above its steady value, after a start or a gap."""
        return self._memory.track.D.copy()

    @property
    def spectral_radius(self) -> float:
        """ρ(A - L H), always below 1."""
        return setup.spectral_radius(self._model, self.gain)

    @property
    def state(self) -> Array:
        """x(t|t) after the last sample."""
        return self._memory.track.filtered.copy()

    @property
    def predicted(self) -> Array:
        """x(t+1|t), the estimate for the next sample."""
        return self._memory.track.x.copy()

    @property
    def held_input(self) -> Array:
        """The last input, (p,)."""
        return self._memory.track.u.copy()

    @property
    def stats(self) -> Stats:
        """The counters."""
        counters = self._memory.counters
        return Stats(*[getattr(counters, name) for name in Stats.__slots__])

    def frozen(self) -> Self:
        """Return a copy that goes on from here with L and S fixed and no gate, as the exported C code does."""
        twin = self.from_bytes(self.to_bytes(), learn=False, gate=False)
        setup.configure(twin._memory, self._model, twin._options, learn=False, learns_cov=False)
        return twin

    def to_bytes(self) -> bytes:
        """Return the whole state, in a versioned format that is not pickle."""
        return saved.pack(self._memory, self._model, self._options, self._plain.state() if self._plain else {})

    @classmethod
    def from_bytes(cls, data: bytes, learn: bool | None = None, **options: Any) -> Self:
        """Return the filter that `to_bytes` saved, which goes on exactly. Arguments replace the saved settings."""
        model, contents = saved.unpack(data)
        settings = make_options(contents.options, options)
        learn = contents.learn if learn is None else _flag("learn", learn)
        unchanged = (settings, learn) == (contents.options, contents.learn)
        f = setup.blank(model, settings.window).clone()
        saved.load(f, contents, with_window=unchanged)
        if not (radius := setup.spectral_radius(model, f.gain.Lt.T)) < 1:
            raise SavedStateError(f"the saved filter is damaged: its gain is not stable, ρ = {radius:.6g}")
        self = cls.__new__(cls)
        self._attach(f, model, settings)
        if self._plain and settings.learner == contents.options.learner:
            self._plain.restore(contents.optimizer)
        if unchanged:
            setup.write_settings(f, model, settings, learn, contents.learns_cov)
        else:
            setup.reconfigure(f, model, settings, learn, learns_cov=learn or contents.learns_cov)
            self._refresh_bars()
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        return f"<AdaptiveFilter of {self._model.n} states, {self.stats.samples} samples, {self.diagnose().verdict}>"


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | int):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _compiled_advance() -> Any:
    """Return `advance` for the one signature that it is called with, which spares each call Numba's dispatch."""
    dispatcher: Any = advance
    if not dispatcher.overloads:
        dispatcher(setup.blank(Model(1, 1), 4).clone().buffer, np.empty((0, 3)), np.empty((0, 6)))
    return next(iter(dispatcher.overloads.values())).entry_point


def compile_kernels() -> None:
    """Compile the kernels, or load them from their cache, now rather than at the first filter."""
    _compiled_advance()


def kernels_cached() -> bool:
    """Tell whether the kernels are ready on disk. If not, the first filter has to compile them."""
    return is_cached(advance) and is_cached(control)
