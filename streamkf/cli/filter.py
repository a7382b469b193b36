"""`streamkf filter`: filter a log."""

import dataclasses
import math
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamkf.cli._progress import progress
from streamkf.cli._reading import print_note, reading_options
from streamkf.errors import InputError
from streamkf.support.files import Replacement, require_apart, writing

if TYPE_CHECKING:
    from streamkf.offline.recipe import Recipe
    from streamkf.offline.roster import Plan
    from streamkf.offline.run import LogRun
    from streamkf.reader import ReadOptions
    from streamkf.reader.lines import Lines

MOST_UNNAMED = 16  # columns filtered without --columns: the gain has n·m entries, so more is seldom meant


def _finite(ctx: click.Context, param: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter(f"expected a finite number, got {value}")
    return value


_POSITIVE: dict[str, Any] = {"type": click.FloatRange(0, min_open=True), "callback": _finite}


class _Remembering(click.Command):
    """Keeps its arguments as they were typed, for the summary to suggest a change to them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = list(args)
        return super().parse_args(ctx, args)


@click.command("filter", cls=_Remembering)
@click.argument("file", default="-")
@click.option(
    "--model",
    metavar="PRESET|FILE",
    help="random-walk, constant-velocity, constant-acceleration, oscillator, or a TOML file.",
)
@click.option("-o", "--output", metavar="OUT.csv", default="-", help="Write the estimates here. [default: stdout]")
@click.option("--plot", metavar="OUT.png", help="Draw the result, as PNG, SVG or PDF.")
@click.option("--error-bars", is_flag=True, help="Add each state's standard deviation.")
@click.option("--save", metavar="FILE", help="Save the filters at the end, for --resume and export-c.")
@click.option("--resume", metavar="FILE", help="Go on from saved filters. The model then need not be given.")
@click.option("--dt", metavar="SECONDS", **_POSITIVE, help="The period. [default: from --time, or 1]")
@click.option("--frequency", metavar="HZ", **_POSITIVE, help="The oscillator's natural frequency.")
@click.option("--damping", type=float, metavar="RATIO", callback=_finite, help="The oscillator's damping ratio.")
@click.option("--offset", is_flag=True, default=None, help="The oscillator swings around an unknown level.")
@click.option(
    "--input-gain",
    type=float,
    metavar="G",
    callback=_finite,
    help="With a preset, each input times G drives its column: under constant-velocity, it is the acceleration.",
)
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or the file of a zip archive.")
@reading_options
def command(
    file: str,
    reading: "ReadOptions",
    output: str,
    plot: str | None,
    save: str | None,
    sheet: str | None,
    **choices: Any,
) -> None:
    """Filter a log: CSV, TSV, JSON lines, Excel, Parquet, GPX or NMEA, plain or compressed.

    FILE is a path, or - for standard input. There is one row of estimates for each data row, and a summary on
    standard error at the end.

    \b
        streamkf filter track.csv --model constant-velocity --columns x,y --time t -o out.csv --plot out.png
    """
    from streamkf.filter import kernels_cached
    from streamkf.offline.run import LogRun
    from streamkf.offline.summary import summarise
    from streamkf.offline.trace import Traces
    from streamkf.reader import LogReader
    from streamkf.reader.lines import Lines

    plan = _plan(**choices)
    outputs = {"--output": _descriptor(sys.stdout) if output == "-" else output, "--plot": plot}
    inputs = {"the log": _descriptor(sys.stdin) if file == "-" else file, "--model": _model_file(choices["model"])}
    require_apart(outputs | {"--save": save}, inputs)
    require_apart(outputs, {"--resume": choices["resume"]})
    render, traces = (_renderer(plot), Traces()) if plot else (None, None)
    if not reading.columns:
        saved = plan.resumed
        reading = dataclasses.replace(
            reading, columns=tuple(saved.columns), inputs=reading.inputs or tuple(saved.inputs)
        )
    if file == "-" and sys.stdin.isatty():
        print_note("reading rows from the keyboard, since no FILE was given")

    notify = cache(print_note)  # says each thing once
    with ExitStack() as stack:
        opened = stack.enter_context(_stopping())
        # Outputs open first, so that a wrong path shows before the work. They close last to first, so the saved
        # filters never get ahead of the estimates.
        save_file, plot_file = (stack.enter_context(Replacement(path)) if path else None for path in (save, plot))
        csv_file = None if output == "-" else stack.enter_context(Replacement(output))
        log = stack.enter_context(LogReader(Lines(file, reading.encoding, sheet), reading, notify))
        if not reading.columns and len(log.columns) > MOST_UNNAMED:
            raise InputError(f"{log.lines.name} has {len(log.columns)} columns of numbers. Choose with --columns")
        opened.append(log.lines)
        if not kernels_cached():
            click.echo("compiling the filter, which happens once and takes about half a minute", err=True)
        run = LogRun(log, plan, notify, traces)
        if not _write_estimates(run, csv_file, go_on_unread=bool(save or plot)):
            return
        if save_file:
            save_file.write(run.streams.to_bytes())
        if plot_file and render:
            plot_file.write(render(run, traces))
        summary = summarise(run, click.get_current_context().meta["typed"])
    click.echo(summary, err=True)


def _plan(model: str | None, resume: str | None, dt: float | None, error_bars: bool, **rest: Any) -> "Plan":
    from streamkf.offline import saved
    from streamkf.offline.roster import Plan

    if not model and not resume:
        raise click.UsageError("Missing option '--model'. For a position, try --model constant-velocity.")
    resumed = saved.load(resume) if resume else saved.SavedRun({})
    return Plan(_recipe(model, **rest), dt, error_bars, resumed, resume or "")


def _recipe(model: str | None, input_gain: float | None, **oscillator: Any) -> "Recipe | None":
    from streamkf.offline.recipe import PRESETS, Recipe

    given = {key: value for key, value in oscillator.items() if value is not None}
    if given and _preset(model) != "oscillator":
        raise InputError(f"--{next(iter(given))} is for --model oscillator")
    if not model:
        if input_gain is not None:
            raise InputError("--input-gain needs --model")
        return None
    if _preset(model) == "oscillator" and "frequency" not in given:
        raise InputError("--model oscillator needs --frequency, in hertz")
    if _preset(model):
        return Recipe([{"preset": _preset(model), **given}], input_gain)
    if not os.path.exists(model):
        raise InputError(f"--model {model!r} is neither a file nor a preset: {', '.join(PRESETS)}")
    return Recipe.from_file(model, input_gain)


def _preset(model: str | None) -> str | None:
    from streamkf.offline.recipe import PRESETS

    name = (model or "").lower().replace("_", "-")
    return name if name in PRESETS else None


def _model_file(model: str | None) -> str | None:
    return None if _preset(model) else model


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
    """A pipe may never end, so once one is in the list, a signal ends it. Otherwise a signal abandons the run."""
    opened: list[Lines] = []

    def on_signal(number: int, frame: object) -> None:
        if not opened or not opened[0].live or opened[0].stopped:
            raise KeyboardInterrupt
        opened[0].stop()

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
        with progress(lines.size, shown=file is not None or not sys.stdout.isatty()) as advance:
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
