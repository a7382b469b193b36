"""The memory of a nonlinear model's filter: a new one, or one rebuilt from what every release keeps."""

from typing import Any

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.filtering import setup
from streamkf.filtering.present import Present
from streamkf.filtering.requests import ask
from streamkf.filtering.saved import lasting
from streamkf.filtering.saved.arrays import Named
from streamkf.kernels.bank.filters import SCALE_MEMORY
from streamkf.kernels.control import TRUST
from streamkf.kernels.memory import Memory
from streamkf.kernels.nonlinear.extended import PLACE
from streamkf.kernels.tracking.readings import LARGEST, SMALLEST
from streamkf.nonlinear import rungs
from streamkf.nonlinear.model import NonlinearModel
from streamkf.options import Options

_NO_GAIN = "it has no constant gain"
_NOT_OFFERED = {
    "gain": _NO_GAIN,
    "innovation_cov": _NO_GAIN,
    "excess_cov": "give the doubt of its start as start_std",
    "learn=False": f"{_NO_GAIN} to keep",
    "ladder=False": f"{_NO_GAIN} to take steps on",
    "learner": f"{_NO_GAIN} to take steps on",
    "margin": f"{_NO_GAIN} to keep stable",
    "smooth_over": "its time constants change with the state",
    "follow_within": "its time constants change with the state",
    "max_delay": "put the samples in order first, or use smooth",
    "counter": "unwind the counter first",
}


def require_offered(options: Options, learn: bool, **given: Any) -> None:
    """Refuse the settings that a nonlinear model cannot have."""
    used = {name: value is not None for name, value in given.items()}
    used |= {"learn=False": not learn, "ladder=False": not options.ladder}
    for name, reason in _NOT_OFFERED.items():
        if used.get(name, np.any(getattr(options, name, False))):
            raise InputError(f"{name} is not offered for a nonlinear model: {reason}")


def fresh(model: NonlinearModel, options: Options, start: Array, traced: bool = False) -> Memory:
    """Return the memory of a new filter."""
    f = setup.blank(model._stand_in, options, True, True, traced)
    survey, plant = f.survey, f.children()[0].plant
    f.settings.nonlinear, plant.nonlinear, f.system.still[:] = True, True, False
    f.tangent.At, f.tangent.sensor[:] = np.eye(model.n), 1.0
    survey.ladder[:], survey.reach[:], survey.ceiling[:], survey.vague[:] = SMALLEST, 1.0, LARGEST, LARGEST
    rungs.install(f)
    survey.start, survey.start_variance, f.track.filtered = start, model.start_std**2, start
    ask(f, PLACE, True)
    return f


def start_again(f: Memory, new: Memory) -> None:
    """Go back to the start of `new`, a new filter, with all that is known of the noise."""
    setup.start_again(f, new)
    f.tangent.sighted, f.survey.start, f.survey.start_variance = 0, new.survey.start, new.survey.start_variance
    for name, _ in type(f.divergence).fields():
        setattr(f.divergence, name, 0.0)
    ask(f, PLACE)


def gather(f: Memory) -> Named:
    """Return the lasting arrays beyond those of a linear model. These names are the format."""
    block, known = f.children()[0], Present(f)
    return {
        "state_cov": known.P,
        "process_variances": known.q,  # of each source, over one period
        "sensor_variances": np.where(block.noise.young, np.nan, known.r / f.readings.deviation**2),
        "noise_evidence": np.array(float(block.noise.evidence)),
        "at_start": np.array(float(block.progress.ahead)),
        "last_extra": f.tangent.extra,
        "last_A": f.tangent.At.T,
        "last_H": f.tangent.H,
    }


def rebuild(f: Memory, model: NonlinearModel, named: Named) -> None:
    """Make a new filter go on from the lasting arrays. Raise ValueError or KeyError if they do not hang together."""
    block, n, m = f.children()[0], model.n, model.m
    noise, filters, g, k = block.noise, block.filters, len(block.plant.Gt), len(block.filters.q)
    lasting.rebuild(f, model._stand_in, named)
    f.tangent.extra, f.tangent.At, f.tangent.H = named["last_extra"], named["last_A"].T, named["last_H"]
    f.tangent.next, f.survey.shown = named["predicted"], f.tangent.H[:, :, None] * f.tangent.H[:, None]
    filters.x[:n], filters.P[:n, :n] = f.track.filtered[:, None], named["state_cov"].reshape(n, n, 1)
    f.survey.home = f.track.filtered
    f.tangent.deviation = np.sqrt(np.abs(np.diag(named["state_cov"])))
    block.progress.ahead, r, q = named["at_start"], named["sensor_variances"].reshape(m), named["process_variances"]
    noise.theta[k : k + m] = np.where(r > 0, r / (1 + (k > g)), 1.0)
    noise.theta[g:k], noise.young[r > 0], f.survey.readings[:] = noise.theta[k : 2 * k - g], 0, r > 0
    rungs.rebuild(f)
    if named["noise_evidence"] and q.shape == (g,):
        noise.theta[:g] = np.maximum(q, SMALLEST)
        ask(f, TRUST, float(named["noise_evidence"]))
        noise.backing, filters.dof = named["noise_evidence"], min(float(named["noise_evidence"]), SCALE_MEMORY)
