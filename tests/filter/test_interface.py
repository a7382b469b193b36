"""Arguments, results and the promises that hold for every stream."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.cases import CV, CV3, GROUPS, MEHRA
from streamkf import AdaptiveFilter, InputError, Model, PlainStep
from tests.filter.rig import FIELDS, eventful, kinds, part, stream

DRIVEN = GROUPS["models"]["control input"]


@pytest.mark.parametrize("case", [CV3, DRIVEN])
@pytest.mark.parametrize("options", [{}, {"error_bars": True}, {"learner": PlainStep(optimizer="adam")}, {"window": 8}])
def test_estimates_do_not_depend_on_how_samples_are_split(case, options):
    y, u, t = eventful(case, 1500)
    whole = AdaptiveFilter(case.model, **options).run(y, u, t)
    f, start = AdaptiveFilter(case.model, **options), 0
    for stop in [*np.unique(np.random.default_rng(0).integers(1, len(y), 60)), len(y)]:
        one, many = f.step(y[start], part(u, start), t[start]), slice(start + 1, stop)
        rest = f.run(y[many], part(u, many), t[many])
        for field in FIELDS + ("std",) * ("error_bars" in options):
            assert_array_equal(getattr(one, field), getattr(whole, field)[start])
            assert_array_equal(getattr(rest, field), getattr(whole, field)[many])
        f, start = AdaptiveFilter.from_bytes(f.to_bytes()), stop


def test_the_untuned_gain_is_python_controls():
    model = MEHRA.model
    expected = control.dlqe(model.A, np.eye(5), model.H, np.eye(5), np.eye(2))[0]
    assert_allclose(AdaptiveFilter(model).gain, expected, atol=1e-9)


def test_without_learning_it_is_the_fixed_gain_recursion():
    model, L, run = DRIVEN.model, np.array([[0.4], [-0.1]]), stream(DRIVEN, 500)
    f, x = AdaptiveFilter(model, L, learn=False, state=[1, 2]), np.array([1.0, 2.0])
    for y, u in zip(run.y, run.u, strict=True):
        one, e = f.step(y, u), y - model.H @ x
        assert_allclose([one.predicted, one.state], [x, x + np.linalg.solve(model.A, L) @ e], atol=1e-9)
        assert_allclose(one.innovation, e, atol=1e-9)
        x = model.A @ x + model.B @ u + L @ e
    assert_array_equal(f.gain, L)
    assert f.stats.updates == 0


def test_an_input_is_held_until_the_next():
    f = AdaptiveFilter(Model(0.5, 1, B=[[1, 10]]), learn=False, state=[0])
    inputs = [None, [1, 2], None, [np.nan, 0], None]
    assert [f.step(None, u).state[0] for u in inputs] == [0, 0, 21, 31.5, 16.75]


@pytest.mark.parametrize(
    ("y", "status"),
    [
        ([1, 2], "ok"),
        ((1.0, 2.0), "ok"),
        (np.array([[1.0], [2.0]]), "ok"),
        (pd.Series([1.0, 2.0]), "ok"),
        ([1.0, None], "partial"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), "partial"),
        ([1.0, pd.NA], "partial"),
        (None, "missing"),
        (np.nan, "missing"),
        ([None, np.nan], "missing"),
        ([1.0, np.inf], "outlier"),
    ],
)
def test_forms_of_one_sample(y, status):
    one = AdaptiveFilter(Model.random_walk(2)).step(y)
    assert one.status == status
    assert_allclose(one.state, {"ok": [1, 2], "missing": [0, 0]}.get(status, [1, 0]))
    assert np.isnan(one.innovation[1]) == (status in ("partial", "missing"))


@pytest.mark.parametrize("y", [[1, None, 3], [[1], None, [3]], np.array([1, np.nan, 3]), [[1], [None], [3]]])
def test_forms_of_many_samples(y):
    many = AdaptiveFilter(Model.random_walk()).run(y)
    assert many.status.tolist() == ["ok", "missing", "ok"]
    assert_allclose(many.innovation, [[1], [np.nan], [2]])


def test_no_samples_give_no_estimates():
    assert AdaptiveFilter(CV3.model).run([]).state.shape == (0, 6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: f.step([1, 2]), r"y must have shape \(1,\), got \(2,\)"),
        (lambda f: f.step([1.0, 2.0], []), r"y must have shape"),
        (lambda f: f.step("1.5"), "y must be real numbers"),
        (lambda f: f.step(1 + 2j), "y must be real numbers"),
        (lambda f: f.step(np.complex128(1 + 2j)), "y must be real numbers"),
        (lambda f: f.step(10**400), "y must be real numbers"),
        (lambda f: f.step(1.0, [1, 2]), r"u must have shape \(1,\)"),
        (lambda f: f.step(1.0, np.inf), "u must be below"),
        (lambda f: f.step(1.0, t=np.inf), "t must be finite"),
        (lambda f: f.step(1.0, t="noon"), "t must be real numbers"),
        (lambda f: f.run(np.ones((5, 2))), r"y must have shape \(N, 1\), got \(5, 2\)"),
        (lambda f: f.run([1, 2, 3], [1, 2]), r"u must have shape \(3, 1\)"),
        (lambda f: f.run([1, 2, 3], [0, 0, 1e308]), "u must be below .* in row 2"),
        (lambda f: f.run([1, 2], np.broadcast_to(np.inf, 2)), "u must be below"),
        (lambda f: f.run([1, 2], t=[0]), r"t must have shape \(2, 1\)"),
        (lambda f: f.propose([[1, 2, 3]]), r"gain must have shape \(2, 1\)"),
        (lambda f: f.forecast(-1), "steps must be a whole number"),
        (lambda f: f.noise([[1, 2, 3]]), "noise_input must have shape"),
    ],
)
def test_a_bad_call_is_named_and_changes_nothing(call, words):
    f, run = AdaptiveFilter(DRIVEN.model), stream(DRIVEN, 50)
    f.run(run.y, run.u)
    before = f.to_bytes()
    with pytest.raises(InputError, match=words):
        call(f)
    assert f.to_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"gain": [[3.0], [0.0]]}, r"gain must make ρ\(A - L H\) less than .* got ρ = 2"),
        ({"gain": [[np.nan], [0.0]]}, "gain must be finite"),
        ({"learn": "no"}, "learn must be True or False"),
        ({"windw": 5}, "windw is not an option"),
        ({"window": 2}, "window must be"),
        ({"window": 16, "hop": 17}, "hop must be at most"),
        ({"forgetting": 1.5}, "forgetting must be"),
        ({"margin": 1}, "margin must be below 1"),
        ({"innovation_cov": 0}, "innovation_cov must be symmetric and positive definite"),
        ({"excess_cov": np.eye(2)}, "excess_cov must come with state"),
        ({"noise_input": [[1.0]]}, "noise_input must have shape"),
    ],
)
def test_a_bad_setting_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        AdaptiveFilter(CV.model, **arguments)


@pytest.mark.parametrize("u", [1.0, [1.0], [], 0])
def test_an_input_needs_a_model_with_inputs(u):
    with pytest.raises(InputError, match="model has no B"):
        AdaptiveFilter(CV.model).step(1.0, u)


@pytest.mark.parametrize(
    "options", [{"window": np.int64(64), "hop": 16}, {"hop": 1}, {"window": 32, "hop": 32}, {"forgetting": 0.999}]
)
def test_settings_still_learn(options):
    run = CV.simulate(0)
    assert CV.error_ratio(run, AdaptiveFilter(CV.model, **options).run(run.y)) < 1.1


def test_the_hop_is_the_number_of_samples_between_steps():
    f = AdaptiveFilter(CV.model, hop=50, ladder=False)
    f.run(stream(CV, 1000).y)
    before = f.stats.updates
    f.run([None] * 500)
    assert f.stats.updates == before + 1  # the samples that were still waiting
    g = AdaptiveFilter(CV.model, hop=50, ladder=False)
    g.run(stream(CV, 6000).y)
    assert g.stats.updates == pytest.approx(120, abs=3)


@pytest.mark.parametrize("gain", [[[2.5], [0.1]], [[0.5], [0.0]], [[np.nan], [0]], [[1e308], [1e308]], [[0], [0]]])
def test_the_guard_rejects_counts_and_reports(gain):
    f = AdaptiveFilter(CV.model)
    before = f.gain
    assert f.propose(gain) is False
    assert_array_equal(f.gain, before)
    assert (f.stats.rejected_updates, f.has_events, kinds(f), f.has_events) == (1, True, ["rejected_update"], False)


def test_the_guard_agrees_with_the_eigenvalues():
    f, rng, taken = AdaptiveFilter(MEHRA.model, learn=False, margin=0.02), np.random.default_rng(0), 0
    start = f.gain
    for _ in range(300):
        gain = start + 0.4 * rng.normal(size=start.shape)
        stable = np.abs(np.linalg.eigvals(MEHRA.model.A - gain @ MEHRA.model.H)).max() < 0.98
        assert f.propose(gain) == stable == np.array_equal(f.gain, gain)
        taken += stable
    assert 30 < taken < 270


def test_a_slow_gain_is_within_the_default_margin():
    assert AdaptiveFilter(Model.random_walk(dt=0.001)).propose([[1e-4]])


def test_learning_stays_within_a_margin():
    case = GROUPS["steady"]["fast sensor"]  # its best ρ is 0.987
    f = AdaptiveFilter(case.model, margin=0.05)
    for y in np.split(stream(case, 4000).y, 200):
        f.run(y)
        assert f.spectral_radius < 0.95
    assert f.spectral_radius > 0.94


def test_pandas_in_and_out():
    y, index = stream(CV, 40).y[:, 0], pd.date_range("2026-03-01", periods=41, freq="100ms", tz="CET").delete(20)
    model = Model.constant_velocity(0.1)
    frame = AdaptiveFilter(model, error_bars=True).run(pd.Series(y, index), t=index).to_frame()
    assert list(frame) == ["position", "velocity", "position_std", "velocity_std", "innovation", "status"]
    assert frame.index.equals(index)
    expected = np.delete(AdaptiveFilter(model).run(np.insert(y, 20, np.nan)).state, 20, axis=0)
    assert_array_equal(frame[["position", "velocity"]], expected)
    f = AdaptiveFilter(model)
    assert_array_equal([f.step(value, t=when).state for value, when in zip(y, index, strict=True)], expected)


@pytest.mark.parametrize(
    "day",
    [
        lambda k: date(2026, 3, k),
        lambda k: datetime(2026, 3, k, tzinfo=UTC),
        lambda k: np.datetime64(k, "D"),
        timedelta,
    ],
)
def test_lists_of_dates_are_times(day):
    f = AdaptiveFilter(Model.random_walk(dt=86_400))
    f.run([1, 2, 3], t=[day(1), None, day(5)])
    assert (f.stats.missing, f.step(4, t=day(5)).status) == (2, "late")


def test_nullable_frames_have_missing_cells():
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [2.0, 3.0]})
    assert AdaptiveFilter(Model.random_walk(2)).run(frame).status.tolist() == ["ok", "partial"]


def test_filters_on_separate_threads_do_not_disturb_each_other():
    streams = [stream(CV3, 20_000, seed, lost_cells=0.1).y for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda y: AdaptiveFilter(CV3.model).run(y).state, streams))
    assert_array_equal(together, [AdaptiveFilter(CV3.model).run(y).state for y in streams])


def test_the_filter_works_without_importing_river_pandas_or_zeromq():
    code = "import sys, streamkf as s; s.AdaptiveFilter(s.Model(1, 1)).run([1, 2]); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "numba" in modules
    assert not {"river", "pandas", "zmq"} & set(modules)


def test_a_wide_model_equals_its_axes_alone_and_its_gain_is_theirs():
    y = np.cumsum(np.random.default_rng(0).normal(size=(150, 20)), axis=0)
    wide, alone = AdaptiveFilter(Model.constant_velocity(0.1, 20)), AdaptiveFilter(Model.constant_velocity(0.1))
    assert_allclose(wide.run(y).state[:, -2:], alone.run(y[:, -1]).state, rtol=1e-6)
    assert_allclose(wide.gain[-2:, -1:], alone.gain, rtol=1e-6)
    assert_allclose(wide.spectral_radius, np.abs(np.linalg.eigvals(wide.model.A - wide.gain @ wide.model.H)).max())
    assert not wide.propose(10 * wide.gain)
    assert wide.propose(0.9 * wide.gain)
