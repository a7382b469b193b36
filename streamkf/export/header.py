"""A filter as one C99 header, which does what `AdaptiveFilter.frozen()` does."""

import re
import string
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.kernels.bank.ladder import FIRST_RUNG, STEP
from streamkf.kernels.memory import Block

HEADROOM = 10_000  # times the vague variance that a gap may build up before D is held
LONGEST_SUM = 64  # doublings
MOVES = 0.8  # an expected count in a stream's history, from which the thing counted has surely happened


class Precision(NamedTuple):
    """A C type. Variances are relative to the one that would double the innovations' own, summed over time."""

    dtype: type[np.floating[Any]]
    suffix: str
    negligible: float
    """Changes the gain by about the type's rounding."""
    vague: float
    """Its square root, with `HEADROOM`, still leaves the factors of D a digit or more."""
    largest: float
    """Readings beyond this count as missing."""


PRECISIONS = {
    "double": Precision(np.float64, "", 1e-14, 1e14, 1e100),
    "float": Precision(np.float32, "f", 1e-7, 1e8, 1e25),
}


def c_header(
    filter: AdaptiveFilter,
    name: str = "streamkf",
    real: str = "double",
    columns: Sequence[str] = (),
    states: Sequence[str] = (),
) -> str:
    """Return the header. Every identifier in it starts with `name`. `columns` and `states` only go into a comment."""
    require_identifier(name)
    precision, model = PRECISIONS[real], filter.model
    refuse(plain_obstacles(filter))
    arrays = _constants(filter, precision)
    limits = np.finfo(precision.dtype)
    variances = np.concatenate(
        [arrays["s"], arrays["negligible"], HEADROOM**2 * arrays["vague"], arrays["d"][arrays["d"] > 1]]
    )
    in_range = np.all((variances == 0) | ((float(limits.tiny) < variances) & (variances < float(limits.max))))
    if not in_range or any(np.abs(arrays[key]).max() >= precision.largest for key in arrays.keys() - {"vague", "d"}):
        raise InputError(f"the filter's numbers are beyond the range of {real}. Use other units, or --type double")

    def literal(value: Any, depth: int = 0) -> str:
        if np.ndim(value) == 0:
            return (
                np.format_float_scientific(precision.dtype(value), trim="0") + precision.suffix
                if precision.dtype(value)
                else "0"
            )
        if np.ndim(value) == 1:
            return "{" + ", ".join(map(literal, value)) + "}"
        indent = "\n" + "    " * depth
        return "{" + ",".join(f"{indent}    {literal(row)}" for row in value) + indent + "}"

    fields = {key: literal(value, depth=2 * (key == "U")) for key, value in arrays.items()}
    template = string.Template(resources.files(__package__).joinpath("header.h.in").read_text("ascii"))
    return template.substitute(
        fields,
        name=name,
        NAME=name.upper(),
        real=real,
        n=model.n,
        m=model.m,
        p=model.p,
        slots=max(model.p, 1),  # C has no empty arrays
        dt=literal(model.dt),
        largest=literal(precision.largest),
        headroom=HEADROOM,
        steady=int(not arrays["d"].any()),
        legend=legend(filter, columns, states),
    )


def require_identifier(name: str) -> None:
    """Refuse a prefix that C would not take."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise InputError(
            f"--name must be a C identifier of at most 40 characters that starts with a letter, got {name!r}"
        )


def plain_obstacles(filter: AdaptiveFilter) -> dict[str, Any]:
    """Return what any header would get wrong, and for each whether this filter needs it."""
    traits, settings = filter.model._traits, filter._memory.settings
    return {
        "the C export is not offered for a nonlinear model, whose functions are Python": traits.nonlinear,
        "a regression has no constant gain to export, and the header takes no H": traits.regression,
        "the header does not turn degrees into metres. Export constant-velocity on a track in metres": traits.gps,
        "the header does not wrap angles. Unwind them first, and export a filter without `wrap`": settings.wrap.any(),
        "the header does not see a counter start again. Export a filter without `counter`": settings.counter.any(),
    }


def refuse(obstacles: dict[str, Any]) -> None:
    """Raise an error for the first obstacle that holds."""
    for cause, holds in obstacles.items():
        if holds:
            raise InputError(f"this filter cannot be exported: {cause}")


def caveats(filter: AdaptiveFilter) -> list[str]:
    """Return what the filter has been doing that its header will not."""
    memory, options, model = filter._memory, filter.options, filter.model
    correlated = filter.learn and (model._traits.correlated if options.correlated is None else options.correlated)
    lost = [name for name in ("valid", "smooth_over", "follow_within") if getattr(options, name)]
    found = {
        "the filter needed more than one gain for this signal, so a fixed gain will trail its moves. "
        "--learn exports the whole filter": filter.learn and any(map(_has_moved, memory.children())),
        f"the header has only a gain, and does not apply {' or '.join(f'`{name}`' for name in lost)}. "
        "With --learn it does": lost,
        f"the samples came at uneven times, but the header needs one every {model.dt:g} s": memory.clock.uneven,
        "the header takes no accuracy: its gain is that for the last one stated": memory.readings.rated,
        "the header cannot use a reading that comes late": options.max_delay,
        "the header allows for lasting sensor error only through its gain": correlated,
    }
    return [text for text, holds in found.items() if holds]


def _has_moved(block: Block) -> bool:
    """Tell whether calm has had to give way: to a jump that it took for a glitch, or lately to any faster filter."""
    entries, dwell = (counts[:, block.weights.lead] for counts in (block.filters.entries, block.filters.dwell))
    return bool(
        block.weights.vain.any() or dwell[STEP:FIRST_RUNG].sum() + entries[block.noise.nearest + 2 :].sum() > MOVES
    )


def _constants(filter: AdaptiveFilter, precision: Precision) -> dict[str, Array]:
    model, L, S = filter.model, filter.gain, filter.innovation_cov
    (C, s), (U, d) = _factor(S), _factor(filter.excess_cov)
    # Y = Σ (A_Lᵀ)^k Hᵀ S⁻¹ H A_L^k says how much an error in each state will disturb the innovations.
    whitened = np.linalg.solve(C, model.H)
    Y, power = whitened.T / s @ whitened, model.A - L @ model.H
    for _ in range(LONGEST_SUM):
        Y, power = Y + power.T @ Y @ power, power @ power
    unit = np.divide(1, np.diag(Y), out=np.zeros(model.n), where=np.diag(Y) > 0)
    return {
        "A": model.A,
        "B": np.zeros((model.n, 1)) if model.B is None else model.B,
        "H": model.H,
        "K": filter.filter_gain,
        "L": L,
        "C": C,
        "s": s,
        "U": U,
        "d": d,
        "negligible": precision.negligible * unit,
        "vague": precision.vague * unit,
        "state": filter.state,
        "predicted": filter.predicted,
        "input": filter.held_input if model.p else np.zeros(1),
    }


def _factor(covariance: Array) -> tuple[Array, Array]:
    """Return a unit lower triangle U and d ≥ 0 with U diag(d) Uᵀ = `covariance`, which may be singular."""
    rest, size = covariance.copy(), len(covariance)
    U, d = np.eye(size), np.zeros(size)
    for i in range(size):
        if rest[i, i] > size * np.finfo(float).eps * abs(covariance[i, i]):
            d[i], U[i + 1 :, i] = rest[i, i], rest[i + 1 :, i] / rest[i, i]
            rest -= d[i] * np.outer(U[:, i], U[:, i])
    return U, d


def legend(filter: AdaptiveFilter, columns: Sequence[str], states: Sequence[str]) -> str:
    """Return the lines of a comment that say where the filter comes from, and what its arrays hold."""
    lines = [f"Saved after {filter.stats.samples} samples, with the verdict: {filter.diagnose().verdict}"]
    lines += [f"y[{j}]  {_inert(name)}" for j, name in enumerate(columns[: filter.model.m])]
    lines += [f"u[{k}]  {_inert(name)}" for k, name in enumerate(columns[filter.model.m :])]
    lines += [f"state[{i}]  {_inert(name)}" for i, name in enumerate(states or filter.model.states)]
    return "\n".join(f" * {line}" for line in lines)


def _inert(text: str) -> str:
    """Keep only characters that cannot end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:;()\[\]#%+=/-]", "_", text)
