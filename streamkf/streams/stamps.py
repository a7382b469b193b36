"""Times for samples that bring none, or that bring a wall clock's."""

import math
import re
import time
from collections.abc import Callable
from datetime import datetime, timedelta, tzinfo

from streamkf.streams.decoding import Decoded, Decoder
from streamkf.streams.messages import Sample

NEAR = 900.0  # seconds from the present within which a stamp is surely a live one
OVERTAKEN = 60.0  # seconds by which a stamp may lie before the last, and still be of the same hour

_ZONED = re.compile(r"(?:\d{6}|:\d\d)(?:[.,]\d+)? ?+(?:[ap]m)?+ ?(?:[a-z]|[+-]\d)", re.IGNORECASE)
_EPOCH = datetime(1970, 1, 1)


def stamping(decode: Decoder, clock: Callable[[], float] = time.time) -> Decoder:
    """Return a decoder that gives a lone sample without a time the clock's. A batch's samples cannot share one."""

    def stamped(payload: bytes) -> Decoded:
        message = decode(payload)
        if isinstance(message, Sample) and message.t is None:
            message.t = clock()
        return message

    return stamped


def states_zone(stamp: str) -> bool:
    """Say whether a zone or an offset follows a date's time of day.

    >>> states_zone("2024-01-31T12:00:00-05:00"), states_zone("31-01-2024 12:00 pm")
    (True, False)
    """
    return _ZONED.search(stamp) is not None


class WallClock:
    """One device's local time. In the hour that comes twice each autumn, the present or the last stamp tells which."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone, self._last = zone, -math.inf

    def true_time(self, shown: float, now: float) -> float:
        """Return the seconds since 1970, given those that the same date and time would be in UTC."""
        local = _EPOCH + timedelta(seconds=shown)
        first, second = (local.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1))
        again = abs(second - now) < NEAR or (abs(first - now) >= NEAR and first < self._last - OVERTAKEN)
        self._last = second if again and second > first else first
        return self._last
