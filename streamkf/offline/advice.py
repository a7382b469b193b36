"""Whether to trust a run, and the command line to try next."""

import csv
import io
import os
import shlex
from collections import Counter
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import chain, count, islice
from pathlib import Path
from typing import NamedTuple

from streamkf.errors import InputError
from streamkf.offline.model_tables import AUTO
from streamkf.offline.run import MOST_TRIED, LogRun
from streamkf.offline.stream import Stream
from streamkf.offline.unused_columns import Mixture
from streamkf.offline.verdict.findings import MANY_UNUSED, PATTERN, Finding, Trust, Verdict
from streamkf.reader.cells import listed, quoted
from streamkf.results import Diagnosis
from streamkf.spec import PARAMETERS

_HIGHER_ORDER = {"random-walk": "constant-velocity"}
_FLAGS = "--smooth", "--error-bars", "--offset", "--counter", "--gate", "--no-gate", "--correlated", "--no-correlated"
MOST_TOLD = 5  # findings that get a sentence. The table has every column's verdict
_LEADS = {
    Trust.NONE: "Do not rely on the estimates",
    Trust.CHECK: "Check the estimates",
    Trust.PROVISIONAL: "Take the estimates as provisional",
    Trust.USABLE: "You can use the estimates",
    Trust.FULL: "You can trust the estimates",
}

Changes = dict[str, str | list[str] | bool]
"""Each option's new value. A list repeats the option, True is a flag, and False takes the option out."""


class Step(NamedTuple):
    """A change to the command line."""

    purpose: str
    options: Changes


_SMOOTH = Step("to let every estimate draw on the whole log", {"--smooth": True})
_NO_GATE = Step("if every reading is real", {"--no-gate": True, "--gate": False})


class _Found(NamedTuple):
    """A finding, and the columns of a stream that share it."""

    finding: Finding
    verdict: Verdict
    places: list[int]


def advise(run: LogRun, typed: list[str]) -> Iterator[str]:
    """Yield the lines that lead the summary. `typed` holds the command's arguments."""
    found, mixture = _gather(run), run.mixture
    verdicts, worst = list(run.verdicts.values()), found[0]
    statuses = sum((each.stream.statuses for each in verdicts), Counter[str]())
    delays = (_keep_readings(each.stream, run) for each in verdicts if _delay(each.stream))
    trust, remedies = worst.finding.trust, chain(delays, (_remedy(each, run) for each in found))
    told, offered = [], {""}
    for each in found:
        if text := _tell(each, run):
            told.append(text + f" {each.finding.offer}" * (each.finding.offer not in offered))
            offered.add(each.finding.offer)
    # The user has ruled out what is not valid, and called what is too quick an error.
    doubted = sum(each.review.doubted for each in verdicts if not each.stream.filter.options.smooth_over)
    first: Step | None = None
    if mixture:
        lead = f"{_LEADS[Trust.NONE]}: rows that differ in {listed(mixture.names)} seem to be different signals"
        told, first = ["They were filtered as one. Each needs a stream of its own."], _separate(mixture, run)
    elif statuses["late"] > MANY_UNUSED * run.rows:
        lead = f"{_LEADS[Trust.NONE]}: {statuses['late']:,} rows repeat a stamp or are out of order, and are unused"
        told, late = ["If several sensors share the log, give --stream-column."], max(verdicts, key=_late_rows)
        remedies = chain([_keep_readings(late.stream, run)], remedies)
    elif trust and doubted > MANY_UNUSED * run.rows:
        lead = f"{_LEADS[Trust.CHECK]}: {doubted:,} rows had a reading rejected as an outlier"
    elif trust and any(each.stream.slipped for each in verdicts):
        lead = f"{_LEADS[Trust.CHECK]}: the rows counted as evenly spaced, but their rate changes or they pause"
        told.insert(0, "Rates and the estimates after a pause may be wrong. Filter each steady stretch by itself.")
    else:
        lead = _lead(worst, run)
    yield f"{lead}."
    yield from told[:MOST_TOLD]
    if run.survey.clock_fault:
        yield f"The time in {listed(run.log.choice.clock)} cannot be used as it is: {run.survey.clock_fault}."
    steps = chain([first, _use_clock(run), _use_gps(run), _shut_out(found, run)], remedies, _look_closer(run, typed))
    untried = (step for step in steps if step and changed(typed, step.options) != typed)
    # A resumed filter has moved on, or will be saved over, so the same log cannot simply be run again.
    if not _has(typed, "--resume") and (step := next(untried, None)):
        yield f"Next, {step.purpose}:"
        yield "  " + shlex.join(["streamkf", "filter", *changed(typed, step.options)])


def _late_rows(verdict: Verdict) -> int:
    return verdict.stream.statuses["late"]


def _gather(run: LogRun) -> list[_Found]:
    """Return all findings, the worst first. Of equals, one that has something to say goes first."""
    found: dict[tuple[str, Trust, str, str], _Found] = {}
    for name, verdict in run.verdicts.items():
        for place, findings in enumerate(verdict.columns):
            for each in findings:
                key = name, each.trust, each.kind, each.text
                found.setdefault(key, _Found(each, verdict, [])).places.append(place)
    return sorted(found.values(), key=lambda each: (each.finding.trust, not each.finding.text))


def _lead(worst: _Found, run: LogRun) -> str:
    finding, verdict, _ = worst
    if finding.trust == Trust.FULL:  # whatever else was found is only a remark
        finding = next(each for each in verdict.columns[0] if each.kind == "end")
    names = [name for name, own in zip(run.log.columns, verdict.columns, strict=True) if own[0].trust == finding.trust]
    if finding.kind == "unused":
        return f"{_LEADS[finding.trust]}: no reading of {listed([run.log.columns[k] for k in worst.places])} was used"
    ending = finding.kind == "end" and finding.trust == Trust.CHECK
    lead = f"{'Check the end of the estimates' if ending else _LEADS[finding.trust]}: {finding.reason}"
    if (affected := sum(each.trust == finding.trust for each in run.verdicts.values())) < len(run.verdicts):
        lead += f" ({affected:,} of {len(run.verdicts):,} streams)"
    elif len(names) < len(run.log.columns) and len(run.verdicts) == 1 and finding.trust <= Trust.PROVISIONAL:
        lead += f" (only in {listed(names)})"
    if run.log.choice.clock and finding.trust >= Trust.USABLE:
        lead += ", provided that the rows are evenly spaced and oldest first"
    return lead


def _tell(found: _Found, run: LogRun) -> str:
    finding, verdict, places = found
    stream, text = verdict.stream, finding.text
    if finding.kind == "end" and verdict.diagnosis.cause == "missing dynamics" and run.streams.chosen:
        more = "try --model identify, or a TOML file" if not run.streams.identified else "give --model a TOML file"
        best = "the presets" if stream.spec and stream.spec.ready else "the linear models that the log gave"
        text = text and text.partition(". ")[0] + f". That was the best of {best}, so {more}."
    where = [f"stream {quoted(stream.name)}"] * bool(stream.name)
    if finding.kind != "end" and len(places) < len(run.log.columns):
        where.append(f"column{'s' * (len(places) > 1)} {listed([run.log.columns[k] for k in places])}")
    return f"In {', '.join(where)}: {text}" if where and text else text


def _remedy(found: _Found, run: LogRun) -> Step | None:
    """Return the change that a finding calls for, if an option can make it."""
    finding, verdict, places = found
    stream, options = verdict.stream, verdict.stream.filter.options
    smooth, no_gate = None if run.smoothed else _SMOOTH, None if options.gate is False else _NO_GATE
    if finding.kind == "end":
        return remedy(verdict.diagnosis, stream, run) if finding.text or finding.trust == Trust.PROVISIONAL else None
    if finding.kind == "late":
        return _keep_readings(stream, run)
    if finding.kind == "gyro" and stream.spec and stream.spec.B is None:
        changes = _apart(places, run)
        gain: Changes = {"--input-gain": f"{finding.gain:g}"}
        return None if changes is None else Step("to make the gyro agree with the angle", changes | gain)
    if finding.kind == "lasting":
        return _correlate("for steadier rates", verdict, places, run)
    if finding.kind in ("copy", "pattern") and verdict.review.tallies[places[0]].pattern > PATTERN:
        return _other_model(stream, run)
    if finding.trust > Trust.CHECK or (options.smooth_over and finding.kind != "gap"):
        return None
    if finding.kind == "held":  # without the gate, glitches would pass too
        return (smooth if any(tally.glitches for tally in verdict.review.tallies) else no_gate) or smooth or no_gate
    if finding.kind == "trailed" and stream.correlated and not verdict.review.gyros:
        return Step("if those changes are real", {"--no-correlated": True, "--correlated": False})
    if finding.kind == "trailed":
        return smooth or _other_model(stream, run)
    return no_gate if finding.kind == "dropped" else smooth if finding.kind == "gap" else None


def remedy(diagnosis: Diagnosis, stream: Stream, run: LogRun) -> Step | None:
    """Return the change that the filter's own diagnosis calls for, if an option can make it."""
    cause, verdict = diagnosis.cause, run.verdicts[stream.name]
    places = sorted(verdict.blamed)
    if cause == "dropped readings":
        return _keep_readings(stream, run)
    if cause == "correlated error":
        return _correlate("if the signal is smoother than the estimates", verdict, places, run)
    if cause == "too few samples" and not diagnosis.usable and not run.smoothed:
        return _SMOOTH
    if cause not in ("missing dynamics", "noise too small", "uneven times"):
        return None
    if step := _other_model(stream, run):
        return step
    # A pattern that --correlated does not help to forecast is no error of the sensor.
    outcomes, tallies = verdict.review.with_correlated, verdict.review.tallies
    may_last = not outcomes or all(outcomes[k].gains or not tallies[k].pattern > PATTERN for k in places)
    unsaid = stream.filter.options.correlated is None and not stream.correlated and stream.filter.learn
    if cause != "uneven times" and may_last and unsaid:
        return _correlate("in case the pattern is the sensor's own lasting error", verdict, places, run)
    good = [k for k in range(len(tallies)) if k not in places]
    changes = _apart(good, run) if good else None
    return Step("to keep only the columns that the model fits", changes) if changes and not verdict.trust else None


def _delay(stream: Stream) -> float | None:
    """Return the --max-delay that a late column needs, if it is more than was given."""
    late = stream.latest.get("late_channel")
    return late.value if late and (late.value or 0) > (stream.filter.options.max_delay or 0) else None


def _keep_readings(stream: Stream, run: LogRun) -> Step | None:
    if delay := _delay(stream):
        return Step("to use the readings that come late", {"--max-delay": f"{delay:g}"})
    if stream.statuses["late"] > stream.statuses["outlier"]:
        return None if run.smoothed else Step("to put the rows in time order", {"--smooth": True})
    return None if stream.filter.options.gate is False else _NO_GATE


def _other_model(stream: Stream, run: LogRun) -> Step | None:
    model, higher = stream.filter.model, _HIGHER_ORDER.get(str(stream.spec and stream.spec.preset))
    if model.p or model._traits.gps or model._traits.regression or run.log.regressors or run.streams.chosen:
        return None
    purpose = "to try a model of higher order" if higher else "to have a model chosen from the log"
    return Step(purpose, {"--model": higher or AUTO, **{f"--{key}": False for key in PARAMETERS}})


def _correlate(purpose: str, verdict: Verdict, places: list[int], run: LogRun) -> Step | None:
    """The option holds for every column, so it is advised without those that would lose by it."""
    trials = [each.review.with_correlated for each in islice(run.verdicts.values(), MOST_TRIED)]
    losers = {k for outcomes in trials for k, outcome in enumerate(outcomes) if outcome.loses}
    untried = len(run.log.columns) > 1 and not verdict.review.with_correlated
    kept = places if untried else [k for k in range(len(run.log.columns)) if k not in losers]
    changes = _apart(kept, run) if set(places) & set(kept) else None
    purpose += ", without the columns that could lose by it" * bool(changes)
    return None if changes is None else Step(purpose, changes | {"--correlated": True, "--no-correlated": False})


def _apart(places: list[int], run: LogRun) -> Changes | None:
    """Return the options that filter these columns without the others, if the model allows that."""
    log = run.log
    if len(places) == len(log.columns):
        return {}
    if not _separable(run) or len(log.inputs) not in (0, len(log.columns)):
        return None
    inputs: Changes = {"--inputs": _list([log.inputs[k] for k in places])} if log.inputs else {}
    return _only(places, run) | inputs


def _separable(run: LogRun) -> bool:
    """Say whether the model takes any number of columns. One from a file may need them all."""
    recipe = run.streams.recipe
    presets = all(table.keys() <= {"preset", *PARAMETERS} and table.get("preset") != "gps" for table in recipe.tables)
    wrap, valid = recipe.settings.get("wrap"), recipe.settings.get("valid") or [None]
    listed_apart = isinstance(wrap, list) or isinstance(valid[0], list)
    chosen = run.streams.chosen and not run.log.inputs
    return (chosen or presets) and not listed_apart and "sensors" not in recipe.settings


def _shut_out(found: list[_Found], run: LogRun) -> Step | None:
    """The option holds for every stream, so it is advised only where there is one."""
    ranges = {k: each.finding.valid for each in found if each.finding.kind == "stand-in" for k in each.places}
    if not ranges or len(run.verdicts) > 1:
        return None
    ends = [ranges.get(k, (None, None)) for k in range(len(run.log.columns))]
    valid = ",".join(":".join("" if end is None else f"{end:.15g}" for end in each) for each in ends)
    return Step("if those readings are impossible", {"--valid": valid})


def _use_gps(run: LogRun) -> Step | None:
    if run.log.inputs or not (run.streams.chosen and (places := run.survey.position)):
        return None
    unfit: Changes = {f"--{key}": False for key in (*PARAMETERS, "sensors", "wrap", "counter", "valid")}
    return Step("to get speed and course", unfit | {"--model": "gps"} | _only(places, run))


def _may_be_timed(run: LogRun) -> bool:
    """Say whether the stamps' period suits the model. A cycle that was stated in rows may be too quick for it."""
    for stream in () if run.streams.chosen else run.streams.live.values():
        try:
            if stream.spec and not stream.period_given and run.survey.interval:
                stream.spec.model(run.survey.interval, 1)
        except InputError:
            return False
        break
    return True


def _use_clock(run: LogRun) -> Step | None:
    clock = run.survey.clock if _may_be_timed(run) else []
    return Step("to place the rows by their stamps", {"--time": _list(clock)}) if clock else None


def _separate(mixture: Mixture, run: LogRun) -> Step | None:
    """A model from a file may have no table for the new streams, or need the column that names them."""
    log, clock, recipe = run.log, _use_clock(run), run.streams.recipe
    changes = clock.options if clock else {}
    free = _separable(run) and not log.inputs
    places = mixture.measured if free else list(range(len(log.columns)))
    if set(mixture.names) & set(log.typed(places)):
        return None
    changes |= _only(places, run)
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
