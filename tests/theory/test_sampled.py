import numpy as np
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose

from streamkf import InputError, Model, theory


def lemma(A, H, L, y):
    """The paper's double sum, term by term, with y zero before time 0."""
    T, A_L = len(y) - 1, A - L @ H
    e = y[T] - sum(H @ matrix_power(A_L, T - t - 1) @ L @ y[t] for t in range(T))
    total = np.zeros_like(L)
    for t in range(T):
        middle = H.T @ np.outer(e, y[T - t - 1])
        total -= 2 * matrix_power(A_L.T, t) @ middle
        for k in range(1, t + 1):
            total += 2 * matrix_power(A_L.T, t - k) @ middle @ L.T @ matrix_power(A_L.T, k - 1) @ H.T
    return total


@pytest.mark.parametrize("T", [0, 1, 2, 15])
def test_adjoint_pass_is_the_lemmas_double_sum(system, T):
    model, y = system.model, system.rng.normal(size=(T + 1, system.model.m))
    assert_allclose(theory.sample_gradient(model, system.L, y), lemma(model.A, model.H, system.L, y), atol=1e-11)


@pytest.mark.parametrize("counted", [1, 7, None])
def test_window_gradient_agrees_with_finite_differences(system, finite_differences, counted):
    model, W, rng = system.model, np.linalg.inv(system.R), system.rng
    y, u, x0 = rng.normal(size=(20, model.m)), rng.normal(size=(20, 1)), rng.normal(size=model.n)

    def loss(L):
        x, terms = x0, []
        for y_t, u_t in zip(y, u, strict=True):
            e = y_t - model.H @ x
            terms.append(e @ W @ e)
            x = model.A @ x + model.B @ u_t + L @ e
        return sum(terms[-(counted or 20) :])

    found = theory.window_gradient(model, system.L, y, W=W, counted=counted, x0=x0, u=u)
    assert_allclose(found, finite_differences(loss, system.L), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1, None, 3]}, r"y must be finite, got nan at \[1, 0\]"),
        ({"y": np.ones((3, 2))}, r"y must have shape \(any, 1\), got \(3, 2\)"),
        ({"y": [1, 2], "counted": 3}, "counted must be at most the 2 rows"),
        ({"y": [1, 2], "u": [0, 0]}, "the model has no B"),
    ],
)
def test_bad_windows_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        theory.window_gradient(Model.random_walk(), 0.5, **arguments)
