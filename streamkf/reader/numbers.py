"""Numbers as people write them: either decimal mark, grouped digits, and many words for "missing"."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streamkf.core.arrays import Array
from streamkf.reader.cells import CellError, plain
from streamkf.reader.options import Notify

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "nil", "missing", "\\n", "-", "--", "---"}
    | {"?", ".", "\u2014", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "-nan(ind)"}
    | {"unavailable", "unknown", "undefined", "ovf", "1.#qnan", "-1.#ind"}
)
_WORDS = {"true": 1.0, "false": 0.0} | {s + w: float(s + w) for s in ("", "+", "-") for w in ("inf", "infinity")}
MOST_WORDS = 100  # spellings of those that a column remembers, so that its next blocks take the quick way
_INNER_SPACE = re.compile(r" (?<=\S ) *\S")
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str) -> re.Pattern[str]:
    group = f"[{_OTHER[mark]} '’]"
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+|(?=[{mark}]\d)"
    return re.compile(rf"[+-]?(?:{whole})(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER}
_TO_PYTHON = {mark: str.maketrans(mark, ".", f"{other} '’") for mark, other in _OTHER.items()}


def marks_that_fit(text: str) -> list[str]:
    """Return the decimal marks under which `text` is a number.

    >>> marks_that_fit("0,125"), marks_that_fit("1,125"), marks_that_fit("1,125.5"), marks_that_fit("1,2,3")
    ([','], ['.', ','], ['.'], [])
    """
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]


def is_number(cell: str) -> bool:
    text = plain(cell)
    return bool(marks_that_fit(text)) or text.lower() in _WORDS


def is_missing(cell: str) -> bool:
    return plain(cell).lower() in MISSING


def proven_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that only one mark fits."""
    for cell in cells:
        if ("." in cell or "," in cell) and len(fits := marks_that_fit(plain(cell))) == 1:
            return fits[0]
    return None


class Numbers:
    """Reads one column. Its decimal mark is settled once, by the first cell that can only be read one way.

    A cell such as 1,250 proves nothing. While there are only such cells, the mark is `usual`, which the log's
    other columns show. Failing that, the `separator` shows the writer's habits, or the cell is refused.
    """

    def __init__(
        self, *, stated: str | None, usual: str | None, separator: str | None, missing: Sequence[str], notify: Notify
    ) -> None:
        self._mark = stated or (None if separator else ".")
        self._grouped = stated is not None
        self._usual = usual
        self._separator = separator
        self._notify = notify
        self._words_met: dict[str, float] = {}
        self._missing = {plain(value).lower() for value in missing}
        fitting = [(text, fits[0]) for text in self._missing if (fits := marks_that_fit(text))]
        self._missing_numbers = [float(text.translate(_TO_PYTHON[mark])) for text, mark in fitting]
        self._missing_numbers += [_WORDS[text] for text in self._missing & _WORDS.keys()]

    def read(self, cells: list[str], texts: list[str] | None = None) -> Array:
        """Return the cells' values, with NaN for the missing ones. `texts` is `spell(cells)`, if that is at hand."""
        texts = texts or self.spell(cells)
        try:
            known: Iterable[Any] = map(self._words_met.get, texts, texts) if self._words_met else texts
            values = np.fromiter(map(float, known), np.float64, len(texts))
        except ValueError:
            values = np.array([self._value(i, text, cells[i]) for i, text in enumerate(texts)])
        if self._missing_numbers:
            values[np.isin(values, self._missing_numbers)] = np.nan
        return values

    def spell(self, cells: list[str]) -> list[str]:
        """Return the cells with every number spelled as Python spells it, digit for digit."""
        joined = "\n".join(cells)
        if self._mark is None and ("." in joined or "," in joined):
            self._mark = proven_mark(cells) or self._assume_mark(cells)
        mark = self._mark or "."
        if joined.isascii() and not any(sign in joined for sign in (_OTHER[mark], "'", "_", "\0")):
            texts = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            if " " not in joined:
                return texts
            if not _INNER_SPACE.search(joined):
                return list(map(str.strip, texts))
        texts = [plain(cell) for cell in cells]
        self._grouped = self._grouped or any(_OTHER[mark] in text and marks_that_fit(text) == [mark] for text in texts)
        return [self._respell(i, text, mark) for i, text in enumerate(texts)]

    def _respell(self, index: int, text: str, mark: str) -> str:
        if text.lower() in self._missing:
            return ""
        if _PATTERNS[mark].fullmatch(text):
            if _OTHER[mark] in text and not self._grouped:
                raise _ambiguous(index, text)
            return text.translate(_TO_PYTHON[mark])
        if text.lower() in MISSING or text.lower() in _WORDS:
            return text
        if marks_that_fit(text):
            found, settled = _MARK_NAMES[_OTHER[mark]], _MARK_NAMES[mark]
            raise CellError(index, text, f"has a decimal {found}, but this column is read with a decimal {settled}")
        raise _not_a_number(index, text)

    def _value(self, index: int, text: str, cell: str) -> float:
        try:
            return float(text)
        except ValueError:
            word = plain(cell).lower()
        if word not in MISSING and word not in self._missing and word not in _WORDS:
            raise _not_a_number(index, cell)
        value = _WORDS.get(word, math.nan)
        if len(self._words_met) < MOST_WORDS:
            self._words_met[text] = value
        return value

    def _assume_mark(self, cells: list[str]) -> str | None:
        numbers = {i: text for i, cell in enumerate(cells) if marks_that_fit(text := plain(cell))}
        numbers = {i: text for i, text in numbers.items() if text not in self._missing}
        index = next((i for i, text in numbers.items() if "." in text or "," in text), None)
        if index is None:
            return None
        text = numbers[index]
        mark = "." if "." in text else ","
        # 998 beside 1,002 looks like counts with grouped digits.
        like_counts = any(re.fullmatch(r"[+-]?[1-9]\d\d", number) for number in numbers.values())
        if mark == "." and self._separator == ",":
            return mark
        if self._usual:
            return self._usual
        if like_counts or (mark == "," and self._separator != ";"):
            raise _ambiguous(index, text)
        self._notify(
            f"numbers such as 1{mark}250 are read with a decimal {_MARK_NAMES[mark]}. "
            f"If it marks thousands, give --decimal '{_OTHER[mark]}'"
        )
        return mark


def _ambiguous(index: int, text: str) -> CellError:
    return CellError(index, text, "may have a decimal mark or a thousands mark. Give --decimal '.' or --decimal ','")


def _not_a_number(index: int, text: str) -> CellError:
    return CellError(index, text, "is not a number. If it stands for a missing value, give it with --missing")
