from types import SimpleNamespace

import numpy as np
import pytest

from streamkf import Model, theory


def random_covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


@pytest.fixture(params=[(1, 1), (2, 1), (3, 2), (2, 3)], ids=str)
def system(request):
    """A random unstable system with an input, its noise, and a stabilising gain that is not the best."""
    n, m = request.param
    rng = np.random.default_rng([n, m])
    A = rng.normal(size=(n, n))
    model = Model(1.02 * A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(m, n)), rng.normal(size=(n, 1)))
    Q, R, P0 = random_covariance(rng, n), random_covariance(rng, m), random_covariance(rng, n)
    L = theory.kalman_gain(model, random_covariance(rng, n), 5 * random_covariance(rng, m))
    return SimpleNamespace(model=model, Q=Q, R=R, P0=P0, L=L, rng=rng)


@pytest.fixture
def spring():
    """The authors' published experiment."""
    c, s = np.cos(0.1), np.sin(0.1)
    model, Q, R = Model([[c, -s], [s, c]], [1, 0]), [[0.01125, 0.009], [0.009, 0.01125]], 0.1
    best = theory.kalman_gain(model, Q, R)
    return SimpleNamespace(model=model, Q=Q, R=R, best=best, start=best + np.array([[-0.2], [0.2]]))


@pytest.fixture
def finite_differences():
    def differentiate(f, L, h=1e-6):
        nudges = h * np.eye(L.size).reshape(-1, *L.shape)
        return np.reshape([(f(L + d) - f(L - d)) / (2 * h) for d in nudges], L.shape)

    return differentiate
