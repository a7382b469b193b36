"""What speaks against each column of a stream, in a user's words."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from enum import IntEnum
from typing import NamedTuple

from streamkf import gps
from streamkf.core.structure import blocks
from streamkf.offline.stream import Stream
from streamkf.offline.verdict.gyro import GyroCheck
from streamkf.offline.verdict.review import Review
from streamkf.offline.verdict.tally import FAR, Kind, Run, Tally
from streamkf.offline.wording import duration, for_the_command
from streamkf.reader import LogReader
from streamkf.reader.times import EPOCH_SECONDS
from streamkf.results import Diagnosis

DEPARTURE = 1.6  # deviations from the readings, at which an estimate is clearly worse than they are
LONG_RUN = 10  # readings in a row, which are no glitch
VAST = 1e4  # squared deviations, summed over a run, that are too many even for error that lasts
SETTLED = 10  # times --smooth-over, in which even the largest change has been followed
MOSTLY = 0.5  # the share of readings outside --valid that casts doubt on the range
MANY_UNUSED = 0.2  # the share of late or rejected rows beyond which a verdict on the others says too little
MUCH = 0.05, 0.25  # shares of a column's readings that call for a check, and that are too many
COPY = 0.95  # the share of the noise that is left, beyond which the estimate is the reading
FOLLOWED = 0.5  # the same, from which a live estimate goes with whatever the readings do
CLOSE = 0.8  # deviations from the readings, within which a smoothed one does
PATTERN = 0.5
FEWEST_JUDGED = 100  # readings for a word on the noise that is removed
METRES = math.radians(gps.RADIUS)  # in a degree of latitude
_CHAINS = {"random-walk", "constant-velocity", "constant-acceleration", "gps"}
_GAINS = 1.0, math.degrees(1), math.radians(1)


class Trust(IntEnum):
    NONE = 0
    CHECK = 1
    PROVISIONAL = 2
    USABLE = 3
    FULL = 4


class Finding(NamedTuple):
    trust: Trust
    """The most that it allows."""
    kind: str
    label: str
    """A few words for a table or a plot."""
    reason: str
    """For the summary's first line."""
    text: str = ""
    """What was found, and where."""
    offer: str = ""
    """What helps. The summary says it once, however many findings share it."""
    runs: tuple[Run, ...] = ()
    gain: float = math.nan
    """The --input-gain that a gyro needs."""
    valid: tuple[float | None, float | None] = None, None
    """The --valid that shuts out a stand-in."""


class Verdict:
    """`columns` holds each measured column's findings, the worst first. There is always one.

    `mixed` says that the rows of several signals were taken for one.
    """

    def __init__(self, stream: Stream, review: Review, log: LogReader, smoothed: bool, mixed: bool) -> None:
        self.stream, self.review, self._log, self._smoothed, self._mixed = stream, review, log, smoothed, mixed
        self.diagnosis = stream.filter.diagnose()
        self.blamed = self._blame(self.diagnosis)
        found = [list(self._find(j)) for j in range(len(review.tallies))]
        if stream.filter.model._traits.gps:  # a position is one thing, so the worse direction stands for both
            mildest_first = sorted(found[0] + found[1], key=lambda each: (-each.trust, each.runs[:1]))
            found = [list({each.kind: each for each in mildest_first}.values())] * 2
        self.columns = [sorted(own, key=lambda each: each.trust) for own in found]
        self.trust = min(found[0].trust for found in self.columns)

    @property
    def has_pace(self) -> bool:
        """Whether --smooth-over and --follow-within can be offered."""
        return bool(self.stream.spec and self.stream.spec.ready) and not self.stream.filter.model._traits.regression

    def size(self, column: int, value: float) -> str:
        """Spell a distance between readings. Those of a position are in metres."""
        if not self.stream.filter.model._traits.gps:
            return _figure(value)
        north = self.review.tallies[0].last
        return f"{_figure(value * METRES * (math.cos(math.radians(north.y[0])) if column and north else 1))} m"

    def _blame(self, diagnosis: Diagnosis) -> set[int]:
        """Return the columns that the filter's own verdict is about: those it names, and any that share a state."""
        model, tallies = self.stream.filter.model, self.review.tallies
        named = {int(number) for number in re.findall(r"[Cc]hannel (\d+)", diagnosis.advice)}
        if diagnosis.cause == "missing dynamics" and named and not self.stream.correlated:
            named |= {j for j, tally in enumerate(tallies) if tally.pattern > PATTERN}
        if diagnosis.cause == "no readings":
            ends = [tally.last.before[0] if tally.last else -1 for tally in tallies]
            return {j for j, end in enumerate(ends) if end < max(ends) - 1} or set(range(len(ends)))
        if not named or model._traits.gps:
            return set(range(len(tallies)))
        shared = (set(channels.tolist()) for _, channels in blocks(model.A, model.H))
        return named.union(*(each for each in shared if each & named and not diagnosis.usable))

    def _find(self, j: int) -> Iterator[Finding]:
        tally = self.review.tallies[j]
        if self._mixed:
            yield Finding(Trust.NONE, "mixed", "several signals", "several signals were taken for one")
        elif (late := self.stream.statuses["late"]) > MANY_UNUSED * self.review.count:
            reason = f"{late:,} rows repeat a stamp or are out of order, and are unused"
            yield Finding(Trust.NONE, "late", "rows unused", reason)
        gyro = list(self._gyro(j, self.review.gyros[j])) if self.review.gyros else []
        yield from gyro or self._runs(j, tally)  # which a wrong gyro explains
        yield from self._range(j, tally)
        yield from self._stuck(j, tally)
        yield from self._gaps(j, tally)
        yield (end := self._at_the_end(j))
        if not (self.stream.before.samples or self._log.stream_columns) and j not in self.stream.used:
            if end.trust > Trust.PROVISIONAL:
                yield Finding(Trust.CHECK, "unused", "no reading used", "")
        elif tally.judged >= FEWEST_JUDGED:
            fits = j not in self.blamed or self.diagnosis.verdict != "model does not fit"
            yield from (each for each in self._worth(j, tally) if fits or each.kind == "copy")

    def _at_the_end(self, j: int) -> Finding:
        diagnosis, cause = self.diagnosis, self.diagnosis.cause
        usable = "nothing speaks against the model, and more rows would make them better still"
        young = diagnosis.verdict == "learning" and cause in (None, "too few samples", "correlated error")
        ruled_out = cause == "dropped readings" and self.review.invalid[j] > self.review.doubted
        if (j not in self.blamed and not diagnosis.usable and not young) or ruled_out:
            return Finding(Trust.USABLE, "end", "", usable)
        text = for_the_command(diagnosis.advice, self.stream, self._log.columns)
        tried = cause == "correlated error" and self.stream.filter.options.correlated is None
        tried = tried and any(each.gains for each in self.review.with_correlated)
        text *= j in self.blamed and cause not in (None, "too few samples") and not tried
        if diagnosis.verdict == "converged":
            return Finding(Trust.FULL, "end", "", "the filter has converged, and the model fits", text)
        if diagnosis.verdict == "learning" and cause == "no readings":
            return Finding(Trust.CHECK, "end", "readings stop", "the readings stop before the log does", text)
        few = [tally.judged < FEWEST_JUDGED for tally in self.review.tallies]
        if diagnosis.verdict == "learning" and (diagnosis.usable or (young and any(few) and not few[j])):
            return Finding(Trust.USABLE, "end", "", usable, text)
        if diagnosis.verdict == "learning":
            return Finding(Trust.PROVISIONAL, "end", "", "the filter has seen too few rows", text)
        if cause == "missing dynamics" and self._keeps_to_readings(j):
            reason = "the levels keep to the readings, though a better model would remove more noise"
            return Finding(Trust.USABLE, "end", "model too simple", reason, text)
        if cause == "stuck sensor":
            return Finding(Trust.NONE, "end", "sensor stuck", "a sensor is stuck", text)
        return Finding(Trust.NONE, "end", "model does not fit", "the model does not fit the readings", text)

    def _keeps_to_readings(self, j: int) -> bool:
        """Say whether a pattern that the model lacks is followed, and not erased. Hidden states need a true model."""
        tally, spec = self.review.tallies[j], self.stream.spec
        presets = {axis.preset for axis in spec.axes} if spec and spec.axes else {spec.preset if spec else None}
        close = tally.departure < CLOSE if self._smoothed else tally.departure < 1 and tally.kept > FOLLOWED
        return presets <= _CHAINS and close

    def _runs(self, j: int, tally: Tally) -> Iterator[Finding]:
        options, correlated = self.stream.filter.options, self.stream.correlated
        calm = options.smooth_over or 0.0
        astray = tally.departure > DEPARTURE and not calm
        gate = ["--no-gate follows a jump at once"] * (options.gate is not False)
        smooth = ["--smooth can look ahead"] * (not self._smoothed)
        plain = ["--no-correlated takes no lasting change for sensor error"] * correlated
        quick = ["--follow-within limits the lag"] * (self.has_pace and not options.follow_within)
        wording: dict[Kind, tuple[str, str, list[str]]] = {
            "held": ("held back", "held back, though later ones bore the change out", gate + smooth + plain),
            "trailed": ("trailed", "trailed by the estimate", plain + smooth + quick + gate),
            "dropped": ("left out", "left out as a glitch", gate + smooth),
        }
        for kind, (label, what, helps) in wording.items():
            if not (runs := tally.runs.get(kind)) or max(run.seconds for run in runs.worst) < calm:
                continue
            worst = max(runs.worst, key=lambda run: run.seconds) if calm else runs.worst[0]
            share = 0.0 if calm else runs.rows / tally.judged
            # Error that lasts makes long runs by itself, and so does a signal that was said to be slow.
            long = worst.rows >= LONG_RUN and worst.seconds >= SETTLED * calm
            doubt = (long and (worst.weight > VAST or not correlated)) or share > MUCH[0]
            doubt |= astray and kind != "dropped"
            trust = Trust.NONE if share > MUCH[1] else Trust.CHECK if doubt else Trust.FULL
            text = (
                f"{worst.rows:,} {'reading was' if worst.rows == 1 else 'readings in a row were'} {what}, "
                f"in {self._place(worst.first, worst.last, worst.t)}. "
                f"The estimate was up to {self.size(j, worst.miss)} away."
            )
            if runs.count > 1 and not calm:
                others = " and ".join(f"{run.first:,}" for run in sorted(runs.worst[1:], key=lambda run: run.first))
                text += f" {_more(runs.count - 1, 'run')}, "
                text += f"{'as ' * (runs.count > len(runs.worst))}from row{'s' * (runs.count > 2)} {others}."
            helps = ["a shorter --smooth-over follows them sooner"] if calm else helps
            offer = f"If such readings are real, {', and '.join(helps[:2])}." * bool(helps)
            reason = f"runs of readings were {label}" if runs.count > 1 else f"a run of readings was {label}"
            shown = (worst,) if calm else tuple(runs.worst)
            yield Finding(trust, kind, f"readings {label}" * (doubt or not calm), reason, text, offer, shown)
        if astray and not tally.runs.keys() & {"held", "trailed"}:
            text = f"The estimate is {tally.departure:.2g} times as far from the readings as their noise explains."
            offer = "".join(f"If the readings are right, {each}." for each in (plain + quick)[:1])
            yield Finding(Trust.CHECK, "trailed", "strays from readings", "they stray from the readings", text, offer)

    def _range(self, j: int, tally: Tally) -> Iterator[Finding]:
        if count := int(self.review.invalid[j]):
            most = count > MOSTLY * int(self.review.readings[j])
            text = f"{count:,} of {self.review.readings[j]:,} readings lay outside --valid, and had no effect."
            trust, label = (Trust.CHECK, "mostly not valid") if most else (Trust.FULL, "")
            yield Finding(trust, "invalid", label, "most readings are outside --valid", text, "Check its unit." * most)
        low, high = bounds = [extreme.bound(tally.noise) for extreme in tally.extremes]
        if bounds != [None, None] and self.stream.filter.options.valid is None:
            odd = [extreme for extreme, bound in zip(tally.extremes, bounds, strict=True) if bound is not None]
            text = (
                f"{sum(each.count for each in odd):,} readings are exactly "
                f"{' or '.join(f'{each.value:.10g}' for each in odd)}, far from all others, and some were believed."
            )
            offer = "If the sensor sends that when it fails, --valid shuts it out."
            yield Finding(Trust.FULL, "stand-in", "", "", text, offer, valid=(low, high))

    def _stuck(self, j: int, tally: Tally) -> Iterator[Finding]:
        """The filter's own verdict has one that lasts to the end. At the end of its range, a sensor may just rest."""
        if tally.sticking.longest and not (self.diagnosis.cause == "stuck sensor" and j in self.blamed):
            rows, first, last, t, seconds, value = tally.sticking.longest
            rests = value in (extreme.value for extreme in tally.extremes)
            text = f"The sensor is noisy, but read exactly {value:.10g} in all of {self._place(first, last, t)}."
            trust, label = (Trust.FULL, "") if rests else (Trust.CHECK, "sensor stuck")
            run = Run(rows, first, last, rows, t, seconds, math.nan, math.nan)
            yield Finding(trust, "stuck", label, "a sensor was stuck for a while", text, runs=(run,))

    def _gaps(self, j: int, tally: Tally) -> Iterator[Finding]:
        if runs := tally.runs.get("gap"):
            wrong = [run for run in runs.worst if run.deviations > FAR[1]]
            worst = (wrong or runs.worst)[0]
            final = worst.last > self.review.row
            how = "interpolated" if self._smoothed and not final else "extrapolated"
            place = self._place(worst.first + 1, worst.last - 1, worst.t + tally.interval)
            lacking = "valid reading" if self.review.invalid[j] else "reading"
            text = f"No {lacking} came for {self.span(worst.seconds)}, so the estimate in {place} is only {how}."
            text += f" At the gap's end it was {self.size(j, worst.miss)} off." * bool(wrong)
            text += f" {_more(runs.count - 1, 'gap')}." * (runs.count > 1)
            offer = "--smooth draws on both ends of a gap." * (not self._smoothed and not final)
            doubt = wrong or (how == "extrapolated" and runs.rows > MUCH[0] * self.review.count)
            trust, reason = Trust.CHECK if doubt else Trust.FULL, f"a long gap is only {how}"
            yield Finding(trust, "final gap" if final else "gap", "long gap", reason, text, offer, tuple(runs.worst))
        if runs := tally.runs.get("pause"):
            worst = runs.worst[0]
            text = (
                f"There is a gap of {self.span(worst.seconds)} after {self._place(worst.first, worst.first, worst.t)}."
            )
            yield Finding(Trust.FULL, "pause", "", "", text + f" {_more(runs.count - 1, 'gap')}." * (runs.count > 1))

    def _gyro(self, j: int, gyro: GyroCheck) -> Iterator[Finding]:
        if (factor := gyro.factor) is not None:
            gain = gyro.gain * factor
            usual = [math.copysign(each, gain) for each in (abs(gyro.gain), *_GAINS) if 0.6 < abs(gain) / each < 1.6]
            gain = float(f"{usual[0]:.6g}" if usual else f"{gain:.3g}")
            fault = "sign" if factor < 0 else "unit"
            text = (
                f"The angle turns {factor:.2g} times as far as the gyro says. --input-gain {gain:g} makes them agree."
            )
            yield Finding(Trust.NONE, "gyro", f"gyro's {fault}", f"the gyro has the wrong {fault}", text, gain=gain)
        elif gyro.disagrees:
            size, row, t = gyro.worst
            text = (
                f"The angle and the gyro's turns part by up to {self.size(j, size)}, as at {self._place(row, row, t)}. "
                "tilt is for turns about one fixed axis. For motion in three dimensions, use an orientation filter "
                "such as VQF. If there is one axis only, check that --inputs names its gyro"
            )
            text += "." if self.stream.filter.options.wrap else ", and give --wrap if the angle goes all the way round."
            yield Finding(Trust.NONE, "axes", "not one axis", "the gyro does not explain the angle", text)

    def _worth(self, j: int, tally: Tally) -> Iterator[Finding]:
        options = self.stream.filter.options
        if options.smooth_over or (options.follow_within and tally.kept <= COPY):
            return  # the user has set the pace, which leaves a pattern in the innovations
        lacks = tally.pattern > PATTERN and not self.stream.correlated
        calmer = "If its quick changes are sensor error, say how slow the signal is with --smooth-over." * self.has_pace
        if tally.kept > COPY:
            cause = "The model is too simple for the signal" if lacks else "The signal moves more than the noise"
            if options.follow_within and options.follow_within < tally.interval:
                cause, calmer = "--follow-within asks for that", ""
            text = f"The estimate is no more than the readings: next to no noise was removed. {cause}."
            yield Finding(Trust.FULL, "copy", "same as the readings", "", text, calmer)
        elif lacks:
            text = "The readings follow a pattern that the model lacks, so a better model would remove more noise."
            yield Finding(Trust.FULL, "pattern", "", "", text, calmer)
        if options.correlated is None and (outcomes := self.review.with_correlated) and outcomes[j].gains:
            steadier = "over 100" if outcomes[j].calming < 0.01 else f"{1 / outcomes[j].calming:.0f}"
            text = (
                "Sensor error seems to last for several rows, and is taken for motion. Tried on the first rows, "
                f"--correlated made the rate {steadier} times steadier, and better at forecasting."
            )
            yield Finding(Trust.USABLE, "lasting", "rate too jumpy", "they fit, though a rate seems too jumpy", text)

    def _place(self, first: int, last: int, t: float) -> str:
        rows = f"row {first:,}" if first == last else f"rows {min(first, last):,} to {max(first, last):,}"
        if not (self._log.time_name and self.stream.timed and math.isfinite(t)):
            return rows
        if EPOCH_SECONDS[0] < t < EPOCH_SECONDS[1]:
            return f"{rows} ({datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S})"
        return rows if self._log.time_unit == "date" else f"{rows} ({t:,.7g} s)"

    def span(self, seconds: float) -> str:
        return duration(seconds, bool(self._log.time_name or self.stream.period_given))

    def label(self, j: int) -> str:
        """Return a column's verdict in a few words."""
        found = self.columns[j]
        remarks = [each.label for each in found if each.label]
        if found[0].trust <= Trust.CHECK:
            return f"{'check' if found[0].trust else 'do not rely'}: {found[0].label}"
        plain = {Trust.PROVISIONAL: "provisional", Trust.USABLE: "usable", Trust.FULL: "good"}[found[0].trust]
        return plain + (f" ({remarks[0]})" if remarks else "")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.3g}"


def _more(number: int, noun: str) -> str:
    return f"There is 1 more such {noun}" if number == 1 else f"There are {number:,} more such {noun}s"
