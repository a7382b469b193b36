"""Whether to trust a run, and the command line to try next."""

import csv
import io
import os
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

from streamkf.core.spec import PARAMETERS
from streamkf.offline.recipe import AUTO
from streamkf.offline.run import LogRun
from streamkf.offline.stream import Stream
from streamkf.offline.survey import Mixture
from streamkf.offline.wording import for_the_command
from streamkf.reader.cells import listed, quoted
from streamkf.results import Diagnosis

MANY_UNUSED = 0.2  # the share of late or rejected rows beyond which a verdict on the others says too little
_HIGHER_ORDER = {"random-walk": "constant-velocity"}
_FLAGS = "--smooth", "--error-bars", "--offset", "--counter", "--gate", "--no-gate", "--correlated", "--no-correlated"
# From worst to best: the trust that a diagnosis deserves, and why.
_TRUST = (
    ("Do not rely on the estimates", "the model does not fit the readings"),
    ("Check the end of the estimates", "the readings stop before the log does"),
    ("Take the estimates as provisional", "the filter has seen too few rows"),
    ("You can use the estimates", "nothing speaks against the model, and more rows would make them better still"),
    ("You can trust the estimates", "the filter has converged, and the model fits"),
)

Changes = dict[str, str | list[str] | bool]
"""Each option's new value. A list repeats the option, True is a flag, and False takes the option out."""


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
    if mixture := run.survey.mixture():
        trust, reason = _TRUST[0][0], f"rows that differ in {listed(mixture.names)} seem to be different signals"
        advice = "They were filtered as one. Each needs a stream of its own."
    elif statuses["late"] > MANY_UNUSED * run.rows:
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
    if run.survey.clock_fault:
        yield f"The time in {listed(run.log.choice.clock)} cannot be used as it is: {run.survey.clock_fault}."
    remedies = (remedy(*pair, run) for pair in [(diagnosis, stream), *judged])
    steps = mixture and _separate(mixture, run), _use_clock(run), _use_gps(run), *remedies, *_look_closer(run, typed)
    untried = (step for step in steps if step and changed(typed, step.options) != typed)
    # A resumed filter has moved on, or will be saved over, so the same log cannot simply be run again.
    if not _has(typed, "--resume") and (step := next(untried, None)):
        yield f"Next, {step.purpose}:"
        yield "  " + shlex.join(["streamkf", "filter", *changed(typed, step.options)])


def _rank(diagnosis: Diagnosis) -> int:
    if diagnosis.verdict != "learning":
        return 4 * (diagnosis.verdict == "converged")
    return 1 if diagnosis.cause == "no readings" else 2 + diagnosis.usable


def _use_gps(run: LogRun) -> Step | None:
    if not (run.streams.chosen and (places := run.survey.position)):
        return None
    unfit: Changes = {f"--{key}": False for key in (*PARAMETERS, "sensors", "wrap", "counter")}
    return Step("to get speed and course", unfit | {"--model": "gps"} | _only(places, run))


def _use_clock(run: LogRun) -> Step | None:
    clock = run.survey.clock
    return Step("to place the rows by their stamps", {"--time": _list(clock)}) if clock else None


def _separate(mixture: Mixture, run: LogRun) -> Step:
    """A model from a file may need all its columns, and may have no table for the new streams."""
    log, clock, recipe = run.log, _use_clock(run), run.streams.recipe
    changes = clock.options if clock else {}
    free = not (recipe.settings.keys() & {"sensors", "wrap"} or log.inputs)
    free &= run.streams.chosen or all(table.keys() <= {"preset", *PARAMETERS} for table in recipe.tables)
    free &= not any(table.get("preset") == "gps" for table in recipe.tables)
    changes |= _only(mixture.measured if free else list(range(len(log.columns))), run)
    if not run.streams.chosen and all(table.get("streams", "*") != "*" for table in recipe.tables):
        changes |= {"--model": AUTO}
    return Step("to filter each by itself", changes | {"--stream-column": [*log.stream_columns, *mixture.names]})


def _only(places: list[int], run: LogRun) -> Changes:
    """Return the options that read only these of the measured columns."""
    accuracy = run.log.accuracy
    changes: Changes = {"--columns": _list(run.log.typed(places))}
    return changes | ({"--accuracy": _list([accuracy[k] for k in places])} if len(accuracy) > 1 else {})


def _list(columns: list[str]) -> str:
    names = io.StringIO()
    csv.writer(names, lineterminator="").writerow(columns)
    return names.getvalue()


def _look_closer(run: LogRun, typed: list[str]) -> Iterator[Step]:
    if not _has(typed, "--plot") and find_spec("matplotlib"):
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
        if isinstance(value, bool):
            words[place:place] = [option] * value
        else:
            words[place:place] = [
                word for each in ([value] if isinstance(value, str) else value) for word in (option, each)
            ]
    return words + files
