"""`Model.identify` on plants whose truth is known."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.identify import arx, hum, live, miss
from benchmarks.yardsticks import rms
from streamkf import AdaptiveFilter, InputError, Model, smooth
from streamkf.identification import _fitted
from tests.identification.rig import noise, response, step_response, steps

U = steps(600, 25)
X = response([5], [12, 1], U, 4)
Y = X + 0.1 * noise(600)


def fitted(y, u, order=None):
    """Return the model and its description, without the trial, which would double the time."""
    y, u = (np.reshape(each, (len(y), -1)) for each in (y, u))
    return _fitted(y, u, 1.0, order, "abcd"[: y.shape[1] + u.shape[1]])


@pytest.fixture(scope="module")
def model():
    """From a log in awkward units, with gaps and wild readings."""
    y, u = np.where(noise(600, 1) > 1, np.nan, Y), U.copy()
    y[[50, 333]], y[200:320], u[200:320] = [-127, 1e200], np.nan, np.nan
    return Model.identify(1e-6 * (y + 300), 1e3 * (u + 1e4), dt=0.5)


def test_it_finds_the_order_the_dead_time_and_the_response(model):
    assert (model.dt, model.n) == (0.5, 1 + 1 + 4)
    assert_allclose(1e9 * step_response(model, 80)[:, 0, 0], response([5], [12, 1], np.ones(80), 4), atol=0.1)


def test_it_follows_an_operating_point_that_it_has_never_seen(model):
    u = steps(1500, 25, seed=1)
    x = response([5], [12, 1], u, 4) - 40 + np.arange(1500) / 300
    y, u = 1e-6 * (x + 0.1 * noise(1500)), 1e3 * (u + 1e4)
    f = AdaptiveFilter(model)
    assert rms(1e6 * (f.run(y[:-20], u[:-20]).state @ model.H.T)[200:, 0] - x[200:-20]) < 0.06
    assert rms(1e6 * f.forecast(20, u[-20:, None]).mean[:, 0] - x[-20:]) < 0.15
    assert rms(1e6 * smooth(model, y, u).state[20:, 0] - x[20:]) < 0.04


@pytest.mark.parametrize("offset", [1e7, 1e10])
def test_the_smoother_is_right_from_the_first_row_under_any_offset_of_an_input(model, offset):
    plain, shifted = (smooth(model, 1e-6 * Y, 1e3 * U + each) for each in (0, offset))
    assert np.abs(1e6 * shifted.state[:30, 0] - X[:30]).max() < 0.2
    assert_allclose(1e6 * shifted.state[:, 0], 1e6 * plain.state[:, 0], atol=1e-3)
    following = shifted.state[100:-1] @ model.A.T + (1e3 * U[100:-1, None] + offset) @ model.B.T
    assert (rms(1e6 * (following - shifted.state[101:])) < 0.05).all()


def test_it_is_saved_and_pickled_whole(model):
    y, u, f = 1e-6 * Y, 1e3 * U, AdaptiveFilter(model)
    f.run(y[:300], u[:300])
    saved, expected = AdaptiveFilter.from_bytes(f.to_bytes()), f.run(y[300:], u[300:]).state
    assert_array_equal(saved.run(y[300:], u[300:]).state, expected)
    assert_array_equal(AdaptiveFilter(pickle.loads(pickle.dumps(saved.model))).run(y, u).state[300:], expected)


def test_two_inputs_and_two_outputs():
    u, gains, lags = np.column_stack([U, steps(600, 35, seed=1)]), np.array([[3.0, -2], [1, 4]]), (8, 20)
    y = np.column_stack([response([1], [lag, 1], u @ row) for lag, row in zip(lags, gains, strict=True)])
    found = fitted(y + 0.05 * noise((600, 2)), u)[1]
    assert_allclose(-1 / found.poles, [20, 8], rtol=0.05)
    assert (np.abs(found.steady[0] - gains) < 4 * found.steady[1]).all()
    assert found.steady[1].max() < 0.05


def test_the_smoother_is_right_from_the_first_row_with_dead_times_and_units_far_apart():
    u = np.column_stack([steps(500, 30, seed=1), steps(500, 23, seed=2)])
    lag, ring = response([3], [20, 1], u[:, 0], 5), response([0.36], [1, 0.06, 0.09], u[:, 1], 12)
    x, units = np.column_stack([lag - ring / 4, lag + ring]), np.array([1, 1e-3])
    y = units * (x + 0.05 * noise((500, 2)))
    assert np.abs(smooth(fitted(y, u, order=3)[0], y, u).state[:, :2] / units - x).max() < 0.2


def test_an_integrator_in_a_closed_loop():
    u, y, x = np.zeros(600), 0.02 * noise(600), 0.0
    for k, (wanted, leak) in enumerate(zip(steps(600, 60), 0.05 * noise(600, 1), strict=True)):
        y[k] += x
        u[k] = 2 * (wanted - y[k])
        x += 0.05 * (u[max(k - 2, 0)] + leak)
    model, found = fitted(y + 7, u + 3)
    assert found.dead_times == [2]
    assert_allclose(step_response(model, 23)[-1], 1.0, rtol=0.07)


def test_a_lag_is_told_beside_an_integrator_and_a_drift_is_not_told_as_one():
    u = steps(1500, 60, seed=1)
    motor = fitted(response([0.01], [8, 1, 0], u - 0.5) + 0.003 * noise(1500), u)[1]
    assert motor.poles == pytest.approx([0, -1 / 8], rel=0.05)
    drifting = fitted(response([3], [30, 1], u) + np.arange(1500) / 100 + 0.05 * noise(1500), u)[1]
    assert drifting.poles == pytest.approx([-1 / 30], rel=0.1)


def test_a_vibration_that_the_input_does_not_cause_is_forecast_and_not_told_as_the_plants():
    u, y = hum(np.random.default_rng(0))
    model, found = fitted(y[:1500], u[:1500])
    assert miss(live(model, u, y), y) < min(miss(arx(u, y, order), y) for order in range(1, 9))
    assert found.poles == pytest.approx([-1 / 15], rel=0.1)


def test_a_resonance_without_inputs_at_a_given_order():
    y = response([0.25], [1, 0.05, 0.25], noise(600, 1)) + 0.3 * noise(600) + 50
    model, found = fitted(y, np.empty((600, 0)), order=2)
    assert (model.n, model.B) == (3, None)
    assert np.abs(found.poles) == pytest.approx([0.5], rel=0.04)


def test_one_step_from_rest_is_enough():
    u = 1.0 * (np.arange(300) >= 10)
    found = fitted(response([5], [60, 1], u, 8) + 0.05 * noise(300), u)[1]
    assert (found.steady[0, 0, 0], -1 / found.poles[0]) == pytest.approx((5, 60), rel=0.02)


def test_a_fit_has_one_thread_and_gives_the_others_back(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info()}

    during = set()
    monkeypatch.setattr("streamkf.identification._fitted", lambda *given: during.update(threads()) or _fitted(*given))
    with threadpool_limits(2):
        Model.identify(Y[:300], U[:300], order=1)
        assert (during, threads()) == ({1}, {2})


def test_a_model_that_is_no_better_or_untested_gives_a_warning():
    with pytest.warns(UserWarning, match="not clearly better than a preset"):
        Model.identify(np.cumsum(noise(200)), U[:200], order=1)
    with pytest.warns(UserWarning, match="untested"):
        Model.identify(Y[:55], U[:55])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Y[:45], U[:45]), "too short.*45 readings of 50"),
        ((Y, np.full(600, 3.0)), "input 0 never moves"),
        ((Y, np.arange(600) == 599), "input 0 never moves"),
        ((np.c_[Y, 0 * Y], U), "channel 1 never moves"),
        ((Y, np.c_[U, noise(600), 7 - 2 * U]), "input 0 and input 2 move together"),
        ((Y, 3 * (2 - Y) + 0.1 * np.cumsum(2 - Y)), "input 0 only follows the readings"),
        ((Y, U[1:]), "one row for each of the 600 rows"),
        ((noise((600, 13)),), "at most 12 channels"),
        ((np.zeros((5, 5, 5)),), "y must have one row for each sample"),
        ((Y, U, 0.0), "dt"),
        ((Y, U, 1.0, 0), "order"),
        ((Y, U, 1.0, 41), "order must be at most 40"),
    ],
)
def test_a_log_that_cannot_tell_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Model.identify(*arguments)
