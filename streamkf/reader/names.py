"""Find a column by the name or number that a user typed."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache

from streamkf.errors import InputError
from streamkf.reader.cells import listed, quoted, trim, undecoded

# A header in a legacy code page needs no guess: the right page is one that spells the name that was typed.
CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1258), 874, 932, 936, 949, 950, 850)),
    "macroman",
)
_TIME_NAME = re.compile(r"t( (s|sec|ms|us|ns))?|(ts|time|timestamp|date|datetime|epoch|millis|micros|elapsed)( .*)?")


@lru_cache(maxsize=1024)
def fold(name: str) -> str:
    """Drop letter case, stray spaces and the differences between Unicode's forms of one letter."""
    return " ".join(unicodedata.normalize("NFKC", trim(name)).casefold().split())


def words(name: str) -> list[str]:
    """Split a name at spaces, signs and the humps of camel case.

    >>> words("elapsedTime_(ms)")
    ['elapsed', 'time', 'ms']
    """
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def _run_together(name: str) -> str:
    return re.sub(r"(?<=\w)-(?=\w)|[ _]", "", fold(name))


_LIKENESSES: tuple[Callable[[str], str], ...] = (trim, fold, _run_together)


def spellings(name: str) -> list[str]:
    """Return the name, or what each legacy code page makes of it if it is not UTF-8."""
    if not undecoded(name):
        return [name]
    data = name.encode(errors="surrogateescape")
    return [data.decode(page, "replace") for page in CODE_PAGES]


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the positions of the names that are most like `wanted`, if any are like it at all."""
    for key in _LIKENESSES:
        if found := _index(tuple(names), key).get(key(wanted)):
            return list(found)
    return []


@lru_cache(maxsize=16)
def _index(names: tuple[str, ...], key: Callable[[str], str]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        for likeness in set(map(key, spellings(name))) if name else ():
            positions.setdefault(likeness, []).append(position)
    return positions


def is_position(wanted: str) -> bool:
    return re.fullmatch(r"\s*[0-9]{1,9}\s*", wanted) is not None


def is_time_name(name: str) -> bool:
    """Say whether a column is named like a clock: "Time (s)" is, and the temperature "T" is not."""
    return name != "T" and _TIME_NAME.fullmatch(" ".join(words(name))) is not None


def as_typed(position: int, names: Sequence[str]) -> str:
    """Return what a user can type for a column: its name if that means it alone, or else its number."""
    name, number = spellings(names[position])[0], str(position + 1)
    if name.isprintable() and matches(name, names) == [position]:
        return name
    while matches(number, names):
        number = f"0{number}"
    return number


def locate(wanted: str, names: Sequence[str], source: str) -> int:
    """Return the position of the one column that `wanted` means. A name goes before a number."""
    found = matches(wanted, names)
    if len(found) > 1:
        numbers = " and ".join(str(i + 1) for i in found)
        raise InputError(f"{source} has several columns called {quoted(wanted)}. Give its number: {numbers}")
    if found:
        return found[0]
    if is_position(wanted) and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise InputError(f"{source} has no column {quoted(wanted)}. {_choices(wanted, names)}")


def _choices(wanted: str, names: Sequence[str]) -> str:
    known = [spellings(name)[0] for name in names if name]
    if not known:
        return f"It has no header: give columns by number, from 1 to {len(names)}"
    if is_position(wanted):
        return f"Its columns are numbered from 1 to {len(names)}"
    close = [name for name in known if fold(name).startswith(fold(wanted))] or difflib.get_close_matches(wanted, known)
    guess = f"Did you mean {quoted(close[0])}? " if close else ""
    if close and "," in close[0]:
        guess += f"Its name has a comma, so give its number, {[spellings(n)[0] for n in names].index(close[0]) + 1}. "
    return f"{guess}Its columns are {listed(known)}"
