"""The gradient in the noise, against finite differences of statsmodels' likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from streamkf import Model
from tests.kernels.rig import exact_steps, kalman, with_noise

N = 60
RNG = np.random.default_rng(1)
T = np.cumsum(RNG.exponential(0.1, N))
WIDE = RNG.normal(size=(7, 7)) - 2 * np.eye(7)  # with its sensors, more parameters than one pack holds


def log_score(likelihood, theta):
    nudges = 1e-5 * np.eye(len(theta))
    return [(likelihood(theta * np.exp(nudge)) - likelihood(theta * np.exp(-nudge))) / 2e-5 for nudge in nudges]


@pytest.mark.parametrize(("F", "H"), [(np.eye(2, k=1), [[1, 0]]), (np.eye(2, k=1), np.eye(2)), (WIDE, np.eye(3, 7))])
@pytest.mark.parametrize("stated", [False, True])
def test_the_score_is_finite_differences_of_the_likelihood(F, H, stated):
    model, rng = Model.from_continuous(F, H, 0.1), np.random.default_rng(0)
    y, theta, n = rng.normal(size=(N, model.m)), rng.uniform(0.2, 2, model.n + model.m), model.n
    y[1:][rng.random((N - 1, model.m)) < 0.2] = np.nan
    given = {"accuracy": np.r_[[[1.0] * model.m], rng.uniform(0.5, 2, (N - 1, model.m))]} if stated else {}
    f = with_noise(model, theta[:n], theta[n:], learn=True, timing="exact")
    f.run(y, t=T, **given)

    def likelihood(theta):
        steps = exact_steps(F, None, np.diag(np.sqrt(theta[:n] / 0.1)), T)
        return kalman(model, y, None, *steps, theta[n:], **given).loglike()

    assert_allclose(f._memory.children()[0].sensitivity.score, log_score(likelihood, theta), rtol=1e-5, atol=1e-6)


def test_so_is_that_of_a_lasting_error_and_its_memory():
    model, y, theta = (
        Model.constant_velocity(0.1),
        np.random.default_rng(0).normal(size=(N, 1)),
        np.array([0.3, 2, 0.5, 4]),
    )
    f = with_noise(model, theta[:1], theta[2:3], learn=True, lasting=(theta[1], theta[3]), timing="exact")
    f.run(y, t=T)

    def likelihood(theta):
        q, variance, r, memory = theta
        F, G = (
            block_diag(np.eye(2, k=1), -1 / (0.1 * memory)),
            np.diag(np.sqrt([0, q / 0.1, 2 * variance / (0.1 * memory)])),
        )
        return kalman(model, y, None, *exact_steps(F, None, G, T), [r], H=[[1.0, 0, 1]]).loglike()

    assert_allclose(f._memory.children()[0].sensitivity.score, log_score(likelihood, theta), rtol=1e-5, atol=1e-6)
