"""Turn arguments into float arrays, or say exactly what is wrong with them."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamkf.errors import InputError

Array = NDArray[np.float64]


def as_floats(name: str, value: Any) -> Array:
    """Return real numbers of any shape. None, pandas' NA and masked cells become NaN; text is refused."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = np.array([_as_float(cell) for cell in array.flat]).reshape(array.shape)
        if array.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be real numbers in rows of one length, got {reprlib.repr(value)}") from None
    floats = array.astype(np.float64, copy=False)
    if type(value) is not np.ndarray and isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, floats)
    return floats


def _as_float(cell: Any) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return math.nan
    if isinstance(cell, str | bytes):
        raise TypeError
    return float(cell)


def as_matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None, finite: bool = True) -> Array:
    """Return a new 2-D array. A flat list is one row, or one column where only that fits."""
    given = as_floats(name, value)
    is_column = given.ndim == 1 and rows == len(given) and columns in (None, 1)
    matrix = np.array(given[:, None] if is_column else given, ndmin=2, order="C")
    if matrix.ndim != 2 or not matrix.size or rows not in (None, len(matrix)) or columns not in (None, matrix.shape[1]):
        raise InputError(f"{name} must have shape ({rows or 'any'}, {columns or 'any'}), got {given.shape}")
    if finite and not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(f"{name} must be finite, got {matrix[row, column]} at [{row}, {column}]")
    return matrix


def as_square(name: str, value: Any) -> Array:
    """Return a new square matrix of any size."""
    matrix = as_matrix(name, value)
    if len(matrix) != matrix.shape[1]:
        raise InputError(f"{name} must be square, got shape {matrix.shape}")
    return matrix


def as_covariance(name: str, value: Any, size: int, definite: bool = False) -> Array:
    """Return a symmetric positive semi-definite matrix. Units do not matter: the test is on the correlations."""
    matrix = as_matrix(name, value, size, size)
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    correlation = matrix / scale / scale[:, None]
    lowest = np.linalg.eigvalsh(correlation)[0]
    if np.abs(correlation - correlation.T).max() > 1e-8 or lowest < (1e-14 if definite else -1e-8):
        kind = "definite" if definite else "semi-definite"
        raise InputError(f"{name} must be symmetric and positive {kind}, got {reprlib.repr(matrix.tolist())}")
    return (matrix + matrix.T) / 2


def as_positive(name: str, value: Any, zero: bool = False) -> float:
    """Return a finite number above zero, or from zero on."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or (value == 0 and not zero):
        raise InputError(f"{name} must be a finite number {'from 0 on' if zero else 'above 0'}, got {value!r}")
    return float(value)


def as_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number from `least` on."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} on, got {value!r}")
    return int(value)
