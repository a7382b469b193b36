"""Broker addresses, topic filters and topic names. This module does not need the client library."""

import re
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple
from urllib.parse import quote

from streamkf.errors import InputError

MOST_LEVELS = 100  # in a stream's name. mosquitto hangs up on a topic of over 200

_ADDRESS = re.compile(r"mqtt(?P<tls>s?)://(?P<host>[^\s/:@\[\]]+|\[[0-9A-Fa-f:.]+\])(?::(?P<port>[0-9]{1,5}))?/?")
_FILTER = re.compile(r"(?:(?:[^/+#]*|\+)/)*(?:[^/+#]*|\+|#)")


class Address(NamedTuple):
    host: str
    port: int
    tls: bool


def address(endpoint: str) -> Address:
    """Read a broker's address.

    >>> address("mqtts://[::1]")
    Address(host='::1', port=8883, tls=True)
    """
    if "@" in endpoint:  # which is not quoted, since it may hold a password
        raise InputError("a broker's address takes no user or password: set `username` and `password_file`")
    match = _ADDRESS.fullmatch(endpoint)
    if not match or not 0 < (port := int(match["port"] or (8883 if match["tls"] else 1883))) <= 65535:
        raise InputError(f"a broker must be mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS, got {endpoint!r}")
    return Address(match["host"].strip("[]"), port, bool(match["tls"]))


def check_filter(text: str) -> None:
    """Refuse what is not a topic filter."""
    if not (text and text.isprintable() and _FILTER.fullmatch(text)):
        raise InputError(f"{text!r} is not a topic filter: + stands for one whole level, and # for all the rest")


def unshared(text: str) -> str:
    """Return a filter without the `$share/GROUP/` of a shared subscription."""
    return text.split("/", 2)[-1] if text.startswith("$share/") else text


def covers(wide: str, narrow: str) -> bool:
    """Return whether one filter matches every topic that another does.

    >>> covers("a/#", "a"), covers("+/b", "a/+"), covers("#", "$SYS/load")
    (True, False, False)
    """
    if narrow.startswith("$") and wide[:1] in "+#":
        return False
    for a, b in zip_longest(wide.split("/"), narrow.split("/")):
        if a == "#":
            return True
        if b in (None, "#") or a not in ("+", b):
            return False
    return True


def overlap(one: str, other: str) -> bool:
    """Return whether a topic may match both filters.

    >>> overlap("+/b", "a/+"), overlap("a/+", "a/b/c")
    (True, False)
    """
    for levels in zip_longest(one.split("/"), other.split("/")):
        if "#" in levels:
            return True
        if None in levels or ("+" not in levels and levels[0] != levels[1]):
            return False
    return True


def widest(filters: list[str]) -> list[str]:
    """Return the filters without those that add nothing to another."""
    distinct = list(dict.fromkeys(filters))
    return [a for a in distinct if not any(covers(b, a) and not covers(a, b) for b in distinct)]


@lru_cache(4096)
def published(prefix: str, topic: bytes) -> str:
    """Return the MQTT topic for one of the service's. What a broker would refuse in it is percent-encoded.

    >>> published("streamkf", b"estimate/hall #2/t/")
    'streamkf/estimate/hall %232/t'
    """
    kind, _, name = topic.decode()[:-1].partition("/")
    return stream_topic(prefix, kind, name)


def stream_topic(prefix: str, kind: str, name: str) -> str:
    """Return the MQTT topic of one kind of message about a stream."""
    barred = "%+#/" if name.count("/") >= MOST_LEVELS else "%+#"
    name = "".join(c if c.isprintable() and c not in barred else quote(c, safe="") for c in name)
    return f"{prefix}/{kind}/{name}"
