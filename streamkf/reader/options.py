"""What a user can say about a log. The command line's options have the same names."""

from collections.abc import Callable
from dataclasses import dataclass

NO_COLUMN, INTERCEPT = "-", "intercept"

Notify = Callable[[str], None]
"""Told, in one line each, what the reader skipped or assumed."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """A column is given by its name or by its number, from 1. Whatever is left out is found from the log."""

    columns: tuple[str, ...] = ()
    """The measurements. By default, every column of numbers that has no other use, and is no time or row counter."""
    inputs: tuple[str, ...] = ()
    accuracy: tuple[str, ...] = ()
    """The readings' own standard deviations: one column for all, or one for each, where `NO_COLUMN` is none."""
    regressors: tuple[str, ...] = ()
    """The row of H that goes with each reading. `INTERCEPT` is a column of ones."""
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
        extras = [name for name in self.accuracy if name != NO_COLUMN] + [n for n in self.regressors if n != INTERCEPT]
        return (*self.columns, *self.inputs, *extras, *self.time, *self.stream_columns)
