"""What a user can say about a log. The command line's options have the same names."""

from collections.abc import Callable
from dataclasses import dataclass

Notify = Callable[[str], None]
"""Told, in one line each, what the reader skipped or assumed."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """A column is given by its name or by its number, from 1. Whatever is left out is found from the log."""

    columns: tuple[str, ...] = ()
    """The measurements. By default, every column of numbers that has no other use, and is no time or row counter."""
    inputs: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    """One column, or several that hold the parts of one stamp."""
    stream_column: str | tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    time_unit: str | None = None
    date_order: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_lines: int = 0

    @property
    def stream_columns(self) -> tuple[str, ...]:
        return (self.stream_column,) if isinstance(self.stream_column, str) else self.stream_column

    @property
    def wanted(self) -> tuple[str, ...]:
        """Every column that was asked for."""
        return (*self.columns, *self.inputs, *self.time, *self.stream_columns)
