"""Keep a flood of complaints from becoming a flood of output."""


class Throttle:
    """A token bucket: `burst` at once, then `rate` a second.

    >>> throttle = Throttle(burst=2, rate=1.0)
    >>> [throttle.admit(now) for now in (0.0, 0.0, 0.1, 0.2, 1.5)]
    [0, 0, None, None, 2]
    """

    def __init__(self, burst: int, rate: float) -> None:
        self._burst, self._rate = burst, rate
        self._tokens, self._then, self._held = float(burst), 0.0, 0

    def admit(self, now: float) -> int | None:
        """Return None to hold this one back, or else how many were held back since the last that passed."""
        self._tokens = min(self._burst, self._tokens + max(now - self._then, 0) * self._rate)
        self._then = max(now, self._then)
        if self._tokens < 1:
            self._held += 1
            return None
        self._tokens -= 1
        held, self._held = self._held, 0
        return held
