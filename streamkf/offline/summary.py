"""What a run found, for a person: whether to trust it, what to try next, and then the figures."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from streamkf.offline.advice import advise
from streamkf.offline.run import LogRun
from streamkf.offline.stream import Stream
from streamkf.offline.verdict.findings import COPY, Trust, Verdict
from streamkf.reader.cells import listed
from streamkf.support.text import printable

MOST_LISTED = 20  # streams in the table, or columns
WIDEST_GAIN = 2  # channels whose gain is shown as a matrix
TALLEST_GAIN = 6  # and states
PROMPT = 1 - 1 / math.e  # the gain from which the time constant is less than one reading
MOST_IN_A_CELL = 4  # figures in one cell of the table; more are given as a range


def summarise(run: LogRun, typed: list[str], gains: bool = False) -> str:
    """`typed` holds the command's arguments. `gains` adds the filter's own figures."""
    log, streams = run.log, list(run.streams.live.values())
    many = f" in {len(streams):,} streams" if len(streams) > 1 else ""
    stamps = {None: "", "date": ", timed by dates"}.get(log.time_unit, f", with times read in {log.time_unit}")
    stopped = ", up to the interruption" if log.lines.stopped else ""
    source = f"{log.lines.name}{stamps}{stopped}{', smoothed' * run.smoothed}"
    head = f"{run.rows:,} row{'s' * (run.rows != 1)}{many} from {source}. At the end:"
    rows = _counts(streams)
    if log.choice.unnamed:
        rows.append(("not in --columns", listed(log.choice.unnamed)))
    if many:
        body = [*_table(run, gains), "In all:", *_aligned(rows)]
    else:
        rows = [*_figures(streams[0], run, gains), *rows, ("verdict", run.verdicts[streams[0].name].diagnosis.verdict)]
        body = list(_aligned(rows))
    lines = *advise(run, typed), "", *_whole_log(run), "", *_choice(run), head, *body
    return "\n".join(map(printable, lines))


def _whole_log(run: LogRun) -> Iterator[str]:
    """Of more columns than can be listed, the worst are."""
    named = len(run.verdicts) > 1
    places = [(verdict, j) for verdict in run.verdicts.values() for j in range(len(verdict.columns))]
    if len(places) > MOST_LISTED:
        places.sort(key=lambda place: place[0].columns[place[1]][0].trust)
    rows = [("stream",) * named + ("column", "noise removed", "follows a change in", "verdict")]
    for verdict, j in places[:MOST_LISTED]:
        names = (verdict.stream.name,) * named + (run.log.columns[j],)
        rows.append((*map(printable, names), _removed(verdict, j), _delay(verdict, j, run), verdict.label(j)))
    yield "Over the whole log:"
    yield from _aligned(rows)
    if len(places) > MOST_LISTED:
        yield f"  and {len(places) - MOST_LISTED:,} more, which are no worse"
    yield from _pace(run)
    if run.streams.error_bars or run.plotted:
        yield "Error bars leave out sensor error that is slower than the signal, such as an offset or a drift."


def _pace(run: LogRun) -> Iterator[str]:
    """Only the user knows whether the estimates are too jumpy or too slow."""
    verdicts = run.verdicts.values()
    options = [each.stream.filter.options for each in verdicts]
    if all(each.has_pace for each in verdicts) and not any(each.smooth_over or each.follow_within for each in options):
        lags = any(0 < tally.gain < PROMPT for each in verdicts for tally in each.review.tallies)
        yield "If too jumpy, give --smooth-over TIME." + " If too slow, give --follow-within TIME." * lags


def _removed(verdict: Verdict, j: int) -> str:
    """Where error lasts, the readings cannot tell how much of it is left, but only how much was taken off."""
    tally = verdict.review.tallies[j]
    if tally.kept > COPY:
        return "next to none"
    if not tally.judged or verdict.columns[j][0].trust == Trust.NONE:
        return "-"
    from_bars = math.isnan(tally.gain) and verdict.diagnosis.verdict == "model does not fit"  # which are then wrong
    if verdict.stream.correlated or verdict.stream.filter.options.smooth_over or from_bars or math.isnan(tally.kept):
        return f"σ {verdict.size(j, tally.removed)}"
    elsewhere = " elsewhere" * any(found.runs and found.trust == Trust.CHECK for found in verdict.columns[j])
    return f"about {min(5 * round(20 * (1 - tally.kept)), 95)}%{elsewhere}"


def _delay(verdict: Verdict, j: int, run: LogRun) -> str:
    """An estimate that takes the share K of each innovation has (1 - K)ⁿ of a step left after n readings."""
    tally = verdict.review.tallies[j]
    if run.smoothed or not 0 < tally.gain < PROMPT:
        return "no lag" if run.smoothed else "one reading" if tally.gain > 0 else "-"
    return verdict.span(-tally.interval / math.log(1 - tally.gain)) if tally.interval > 0 else "-"


def _choice(run: LogRun) -> Iterator[str]:
    if run.streams.identified:
        from streamkf.offline import identified_report

        yield from identified_report.report(run, _aligned)
    if run.streams.chosen:
        from streamkf.offline.auto_model import report

        periods = {name: stream.filter.model.dt for name, stream in run.streams.live.items()}
        yield from (*report(run.streams.recipe, run.log.columns, periods), "")


def _figures(stream: Stream, run: LogRun, gains: bool) -> Iterator[tuple[str, str]]:
    filter, columns, noise = stream.filter, run.log.columns, stream.filter.noise()
    unstamped = not (run.log.time_name or stream.period_given)
    yield "period", "1 row" if unstamped else f"{filter.model.dt:.6g} s" + ", at uneven times" * (not stream.regular)
    if unused := stream.unused(columns):  # whose gain and noise are only those that the filter started from
        yield "no reading used", listed(unused)
    if unused == columns:
        return
    if filter.model._traits.gps:
        yield "sensor noise", f"σ {_by_channel(stream)[1][0]:.3g} m, north and east each"
    elif filter.model._traits.regression:
        yield "sensor noise", f"σ {_named(columns, np.diag(noise.R))}"
        yield "coefficients", ", ".join(f"{name} {x:.4g}" for name, x in zip(stream.states, filter.state, strict=True))
    elif len(columns) <= WIDEST_GAIN and filter.model.n <= TALLEST_GAIN and not unused:
        yield from (("gain L" * (i == 0), line) for i, line in enumerate(_gain_lines(stream) if gains else ()))
        yield "sensor noise", f"σ {_named(columns, np.diag(noise.R))}" + ", roughly" * (not noise.identifiable)
        if gains and noise.identifiable:
            yield "process noise", f"σ {_named(stream.states, np.diag(noise.Q))}"
    else:
        figures = [
            (printable(name), *[f"gain H K {gain:.3g}"] * gains, f"sensor noise σ {size:.3g}")
            for name, gain, size in zip(columns, *_by_channel(stream), strict=True)
            if name not in unused
        ]
        more = len(figures) - MOST_LISTED
        lines = [*_aligned(figures[:MOST_LISTED]), *[f"and {more:,} more"] * (more > 0)]
        yield from (("columns" * (i == 0), line.strip()) for i, line in enumerate(lines))


def _counts(streams: list[Stream]) -> list[tuple[str, str]]:
    """Rows are counted by the status that the output gives them."""
    statuses = sum((stream.statuses for stream in streams), Counter[str]())
    gaps = sum(map(_gaps, streams))
    counts = {
        "ok rows": statuses["ok"],
        "partial rows": statuses["partial"],
        "missing rows": statuses["missing"],
        "outliers": statuses["outlier"],
        "late rows": statuses["late"],
        "changes of noise": sum(stream.filter.stats.changes - stream.before.changes for stream in streams),
        "clock steps": sum(stream.events["clock_reset"] for stream in streams),
    }
    rows = [(name, f"{count:,}") for name, count in counts.items() if count or name == "outliers"]
    return rows + [("gaps", f"{gaps:,} period{'s' * (gaps != 1)} without a row")] * (gaps > 0)


def _gaps(stream: Stream) -> int:
    """Irregular stamps have no period at which a row could be due."""
    absent = stream.filter.stats.missing - stream.before.missing - stream.statuses["missing"]
    return max(absent, 0) if stream.regular else 0


def _by_channel(stream: Stream) -> tuple[list[float], list[float]]:
    filter = stream.filter
    gains, variances = np.diag(filter.model.H @ filter.filter_gain), np.abs(np.diag(filter.noise().R))
    if filter.model._traits.gps:  # its three axes share the error of two directions
        gains, variances = gains.mean(keepdims=True), variances.sum(keepdims=True) / 2
    return gains.tolist(), np.sqrt(variances).tolist()


def _gain_lines(stream: Stream) -> Iterator[str]:
    rows = zip(stream.states, stream.filter.gain, strict=True)
    return (line.strip() for line in _aligned([(name, *(f"{value: .4g}" for value in row)) for name, row in rows]))


def _table(run: LogRun, gains: bool) -> Iterator[str]:
    streams = list(run.streams.live.values())
    rows: list[tuple[str, ...]] = [
        ("stream", "rows", "period", "gain H K", "sensor noise σ", "gaps", "missing", "outliers", "late", "verdict")
    ]
    for stream in streams[:MOST_LISTED]:
        filter, statuses = stream.filter, stream.statuses
        counts = [f"{n:,}" for n in (_gaps(stream), statuses["missing"], statuses["outlier"], statuses["late"])]
        found = f"{filter.model.dt:.6g} s", *map(_listed, _by_channel(stream))
        rows.append(
            (
                printable(stream.name),
                f"{statuses.total():,}",
                *found,
                *counts,
                run.verdicts[stream.name].diagnosis.verdict,
            )
        )
    yield from _aligned(rows if gains else [row[:3] + row[4:] for row in rows])
    if len(streams) > MOST_LISTED:
        yield f"  and {len(streams) - MOST_LISTED:,} more streams"


def _listed(values: list[float]) -> str:
    if len(values) > MOST_IN_A_CELL:
        return f"{min(values):.3g} to {max(values):.3g}"
    return " ".join(f"{value:.3g}" for value in values)


def _named(names: list[str], variances: Iterable[float]) -> str:
    return ", ".join(f"{name} {abs(variance) ** 0.5:.3g}" for name, variance in zip(names, variances, strict=True))


def _aligned(rows: Iterable[tuple[str, ...]]) -> Iterator[str]:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
