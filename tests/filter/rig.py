"""What the filter's tests share."""

from dataclasses import replace

import numpy as np
import pytest

from streamkf import theory

FIELDS = "state", "predicted", "innovation", "innovation_std", "status"


def stream(case, length, seed=0, **changes):
    return replace(case, length=length, **changes).simulate(seed)


def optimum(case):
    """The true L, S and P(t|t-1)."""
    P, H = case.best_covariance(), case.model.H
    return theory.kalman_gain(case.model, case.Q, case.R), H @ P @ H.T + case.R, P


def worse_by(run, ours, theirs, span):
    """The mean, over the states, of the ratio of two estimates' squared errors."""
    return np.mean(np.mean((run.x - ours)[span] ** 2, axis=0) / np.mean((run.x - theirs)[span] ** 2, axis=0))


def known_fault(request, reason):
    """The test keeps its bar and is expected to miss it. Once the fault is mended it fails, and the mark must go."""
    request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))


def kinds(f):
    return [event.kind for event in f.events()]


def eventful(case, length=3000, seed=0):
    """y, u and t with gaps, spikes, a duplicate, a jump and a change of noise."""
    run = stream(case, length, seed, lost_cells=0.05, spikes=0.01, r_after=50)
    y, ticks = run.y.copy(), np.arange(length, dtype=float)
    y[2 * length // 3 :] += 1e4
    ticks[length // 5 :] += 7
    ticks[length // 4 :] += 2000
    ticks[length // 3] = ticks[length // 3 - 1]
    return y, run.u, ticks * case.model.dt


def part(u, span):
    return None if u is None else u[span]
