"""A nonlinear model's estimates, against the linear filter and against one that is told everything."""

from contextlib import suppress

import numpy as np
import pytest

from streamkf import AdaptiveFilter, InputError, Model, smooth
from streamkf.simulation import simulate
from tests.nonlinear.rig import DT, POSTS, WRAP, Q, R, drive, oracle, robot, sight, trip, turned

TRIP = trip()


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


@pytest.fixture(scope="module")
def learned():
    f = AdaptiveFilter(robot(), wrap=WRAP, error_bars=True)
    return f, f.run(**TRIP.given())


@pytest.mark.parametrize(
    ("linear", "q"),
    [
        (Model([[1.0]], [[1.0]]), [0.05]),
        (Model([[1, 0.1], [0, 1]], [[1, 0]], [[0.005], [0.1]], 0.1), [0, 0.01]),
        (Model([[0.9, 0.3], [-0.3, 0.9]], np.eye(2), [[1], [0]]), [0.1, 0.2]),
    ],
    ids=["level", "tracker", "spring"],
)
def test_a_linear_model_given_as_functions_yields_the_linear_filters_estimates(linear, q):
    u = np.sin(np.arange(2000) / 30)[:, None] if linear.p else None
    run, B = simulate(linear, np.diag(q), np.eye(linear.m), 2000, u=u, seed=1), linear.B if linear.p else np.eye(1, 0)
    move, read = (lambda x, u, _: linear.A @ x + B @ u), (lambda x, _: linear.H @ x)
    model = Model.nonlinear(move, read, np.zeros(linear.n), linear.dt, inputs=linear.p)
    own, other = AdaptiveFilter(model), AdaptiveFilter(linear)
    live = [f.run(run.y, u).state for f in (own, other)]
    for ours, theirs in live, [smooth(each, run.y, u).state for each in (model, linear)]:
        assert (rms((ours - theirs)[1000:]) < 0.2 * rms((theirs - run.x)[1000:])).all()
    ahead, expected = (f.forecast(5, None if u is None else u[:5]) for f in (own, other))
    assert (abs(ahead.mean - expected.mean) < 0.2 * expected.std).all()
    assert ahead.std == pytest.approx(expected.std, rel=0.1)
    assert np.linalg.norm(own.gain - other.gain) < 0.2 * np.linalg.norm(other.gain)


def test_a_robot_learns_its_noise_and_has_honest_error_bars(learned):
    f, result = learned
    assert TRIP.over_oracle(result.state) < 1.15
    assert np.sqrt(np.diag(f.noise().R)) == pytest.approx(R, rel=0.1)
    assert np.sqrt(np.diag(f.noise().Q)) == pytest.approx(Q, rel=0.6)
    assert 0.9 < np.mean(abs(TRIP.error(result.state)) < 2 * result.std) < 0.99
    assert rms((result.innovation / result.innovation_std)[200:]) == pytest.approx([1, 1], rel=0.1)
    assert f.diagnose().usable
    assert f.stats.updates > 50


def test_smoothing_comes_near_the_oracles_whatever_the_order_of_rows():
    run = trip(600)
    result = smooth(robot(), **run.given(slice(None, None, -1)), wrap=WRAP)
    error = run.error(result.state[::-1])
    assert np.mean(rms(error) / rms(run.error(oracle(run, smoothed=True)))) < 1.15
    assert np.mean(abs(error) < 2 * result.std[::-1]) > 0.88


@pytest.mark.parametrize("start", [(0, 0, 0), (0.1, -0.1, 0.05)])
def test_a_log_with_no_noise_at_all_is_followed_and_smoothed(start):
    run, x = trip(200), np.zeros((200, 3))
    for k in range(199):
        x[k + 1] = drive(x[k], run.u[k], DT)
    result = smooth(robot(start=start), **run.given() | {"y": [*map(sight, x, run.extra)]}, wrap=WRAP)
    assert abs(result.state - x).max() < 0.02  # the first sample is linearised at the start, 0.15 away
    assert abs(result.state - x)[50:].max() < 1e-4
    assert result.filter.state == pytest.approx(x[-1], abs=1e-6)


def test_units_offsets_and_a_heading_that_wraps_change_nothing(learned):
    unit, origin, gauge = np.array([1e3, 1e-4, 1e6]), np.array([5e8, -7.0, 0]), np.array([1e-5, 180 / np.pi])

    def move(x, u, dt):
        east, north, heading = drive((x - origin) / unit, u, dt)
        return unit * [east, north, turned(heading)] + origin

    model = robot(move, lambda x, post: gauge * sight((x - origin) / unit, post), origin, 0.1 * unit)
    state = AdaptiveFilter(model, wrap=[None, 360]).run(**TRIP.given() | {"y": TRIP.y * gauge}).state
    plain = TRIP.error(learned[1].state)
    assert (rms(TRIP.error((state - origin) / unit) - plain) < 0.05 * rms(plain)).all()


@pytest.mark.parametrize("start_std", [0, 1e-6, 30])
def test_the_starts_doubt_need_not_be_well_judged(start_std):
    assert TRIP.over_oracle(AdaptiveFilter(robot(start_std=start_std), wrap=WRAP).run(**TRIP.given()).state) < 1.2


def test_a_start_that_is_far_off_and_a_start_std_in_other_units_are_overcome():
    linear, unit = Model([[1, 0.1], [0, 1]], [[1, 0]]), np.array([1e-3, 1e4])
    run = simulate(linear, np.diag([0, 0.003]), 1.0, 1500, seed=0)
    model = Model.nonlinear(lambda x, *_: unit * (linear.A @ (x / unit)), lambda x, _: x[0] / unit[0], [-50, 0], 1.0)
    ours, theirs = AdaptiveFilter(model).run(run.y).state / unit, AdaptiveFilter(linear).run(run.y).state
    assert (rms((ours - run.x)[700:]) < 1.1 * rms((theirs - run.x)[700:])).all()


def test_a_constant_that_no_noise_enters_is_found_though_it_is_out_of_sight_at_first():
    rng, current, x = np.random.default_rng(0), np.repeat([0, 0, 0, 2, 0.5, 3, -1, 2, 0, 1], 150), [0.9, 0.05]
    charge = x[0] - np.r_[0, np.cumsum(current)[:-1]] / 7200
    volts = 3.3 + 0.6 * charge + 0.3 * charge**3 - x[1] * current + 0.003 * rng.normal(size=len(current))
    model = Model.nonlinear(
        lambda x, u, dt: [x[0] - dt * u[0] / 7200, x[1]],
        lambda x, amps: 3.3 + 0.6 * x[0] + 0.3 * x[0] ** 3 - x[1] * amps,
        *([0.6, 0.03], 1.0, [0.3, 0.02], 1, 1),
    )
    result = AdaptiveFilter(model, error_bars=True).run(volts, current, extra=current)
    assert result.state[440, 1] == pytest.approx(0.03)
    assert 0.01 < result.std[440, 1] < 0.2
    assert result.state[-1] == pytest.approx([charge[-1], x[1]], abs=1e-3)


@pytest.mark.parametrize(
    "intervals",
    [np.random.default_rng(0).exponential(DT, 1600), [DT, 0, 0, 0]],
    ids=["uneven times", "four posts at a time"],
)
def test_any_times_are_followed(intervals):
    run = trip(intervals=intervals)
    result = AdaptiveFilter(robot(), wrap=WRAP).run(**run.given())
    assert "late" not in result.status
    assert run.over_oracle(result.state) < 1.25


def test_a_gap_is_the_same_as_missing_samples(learned):
    leaping, stepping = (AdaptiveFilter.from_bytes(learned[0].to_bytes(), model=robot()) for _ in range(2))
    end = TRIP.t[-1]
    expected = stepping.run([None] * 40, t=end + DT * np.arange(1, 41))
    found = leaping.step(None, t=end + 40 * DT)
    assert found.state == pytest.approx(expected.state[-1], abs=1e-3)
    assert found.std == pytest.approx(expected.std[-1], rel=1e-2)
    assert (found.std > 1.3 * learned[1].std[-1]).all()
    assert np.isnan(found.innovation_std).all()
    assert leaping.stats.missing == stepping.stats.missing == 40
    assert (leaping.step(None, t=1e9).std > 10 * found.std).all()
    assert TRIP.over_oracle(leaping.run(**TRIP.given() | {"t": 1e9 + TRIP.t}).state) < 1.25
    assert "reacquired" in [event.kind for event in leaping.events()]


def test_wrong_readings_on_both_channels_are_left_out():
    rng, y = np.random.default_rng(1), TRIP.y.copy()
    wrong = rng.random(len(y)) < 0.05
    wrong[2:] &= ~(wrong[1:-1] & wrong[:-2])  # a third in a row could be a move, and is followed
    y[wrong] += 50 * R * rng.normal(size=(wrong.sum(), 2))
    f = AdaptiveFilter(robot(), wrap=WRAP)
    result = f.run(**TRIP.given() | {"y": y})
    assert TRIP.over_oracle(result.state) < 1.4
    assert np.mean(result.status[wrong] == "outlier") > 0.9
    assert not f.stats.restarts


@pytest.mark.parametrize(("count", "value"), [(1, 1e90), (3, 3e38), (15, 65535)])
def test_a_spell_of_absurd_readings_is_recovered_from(count, value):
    y = TRIP.y.copy()
    y[400 : 400 + count] = value
    assert TRIP.over_oracle(AdaptiveFilter(robot(), wrap=WRAP).run(**TRIP.given() | {"y": y}).state) < 1.4


def test_a_first_sample_that_is_wrong_on_both_channels_is_not_smoothed_in():
    run = trip(900)
    run.y[0] = 1e4, 1
    assert abs(run.error(smooth(robot(), **run.given(), wrap=WRAP).state)).max() < 1


def test_stated_accuracies_are_used():
    rng = np.random.default_rng(0)
    accuracy = np.where(rng.random(TRIP.y.shape) < 0.5, 8.0, 1.0)
    y = TRIP.y + R * np.sqrt(accuracy**2 - 1) * rng.normal(size=TRIP.y.shape)
    told, blind = (
        rms(TRIP.error(AdaptiveFilter(robot(), wrap=WRAP).run(**TRIP.given() | {"y": y}, accuracy=each).state)[400:])
        for each in (accuracy, None)
    )
    assert (told < 0.9 * blind).all()
    assert (told < 1.5 * rms(TRIP.error(oracle(TRIP))[400:])).all()


def test_a_forecast_follows_the_functions(learned):
    f, u = learned[0], np.tile([2.0, -0.5], (20, 1))
    before, x, expected = f.to_bytes(), f.state, []
    for push in [f.held_input, *u[:-1]]:
        x = drive(x, push, DT)
        expected.append(sight(x, POSTS[1]))
    ahead = f.forecast(20, u, extra=POSTS[1])
    assert ahead.mean == pytest.approx(np.array(expected))
    assert (ahead.std[-1] > ahead.std[0]).all()
    assert f.forecast(1).mean[0] == pytest.approx(sight(f.predicted, TRIP.extra[-1]))
    assert f.to_bytes() == before


@pytest.mark.parametrize("seed", range(2))
def test_a_filter_that_has_diverged_says_so(seed):
    y = np.tanh(np.sin(np.arange(600) / 40)) + np.random.default_rng(seed).normal(scale=0.05, size=600)
    blind, sound = (AdaptiveFilter(Model.nonlinear(lambda x, *_: x, lambda x, _: np.tanh(x), x, 1)) for x in (30, 2))
    blind.run(y), sound.run(y)
    exploding = AdaptiveFilter(robot(lambda x, u, dt: 1.2 * np.array(drive(x, u, dt))), wrap=WRAP)
    run = trip(1600, seed)
    for k in range(len(run.y)):
        with suppress(InputError):  # in the end, its state may overflow
            exploding.step(**run.given(k))
    assert sound.diagnose().usable
    assert not exploding.diagnose().usable
    assert (blind.diagnose().usable, blind.diagnose().cause) == (False, "diverged")


def test_a_robot_that_is_carried_off_finds_itself_again():
    run = trip(2000)
    f = AdaptiveFilter(robot(), wrap=WRAP)
    f.run(**trip(500, seed=1).given() | {"t": None})
    assert run.over_oracle(f.run(**run.given() | {"t": None}).state) < 1.25
    assert f.diagnose().usable
