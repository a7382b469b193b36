"""The ladder's rungs, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from benchmarks.cases import CV, MEHRA, kalman_filter
from streamkf import AdaptiveFilter, Model
from streamkf.core.ladder import BANDWIDTHS
from tests.filter.rig import stream


@pytest.mark.parametrize("model", [Model.random_walk(), CV.model, MEHRA.model, Model.oscillator(1, 0.05, offset=True)])
def test_each_rung_has_its_bandwidth(model):
    system = AdaptiveFilter(model)._memory.system
    R = np.diag(system.reach)
    for rung in (3, 8, 14):
        P = solve_discrete_are(model.A.T, model.H.T, np.diag(system.q[0, :, rung]), R)
        bandwidth = np.log(np.linalg.det(model.H @ P @ model.H.T + R) / np.linalg.det(R))
        assert bandwidth == pytest.approx(BANDWIDTHS[rung], rel=0.04)


@pytest.mark.parametrize("each", [CV, MEHRA])
def test_each_rung_is_a_kalman_filter(each):
    y, f = stream(each, 100).y, AdaptiveFilter(each.model)
    f.run(y[:50])
    memory, y[60::3, 0] = f._memory, np.nan
    x, P, R = memory.rungs.x[0].copy(), memory.rungs.P[0].copy(), np.diag(memory.trial.r)
    f.run(y[50:99])
    for rung in (0, 7, 15):
        Q = np.diag(memory.system.q[0, :, rung])
        expected = kalman_filter(each.model, y[50:], None, Q, R, x[:, rung].copy(), P[..., rung].copy()).predicted[-1]
        assert_allclose(memory.rungs.x[0, :, rung], expected, rtol=1e-7)
