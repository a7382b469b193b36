"""Calling the kernels."""

import numpy as np

from streamkf.filtering.present import publish
from streamkf.kernels.advance import advance
from streamkf.kernels.control import PUBLISH
from streamkf.kernels.memory import Memory

_NO_ROWS = np.empty((0, 0))


def ask(f: Memory, request: int, argument: float = 0.0) -> bool:
    """Have `kernels/control.py` carry out a request. Return whether it succeeded."""
    work = f.work
    work.request, work.argument = request, argument
    return bool(advance.load()(f.buffer, _NO_ROWS, _NO_ROWS))


def published(f: Memory) -> Memory:
    """Return a memory whose gain, S, prediction and D are up to date. While the banks answer, that is a copy."""
    if f.form.fixed:
        return f
    view = f.clone()
    if view.settings.nonlinear:
        publish(view)
        return view
    block = view.children()[0]
    if not block.plant.regression:
        ask(view, PUBLISH)
        return view
    # A regression has no steady state. Its gain is the one that its last H would get again.
    lead, h = block.weights.lead, block.work.h
    P = block.filters.P[: len(view.track.x), : len(view.track.x), lead] / block.filters.precision[lead]
    h, R = h[: len(P)], block.noise.theta[len(block.filters.q)] / block.filters.precision[lead]
    S = h @ P @ h + R
    view.gain.Kt[:] = view.gain.Lt[:] = P @ h / S
    view.covariance.S[:], view.covariance.C[:], view.track.D[:], view.track.x[:] = S, S**0.5, P, view.track.filtered
    view.covariance.evidence[:] = block.filters.dof[lead]
    return view
