"""The configuration file: its keys, and every check that needs no socket."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from ssl import SSLContext
from typing import Annotated, ClassVar, Literal, get_args

import msgspec

from streamkf.errors import InputError
from streamkf.service.endpoints import check_endpoint, is_local
from streamkf.service.failures import PassingError
from streamkf.service.keys import KeyPair, read_allowed, read_pair
from streamkf.service.mqtt import topics
from streamkf.service.mqtt.credentials import read_password, tls_context
from streamkf.streams.limits import Limits
from streamkf.streams.messages import Encoding, Format, Kind
from streamkf.streams.rules import ModelTable, Rule
from streamkf.support.toml import load_toml

Seconds = Annotated[float, msgspec.Meta(ge=0.001, le=1e9)]
Text = Annotated[str, msgspec.Meta(min_length=1, pattern=r"^[^\x00]*$")]


class _Table(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Link(_Table, frozen=True, kw_only=True):
    """Where a socket is."""

    bind: str | None = None
    connect: str | None = None
    plaintext: bool = False

    def __post_init__(self) -> None:
        if (self.bind is None) == (self.connect is None):
            raise InputError("exactly one of `bind` and `connect` is needed")

    @property
    def endpoint(self) -> str:
        return self.bind or self.connect or ""


class BrokerLink(Link, frozen=True, kw_only=True):
    """A socket that may be a connection to an MQTT broker, and the keys for that."""

    socket: str
    username: Text | None = None
    password_file: Text | None = None
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    client_id: Text | None = None
    protocol: Literal["5", "3.1.1"] | None = None

    def _check_mqtt_keys(self, *own: str) -> None:
        if self.socket == "mqtt":
            for key, needed in (("password_file", "username"), ("key_file", "cert_file")):
                if getattr(self, key) and not getattr(self, needed):
                    raise InputError(f"`{key}` needs `{needed}`")
        elif self.endpoint.startswith(("mqtt://", "mqtts://")):
            raise InputError('a broker needs socket = "mqtt"')
        else:
            for key in {*BrokerLink.__struct_fields__, *own} - {*Link.__struct_fields__, "socket"}:
                if getattr(self, key) not in (None, ()):
                    raise InputError(f'`{key}` needs socket = "mqtt"')


class Input(BrokerLink, frozen=True, kw_only=True):
    socket: Literal["pull", "sub", "router", "mqtt"] = "pull"
    format: Format = "json"
    stream: Text = ""
    subscribe: Annotated[list[str], msgspec.Meta(min_length=1)] | None = None
    columns: tuple[Text, ...] = ()
    inputs: tuple[Text, ...] = ()
    accuracy: tuple[Text, ...] = ()
    regressors: tuple[Text, ...] = ()
    time: Text | None = None
    missing: tuple[str | int | float, ...] = ()
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        reading = "columns", "inputs", "accuracy", "regressors", "time", "missing", "time_unit", "date_order"
        self._check_mqtt_keys(*reading)
        if self.subscribe and self.socket not in ("sub", "mqtt"):
            raise InputError('`subscribe` needs socket = "sub" or "mqtt"')
        if self.socket == "mqtt" and not self.subscribe:
            raise InputError('an MQTT input needs `subscribe`, a list of topics such as ["plant/#"]')
        if self.format != "json" and (given := [key for key in reading if getattr(self, key)]):
            raise InputError(f'`{given[0]}` needs format = "json"')
        if not self.stream:
            msgspec.structs.force_setattr(self, "stream", "{topic}" if self.socket == "mqtt" else "default")


class Output(BrokerLink, frozen=True, kw_only=True):
    socket: Literal["pub", "push", "mqtt"] = "pub"
    format: Encoding = "json"
    gain_interval: Seconds = 1.0
    prefix: Text | None = None
    retain: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_mqtt_keys("prefix", "retain")
        if not self.root.isprintable() or re.search(r"^$|^\$|[+#]", self.root):
            raise InputError(f"`prefix` must be a topic with no +, # or leading $, got {self.prefix!r}")

    @property
    def root(self) -> str:
        """The MQTT topic under which everything is published."""
        return (self.prefix or "streamkf").rstrip("/")

    def own_topics(self) -> tuple[str, ...]:
        """Return how the MQTT topics start that no input may take."""
        return tuple(f"{self.root}/{kind}/" for kind in get_args(Kind) if self.socket == "mqtt")


class RequestsLink(Link, frozen=True, kw_only=True):
    socket: ClassVar[str] = "router"
    format: ClassVar[str] = "json"


class State(_Table, frozen=True, kw_only=True):
    path: Text
    interval: Seconds = 4.0  # with time to write, checkpoints are then under 5 seconds apart
    idle: Seconds = 600.0


class Metrics(_Table, frozen=True, kw_only=True):
    bind: str = "127.0.0.1:9464"

    def address(self) -> tuple[str, int]:
        match = re.fullmatch(r"\[?([^\s/\[\]\x00]+?)\]?:([0-9]{1,5})", self.bind)
        if not match or int(match[2]) > 65535:
            raise InputError(f"expected HOST:PORT, such as 127.0.0.1:9464, got {self.bind!r}")
        return match[1], int(match[2])


class Security(_Table, frozen=True, kw_only=True):
    key: Text
    clients: Text


class Config(_Table, frozen=True, kw_only=True):
    """The file as it is written."""

    input: Annotated[list[Input], msgspec.Meta(min_length=1)]
    output: Output
    model: Annotated[list[ModelTable], msgspec.Meta(min_length=1)]
    requests: RequestsLink | None = None
    state: State | None = None
    metrics: Metrics | None = None
    security: Security | None = None
    limits: Limits = Limits()

    def links(self) -> list[tuple[str, Input | Output | RequestsLink]]:
        """Return every socket, with the name that messages give it."""
        inputs = [(f"input[{i}]", link) for i, link in enumerate(self.input)]
        return [*inputs, ("output", self.output), *([("requests", self.requests)] if self.requests else [])]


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
            rules.append(_rule(table, config.limits))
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


def _rule(table: ModelTable, limits: Limits) -> Rule:
    def require_small(size: int) -> None:
        if size > limits.model_size:
            raise InputError(f"it has {size} states, channels or inputs, over limits.model_size = {limits.model_size}")

    # First from the keys alone, since building a huge model takes long.
    channels = max(table.dims or 1, len(table.axes or ()), len(table.H or ()))
    require_small(max(len(table.A or ()), channels * (table.sensors or 1)))
    rule = Rule(table)
    require_small(max(rule.model.n, rule.model.m, rule.model.p))
    return rule
