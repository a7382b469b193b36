"""The allow-list of client keys."""

import logging
import time

from streamkf.streams.table import LOGGED_REFUSALS
from streamkf.streams.throttle import Throttle

log = logging.getLogger("streamkf")


class AllowList:
    """What pyzmq's authenticator asks about each CURVE handshake."""

    def __init__(self, keys: frozenset[bytes]) -> None:
        self._keys, self._logged = keys, Throttle(*LOGGED_REFUSALS)
        self.denied = 0

    def callback(self, domain: str, key: bytes) -> bool:
        """Return whether the client may come in."""
        if key in self._keys:
            return True
        self.denied += 1
        if self._logged.admit(time.monotonic()) is not None:
            log.warning("denied a client whose key is not in security.clients: %s", key.decode())
        return False
