"""The messages on the wire. This module needs no NumPy, so that `watch` starts at once."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal

import msgspec

Encoding = Literal["json", "msgpack"]
Format = Literal["json", "msgpack", "f32", "f64"]
Kind = Literal["estimate", "gain", "event"]

WANT_READINGS = b"readings/"
"""No message has this topic. While a PUB output has a subscriber to it, estimates bring their readings and values."""

_EXACT = msgspec.Meta(ge=-(2**53), le=2**53)  # the whole numbers that a float holds exactly
Numbers = list[float | None] | float | None
Matrix = list[list[float | None] | float | None] | None
Rows = list[list[float]]


class Sample(msgspec.Struct, gc=False, omit_defaults=True, forbid_unknown_fields=True):
    """What a sensor sends."""

    y: Numbers
    u: Numbers = None
    t: float | None = None
    seq: Annotated[int, _EXACT] | Annotated[float, _EXACT] | None = None
    stream: str | None = None
    accuracy: Numbers = None
    H: Matrix = None
    extra: Numbers = None


class Forecast(msgspec.Struct, gc=False):
    """The next measurements, one step a row."""

    mean: Rows
    std: Rows


class Estimate(msgspec.Struct, gc=False, omit_defaults=True):
    """The answer to one sample."""

    stream: str
    n: int
    t: float | None
    x: list[float]
    innovation: list[float]
    status: str
    seq: float | None = None
    std: list[float] | None = None
    known: list[bool] | None = None
    forecast: Forecast | None = None
    reading: list[float] | None = None
    value: list[float] | None = None
    value_std: list[float] | None = None


class Event(msgspec.Struct, omit_defaults=True):
    """Something that happened to a stream's filter at estimate `n`, or a refused message."""

    stream: str | None
    kind: str
    message: str
    n: int | None = None
    value: Any = None
    reason: str | None = None
    suppressed: int = 0


def topic(kind: Kind | Literal["value"], stream: str) -> bytes:
    """Return a topic. It ends in a slash, so that a subscription to `s1` does not match `s10`."""
    return f"{kind}/{stream}/".encode()


_json = msgspec.json.Encoder().encode
_msgpack = msgspec.msgpack.Encoder().encode
_MAYBE_NOT_FINITE = re.compile(rb"\xcb[\x7f\xff][\xf0-\xff]").search  # a float64 with every exponent bit set


def _finite_msgpack(message: Any) -> bytes:
    """MessagePack would carry NaN, which plotting tools cannot read. A trip through JSON makes it null."""
    payload = _msgpack(message)
    return _msgpack(msgspec.json.decode(_json(message))) if _MAYBE_NOT_FINITE(payload) else payload


ENCODERS: dict[Encoding, Callable[[Any], bytes]] = {"json": _json, "msgpack": _finite_msgpack}


def decode_output(payload: bytes) -> Any:
    """Read a published payload in either encoding. No MessagePack map or array starts with a bracket."""
    return (msgspec.json if payload[:1] in b"{[" else msgspec.msgpack).decode(payload)
