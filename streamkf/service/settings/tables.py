"""The configuration file as it is written: its tables, their keys, and which keys go together."""

import re
from itertools import takewhile
from typing import Annotated, ClassVar, Literal, get_args
from zoneinfo import ZoneInfo

import msgspec

from streamkf.errors import InputError
from streamkf.service.settings.endpoints import host_and_port
from streamkf.service.settings.topics import address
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
                if getattr(self, key) not in (None, (), {}):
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
    fields: tuple[Text, ...] = ()
    time_zone: Text | None = None
    stamp_on_arrival: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        reading = "columns fields inputs accuracy regressors time missing time_unit date_order time_zone".split()  # noqa: SIM905
        self._check_mqtt_keys(*reading)
        if self.subscribe and self.socket not in ("sub", "mqtt"):
            raise InputError('`subscribe` needs socket = "sub" or "mqtt"')
        if self.socket == "mqtt" and not self.subscribe:
            raise InputError('an MQTT input needs `subscribe`, a list of topics such as ["plant/#"]')
        if self.format != "json" and (given := [key for key in reading if getattr(self, key)]):
            raise InputError(f'`{given[0]}` needs format = "json"')
        if not self.stream:
            usual = "{topic}/{field}" if self.fields else "{topic}" if self.socket == "mqtt" else "default"
            msgspec.structs.force_setattr(self, "stream", usual)
        self._check_fields()
        self._check_times()

    def _check_fields(self) -> None:
        if self.fields and self.columns:
            raise InputError("give `fields` for a stream of each key, or `columns` for one stream of all, not both")
        if "{field}" in self.stream and not self.fields:
            raise InputError("{field} in `stream` needs `fields`")
        if "{field}" not in self.stream and (self.fields[1:] or any("*" in key.split(".") for key in self.fields)):
            raise InputError("`stream` needs {field} in it, or the fields would be mixed in one stream")

    def _check_times(self) -> None:
        if self.stamp_on_arrival and self.format in ("f32", "f64"):
            raise InputError("`stamp_on_arrival` is for single samples, and a raw frame is a batch")
        if self.time_zone:
            try:
                ZoneInfo(self.time_zone)
            except (KeyError, ValueError, OSError):
                raise InputError(
                    f'`time_zone` must be a name such as "Europe/Berlin", got {self.time_zone!r}'
                ) from None


class Output(BrokerLink, frozen=True, kw_only=True):
    socket: Literal["pub", "push", "mqtt"] = "pub"
    format: Encoding = "json"
    gain_interval: Seconds = 1.0
    prefix: Text | None = None
    retain: bool | None = None
    readings: bool = False
    qos: Literal[0, 1, 2] | None = None
    values: bool | None = None
    availability: bool | None = None
    home_assistant: bool | Text | None = None
    entities: dict[str, dict[str, str | int | float | bool]] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_mqtt_keys("prefix", "retain", "qos", "values", "availability", "home_assistant", "entities")
        for key, topic in (("prefix", self.root), ("home_assistant", self.discovery)):
            if topic is not None and (not topic.isprintable() or re.search(r"^$|^\$|[+#]", topic)):
                raise InputError(f"`{key}` must be a topic with no +, # or leading $, got {getattr(self, key)!r}")
        if self.entities and not self.discovery:
            raise InputError("`entities` needs home_assistant = true")
        if self.discovery and False in (self.values, self.availability):
            raise InputError("Home Assistant reads `values` and `availability`, so they cannot be false")

    @property
    def root(self) -> str:
        """The MQTT topic under which everything is published."""
        return (self.prefix or "streamkf").rstrip("/")

    @property
    def discovery(self) -> str | None:
        """Home Assistant's discovery prefix, if the streams are to appear there."""
        if isinstance(self.home_assistant, str):
            return self.home_assistant.rstrip("/")
        return "homeassistant" if self.home_assistant else None

    @property
    def with_values(self) -> bool:
        return bool(self.values or self.discovery)

    @property
    def availability_topic(self) -> str | None:
        return f"{self.root}/availability" if self.availability or self.discovery else None

    def own_topics(self) -> tuple[str, ...]:
        """Return how the MQTT topics start that no input may take."""
        kinds = [*get_args(Kind), *["value"] * self.with_values] * (self.socket == "mqtt")
        more = self.availability_topic, self.discovery and f"{self.discovery}/sensor/streamkf_"
        return *(f"{self.root}/{kind}/" for kind in kinds), *filter(None, more)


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
        return host_and_port(self.bind)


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

    def ahead_of(self, input: Input) -> list[Input]:
        """Return the inputs that hear the same broker as this one, and have the first claim on a message.

        One with a `client_id` goes first, since it misses less.
        """
        ranked = sorted((each for each in self.input if each.socket == "mqtt"), key=lambda each: each.client_id is None)
        before, broker = takewhile(lambda each: each is not input, ranked), address(input.endpoint)
        return [each for each in before if (address(each.endpoint), each.username) == (broker, input.username)]
