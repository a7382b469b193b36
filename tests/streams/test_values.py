"""Estimates in the terms of the readings."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from tests.streams.rig import CV, Q, Rig, field, track


def showing(*tables):
    rig = Rig(*tables)
    rig.table.readings = rig.table.values = True
    return rig


@pytest.mark.parametrize("batched", [False, True])
def test_a_value_is_what_the_sensor_would_read_without_noise(batched):
    H, y = [[2.0, 0.0], [1.0, 1.0]], np.random.default_rng(0).normal(size=(60, 2))
    rig = showing({"A": [[0.9, 0.0], [0.0, 0.5]], "H": H, "error_bars": True})
    samples = [{"y": row} for row in y.tolist()]
    answers = rig.take(samples) if batched else list(map(rig.take, samples))
    assert field(answers, "reading") == pytest.approx(y)
    assert field(answers, "value") == pytest.approx(field(answers, "x") @ np.transpose(H))
    assert answers[-1]["value_std"] == [2 * answers[-1]["std"][0], None]
    rig.take({"y": None})
    plain = [payload for topic, payload in rig.sent if topic == b"value/s/"]
    assert (len(plain), list(map(float, plain[-1].split(b",")))) == (1 if batched else 60, answers[-1]["value"])


def test_values_of_a_fix_of_a_regression_and_of_a_channel_that_has_had_no_reading():
    assert showing({"preset": "gps"}).take({"y": [47.1, 8.2]})["value"] == pytest.approx([47.1, 8.2])
    rig = showing({"preset": "regression", "dims": 2})
    answers = [rig.take({"y": 1 + 2 * k, "H": [1, k]}) for k in range(5)]
    assert answers[-1]["value"] == pytest.approx([np.dot([1, 4], answers[-1]["x"])])
    rig = showing({"preset": "random-walk", "dims": 2})
    assert (rig.take({"y": [3, None]})["value"], rig.published("value/")) == ([3, None], [])


def test_the_calm_error_bar_is_near_that_of_the_best_filter():
    rig, P = showing(), solve_discrete_are(CV.A.T, CV.H.T, Q, 0.25)[0, 0]
    rig.take([{"y": row} for row in track(10_000).y.tolist()])
    assert rig.report()["value_std"] == pytest.approx([np.sqrt(P * 0.25 / (P + 0.25))], rel=0.15)
