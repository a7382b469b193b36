"""Long calms that no constant gain can serve, in which calm goes on alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.yardsticks import draw, integrators, oracle, rms
from streamkf import AdaptiveFilter, Model
from streamkf.kernels.bank.doze import DOZING
from streamkf.kernels.bank.ladder import CALM
from tests.filter.rig import kinds

MODEL, Q0, SD, CALM_FOR, LENGTH = Model.constant_velocity(0.1), 0.05, 0.1, 4000, 6000
AFTER = slice(CALM_FOR, None)


def dozes(f):
    return all(block.standing.awake == DOZING for block in f._memory.children())


def track(seed, q_after=1.0):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.05, 0.15, LENGTH))
    A, Q = integrators(2, t, Q0)
    Q[AFTER] *= q_after
    x = draw(rng, A, Q, (1000, 3))
    return t, A, Q, x, rng.normal(x[:, 0], SD)


def dozing(y, t, **settings):
    """Return a filter that is in a doze, and the number of samples that it has had."""
    f = AdaptiveFilter(MODEL, **settings)
    f.run(y[:3000], t=t[:3000])
    while not dozes(f):
        f.step(y[f.stats.samples], t=t[f.stats.samples])
    assert f.stats.samples < CALM_FOR
    return f, f.stats.samples


@pytest.mark.parametrize("seed", range(3))
def test_it_dozes_through_most_of_a_calm_and_is_as_good_as_the_oracle(seed):
    t, A, Q, x, y = track(seed)
    f, done = dozing(y, t, error_bars=True)
    answers, dozed = zip(*((f.step(y[k], t=t[k]), dozes(f)) for k in range(done, LENGTH)), strict=True)
    errors = np.array([each.state for each in answers]) - x[done:]
    assert np.mean(dozed) > 0.8
    assert (rms(errors) < 1.01 * rms((oracle(y, A, Q, [1, 0], SD**2) - x)[done:])).all()
    assert_allclose(rms(errors / [each.std for each in answers]), 1, atol=0.1)


def test_a_dozing_step_is_the_kalman_filters_own():
    t, A, Q, _, y = track(1)
    f, k = dozing(y, t, window=1000, hop=500)  # so that no gradient step falls between
    (block,) = f._memory.children()
    x, P, (q, r) = block.filters.x[:, CALM].copy(), block.filters.P[..., CALM].copy(), block.noise.theta
    x, P = A[k - 1] @ x, A[k - 1] @ P @ A[k - 1].T + Q[k - 1] * q * block.plant.U[0, 1, 1] / (Q0 * MODEL.dt)
    K = P[0] / (P[0, 0] + r)
    assert_allclose(f.step(y[k], t=t[k]).state, x + K * (y[k] - x[0]), rtol=1e-9)
    assert dozes(f)
    assert_allclose(block.filters.P[..., CALM], P - np.outer(K, P[0]), rtol=1e-7)


@pytest.mark.parametrize("settings", [{}, {"correlated": True}, {"max_delay": 0.5}, {"error_bars": True}])
def test_a_filter_saved_in_a_doze_goes_on_exactly_and_is_small(settings):
    t, _, _, _, y = track(1, q_after=100)
    f, done = dozing(y, t, **settings)
    saved = f.to_bytes()
    assert_array_equal(
        AdaptiveFilter.from_bytes(saved).run(y[done:], t=t[done:])._rows, f.run(y[done:], t=t[done:])._rows
    )
    awake = AdaptiveFilter(MODEL, **settings)
    awake.run(y[:500], t=t[:500])
    assert len(saved) < 0.7 * len(awake.to_bytes())


@pytest.mark.parametrize(("q_after", "bar"), [(100, 1.15), (0.01, 1.3)])
def test_a_change_of_process_noise_ends_the_doze(q_after, bar):
    ratios = []
    for seed in range(5):
        t, A, Q, x, y = track(seed, q_after)
        f, done = dozing(y, t)
        errors = (f.run(y[done:], t=t[done:]).state - x[done:])[CALM_FOR - done :]
        ratios.append(rms(errors) / rms((oracle(y, A, Q, [1, 0], SD**2) - x)[AFTER]))
    assert np.max(np.median(ratios, axis=0)) < bar


def test_a_spike_is_still_left_out_and_a_jump_followed():
    t, _, _, x, y = track(2)
    f, k = dozing(y, t)
    spike = f.step(y[k] + 50 * SD, t=t[k])
    assert spike.status == "outlier"
    assert abs(spike.state[0] - x[k, 0]) < 4 * SD
    f, _ = dozing(y, t)
    state = f.run(y[k:] + 1e3, t=t[k:]).state
    assert np.abs(state[10:, 0] - x[k + 10 :, 0] - 1e3).max() < 4 * SD


def test_a_gap_too_long_to_coast_through_starts_afresh():
    t, _, _, x, y = track(2)
    f, k = dozing(y, t)
    f.events()
    state = f.run(y[k:] - 1e6, t=t[k:] + 1e7).state
    assert "reacquired" in kinds(f)
    assert np.abs(state[:, 0] - x[k:, 0] + 1e6).max() < 4 * SD


@pytest.mark.parametrize("ask", [lambda f: f.propose(f.gain), lambda f: f.restart_learning(), lambda f: f.noise()])
def test_requests_in_a_doze_do_no_harm(ask):
    t, A, Q, x, y = track(0)
    f, k = dozing(y, t)
    ask(f)
    assert (rms(f.run(y[k:], t=t[k:]).state - x[k:]) < 1.05 * rms((oracle(y, A, Q, [1, 0], SD**2) - x)[k:])).all()


def test_back_on_the_grid_the_constant_gain_takes_over():
    rng = np.random.default_rng(0)
    t = np.cumsum(np.r_[rng.uniform(0.05, 0.15, CALM_FOR), np.full(LENGTH - CALM_FOR, 0.1)])
    A, Q = integrators(2, t, Q0)
    x = draw(rng, A, Q)
    y = rng.normal(x[:, 0], SD)
    f, k = dozing(y, t)
    assert (rms(f.run(y[k:], t=t[k:]).state - x[k:]) < 1.02 * rms((oracle(y, A, Q, [1, 0], SD**2) - x)[k:])).all()
    assert f._memory.form.fixed
