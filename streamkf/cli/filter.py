"""`streamkf filter`: filter a log."""

import dataclasses
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamkf.cli._modelling import make_recipe, model_file, model_options
from streamkf.cli._progress import progress
from streamkf.cli._reading import print_note, reading_options
from streamkf.errors import InputError
from streamkf.support.files import Replacement, require_apart, writing

if TYPE_CHECKING:
    from streamkf.offline.run import LogRun
    from streamkf.offline.saved import SavedRun
    from streamkf.offline.stream_table import Plan
    from streamkf.reader import ReadOptions
    from streamkf.reader.lines import Lines

MOST_UNNAMED = 16  # columns filtered without --columns: the gain has n·m entries, so more is seldom meant
SAME_STROKE = 0.5  # seconds: Ctrl-C reaches a pipe's writer too, so the pipe may end just before the signal comes


class _Remembering(click.Command):
    """Keeps its arguments as they were typed, for the summary to suggest a change to them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = list(args)
        return super().parse_args(ctx, args)


@click.command("filter", cls=_Remembering)
@click.argument("file", default="-")
@model_options
@click.option("--smooth", is_flag=True, help="Learn from the whole log, and let each estimate draw on later rows too.")
@click.option("-o", "--output", metavar="OUT.csv", default="-", help="Write the estimates here. [default: stdout]")
@click.option("--plot", metavar="OUT.png", help="Draw the result, as PNG, SVG or PDF.")
@click.option("--error-bars", is_flag=True, help="Add each state's standard deviation.")
@click.option("--show-gain", is_flag=True, help="Add the gain and the process noise to the summary.")
@click.option("--save", metavar="FILE", help="Save the filters at the end, for --resume and export-c.")
@click.option("--resume", metavar="FILE", help="Go on from saved filters. The model then need not be given.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or the file of a zip archive.")
@reading_options
def command(
    file: str,
    reading: "ReadOptions",
    output: str,
    plot: str | None,
    save: str | None,
    sheet: str | None,
    show_gain: bool,
    **choices: Any,
) -> None:
    """Filter a log: CSV, TSV, JSON lines, Excel, Parquet, GPX, TCX or NMEA, plain or compressed.

    FILE is a path, or - for standard input. There is one row of estimates for each data row, and a summary on
    standard error at the end.

    \b
        streamkf filter log.csv --time t --smooth -o out.csv --plot out.png
        streamkf filter track.csv --model constant-velocity --columns x,y --time t -o out.csv --plot out.png
    """
    from streamkf.cli._warm_up import compile_loudly
    from streamkf.offline.plot_data import Traces
    from streamkf.offline.position_columns import keep_position
    from streamkf.offline.run import LogRun
    from streamkf.offline.summary import summarise
    from streamkf.reader import LogReader
    from streamkf.reader.lines import Lines

    plan = _plan(reading, **choices)
    outputs = {"--output": _descriptor(sys.stdout) if output == "-" else output, "--plot": plot}
    inputs = {"the log": _descriptor(sys.stdin) if file == "-" else file, "--model": model_file(choices["model"])}
    require_apart(outputs | {"--save": save}, inputs)
    require_apart(outputs, {"--resume": choices["resume"]})
    render, traces = (_renderer(plot), Traces()) if plot else (None, None)
    reading = _as_saved(reading, plan.resumed)
    if file == "-" and sys.stdin.isatty():
        print_note("reading rows from the keyboard, since no FILE was given")

    notify = cache(print_note)  # says each thing once
    with ExitStack() as stack:
        opened = stack.enter_context(_stopping())
        # Outputs open first, so that a wrong path shows before the work. They close last to first, so the saved
        # filters never get ahead of the estimates.
        save_file, plot_file = (stack.enter_context(Replacement(path)) if path else None for path in (save, plot))
        csv_file = None if output == "-" else stack.enter_context(Replacement(output))
        log = stack.enter_context(LogReader(Lines(file, reading.encoding, sheet), reading, notify, by_track=True))
        if plan.recipe.tables and all(table.get("preset") == "gps" for table in plan.recipe.tables):
            keep_position(log, named=bool(reading.columns))
        if not reading.columns and len(log.columns) > MOST_UNNAMED:
            raise InputError(f"{log.lines.name} has {len(log.columns)} columns of numbers. Choose with --columns")
        run = LogRun(log, plan, notify, traces)
        compile_loudly(lambda text: click.echo(text, err=True), smoother=plan.smooth)
        opened.append(log.lines)
        try:
            if not _write_estimates(run, csv_file, go_on_unread=bool(save or plot)):
                return
            if save_file:
                save_file.write(run.streams.to_bytes())
            if plot_file and render:
                plot_file.write(render(run, traces))
            summary = summarise(run, click.get_current_context().meta["typed"], show_gain)
        except MemoryError:
            count = len(run.streams.live)
            run.streams.live.clear()  # which leaves room to say so
            run.reviews.clear()
            cure = "Leave out --smooth, or filter" if plan.smooth else "Filter"
            raise InputError(f"memory ran out, with {count:,} stream(s) so far. {cure} the log in parts") from None
    click.echo(summary, err=True)


def _plan(
    reading: "ReadOptions", resume: str | None, dt: float | None, error_bars: bool, smooth: bool, **rest: Any
) -> "Plan":
    from streamkf.offline import saved
    from streamkf.offline.stream_table import Plan

    if smooth and resume:
        raise InputError("--smooth learns from the whole log, so it cannot --resume. Give it the logs joined into one")
    resumed = saved.load(resume) if resume else saved.SavedRun({})
    return Plan(
        make_recipe(reading, resumed if resume else None, **rest), dt, error_bars, resumed, resume or "", smooth
    )


def _as_saved(reading: "ReadOptions", run: "SavedRun") -> "ReadOptions":
    """Return the options with the columns of a resumed run, where they name none."""
    kinds = "accuracy", "regressors", *(() if reading.columns else ("columns", "inputs"))
    stated: dict[str, Any] = {kind: getattr(reading, kind) or tuple(getattr(run, kind)) for kind in kinds}
    return dataclasses.replace(reading, **stated)


def _descriptor(stream: Any) -> int | None:
    with suppress(OSError, ValueError):
        return int(stream.fileno())
    return None


def _renderer(path: str) -> Callable[..., bytes]:
    try:
        from streamkf.offline import plot
    except ModuleNotFoundError as error:
        raise InputError(f"--plot needs {error.name}: install streamkf's `plot` extra, or matplotlib itself") from None
    format = Path(path).suffix[1:].lower() or "png"
    if format not in plot.formats():
        raise InputError(f"--plot cannot draw a .{format} file. It can draw {', '.join(plot.formats())}")
    return lambda run, traces: plot.render(run, traces, format)


@contextmanager
def _stopping() -> Iterator[list["Lines"]]:
    """A pipe may never end, so a signal ends one that is in the list and open. Any other signal abandons the run."""
    opened: list[Lines] = []

    def on_signal(number: int, frame: object) -> None:
        if not opened or not opened[0].live or opened[0].stopped or time.monotonic() - opened[0].ended_at > SAME_STROKE:
            raise KeyboardInterrupt
        opened[0].stop()
        with suppress(OSError, RuntimeError):  # the signal may have come in the middle of another write
            print_note("finishing the rows read so far. Interrupt again to abandon them")

    before = {}
    with suppress(ValueError):  # only the main thread can take signals
        before = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield opened
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _write_estimates(run: "LogRun", file: Replacement | None, go_on_unread: bool) -> bool:
    """Write the CSV. Return False if whoever read it has left, as `head` does, and nothing else was asked for."""
    lines, read = run.log.lines, True
    try:
        size = None if run.smoothed else lines.size  # reading is the smallest part of smoothing
        with progress(size, shown=file is not None or not sys.stdout.isatty()) as advance:
            for data in run:
                try:
                    if read:
                        file.write(data) if file else _print(data)
                except BrokenPipeError:
                    read = False
                    if not go_on_unread:
                        break
                advance(lines.position, run.rows)
    except BaseException:
        if file and file.draft and lines.live and run.rows:  # a pipe cannot be read again
            file.precious = True
            print_note(f"the estimates so far are in {file.draft}")
        raise
    return read or go_on_unread


def _print(data: bytes) -> None:
    with writing("standard output"):
        try:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        except OSError:
            # Python flushes once more as it exits, and would complain again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise
