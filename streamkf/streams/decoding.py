"""From a payload to samples. Whatever the bytes, the result is samples or a Refusal."""

import re
import struct
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamkf.core.arrays import Array
from streamkf.model import Model
from streamkf.streams.limits import Limits, Refusal
from streamkf.streams.messages import Encoding, Format, Numbers, Sample
from streamkf.streams.nesting import depth_test

Decoded = Sample | list[Sample] | Array
Decoder = Callable[[bytes], Decoded]

_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
# Python's own json module writes NaN and Infinity, which JSON does not have. Strings are matched to be left alone.
_STRING_OR_NOT_FINITE = re.compile(rb'("(?:[^"\\]++|\\.)*+"?)|NaN|-?Infinity', re.DOTALL)
DIGEST = 200  # characters of a decoder's complaint, which may quote the sender


class _Annotated(Sample, forbid_unknown_fields=False):
    """A sample with keys of the sensor's own, which are ignored."""


class _Named(msgspec.Struct):
    """What can still be read of a malformed sample."""

    stream: str | None = None


class Columns(NamedTuple):
    """The arguments of `AdaptiveFilter.run`."""

    y: Array
    u: Array | None = None
    t: Array | None = None
    seq: Array | None = None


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
    annotated: Decoder = codec.Decoder(_Annotated | list[_Annotated]).decode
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


def batch_columns(batch: list[Sample], model: Model) -> Columns:
    """Return a batch as arrays, with NaN for null."""
    y = _matrix("y", [sample.y for sample in batch], model.m)
    inputs = [sample.u for sample in batch]
    u = None if _absent(inputs) else _matrix("u", inputs, model.p)
    t, seq = [sample.t for sample in batch], [sample.seq for sample in batch]
    return Columns(y, u if model.p else None, _vector(t), _vector(seq))


def raw_columns(values: Array, model: Model) -> Columns:
    """Return a raw frame, in which the channels take turns, as one sample a row."""
    if len(values) % model.m:
        raise Refusal("shape", f"{len(values)} values are not a whole number of samples of {model.m} channels")
    return Columns(values.reshape(-1, model.m))


def _absent(column: list[Any]) -> bool:
    return column[0] is None and column.count(None) == len(column)


def _vector(column: list[Any]) -> Array | None:
    return None if _absent(column) else _floats(column)


def _matrix(name: str, rows: list[Any], size: int) -> Array:
    try:
        regular = set(map(len, rows)) == {size}
    except TypeError:
        regular = False
    cells = chain.from_iterable(rows if regular else (as_row(name, row, size) for row in rows))
    return _floats(list(cells)).reshape(len(rows), size)


def _floats(cells: list[Any]) -> Array:
    try:
        return np.frombuffer(struct.pack(f"{len(cells)}d", *cells))  # twice as fast as NumPy
    except struct.error:
        return np.array(cells, np.float64)  # which takes None too
