"""What a sender may ask of the service, and how it is told no."""

import reprlib
from typing import Annotated, Literal

import msgspec

from streamkf.errors import InputError

Count = Annotated[int, msgspec.Meta(ge=1, le=2**31 - 1)]  # ZeroMQ holds queue lengths in 32 bits

Reason = Literal[
    "malformed",
    "shape",
    "no_model",
    "function",
    "store",
    "internal",
    # The rest are keys of Limits.
    "message_bytes",
    "frame_bytes",
    "batch_length",
    "nesting",
    "name_length",
    "streams",
]

_quoting = reprlib.Repr()
_quoting.maxstring = _quoting.maxother = 80


class Limits(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[limits]` table. The defaults are well above real use."""

    message_bytes: Count = 4 * 2**20
    frame_bytes: Count = 64 * 2**20
    batch_length: Count = 65_536
    nesting: Annotated[int, msgspec.Meta(ge=3, le=256)] = 16  # a plain batch is 3 deep
    name_length: Count = 255
    model_size: Count = 64
    input_queue: Count | None = None  # by default, what fits into queue_bytes
    output_queue: Count = 10_000
    queue_bytes: Annotated[int, msgspec.Meta(ge=1, le=2**50)] = 256 * 2**20
    streams: Count = 50_000

    def __post_init__(self) -> None:
        if self.frame_bytes < self.message_bytes:
            raise InputError(
                f"frame_bytes must be at least message_bytes, {self.message_bytes}, got {self.frame_bytes}"
            )

    def refusal(self, limit: Reason, what: str) -> "Refusal":
        """Return the refusal of something that is past one of these limits."""
        return Refusal(limit, f"{what}, which is over limits.{limit} = {getattr(self, limit)}")


class Refusal(InputError):
    """One message cannot be served. `reason` comes from a short list, so it is safe as a metric's label."""

    def __init__(self, reason: Reason, message: str, stream: str | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.stream = stream


def quoted(text: str | bytes) -> str:
    r"""Return a sender's text for a log or a message: short, in quotes, on one line, with no control characters.

    >>> print(quoted("a\nb\x1b[2J"))
    'a\nb\x1b[2J'
    """
    return _quoting.repr(text)
