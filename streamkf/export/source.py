"""Python's numbers as C source: literals, and initialisers for the structs that a template declares."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

WIDTH = 120
_COMMENT = r"/\*.*?\*/"
_MATHS = "sqrt|pow|exp|log|fabs|floor"


def in_float(code: str) -> str:
    """Return C that is written for double, with the literals and the functions of float."""
    pattern = rf"{_COMMENT}|\"[^\"]*\"|(\b(?:{_MATHS})(?=\()|\b\d+(?:\.\d+(?:e[-+]?\d+)?|e[-+]?\d+)\b)"
    return re.sub(pattern, lambda match: match[0] + "f" * bool(match[1]), code, flags=re.DOTALL)


def literal(value: float, dtype: type[np.floating[Any]]) -> str:
    """Return the shortest text for the nearest number of a type, as a double's literal."""
    limits = np.finfo(dtype)
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    if abs(value) < float(limits.tiny):
        return "0"
    return str(dtype(min(max(value, float(limits.min)), float(limits.max))))


class Structs:
    """The structs of a template. C++ has no named initialisers, so the order of their fields is read from there."""

    def __init__(self, template: str, sizes: Mapping[str, int], dtype: type[np.floating[Any]]) -> None:
        self._dtype = dtype
        self._fields: dict[str, list[tuple[str, str, list[int]]]] = {}
        code = re.sub(_COMMENT, "", template, flags=re.DOTALL)
        for body, struct in re.findall(r"typedef struct \{(.*?)\} (\w+);", code, re.DOTALL):
            self._fields[struct] = [
                (kind, name, [sizes[size] for size in re.findall(r"KF_(\w+)", shape)])
                for kind, names in re.findall(r"(unsigned char|\w+) (.*?);", body)
                for name, shape in re.findall(r"(\w+)((?:\[\w+\])*)", names)
            ]

    def write(self, kind: str, shape: list[int], value: Any, depth: int = 0) -> str:
        """Return an initialiser. A struct maps names to all its fields. An array may be shorter than its room."""
        if shape:
            items = [self.write(kind, shape[1:], each, depth + 1) for each in value]
            if kind not in self._fields:  # C fills in the zeros at the end
                while items and not items[-1].strip("{0}"):
                    items.pop()
                items = items or ["{" * (len(shape) - 1) + "0" + "}" * (len(shape) - 1)]
            return _braced(items, depth)
        if kind == "kf_real":
            return literal(float(value), self._dtype)
        if kind not in self._fields:
            return str(int(value))
        items = [
            f"/* {name} */ {self.write(inner, room, value[name], depth + 1)}"
            for inner, name, room in self._fields[kind]
        ]
        return _braced(items, depth)


def _braced(items: list[str], depth: int) -> str:
    """Fill lines with the items. One that has several lines of its own stands alone."""
    indent = "    " * (depth + 1)
    room = WIDTH - len(indent) - 8  # the suffixes of float take some
    if len(whole := "{" + ", ".join(items) + "}") <= room - 12 and "\n" not in whole:
        return whole
    lines = [""]
    for item in items:
        if lines[-1] and ("\n" in lines[-1] + item or len(lines[-1] + item) > room - 2):
            lines.append("")
        lines[-1] += item + ", "
    return "{\n" + "".join(f"{indent}{line.rstrip()}\n" for line in lines) + indent[4:] + "}"
