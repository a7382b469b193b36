"""Forecasts, the noise found, error bars and the verdict."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.cases import CV, CV3, GROUPS, LEVEL, MEHRA, SPRING, case, velocity
from streamkf import AdaptiveFilter, Model
from tests.filter.rig import known_fault, optimum, stream

Z95 = 1.959964
DIAGONAL = [
    LEVEL,
    SPRING,
    case(CV.model.A, [1, 0], np.diag([0.01, 0.1]), 2),
    case(np.kron(np.eye(2), CV.model.A), np.kron(np.eye(2), [1, 0]), np.diag([0, 1e5, 0, 1e-7]), np.diag([1e6, 1e-6])),
    case(1, [[1], [1]], 0.1, [[1, 0.5], [0.5, 4]]),
]


def told(each, **options):
    L, S, _ = optimum(each)
    return AdaptiveFilter(each.model, L, learn=False, innovation_cov=S, state=np.zeros(each.model.n), **options)


@pytest.mark.parametrize("each", DIAGONAL)
def test_the_true_gain_gives_the_true_noise(each):
    noise, (_, S, P), H = told(each).noise(), optimum(each), each.model.H
    assert noise.identifiable
    size = np.sqrt(np.outer(np.diag(P), np.diag(P)))
    assert_allclose(noise.Q / size, each.Q / size, atol=1e-6)
    assert_allclose(np.diag(noise.R), np.diag(each.R), rtol=1e-6)
    assert_allclose(noise.P_predicted / size, P / size, atol=1e-6)
    assert_allclose(noise.P / size, (P - P @ H.T @ np.linalg.solve(S, H @ P)) / size, atol=1e-6)


@pytest.mark.parametrize("each", DIAGONAL)
def test_learned_intervals_cover_95_percent(each):
    run, f = stream(each, 50_000), AdaptiveFilter(each.model)
    f.run(run.y[:20_000])
    noise, inside, states = f.noise(), [], []
    assert noise.identifiable
    assert_allclose(np.diag(noise.R), np.diag(each.R), rtol=0.1)
    for y in np.split(run.y[20_000:], 3000):
        forecast = f.forecast(10)
        inside.append(np.abs(y - forecast.mean) < Z95 * forecast.std)
        states.append(f.run(y).state)
    assert_allclose(np.mean(inside, axis=0), 0.95, atol=0.02)
    covered = np.abs(np.vstack(states) - run.x[20_000:]) < Z95 * np.sqrt(np.diag(noise.P))
    assert_allclose(covered.mean(axis=0), 0.95, atol=0.02)


def test_a_noise_input_matrix_gives_the_structure():
    G, each = np.array([[0.005], [0.1]]), GROUPS["steady"]["Zhang 1"]
    assert_allclose(told(each).noise(G).Q, each.Q, rtol=1e-6)
    assert_allclose(told(each, noise_input=G).noise().Q, each.Q, rtol=1e-6)
    f = AdaptiveFilter(MEHRA.model)
    f.run(stream(MEHRA, 50_000).y)
    noise = f.noise(np.eye(5)[:, 2:])
    assert told(MEHRA).noise(np.eye(5)[:, 2:]).identifiable
    assert not noise.identifiable  # R is a hundredth of S here, and 50,000 samples do not fix it
    assert_allclose(np.diag(noise.Q), np.diag(MEHRA.Q), rtol=0.25)


@pytest.mark.parametrize("name", ["singular A", "weakly observable", "one very fast mode"])
def test_noise_that_the_outputs_cannot_tell_is_flagged(name):
    each = GROUPS["models"][name]
    f = AdaptiveFilter(each.model)
    f.run(each.simulate(0).y)
    assert not f.noise().identifiable


def test_noise_is_not_identified_without_samples_or_with_too_many_sources():
    assert not AdaptiveFilter(CV.model).noise().identifiable
    assert not told(CV).noise([[1, 0, 1], [0, 1, 1]]).identifiable


def test_the_forecast_is_the_kalman_filters_with_inputs():
    each = GROUPS["models"]["control input"]
    model, run, f = each.model, stream(each, 300), told(each)
    f.run(run.y[:290], run.u[:290])
    forecast, x, P = f.forecast(10, run.u[290:]), f.predicted, optimum(each)[2]
    for k in range(10):
        assert_allclose(
            [forecast.mean[k], forecast.std[k] ** 2], [model.H @ x, np.diag(model.H @ P @ model.H.T + each.R)]
        )
        x, P = model.A @ x + model.B @ run.u[290 + k], model.A @ P @ model.A.T + each.Q


def test_a_forecast_holds_missing_inputs():
    f = AdaptiveFilter(Model(0, 1, B=[[1, 10]]), learn=False, state=[0])
    f.step(None, [1, 2])
    assert f.forecast(3).mean.ravel().tolist() == [21, 21, 21]
    assert f.forecast(4, [[np.nan, 3], None, [5, None], None]).mean.ravel().tolist() == [21, 31, 31, 35]


def test_error_bars_cover_95_percent_through_gaps():
    each = velocity(0.1, [1, 4], np.diag([1, 9]))
    run = stream(each, 40_000, lost_cells=0.5)
    many = AdaptiveFilter(each.model, error_bars=True).run(run.y)
    inside, gap = (np.abs(many.state - run.x) < Z95 * many.std)[2000:], many.status[2000:] == "missing"
    assert_allclose([inside[gap].mean(axis=0), inside[~gap].mean(axis=0)], 0.95, atol=0.02)
    assert np.isnan(many.std[0]).all()
    assert AdaptiveFilter(each.model).step([1, 2]).std is None


@pytest.mark.parametrize("q", [30, 1000])
def test_error_bars_do_not_collapse_on_a_sensor_whose_noise_barely_shows(q):
    each = case(1, 1, q, 1)
    run, f = stream(each, 10_000), AdaptiveFilter(each.model, error_bars=True)
    many = f.run(run.y)
    assert (np.abs(many.state - run.x) < Z95 * many.std)[100:].mean() > 0.9
    assert not f.noise().identifiable


def test_a_filter_that_hears_nothing_usable_has_not_converged():
    f = AdaptiveFilter(CV.model)
    f.run(stream(CV, 3000).y)
    f.run(np.full(1000, np.inf))
    assert f.diagnose().verdict == "learning"


@pytest.mark.parametrize("each", [CV, CV3, MEHRA, LEVEL])
def test_the_verdict_goes_from_learning_to_converged(each, request):
    if each is MEHRA:
        known_fault(request, "it is called converged while its whiteness is still 0.15")
    f, y = AdaptiveFilter(each.model), stream(each, 20_000, lost_cells=0.02, spikes=0.005).y
    assert f.diagnose().verdict == "learning"
    f.run(y[:100])
    assert f.diagnose().verdict == "learning"
    f.run(y[100:2000])
    for chunk in np.split(y[2000:], 18):
        f.run(chunk)
        found = f.diagnose()
        assert (found.verdict, found.nis, found.whiteness < 0.1) == ("converged", pytest.approx(1, abs=0.12), True)


def test_a_change_of_noise_goes_back_to_learning():
    f = AdaptiveFilter(CV.model)
    f.run(stream(CV, 10_000, r_after=100).y[:5100])
    assert f.diagnose().verdict == "learning"


@pytest.mark.parametrize("signal", ["ramp", "swing", "hum"])
def test_a_wrong_model_does_not_fit(signal):
    k, noise = np.arange(5000), np.random.default_rng(0).normal(size=5000)
    y = noise + {"ramp": 1.0 * k, "swing": 30 * np.sin(0.1 * k), "hum": 1.5 * np.sin(2.0 * k)}[signal]
    f = AdaptiveFilter(Model.random_walk())
    f.run(y)
    assert f.diagnose().verdict == "model does not fit"


def test_the_figures_of_a_wrong_fixed_gain_are_its_true_ones():
    f = AdaptiveFilter(Model.random_walk(), [[1.0]], learn=False, innovation_cov=1.0)
    f.run(np.random.default_rng(0).normal(scale=0.5, size=20_000))  # e is the difference of two noises
    found = f.diagnose()
    assert (found.nis, found.whiteness) == pytest.approx((0.5, 0.5), abs=0.04)
