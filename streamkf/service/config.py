"""The configuration file: its keys, and every check that needs no socket."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from streamkf.errors import InputError
from streamkf.service.endpoints import check_endpoint, is_local
from streamkf.service.keys import KeyPair, read_allowed, read_pair
from streamkf.streams.limits import Limits
from streamkf.streams.messages import Encoding, Format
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


class Input(Link, frozen=True, kw_only=True):
    socket: Literal["pull", "sub"] = "pull"
    format: Format = "json"
    stream: Text = "default"
    subscribe: Annotated[list[str], msgspec.Meta(min_length=1)] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subscribe and self.socket != "sub":
            raise InputError('`subscribe` needs socket = "sub"')


class Output(Link, frozen=True, kw_only=True):
    socket: Literal["pub", "push"] = "pub"
    format: Encoding = "json"
    gain_interval: Seconds = 1.0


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
    state: State | None = None
    metrics: Metrics | None = None
    security: Security | None = None
    limits: Limits = Limits()

    def links(self) -> list[tuple[str, Input | Output]]:
        """Return every socket, with the name that messages give it."""
        return [*((f"input[{i}]", link) for i, link in enumerate(self.input)), ("output", self.output)]


@dataclass(frozen=True)
class Setup:
    """A checked configuration, with its models built, its keys read and its paths resolved."""

    config: Config
    rules: list[Rule]
    store: Path | None
    keys: KeyPair | None
    clients: frozenset[bytes]


def load_setup(path: Path) -> Setup:
    """Read a configuration, or raise an InputError that names the key. Paths in it start at its own folder."""
    config = load_toml(path, Config)
    taken: set[str] = set()
    for name, link in config.links():
        with blame(f"{path}: {name}.{'connect' if link.bind is None else 'bind'}"):
            _check_link(link, config, taken)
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
    return Setup(config, rules, store, keys, clients)


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Put a key's name before any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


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


def _rule(table: ModelTable, limits: Limits) -> Rule:
    def require_small(size: int) -> None:
        if size > limits.model_size:
            raise InputError(f"it has {size} states, channels or inputs, over limits.model_size = {limits.model_size}")

    # First from the keys alone, since building a huge model takes long.
    require_small(max(table.dims or 0, len(table.A or ()), len(table.H or ())))
    rule = Rule(table)
    require_small(max(rule.model.n, rule.model.m, rule.model.p))
    return rule
