"""Read a TOML file into a checked type, however an editor saved it."""

import codecs
import difflib
import os
import re
import tomllib
import unicodedata
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from streamkf.errors import InputError
from streamkf.support.text import marked_encoding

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
        text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: the text is not {error.encoding.upper()}. Save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_look_alike(text, str(error))}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _look_alike(text: str, complaint: str) -> str:
    """Name the character at fault if it is not ASCII. Pasted spaces, quotes and dashes look like the right ones."""
    if not (place := re.search(r"line (\d+), column (\d+)\)$", complaint)):
        return ""
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
    if found.isascii():
        return ""
    return f". The character there is not ASCII, but {unicodedata.name(found, f'U+{ord(found):04X}')}"


def convert_toml(table: Any, type: type[T], path: str | os.PathLike[str]) -> T:
    """Check a table that came from the file at `path`."""
    try:
        return msgspec.convert(table, type)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {str(error).replace('`$.', '`')}{_advice(str(error), type)}") from None


def _advice(complaint: str, root: Any) -> str:
    """Return what would be right at the place that msgspec complains of, which it does not say itself."""
    keys = re.findall(r"\w+", complaint.partition(" - at `$")[2])
    wanted = inspect.type_info(root)
    for key in keys:
        if isinstance(wanted, inspect.StructType):
            wanted = next((field.type for field in wanted.fields if field.name == key), wanted)
        elif isinstance(wanted, inspect.ListType):
            wanted = wanted.item_type
        if isinstance(wanted, inspect.UnionType):  # an optional key
            wanted = wanted.types[0]
    match wanted:
        case inspect.LiteralType() if keys[-1] == "preset" and "'auto'" in complaint:
            return ". A model is chosen from a log: `streamkf filter LOG` prints a table to put here"
        case inspect.LiteralType(values=values):
            return f". It can be {', '.join(map(repr, values))}"
        case inspect.StructType(fields=fields) if unknown := re.search("unknown field `(.*?)`", complaint):
            names = {field.name.lower(): field.name for field in fields}
            close = difflib.get_close_matches(unknown[1].lower(), names)
            return f". Did you mean `{names[close[0]]}`?" if close else f". The keys are {', '.join(names.values())}"
        case inspect.ListType(item_type=inspect.StructType()):
            return f". It takes one or more tables, each headed [[{keys[-1]}]]"
        case inspect.StructType() if keys and keys[-1].isidentifier() and "got `array`" in complaint:
            return f". It takes one table, headed [{keys[-1]}]"
        case inspect.ListType(item_type=inspect.FloatType() | inspect.ListType()):
            return ". A matrix is a list of rows, such as [[1.0, 0.0]]"
    return ""
