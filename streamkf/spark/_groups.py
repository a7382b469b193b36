"""What a worker does with one stream's rows: those of a micro-batch, or its whole history."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from pyspark.sql.streaming.state import GroupState

from streamkf.core.arrays import Array
from streamkf.errors import InputError, SavedStateError
from streamkf.filter import AdaptiveFilter
from streamkf.kernels.advance import advance
from streamkf.kernels.retrace import retrace
from streamkf.model import Model, alike
from streamkf.results import Estimates
from streamkf.smoother import Smoothed, smooth
from streamkf.spark._kernels import load
from streamkf.spark._rows import Layout, Places

# Checkpoints hold this, and Spark lets it never change. `quiet` says that half of the idle time has passed.
STATE_SCHEMA = "filter binary, quiet boolean"
WORTH_A_WARNING = "period_mismatch", "late_channel", "clock_reset", "stuck"

Key = tuple[bytes | None, ...]

_log = logging.getLogger("streamkf.spark")
_warned: set[str] = set()


class _Streams:
    """The driver makes one of these, and every task gets a copy."""

    def __init__(self, model: Model, settings: dict[str, Any], layout: Layout) -> None:
        self._model, self._settings, self._layout = model, settings, layout

    def _start(self) -> AdaptiveFilter:
        return AdaptiveFilter(self._model, **self._settings)

    def _answer(self, key: Key, frames: Iterable[pd.DataFrame], run: Callable[..., Any]) -> pd.DataFrame:
        """Give `run` the rows that it can take. It must change nothing when it refuses some."""
        labels, numbers = self._layout.read(frames)
        taken, result = np.flatnonzero(np.isfinite(numbers[:, 0]) & (None not in key)), None
        if len(taken) < len(numbers):
            _warn_once("unlabelled", key, "a row is invalid: it has no stream or no time")
        try:
            result = run(**self._layout.arguments(numbers[taken])) if len(taken) else None
        except InputError:
            taken = self._sift(key, numbers, taken)
            result = run(**self._layout.arguments(numbers[taken])) if len(taken) else None
        return self._layout.write(labels, taken, result)

    def _sift(self, key: Key, numbers: Array, rows: Places) -> Places:
        """Return the rows that a filter takes. Halving finds the others, so the library stays the only judge."""
        try:
            self._start().run(**self._layout.arguments(numbers[rows]))
        except InputError as error:
            if len(rows) > 1:
                return np.concatenate([self._sift(key, numbers, half) for half in np.array_split(rows, 2)])
            _warn_once(str(error).split()[0], key, f"the row at t = {numbers[rows[0], 0]} is invalid: {error}")
            return rows[:0]
        return rows


class History(_Streams):
    """Answers the streams of a batch frame."""

    def __init__(self, model: Model, settings: dict[str, Any], layout: Layout, smoothing: bool) -> None:
        super().__init__(model, settings, layout)
        self._smoothing = smoothing

    def answer(self, key: Key, rows: pd.DataFrame) -> pd.DataFrame:
        """Filter or smooth all of a stream's rows."""
        load(advance)
        if self._smoothing:
            load(retrace)
            return self._answer(key, [rows], partial(self._smooth, key))
        return self._answer(key, [rows], partial(_run, key, self._start()))

    def _smooth(self, key: Key, **samples: Any) -> Smoothed:
        result = smooth(self._model, **samples, **self._settings)
        _report(key, result.filter)
        return result


class Live(_Streams):
    """Answers the streams of a streaming frame, whose filters lie in Spark's state store between micro-batches.

    The idle time is counted in two halves. Spark's clock goes on while a query is stopped, and with one deadline the
    first micro-batch after a long stop would drop every stream that it did not happen to hold.
    """

    def __init__(
        self, model: Model, settings: dict[str, Any], layout: Layout, idle: float | None, relearn: bool
    ) -> None:
        super().__init__(model, settings, layout)
        self._half_idle_ms, self._relearn = None if idle is None else math.ceil(500 * idle), relearn

    def answer(self, key: Key, frames: Iterable[pd.DataFrame], state: GroupState) -> Iterator[pd.DataFrame]:
        """Take a stream's rows of one micro-batch, or the news that it has had none for half the idle time."""
        saved, quiet = state.getOption or (None, False)
        if not state.hasTimedOut:
            load(advance)
            f = self._start() if saved is None else self._resume(key, saved)
            answers = self._answer(key, frames, partial(_run, key, f))
            if f.stats.samples:
                state.update((f.to_bytes(), False))
            yield answers
        elif quiet:
            state.remove()
        else:
            state.update((saved, True))
        if state.exists and self._half_idle_ms:
            state.setTimeoutDuration(self._half_idle_ms)

    @cached_property
    def _new(self) -> AdaptiveFilter:
        """A filter that never gets a sample, to compare saved ones with."""
        return self._start()

    def _resume(self, key: Key, saved: bytes) -> AdaptiveFilter:
        """Return a saved filter under the query's settings. It keeps its gain, unless those fix another."""
        try:
            f, model, new = AdaptiveFilter.from_bytes(saved), self._model, self._new
        except SavedStateError as error:
            raise SavedStateError(f"stream {_name(key)} cannot be taken from the checkpoint: {error}") from None
        if f.model != model and not (alike(f.model, model) and f.model.dt == model.dt):
            if self._relearn:
                return self._start()
            raise SavedStateError(
                f"the checkpoint was made with another model: stream {_name(key)} was saved with {f.model!r}, and this "
                f"query has {model!r}. Give it that model or a new checkpoint, or start afresh with relearn=True"
            )
        if (f.options, f.learn, f.model._traits) != (new.options, new.learn, model._traits):
            f = AdaptiveFilter._from_bytes_as(model, saved, new.learn, **msgspec.structs.asdict(new.options))
        if not new.learn and self._settings.get("gain") is not None and not np.array_equal(f.gain, new.gain):
            f.propose(new.gain)
        return f


def _run(key: Key, f: AdaptiveFilter, **samples: Any) -> Estimates:
    result = f.run(**samples)
    _report(key, f)
    return result


def _report(key: Key, f: AdaptiveFilter) -> None:
    for event in f.events():
        if event.kind in WORTH_A_WARNING:
            _warn_once(event.kind, key, event.message)


def _warn_once(kind: str, key: Key, message: str) -> None:
    """What is wrong with one stream is often wrong with a million, so a worker tells of each kind once."""
    if kind not in _warned:
        _warned.add(kind)
        _log.warning("streamkf: stream %s: %s (said once; other streams may be alike)", _name(key), message)


def _name(key: Key) -> str:
    return "/".join("null" if part is None else repr(part.decode(errors="replace")) for part in key)
