"""Whether to trust a run, and the command line to try next."""

import csv
import io
import os
import shlex
from collections import Counter
from collections.abc import Iterator
from itertools import chain, count
from pathlib import Path
from typing import Literal, NamedTuple

from streamkf.offline.roster import Stream
from streamkf.offline.run import LogRun
from streamkf.results import Diagnosis

MANY_UNUSED = 0.2  # the share of late or rejected rows beyond which a verdict on the others says too little
_HIGHER_ORDER = {"random-walk": "constant-velocity", "constant-velocity": "constant-acceleration"}
# From worst to best: the trust that a verdict deserves, and why.
_TRUST = {
    "model does not fit": ("Do not rely on the estimates", "the model does not fit the readings"),
    "learning": ("Take the estimates as provisional", "the filter is still learning, and needs more rows"),
    "converged": ("You can trust the estimates", "the filter has converged, and the model fits"),
}


class Step(NamedTuple):
    """A change to the command line: each option's new value, or True for a flag."""

    purpose: str
    options: dict[str, str | Literal[True]]


def remedy(diagnosis: Diagnosis, stream: Stream) -> Step | None:
    """Return the change that a diagnosis calls for, if an option can make it."""
    higher = _HIGHER_ORDER.get(stream.preset or "")
    if diagnosis.verdict == "model does not fit" and higher and not stream.filter.model.p:
        return Step("to try a model of higher order", {"--model": higher})
    return None


def advise(run: LogRun, typed: list[str]) -> Iterator[str]:
    """Yield the lines that lead the summary. `typed` holds the command's arguments."""
    streams = list(run.streams.live.values())
    verdicts = [stream.filter.diagnose().verdict for stream in streams]
    worst = next(verdict for verdict in _TRUST if verdict in verdicts)
    trust, reason = _TRUST[worst]
    if (affected := verdicts.count(worst)) < len(streams):
        reason += f" ({affected:,} of {len(streams):,} streams)"
    statuses = sum((stream.statuses for stream in streams), Counter[str]())
    if statuses["late"] > MANY_UNUSED * run.rows:
        yield f"Do not rely on the estimates: {statuses['late']:,} rows came too soon or out of order, and are unused."
        yield "Give --stream-column if sensors share the log, or --dt if its rate changes. Else sort it by time."
        return
    if statuses["outlier"] > MANY_UNUSED * run.rows and worst != "model does not fit":
        trust, reason = "Check the estimates", f"{statuses['outlier']:,} rows had a reading rejected as an outlier"
    elif run.log.choice.clock and worst == "converged":
        reason += ", provided that the rows are evenly spaced and oldest first"
    yield f"{trust}: {reason}."
    stream = streams[verdicts.index(worst)]
    steps = _use_clock(run), remedy(stream.filter.diagnose(), stream), *_look_closer(run, typed)
    # A resumed filter has moved on, or will be saved over, so the same log cannot simply be run again.
    if not _has(typed, "--resume") and (step := next(filter(None, steps), None)):
        yield f"Next, {step.purpose}:"
        yield "  " + shlex.join(["streamkf", "filter", *changed(typed, step.options)])


def _use_clock(run: LogRun) -> Step | None:
    if not run.log.choice.clock:
        return None
    names = io.StringIO()
    csv.writer(names, lineterminator="").writerow(run.log.choice.clock)
    return Step("to place the rows by their stamps", {"--time": names.getvalue()})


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


def changed(typed: list[str], options: dict[str, str | Literal[True]]) -> list[str]:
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
                del words[index : index + 1 + (words[index] == option and value is not True)]
        words[place:place] = [option, value] if isinstance(value, str) else [option]
    return words + files
