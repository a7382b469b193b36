"""Signs of life for a service manager: datagrams to the socket that it names in NOTIFY_SOCKET."""

import os
import socket
from contextlib import suppress


class Manager:
    """Does nothing where no manager listens."""

    def __init__(self) -> None:
        address, watchdog = os.environ.get("NOTIFY_SOCKET", ""), os.environ.get("WATCHDOG_USEC", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        # A child inherits its parent's variables, and must not keep a hung parent's watchdog fed.
        watched = watchdog.isdecimal() and os.environ.get("WATCHDOG_PID", "") in ("", str(os.getpid()))
        self._gap = int(watchdog) / 1e6 / 4 if watched else 0.0  # so that a late one does no harm
        self._next = 0.0

    def tell(self, state: str) -> None:
        """Send a line such as READY=1."""
        if self._address and hasattr(socket, "AF_UNIX"):
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                sock.settimeout(1)
                sock.sendto(state.encode(), self._address)

    def alive(self, now: float) -> None:
        """Feed the watchdog, if it is time to."""
        if self._gap and now >= self._next:
            self._next = now + self._gap
            self.tell("WATCHDOG=1")
