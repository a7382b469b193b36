"""statsmodels' Kalman filter and smoother on any times: told the noise, or tuned in hindsight against the truth."""

import numpy as np
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_filter import MEMORY_CONSERVE, MEMORY_NO_FILTERED_MEAN
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

RATIOS = np.logspace(-11, 4, 46)  # of Q to R, for one period
STATES_ONLY = MEMORY_CONSERVE & ~MEMORY_NO_FILTERED_MEAN


def rms(error):
    return np.sqrt(np.mean(np.square(error), axis=0))


def discretise(F, density, t):
    """Return A and Q from each time to the next, (N, n, n), for dx/dt = F x + noise of this diagonal density."""
    F, (lengths, which) = np.array(F, float), np.unique(np.diff(t, append=t[-1]).round(12), return_inverse=True)
    n = len(F)
    both = expm(np.block([[-F, np.diag(density)], [np.zeros((n, n)), F.T]]) * lengths[:, None, None])
    A = both[:, n:, n:].transpose(0, 2, 1)
    return A[which], (A @ both[:, :n, n:])[which]


def integrators(order, t, q=1.0):
    """The same for a level, or a level with its derivatives, whose last one takes the noise."""
    return discretise(np.eye(order, k=1), q * np.eye(order)[-1], t)


def draw(rng, A, Q, start=0.0):
    """Return states that obey A and Q."""
    variances, axes = np.linalg.eigh(Q)
    x = np.roll((axes @ (np.sqrt(variances.clip(0)) * rng.normal(size=variances.shape))[..., None])[..., 0], 1, axis=0)
    x[0] = start
    for k in range(1, len(x)):
        x[k] += A[k - 1] @ x[k - 1]
    return x


def told(y, A, Q, H, R, pushes=None, vague=1e4):
    """Return the peer, ready for `filter` or `smooth`. Any matrix may have samples as a first axis."""
    y, n = np.ascontiguousarray(np.reshape(y, (len(y), -1))), np.shape(A)[-1]
    peer = KalmanSmoother(y.shape[1], n, tolerance=0)
    peer.bind(y)
    for name, matrix in {"transition": A, "state_cov": Q, "design": H, "obs_cov": R, "selection": np.eye(n)}.items():
        matrix = np.array(matrix, float, ndmin=2)
        peer[name] = np.moveaxis(matrix, 0, -1).copy() if matrix.ndim == 3 else matrix
    if pushes is not None:
        peer["state_intercept"] = pushes.T
    first = np.array(H, float, ndmin=3)[0]
    peer.initialize_known(np.linalg.pinv(first) @ np.nan_to_num(y[0]), vague * np.eye(n))
    return peer


def oracle(*system, **more):
    """Return x(t|t) of the filter that is told the noise."""
    return told(*system, **more).filter().filtered_state.T


def tunable(t, y, order, smooth=False):
    """Return a function from Q / R to the estimates of that fixed filter, or smoother."""
    period = np.median(np.diff(t))
    A, Q = integrators(order, t / period)

    def estimates(q):
        peer = told(y, A, q * Q, np.eye(1, order), 1.0, vague=1e4 * (1 + q))
        state = peer.smooth().smoothed_state if smooth else peer.filter(conserve_memory=STATES_ONLY).filtered_state
        return state.T / period ** np.arange(order)

    return estimates


def every_tuning(t, y, order, smooth=False):
    """Yield the estimates of each fixed filter, or smoother, that tuning by hand could arrive at."""
    return map(tunable(t, y, order, smooth), RATIOS)


def least_errors(t, y, order, errors):
    """Return the least of each of `errors(estimates)` over the fixed filters, trying under half of them.

    Every fifth ratio is tried, and then the neighbours of the best, for as long as they improve on it.
    """
    estimates = tunable(t, y, order)
    tried, wanted = {}, set(range(0, len(RATIOS), 5))
    while wanted:
        tried |= {k: errors(estimates(RATIOS[k])) for k in wanted}
        best = np.array(list(tried))[np.argmin(list(tried.values()), axis=0)]
        wanted = set(np.clip([*best - 1, *best + 1], 0, len(RATIOS) - 1)) - tried.keys()
    return np.min(list(tried.values()), axis=0)
