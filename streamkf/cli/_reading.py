"""The options with which `filter` and `send` read a log."""

import csv
import functools
from collections.abc import Callable
from typing import Any

import click


def _names(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
    """Split lists of columns as CSV does, so that a name with a comma can stand in double quotes."""
    try:
        names = tuple(name for row in csv.reader(values, skipinitialspace=True) for name in row or [""])
    except csv.Error as error:
        raise click.BadParameter(str(error)) from None
    if not all(name.strip() for name in names):
        raise click.BadParameter("a column's name is empty")
    return names


def _separator(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value or "", value)
    if value is not None and (len(value) != 1 or value in '"\r\n'):
        raise click.BadParameter(f"expected one character, 'tab' or 'space', got {value!r}")
    return value


_LIST: dict[str, Any] = {"multiple": True, "callback": _names}
_OPTIONS: dict[str, dict[str, Any]] = {
    "columns": _LIST | {"metavar": "A,B", "help": "Measured columns, by name or number from 1. [default: all numbers]"},
    "time": _LIST
    | {"metavar": "COLUMN", "help": "The column of seconds, epoch times or dates, or a list of a date's parts."},
    "inputs": _LIST | {"metavar": "A,B", "help": "Columns of control inputs."},
    "accuracy": _LIST
    | {"metavar": "COLUMN", "help": "Each reading's own standard deviation: one column, or one for each measured."},
    "regressors": _LIST
    | {"metavar": "A,B", "help": "The columns that explain the measured one, in a regression. `intercept` is ones."},
    "stream_column": {
        "multiple": True,
        "metavar": "COLUMN",
        "help": "A column that names each row's stream. May be repeated.",
    },
    "missing": {"multiple": True, "metavar": "VALUE", "help": "A value that means 'no reading'. May be repeated."},
    "time_unit": {
        "type": click.Choice(["s", "ms", "us", "ns", "min", "h", "d", "hhmmss", "hhmm"]),
        "help": "The unit of numeric times.",
    },
    "date_order": {"type": click.Choice(["dmy", "mdy", "ymd"]), "help": "How to read a date such as 01/02/2024."},
    "separator": {"callback": _separator, "metavar": "CHAR", "help": "The separator: a character, 'tab' or 'space'."},
    "decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "encoding": {"metavar": "NAME", "help": "The code page of a file that is not Unicode, such as cp1252."},
    "skip_lines": {"type": click.IntRange(0), "default": 0, "metavar": "N", "help": "Ignore the first N lines."},
}


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reader's options, as one argument `reading`, a `ReadOptions`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        from streamkf.reader import ReadOptions

        arguments["stream_column"] = tuple(filter(None, arguments["stream_column"]))
        reading = ReadOptions(**{name: arguments.pop(name) for name in _OPTIONS})
        command(reading=reading, **arguments)

    decorated: Callable[..., None] = gathered
    for name, settings in reversed(_OPTIONS.items()):
        decorated = click.option(f"--{name.replace('_', '-')}", **settings)(decorated)
    return decorated


def print_note(note: str) -> None:
    """Tell the user what the reader skipped or assumed."""
    click.echo(f"note: {note}", err=True)
