"""The parts of a fit, against independent references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from benchmarks.yardsticks import told
from streamkf import AdaptiveFilter, Model
from streamkf.identification.errors import prediction_errors
from streamkf.identification.fit import Plant
from streamkf.identification.realisation import as_model
from streamkf.identification.record import Record, without_wild
from streamkf.identification.trial import try_out
from tests.identification.rig import noise, response, step_response, steps

PLANT = Plant(
    A=np.array([[0.8, 0.3, 0], [-0.3, 0.8, 0.1], [0, 0, 0.5]]),
    B=noise((3, 2), 1),
    H=noise((2, 3), 2),
    E=0.1 * noise((3, 2), 3),
    L=0.1 * noise((5, 2), 4),
    S=np.array([[1.0, 0.3], [0.3, 0.5]]),
    delays=(0, 0),
).invertible()


def errors_of(plant, y, u, doubt, columns=1):
    rows = np.column_stack([y, u, 0 * u, np.arange(len(y)) == 0])
    return prediction_errors(rows, *plant.whole(), plant.B, plant.L, block_diag(doubt * np.eye(5), plant.S), columns)


def test_the_likelihood_is_that_of_statsmodels_through_gaps():
    y, u, (A, H) = np.where(noise((60, 2), 5) > 0.7, np.nan, noise((60, 2))), noise((60, 2), 6), PLANT.whole()
    errors, variances = errors_of(PLANT, y, u, 10.0)
    move, Q = np.block([[A, PLANT.L], [np.zeros((2, 7))]]), block_diag(np.zeros((5, 5)), PLANT.S)
    peer = told(y, move, Q, np.hstack([H, np.eye(2)]), np.zeros((2, 2)), np.pad(u @ PLANT.B.T, ((0, 0), (0, 4))))
    peer.initialize_known(np.zeros(7), block_diag(10 * np.eye(5), PLANT.S))
    ours = -((errors**2).sum() + np.log(variances).sum() + np.isfinite(y).sum() * np.log(2 * np.pi)) / 2
    assert ours == pytest.approx(peer.loglike(), rel=1e-9)


def test_the_derivatives_are_those_of_finite_differences():
    y, u, count = noise((40, 2)), noise((40, 2), 6), PLANT.freedom + 4
    errors = errors_of(PLANT, y, u, 0.0, 1 + count)[0]
    slopes = [(errors_of(PLANT.moved(step), y, u, 0.0)[0] - errors[..., :1]) / 1e-7 for step in 1e-7 * np.eye(count)]
    assert_allclose(errors[..., 1:], np.concatenate(slopes, axis=2), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("delays", "tolerance"), [((0, 7), 1e-9), ((90, 0), 0.05)])
def test_the_model_responds_as_its_plant_does_in_the_logs_units(delays, tolerance):
    plant = PLANT._replace(A=0.98 * np.eye(3) + 0.01 * PLANT.A, delays=delays)
    record = Record.of(noise((50, 2)) * [1e-3, 50], noise((50, 2), 1) * [7, 1e4])
    found = step_response(as_model(plant, record, 1.0), 300) / record.y_units[:, None] * record.u_units
    prompt = step_response(Model(plant.A, plant.H, plant.B), 300)
    for j, delay in enumerate(delays):
        expected = np.pad(prompt[..., j], ((delay, 0), (0, 0)))[:300]
        assert np.abs(found[..., j] - expected).max() < tolerance * np.abs(expected).max()


def test_wild_readings_go_and_true_jumps_and_pulses_stay():
    u = steps(900, 40)
    y = response([5], [12, 1], u, 2) + 0.1 * noise(900) + 3 * (np.arange(900) >= 700)
    wild = {100: 2.0, 300: -3.0, 305: -3.0, 450: 1e6} | dict.fromkeys(range(550, 565), -127.0)
    y[list(wild)] += list(wild.values())
    assert np.flatnonzero(np.isnan(without_wild(y[:, None], u[:, None]))).tolist() == list(wild)
    pulses = 1.0 * (np.arange(900) % 150 == 50)
    rung = response([1], [1, 0.3, 1], pulses) + 0.01 * noise(900)
    assert not np.isnan(without_wild(rung[:, None], pulses[:, None])).any()


def test_a_long_log_is_cut_down_to_where_its_input_moves():
    u = np.zeros((1_000_000, 1))
    u[700_000:701_000, 0] = steps(1000, 50)
    excerpt = Record.of(noise((1_000_000, 1)), u).excerpt(10_000)
    assert len(excerpt.y) == 10_000
    assert len(np.unique(excerpt.u)) == 21


def test_a_trial_holds_the_live_filters_own_forecasts():
    model, u = Model([[0.9]], [[1.0]], [[0.5]]), steps(200, 10)[:, None]
    y = response([5], [-1 / np.log(0.9), 1], u[:, 0])[:, None] + 0.1 * noise((200, 1))
    trial, f = try_out(model, y, u, 150, 0.0), AdaptiveFilter(model)
    f.run(y[:161], u[:161])
    assert trial.steps == 10
    assert trial.forecast[20] == pytest.approx(f.forecast(10, u[161:171]).mean[-1])
    assert trial.better
    assert not try_out(Model([[0.9]], [[1.0]], [[-0.5]]), y, u, 150, 0.0).better
