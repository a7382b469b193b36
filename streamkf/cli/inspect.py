"""`streamkf inspect`."""

from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamkf.cli._route import say

if TYPE_CHECKING:
    from streamkf.service.state.store import Saved


@click.command("inspect")
@click.argument("store", type=click.Path(path_type=Path))
@click.option("--stream", metavar="NAME", help="Only this stream.")
@click.option("--json", "as_json", is_flag=True, help="One JSON line a stream, with every figure and counter.")
def command(store: Path, stream: str | None, as_json: bool) -> None:
    """List each saved stream's gain and verdict.

    STORE is the service's state.path. It is only read, so the service may be running. A file from
    `streamkf filter --save`, or the bytes of `AdaptiveFilter.to_bytes`, will do as well.
    """
    from streamkf.cli._terminal import json_line
    from streamkf.errors import InputError

    reports = list(_reports(store, stream))
    if stream is not None and not reports:
        raise InputError(f"{store} has no stream called {stream!r}")
    if as_json:
        click.echo(b"".join(json_line(report) + b"\n" for report in reports), nl=False)
    else:
        _print_table(reports)
        for report in reports:
            if report.get("cause") and (stream is not None or report["verdict"] == "model does not fit"):
                say(f"{_name(report)}: {report['advice']}")
    if damaged := [_name(report) for report in reports if "error" in report]:
        raise InputError(f"{len(damaged)} of the saved streams cannot be read, first {damaged[0]}")


def _name(report: dict[str, Any]) -> str:
    from streamkf.support.text import printable

    return printable(report["stream"]) or "(unnamed)"


def _rows(path: Path, stream: str | None) -> Iterable["Saved"]:
    from streamkf.service.state.store import Saved, read_rows
    from streamkf.streams.saved_file import Filters, holds_filters, read

    if not holds_filters(path):
        return read_rows(path, stream)
    filters, saved_at = read(path, Filters).filters, path.stat().st_mtime
    return [Saved(name, saved_at, filters[name]) for name in sorted(filters) if stream in (None, name)]


def _reports(store: Path, stream: str | None) -> Iterator[dict[str, Any]]:
    import msgspec

    from streamkf.cli._warm_up import compile_loudly
    from streamkf.errors import SavedStateError
    from streamkf.filter import AdaptiveFilter
    from streamkf.streams.stream import describe

    compile_once = cache(compile_loudly)
    for row in _rows(store, stream):
        try:
            report = msgspec.json.decode(row.report) if row.report else {}
            if "usable" not in report:
                compile_once(say)
                report = describe(row.name, AdaptiveFilter._to_look_at(row.filter))
        except SavedStateError as error:
            report = {"stream": row.name, "error": str(error)}
        yield report | {"saved_at": row.saved_at}


def _print_table(reports: list[dict[str, Any]]) -> None:
    """One line a stream, never cut or wrapped, so that it can be searched."""
    from datetime import datetime

    from rich.cells import cell_len

    from streamkf.cli._terminal import numbers
    from streamkf.support.text import printable

    rows = [["stream", "samples", "verdict", "usable", "NIS", "radius", "saved", "gain"]]
    for report in reports:
        name, saved = _name(report), f"{datetime.fromtimestamp(report['saved_at']):%Y-%m-%d %H:%M:%S}"
        if "error" in report:
            rows.append([name, "", "unreadable", "", "", "", saved, printable(report["error"])])
        else:
            figures = numbers(report["nis"], 3), numbers(report["spectral_radius"], 4)
            usable = ": ".join(filter(None, ("yes" if report["usable"] else "no", report["cause"])))
            gain = numbers(report["gain"], 4)
            rows.append([name, str(report["samples"]), report["verdict"], usable, *figures, saved, gain])

    def size(cell: str) -> int:
        return len(cell) if cell.isascii() else cell_len(cell)

    widths = [max(map(size, column)) for column in zip(*rows, strict=True)]
    padded = ([cell + " " * (width - size(cell)) for cell, width in zip(row, widths, strict=True)] for row in rows)
    click.echo("\n".join("  ".join(cells).rstrip() for cells in padded))
