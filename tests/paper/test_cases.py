"""The accuracy benchmark's yardstick."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.cases import CV3, GROUPS, LEVEL, kalman_filter
from streamkf.simulation import reference_filter


@pytest.mark.parametrize(
    ("group", "name"),
    [
        ("gaps", "Mehra, 30% of cells lost"),
        ("changes", "velocity, Q x100"),
        ("changes", "velocity, R drifts x100"),
        ("outliers", "velocity, spikes and loss"),
        ("models", "control input"),
        ("models", "offset of 5e6"),
    ],
)
def test_the_oracle_is_the_simulators_reference_filter(group, name):
    case = replace(GROUPS[group][name], length=300, scored=(0, 300))
    run = case.simulate(0)
    assert case.error_ratio(run, reference_filter(run, case.best_covariance())) == pytest.approx(1, abs=1e-6)


def test_slow_channels_outages_and_changes_fall_where_the_case_says():
    run = replace(CV3, length=8, first_channel_every=3, outage=(5, 7), r_after=4).simulate(0)
    assert_array_equal(np.isfinite(run.y.T[:2]), [[1, 0, 0, 1, 0, 0, 0, 0], [1, 1, 1, 1, 1, 0, 0, 1]])
    assert_array_equal(run.r_scale, [1, 1, 1, 1, 4, 4, 4, 4])


def test_figures_of_a_filter_that_just_repeats_the_sensor():
    P = (0.1 + np.sqrt(0.41)) / 2  # of the best prediction, for Q = 0.1 and R = 1
    run = LEVEL.simulate(0)
    echo = kalman_filter(LEVEL.model, run.y, None, np.eye(1), np.zeros((1, 1)), np.zeros(1), np.eye(1))
    assert LEVEL.error_ratio(run, echo) == pytest.approx(1 / (P - 0.1), rel=0.1)
    assert_allclose(LEVEL.efficiency(np.eye(1)), (1.1 - P) / (P + 1) * LEVEL.length)
