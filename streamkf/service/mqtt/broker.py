"""The connection to a broker, which a thread keeps up."""

import asyncio
import logging
import secrets
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamkf.errors import InputError
from streamkf.service.interfaces import LINGER, Complaints
from streamkf.service.mqtt.client import BoundedClient
from streamkf.service.settings.config import BrokerLink, Setup
from streamkf.service.settings.topics import address

log = logging.getLogger("streamkf")

KEEPALIVE = 30  # seconds
RETRY = 0.25, 8  # seconds before connecting again: at first, and at most
FIRST_TRY = 10.0  # seconds for which the start waits to hear how the first try went
SESSION = 24 * 3600  # seconds for which a broker keeps the messages for a `client_id` that is away
UNACKNOWLEDGED = 10_000  # messages that the broker may send ahead. Its own queue, beyond these, is often short
# What trying again cannot mend: the protocol's version, the client's id, the password, not being allowed, and a will
# that cannot be retained.
_FOR_GOOD = {0x84, 0x85, 0x86, 0x87, 0x8A, 0x8C, 0x9A}
_HINTS = {0x84: '. For an old broker, set protocol = "3.1.1"', 0x9A: ". `availability` and `home_assistant` need that"}


class User(Protocol):
    """Whoever uses a broker. These are called in its thread, as are the callbacks that `prepare` sets."""

    def prepare(self, client: BoundedClient) -> None:
        """Set up the client of the next connection."""

    def on_session(self, client: BoundedClient, resumed: bool, properties: Any) -> None:
        """Start on a connection, and call `up` once it is of use. `resumed` says that the broker kept the session."""

    def on_break(self) -> None:
        """Hear that the connection has ended."""


class Broker(Complaints):
    """Each connection has a new client, so Paho sends nothing again by itself, and no fault of one outlasts it.

    With `lasting`, the broker keeps the session of a `client_id` between connections.
    """

    def __init__(self, name: str, link: BrokerLink, setup: Setup, user: User, lasting: bool = False) -> None:
        super().__init__(name)
        self.endpoint, self._link, self._setup, self._user = link.endpoint, link, setup, user
        self.connected = self.disconnects = self.overflows = 0
        self.problem: str | None = f"{name}: no answer yet from {self.endpoint}"
        self.tried, self._closed, self._for_good = threading.Event(), threading.Event(), False
        self._id = link.client_id or f"streamkf{secrets.token_hex(7)}"
        self._v5, self._kept = link.protocol != "3.1.1", lasting and link.client_id is not None
        self._client: BoundedClient | None = None
        self._ending = ""  # why the connection ended, if anything has told
        self._thread = threading.Thread(target=self._keep_up, name=f"streamkf-{name}", daemon=True)

    def start(self) -> None:
        """Try once, and raise an InputError if a person must mend something. A broker that is away is waited for."""
        self._thread.start()
        self.tried.wait(FIRST_TRY)
        if self._for_good:
            self.close()
            raise InputError(str(self.problem).removeprefix(f"{self.name}: "))

    def renew(self, setup: Setup) -> None:
        """Take the password and the certificates for the next connection. One that stands has no more use for them."""
        self._setup = setup

    def up(self) -> None:
        """Note that the connection is of use."""
        if self.tried.is_set():
            log.info("%s: connected to %s", self.name, self.endpoint)
        self.problem = None
        self.tried.set()

    def down(self, cause: str, for_good: bool = False) -> None:
        """Note why it is not."""
        problem, self._for_good = f"{self.name}: {cause}", for_good
        if problem != self.problem and not self._closed.is_set() and (self.tried.is_set() or not for_good):
            self.warn(f"{cause}. Trying again")
        self.problem = problem
        self.tried.set()

    def _keep_up(self) -> None:
        delay = 0.0
        while not self._closed.wait(delay):
            self._hold_connection()
            delay = RETRY[0] if self.connected else min(max(2 * delay, RETRY[0]), RETRY[1])
            if self.connected:
                self.connected, self.disconnects = 0, self.disconnects + 1
                self.down(f"the connection to {self.endpoint} broke{self._ending}")
                self._user.on_break()
            elif not self.tried.is_set():
                needs = "TLS, or a certificate of the client? Can it retain, if `availability` is set"
                self.down(f"{self.endpoint} hung up{self._ending}. Does it need {needs}?")

    def _hold_connection(self) -> None:
        """Connect, and return when that fails or the connection ends."""
        self._client, self._ending, options = (client := self._new_client()), "", dict[str, Any]()
        if self._v5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum, properties.SessionExpiryInterval = UNACKNOWLEDGED, SESSION * self._kept
            options = {"clean_start": not self._kept, "properties": properties}
        try:
            client.connect(*address(self.endpoint)[:2], KEEPALIVE, **options)
        except (OSError, UnicodeError) as error:
            self.down(f"cannot connect to {self.endpoint}: {error}", isinstance(error, ssl.SSLCertVerificationError))
            return
        try:
            if self._closed.is_set():
                client.disconnect()
            while client.loop() == paho.MQTT_ERR_SUCCESS:
                pass
        except Exception as error:  # such as a reason code that Paho does not expect
            self._ending = f" (the MQTT client failed with {error!r:.200})"
        finally:
            if sock := client.socket():
                sock.close()

    def _new_client(self) -> BoundedClient:
        client = BoundedClient(
            CallbackAPIVersion.VERSION2,
            self._id,
            clean_session=None if self._v5 else not self._kept,
            protocol=paho.MQTTv5 if self._v5 else paho.MQTTv311,
            manual_ack=True,
        )
        client.largest = self._setup.config.limits.frame_bytes
        if self._link.username is not None:
            client.username_pw_set(self._link.username, self._setup.passwords.get(self.name))
        if tls := self._setup.tls.get(self.name):
            client.tls_set_context(tls)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_socket_open = lambda _, data, sock: _send_at_once(sock)
        client.on_socket_register_write = lambda *_: None  # or Paho would write from whichever thread calls it
        self._user.prepare(client)
        return client

    def _on_connect(self, client: Any, data: Any, flags: paho.ConnectFlags, reason: ReasonCode, more: Any) -> None:
        if reason.is_failure:
            cause = f"{self.endpoint} refused the connection: {reason}{_HINTS.get(reason.value, '')}"
            self.down(cause, reason.value in _FOR_GOOD)
        else:
            self.connected = 1
            self._user.on_session(client, flags.session_present, more)

    def _on_disconnect(self, client: Any, data: Any, flags: Any, reason: ReasonCode, more: Any) -> None:
        self._ending = self._ending or f" ({reason})" * (reason.value > 0x80)

    def close(self) -> None:
        """Hang up, after what has been handed to Paho. The thread may be stuck on a dead broker, and is then left."""
        if not self._closed.is_set():
            self._closed.set()
            if self._client:
                self._client.disconnect()
            self._thread.join(LINGER if self.connected else 0)


def _send_at_once(sock: Any) -> None:
    """The system would hold a small packet back until the last one is acknowledged, which can take 40 ms."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def loop_caller() -> Callable[..., None]:
    """Return the function with which a broker's thread has the running event loop make a call."""
    loop = asyncio.get_running_loop()

    def soon(callback: Callable[..., None], *arguments: Any) -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(callback, *arguments)

    return soon
