"""The gap filter and the adjoint pass, against statsmodels, finite differences and the paper's own formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from benchmarks.cases import CV, CV3, GROUPS, MEHRA, case
from streamkf import AdaptiveFilter, theory
from streamkf.filtering.requests import ask
from streamkf.kernels.control import SCORE
from tests.filter.rig import optimum, stream

RNG = np.random.default_rng(0)
WIDE = case(RNG.normal(size=(11, 11)) / 4, RNG.normal(size=(9, 11)), np.eye(11), np.eye(9) + 1)  # rows of two packs
CASES = [CV, CV3, MEHRA, GROUPS["models"]["control input"], WIDE]


@pytest.mark.parametrize("each", CASES)
def test_the_gap_filter_is_statsmodels_kalman_filter(each):
    run, (L, S, _) = stream(each, 2000, lost_cells=0.4), optimum(each)
    ours = AdaptiveFilter(each.model, L, learn=False, innovation_cov=S, state=run.x[0]).run(run.y, run.u)
    theirs = each.oracle(run)
    assert_allclose(ours.predicted, theirs.predicted, rtol=1e-9, atol=1e-9)
    assert_allclose(ours.state, theirs.state, rtol=1e-9, atol=1e-8)


def log_likelihoods(model, L, S, y):
    """Each sample's, under the innovations model: its state is x̂ with the innovation appended."""
    n, m = L.shape
    peer = KalmanFilter(m, n + m, k_posdef=m, tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    peer["transition"] = np.block([[model.A, L], [np.zeros((m, n + m))]])
    peer["design"], peer["selection"], peer["state_cov"] = np.hstack([model.H, np.eye(m)]), np.eye(n + m)[:, n:], S
    peer.initialize_known(np.zeros(n + m), np.pad(S, (n, 0)))
    return peer.loglikeobs()


def kernel_gradient(model, L, S, y, counted):
    """The derivative in L of the log-likelihood of the newest rows."""
    f = AdaptiveFilter(model, L, learn=False, innovation_cov=S, state=np.zeros(model.n), hop=len(y) + 1)
    f.run(y)
    f._memory.window.old = len(y) - counted
    ask(f._memory, SCORE)
    return f._memory.work.score.T @ S


@pytest.mark.parametrize("each", [CV, CV3, MEHRA, WIDE])
@pytest.mark.parametrize("lost", [0.0, 0.03, 0.4])
@pytest.mark.parametrize("counted", [60, 25])
def test_the_window_gradient_is_finite_differences_of_the_likelihood(each, lost, counted):
    L, S, _ = optimum(each)
    L, S, y = 0.9 * L, 1.5 * S, stream(each, 60, lost_cells=lost).y
    expected = np.zeros_like(L)
    for index in np.ndindex(L.shape):
        nudge = np.zeros_like(L)
        nudge[index] = 1e-6
        up, down = (log_likelihoods(each.model, L + sign * nudge, S, y)[-counted:].sum() for sign in (1, -1))
        expected[index] = (up - down) / 2e-6
    assert_allclose(kernel_gradient(each.model, L, S, y, counted), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("each", [CV, CV3, MEHRA])
def test_the_window_gradient_is_the_theorys(each):
    (L, S, _), y = optimum(each), stream(each, 80).y
    expected = theory.window_gradient(each.model, L, y, W=np.linalg.inv(1.5 * S), counted=30)
    assert_allclose(-2 * kernel_gradient(each.model, L, 1.5 * S, y, 30), expected, rtol=1e-9, atol=1e-9)
