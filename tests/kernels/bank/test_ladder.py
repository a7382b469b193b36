"""The ladder's rungs and the transitions, against SciPy and statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_discrete_are

from benchmarks.cases import CV, MEHRA
from streamkf import AdaptiveFilter, Model
from streamkf.kernels.bank.ladder import BANDWIDTHS, INTEGRATING
from tests.kernels.rig import exact_steps, kalman, with_noise

MODELS = [
    Model.random_walk(),
    CV.model,
    Model.constant_acceleration(0.1),
    MEHRA.model,
    Model.oscillator(1, 0.05, offset=True),
]
DAMPED = [[0, 1, 0], [-9, -0.4, 1], [0, 0, -30]]
CONTINUOUS = {
    "velocity": (Model.constant_velocity(0.1), np.eye(2, k=1), None, np.eye(2)[:, 1:]),
    "tilt": (Model.tilt(0.1), -np.eye(2, k=1), np.eye(2, 1), np.eye(2)),
    "stiff, with two sensors": (
        Model.from_continuous(DAMPED, np.eye(2, 3), 0.1, [0, 1, 2]),
        DAMPED,
        [[0], [1], [2]],
        np.eye(3),
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_each_rung_has_its_bandwidth(model):
    plant = AdaptiveFilter(model)._memory.children()[0].plant
    R = np.diag(plant.reach)
    for rung in (6, 10, 14):
        Q = np.tensordot(plant.ladder[:, rung] * (plant.role != INTEGRATING), plant.U, 1)
        P = solve_discrete_are(model.A.T, model.H.T, Q, R)
        bandwidth = np.log(np.linalg.det(model.H @ P @ model.H.T + R) / np.linalg.det(R))
        assert bandwidth == pytest.approx(BANDWIDTHS[rung], rel=0.04)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("extras", ["none", "accuracy and H"])
def test_with_the_noise_fixed_it_is_statsmodels_filter_on_uneven_times(name, extras):
    (model, F, B, G), rng, N = CONTINUOUS[name], np.random.default_rng(0), 400
    t = np.cumsum(rng.choice([0.003, 0.1, 1.7], N) * rng.uniform(0.5, 1.5, N))
    y, u = rng.normal(size=(N, model.m)), None if B is None else rng.normal(size=(N, 1))
    y[1:][rng.random((N - 1, model.m)) < 0.2] = np.nan
    q, r, given = rng.uniform(0.5, 2, G.shape[1]), rng.uniform(0.5, 2, model.m), {}
    if extras != "none":
        given = {"accuracy": np.r_[[[1.0] * model.m], rng.uniform(0.3, 3, (N - 1, model.m))]}
        given["H"] = model.H + 0.3 * rng.normal(size=(N, model.m, model.n))
    ours = with_noise(model, q, r, timing="exact", error_bars=True).run(y, u, t, **given)
    theirs = kalman(model, y, u, *exact_steps(F, B, G * np.sqrt(q / model.dt), t), r, **given).filter()
    assert_allclose(ours.state, theirs.filtered_state.T, rtol=1e-8, atol=1e-9)
    assert_allclose(ours.std**2, np.diagonal(theirs.filtered_state_cov), rtol=1e-8)
    assert_allclose(expm(np.array(F) * model.dt), model.A, atol=1e-12)
