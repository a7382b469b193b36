"""Other ways to filter without knowing Q and R. Each takes a `Run` and returns `state` and `predicted`.

A peer reads only the run's model, y and u, unless its docstring says that it is told more. Those that need a first
guess get Q = I and R = I, and a vague state. The default settings were picked from windows of 10 to 300, forgetting
of 0.95 to 0.999 and switching of 0.0001 to 0.01, on a seed that is not scored.
"""

import warnings

import kalbee
import numba
import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from statsmodels.tsa.statespace.mlemodel import MLEModel

from benchmarks.cases import kalman_filter
from streamkf import AdaptiveFilter, PlainStep
from streamkf.simulation import Reference

VAGUE = 100.0  # the first state's variance; the compared cases start at zero, with noise of order one
BANK = (0.05, 1), (0.5, 1), (5, 1), (50, 1), (1, 100)  # four about the truth, and one for a sensor gone bad


def streamkf(run):
    """`AdaptiveFilter(model)`, with default settings."""
    return AdaptiveFilter(run.model).run(run.y, run.u)


def untuned(run):
    """The Kalman filter for Q = I and R = I."""
    return _fixed_noise(run, np.eye(run.model.n), np.eye(run.model.m))


def plain_sgd(run, rate):
    """The paper's step (T = 30, M = 5) on the live stream, by `PlainStep`, with our stability check and gap filter."""
    return AdaptiveFilter(run.model, learner=PlainStep(horizon=30, batch=5, rate=rate)).run(run.y, run.u)


def kalbee_matching(run, window=100):
    """kalbee's `AdaptiveKalmanFilter`, which matches Q and R to the last 100 innovations."""
    return _kalbee(run, kalbee.AdaptiveKalmanFilter, np.eye(run.model.n), window_size=window)


def kalbee_matching_r(run, window=100):
    """The same at its best: told the true first Q, and matching R only."""
    return _kalbee(run, kalbee.AdaptiveKalmanFilter, run.Q, window_size=window, adapt_Q=False)


def kalbee_variational(run, rho=0.99):
    """kalbee's `VariationalBayesKalmanFilter`, which learns R only, and so is told the true first Q."""
    return _kalbee(run, kalbee.VariationalBayesKalmanFilter, run.Q, rho=rho)


def imm_bank(run, switch=1e-3, factors=BANK):
    """filterpy's `IMMEstimator`, told the true first Q and R. Five filters: 0.05, 0.5, 5 and 50 Q, and 100 R."""
    model, filters = run.model, []
    for q, r in factors:
        one = KalmanFilter(model.n, model.m)
        one.F, one.H, one.B = model.A, model.H, model.B
        one.Q, one.R, one.P = q * run.Q, r * run.R, VAGUE * np.eye(model.n)
        filters.append(one)
    size = len(filters)
    bank = IMMEstimator(filters, np.ones(size), (1 - switch) * np.eye(size) + switch / size)

    def coast(u):
        for one in filters:  # a second `bank.predict` would mix again by the last sample's weights
            one.predict(u)
        bank.x = sum(weight * one.x for weight, one in zip(bank.mu, filters, strict=True))

    return _sample_by_sample(run, bank.update, bank.predict, coast, lambda: bank.x)


@numba.njit
def one_euro(y, cutoff, beta, speed_cutoff):
    """The 1€ filter of Casiez, Roussel and Vogel: a low-pass that opens with speed. Cutoffs are in cycles a sample."""
    out, level, speed, follow = np.empty_like(y), y[0], 0.0, 2 * np.pi * speed_cutoff
    for k, reading in enumerate(y):
        speed += follow / (1 + follow) * (reading - level - speed)
        opening = 2 * np.pi * (cutoff + beta * abs(speed))
        level = out[k] = level + opening / (1 + opening) * (reading - level)
    return out


def maximum_likelihood(run):
    """statsmodels' fit of a diagonal Q and a full R, offline: it sees the whole stream before it filters."""
    likelihood = _Likelihood(run)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a variance that goes to zero never "converges"
        best = likelihood.fit(maxiter=200, disp=False, return_params=True)
    return _fixed_noise(run, *likelihood.noise(best))


class _Likelihood(MLEModel):
    """The parameters are the square root of Q's diagonal, and the Cholesky factor of R."""

    def __init__(self, run):
        model, n = run.model, run.model.n
        super().__init__(
            run.y, n, initialization="known", initial_state=np.zeros(n), initial_state_cov=VAGUE * np.eye(n)
        )
        self["transition"], self["design"], self["selection"] = model.A.copy(), model.H.copy(), np.eye(n)
        if run.u is not None:
            self["state_intercept"] = model.B @ run.u.T
        self.lower = np.tril_indices(model.m)

    @property
    def start_params(self):
        return np.concatenate([np.ones(self.k_states), np.eye(self.k_endog)[self.lower]])

    def noise(self, params):
        root = np.zeros((self.k_endog, self.k_endog), params.dtype)
        root[self.lower] = params[self.k_states :]
        return np.diag(params[: self.k_states] ** 2), root @ root.T

    def update(self, params, **options):
        self["state_cov"], self["obs_cov"] = self.noise(super().update(params, **options))


def _fixed_noise(run, Q, R):
    n = run.model.n
    return kalman_filter(run.model, run.y, run.u, Q, R, np.zeros(n), VAGUE * np.eye(n))


def _kalbee(run, kind, Q, **settings):
    model = run.model
    peer = kind(np.zeros((model.n, 1)), VAGUE * np.eye(model.n), model.A, Q, model.H, np.eye(model.m), **settings)

    def predict(u):
        peer.predict(u=u, B=model.B)

    return _sample_by_sample(run, peer.update, predict, predict, lambda: peer.state)


def _sample_by_sample(run, update, predict, coast, read):
    """These peers take whole rows only, so they coast over a row with any cell missing."""
    state, predicted = np.empty_like(run.x), np.empty_like(run.x)
    for t, y in enumerate(run.y):
        whole = not np.isnan(y).any()
        predicted[t] = read().ravel()
        if whole:
            update(y[:, None])
        state[t] = read().ravel()
        (predict if whole else coast)(None if run.u is None else run.u[t][:, None])
    return Reference(state, predicted)
