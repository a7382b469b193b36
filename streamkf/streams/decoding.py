"""From a payload to samples. Whatever the bytes, the result is samples or a Refusal."""

import re
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from operator import iadd
from typing import Any, ClassVar, NamedTuple

import msgspec
import numpy as np

from streamkf.core.arrays import Array
from streamkf.model import Model
from streamkf.streams.limits import Limits, Refusal
from streamkf.streams.messages import Encoding, Format, Matrix, Numbers, Sample
from streamkf.streams.nesting import depth_test

Decoded = Sample | list[Sample] | Array
Decoder = Callable[[bytes], Decoded]

_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
# Python's own json module writes NaN and Infinity, which JSON does not have. Strings are matched to be left alone.
_STRING_OR_NOT_FINITE = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|-?Infinity', re.DOTALL)
MOST_H = 2**22  # numbers in a batch's H, which one sample is enough to give them all
DIGEST = 200  # characters of a decoder's complaint, which may quote the sender


class _Anything(msgspec.Struct):
    """An object whose keys are skipped."""


class _Annotated(Sample, forbid_unknown_fields=False):
    """A sample with keys of the sensor's own, which are ignored. So are "accuracy": "high", and a humidity "H": 55."""

    accuracy: Numbers | str | bool | _Anything = None  # type: ignore[assignment]
    H: Matrix | float | str | bool | _Anything = None  # type: ignore[assignment]
    extra: msgspec.Raw = msgspec.Raw()  # type: ignore[assignment]
    read_numbers: ClassVar[Any] = msgspec.json.Decoder(Numbers).decode

    def __post_init__(self) -> None:
        self.accuracy = self.accuracy if type(self.accuracy) in (list, float) else None
        self.H = self.H if type(self.H) is list else None
        try:
            self.extra = self.read_numbers(self.extra) if self.extra else None  # type: ignore[assignment]
        except _UNREADABLE:
            self.extra = None  # type: ignore[assignment]


class _AnnotatedPack(_Annotated, forbid_unknown_fields=False):
    read_numbers: ClassVar[Any] = msgspec.msgpack.Decoder(Numbers).decode


class _Named(msgspec.Struct):
    """What can still be read of a malformed sample."""

    stream: str | None = None


class Columns(NamedTuple):
    """The arguments of `AdaptiveFilter.run`."""

    y: Array
    u: Array | None = None
    t: Array | None = None
    seq: Array | None = None
    accuracy: Array | None = None
    H: Array | None = None


def decoder(format: Format, limits: Limits) -> Decoder:
    """Return the function that reads payloads of one format."""
    if format == "f32" or format == "f64":
        return _raw_decoder(format)
    return _object_decoder(format, limits)


def _raw_decoder(format: str) -> Decoder:
    item = np.dtype("<f4" if format == "f32" else "<f8")

    def decode(payload: bytes) -> Decoded:
        if len(payload) % item.itemsize:
            raise Refusal("malformed", f"{len(payload)} bytes are not a whole number of {format} values")
        with np.errstate(invalid="ignore"):  # a signalling NaN is a missing value like any other
            return np.frombuffer(payload, item).astype(np.float64)

    return decode


def _object_decoder(encoding: Encoding, limits: Limits) -> Decoder:
    """The types of plain samples bound their nesting, so only a payload that is not plain needs a closer look.

    Ignored keys are skipped, never built, so they cost no memory however wide they are.
    """
    codec: Any = getattr(msgspec, encoding)
    plain: Decoder = codec.Decoder(Sample | list[Sample]).decode
    kind: Any = _Annotated if encoding == "json" else _AnnotatedPack
    annotated: Decoder = codec.Decoder(kind | list[kind]).decode
    named, too_deep = codec.Decoder(_Named).decode, depth_test(encoding, limits.nesting)

    def decode(payload: bytes) -> Decoded:
        try:
            return plain(payload)
        except _UNREADABLE:
            pass
        if too_deep(payload):
            raise limits.refusal("nesting", f"the payload nests more than {limits.nesting} deep")
        payload = _finite_json(payload) if encoding == "json" else payload
        try:
            return annotated(payload)
        except _UNREADABLE as error:
            refusal = Refusal("malformed", f"the payload is not a sample in {encoding}: {str(error)[:DIGEST]}")
        with suppress(*_UNREADABLE):
            refusal.stream = named(payload).stream
        raise refusal

    return decode


def _finite_json(payload: bytes) -> bytes:
    if b"NaN" not in payload and b"Infinity" not in payload:
        return payload
    return _STRING_OR_NOT_FINITE.sub(lambda match: match[1] or b"null", payload)


def as_row(name: str, value: Numbers, size: int) -> list[float | None]:
    """Return a sample's `y` or `u` as a list. A bare number is a list of one, and null is a list of nulls."""
    row: list[float | None] = [None] * size if value is None else value if isinstance(value, list) else [value]
    if len(row) != size:
        wanted = f"{size} number{'s' * (size != 1)}" if size else "no numbers, since the model has no B"
        raise Refusal("shape", f"{name} must have {wanted}, got {len(row)}")
    return row


def accuracy_row(value: Numbers, size: int) -> list[float | None]:
    """Return a sample's `accuracy` for each channel. One number stands for all, and an empty list for none."""
    row = value if isinstance(value, list) else [value]
    return as_row("accuracy", (row or [None]) * size if len(row) <= 1 else row, size)


def own_H(value: Matrix, model: Model) -> Array:
    """Return a sample's `H` as (m, n) numbers, all NaN if it has none. Its rows may also be given as one flat list."""
    m, n, rows = model.m, model.n, value or []
    if len(rows) == m and all(row is None or (isinstance(row, list) and len(row) == n) for row in rows):
        rows = [cell for row in rows for cell in (row if isinstance(row, list) else [None] * n)]
    if value is not None and (len(rows) != m * n or any(isinstance(cell, list) for cell in rows)):
        raise Refusal("shape", f"H must have {m} row{'s' * (m != 1)} of {n} number{'s' * (n != 1)}")
    return _floats(rows or [None] * (m * n)).reshape(m, n)


def batch_columns(batch: list[Sample], model: Model, channels: int) -> Columns:
    """Return a batch as arrays, with NaN for null."""
    y = _matrix("y", [sample.y for sample in batch], channels)
    t, seq = _vector([sample.t for sample in batch]), _vector([sample.seq for sample in batch])
    if not [each for each in batch if each.u is not None or each.accuracy is not None or each.H is not None]:
        return Columns(y, None, t, seq)
    inputs = [sample.u for sample in batch]
    u = None if _absent(inputs) else _matrix("u", inputs, model.p)
    stated, own = [sample.accuracy for sample in batch], [sample.H for sample in batch]
    accuracy = None if _absent(stated) else _matrix("accuracy", [accuracy_row(a, channels) for a in stated], channels)
    if not _absent(own) and len(batch) * model.H.size > MOST_H:
        raise Refusal("shape", f"a batch that brings H may have at most {MOST_H // model.H.size} samples of this model")
    H = None if _absent(own) else np.array([own_H(each, model) for each in own])
    return Columns(y, u if model.p else None, t, seq, accuracy, H)


def raw_columns(values: Array, channels: int) -> Columns:
    """Return a raw frame, in which the channels take turns, as one sample a row."""
    if len(values) % channels:
        raise Refusal("shape", f"{len(values)} values are not a whole number of samples of {channels} channels")
    return Columns(values.reshape(-1, channels))


def _absent(column: list[Any]) -> bool:
    return column[0] is None and column.count(None) == len(column)


def _vector(column: list[Any]) -> Array | None:
    return None if _absent(column) else _floats(column)


def _matrix(name: str, rows: list[Any], size: int) -> Array:
    try:
        if size == 1:
            return _floats([cell for (cell,) in rows]).reshape(-1, 1)
        regular = set(map(len, rows)) == {size}
    except (TypeError, ValueError):
        regular = False
    cells: list[Any] = reduce(iadd, rows if regular else (as_row(name, row, size) for row in rows), [])
    return _floats(cells).reshape(len(rows), size)


def _floats(cells: list[Any]) -> Array:
    try:
        return np.frombuffer(struct.pack(f"{len(cells)}d", *cells))  # twice as fast as NumPy
    except struct.error:
        return np.array(cells, np.float64)  # which takes None too
