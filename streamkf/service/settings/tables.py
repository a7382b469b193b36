"""The configuration file as it is written: its tables, their keys, and which keys go together."""

import re
from typing import Annotated, ClassVar, Literal, get_args

import msgspec

from streamkf.errors import InputError
from streamkf.streams.limits import Limits
from streamkf.streams.messages import Encoding, Format, Kind
from streamkf.streams.rules import ModelTable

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
