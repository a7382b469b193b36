"""The saved form of a filter.

    "streamkf"  version (2 bytes)  CRC-32 of the rest (4 bytes)  MessagePack of `Saved`

Numbers are little-endian. Beside the model and the options, format 2 holds two sets of named, shaped arrays.
`lasting` means the same in every release; see `lasting.py`. `working` is the learner's whole memory, with which a
filter goes on exactly. A release whose learner differs leaves that aside, and rebuilds it from `lasting`.
"""

import struct
import zlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import msgspec

from streamkf.core.traits import Traits
from streamkf.errors import SavedStateError
from streamkf.filtering.saved import lasting, version_1, working
from streamkf.filtering.saved.arrays import Arrays, Named
from streamkf.kernels.memory import Memory
from streamkf.model import Model, _rebuild
from streamkf.options import Options

MAGIC, VERSION = b"streamkf", 2
_HEADER = struct.Struct("<8sHI")


class Saved(msgspec.Struct):
    """Everything in a saved filter."""

    model: msgspec.Raw
    options: Options
    learn: bool
    learns_cov: bool
    optimizer: dict[str, Any]
    lasting: Arrays
    revision: int  # of the learner whose memory `working` is
    working: list[Arrays]


class _SavedModel(msgspec.Struct):
    A: list[list[float]]
    H: list[list[float]]
    B: list[list[float]] | None
    dt: float
    states: list[str]
    traits: Traits | None = None  # format 1 has none


@dataclass
class Contents:
    """A saved filter of any format, once it has been checked."""

    model: Model
    options: Options
    learn: bool
    learns_cov: bool
    optimizer: dict[str, Any]
    lasting: Arrays
    working: list[Arrays] = field(default_factory=list)


def pack(
    f: Memory,
    view: Memory,
    model: Model,
    options: Options,
    optimizer: dict[str, Any],
    more: list[Arrays],
    kept: Named | None = None,
) -> bytes:
    """Return the bytes of a filter whose published form is `view`. `more` adds to `working`, `kept` to `lasting`."""
    saved = Saved(
        _encode_model(model, model.states, model._traits),
        options,
        bool(f.settings.learns_gain),
        bool(f.settings.learns_cov),
        optimizer,
        Arrays.of(lasting.gather(view).named() | kept) if kept else lasting.gather(view),
        working.REVISION,
        working.gather(f) + more,
    )
    body = msgspec.msgpack.encode(saved)
    return _HEADER.pack(MAGIC, VERSION, zlib.crc32(body)) + body


def unpack(data: bytes) -> Contents:
    """Check saved bytes, and return their contents."""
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
        if version == 1:
            old = msgspec.msgpack.decode(data[_HEADER.size :], type=version_1.Saved)
            model = _decode_model(bytes(old.model))
            arrays: Named = version_1.migrate(old.fields, model.n, model.m, model.p)
            return Contents(model, old.options, old.learn, old.learns_cov, old.optimizer, Arrays.of(arrays))
        saved = msgspec.msgpack.decode(data[_HEADER.size :], type=Saved)
        model, usable = _decode_model(bytes(saved.model)), saved.working * (saved.revision == working.REVISION)
        return Contents(model, saved.options, saved.learn, saved.learns_cov, saved.optimizer, saved.lasting, usable)
    except (msgspec.MsgspecError, ValueError) as error:
        raise SavedStateError(f"the saved filter is damaged: {error}") from None


@lru_cache(maxsize=64)
def _encode_model(model: Model, states: tuple[str, ...], traits: Traits) -> msgspec.Raw:
    B = None if model.B is None else model.B.tolist()
    saved = _SavedModel(model.A.tolist(), model.H.tolist(), B, model.dt, [*states], traits)
    return msgspec.Raw(msgspec.msgpack.encode(saved))


@lru_cache(maxsize=64)
def _decode_model(data: bytes) -> Model:
    saved = msgspec.msgpack.decode(data, type=_SavedModel)
    return _rebuild(Model, saved.A, saved.H, saved.B, saved.dt, saved.states, saved.traits)
