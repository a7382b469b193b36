import math
import tomllib

import msgspec
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from streamkf import AdaptiveFilter, InputError, Model, choose_model
from streamkf.choice.swing import STATES, VAGUE, misfit
from streamkf.simulation import simulate
from streamkf.spec import ModelSpec

T = np.arange(3000.0)
DAILY = sum(size * np.sin(2 * np.pi * k * T / 143.1 + k) for k, size in enumerate((1, 4, 2), 1)) + T / 300


def noise(size=T.size, seed=1):
    return np.random.default_rng(seed).normal(size=size)


def drawn(model, q):
    return simulate(model, np.diag(q), 1.0, len(T), seed=0).x @ model.H[0]


@pytest.mark.parametrize("spoilt", [False, True])
@pytest.mark.parametrize(
    ("preset", "model", "signal"),
    [
        ("random-walk", Model.random_walk(), [0.1]),
        ("constant-velocity", Model.constant_velocity(1), [0, 1e-3]),
        ("constant-acceleration", Model.constant_acceleration(1), [0, 0, 1e-4]),
        ("oscillator", Model.oscillator(0.03, 1, 0.05), [0, 0.03]),
        ("oscillator", Model.oscillator(0.02, 1, 0.01, offset=True), [0, 1e-3, 1e-2]),
        ("seasonal", Model.seasonal(143.1, 1), DAILY),
    ],
)
def test_the_choice_is_nearly_as_good_as_the_right_model(preset, model, signal, spoilt):
    x = drawn(model, signal) if isinstance(signal, list) else signal
    y, kept = x + noise(), np.ones(len(T), bool)
    if spoilt:
        y[50::97] += 80
        kept = (noise(seed=2) < 0.4) & (np.abs(T - 1200) > 100)
    choice = choose_model(y[kept], T[kept])
    assert (choice.axes[0]["preset"], choice.model.dt) == (preset, 1)
    ours, right = (AdaptiveFilter(each).run(y[kept], t=T[kept]).state @ each.H[0] for each in (choice.model, model))
    assert np.std((ours - x[kept])[300:]) < 1.1 * np.std((right - x[kept])[300:])


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_coarse_ringing_spring_at_random_times(scale):
    t = np.cumsum(np.random.default_rng(0).exponential(0.02, 4000))
    omega = 2 * np.pi * 0.789
    y = np.round(20 + 8 * np.exp(-0.005 * omega * t) * np.cos(omega * t) + 0.05 * noise(4000))
    (axis,) = choose_model(scale * y, t + 1.7e9).axes
    assert (axis["preset"], axis["offset"]) == ("oscillator", True)
    assert (axis["frequency"], axis["damping"]) == (pytest.approx(0.789, rel=1e-3), pytest.approx(0.005, rel=0.15))


def test_a_daily_cycle_is_exactly_a_day():
    dates = pd.date_range("2024-01-01", periods=1000, freq="17min")
    phase = 2 * np.pi * np.arange(1000) * 17 / 1440
    y = pd.Series(4 * np.sin(phase) + 2 * np.cos(2 * phase) + noise(1000))
    assert choose_model(y, dates).axes == [{"preset": "seasonal", "period": 86_400, "harmonics": 2}]


@pytest.mark.parametrize("seed", range(4))
def test_steps_bursts_and_lasting_error_are_no_cycles(seed):
    steps = np.repeat(20 * noise(10, seed), 300) + noise(seed=seed)
    bursts = noise(seed=seed) * np.repeat(10 ** noise(30, seed), 100)
    lasting = np.convolve(noise(seed=seed), np.ones(5), "same") + T / 10
    assert not any(len(axis) > 1 for axis in choose_model(np.column_stack([steps, bursts, lasting])).axes)


def test_each_channel_has_its_own_and_the_toml_gives_the_model():
    heading = (3 * T + noise()) % 360
    y = np.column_stack([5 + noise(), heading, 5 * np.sin(T / 3) + noise()])
    choice = choose_model(y, dt=0.5, wrap=[None, 360, None])
    assert [axis["preset"] for axis in choice.axes] == ["random-walk", "constant-velocity", "oscillator"]
    assert choice.axes[2]["frequency"] == pytest.approx(1 / (3 * math.pi), rel=1e-3)
    assert msgspec.convert(tomllib.loads(choice.toml), ModelSpec).model() == choice.model


@pytest.mark.parametrize("length", [1, 3, 8, 9, 24, 25, 40])
@pytest.mark.parametrize("kind", ["constant", "empty", "line", "alternating", "sine", "wild"])
def test_any_short_log_gets_a_model_that_runs(kind, length):
    t = T[:length]
    wild = np.where(t % 5, 1e99 * (-1) ** t, np.inf)
    y = {"constant": 0 * t, "empty": t + np.nan, "line": t, "alternating": t % 2, "sine": np.sin(t), "wild": wild}[kind]
    assert np.isfinite(AdaptiveFilter(choose_model(y).model).run(y).state).all()


@pytest.mark.parametrize(
    ("y", "more", "message"),
    [
        ([], {}, "at least one sample"),
        ([[1, 2], [3]], {}, "rows of one length"),
        ([1, 2], {"t": [1]}, "t must have shape"),
        ([1, 2], {"dt": 0}, "dt must be"),
        ([1, 2], {"warp": 1}, "warp is not an option"),
    ],
)
def test_bad_input_names_the_cause(y, more, message):
    with pytest.raises(InputError, match=message):
        choose_model(y, **more)


def test_the_swings_likelihood_is_statsmodels():
    t, y, counts = np.cumsum(np.abs(noise(200))), noise(200, 2), 1 + np.arange(200.0) % 3
    frequency, damping, force, drift = 0.1, 0.2, 0.7, 0.05
    F = np.array([[0, 1, 0, 0], [-1, -2 * damping, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
    steps = 2 * np.pi * frequency * np.diff(t, append=t[-1])
    stationary = np.pad(solve_continuous_lyapunov(F[:2, :2], -np.diag([0, force])), (0, 2))
    A = [expm(F * h) for h in steps]
    Q = [stationary - a @ stationary @ a.T + np.diag([0, 0, drift * h, 0]) for a, h in zip(A, steps, strict=True)]
    reference = KalmanFilter(1, STATES)
    reference.bind(y[:, None].copy())
    reference["transition"], reference["state_cov"] = np.stack(A, axis=2), np.stack(Q, axis=2)
    reference["design"], reference["obs_cov"], reference["selection"] = (
        [[1, 0, 1, 0]],
        1 / counts[None, None],
        np.eye(4),
    )
    reference.initialize_known(np.zeros(4), VAGUE * np.eye(4))
    result = reference.filter()
    e, S = result.forecasts_error[0, STATES:], result.forecasts_error_cov[0, 0, STATES:]
    expected = (len(e) * np.log(np.mean(e**2 / S)) + np.log(S).sum()) / 2
    assert misfit(np.column_stack([t, y, counts]), frequency, damping, force, drift, 1.0) == pytest.approx(expected)
