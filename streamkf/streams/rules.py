"""Which model serves which stream."""

import fnmatch
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.filtering.samples import Inbox
from streamkf.model import Model
from streamkf.nonlinear.model import NonlinearModel
from streamkf.options import Options
from streamkf.spec import ModelSpec, _refuse
from streamkf.streams.importing import import_model
from streamkf.streams.saved_file import read_one
from streamkf.streams.values import terms

LONGEST_FORECAST = 10_000  # steps: a forecast travels in every message
SILENT_PERIODS = 10  # without a sample, after which a stream is silent unless its model says otherwise,
SILENT_BATCHES = 3  # or as many times the span of its latest batch,
SILENT_SECONDS = 5.0  # and never less than this, since networks pause too


class ModelTable(ModelSpec, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One `[[model]]` table: a model, the streams that it serves, and what to publish about them."""

    streams: Annotated[str, msgspec.Meta(min_length=1)] = "*"
    forecast: Annotated[int, msgspec.Meta(ge=0, le=LONGEST_FORECAST)] = 0
    noise: bool = False
    silence: Annotated[float, msgspec.Meta(ge=0, le=1e9)] | None = None
    start_from: Annotated[str, msgspec.Meta(min_length=1)] | None = None
    python: str | None = None

    def model(self, dt: float = 1.0, dims: int = 1) -> Model:
        """A table may come from a saved file, which must never run code. So only a `Rule` follows `python`."""
        if self.python is not None:
            raise InputError("`python` is offered only by the service. For a log, use the library's `run` or `smooth`")
        return super().model(dt, dims)


class Start:
    """Makes the filters of new streams: from nothing, or as `fresh` copies of the one that is saved at `path`."""

    def __init__(self, model: Model, settings: dict[str, Any], path: Path | None) -> None:
        self._model, self._settings = model, settings
        try:
            self._saved = read_one(path, model) if path else None
        except InputError as error:
            raise InputError(f"start_from: {error}") from None

    def __call__(self) -> AdaptiveFilter:
        return self._template.fresh() if self._saved else AdaptiveFilter(self._model, **self._settings)

    @cached_property
    def _template(self) -> AdaptiveFilter:
        assert self._saved
        AdaptiveFilter(self._model, **self._settings)  # settings that are wrong for a new filter are wrong here too
        return _resume(self._model, self._saved, **self._settings)


def _resume(model: Model, saved: bytes, /, gain: Any, **settings: Any) -> AdaptiveFilter:
    filter = AdaptiveFilter._from_bytes_as(model, saved, **settings)
    if gain is not None and not filter.learn and filter.gain.tolist() != gain:
        filter.propose(gain)
    return filter


class Rule:
    """A `[[model]]` table with its model built. A relative `start_from` lies in `folder`, and `python` may."""

    def __init__(self, table: ModelTable, folder: Path = Path()) -> None:
        self.table = table
        if table.python is None:
            self.model = table.model()
        else:
            shaping = set(ModelSpec.__struct_fields__) - {"gain", "learn", *Options.__struct_fields__}
            _refuse(table, "a model given by `python`", *shaping)
            self.model = import_model(table.python, folder)
        self.channels = 2 if self.model._traits.gps else self.model.m
        # How the readings follow from a published state. A fix leads its own, and a regression has no H of its own.
        linear = self.model._stand_in if isinstance(self.model, NonlinearModel) else self.model
        H = np.eye(2) if linear._traits.gps else linear.H
        self.terms = terms(H + np.nan if linear._traits.regression else H)
        self.matches = re.compile(fnmatch.translate(table.streams)).match
        self._inboxes: dict[bool, Inbox] = {}
        path = folder / Path(table.start_from).expanduser() if table.start_from else None
        self._start = Start(self.model, table.settings(), path)

    def patience(self, batch: int = 1) -> float:
        """Return the seconds that a stream may go without a sample after a message of `batch`. 0 is for ever."""
        if self.table.silence is not None:
            return self.table.silence
        return max(SILENT_SECONDS, self.model.dt * max(SILENT_PERIODS, SILENT_BATCHES * batch))

    def share_inbox(self, filter: AdaptiveFilter) -> None:
        """Let this rule's filters take turns to use one inbox, which then stays in the processor's cache."""
        filter._inbox = self._inboxes.setdefault(filter.options.error_bars, filter._inbox)

    def start(self) -> AdaptiveFilter:
        """Return the filter of a new stream."""
        return self._start()

    def resume(self, saved: bytes) -> AdaptiveFilter:
        """Return a saved filter under this table's settings. It keeps its gain, unless the table fixes another."""
        return _resume(self.model, saved, **self.table.settings())


def rule_for(rules: Sequence[Rule], name: str) -> Rule | None:
    """Return the first rule whose glob matches the stream's name."""
    return next((rule for rule in rules if rule.matches(name)), None)
