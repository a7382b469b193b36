"""CURVE keys, in ZeroMQ's own certificate files."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import zmq

from streamkf.errors import InputError
from streamkf.support.text import marked_encoding

_KEY = re.compile(r'^\s*(public|secret)-key\s*=\s*"([0-9A-Za-z.:+=^!/*?&<>()\[\]{}@%$#-]{40})"', re.MULTILINE)


class KeyPair(NamedTuple):
    """Two keys in Z85."""

    public: bytes
    secret: bytes


def write_keys(name: Path) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret, which only its owner can ever read. Nothing is overwritten."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    shared = f'curve\n    public-key = "{public}"\n'
    texts = (
        f"# A public CURVE key. Hand it to the other side.\n{shared}",
        f'# A secret CURVE key. Keep it on this machine.\n{shared}    secret-key = "{secret}"\n',
    )
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and a key is never overwritten: remove it or choose another name")
    try:
        name.parent.mkdir(parents=True, exist_ok=True)
        for path, text, mode in zip(paths, texts, (0o644, 0o600), strict=True):
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
                file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    return paths


def read_public(path: Path) -> bytes:
    """Return the public key in a file."""
    return _read(path, "public")


def read_pair(path: Path) -> KeyPair:
    """Return the keys in a secret file."""
    pair = KeyPair(_read(path, "public"), _read(path, "secret"))
    if zmq.curve_public(pair.secret) != pair.public:
        raise InputError(f"{path} is damaged: its public and secret keys are not a pair")
    return pair


def read_allowed(folder: Path) -> frozenset[bytes]:
    """Return the public keys of a folder's *.key files."""
    keys = frozenset(map(read_public, sorted(folder.glob("*.key"))))
    if not keys:
        raise InputError(f"{folder} is not a folder with *.key files, so no client could get in")
    return keys


def _read(path: Path, kind: str) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text = "\n".join(data.decode(marked_encoding(data) or "utf-8", "replace").splitlines())
    key: bytes = dict(_KEY.findall(text)).get(kind, "").encode()
    try:
        if key and zmq.curve_public(key):  # which checks that the key is Z85
            return key
    except zmq.ZMQError:
        pass
    suffix = ".key_secret" if kind == "secret" else ".key"
    raise InputError(f"{path} holds no {kind} key: expected a {suffix} file from `streamkf keygen`")
