"""The saved form of a filter.

    "streamkf"  version (2 bytes)  CRC-32 of the rest (4 bytes)  MessagePack of `Saved`

Numbers are little-endian. Version 1 holds the fields of `kernels/memory.py`, in the order in which they are declared
there. A change to those needs a new version, and a migration here from every older one.
"""

import struct
import zlib
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.errors import SavedStateError
from streamkf.kernels.compiler.record import Layout
from streamkf.kernels.memory import Memory
from streamkf.model import Model
from streamkf.options import Options

MAGIC, VERSION = b"streamkf", 1
_HEADER = struct.Struct("<8sHI")
_DERIVED = "system", "settings", "work"


class Saved(msgspec.Struct, forbid_unknown_fields=True):
    """Everything in a saved filter."""

    model: msgspec.Raw
    options: Options
    learn: bool
    learns_cov: bool
    optimizer: dict[str, Any]
    fields: bytes
    rungs: bytes  # empty unless a trial runs
    rows: list[bytes]  # the window's z, W and Gt


class _SavedModel(msgspec.Struct, forbid_unknown_fields=True):
    A: list[list[float]]
    H: list[list[float]]
    B: list[list[float]] | None
    dt: float
    states: list[str]


def pack(f: Memory, model: Model, options: Options, optimizer: dict[str, Any]) -> bytes:
    """Return a filter's bytes."""
    fields, rungs = _places(f.layout)
    saved = Saved(
        _encode_model(model, model.states),
        options,
        bool(f.settings.learns_gain),
        bool(f.settings.learns_cov),
        optimizer,
        _bytes(f.buffer[fields]),
        _bytes(f.buffer[rungs]) if f.trial.running.any() else b"",
        [_bytes(rows) for rows in _rows_in_use(f)],
    )
    body = msgspec.msgpack.encode(saved)
    return _HEADER.pack(MAGIC, VERSION, zlib.crc32(body)) + body


def unpack(data: bytes) -> tuple[Model, Saved]:
    """Check saved bytes, and return their model and contents."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise SavedStateError(f"data must be the bytes of a saved filter, got {type(data).__name__}")
    data = bytes(data)
    if len(data) < _HEADER.size or not data.startswith(MAGIC):
        raise SavedStateError(f"data is not a saved filter: it should start with {MAGIC!r}, got {data[:8]!r}")
    _, version, checksum = _HEADER.unpack_from(data)
    if version > VERSION:
        raise SavedStateError(f"the filter is saved in format {version}, newer than {VERSION}: upgrade streamkf")
    if version < 1 or zlib.crc32(data[_HEADER.size :]) != checksum:
        raise SavedStateError("the saved filter is damaged: its checksum does not match")
    try:
        saved = msgspec.msgpack.decode(data[_HEADER.size :], type=Saved)
        return _decode_model(bytes(saved.model)), saved
    except (msgspec.MsgspecError, ValueError) as error:
        raise SavedStateError(f"the saved filter is damaged: {error}") from None


def load(f: Memory, saved: Saved, with_window: bool) -> None:
    """Write saved contents into a blank memory."""
    fields, rungs = _places(f.layout)
    try:
        f.buffer[fields] = _words(saved.fields).reshape(fields.shape)
        if f.trial.running.any():
            f.buffer[rungs] = _words(saved.rungs).reshape(rungs.shape)
        window = f.window
        # The kernels index by these without checking.
        if not (
            0 <= window.old <= window.rows < window.old + window.hop <= saved.options.window
            and 0 <= window.detailed <= window.rows
            and -1 <= f.clock.surveyed <= len(f.clock.intervals)
            and 0 <= f.events.read <= f.events.written
            and f.gain.decay > 0
        ):
            raise ValueError("a count is out of range")
        if with_window:
            for rows, data in zip(_rows_in_use(f), saved.rows, strict=True):
                rows[...] = _words(data).reshape(rows.shape)
    except ValueError as error:
        raise SavedStateError(f"the saved filter is damaged: {error}") from None


def _rows_in_use(f: Memory) -> tuple[Array, Array, Array]:
    rows, window = f.rows, f.window
    return rows.z[:, : window.rows], rows.W[: window.detailed], rows.Gt[: window.detailed]


def _bytes(words: Array) -> bytes:
    return words.astype("<f8", copy=False).tobytes()


def _words(data: bytes) -> Array:
    return np.frombuffer(data, "<f8")


@lru_cache(maxsize=64)
def _places(layout: Layout) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return where the words that are always saved lie in the buffer, and where the rungs' do."""
    index = np.arange(layout.size, dtype=np.int64).view(np.float64)
    groups: dict[str, list[NDArray[np.int64]]] = {"fields": [], "rungs": [], "rows": []}
    for name, field in Memory.fields():
        if (group := name.partition(".")[0]) not in _DERIVED:
            groups.get(group, groups["fields"]).append(layout.view(field, index).ravel().view(np.int64))
    return np.concatenate(groups["fields"]), np.concatenate(groups["rungs"])


@lru_cache(maxsize=64)
def _encode_model(model: Model, states: tuple[str, ...]) -> msgspec.Raw:
    B = None if model.B is None else model.B.tolist()
    return msgspec.Raw(msgspec.msgpack.encode(_SavedModel(model.A.tolist(), model.H.tolist(), B, model.dt, [*states])))


@lru_cache(maxsize=64)
def _decode_model(data: bytes) -> Model:
    saved = msgspec.msgpack.decode(data, type=_SavedModel)
    return Model(saved.A, saved.H, saved.B, saved.dt, states=saved.states)
