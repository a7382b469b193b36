"""What a sender and an acknowledged input say to each other. This module needs no NumPy.

    sender                                     service
    [["sender"], "", ""]                  ->                     on every new connection
                                          <-   Receipt, opened   a new session, or how far the old one got
    [["sender", "session", 0], stream, payload]  ->              numbered from 0, many at once
                                          <-   Receipt           for all messages so far
                                          <-   Receipt, closed   the last word of a service that has saved and stops

The service takes a message only if it is the next of a session that it knows. So whatever is left in a queue from
before a restart is passed over, and the sender may always send again what has no receipt.
"""

import msgspec

LONGEST_TICKET = 200  # bytes


class Ticket(msgspec.Struct, array_like=True, omit_defaults=True, forbid_unknown_fields=True):
    """The first of three frames."""

    sender: str
    session: str | None = None
    number: int = 0


class Receipt(msgspec.Struct, omit_defaults=True):
    """How a session stands. `taken` counts refused messages too, and `error` is about the latest of those."""

    session: str
    taken: int
    refused: int
    error: str | None = None
    opened: bool = False
    frame_bytes: int | None = None
    closed: bool = False


_decode = msgspec.json.Decoder(Ticket).decode


def read_ticket(frame: bytes) -> Ticket | None:
    """Return the ticket that a frame holds, if it is one."""
    try:
        return _decode(frame) if len(frame) <= LONGEST_TICKET else None
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
