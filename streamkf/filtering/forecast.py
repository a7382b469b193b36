"""Forecasts."""

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.kernels.memory import Memory
from streamkf.model import Model
from streamkf.results import Forecast


def forecast(f: Memory, model: Model, inputs: Array) -> Forecast:
    """Coast a published memory one step for each row of inputs. That needs neither Q nor R."""
    if model._traits.regression:
        raise InputError("a regression cannot forecast without its future regressors: multiply those by `state`")
    A, H, L, S = model.A, model.H, f.gain.Lt.T, f.covariance.S
    x, D, noise = f.track.x.copy(), f.track.D.copy(), L @ S @ L.T
    mean, variance = np.empty((2, len(inputs), model.m))
    with np.errstate(over="ignore", invalid="ignore"):
        for k, push in enumerate(inputs @ f.system.Bt):
            mean[k], variance[k] = H @ x, np.diag(H @ D @ H.T + S)
            x, D = A @ x + push, A @ D @ A.T + noise
    return Forecast(mean, np.sqrt(np.maximum(variance, np.diag(S))))
