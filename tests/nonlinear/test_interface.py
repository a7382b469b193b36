"""What a nonlinear model's filter takes, refuses and saves."""

import copy
import math
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

from streamkf import AdaptiveFilter, InputError, Model, PlainStep, SavedStateError, smooth
from streamkf.export.header import c_header
from streamkf.export.learning import learning_header
from streamkf.river import KalmanForecaster
from streamkf.simulation import simulate
from tests.nonlinear.rig import DT, POSTS, WRAP, drive, robot, sight, trip

TRIP = trip(300, intervals=[DT, 0, 0.13])


def started(model=None, count=100, **settings):
    f = AdaptiveFilter(model or robot(), wrap=WRAP, **settings)
    f.run(**TRIP.given(slice(count)))
    return f


@pytest.mark.parametrize("settings", [{}, {"correlated": True, "error_bars": True}, {"noise_input": np.eye(3)[:, 1:]}])
def test_steps_runs_and_saves_give_the_same_bits(settings):
    whole = started(count=0, **settings).run(**TRIP.given())
    f = started(count=0, **settings)
    for k in range(len(whole)):
        if k in (0, 1, 5, 40, 200):
            f = AdaptiveFilter.from_bytes(f.to_bytes(), model=robot())
        elif k in (100, 101):
            f = pickle.loads(pickle.dumps(copy.deepcopy(f)))
        assert f.step(**TRIP.given(k)).state.tolist() == whole.state[k].tolist()


def test_a_long_calm_stream_goes_on_exactly_too():
    run, f = trip(3000), AdaptiveFilter(robot(), wrap=WRAP)
    f.run(**run.given(slice(2900)))
    other, rest = AdaptiveFilter.from_bytes(f.to_bytes(), model=robot()), run.given(slice(2900, None))
    assert other.run(**rest).state.tolist() == f.run(**rest).state.tolist()


def test_saved_bytes_hold_no_code_and_need_the_same_kind_of_model():
    data = started().to_bytes()
    assert b"drive" not in data
    assert b"tests.nonlinear" not in data
    other = Model.nonlinear(drive, sight, [0, 0, 0], 0.2, inputs=2, extras=2)
    for model, words in (None, "model=model"), (Model.random_walk(), "nonlinear"), (other, "dt = 0.1"):
        with pytest.raises(SavedStateError, match=words):
            AdaptiveFilter.from_bytes(data, model=model)
    linear = AdaptiveFilter(Model.random_walk()).to_bytes()
    assert AdaptiveFilter.from_bytes(linear, model=Model.random_walk()).model == Model.random_walk()
    for model in robot(), Model.random_walk(2):
        with pytest.raises(SavedStateError, match="saved with"):
            AdaptiveFilter.from_bytes(linear, model=model)


def test_what_a_release_saved_goes_on_under_another_learner():
    """The fixture has had 1,000 samples of this trip. Another `correlated` forces the rebuilding."""
    run, data = trip(1200), (Path(__file__).parent / "robot.skf").read_bytes()
    straight = AdaptiveFilter(robot(), wrap=WRAP, error_bars=True).run(**run.given())
    f = AdaptiveFilter.from_bytes(data, model=robot(), correlated=False)
    assert f.stats.samples == 1000
    assert np.sqrt(np.diag(f.noise().R)) == pytest.approx([0.3, 0.02], rel=0.15)
    apart = (f.run(**run.given(slice(1000, None))).state - straight.state[1000:]) / straight.std[1000:]
    assert abs(apart[0]).max() < 0.2
    assert np.mean(apart**2) < 0.25


def test_a_fresh_filter_keeps_the_noise_and_goes_back_to_the_start():
    f = started(count=300, error_bars=True)
    other = f.fresh()
    assert other.stats.samples == 0
    assert np.diag(other.noise().R) == pytest.approx(np.diag(f.noise().R), rel=0.3)
    first = other.step(None)
    assert first.state.tolist() == [0, 0, 0]
    assert first.std == pytest.approx([0.1] * 3)
    assert AdaptiveFilter(robot(), state=[1, 2, 3]).step(None).state.tolist() == [1, 2, 3]


def test_one_stamp_with_another_extra_or_an_input_is_no_duplicate():
    f = AdaptiveFilter(robot(), wrap=WRAP)
    for t in 0.0, DT:
        posts = [0, 1, 0, 2, 1]
        statuses = [f.step(sight([0, 0, 0], POSTS[k]), t=t, extra=POSTS[k]).status for k in posts]
        assert statuses == ["ok", "ok", "late", "ok", "late"]
    assert f.step(None, [1, 2], t=DT).status == "missing"
    assert f.held_input.tolist() == [1, 2]
    assert f.step([3, 0], t=0.0, extra=POSTS[3]).status == "late"


FAULTS = {
    "raised ZeroDivisionError": lambda size: 1 / 0,
    "raised SystemExit": lambda size: sys.exit(1),
    "must return finite numbers": lambda size: [math.nan] * size,
    "must return finite numbers below": lambda size: [1e200] * size,
    r"must return \d numbers, got \[1.0\]": lambda size: [1.0],
    r"must return \d numbers, got None": lambda size: None,
    r"must return \d numbers, got \['1'": lambda size: ["1"] * size,
}


@pytest.mark.parametrize("words", FAULTS)
@pytest.mark.parametrize(("name", "argument"), [("move", "u"), ("read", "extra")])
def test_a_failing_function_costs_its_sample_and_no_more(name, argument, words):
    def fragile(function, size):
        return lambda x, given, *rest: FAULTS[words](size) if given[0] == 99 else function(x, given, *rest)

    f = started(robot(fragile(drive, 3), fragile(sight, 2)), 20)
    before, batch = f.to_bytes(), copy.deepcopy(TRIP.given(slice(20, 30)))
    with pytest.raises(InputError, match=rf"^{name}\(x=.*{argument}=\[99, 0\].* {words}"):
        f.step(**TRIP.given(20) | {argument: [99, 0]})
    batch[argument][7] = 99
    with pytest.raises(InputError, match=f"^row 7: {name}"):
        f.run(**batch)
    with pytest.raises(InputError, match=f"^row 2: {name}"):
        smooth(f.model, **{key: value[::-1] for key, value in batch.items()})
    assert f.to_bytes() == before
    assert f.step(**TRIP.given(20)).status == "ok"


def test_a_filter_whose_functions_keep_failing_is_not_usable():
    f = started(robot(read=lambda x, post: sight(x, post) if post[0] < 99 else None))
    for _ in range(3):
        assert f.diagnose().usable
        with pytest.raises(InputError):
            f.step([1, 1], extra=[99, 0])
    assert f.diagnose().cause == "diverged"
    assert "read(" in f.diagnose().advice


def test_functions_may_write_to_their_arguments_and_reuse_their_answer():
    room = np.empty((2, 1))

    def move(x, u, dt):
        x[:] = drive(x, u, dt)
        u *= 0
        return x

    def read(x, post):
        room[:, 0], x[:], post[:] = sight(x, post), 0, 0
        return room

    assert started(robot(move, read)).state.tolist() == started().state.tolist()


def test_a_slope_is_found_at_the_edge_of_a_functions_domain_and_at_a_jump():
    edge = Model.nonlinear(lambda x, *_: x, lambda x, _: [math.sqrt(-x[0]) ** 2], [0], 1)
    assert AdaptiveFilter(edge).step(0.5).state == pytest.approx([-0.5], abs=0.1)
    compass = Model.nonlinear(lambda x, *_: x % 360, lambda x, _: x % 360, [360 - 1e-9], 1, 5)
    result = AdaptiveFilter(compass, wrap=360, error_bars=True).run([2, 1, 3, 2])
    assert result.state[-1] == pytest.approx([2], abs=1)
    assert result.std.max() < 5


def test_a_channel_without_a_reading_need_not_be_defined():
    model = Model.nonlinear(lambda x, *_: x, lambda x, gains: gains * x, [1], 1, extras=2)
    assert AdaptiveFilter(model).step([2, None], extra=[2, None]).status == "partial"


def test_channels_serves_a_read_that_needs_a_real_extra():
    def read(x, number):
        return sight(x, {17: POSTS[0]}[int(number[0])])

    with pytest.raises(InputError, match=r"KeyError.*`channels`"):
        Model.nonlinear(drive, read, [0, 0, 0], DT, inputs=2, extras=1)
    f = AdaptiveFilter(Model.nonlinear(drive, read, [0, 0, 0], DT, inputs=2, extras=1, channels=2))
    assert f.step(sight([0, 0, 0], POSTS[0]), extra=17).status == "ok"


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("move must be a function", lambda f: robot(move=3)),
        ("start must be", lambda f: robot(start=[0, math.nan, 0])),
        ("start_std must be one standard deviation, or 3", lambda f: robot(start_std=[1, 1])),
        ("start_std must be", lambda f: robot(start_std=-1)),
        ("read must return a list", lambda f: robot(read=lambda x, _: None)),
        ("state must have 3", lambda f: AdaptiveFilter(robot(), state=[0, 0])),
        ("extra must come with every reading", lambda f: f.step([1, 1])),
        ("got none in row 1", lambda f: f.run([None, [1, 1]])),
        (r"extra must have shape \(2,\)", lambda f: f.step([1, 1], extra=[1, 2, 3])),
        ("extra must be real numbers", lambda f: f.step([1, 1], extra=["a", "b"])),
        ("extra must be finite", lambda f: f.step([1, 1], extra=[1, math.inf])),
        ("extra must say what the forecast is of", lambda f: f.forecast(1)),
        ("extra must be None", lambda f: AdaptiveFilter(Model.random_walk()).step(1.0, extra=[1])),
        ("H is not offered", lambda f: f.step([1, 1], H=np.ones((2, 3)), extra=[1, 1])),
        ("frozen is not offered", lambda f: f.frozen()),
        ("propose is not offered", lambda f: f.propose(np.ones((3, 2)))),
        ("with_sensors is not offered", lambda f: f.model.with_sensors(2)),
        ("C export is not offered", lambda f: c_header(f, "kf", "double")),
        ("C export is not offered", learning_header),
        ("River estimators are not offered", lambda f: KalmanForecaster(f.model)),
        ("a nonlinear model has no A", lambda f: simulate(f.model, np.eye(3), np.eye(2), 5)),
        ("learn=False is not offered", lambda f: AdaptiveFilter.from_bytes(f.to_bytes(), False, model=f.model)),
        ("gain is not offered", lambda f: smooth(f.model, [], gain=np.ones((3, 2)))),
    ],
)
def test_bad_input_and_what_is_not_offered_are_refused_by_name(words, call):
    with pytest.raises(InputError, match=words):
        call(AdaptiveFilter(robot()))


@pytest.mark.parametrize(
    "setting",
    {
        "learn": False,
        "ladder": False,
        "learner": PlainStep(),
        "innovation_cov": np.eye(2),
        "excess_cov": np.eye(3),
        "margin": 0.1,
        "max_delay": 1,
        "smooth_over": 1,
        "follow_within": 1,
        "counter": [True, False],
    }.items(),
    ids=lambda setting: setting[0],
)
def test_settings_that_are_not_offered_are_refused_by_name(setting):
    with pytest.raises(InputError, match=f"^{setting[0]}.* not offered for a nonlinear model"):
        AdaptiveFilter(robot(), **dict([setting]))


@pytest.mark.parametrize("count", [0, 1, 3])
def test_the_shortest_logs_are_smoothed(count):
    result = smooth(robot(), **TRIP.given(slice(count)), wrap=WRAP)
    assert result.state == pytest.approx(TRIP.x[:count], abs=0.3)
