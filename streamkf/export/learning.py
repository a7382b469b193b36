"""A filter as one C99 header that goes on learning, as `streamkf/definition` states it.

`learning.h.in` is C in double, with the prefix `kf`. In it, `${module.NAME}` is a constant of the kernels as a real
number, and `${#module.NAME}` as a whole one.
"""

import re
import string
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from streamkf.errors import InputError
from streamkf.export import contents
from streamkf.export.header import legend, plain_obstacles, refuse, require_identifier
from streamkf.export.source import Structs, in_float, literal
from streamkf.filter import AdaptiveFilter
from streamkf.filtering.requests import ask
from streamkf.kernels.bank import adoption, doze, filters, hypotheses, ladder, mixing, sizes, transition, update
from streamkf.kernels.control import RELEASE
from streamkf.kernels.learning import scoring
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking import readings

_MODULES = adoption, doze, filters, hypotheses, ladder, mixing, readings, scoring, sizes, transition, update


class Limits(NamedTuple):
    """What follows from the range and the digits of a C type. The template says what each is for."""

    largest: float
    smallest: float
    rounding: float
    tiny: float
    huge: float
    wildest: float
    loudest: float
    widening: float


DTYPES: dict[str, type[np.floating[Any]]] = {"double": np.float64, "float": np.float32}
LIMITS = {
    "double": Limits(
        readings.LARGEST,
        readings.SMALLEST,
        readings.ROUNDING,
        1e-300,
        1e300,
        filters.WILDEST,
        scoring.LOUDEST,
        sizes.DIFFUSE,
    ),
    "float": Limits(1e15, 1e-15, 3e-8, 1e-36, 1e36, 1e24, 1e18, 1e5),
}


def learning_header(
    filter: AdaptiveFilter,
    name: str = "streamkf",
    real: str = "double",
    columns: Sequence[str] = (),
    states: Sequence[str] = (),
) -> str:
    """Return the header. Every identifier in it starts with `name`. `columns` and `states` only go into a comment."""
    require_identifier(name)
    refuse(obstacles(filter))
    f, dtype, limits = filter._memory.clone(), DTYPES[real], LIMITS[real]
    ask(f, RELEASE)
    _require_range(filter, f, real)
    template = resources.files(__package__).joinpath("learning.h.in").read_text("ascii")
    plants, room = [contents.plant(f, block, limits.largest) for block in f.children()], _room(f)
    structs = Structs(template, room, dtype)
    numbers = {"dt": filter.model.dt, "fading": f.settings.fading, "forgetting": f.settings.forgetting}
    priors = [", ".join(literal(value, dtype) for value in row) for row in contents.priors()]
    fields: dict[str, Any] = {
        **room,
        **{key: literal(value, dtype) for key, value in (numbers | limits._asdict()).items()},
        **{key.upper(): _size(key, [plant[key] for plant in plants]) for key in "dmg"},
        "real": real,
        "bytes": np.dtype(dtype).itemsize,
        "continuous": int(f.system.continuous),
        "correlated": int(len(f.children()[0].filters.x) > plants[0]["d"]),
        "gated": int(f.settings.gated),
        "bounded": int(f.children()[0].plant.bounded),
        "priors": "{\n" + "".join(f"    {{{row}}},\n" for row in priors) + "}",
        "plants": structs.write("kf_plant", [len(plants)], plants),
        "init": "kf_init_blank_(f);",
        "legend": "$legend",  # the user's names are not C, so they go in last
    }
    if not _is_blank(f):
        saved = structs.write("kf_filter", [], contents.state(f, dtype), depth=1)
        fields["init"] = f"static const kf_filter saved = {saved};\n    *f = saved;"
    code = string.Template(_with_constants(template, dtype)).substitute(fields)
    code = in_float(code) if real == "float" else code
    code = re.sub(r"\b(kf|KF)_", lambda match: f"{name if match[1] == 'kf' else name.upper()}_", code)
    about = legend(filter, columns, states)
    if _is_blank(f):
        about = " * It starts knowing nothing of the noise.\n" + about.partition("\n")[2]
    return code.replace("$legend", about)


def obstacles(filter: AdaptiveFilter) -> dict[str, Any]:
    """Return what the header cannot do, and for each whether this filter needs it."""
    options, f = filter.options, filter._memory
    idle = any(not (len(block.plant.channels) and len(block.plant.states)) for block in f.children())
    return plain_obstacles(filter) | {
        "it has `learn = false`. Leave out --learn": not filter.learn,
        "the header has no `learner` but the default one": options.learner,
        "the header cannot learn with `ladder = false`": not options.ladder,
        "the header times its own gradient steps. Export a filter without `hop`": options.hop,
        "the header cannot use a reading that comes late. Export a filter without `max_delay`": options.max_delay,
        "the header takes no `accuracy`. Export a filter that was given none": f.readings.rated,
        "a part of the model has states and no reading, or a reading and no state. Leave that part out": idle,
    }


def _is_blank(f: Memory) -> bool:
    return not any(block.progress.begun or block.progress.adopted or block.progress.scaled for block in f.children())


def _require_range(filter: AdaptiveFilter, f: Memory, real: str) -> None:
    """Refuse numbers that would leave the arithmetic no room above or below them."""
    limits = LIMITS[real]
    for block in f.children():
        scale = 1 / block.filters.precision[block.weights.lead]
        sensors = block.noise.theta[len(block.filters.q) :][: len(block.plant.channels)]
        variances = np.concatenate([block.plant.ladder.ravel(), block.plant.vague, sensors])
        fits = (limits.smallest**2 < variances) & (variances < limits.largest**2)
        # Readings that never change show no noise at all, which is no matter of units.
        readable = np.abs(filter.state[block.plant.states]).max()
        too_small = 0 < readable < limits.smallest / limits.rounding and (scale * sensors).min() < limits.smallest**2
        if not fits.all() or readable >= limits.largest or too_small:
            raise InputError(f"the filter's numbers are beyond the range of {real}. Use other units, or --type double")


def _room(f: Memory) -> dict[str, int]:
    blocks = f.children()
    return {
        "STATES": len(f.track.x),
        "CHANNELS": len(f.work.y),
        "INPUTS": len(f.track.u),
        "BANKS": len(blocks),
        "LANES": len(ladder.BANDWIDTHS),
        "ORDER": sizes.ORDER,
        "MAX_M": max(len(block.plant.channels) for block in blocks),
        "MAX_G": max(len(block.plant.role) for block in blocks),
        "MAX_N": max(len(block.filters.x) for block in blocks),
        "MAX_K": max(len(block.noise.theta) for block in blocks),
        "MAX_U": max(len(f.track.u), 1),  # C has no empty arrays
    }


def _size(field: str, values: list[int]) -> str:
    """Return a size as a constant if all banks share it, so that the compiler can unroll the loops."""
    return str(values[0]) if len(set(values)) == 1 else f"(KF_PLANT.{field})"


def _with_constants(template: str, dtype: type[np.floating[Any]]) -> str:
    modules = {module.__name__.rpartition(".")[2]: module for module in _MODULES}

    def constant(match: re.Match[str]) -> str:
        whole, module, name, index = match.groups()
        value = getattr(modules[module], name)
        value = value[int(index)] if index else value
        return str(value) if whole else literal(value, dtype)

    return re.sub(r"\$\{(#?)(\w+)\.(\w+)(?:\[(\d)\])?\}", constant, template)
