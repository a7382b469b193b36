"""`fresh()`: a new track with the noise that an old one has learned."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamkf import AdaptiveFilter, Model
from streamkf.options import PlainStep
from streamkf.simulation import simulate

CV, Q = Model.constant_velocity(1.0), 0.01 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
KINDS = {
    "young": (150, {}),
    "calm": (20_000, {}),
    "max_delay": (1000, {"max_delay": 3.0}),
    "fixed": (1000, {"learn": False, "gain": [[0.44], [0.08]]}),
    "error_bars": (20_000, {"error_bars": True}),
    "correlated": (1000, {"correlated": True}),
    "limits": (1000, {"smooth_over": 2, "follow_within": 20}),
    "no ladder": (3000, {"ladder": False}),
    "plain": (1000, {"learner": PlainStep(), "gain": [[0.44], [0.08]]}),
}
every_kind = pytest.mark.parametrize(("length", "settings"), KINDS.values(), ids=list(KINDS))


def trained(length, settings):
    f = AdaptiveFilter(CV, **settings)
    f.run(simulate(CV, Q, 1.0, length, seed=0).y, t=1e6 + np.arange(length))
    return f


def track(seed, length=15):
    """Far from where the first one was, and at a speed of its own."""
    run, start = simulate(CV, Q, 1.0, length, seed=seed), np.random.default_rng(seed).normal(size=2) * [1e5, 5]
    x = run.x + np.column_stack([start[0] + start[1] * np.arange(length), np.full(length, start[1])])
    return x, run.y[:, 0] + x[:, 0] - run.x[:, 0]


@every_kind
def test_the_copy_has_the_gain_and_nothing_else_and_the_original_is_unchanged(length, settings):
    f = trained(length, settings)
    before, new = f.to_bytes(), f.fresh()
    assert (new.options, new.learn, new.events()) == (f.options, f.learn, [])
    assert new.stats == AdaptiveFilter(CV).stats
    assert not new.state.any()
    assert not new.diagnose().usable
    assert_allclose(new.gain, f.gain, rtol=0.1)
    assert not new.step(None, t=-1).known.any()

    saved, (_, y) = AdaptiveFilter.from_bytes(new.to_bytes()), track(1, 300)
    result = new.run(y, t=np.arange(300))
    assert set(result.status[:20]) == {"ok"}
    assert result.state[0, 0] == pytest.approx(y[0], abs=0.01)
    assert_array_equal(saved.run(y, t=np.arange(300)).state, result.state)
    assert new.diagnose().usable
    assert new.events() == []
    assert f.to_bytes() == before


def told(y):
    """The Kalman filter that knows the noise, from a vague start."""
    x, P, states = np.array([y[0], 0.0]), 1e8 * np.eye(2), []
    for reading in y:
        K = P[:, 0] / (P[0, 0] + 1)
        states.append(x := x + K * (reading - x[0]))
        x, P = CV.A @ x, CV.A @ (P - np.outer(K, P[0])) @ CV.A.T + Q
    return np.array(states)


@every_kind
def test_short_tracks_are_nearly_as_good_as_with_the_true_noise(length, settings):
    f, tracks = trained(length, settings), [track(seed) for seed in range(1, 41)]
    ours, best = (
        np.mean([(method(y) - x)[2:] ** 2 for x, y in tracks], axis=(0, 1))
        for method in (lambda y: f.fresh().run(y).state, told)
    )
    assert (np.sqrt(ours / best) < 1.2).all()


def test_error_bars_are_right_from_the_third_reading():
    f, errors = trained(*KINDS["error_bars"]), []
    for x, y in map(track, range(1, 61)):
        result = f.fresh().run(y)
        errors.append(((result.state - x) / result.std)[2:8])
    assert_allclose(np.std(errors, axis=(0, 1)), 1, atol=0.25)


def test_a_late_reading_counts_in_the_copy():
    f, (_, y), order = trained(*KINDS["max_delay"]), track(1), np.array([0, 1, 2, 4, 3, 5])
    assert_allclose(f.fresh().run(y[order], t=order).state[-1], f.fresh().run(y[:6], t=np.arange(6)).state[-1])


def test_the_copy_learns_another_noise():
    f = trained(*KINDS["calm"]).fresh()
    f.run(simulate(CV, Q, 100.0, 5000, seed=2).y)
    assert f.noise().R[0, 0] == pytest.approx(100, rel=0.15)


def test_a_regression_finds_other_coefficients():
    rng, f = np.random.default_rng(0), AdaptiveFilter(Model.regression(2))
    H = rng.normal(size=(1020, 2))
    f.run(H[:1000] @ [3, -1] + 0.1 * rng.normal(size=1000), H=H[:1000])
    y = H[1000:] @ [-40, 7] + 0.1 * rng.normal(size=20)
    assert_allclose(f.fresh().run(y, H=H[1000:]).state[-1], np.linalg.lstsq(H[1000:], y, rcond=None)[0], atol=0.05)


def test_a_counter_s_total_and_a_held_input_are_not_carried_over():
    f = AdaptiveFilter(Model(1, 1, B=1), counter=True)
    f.run(np.arange(300) % 200, u=np.ones(300))
    new = f.fresh()
    assert not new.held_input.any()
    assert new.step(7.0).state[0] == pytest.approx(7)
