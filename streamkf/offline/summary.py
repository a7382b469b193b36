"""What a run found, in a few lines."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamkf.offline.roster import Stream
from streamkf.offline.run import LogRun
from streamkf.support.text import printable

MOST_LISTED = 20  # streams in the table
_VERDICTS = {
    "learning": "more rows are needed to tell",
    "model does not fit": "errors are not white, or keep changing in size; try another model",
}


def summarise(run: LogRun) -> str:
    log, streams = run.log, list(run.streams.live.values())
    many = f" in {len(streams):,} streams" if len(streams) > 1 else ""
    stamps = {None: "", "date": ", timed by dates"}.get(log.time_unit, f", with times read in {log.time_unit}")
    stopped = ", up to the interruption" if log.lines.stopped else ""
    body = _details(streams[0], log.columns) if len(streams) == 1 else _table(streams)
    head = f"{run.rows:,} row{'s' * (run.rows != 1)}{many} from {log.lines.name}{stamps}{stopped}. At the end:"
    return "\n".join(printable(line) for line in (head, *body))


def _details(stream: Stream, columns: list[str]) -> Iterator[str]:
    filter, model = stream.filter, stream.filter.model
    noise, diagnosis = filter.noise(), filter.diagnose()
    counts = {
        "late rows": _since(stream, "late"),
        "changes of noise": _since(stream, "changes"),
        "clock steps": stream.events["clock_reset"],
    }
    doubt = "" if noise.identifiable else " (the data cannot fix these)"
    advice = f": {_VERDICTS[diagnosis.verdict]}" if diagnosis.verdict in _VERDICTS else ""
    rows = [
        ("period", f"{model.dt:.6g} s"),
        *(("gain L" * (i == 0), line) for i, line in enumerate(_gain_lines(stream))),
        ("sensor noise", f"σ {_named(columns, np.diag(noise.R))}"),
        ("process noise", f"σ {_named(stream.states, np.diag(noise.Q))}{doubt}"),
        ("gaps", f"{_since(stream, 'missing'):,} missing samples"),
        ("outliers", f"{_since(stream, 'outliers'):,}"),
        *((name, f"{count:,}") for name, count in counts.items() if count),
        ("verdict", f"{diagnosis.verdict}{advice}"),
    ]
    return _aligned(rows)


def _gain_lines(stream: Stream) -> Iterator[str]:
    rows = zip(stream.states, stream.filter.gain, strict=True)
    return (line.strip() for line in _aligned([(name, *(f"{value: .4g}" for value in row)) for name, row in rows]))


def _table(streams: list[Stream]) -> Iterator[str]:
    rows: list[tuple[str, ...]] = [
        ("stream", "rows", "period", "gain H K", "sensor noise σ", "gaps", "outliers", "late", "verdict")
    ]
    for stream in streams[:MOST_LISTED]:
        filter = stream.filter
        gain, noise = np.diag(filter.model.H @ filter.filter_gain), np.sqrt(np.abs(np.diag(filter.noise().R)))
        counts = [f"{_since(stream, name):,}" for name in ("samples", "missing", "outliers", "late")]
        found = f"{filter.model.dt:.6g} s", _listed(gain), _listed(noise)
        rows.append((printable(stream.name), counts[0], *found, *counts[1:], filter.diagnose().verdict))
    yield from _aligned(rows)
    if len(streams) > MOST_LISTED:
        yield f"  and {len(streams) - MOST_LISTED:,} more streams"


def _since(stream: Stream, counter: str) -> int:
    return int(getattr(stream.filter.stats, counter) - getattr(stream.before, counter))


def _listed(values: Iterable[float]) -> str:
    return " ".join(f"{value:.3g}" for value in values)


def _named(names: list[str], variances: Iterable[float]) -> str:
    return ", ".join(f"{name} {abs(variance) ** 0.5:.3g}" for name, variance in zip(names, variances, strict=True))


def _aligned(rows: Iterable[tuple[str, ...]]) -> Iterator[str]:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
