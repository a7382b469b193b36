"""One stream: its filter, and the messages that it gives."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import fields
from itertools import count, repeat
from typing import Any

from streamkf.filter import AdaptiveFilter
from streamkf.streams.decoding import Columns, as_row
from streamkf.streams.messages import Estimate, Event, Forecast, Sample, topic
from streamkf.streams.rules import Rule


class Stream:
    """A named filter. `n` is the number of its next estimate, and `seen` is when its last sample came.

    The table keeps the rest: `latest` is the newest estimate as it was published, if one has been since the stream was
    loaded, and `listed` says that the stream is in every list that a sample puts it in.
    """

    __slots__ = "ahead filter key latest listed m n name patience rule seen topic verdict".split()  # noqa: SIM905

    def __init__(self, name: str, rule: Rule, filter: AdaptiveFilter) -> None:
        self.name, self.rule, self.filter = name, rule, filter
        self.key, self.topic = name.encode(), topic("estimate", name)
        self.m, self.ahead = rule.model.m, rule.table.forecast
        self.n = filter.stats.samples
        self.latest = b""
        self.seen, self.patience, self.listed = 0.0, rule.patience(), False
        self.verdict = "learning"

    def step(self, sample: Sample) -> Estimate:
        """Answer one sample."""
        y, u, t, seq = sample.y, sample.u, sample.t, sample.seq
        if type(y) is not list or len(y) != self.m:
            y = as_row("y", y, self.m)
        if u is not None:
            u = as_row("u", u, self.rule.model.p) or None
        x, innovation, status, std, _ = self.filter._feed(y, u, t, seq)
        estimate = Estimate(self.name, self.n, t, x, innovation, status, seq, std)
        self.n += 1
        if self.ahead:
            estimate.forecast = self._forecast()
        return estimate

    def run(self, columns: Columns, batch: list[Sample] | None) -> tuple[list[Estimate], Mapping[str, int]]:
        """Answer the columns of a batch, or of a raw frame, and count the statuses. Only the last has a forecast."""
        result = self.filter.run(*columns)
        statuses = None if result._all_ok() else result.status.tolist()
        estimates = list(
            map(
                Estimate,
                repeat(self.name),
                count(self.n),
                repeat(None) if columns.t is None else [sample.t for sample in batch or ()],
                result.state.tolist(),
                result.innovation.tolist(),
                statuses or repeat("ok"),
                repeat(None) if columns.seq is None else [sample.seq for sample in batch or ()],
                repeat(None) if result.std is None else result.std.tolist(),
            )
        )
        self.n += len(estimates)
        if self.ahead:
            estimates[-1].forecast = self._forecast()
        return estimates, Counter(statuses) if statuses else {"ok": len(estimates)}

    def _forecast(self) -> Forecast:
        forecast = self.filter.forecast(self.ahead)
        return Forecast(forecast.mean.tolist(), forecast.std.tolist())

    def events(self) -> list[Event]:
        """Return what has happened to the filter since the last call."""
        return [Event(self.name, e.kind, e.message, e.sample, e.value) for e in self.filter.events()]

    def report(self) -> dict[str, Any]:
        """Return the gain message."""
        message = describe(self.name, self.filter, self.rule.table.noise)
        self.verdict = message["verdict"]
        return message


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
        "nis": float(diagnosis.nis),
        "whiteness": float(diagnosis.whiteness),
        **{field.name: getattr(stats, field.name) for field in fields(stats)},
    }
    if with_noise:
        noise = filter.noise()
        matrices = {letter: getattr(noise, letter).tolist() for letter in "QRP"}
        message["noise"] = {**matrices, "identifiable": bool(noise.identifiable)}
    return message
