"""One filter for each stream of a log, new or resumed."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model
from streamkf.offline import saved
from streamkf.offline.columns import Column, output_columns, state_names
from streamkf.offline.lookahead import Lookahead
from streamkf.offline.recipe import Recipe, build_model, require_fit, spec_for
from streamkf.reader import LogReader
from streamkf.reader.cells import quoted
from streamkf.reader.names import fold
from streamkf.reader.options import Notify
from streamkf.reader.order import BACKWARDS
from streamkf.reader.period import Period, find_period
from streamkf.results import Stats
from streamkf.streams.rules import ModelTable

SAME_PERIOD = 0.1  # streams whose periods differ by less share one, so that their gains can be compared
OWN_PERIOD = 8  # intervals that a stream needs to show a period of its own
MOST_STREAMS = 100_000  # each takes memory; more than this means that the column is not one of names
SAME_MODEL = 1e-12  # a sampled model may differ by rounding from one SciPy release to the next


@dataclass
class Stream:
    name: str
    filter: AdaptiveFilter
    states: list[str]
    columns: list[Column]
    timed: bool
    """Whether the stamps place the rows. If not, the rows count as evenly spaced."""
    before: Stats
    """The filter's counters at the start of this log."""
    preset: str | None
    period_given: bool
    """Whether the period is the user's or a saved filter's, and not one that the stamps showed."""
    regular: bool
    events: Counter[str] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    """Of the rows written."""


@dataclass(frozen=True)
class Plan:
    """What the user asked for."""

    recipe: Recipe | None
    dt: float | None = None
    error_bars: bool = False
    resumed: saved.SavedRun = field(default_factory=lambda: saved.SavedRun({}))
    resumed_path: str = ""


class Streams:
    """The streams seen so far, by name."""

    def __init__(self, plan: Plan, log: LogReader, notify: Notify) -> None:
        self.live: dict[str, Stream] = {}
        self._plan, self._log, self._notify = plan, log, notify
        self._recipe = plan.recipe or plan.resumed.recipe
        self._specs = self._recipe.specs() if self._recipe else []
        self._periods: list[Period] = []
        self._models: dict[tuple[int, float], Model] = {}
        self._require_same_columns()
        self.error_bars = plan.error_bars or any(spec.error_bars for spec in self._specs)

    def admit(self, names: list[str], ahead: Lookahead) -> None:
        """Start or resume the filters of streams that have just appeared."""
        if len(self.live) + len(names) > MOST_STREAMS:
            raise InputError(f"--stream-column has more than the limit of {MOST_STREAMS} different values")
        specs = {name: spec_for(self._specs, name or None) if self._specs else None for name in names}
        intervals: dict[str, Array] = {}
        if self._log.time_name:
            unknown = any(name not in self._plan.resumed.filters and not self._stated_dt(specs[name]) for name in names)
            needed = unknown and not self._periods
            intervals = ahead.intervals(names, needed)
            pooled = np.concatenate(list(intervals.values()))
            self._require_advance(pooled, needed)
            if not self._periods:
                self._share(find_period(pooled))
        for name, spec in specs.items():
            own = intervals.get(name, np.empty(0))
            period = self._share(find_period(own) if len(own) >= OWN_PERIOD else None)
            filter = self._resume(name, spec) if name in self._plan.resumed.filters else self._start(name, spec, period)
            model = filter.model
            untimed = period is not None and period.stamps == "bunched" and abs(period.seconds / model.dt - 1) < 0.25
            given = name in self._plan.resumed.filters or self._stated_dt(spec) is not None
            regular, preset = period is None or period.stamps != "irregular", spec.preset if spec else None
            self.live[name] = Stream(
                name, filter, *self._name(model, spec), not untimed, filter.stats, preset, given, regular
            )
            self._remark_on_stamps(period, self.live[name])

    def column_names(self) -> list[str]:
        """Return every output column of the streams so far, and of any that another model table may serve."""
        names = [column.name for stream in self.live.values() for column in stream.columns]
        for spec in self._specs if self._log.stream_columns else ():
            with suppress(InputError):  # a table that does not fit this log is refused when a stream needs it
                model = self._model(spec, next(iter(self.live.values())).filter.model.dt)
                names += [column.name for column in self._name(model, spec)[1]]
        return list(dict.fromkeys(names))

    def _name(self, model: Model, spec: ModelTable | None) -> tuple[list[str], list[Column]]:
        states = state_names(model, self._log.columns, spec)
        return states, output_columns(model, self._log.columns, states, self.error_bars)

    def to_bytes(self) -> bytes:
        """Return the saved file. Resumed streams that this log did not have are kept."""
        filters = self._plan.resumed.filters | {name: stream.filter.to_bytes() for name, stream in self.live.items()}
        return saved.encode(saved.SavedRun(filters, self._log.columns, self._log.inputs, self._recipe))

    def _share(self, period: Period | None) -> Period | None:
        """Return a period already in use that is close to this one, or the first if this one is unknown."""
        for known in self._periods:
            if period is None or (
                known.stamps == period.stamps and abs(period.seconds / known.seconds - 1) < SAME_PERIOD
            ):
                return known
        if period:
            self._periods.append(period)
        return period

    def _stated_dt(self, spec: ModelTable | None) -> float | None:
        asked, written = self._plan.dt, spec.dt if spec else None
        if None not in (asked, written) and asked != written:
            raise InputError(f"--dt is {asked}, but the model has dt = {written}")
        return written if asked is None else asked

    def _model(self, spec: ModelTable, dt: float) -> Model:
        assert self._recipe
        if (key := (id(spec), dt)) not in self._models:
            sizes = len(self._log.columns), len(self._log.inputs)
            self._models[key] = build_model(spec, dt, *sizes, self._recipe.input_gain)
        return self._models[key]

    def _settings(self, spec: ModelTable | None) -> dict[str, Any]:
        return (spec.settings() if spec else {}) | {"error_bars": self.error_bars}

    def _start(self, name: str, spec: ModelTable | None, period: Period | None) -> AdaptiveFilter:
        if spec is None:
            raise InputError(f"{self._plan.resumed_path} has no stream {quoted(name)}. Give --model to start it")
        dt = self._stated_dt(spec)
        if dt is None:
            dt = period.seconds if period else self._period_unseen()
        return AdaptiveFilter(self._model(spec, dt), **self._settings(spec))

    def _period_unseen(self) -> float:
        if self._log.time_name:
            for data in self._plan.resumed.filters.values():
                return saved.revive(data, self._plan.resumed_path).model.dt
            self._notify("the stamps show no period, so it is 1. Give --dt for another")
        return 1.0

    def _require_advance(self, intervals: Array, needed: bool) -> None:
        back, forward = int(np.sum(intervals < 0)), int(np.sum(intervals > 0))
        column = f"column {quoted(self._log.time_name or '')} of {self._log.lines.name}"
        if back > max(BACKWARDS * forward, 1):
            raise InputError(
                f"{column} runs backwards. Sort the rows from oldest to newest"
                + ", or give the log as a file" * (not self._log.lines.size)
            )
        if needed and len(intervals) and not forward:
            raise InputError(f"{column} does not advance, so it shows no period. Give --dt, and leave out --time")

    def _resume(self, name: str, spec: ModelTable | None) -> AdaptiveFilter:
        path = self._plan.resumed_path
        settings = {key: value for key, value in self._settings(spec).items() if key != "gain"}
        filter = saved.revive(self._plan.resumed.filters[name], path, **settings)
        require_fit(filter.model, len(self._log.columns), len(self._log.inputs))
        dt = self._stated_dt(spec) or filter.model.dt
        if dt != filter.model.dt or (spec and not _alike(self._model(spec, dt), filter.model)):
            raise InputError(
                f"{path} was saved with another model or period. Leave out --model and --dt to go on with it"
            )
        return filter

    def _require_same_columns(self) -> None:
        resumed, path = self._plan.resumed, self._plan.resumed_path
        if resumed.filters and (saved.UNNAMED in resumed.filters) != (not self._log.stream_columns):
            raise InputError(f"{path} was saved {'without' if self._log.stream_columns else 'with'} --stream-column")
        for before, now in ((resumed.columns, self._log.columns), (resumed.inputs, self._log.inputs)):
            old, new = list(map(fold, before)), list(map(fold, now))
            if old != new and sorted(old) == sorted(new):
                raise InputError(f"{path} was saved with the columns in the order {', '.join(map(quoted, before))}")

    def _remark_on_stamps(self, period: Period | None, stream: Stream) -> None:
        hint = "" if stream.name else ". If several sensors share the log, give --stream-column"
        if not stream.timed:
            self._notify(f"the stamps repeat or come in bursts, so the rows count as evenly spaced{hint}")
        elif period and period.stamps == "irregular" and period.seconds == stream.filter.model.dt:
            self._notify(f"the stamps are irregular, so the rows are placed on a grid of {period.seconds:g} s{hint}")


def _alike(one: Model, other: Model) -> bool:
    if (one.n, one.m, one.p) != (other.n, other.m, other.p):
        return False
    pairs = [
        (a, b) for a, b in ((one.A, other.A), (one.H, other.H), (one.B, other.B)) if a is not None and b is not None
    ]
    return all(np.allclose(a, b, SAME_MODEL, np.finfo(float).eps * np.abs(a).max()) for a, b in pairs)
