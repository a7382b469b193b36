"""The file of `streamkf filter --save`: every stream's filter, and how to go on with them.

    "SKFL"   version (2 bytes, big-endian)   MessagePack of `SavedRun`   CRC-32 of all that (4 bytes, big-endian)

Each filter inside is `AdaptiveFilter.to_bytes`, which has a version of its own.
"""

import zlib
from typing import Any

import msgspec

from streamkf.core.saved import unpack
from streamkf.errors import InputError, SavedStateError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model
from streamkf.offline.model_tables import Recipe

MAGIC = b"SKFL"
VERSION = 1
UNNAMED = ""  # the one stream of a log without a stream column; the reader gives no stream this name


class SavedRun(msgspec.Struct, frozen=True):
    filters: dict[str, bytes]
    columns: list[str] = []
    inputs: list[str] = []
    recipe: Recipe | None = None
    accuracy: list[str] = []
    regressors: list[str] = []


def encode(run: SavedRun) -> bytes:
    data = MAGIC + VERSION.to_bytes(2) + msgspec.msgpack.encode(run)
    return data + zlib.crc32(data).to_bytes(4)


def load(path: str) -> SavedRun:
    """Read a saved run, or the plain bytes of one filter as a run of one stream."""
    try:
        with open(path, "rb") as file:
            data = file.read()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not data.startswith(MAGIC):
        revive(data, path)
        return SavedRun({UNNAMED: data})
    if (version := int.from_bytes(data[4:6])) > VERSION:
        raise SavedStateError(f"{path} has format {version}, newer than this release's {VERSION}: upgrade streamkf")
    if zlib.crc32(data[:-4]).to_bytes(4) != data[-4:]:
        raise SavedStateError(f"{path} is damaged or cut short: its checksum does not match")
    try:
        return msgspec.msgpack.decode(data[6:-4], type=SavedRun)
    except (ValueError, RecursionError) as error:
        raise SavedStateError(f"{path} is damaged: {error}") from None


def revive(data: bytes, path: str, model: Model | None = None, **options: Any) -> AdaptiveFilter:
    """Return a filter that came from the file at `path`. If it has the matrices of `model`, it takes their traits."""
    try:
        if unpack(data).model._traits.nonlinear:
            raise SavedStateError("the C export and `streamkf filter` are not offered for a nonlinear model")
        if model:
            return AdaptiveFilter._from_bytes_as(model, data, **options)
        return AdaptiveFilter.from_bytes(data, **options)
    except SavedStateError as error:
        raise SavedStateError(f"{path}: {error}") from None
