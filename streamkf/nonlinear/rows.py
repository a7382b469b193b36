"""Check a nonlinear model's `extra`, and lay samples out as rows [y, u, t, seq, accuracy, extra]."""

import math
import reprlib
import struct
from functools import partial
from typing import Any

import numpy as np

from streamkf.core.arrays import Array, as_floats
from streamkf.errors import InputError
from streamkf.filtering import samples
from streamkf.kernels.memory import Memory
from streamkf.nonlinear.model import NonlinearModel


class WideInbox:
    """Room for one sample with no accuracy, and with an extra of plain numbers."""

    def __init__(self, model: NonlinearModel) -> None:
        plain, self._extras = model.m + model.p + 2, model.extras
        self._row = np.full((1, plain + model.m + model.extras), math.nan)
        self._plain = self._row[:, :plain]
        self._pack = partial(
            struct.Struct(f"{model.extras}d").pack_into, self._row.data.cast("B"), 8 * (plain + model.m)
        )

    def put(self, given: Array, extra: Any) -> Array | None:
        """Return the row, which the next call overwrites, or None if the extra needs a closer look."""
        if extra is not None or self._extras:
            try:
                numbers = extra.tolist() if type(extra) is np.ndarray else extra
                if type(numbers) not in (list, tuple) or not math.isfinite(sum(numbers)):
                    return None
                self._pack(*numbers)
            except (struct.error, TypeError, ValueError, OverflowError):
                return None
        self._plain[:] = given
        return self._row


def widened(model: NonlinearModel, f: Memory, rows: Array, accuracy: Any, extra: Any, single: bool) -> Array:
    """Return the rows with their accuracies and extras."""
    extras = _table(model, extra, len(rows), single)
    if model.extras and (lacking := np.isnan(extras).all(axis=1) & ~np.isnan(rows[:, : model.m]).all(axis=1)).any():
        row = f" in row {lacking.argmax()}" * (not single)
        raise InputError(
            f"extra must come with every reading, since the model has extras={model.extras}, got none{row}"
        )
    return np.hstack([rows, samples.accuracies(accuracy, len(rows), model.m, single), extras])


def future_extras(model: NonlinearModel, f: Memory, extra: Any, steps: int) -> Array:
    """Return an extra for each step of a forecast: by default the last that came."""
    if extra is None and model.extras and not f.survey.readings.any():
        raise InputError("extra must say what the forecast is of, since no reading has brought one yet")
    return _table(model, f.tangent.extra if extra is None else extra, steps, single=False)


def _table(model: NonlinearModel, extra: Any, count: int, single: bool) -> Array:
    size, given = model.extras, as_floats("extra", samples._blanks_filled(extra))
    if extra is None or not (size or given.size):
        return np.full((count, size), math.nan)
    if not size:
        raise InputError(f"extra must be None, since the model has extras=0, got {reprlib.repr(extra)}")
    shapes = [(size,), *[(count, size)] * (not single), *[(), (count,)] * (size == 1)]
    if given.shape not in shapes and not (given.size == count == 0):
        raise InputError(f"extra must have shape {(size,) if single else (count, size)}, got {given.shape}")
    if np.isinf(given).any():
        raise InputError(f"extra must be finite, or NaN where it is not needed, got {given[np.isinf(given)][0]}")
    return np.broadcast_to(given.reshape(-1, size), (count, size))
