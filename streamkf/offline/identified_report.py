"""An identified model in words."""

import math
from collections.abc import Callable, Iterator

from streamkf.identification import UNTESTED, Identified
from streamkf.identification.dynamics import SURE
from streamkf.identification.trial import Trial
from streamkf.offline.run import LogRun
from streamkf.offline.wording import duration
from streamkf.reader.cells import quoted

RINGS = 0.7  # the damping ratio below which a pair of poles is a resonance
LONG = 600.0  # seconds, from which a time is also given in a larger unit

Span = Callable[[float], str]


def report(run: LogRun, aligned: Callable[[list[tuple[str, ...]]], Iterator[str]]) -> Iterator[str]:
    """Yield what was found for each stream that was tried."""
    for name, attempt in run.streams.identified.items():
        found, whose = attempt.found, f" for stream {quoted(name)}" * bool(name)
        instead = "A preset is used instead" + ", which takes no account of the inputs" * bool(run.log.inputs)
        if isinstance(found, str):
            yield from (f"No model was identified{whose}: {found}.", f"{instead}.", "")
            continue
        rows = run.streams.live[name].statuses.total()
        span = _in_seconds if run.log.time_name or found.model.dt != 1 else _in_rows
        if attempt.used:
            source = f"{'the first ' * (attempt.rows < rows)}{attempt.rows:,} rows"
            yield f"Identified{whose} from {source}, with order {found.dynamics.order}:"
            yield from aligned([*_modes(found, span), *_effects(found, run, span)])
        else:
            yield f"A model was identified{whose}, but is not used."
        if trial := found.trial:
            ahead, last = span(trial.steps * found.model.dt), span(len(trial.y) * found.model.dt)
            yield f"Learned again without the last {last}, and forecasting that part {ahead} ahead:"
            errors = zip(run.log.columns, *trial.errors, trial.presets, strict=True)
            yield from aligned([(c, f"error {own:.3g}", f"against {its:.3g} for {by}") for c, own, its, by in errors])
        yield _judgement(trial) + f" {instead}." * (not attempt.used)
        yield ""
    if (others := len(run.streams.live.keys() - run.streams.identified.keys())) > 0:
        yield from (f"{others:,} more stream(s) were not tried, and have presets.", "")


def _in_seconds(seconds: float) -> str:
    return f"{float(f'{seconds:.3g}'):,.10g} s" + f" ({duration(seconds)})" * bool(seconds >= LONG)


def _in_rows(rows: float) -> str:
    return f"{float(f'{rows:.3g}'):,.10g} row{'s' * bool(rows != 1)}"


def _judgement(trial: Trial | None) -> str:
    if not trial:
        return f"The model is {UNTESTED}."
    if trial.better:
        return "The model forecasts clearly better than a preset."
    idle = " No input moves in that part, so this is a weak test." * trial.idle
    return f"The model is not clearly better than a preset.{idle}"


def _modes(found: Identified, span: Span) -> Iterator[tuple[str, str]]:
    for pole in found.dynamics.poles:
        damping = -pole.real / abs(pole) if pole else 1.0
        if not pole:
            yield "integrator", "it does not settle, or too slowly for this log to show"
        elif abs(damping) < RINGS:
            hertz = f"{abs(pole) / math.tau:.3g} Hz, " * (span is _in_seconds)
            yield "resonance", f"{hertz}period {span(math.tau / abs(pole))}, damping ratio {damping:.2g}"
        elif damping < 0:
            yield "unstable", f"it doubles in {span(math.log(2) / pole.real)}"
        else:
            yield "time constant", span(1 / abs(pole)) + f", twice, with damping ratio {damping:.2g}" * bool(pole.imag)
    if found.wild:
        yield "wild readings", f"{found.wild:,}, left out"


def _effects(found: Identified, run: LogRun, span: Span) -> Iterator[tuple[str, str]]:
    dynamics = found.dynamics
    for j, name in enumerate(run.log.inputs):
        if dynamics.dead_times[j]:
            yield "dead time", f"{span(dynamics.dead_times[j])} for {name}"
        for i, column in enumerate(run.log.columns):
            (size, error), kind, each = dynamics.rate[:, i, j], "steady rate", f" every {span(1.0)}"
            if not abs(size) > SURE * error:
                (size, error), kind, each = dynamics.steady[:, i, j], "steady effect", ""
            unsure = "" if abs(size) > SURE * error else ", which the log cannot tell from none"
            yield kind, f"1 more of {name} moves {column} by {size:+.3g} ± {error:.2g}{each}{unsure}"
