import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from streamkf import InputError, Model
from streamkf.simulation import reference_filter, simulate, simulate_trials

MODEL = Model([[0.9, 0.2], [-0.1, 0.8]], [[1, 0], [1, 1]], B=[[0.5], [2.0]])
Q, R = np.array([[1, 0.6], [0.6, 2]]), np.array([[0.5, -0.2], [-0.2, 0.3]])


def test_noise_has_the_stated_covariances_before_and_after_a_change():
    N = 40_000
    u, later = np.sin(np.arange(N)), np.arange(N) >= N // 2
    run = simulate(MODEL, Q, R, N, seed=0, x0=[3, 4], u=u, q_scale=1 + 8 * later, r_scale=1 + 3 * later)
    pushes, noise = run.x[1:] - run.x[:-1] @ MODEL.A.T - run.u[:-1] @ MODEL.B.T, run.y - run.x @ MODEL.H.T
    assert_array_equal(run.x[0], [3, 4])
    for half, q, r in ((slice(N // 2), 1, 1), (slice(N // 2, N), 9, 4)):
        assert_allclose(np.cov(pushes[half].T), q * Q, rtol=0.06)
        assert_allclose(np.cov(noise[half].T), r * R, rtol=0.06)


def test_singular_noise_in_far_apart_units_stays_on_its_line():
    direction = np.array([1e9, -1e-9])
    x = simulate(Model(np.zeros((2, 2)), np.eye(2)), np.outer(direction, direction), np.zeros((2, 2)), 2000, seed=0).x
    assert_allclose(x[:, 0] / direction[0], x[:, 1] / direction[1], atol=1e-12)
    assert_allclose(x.std(axis=0), np.abs(direction), rtol=0.06)


def test_losses_and_spikes_come_at_their_rates_on_top_of_the_same_stream():
    level = Model.random_walk(2)  # with Q = I and R = 2 I, innovations have a deviation of 2
    clean = simulate(level, np.eye(2), 2 * np.eye(2), 20_000, seed=1)
    run = simulate(level, np.eye(2), 2 * np.eye(2), 20_000, seed=1, lost_rows=0.2, lost_cells=[0.5, 0], spikes=0.1)
    lost = np.isnan(run.y)
    assert_allclose(lost.mean(axis=0), [0.6, 0.2], atol=0.01)
    assert run.spiked[~lost].mean() == pytest.approx(0.1, abs=0.01)
    assert not run.spiked[lost].any()
    assert_allclose(np.abs(run.y - clean.y)[~lost], 200 * run.spiked[~lost])


def test_a_mask_loses_exactly_its_rows():
    outage = np.arange(10) > 6
    assert_array_equal(np.isnan(simulate(MODEL, Q, R, 10, lost_rows=outage).y).all(axis=1), outage)


@pytest.mark.parametrize("P0", [None, np.eye(2)])
def test_reference_filter_is_that_of_statsmodels(P0):
    rng = np.random.default_rng(0)
    u, q, r = rng.normal(size=(300, 1)), rng.uniform(0.1, 9, 300), rng.uniform(0.1, 9, 300)
    run = simulate(MODEL, Q, R, 300, seed=rng, x0=[5, 6], u=u, q_scale=q, r_scale=r, lost_cells=0.3, spikes=0.05)
    peer = KalmanFilter(2, 2, tolerance=0)
    peer.bind(np.where(run.spiked, np.nan, run.y))
    peer["transition"], peer["design"], peer["selection"] = MODEL.A.copy(), MODEL.H.copy(), np.eye(2)
    peer["state_cov"], peer["obs_cov"], peer["state_intercept"] = Q[..., None] * q, R[..., None] * r, MODEL.B @ u.T
    peer.initialize_known(run.x[0], np.zeros((2, 2)) if P0 is None else P0)
    expected, found = peer.filter(), reference_filter(run, P0)
    assert_allclose(found.state, expected.filtered_state.T, atol=1e-10)
    assert_allclose(found.predicted, expected.predicted_state.T[:-1], atol=1e-10)


def test_reference_filter_is_exact_on_a_noiseless_sensor():
    run = simulate(Model.random_walk(), 1, 0, 20, seed=0)
    assert_allclose(reference_filter(run).state, run.x)


def test_trials_are_independent_with_the_stated_start():
    P0 = np.array([[4, 1], [1, 2]])
    x, y = simulate_trials(MODEL, Q, R, 40_000, 3, seed=0, x0=[1, -1], P0=P0)
    assert x.shape == y.shape == (40_000, 3, 2)
    assert_allclose(x[:, 1].mean(axis=0), MODEL.A @ [1, -1], atol=0.04)
    assert_allclose(np.cov(y[:, 1].T), MODEL.H @ (MODEL.A @ P0 @ MODEL.A.T + Q) @ MODEL.H.T + R, rtol=0.04)
    assert abs(np.corrcoef(y[1:, 2, 0], y[:-1, 2, 0])[0, 1]) < 0.02


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": 0}, "samples must be"),
        ({"Q": -Q}, "Q must be symmetric and positive"),
        ({"lost_rows": 30}, "lost_rows must be finite and from 0 to 1, got 30"),
        ({"r_scale": [1, 2]}, r"r_scale must be a number or have shape \(5,\), got \(2,\)"),
        ({"u": [1, 2]}, r"u must have shape \(5, 1\)"),
        ({"x0": [1]}, "x0 must have shape"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(MODEL, **{"Q": Q, "R": R, "samples": 5} | arguments)
