"""Check a request on the driver, and build its query."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

from pyspark.sql import DataFrame

from streamkf.core.arrays import as_positive
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model
from streamkf.spark._columns import Names, Packing
from streamkf.spark._groups import STATE_SCHEMA, History, Live

LONGEST_IDLE = 1e10  # seconds, which keeps Spark's deadline within its 64 bits of milliseconds


def estimate(
    frame: DataFrame,
    model: Model,
    stream: Names,
    time: str,
    columns: Names,
    *,
    inputs: Names | None = None,
    accuracy: Names | None = None,
    H: Names | None = None,
    smooth: bool = False,
    idle: float | timedelta | None = None,
    relearn: bool = False,
    **settings: Any,
) -> DataFrame:
    """Return one row for each row of a streaming or a batch `frame`: its stream and time, the states, and `status`.

    `stream` names the column, or the columns, that tell streams apart. `time` holds timestamps, dates or seconds.
    `columns` holds the readings, one for each channel, and `inputs` one for each column of B. `accuracy` is one column
    or one for each channel, and `H` has the entries of each row's own H, row by row. `settings` go to `AdaptiveFilter`;
    with `error_bars=True`, each state gets a `<state>_std`.

    A state that no reading has told of is null. A row that the filter cannot take has the status "invalid" and null
    states, and changes nothing.

    With `smooth`, each estimate of a batch frame also uses the rows after it. A streaming query forgets a stream that
    has had no row for `idle` seconds. It stops at a filter that was saved with another model, unless `relearn` lets
    that stream start afresh.
    """
    if not isinstance(frame, DataFrame):
        raise InputError(f"frame must be a Spark DataFrame, got {type(frame).__module__}.{type(frame).__name__}")
    for name, flag in ("smooth", smooth), ("relearn", relearn):
        if not isinstance(flag, bool):
            raise InputError(f"{name} must be True or False, got {flag!r}")
    if smooth and frame.isStreaming:
        raise InputError("smooth needs each stream's whole history, so frame must be a batch DataFrame")
    if idle is not None:
        idle = min(as_positive("idle", idle.total_seconds() if isinstance(idle, timedelta) else idle), LONGEST_IDLE)
    error_bars = AdaptiveFilter(model, **settings).options.error_bars
    if model._traits.nonlinear:
        raise InputError("a nonlinear model is not offered on Spark: use the library, or the service")
    if model._traits.gps:
        raise InputError("gps is not offered on Spark: project the fixes to metres, and use constant-velocity")
    packing = Packing(frame, model, stream, time, columns, inputs, accuracy, H, error_bars)
    if frame.isStreaming:
        return with_state(packing, Live(model, settings, packing.layout, idle, relearn).answer, idle is not None)
    history = History(model, settings, packing.layout, smooth)
    # Spark picks its way of calling by a function's annotations, which a lambda does not have.
    return packing.unpack(packing.groups.applyInPandas(lambda key, rows: history.answer(key, rows), packing.schema))


def with_state(packing: Packing, answer: Callable[..., Any], timeouts: bool) -> DataFrame:
    """Return the streaming query that calls `answer` once for each stream and micro-batch."""
    timeout = "ProcessingTimeTimeout" if timeouts else "NoTimeout"
    answers = packing.groups.applyInPandasWithState(
        lambda key, frames, state: answer(key, frames, state), packing.schema, STATE_SCHEMA, "append", timeout
    )
    return packing.unpack(answers)
