"""A file of saved filters: the plain bytes of one, or the run that `streamkf filter --save` writes.

    "SKFL"   version (2 bytes, big-endian)   MessagePack of the run   CRC-32 of all that (4 bytes, big-endian)

Each filter inside is `AdaptiveFilter.to_bytes`, which has a version of its own.
"""

import os
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import msgspec

from streamkf.errors import InputError, SavedStateError
from streamkf.filtering import saved
from streamkf.model import Model, alike
from streamkf.nonlinear.model import NonlinearModel

MAGIC = b"SKFL"
VERSION = 1
UNNAMED = ""  # the one stream of a log without a stream column; the reader gives no stream this name


class Filters(msgspec.Struct, frozen=True):
    """What every run holds."""

    filters: dict[str, bytes]


Run = TypeVar("Run", bound=Filters)


def encode(run: Filters) -> bytes:
    data = MAGIC + VERSION.to_bytes(2) + msgspec.msgpack.encode(run)
    return data + zlib.crc32(data).to_bytes(4)


def holds_filters(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file begins as one of these does, and so is no service's store."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            with open(path, "rb") as file:
                return file.read(len(saved.MAGIC)).startswith((MAGIC, saved.MAGIC))
    return False


def read(path: str | Path, kind: type[Run]) -> Run:
    """Read a saved run, or the plain bytes of one filter as a run of one stream."""
    try:
        with open(path, "rb") as file:
            data = file.read()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not data.startswith(MAGIC):
        _model_of(data, path)
        return kind({UNNAMED: data})
    if (version := int.from_bytes(data[4:6])) > VERSION:
        raise SavedStateError(f"{path} has format {version}, newer than this release's {VERSION}: upgrade streamkf")
    if zlib.crc32(data[:-4]).to_bytes(4) != data[-4:]:
        raise SavedStateError(f"{path} is damaged or cut short: its checksum does not match")
    try:
        return msgspec.msgpack.decode(data[6:-4], type=kind)
    except (ValueError, RecursionError) as error:
        raise SavedStateError(f"{path} is damaged: {error}") from None


def read_one(path: Path, model: Model) -> bytes:
    """Return the file's only filter, which must have learned with this model."""
    if len(filters := read(path, Filters).filters) != 1:
        raise InputError(f"{path} holds the filters of {len(filters)} streams. Save one, from a log of one sensor")
    (data,) = filters.values()
    learned = _model_of(data, path)
    if learned.dt != model.dt:
        raise InputError(f"{path} was saved with dt = {learned.dt!r}, and this model has dt = {model.dt!r}")
    model = model._stand_in if isinstance(model, NonlinearModel) else model
    kinds = {(each._traits.regression, each._traits.extras) for each in (learned, model)}
    if not alike(learned, model) or len(kinds) > 1:
        states = f"the states {', '.join(learned.states)}, {learned.m} channel(s) and {learned.p} input(s)"
        raise InputError(f"{path} was saved with another A, B or H than this model has. It has {states}")
    return data


def _model_of(data: bytes, path: str | Path) -> Model:
    try:
        return saved.unpack(data).model
    except SavedStateError as error:
        raise SavedStateError(f"{path}: {error}") from None
