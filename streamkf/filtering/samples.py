"""Check samples, and lay them out as the kernels' rows [y, u, t, seq], which may go on with [accuracy] and [H]."""

import math
import reprlib
import struct
from datetime import date, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array, as_floats
from streamkf.errors import InputError
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.readings import LARGEST
from streamkf.model import Model

NAN = math.nan
JITTER = 10  # periods by which times may contradict a counter that is right
_TIMES = date, timedelta, np.datetime64, np.timedelta64
_PLAIN = frozenset({float, int, np.float64, np.float32, np.int64})


class Inbox:
    """Room for one sample and its answer. Plain numbers are packed straight in, which makes `step` quick."""

    __slots__ = ("_model", "_pack_y", "answer", "answers", "bare", "full", "held", "pack_all", "y")

    def __init__(self, model: Model, width: int) -> None:
        self.answers: Array = np.empty((1, width))
        self.answer: Array = self.answers[0]
        self._model, self.held = model, (NAN,) * model.p
        self.bare: Array = np.full((1, model.m + model.p + 2), NAN)  # never holds more than y
        self.full: Array = self.bare.copy()
        self.y: Any = self.bare[0, : model.m].data  # takes an array of m doubles, and refuses anything else
        self._pack_y = partial(struct.Struct(f"{model.m}d").pack_into, self.bare.data.cast("B"), 0)
        self.pack_all = partial(struct.Struct(f"{self.full.size}d").pack_into, self.full.data.cast("B"), 0)

    def put(self, y: Any, u: Any, t: Any, seq: Any) -> Array:
        """Return the sample as a (1, width) array, which the next call may overwrite."""
        kind = type(y)
        try:
            readings = y.tolist() if kind is np.ndarray else y if kind is list else (y,) if kind in _PLAIN else ()
            if u is None and t is None and seq is None:
                self._pack_y(*readings)
                return self.bare
            inputs = self.held if u is None else u if type(u) is list else np.asarray(u).ravel().tolist()
            time, count = NAN if t is None else t, NAN if seq is None else seq
            stamped = type(time) in _PLAIN and type(count) in _PLAIN and not (math.isinf(time) or math.isinf(count))
            if stamped and len(readings) == self._model.m and (u is None or _size(inputs) < LARGEST):
                self.pack_all(*readings, *inputs, time, count)
                return self.full
        except (struct.error, TypeError, ValueError, OverflowError):
            pass  # the full check below finds the words for it, or the meaning
        return _one_row(self._model, y, u, t, seq)


def _size(inputs: Any) -> float:
    return float(sum(map(abs, inputs))) if inputs else math.inf


def _one_row(model: Model, y: Any, u: Any, t: Any, seq: Any) -> Array:
    cells = []
    for name, value, size in (("y", y, model.m), *_extras(model, u, t, seq)):
        given = as_floats(name, value)
        if given.ndim == 0 and math.isnan(given):
            given = np.full(size, np.nan)
        if given.size != size or size not in (given.shape or (1,)):
            raise InputError(f"{name} must have shape ({size},), got {given.shape}: {reprlib.repr(value)}")
        cells.append(_usable(name, given.reshape(1, size)))
    return np.hstack(cells)


def many_rows(model: Model, y: Any, u: Any, t: Any, seq: Any) -> Array:
    """Return N samples as an (N, width) array."""
    readings, start = _table("y", y, None, model.m), model.m
    rows = np.full((len(readings), model.m + model.p + 2), NAN)
    rows[:, :start] = readings
    for name, value, size in _extras(model, u, t, seq):
        if value is not None:
            rows[:, start : start + size] = _usable(name, _table(name, value, len(rows), size))
        start += size
    return rows


def bare_rows(model: Model, y: Any) -> Array:
    """Return N samples that are readings alone, mostly without a copy."""
    return np.require(_table("y", y, None, model.m), requirements=["C", "A"])


def with_extras(model: Model, f: Memory, rows: Array, accuracy: Any, H: Any, single: bool) -> Array:
    """Return the rows with their accuracies, and with their own H if they bring one."""
    (m, n), count = model.H.shape, len(rows)
    columns = [rows, accuracies(accuracy, count, m, single)]
    if H is not None:
        columns.append(_own_H(model, f, rows, as_floats("H", _blanks_filled(H)), single).reshape(count, m * n))
    if model._traits.regression:
        lacking = ~np.isnan(rows[:, 0]) & (True if H is None else np.isnan(columns[-1][:, 0]))
        if lacking.any():
            raise InputError("H must give a regression its regressors with every reading, got None")
    return np.hstack(columns)


def accuracies(accuracy: Any, count: int, m: int, single: bool) -> Array:
    """Return the stated accuracies as (count, m), with NaN where there is none."""
    stated = as_floats("accuracy", _blanks_filled(accuracy))
    shapes = [(), (1,), (m,)] if single else [(), (count,), (count, 1), (count, m), (m,)]
    if stated.shape not in shapes:
        expected = f"({m},)" if single else f"({count},) or ({count}, {m})"
        raise InputError(f"accuracy must be one number, or have shape {expected}, got {stated.shape}")
    stated = np.broadcast_to(stated[:, None] if stated.shape == (count,) and not single else stated, (count, m))
    if (bad := (stated <= 0) | (stated >= LARGEST)).any():
        row = f" in row {np.argwhere(bad)[0, 0]}" * (not single)
        raise InputError(f"accuracy must be a standard deviation above 0, or empty, got {stated[bad][0]}{row}")
    return stated


def _blanks_filled(value: Any) -> Any:
    """Give each None among rows the shape of the others."""
    if not isinstance(value, list | tuple) or not any(row is None for row in value):
        return value
    shape = next((np.shape(np.array(row, object)) for row in value if row is not None), ())
    return [np.full(shape, NAN) if row is None else row for row in value]


def _own_H(model: Model, f: Memory, rows: Array, H: Array, single: bool) -> Array:
    (m, n), count = model.H.shape, len(rows)
    shapes = (
        [(m, n), *[(n,)] * (m == 1), *[()] * (m == n == 1)]
        if single
        else [(count, m, n), (m, n), *[(count, n)] * (m == 1)]
    )
    if H.shape not in shapes and not (not single and m == n == 1 and H.shape == (count,)):
        raise InputError(f"H must have shape {shapes[0]}, got {H.shape}")
    H = np.array(np.broadcast_to(H.reshape(-1, m, n), (count, m, n)))
    absent = np.asarray(np.isnan(H).all(axis=(1, 2)))
    unread = np.isnan(rows[:, :m]) & ~absent[:, None]
    H[unread] = np.nan_to_num(H[unread], nan=0.0, posinf=0.0, neginf=0.0)
    if (bad := ~(np.abs(H) < LARGEST) & ~absent[:, None, None]).any():
        row = f" in row {np.argwhere(bad)[0, 0]}" * (not single)
        raise InputError(f"H must be finite and below {LARGEST:g} in size, got {H[bad][0]}{row}")
    if (bad := (np.abs(H) > 0) & (f.system.channel_block[:, None] != f.system.state_block)).any():
        _, j, i = np.argwhere(bad)[0]
        raise InputError(
            f"H has channel {j} read {model.states[i]}, which the model keeps apart from it. "
            f"Give the model's own H a number other than 0 at [{j}, {i}]"
        )
    return H


def time_order(model: Model, rows: Array) -> NDArray[np.intp] | None:
    """Return the indices that put rows in time order, or None if they are. A row with no stamp follows the one before.

    The counter decides if it alone is given, or if it never repeats and agrees with the times on the whole.
    """
    t, seq = rows[:, model.m + model.p], rows[:, model.m + model.p + 1]
    stamps = seq if np.isnan(t).all() else t
    if stamps is t and not np.isnan(seq).any():
        by_count = np.argsort(seq)
        behind = np.maximum.accumulate(t[by_count]) - t[by_count]
        stamps = seq if np.diff(seq[by_count]).all() and (behind < JITTER * model.dt).all() else t
    if (given := ~np.isnan(stamps)).any() and not given.all():
        stamps = stamps[np.maximum.accumulate(np.where(given, np.arange(len(rows)), given.argmax()))]
    return np.argsort(stamps, kind="stable") if (stamps[1:] < stamps[:-1]).any() else None


def future_inputs(model: Model, u: Any, steps: int, held: Array) -> Array:
    """Return (steps, p) inputs, in which a missing one keeps the value before it."""
    _require_B(model, u)
    inputs = np.tile(held, (steps, 1))
    if u is not None:
        for k, row in enumerate(_usable("u", _table("u", u, steps, model.p))):
            held = inputs[k] = np.where(np.isnan(row), held, row)
    return inputs


def _extras(model: Model, u: Any, t: Any, seq: Any) -> tuple[tuple[str, Any, int], ...]:
    _require_B(model, u)
    return ("u", u, model.p), ("t", _seconds(t), 1), ("seq", seq, 1)


def _require_B(model: Model, u: Any) -> None:
    if u is not None and not model.p:
        lacking = "inputs" if model._traits.nonlinear else "B"
        raise InputError(f"u must be None, since the model has no {lacking}, got {reprlib.repr(u)}")


def _table(name: str, value: Any, rows: int | None, columns: int) -> Array:
    """Return (rows, columns) numbers. A single column may come flat, and a whole row may be None."""
    if columns > 1 and isinstance(value, list | tuple):
        value = [[None] * columns if row is None or (isinstance(row, float) and row != row) else row for row in value]
    elif isinstance(value, list | tuple) and any(row is None for row in value):
        value = [np.ravel(np.array(row, object)) for row in value]
    given = as_floats(name, value)
    shaped = given.reshape(-1, columns) if given.ndim == 1 and (columns == 1 or not given.size) else given
    if shaped.ndim != 2 or shaped.shape[1] != columns or rows not in (None, len(shaped)):
        raise InputError(f"{name} must have shape ({'N' if rows is None else rows}, {columns}), got {given.shape}")
    return shaped


def _usable(name: str, values: Array) -> Array:
    """Refuse infinite or absurd inputs and stamps. A reading like that is merely an outlier."""
    if name != "y" and np.count_nonzero(wild := np.abs(values) >= LARGEST if name == "u" else np.isinf(values)):
        row, column = np.argwhere(wild)[0]
        expected = f"below {LARGEST:g} in size" if name == "u" else "finite"
        raise InputError(f"{name} must be {expected}, got {values[row, column]}" + f" in row {row}" * (len(values) > 1))
    return values


def _seconds(t: Any) -> Any:
    """Turn dates and durations into seconds, and leave anything else."""
    if isinstance(t, date):
        if t != t:  # pandas' NaT
            return math.nan
        return t.timestamp() if isinstance(t, datetime) and t.tzinfo else _seconds(np.datetime64(t))
    if isinstance(t, timedelta):
        return t.total_seconds()
    listed = isinstance(t, list | tuple) or (getattr(t, "dtype", None) == np.object_ and np.ndim(t) == 1)
    if listed and isinstance(next((each for each in t if each is not None), None), _TIMES):
        return [_seconds(each) for each in t]
    if getattr(getattr(t, "dtype", None), "kind", None) not in ("M", "m"):
        return t
    times: Any = np.asarray(t, dtype=t.dtype.base)  # pandas gives UTC for dates with a zone
    return (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")
