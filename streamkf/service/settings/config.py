"""Load a configuration, with the files that it names, and make every check that needs no socket."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from ssl import SSLContext

from streamkf.errors import InputError
from streamkf.service.failures import PassingError
from streamkf.service.settings import topics
from streamkf.service.settings.credentials import read_password, tls_context
from streamkf.service.settings.endpoints import check_endpoint, is_local
from streamkf.service.settings.keys import KeyPair, read_allowed, read_pair
from streamkf.service.settings.tables import (
    BrokerLink,
    Config,
    Input,
    Link,
    Metrics,
    Output,
    RequestsLink,
    Seconds,
    Security,
    State,
    Text,
)
from streamkf.streams.limits import Limits
from streamkf.streams.rules import ModelTable, Rule
from streamkf.support.toml import load_toml

__all__ = [
    "BrokerLink",
    "Config",
    "Input",
    "Link",
    "Metrics",
    "Output",
    "RequestsLink",
    "Seconds",
    "Security",
    "Setup",
    "State",
    "Text",
    "blame",
    "load_setup",
]


@dataclass(frozen=True)
class Setup:
    """A checked configuration, with its models built, its keys read and its paths resolved.

    `passwords` and `tls` are for the brokers, by their sockets' names.
    """

    config: Config
    rules: list[Rule]
    store: Path | None
    keys: KeyPair | None
    clients: frozenset[bytes]
    passwords: dict[str, str] = field(default_factory=dict, repr=False)
    tls: dict[str, SSLContext] = field(default_factory=dict)

    def secrecy(self, name: str, link: Input | Output | RequestsLink) -> str:
        """Name what protects one of the links."""
        if name in self.tls:
            return "TLS"
        return "CURVE" if self.keys and not link.plaintext and link.socket != "mqtt" else "plain text"


def load_setup(path: Path) -> Setup:
    """Read a configuration, or raise an InputError that names the key. Paths in it start at its own folder."""
    config = load_toml(path, Config)
    taken: set[str] = set()
    passwords, tls = {}, {}
    for name, link in config.links():
        if isinstance(link, RequestsLink) or link.socket != "mqtt":
            with blame(f"{path}: {name}.{'connect' if link.bind is None else 'bind'}"):
                _check_link(link, config, taken)
            continue
        with blame(f"{path}: {name}"):
            if _check_broker(link, config, taken).tls:
                files = link.ca_file, link.cert_file, link.key_file
                tls[name] = tls_context(*(_beside(path, file) if file else None for file in files))
            if link.password_file:
                passwords[name] = read_password(_beside(path, link.password_file))
    for i, source in enumerate(config.input):
        if (size := len(source.stream.encode())) > config.limits.name_length:
            with blame(f"{path}: input[{i}].stream"):
                raise config.limits.refusal("name_length", f"the name has {size} bytes")
    rules = []
    for i, table in enumerate(config.model):
        with blame(f"{path}: model[{i}]"):
            rules.append(_rule(table, config.limits, path.parent))
    if config.metrics:
        with blame(f"{path}: metrics.bind"):
            config.metrics.address()
    keys, clients = None, frozenset[bytes]()
    if config.security:
        with blame(f"{path}: security.key"):
            keys = read_pair(_beside(path, config.security.key))
        with blame(f"{path}: security.clients"):
            clients = read_allowed(_beside(path, config.security.clients))
    store = _beside(path, config.state.path) if config.state else None
    return Setup(config, rules, store, keys, clients, passwords, tls)


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Put a key's name before any InputError."""
    try:
        yield
    except InputError as error:
        raise (PassingError if isinstance(error, PassingError) else InputError)(f"{key}: {error}") from None


def _beside(config: Path, path: str) -> Path:
    return config.parent / Path(path).expanduser()


def _check_link(link: Link, config: Config, taken: set[str]) -> None:
    check_endpoint(link.endpoint, bind=link.bind is not None)
    if link.bind is None:
        return
    if not (is_local(link.bind) or config.security or link.plaintext):
        raise InputError(
            f"{link.bind} is open to other machines. Add a [security] table for CURVE encryption, "
            "or set plaintext = true on this socket to let anyone in"
        )
    if link.bind in taken and not link.bind.endswith((":*", ":0")):
        raise InputError(f"{link.bind} is bound by an earlier socket too")
    taken.add(link.bind)


def _check_broker(link: Input | Output, config: Config, taken: set[str]) -> topics.Address:
    if link.bind is not None:
        raise InputError("the service is a client of the broker: give its address as `connect`")
    broker = topics.address(link.endpoint)
    if not broker.tls and (link.ca_file or link.cert_file):
        raise InputError("certificates need TLS: connect to mqtts://")
    if link.password_file and not (broker.tls or link.plaintext or is_local(f"tcp://{broker.host}:{broker.port}")):
        raise InputError("the password would cross the network in the clear. Use mqtts://, or set plaintext = true")
    if link.client_id:
        if (client := f"{link.client_id} at {broker.host}:{broker.port}") in taken:
            raise InputError(f"an earlier socket is the client {client} too, and the broker would drop each in turn")
        taken.add(client)
    for text in (link.subscribe or ()) if isinstance(link, Input) else ():
        topics.check_filter(text)
        if topics.unshared(text).startswith(config.output.own_topics()):
            raise InputError(f"{text!r} is the service's own output, which it never takes as input")
    if not find_spec("paho"):
        raise InputError("MQTT needs the extra `mqtt`: in streamkf's folder, run pip install '.[mqtt]'")
    return broker


def _rule(table: ModelTable, limits: Limits, folder: Path) -> Rule:
    def require_small(size: int) -> None:
        if size > limits.model_size:
            raise InputError(f"it has {size} states, channels or inputs, over limits.model_size = {limits.model_size}")

    # First from the keys alone, since building a huge model takes long.
    channels = max(table.dims or 1, len(table.axes or ()), len(table.H or ()))
    require_small(max(len(table.A or ()), channels * (table.sensors or 1)))
    rule = Rule(table, folder)
    require_small(max(rule.model.n, rule.model.m, rule.model.p))
    return rule
