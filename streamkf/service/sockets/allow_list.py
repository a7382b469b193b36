"""The allow-list of client keys."""

import logging
import time
from collections import defaultdict

from streamkf.streams.table import LOGGED_REFUSALS
from streamkf.streams.throttle import Throttle

log = logging.getLogger("streamkf")


class AllowList:
    """What pyzmq's authenticator asks about each CURVE handshake. Each socket is a domain, under its own name."""

    def __init__(self, keys: frozenset[bytes]) -> None:
        self.keys, self._logged = keys, Throttle(*LOGGED_REFUSALS)
        self._admitted: defaultdict[str, set[bytes]] = defaultdict(set)
        self.denied = 0

    def callback(self, domain: str, key: bytes) -> bool:
        """Return whether the client may come in."""
        if self.admits(key):
            self._admitted[domain].add(key)
            return True
        return False

    def admits(self, key: bytes) -> bool:
        """Return whether a key is listed. One that is not is counted."""
        if key in self.keys:
            return True
        self.denied += 1
        if self._logged.admit(time.monotonic()) is not None:
            log.warning("denied a client whose key is not in security.clients: %s", key.decode())
        return False

    def replace(self, keys: frozenset[bytes]) -> set[str]:
        """Take another list, and return the sockets to which a client that is no longer on it may be connected."""
        self.keys = keys
        exposed = {domain for domain, admitted in self._admitted.items() if admitted - keys}
        for admitted in self._admitted.values():
            admitted &= keys
        return exposed
