"""Whether to trust a run, and the command line to try next."""

import csv
import io
import os
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

from streamkf.core.spec import PARAMETERS
from streamkf.offline.places import find_position
from streamkf.offline.recipe import AUTO
from streamkf.offline.run import LogRun
from streamkf.offline.stream import Stream
from streamkf.offline.wording import for_the_command
from streamkf.reader.cells import listed, quoted
from streamkf.results import Diagnosis

MANY_UNUSED = 0.2  # the share of late or rejected rows beyond which a verdict on the others says too little
_HIGHER_ORDER = {"random-walk": "constant-velocity"}
_FLAGS = "--smooth", "--error-bars", "--offset", "--gate", "--no-gate", "--correlated", "--no-correlated"
# From worst to best: the trust that a diagnosis deserves, and why.
_TRUST = (
    ("Do not rely on the estimates", "the model does not fit the readings"),
    ("Check the end of the estimates", "the readings stop before the log does"),
    ("Take the estimates as provisional", "the filter has seen too few rows"),
    ("You can use the estimates", "nothing speaks against the model, and more rows would make them better still"),
    ("You can trust the estimates", "the filter has converged, and the model fits"),
)

Changes = dict[str, str | bool]
"""Each option's new value. True is a flag, and False takes the option out."""


class Step(NamedTuple):
    """A change to the command line."""

    purpose: str
    options: Changes


def remedy(diagnosis: Diagnosis, stream: Stream, run: LogRun) -> Step | None:
    """Return the change that a stream's trouble calls for, if an option can make it."""
    cause, filter = diagnosis.cause, stream.filter
    if (late := stream.latest.get("late_channel")) and (late.value or 0) > (filter.options.max_delay or 0):
        return Step("to use the readings that come late", {"--max-delay": f"{late.value:g}"})
    if cause == "dropped readings" and stream.statuses["late"] > stream.statuses["outlier"]:
        return None if run.smoothed else Step("to put the rows in time order", {"--smooth": True})
    if cause == "dropped readings" and filter.options.gate is not False:
        return Step("if every reading is real", {"--no-gate": True, "--gate": False})
    if cause == "correlated error":
        return Step("if the signal is smoother than the estimates", {"--correlated": True, "--no-correlated": False})
    if cause == "too few samples" and not diagnosis.usable and not run.smoothed:
        return Step("to let every estimate draw on the whole log", {"--smooth": True})
    if cause in ("missing dynamics", "noise too small", "uneven times"):
        traits, higher = filter.model._traits, _HIGHER_ORDER.get(str(stream.spec and stream.spec.preset))
        if not (filter.model.p or traits.gps or traits.regression or run.log.regressors or run.streams.chosen):
            purpose = "to try a model of higher order" if higher else "to have a model chosen from the log"
            return Step(purpose, {"--model": higher or AUTO, **{f"--{key}": False for key in PARAMETERS}})
        if cause != "uneven times" and filter.options.correlated is None and not traits.correlated and filter.learn:
            return Step("in case the pattern is the sensor's own lasting error", {"--correlated": True})
    return None


def advise(run: LogRun, typed: list[str]) -> Iterator[str]:
    """Yield the lines that lead the summary. `typed` holds the command's arguments."""
    judged = [(stream.filter.diagnose(), stream) for stream in run.streams.live.values()]
    ranks = [_rank(diagnosis) for diagnosis, _ in judged]
    # Of the worst, take one that has something to say.
    diagnosis, stream = min(judged, key=lambda pair: (_rank(pair[0]), pair[0].cause in (None, "too few samples")))
    (trust, reason), advice = _TRUST[worst := min(ranks)], for_the_command(diagnosis.advice, stream, run.log.columns)
    if (affected := ranks.count(worst)) < len(judged):
        reason += f" ({affected:,} of {len(judged):,} streams)"
    if diagnosis.cause in (None, "too few samples"):
        advice = ""
    elif stream.name:
        advice = f"In stream {quoted(stream.name)}: {advice}"
    statuses = sum((each.statuses for _, each in judged), Counter[str]())
    if statuses["late"] > MANY_UNUSED * run.rows:
        trust, reason = _TRUST[0][0], f"{statuses['late']:,} rows repeat a stamp or are out of order, and are unused"
        advice = "If several sensors share the log, give --stream-column."
        diagnosis, stream = max(judged, key=lambda pair: pair[1].statuses["late"])
        diagnosis = replace(diagnosis, cause="dropped readings")
    elif worst and statuses["outlier"] > MANY_UNUSED * run.rows:
        trust, reason = "Check the estimates", f"{statuses['outlier']:,} rows had a reading rejected as an outlier"
    elif worst and any(each.slipped for _, each in judged):
        trust, reason = "Check the estimates", "the rows counted as evenly spaced, but their rate changes or they pause"
        advice = "Rates and the estimates after a pause may be wrong. Filter each steady stretch by itself."
    elif worst > 2 and not run.log.stream_columns and (unused := stream.unused(run.log.columns)):
        trust, reason = "Check the estimates", f"no reading of {listed(unused)} was used"
    elif run.log.choice.clock and diagnosis.usable:
        reason += ", provided that the rows are evenly spaced and oldest first"
    yield f"{trust}: {reason}."
    yield from [advice] if advice else []
    remedies = (remedy(*pair, run) for pair in [(diagnosis, stream), *judged])
    steps = _use_clock(run), _use_gps(run), *remedies, *_look_closer(run, typed)
    # A resumed filter has moved on, or will be saved over, so the same log cannot simply be run again.
    if not _has(typed, "--resume") and (step := next(filter(None, steps), None)):
        yield f"Next, {step.purpose}:"
        yield "  " + shlex.join(["streamkf", "filter", *changed(typed, step.options)])


def _rank(diagnosis: Diagnosis) -> int:
    if diagnosis.verdict != "learning":
        return 4 * (diagnosis.verdict == "converged")
    return 1 if diagnosis.cause == "no readings" else 2 + diagnosis.usable


def _use_gps(run: LogRun) -> Step | None:
    if not (run.streams.chosen and (places := find_position(run.log.columns))):
        return None
    return Step("to get speed and course", {"--model": "gps", "--columns": _list([run.log.columns[k] for k in places])})


def _use_clock(run: LogRun) -> Step | None:
    clock = run.log.choice.clock
    return Step("to place the rows by their stamps", {"--time": _list(clock)}) if clock else None


def _list(columns: list[str]) -> str:
    names = io.StringIO()
    csv.writer(names, lineterminator="").writerow(columns)
    return names.getvalue()


def _look_closer(run: LogRun, typed: list[str]) -> Iterator[Step]:
    if not _has(typed, "--plot"):
        stem = Path(run.log.lines.name).stem if run.log.lines.size else "estimates"
        names = (f"{stem}{suffix}.png" for suffix in chain([""], (f"-{k}" for k in count(2))))
        free = next(name for name in names if not os.path.lexists(name) and name not in typed)
        yield Step("to see them against the readings", {"--plot": free})
    if not run.streams.error_bars:
        yield Step("to see how far off each may be", {"--error-bars": True})


def _has(typed: list[str], option: str) -> bool:
    return any(word.partition("=")[0] == option for word in typed)


def changed(typed: list[str], options: Changes) -> list[str]:
    """Return the arguments with these options set.

    >>> changed(["log.csv", "--model=a", "-o", "out.csv"], {"--model": "b", "--error-bars": True})
    ['log.csv', '--model', 'b', '-o', 'out.csv', '--error-bars']
    """
    end = typed.index("--") if "--" in typed else len(typed)
    words, files = typed[:end], typed[end:]
    for option, value in options.items():
        place = len(words)
        for index in reversed(range(len(words))):
            if _has(words[index : index + 1], option):
                place = index
                del words[index : index + 1 + (words[index] == option and option not in _FLAGS)]
        words[place:place] = [option, value] if isinstance(value, str) else [option] * value
    return words + files
