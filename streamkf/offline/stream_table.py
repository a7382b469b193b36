"""One filter for each stream of a log, new or resumed."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model, alike
from streamkf.offline import saved
from streamkf.offline.columns import Column, output_columns, state_names
from streamkf.offline.lookahead import Lookahead
from streamkf.offline.model_tables import (
    IDENTIFY,
    MOST_CHANNELS,
    Recipe,
    Sizes,
    build_model,
    require_fit,
    short_period,
    spec_for,
    start_of,
)
from streamkf.offline.stream import Stream
from streamkf.reader import LogReader
from streamkf.reader.cells import quoted
from streamkf.reader.names import fold
from streamkf.reader.newest_first import BACKWARDS
from streamkf.reader.options import Notify
from streamkf.reader.period import Period, find_period
from streamkf.spec import ModelSpec
from streamkf.streams.rules import ModelTable, Start

if TYPE_CHECKING:
    from streamkf.offline.identified import Attempt

SAME_PERIOD = 0.1  # streams whose periods differ by less share one, so that their gains can be compared
OWN_PERIOD = 8  # intervals that a stream needs to show a period of its own
MOST_STREAMS = 100_000  # each takes memory; more than this means that the column is not one of names
MANY_STREAMS = 2000  # beyond these they are counted first, so that a log over the limit does not use up the memory


@dataclass(frozen=True)
class Plan:
    """What the user asked for."""

    recipe: Recipe
    """It has no tables if only the library's own bytes are resumed."""
    dt: float | None = None
    error_bars: bool = False
    resumed: saved.SavedRun = field(default_factory=lambda: saved.SavedRun({}))
    resumed_path: str = ""
    smooth: bool = False


class Streams:
    """The streams seen so far, by name. `chosen` says that the recipe was completed from the log."""

    def __init__(self, plan: Plan, log: LogReader, notify: Notify, plotted: bool) -> None:
        if len(log.columns) > MOST_CHANNELS:
            raise InputError(f"{len(log.columns)} columns are over the limit of {MOST_CHANNELS}. Filter them in parts")
        self.live: dict[str, Stream] = {}
        self._plan, self._log, self._notify, self._plotted = plan, log, notify, plotted
        self.recipe, self.chosen = plan.recipe, plan.recipe.incomplete
        self.identified: dict[str, Attempt] = {}
        self._specs = [] if self.chosen else self.recipe.specs()
        self._sizes = Sizes(len(log.columns), len(log.inputs), len(log.regressors))
        self._periods: list[Period] = []
        self._resumed, self._told_unstamped = dict(plan.resumed.filters), False
        self._models: dict[tuple[int, float], Model] = {}
        self._starts: dict[tuple[int, float], Start] = {}
        self._layouts: dict[tuple[int, Model, tuple[str, ...]], tuple[list[str], list[Column]]] = {}
        self._require_same_columns()
        self.error_bars = plan.error_bars or any(spec.error_bars for spec in self._specs)

    def admit(self, names: list[str], ahead: Lookahead) -> None:
        """Start or resume the filters of streams that have just appeared."""
        count = len(self.live) + len(names)
        if count > MOST_STREAMS or (
            len(self.live) <= MANY_STREAMS < count and ahead.has_more_streams(self.live, MOST_STREAMS)
        ):
            raise InputError(f"--stream-column has more than the limit of {MOST_STREAMS} different values")
        if self.chosen and not self._specs:
            self._choose(ahead)
        specs = {
            name: spec_for(self._specs, None if self._log.tracks and not self.chosen else name or None)
            if self._specs
            else None
            for name in names
        }
        intervals: dict[str, Array] = {}
        unstamped: set[str] = set()
        if self._log.tracks and not self.live and saved.UNNAMED in self._resumed:
            self._resumed[names[0]] = self._resumed.pop(saved.UNNAMED)
        if self._log.time_name:
            unstamped = ahead.lacks_stamps(set(names))
            unknown = any(name not in self._resumed and not self._stated_dt(specs[name]) for name in names)
            needed = unknown and not self._periods
            intervals = ahead.intervals(names, needed)
            pooled = np.concatenate(list(intervals.values()))
            self._require_advance(pooled, needed)
            if not self._periods:
                self._share(find_period(pooled))
        for name, spec in specs.items():
            own = intervals.get(name, np.empty(0))
            period = self._share(find_period(own) if len(own) >= OWN_PERIOD else None)
            filter = self._resume(name, spec) if name in self._resumed else self._start(name, spec, period)
            bunched = period and period.stamps == "bunched" and abs(period.seconds / filter.model.dt - 1) < 0.25
            timed = not bunched or filter.options.timing == "exact"
            given = name in self._resumed or self._stated_dt(spec) is not None
            layout = self._layout(filter.model, spec)
            self.live[name] = Stream(name, filter, spec, *layout, period, given, timed, filter.stats)
            if name in unstamped and not self._told_unstamped:
                self._told_unstamped, whose = True, f"stream {quoted(name)}" if name else "the log"
                self._notify(f"{whose} has no stamps, so its rows count as {filter.model.dt:g} s apart, also for rates")
            if not timed:
                hint = "" if name else ". If several sensors share the log, give --stream-column"
                self._notify(f"the stamps repeat or come in bursts, so the rows count as evenly spaced{hint}")

    def _choose(self, ahead: Lookahead) -> None:
        from streamkf.offline.auto_model import complete  # which loads much of SciPy

        first = ahead.first_rows(self._notify)
        if self._log.inputs or self.recipe.tables[0]["preset"] == IDENTIFY:
            from streamkf.offline import identified

            self.recipe, self.identified = identified.complete(self.recipe, first, self._log, self._plan.dt)
        else:
            self.recipe = complete(self.recipe, first, self._log.columns, self._plan.dt)
        self._specs = self.recipe.specs()

    def writes(self, column: Column) -> bool:
        return self.error_bars or column.kind != "std"

    def column_names(self) -> list[str]:
        """Return every output column of the streams so far, and of any that another model table may serve."""
        columns = [column for stream in self.live.values() for column in stream.columns]
        for spec in self._specs if self._log.stream_columns else ():
            with suppress(InputError):  # a table that does not fit this log is refused when a stream needs it
                columns += self._layout(self._model(spec, spec.dt or short_period(spec)), spec)[1]
        return list(dict.fromkeys(column.name for column in columns if self.writes(column)))

    def _layout(self, model: Model, spec: ModelTable | None) -> tuple[list[str], list[Column]]:
        if (key := (id(spec), model, model.states)) not in self._layouts:
            states = state_names(model, self._log.columns, spec, self._log.regressors * model._traits.regression)
            self._layouts[key] = states, output_columns(model, self._log.columns, states, spec)
        return self._layouts[key]

    def to_bytes(self) -> bytes:
        """Return the saved file. Resumed streams that this log did not have are kept."""
        log, recipe = self._log, self.recipe if self.recipe.tables else None
        # Tracks are one receiver's, so the next file goes on from the last, however many it has itself.
        live = {saved.UNNAMED: list(self.live.values())[-1]} if log.tracks else self.live
        filters = self._resumed | {name: stream.filter.to_bytes() for name, stream in live.items()}
        return saved.encode(saved.SavedRun(filters, log.columns, log.inputs, recipe, log.accuracy, log.regressors))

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
        if (key := (id(spec), dt)) not in self._models:
            self._models[key] = build_model(spec, dt, self._sizes, self.recipe.input_gain)
        return self._models[key]

    def settings(self, spec: ModelSpec | None) -> dict[str, Any]:
        """Return a filter's keyword arguments. A plot draws error bars whether or not they are written."""
        stated = spec.settings() if spec else self.recipe.settings
        return stated | {"error_bars": self.error_bars or self._plotted}

    def _start(self, name: str, spec: ModelTable | None, period: Period | None) -> AdaptiveFilter:
        if spec is None:
            raise InputError(f"{self._plan.resumed_path} has no stream {quoted(name)}. Give --model to start it")
        dt = self._stated_dt(spec)
        if dt is None and not self._log.time_name and spec.preset in ("tilt", "gps"):
            if spec.preset == "tilt":
                raise InputError("tilt sums up a rate, so it needs the rows' times: give --time or --dt")
            self._notify("speeds are for rows that are 1 s apart. If they are not, give --time or --dt")
        if dt is None:
            dt = period.seconds if period else self._period_unseen()
        if (key := (id(spec), dt)) not in self._starts:
            self._starts[key] = start_of(spec, self._model(spec, dt), self.settings(spec))
        return self._starts[key]()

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
            raise InputError(
                f"{column} does not advance, so it shows no period. Give another --time, or --dt and no --time"
            )

    def _resume(self, name: str, spec: ModelTable | None) -> AdaptiveFilter:
        path = self._plan.resumed_path
        data = self._resumed[name]
        settings = {key: value for key, value in self.settings(spec).items() if key != "gain"}
        before = saved.revive(data, path).model
        require_fit(before, self._sizes)
        dt = self._stated_dt(spec) or before.dt
        model = self._model(spec, dt) if spec else None
        if dt != before.dt or (model and not alike(model, before)):
            raise InputError(
                f"{path} was saved with another model or period. Leave out --model and --dt to go on with it"
            )
        return saved.revive(data, path, model, **settings)

    def _require_same_columns(self) -> None:
        resumed, path = self._plan.resumed, self._plan.resumed_path
        named = bool(self._log.stream_columns) and not self._log.tracks
        if resumed.filters and (saved.UNNAMED in resumed.filters) == named:
            raise InputError(f"{path} was saved {'without' if named else 'with'} --stream-column")
        for kind in ("columns", "inputs", "regressors"):
            before, now = getattr(resumed, kind), getattr(self._log, kind)
            old, new = list(map(fold, before)), list(map(fold, now))
            if old != new and sorted(old) == sorted(new):
                raise InputError(f"{path} was saved with the columns in the order {', '.join(map(quoted, before))}")
