"""One connection to a broker, which Paho's thread keeps up."""

import asyncio
import logging
import secrets
import ssl
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamkf.errors import InputError
from streamkf.service.interfaces import LINGER, Complaints
from streamkf.service.settings.config import BrokerLink, Setup
from streamkf.service.settings.topics import address

log = logging.getLogger("streamkf")

KEEPALIVE = 30  # seconds
RETRY = 0.25, 8  # seconds before connecting again: at first, and at most
FIRST_TRY = 10.0  # seconds for which the start waits to hear how the first try went
SESSION = 24 * 3600  # seconds for which a broker keeps the messages for a `client_id` that is away
UNACKNOWLEDGED = 10_000  # messages that the broker may send ahead. Its own queue, beyond these, is often short
# What trying again cannot mend: the protocol's version, the client's id, the password, and not being allowed.
_FOR_GOOD = {0x84, 0x85, 0x86, 0x87, 0x8A, 0x8C}


class Broker(Complaints):
    """The callbacks that an input or output sets on `client` run in Paho's thread, and so does `on_session`."""

    def __init__(self, name: str, link: BrokerLink, setup: Setup) -> None:
        super().__init__(name)
        self.endpoint, self._link, self._loop = link.endpoint, link, asyncio.get_running_loop()
        self.connected = self.disconnects = self.overflows = 0
        self.problem: str | None = f"{name}: no answer yet from {self.endpoint}"
        self.on_session: Callable[[bool, Any], None] = lambda resumed, properties: self.up()
        """Told, on each connection, whether the broker has kept the session, and its properties. It calls `up`."""
        self.tried, self._for_good, self._closed = threading.Event(), False, False
        v5, self._kept = link.protocol != "3.1.1", link.client_id is not None
        self.client = paho.Client(
            CallbackAPIVersion.VERSION2,
            link.client_id or f"streamkf{secrets.token_hex(7)}",
            clean_session=None if v5 else not self._kept,
            protocol=paho.MQTTv5 if v5 else paho.MQTTv311,
            manual_ack=True,
        )
        if link.username is not None:
            self.client.username_pw_set(link.username, setup.passwords.get(name))
        if tls := setup.tls.get(name):
            self.client.tls_set_context(tls)
        self.client.reconnect_delay_set(*RETRY)  # type: ignore[arg-type]
        self.client.on_connect, self.client.on_disconnect = self._on_connect, self._on_disconnect
        self.client.on_connect_fail = self._on_connect_fail

    def start(self) -> None:
        """Try once, and raise an InputError if a person must mend something. A broker that is away is waited for."""
        options: dict[str, Any] = {}
        if self.client.protocol == paho.MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum, properties.SessionExpiryInterval = UNACKNOWLEDGED, SESSION * self._kept
            options = {"clean_start": not self._kept, "properties": properties}
        self.client.connect_async(*address(self.endpoint)[:2], KEEPALIVE, **options)
        self.client.loop_start()
        self.tried.wait(FIRST_TRY)
        if self._for_good:
            self.close()
            raise InputError(str(self.problem).removeprefix(f"{self.name}: "))

    def soon(self, callback: Callable[..., None], *arguments: Any) -> None:
        """Have the event loop make a call, from Paho's thread."""
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(callback, *arguments)

    def up(self) -> None:
        """Note that the connection is of use."""
        if self.tried.is_set():
            log.info("%s: connected to %s", self.name, self.endpoint)
        self.problem = None
        self.tried.set()

    def down(self, cause: str, for_good: bool = False) -> None:
        """Note why it is not."""
        problem, self._for_good = f"{self.name}: {cause}", for_good
        if problem != self.problem and not self._closed and (self.tried.is_set() or not for_good):
            self.warn(f"{cause}. Trying again")
        self.problem = problem
        self.tried.set()

    def _on_connect(self, client: Any, data: Any, flags: paho.ConnectFlags, reason: ReasonCode, more: Any) -> None:
        if reason.is_failure:
            hint = '. For an old broker, set protocol = "3.1.1"' * (reason.value == 0x84)
            self.down(f"{self.endpoint} refused the connection: {reason}{hint}", reason.value in _FOR_GOOD)
        else:
            self.connected = 1
            self.on_session(flags.session_present, more)

    def _on_connect_fail(self, client: Any, data: Any) -> None:
        error = sys.exception()  # Paho calls this while it handles the error, and does not pass it on
        self.down(f"cannot connect to {self.endpoint}: {error}", isinstance(error, ssl.SSLCertVerificationError))

    def _on_disconnect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, more: Any) -> None:
        if self.connected:
            self.connected, self.disconnects = 0, self.disconnects + 1
            self.down(f"the connection to {self.endpoint} broke{f' ({reason})' * (reason.value > 0x80)}")
        elif not self.tried.is_set():
            self.down(f"{self.endpoint} hung up. Does it need TLS, or a certificate of the client?")

    def close(self) -> None:
        """Hang up, after what has been handed to Paho. Its thread may be stuck on a dead broker, and is then left."""
        if not self._closed:
            self._closed = True
            self.client.disconnect()
            stopping = threading.Thread(target=self.client.loop_stop, daemon=True)
            stopping.start()
            stopping.join(LINGER if self.connected else 0)
