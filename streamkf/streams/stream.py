"""One stream: its filter, and the messages that it gives."""

import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from streamkf import gps
from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.filtering import samples
from streamkf.nonlinear.filter import NonlinearFilter
from streamkf.nonlinear.functions import FunctionError
from streamkf.results import Estimates
from streamkf.streams.batch_json import HOLE, weave
from streamkf.streams.decoding import Columns, accuracy_row, as_row, batch_columns, own_H
from streamkf.streams.limits import Refusal
from streamkf.streams.messages import Estimate, Event, Forecast, Sample, topic
from streamkf.streams.rules import Rule
from streamkf.streams.values import steady_value_std, terms, value, value_std

WOVEN = 48  # samples in a batch, from which weaving its JSON is the quicker way


class Stream:
    """A named filter. `n` is the number of its next estimate.

    The table keeps the rest: `seen` is when its last sample came, and `heard` when the last with a reading did.
    `latest` is the newest estimate as it was published, if one has been since the stream was loaded, and `listed` says
    that the stream is in every list that a sample puts it in.
    """

    __slots__ = "ahead filter heard key latest listed m n name patience rule seen topic verdict".split()  # noqa: SIM905

    def __init__(self, name: str, rule: Rule, filter: AdaptiveFilter) -> None:
        self.name, self.rule, self.filter = name, rule, filter
        self.key, self.topic = name.encode(), topic("estimate", name)
        self.m, self.ahead = rule.channels, rule.table.forecast
        rule.share_inbox(filter)
        self.n = filter.stats.samples
        self.latest = b""
        self.seen, self.patience, self.listed = 0.0, rule.patience(), False
        self.heard, self.verdict = math.inf, "learning"

    def step(self, sample: Sample) -> Estimate:
        """Answer one sample."""
        y, u, t, seq = sample.y, sample.u, sample.t, sample.seq
        if type(y) is not list or len(y) != self.m:
            y = as_row("y", y, self.m)
        if u is not None:
            u = as_row("u", u, self.rule.model.p) or None
        accuracy = None if sample.accuracy is None else accuracy_row(sample.accuracy, self.m)
        H = None if sample.H is None else own_H(sample.H, self.rule.model)
        x, innovation, status, std, known = self.filter._feed(y, u, t, seq, accuracy, H)
        estimate = Estimate(self.name, self.n, t, x, innovation, status, seq, std, known)
        self.n += 1
        if self.ahead:
            estimate.forecast = self.forecast(self.ahead)
        return estimate

    def check(self, columns: Columns) -> None:
        """Raise whatever `run` would, and change nothing."""
        model, (*plain, accuracy, H) = self.rule.model, self._prepared(columns)
        samples.with_extras(model, self.filter._memory, samples.many_rows(model, *plain), accuracy, H, single=False)

    def run(
        self, columns: Columns, batch: list[Sample] | None, json: bool = False
    ) -> tuple[list[Any], Mapping[str, int]]:
        """Answer the columns of a batch, or of a raw frame, and count the statuses. Only the last has a forecast.

        For `json`, all the estimates but the last may come already encoded, as one item.
        """
        result, size = self.filter.run(*self._prepared(columns)), len(columns.y)
        statuses = None if result._all_ok() else result.status.tolist()
        x, innovation, std = self._shown(result, columns.y)
        seq = None if columns.seq is None else [sample.seq for sample in batch or ()]
        unknown = np.flatnonzero(~(known := result.known).all(axis=1)) if statuses else ()
        alike = size - 1 if json and size >= WOVEN and not len(unknown) and None not in (seq or ()) else 0
        fields = np.arange(self.n, self.n + size), columns.t, x, innovation, statuses, seq, std
        estimates = self._estimates(*(None if each is None else each[alike:] for each in fields))
        for row in unknown:
            estimates[row].known = self._known(known[row].tolist())
        self.n += size
        if self.ahead:
            estimates[-1].forecast = self.forecast(self.ahead)
        woven = [self._woven(*(None if each is None else each[:alike] for each in fields))] if alike else []
        return woven + estimates, Counter(statuses) if statuses else {"ok": size}

    def _estimates(self, n: Any, t: Any, x: Any, innovation: Any, status: Any, seq: Any, std: Any) -> list[Any]:
        times = repeat(None) if t is None else t.tolist()
        lists = times, x.tolist(), innovation.tolist(), status or repeat("ok"), seq or repeat(None)
        return list(map(Estimate, repeat(self.name), n.tolist(), *lists, repeat(None) if std is None else std.tolist()))

    def _woven(self, n: Any, t: Any, x: Any, innovation: Any, status: Any, seq: Any, std: Any) -> msgspec.Raw:
        columns: list[Any] = [n]

        def hole(column: Any) -> Any:
            if column is None:
                return None
            table = isinstance(column, np.ndarray) and column.ndim == 2
            columns.extend(column.T.copy() if table else [column])
            return [HOLE] * column.shape[1] if table else HOLE

        shape = Estimate(
            self.name, HOLE, hole(t), hole(x), hole(innovation), hole(status) or "ok", hole(seq), hole(std)
        )
        return weave(shape, columns)

    def add_readings(self, estimates: list[Estimate], y: list[Any], own: Array | None) -> None:
        """Give each estimate the reading that it answers, and its own value for that. `own` is the samples' H."""
        H = self.rule.terms
        for k, estimate in enumerate(estimates):
            if own is not None:
                H = self.rule.terms if np.isnan(own[k]).all() else terms(own[k])
            estimate.reading, estimate.value = y[k], value(H, estimate.x, estimate.known)
            if estimate.std is not None:
                estimate.value_std = value_std(H, estimate.std)

    def steady_std(self) -> list[float]:
        """Return the error bars of the values on a calm stream, or NaN where the gain does not tell them."""
        if self.rule.model._traits.regression:
            return [math.nan] * self.m
        return list(steady_value_std(self.filter).tolist())

    def _prepared(self, columns: Columns) -> Columns:
        return columns

    def _shown(self, result: Estimates, y: Array) -> tuple[Array, Array, Array | None]:
        return result.state, result.innovation, result.std

    def _known(self, states: list[bool]) -> list[bool]:
        return states

    def present(self) -> dict[str, Any]:
        """Return what the filter itself keeps of the newest estimate."""
        known = self._known(self.filter._known)
        return {"x": self.filter.state.tolist()} | ({} if all(known) else {"known": known})

    def forecast(self, steps: int, u: Any = None) -> Forecast:
        """Return the next measurements."""
        forecast = self.filter.forecast(steps, u)
        return Forecast(forecast.mean.tolist(), forecast.std.tolist())

    def refusals(self) -> list[Exception]:
        """Return why samples of the last batch were left out, where a batch is not taken or refused whole."""
        return []

    def events(self) -> list[Event]:
        """Return what has happened to the filter since the last call."""
        return [Event(self.name, e.kind, e.message, e.sample, e.value) for e in self.filter.events()]

    def report(self) -> dict[str, Any]:
        """Return the gain message."""
        message = describe(self.name, self.filter, self.rule.table.noise)
        self.verdict = message["verdict"]
        return message


class GpsStream(Stream):
    """Takes [lat, lon], and answers with [lat, lon, speed, course], which are null until there has been a fix."""

    __slots__ = ()

    def step(self, sample: Sample) -> Estimate:
        estimate: Estimate = self.run(batch_columns([sample], self.rule.model, self.m), [sample])[0][0]
        return estimate

    def _prepared(self, columns: Columns) -> Columns:
        if columns.H is not None:
            raise Refusal("shape", "H does not apply to gps")
        return columns._replace(y=gps.readings(columns.y), accuracy=gps.accuracy(columns.accuracy))

    def _shown(self, result: Estimates, y: Array) -> tuple[Array, Array, Array | None]:
        x, std = gps.track(np.where(result.known, result.state, np.nan), result.std)
        return x, gps.innovations(y, result.predicted, result.innovation), std

    def steady_std(self) -> list[float]:
        fix = gps.degrees(np.where(self.filter._known, self.filter.state, np.nan)[None, :3])
        return list(gps.deviations(fix, steady_value_std(self.filter)[None])[0].tolist())

    def _known(self, states: list[bool]) -> list[bool]:
        return [all(states)] * len(gps.OUTPUTS)

    def present(self) -> dict[str, Any]:
        state = np.where(self.filter._known, self.filter.state, np.nan)
        return super().present() | {"x": gps.track(state[None], None)[0][0].tolist()}

    def forecast(self, steps: int, u: Any = None) -> Forecast:
        forecast = self.filter.forecast(steps, u)
        fixes = gps.degrees(np.where(all(self.filter._known), forecast.mean, np.nan))
        return Forecast(fixes.tolist(), gps.deviations(fixes, forecast.std).tolist())


class NonlinearStream(Stream):
    """The user's functions may fail on any sample, which no check foretells. So each is taken or refused by itself."""

    __slots__ = "answered", "refused"
    filter: NonlinearFilter

    def step(self, sample: Sample) -> Estimate:
        y, extras = as_row("y", sample.y, self.m), self.filter.model._traits.extras
        u = None if sample.u is None else as_row("u", sample.u, self.rule.model.p) or None
        accuracy = None if sample.accuracy is None else accuracy_row(sample.accuracy, self.m)
        extra = as_row("extra", sample.extra, extras) if extras and sample.extra is not None else None
        try:
            x, innovation, status, std, _ = self.filter._feed(y, u, sample.t, sample.seq, accuracy, sample.H, extra)
        except FunctionError as error:
            raise Refusal("function", str(error)) from None
        estimate = Estimate(self.name, self.n, sample.t, x, innovation, status, sample.seq, std)
        self.n, self.answered = self.n + 1, [(y, extra)]
        if self.ahead:
            with suppress(InputError):  # the sample has been taken, and its estimate is due
                estimate.forecast = self.forecast(self.ahead)
        return estimate

    def check(self, columns: Columns) -> None:
        pass

    def run(
        self, columns: Columns, batch: list[Sample] | None, json: bool = False
    ) -> tuple[list[Any], Mapping[str, int]]:
        batch = batch or [Sample(y) for y in columns.y.tolist()]
        estimates, answered, self.refused = [], [], list[Exception]()
        for k, sample in enumerate(batch):
            self.ahead = self.rule.table.forecast * (k == len(batch) - 1)
            try:
                estimates.append(self.step(sample))
                answered += self.answered
            except InputError as error:
                reason = error.reason if isinstance(error, Refusal) else "malformed"
                self.refused.append(Refusal(reason, f"sample {k} of the batch: {error}"))
        self.answered = answered
        return estimates, Counter(estimate.status for estimate in estimates)

    def refusals(self) -> list[Exception]:
        return self.refused

    def add_readings(self, estimates: list[Estimate], y: list[Any], own: Array | None) -> None:
        for estimate, (reading, extra) in zip(estimates, self.answered, strict=True):
            estimate.reading, estimate.value = reading, self.filter._value(estimate.x, extra)  # type: ignore[assignment]
            if estimate.std is not None:
                estimate.value_std = self.steady_std() if estimate is estimates[-1] else [math.nan] * self.m

    def steady_std(self) -> list[float]:
        return self.filter._value_std()


def open_stream(name: str, rule: Rule, filter: AdaptiveFilter) -> Stream:
    """Return the kind of stream that the rule's model needs."""
    traits = rule.model._traits
    return (GpsStream if traits.gps else NonlinearStream if traits.nonlinear else Stream)(name, rule, filter)


def describe(name: str, filter: AdaptiveFilter, with_noise: bool = False) -> dict[str, Any]:
    """Return how a filter stands after its latest sample, in plain values."""
    diagnosis, stats = filter.diagnose(), filter.stats
    message = {
        "stream": name,
        "n": stats.samples - 1,
        "gain": filter.gain.tolist(),
        "spectral_radius": float(filter.spectral_radius),
        "innovation_cov": filter.innovation_cov.tolist(),
        "verdict": diagnosis.verdict,
        "usable": diagnosis.usable,
        "cause": diagnosis.cause,
        "advice": diagnosis.advice,
        "nis": float(diagnosis.nis),
        "whiteness": float(diagnosis.whiteness),
        **{field.name: getattr(stats, field.name) for field in fields(stats)},
    }
    if with_noise:
        noise = filter.noise()
        matrices = {letter: getattr(noise, letter).tolist() for letter in "QRP"}
        message["noise"] = {**matrices, "identifiable": bool(noise.identifiable)}
    return message
