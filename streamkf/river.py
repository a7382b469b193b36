"""streamkf as River estimators: a forecaster, a transformer and an anomaly detector.

Each wraps one `AdaptiveFilter`, which is its `filter`. Beside the model, all of them take:

- `inputs`: the features that make up u, if the model has B. They act on the step after their sample.
- `time`: the feature with the time, in seconds or as a datetime. Gaps and late samples are then recognised.
- `drift_detector`: a River drift detector. It is fed the size of each normalised innovation, and learning restarts
  whenever it detects a drift.
- `accuracy`: the feature with the readings' own standard deviation, or one for each channel.
- `regressors`: for `Model.regression`, one feature for each coefficient. A sample that lacks one is missing.
- Any other keyword of `AdaptiveFilter`, such as `gain`, `wrap` or `max_delay`.

A feature that is absent, None or NaN is missing.
"""

import copy
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from river import base
from river.time_series.base import Forecaster

from streamkf.core.arrays import Array, as_count, as_floats
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model
from streamkf.results import Estimate

__all__ = ["KalmanAnomalyDetector", "KalmanForecaster", "KalmanTransformer"]

GRACE = 20  # readings before a channel is scored: until then its deviation is a guess, in unknown units
HIGHEST_SCORE = 1e100  # its square is finite, since running statistics never forget an infinity

Features = Mapping[Any, Any]
Names = str | Sequence[Hashable]


class _Filtering(base.Estimator):
    """What the three share: the filter, and its drift detector."""

    # An estimator that an earlier release pickled has none of these of its own.
    accuracy: Names | None = None
    regressors: Names | None = None
    _accuracy: tuple[Hashable, ...] = ()
    _regressors: tuple[Hashable, ...] = ()

    def __init__(
        self,
        model: Model,
        inputs: Names | None = None,
        time: Hashable | None = None,
        drift_detector: base.DriftDetector | None = None,
        *,
        accuracy: Names | None = None,
        regressors: Names | None = None,
        **options: Any,
    ) -> None:
        if drift_detector is not None and not isinstance(drift_detector, base.DriftDetector):
            raise InputError(f"drift_detector must be a river.base.DriftDetector of numbers, got {drift_detector!r}")
        self.filter = AdaptiveFilter(model, **options)
        if model._traits.nonlinear:
            raise InputError("the River estimators are not offered for a nonlinear model: use AdaptiveFilter")
        self._inputs = _names("inputs", inputs, model.p, "column of B")
        self._accuracy = _listed(accuracy)
        if len(self._accuracy) > 1:
            _names("accuracy", accuracy, model.m, "row of H")
        if model._traits.regression:
            self._regressors = _names("regressors", regressors, model.n, "coefficient")
        elif regressors is not None:
            raise InputError(f"regressors must be None unless the model is a Model.regression, got {regressors!r}")
        self.model, self.inputs, self.time = model, inputs, time
        self.accuracy, self.regressors = accuracy, regressors
        self.drift_detector, self.options = drift_detector, options
        self._readings = np.zeros(model.m, int)

    def _step(self, f: AdaptiveFilter, y: Any, x: Features) -> Estimate:
        u, t, H = _values(x, self._inputs), None if self.time is None else x.get(self.time), None
        if self._regressors and np.isnan(H := self._regressors_in(x)).any():
            y = H = None
        return f.step(y, u or None, t, accuracy=_values(x, self._accuracy) or None, H=H)

    def _regressors_in(self, x: Features) -> Array:
        return as_floats("regressors", _values(x, self._regressors))

    def _note(self, estimate: Estimate) -> None:
        """Follow up a sample that the filter has taken."""
        if self.drift_detector is not None and not estimate.outliers.any() and (scores := self._scores(estimate)).size:
            self.drift_detector.update(float(scores.max()))
            if self.drift_detector.drift_detected:
                self.filter.restart_learning()
        self._readings += np.isfinite(estimate.innovation)

    def _scores(self, estimate: Estimate) -> Array:
        """Return |e| / its expected deviation for the channels that can be judged."""
        with np.errstate(all="ignore"):
            scores = np.abs(estimate.innovation) / estimate.innovation_std
        return np.minimum(scores[(self._readings >= GRACE) & ~np.isnan(scores)], HIGHEST_SCORE)


class _OnFeatures(_Filtering):
    """An estimator whose measurements are among the features."""

    _latest: tuple[Features, list[Any], Any] | None = None  # the last dictionary learned, its values, and its answer

    def __init__(
        self,
        model: Model,
        features: Names,
        inputs: Names | None = None,
        time: Hashable | None = None,
        drift_detector: base.DriftDetector | None = None,
        *,
        accuracy: Names | None = None,
        regressors: Names | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, inputs, time, drift_detector, accuracy=accuracy, regressors=regressors, **options)
        self.features, self._channels = features, _names("features", features, model.m, "row of H")

    def _answer(self, estimate: Estimate) -> Any:
        """Return what the estimator says of a sample with this estimate."""
        raise NotImplementedError

    def _learn(self, x: Features) -> None:
        estimate = self._step(self.filter, _values(x, self._channels), x)
        self._latest = x, self._used(x), self._answer(estimate)
        self._note(estimate)

    def _ask(self, x: Features) -> Any:
        """Answer for x, and change nothing.

        River's `Grouper` and anomaly filters learn a sample first, and then ask about the same dictionary. Equal
        values prove nothing, since a sensor may well repeat itself, so any other dictionary is the next sample.
        """
        if self._latest and self._latest[0] is x and all(map(operator.is_, self._latest[1], self._used(x))):
            return self._latest[2]
        return self._answer(self._step(copy.copy(self.filter), _values(x, self._channels), x))

    def __getstate__(self) -> dict[str, Any]:
        """A copy has been given no dictionary, and a pickle must not hold the caller's."""
        return self.__dict__ | {"_latest": None}

    def _used(self, x: Features) -> list[Any]:
        return _values(x, (*self._channels, *self._inputs, *self._accuracy, *self._regressors, self.time))

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": Model.constant_velocity(1.0, dims=2), "features": ("ipsos", "gallup")}


class KalmanForecaster(_Filtering, Forecaster):
    """Forecast a series with a Kalman filter that tunes itself.

    With one channel, y and each forecast are numbers. With more, they are lists.

    >>> forecaster = KalmanForecaster(Model.constant_velocity(dt=1.0))
    >>> for t in range(50):
    ...     forecaster.learn_one(2.0 * t)
    >>> [round(y) for y in forecaster.forecast(horizon=3)]
    [100, 102, 104]
    """

    def learn_one(self, y: Any, x: Features | None = None) -> None:
        """Take the next measurement, with the features that hold its inputs, time, accuracy and regressors."""
        self._note(self._step(self.filter, y, x or {}))

    def forecast(self, horizon: int, xs: Sequence[Features] | None = None) -> list[Any]:
        """Return the next `horizon` measurements, one period apart.

        `xs` has their inputs; otherwise the last holds. A regression needs `xs`, with every regressor.
        """
        horizon = as_count("horizon", horizon, least=0)
        steps = [x or {} for x in (() if xs is None else xs)]
        if len(steps) != horizon and (self._regressors or (self._inputs and xs is not None)):
            raise InputError(f"xs must have features for each of the {horizon} steps, got {len(steps)}")
        if self._regressors:
            return [self._regress(x) for x in steps]
        u = [_values(x, self._inputs) for x in steps] if self._inputs and steps else None
        mean = self.filter.forecast(horizon, u).mean
        return list((mean[:, 0] if self.model.m == 1 else mean).tolist())

    def _regress(self, x: Features) -> float:
        H = self._regressors_in(x)
        if (lacking := ~np.isfinite(H)).any():
            raise InputError(
                f"xs must give every regressor a number, but {self._regressors[lacking.argmax()]!r} has none"
            )
        return float(H @ self.filter.state)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": Model.constant_velocity(1.0)}


class KalmanTransformer(_OnFeatures, base.Transformer):
    """Add the state estimate x(t|t) to the features, as `prefix` + each state's name.

    `features` names the measurements, one for each row of H. `transform_one` changes nothing. It treats its sample
    as the next one, unless that is the very dictionary that `learn_one` was last given.

    >>> tracker = KalmanTransformer(Model.constant_velocity(dt=1.0), "range")
    >>> for t in range(50):
    ...     tracker.learn_one({"range": 2.0 * t})
    >>> {name: round(value) for name, value in tracker.transform_one({"range": 100.0}).items()}
    {'range': 100, 'kalman_position': 100, 'kalman_velocity': 2}
    """

    def __init__(
        self,
        model: Model,
        features: Names,
        inputs: Names | None = None,
        time: Hashable | None = None,
        drift_detector: base.DriftDetector | None = None,
        prefix: str = "kalman_",
        *,
        accuracy: Names | None = None,
        regressors: Names | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            model, features, inputs, time, drift_detector, accuracy=accuracy, regressors=regressors, **options
        )
        self.prefix = prefix

    @property
    def _supervised(self) -> bool:
        """No target is used. But this makes a pipeline ask first and then learn, which needs no recognising of x."""
        return True

    def learn_one(self, x: Features, y: Any = None) -> None:
        """Take the next sample. The target is ignored."""
        self._learn(x)
        if y is not None:  # only a pipeline that has asked about x already passes a target
            self._latest = None

    def _answer(self, estimate: Estimate) -> dict[str, float]:
        states = zip(self.model.states, estimate.state.tolist(), estimate.known, strict=True)
        return {name: value for name, value, known in states if known}

    def transform_one(self, x: Features) -> dict[Any, Any]:
        """Return x with the states added. One that no reading has told of yet is left out."""
        return {**x, **{f"{self.prefix}{name}": value for name, value in self._ask(x).items()}}


class KalmanAnomalyDetector(_OnFeatures, base.AnomalyDetector):
    """Score a sample by its normalised innovation: how many deviations its worst channel is from the prediction.

    `features` names the measurements, one for each row of H. `score_one` changes nothing. It treats its sample as
    the next one, unless that is the very dictionary that `learn_one` was last given.

    >>> detector = KalmanAnomalyDetector(Model.random_walk(), "heat")
    >>> for heat in np.random.default_rng(0).normal(20, 0.1, size=500):
    ...     detector.learn_one({"heat": heat})
    >>> detector.score_one({"heat": 20.1}) < 3 < detector.score_one({"heat": 21.0})
    True
    """

    def learn_one(self, x: Features) -> None:
        """Take the next sample."""
        self._learn(x)

    def _answer(self, estimate: Estimate) -> float:
        return float(self._scores(estimate).max(initial=0.0))

    def score_one(self, x: Features) -> float:
        """Return the score, which is 0 for a missing or late sample, and for a channel's first 20 readings."""
        return float(self._ask(x))


def _values(x: Features, names: tuple[Hashable, ...]) -> list[Any]:
    return [x.get(name) for name in names]


def _listed(names: Names | None) -> tuple[Hashable, ...]:
    return () if names is None else tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)


def _names(argument: str, names: Names | None, count: int, part: str) -> tuple[Hashable, ...]:
    listed = _listed(names)
    if len(listed) != count:
        raise InputError(f"{argument} must name one feature for each {part}, {count} in all, got {names!r}")
    return listed
