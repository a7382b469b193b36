"""Read a TOML file into a checked type, however an editor saved it."""

import codecs
import os
import tomllib
from typing import Any, TypeVar

import msgspec

from streamkf._text import marked_encoding
from streamkf.errors import InputError

T = TypeVar("T")


def load_toml(path: str | os.PathLike[str], type: type[T]) -> T:
    """Return the file as `type`, or raise an InputError that names the file and the line or key."""
    return convert_toml(read_toml(path), type, path)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the file's tables, unchecked."""
    try:
        with open(path, "rb") as file:
            data = file.read()
        text = codecs.decode(data, marked_encoding(data) or "utf-8")
        return tomllib.loads(text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: the text is not {error.encoding.upper()}. Save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def convert_toml(table: Any, type: type[T], path: str | os.PathLike[str]) -> T:
    """Check a table that came from the file at `path`."""
    try:
        return msgspec.convert(table, type)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {str(error).replace('`$.', '`')}") from None
