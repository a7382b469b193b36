"""A filter whose noise is set by hand, and statsmodels' to compare it with."""

import numpy as np
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from streamkf import AdaptiveFilter
from streamkf.kernels.bank.ladder import CALM


def with_noise(model, q, r, learn=False, lasting=(), **options):
    """Start a one-block filter at x = 0 and P = I with this noise, for each period. Its noise never takes a step."""
    f = AdaptiveFilter(model, learn=learn, gate=False, ladder=False, hop=1024, correlated=bool(lasting), **options)
    memory = f._memory
    (block,) = memory.children()
    memory.settings.judging = memory.settings.learns_cov = memory.settings.may_fix = False
    theta = [*q, *lasting[:1], *r, *lasting[1:]]
    block.noise.theta[:], block.noise.young[:], block.plant.averaged, block.transition.periods = theta, 0, 0.0, 0.0
    k, progress = len(block.filters.q), block.progress
    block.filters.q[:], block.sensitivity.q[:, :k] = np.array(theta[:k])[:, None], np.diag(theta[:k])
    block.filters.x[:], block.filters.P[:] = 0.0, np.eye(len(block.filters.x))[..., None]
    block.filters.dof[:], block.filters.precision[:], block.weights.lead = 1e12, 1.0, CALM
    progress.lost, progress.ahead, progress.scaled, progress.placed[:] = False, True, True, 100.0
    return f


def exact_steps(F, B, G, t):
    """A, B and Q from each stamp to the next, by Van Loan's method, with the samples as a last axis."""
    F, steps = np.array(F, float), []
    n, B = len(F), np.zeros((len(F), 1)) if B is None else np.array(B, float)
    for h in np.diff(t, append=t[-1]):
        A, Q = np.eye(n), np.zeros((n, n))
        both = expm(np.block([[-F, G @ G.T], [0 * F, F.T]]) * h / 64)  # in pieces, or a fast mode leaves no digits
        for _ in range(64):
            A, Q = both[n:, n:].T @ A, both[n:, n:].T @ (Q @ both[n:, n:] + both[:n, n:])
        steps.append((A, expm(np.block([[F, B], [np.zeros((1, n + 1))]]) * h)[:n, n:], Q))
    return [np.stack(each, axis=-1) for each in zip(*steps, strict=True)]


def kalman(model, y, u, A, B, Q, r, accuracy=None, H=None):
    """statsmodels' smoother, set up from x = 0 and P = I."""
    n, H = len(A), model.H if H is None else H
    peer = KalmanSmoother(model.m, n, tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    peer["transition"], peer["state_cov"], peer["selection"] = A, Q, np.eye(n)
    peer["design"] = np.moveaxis(H, 0, -1).copy() if np.ndim(H) == 3 else np.array(H)
    peer["obs_cov"] = np.diag(r) if accuracy is None else np.einsum("ij,tj->ijt", np.diag(r), accuracy**2)
    if u is not None:
        peer["state_intercept"] = B[:, 0] * u.T
    peer.initialize_known(np.zeros(n), np.eye(n))
    return peer
