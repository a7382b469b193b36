"""The header of `export-c --learn`."""

import re
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from benchmarks import device
from streamkf import AdaptiveFilter, InputError, Model
from streamkf.definition.bank import Bank
from streamkf.definition.plant import Plant
from streamkf.export.learning import learning_header
from streamkf.kernels.bank import hypotheses
from streamkf.model import side_by_side
from streamkf.options import PlainStep
from tests.export.rig import CXX, SANITIZED, C, Device, compile_quietly
from tests.kernels.bank.test_definition import CASES, LEVEL, TRACKER, eventful
from tests.offline.rig import filtered, streamkf, write_log

pytestmark = pytest.mark.skipif(not (shutil.which("cc") and shutil.which("c++")), reason="needs C and C++ compilers")

ROOT = Path(__file__).parents[2]
SWING = Model.oscillator(0.03, 1.0, 0.1, offset=True)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@cache
def blank(model, real="double"):
    return Device(AdaptiveFilter(model), real)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def assert_follows_definition(f, ours, y, u, periods, tolerance=1e-5):
    for block in f._memory.children():
        bank, states, channels = Bank(Plant.of(f._memory, block)), block.plant.states, block.plant.channels
        for k, readings in enumerate(y[:, channels]):
            bank.step(readings, u[k], periods[k])
            std, invalid = np.sqrt(bank.variance), (readings < bank.plant.low) | (readings > bank.plant.high)
            assert (ours.outliers[k, channels] == bank.held | invalid).all(), k
            assert (np.abs(ours.state[k, states] - bank.state) <= tolerance * std).all(), k
            assert not (np.abs(ours.std[k, states] / std - 1) > tolerance).any(), k
    assert np.isnan(ours.std[0]).all()
    assert np.isfinite(ours.std[-1]).all()
    assert (ours.used == (~np.isnan(y) & ~ours.outliers).sum(axis=1)).all()


@pytest.mark.parametrize("name", CASES)
def test_in_double_it_does_the_sums_of_the_definition(name):
    (model, make, options), rng = CASES[name], np.random.default_rng(0)
    y = make(rng).reshape(-1, model.m)
    u, f = rng.normal(0, 0.01, (len(y), model.p)), AdaptiveFilter(model, **options)
    periods = rng.uniform(0.3, 2, len(y)) if "timing" in options else np.ones(len(y))
    built = Device(f) if options.keys() - {"timing"} else blank(model)
    ours = built.run(y, u, periods * model.dt if "timing" in options else np.nan)
    assert_follows_definition(f, ours, y, u, periods)


def test_axes_of_several_shapes_at_uneven_times_under_the_sanitizers():
    rng, model = np.random.default_rng(0), side_by_side([LEVEL, SWING.with_sensors(2)])
    model = model._changed(B=rng.normal(size=(model.n, 2)))
    y = np.c_[eventful(rng), eventful(rng), eventful(rng) + 5][:250]
    u, periods = rng.normal(0, 0.01, (len(y), 2)), rng.choice([0.4, 1, 1, 9], len(y))
    f = AdaptiveFilter(model, correlated=True)
    built = Device(f, compiler=SANITIZED)
    assert_follows_definition(f, built.run(y, u, periods), y, u, periods, tolerance=1e-3)

    wild = rng.choice([*device.WILD.tolist(), 1e99, -1e300], (3000, 6))
    rows = np.where(rng.random(wild.shape) < 0.1, wild, rng.uniform(0, 2, wild.shape))
    assert np.isfinite(built.run(rows[:, :3], rows[:, 3:5], rows[:, 5], rng.random(3000) < 0.01).state).all()


def test_a_discrete_model_moves_by_whole_periods_and_keeps_the_rest():
    rng, f = np.random.default_rng(0), AdaptiveFilter(Model([[1, 1], [0, 0.9]], [1, 0], dt=0.5))
    y, ticks = eventful(rng)[:200, None], np.cumsum(rng.choice([1, 1, 2, 7], 200))
    seconds = 0.5 * np.diff(ticks + rng.uniform(-0.45, 0.45, 200), prepend=0)
    ours = Device(f, compiler=CXX).run(y, seconds=seconds)
    assert_follows_definition(f, ours, y, np.zeros((200, 0)), np.diff(ticks, prepend=0))


@pytest.mark.parametrize(("name", "saved_at"), [("polled", 200), ("two sensors", 201), ("correlated", 191)])
def test_a_saved_filter_goes_on_as_in_python(name, saved_at):
    model, make, options = CASES[name]
    y, f = make(np.random.default_rng(0)), AdaptiveFilter(model, error_bars=True, **options)
    f._memory.settings.may_fix = False
    f.run(y[:saved_at])
    ours = Device(f).run(y[saved_at:])
    for k, readings in enumerate(y[saved_at:]):
        python = f.step(readings)
        assert (ours.outliers[k] == python.outliers).all(), k
        if not f._memory.learner.exact.any():  # Python then answers with the reading itself
            assert (np.abs(ours.state[k] - python.state) < 1e-3 * ours.std[k]).all(), k


def test_a_filter_saved_at_its_constant_gain_follows_a_jump_and_restarts_with_its_noise():
    rng, f = np.random.default_rng(0), AdaptiveFilter(LEVEL)
    f.run(500 + np.cumsum(rng.normal(0, 0.1, 3000)) * 0.5 + rng.normal(size=3000))
    assert f._memory.form.fixed
    x = f.state[0] + 300 * (np.arange(200) >= 100)
    built, y = Device(f, "float"), x + rng.normal(size=200)
    errors = built.run(y).state[:, 0] - x
    assert max(rms(errors[:100]), rms(errors[103:])) < 0.5
    again = built.run(y[:100] - 9000, restart=np.arange(100) == 0)
    assert again.used.all()
    assert again.std[0, 0] == pytest.approx(1, rel=0.3)
    assert rms(again.state[:, 0] + 9000 - x[:100]) < 0.5


def test_a_given_state_is_the_first_prediction():
    f = AdaptiveFilter(TRACKER, state=[10.0, 2.0])
    assert Device(f).run([np.nan, np.nan]).state == pytest.approx(np.array([[10, 2], [12, 2]]))


@pytest.mark.parametrize("model", [LEVEL, TRACKER], ids=["level", "tracker"])
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-11, 0), (1e10, 0), (10, 8e6)])
def test_float_is_as_accurate_as_double(model, unit, offset):
    x, y = device.scene(8000)
    y = (unit * y + offset).astype(np.float32)
    runs = [blank(model, real).run(y) for real in ("float", "double")]
    single, double = (rms(((run.state[:, 0] - offset) / unit - x)[run.used > 0]) for run in runs)
    assert single < 1.05 * double < 0.8
    assert runs[0].used.mean() > 0.99


@pytest.mark.parametrize("model", [LEVEL, TRACKER], ids=["level", "tracker"])
@pytest.mark.parametrize("trouble", ["zeros", "a constant", "a switch", "a gap", "the largest", "a long pause"])
def test_float_comes_back_after(model, trouble):
    rng, k = np.random.default_rng(0), np.arange(8000)
    x, y = device.scene(10_000)
    seconds = np.where((np.arange(10_000) == 8400) & (trouble == "a long pause"), 1e30, np.nan)
    y[400:8400] = {
        "zeros": 0,
        "a constant": 1234.5,
        "a switch": 1e4 * (k // 700 % 2),
        "a gap": np.nan,
        "the largest": 9e14 * rng.uniform(-1, 1, 8000),
    }.get(trouble, y[400:8400])
    ours, untroubled = blank(model, "float").run(y, seconds=seconds), blank(model, "float").run(device.scene(10_000)[1])
    assert np.isfinite(ours.state).all()
    assert ours.used[8400:].mean() > 0.98
    after, usual = (rms((run.state[:, 0] - x)[8420:][run.used[8420:] > 0]) for run in (ours, untroubled))
    assert after < 1.2 * usual


def test_wild_values_leave_float_finite_and_accurate():
    finite, aside, errors = device.through_wild_values(AdaptiveFilter(TRACKER), 100_000)
    assert finite
    assert aside < 0.01
    assert errors.max() < 0.6


@pytest.mark.skipif(not all(map(shutil.which, ("arm-none-eabi-gcc", "qemu-system-arm"))), reason="needs ARM's tools")
def test_a_tracker_fits_a_cortex_m4():
    costs = device.on_cortex_m4(AdaptiveFilter(Model.constant_velocity(device.DT), timing="exact"), 600)
    assert costs.apart < 0.25
    assert 0 < costs.code <= 24 * 1024
    assert 0 < costs.struct <= 4 * 1024
    assert 0 < costs.stack <= 1024
    assert 0 < costs.worst <= 30_000


def test_the_constants_are_pythons(monkeypatch):
    monkeypatch.setattr(hypotheses, "DOUBT", 0.125)
    assert "#define KF_DOUBT 0.125f " in learning_header(AdaptiveFilter(LEVEL), "kf", "float")


def test_headers_live_together_and_leave_the_users_names_alone():
    f = AdaptiveFilter(TRACKER)
    f.run(eventful(np.random.default_rng(0)))
    header = learning_header(f, "one", "float", columns=["kf_x 1.5 */ $real ??/\n\\"])
    assert " * y[0]  kf_x 1.5 _/ _real __/__\n" in header
    assert re.findall(r"#include.*", header) == ["#include <math.h>"]
    assert all(name.startswith("ONE_") for name in re.findall(r"#define (\w+)", header))
    Path("one.h").write_text(header)
    Path("two.h").write_text(learning_header(AdaptiveFilter(LEVEL), "two"))
    Path("main.c").write_text('#include "one.h"\n#include "two.h"\n#include "one.h"\nint unused;\n')
    for compiler in (C, CXX):
        compile_quietly(compiler, "-fsyntax-only", "main.c")


def test_the_sketch_compiles_with_the_header_that_it_asks_for():
    sketch = ROOT / "examples" / "arduino" / "arduino.ino"
    assert streamkf(re.search(r"streamkf (export-c .*)", sketch.read_text())[1]).code == 0
    compile_quietly(CXX, "-I.", "-include", Path(__file__).with_name("Arduino.h"), "-fsyntax-only", sketch)


def test_the_manuals_example_compiles():
    manual = (ROOT / "docs" / "export-c.md").read_text()
    assert streamkf(re.search(r"streamkf (export-c --learn .*)", manual)[1]).code == 0
    Path("main.c").write_text(manual.split("```c\n")[1].split("```")[0])
    compile_quietly(C, "-fsyntax-only", "main.c")


def test_a_preset_takes_the_settings_of_filter():
    line = "export-c --learn --model constant-velocity --dt 0.1 --dims 2 --valid 0:9,: --smooth-over 2s --no-gate"
    f = AdaptiveFilter(Model.constant_velocity(0.1, 2), valid=[(0, 9), None], smooth_over=2, gate=False)
    assert streamkf(line).out == learning_header(f)
    Path("model.toml").write_text('preset = "tilt"\ndt = 0.01\n')
    assert streamkf("export-c --learn --model model.toml").out == learning_header(AdaptiveFilter(Model.tilt(0.01)))
    assert "STREAMKF_INPUTS 1\n" in streamkf("export-c --learn --model random-walk --dt 1 --input-gain 2").out


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("", "give SAVED, or"),
        ("--model random-walk --dt 1", "give SAVED, or"),
        ("f.bin --learn --valid 0:1", "--valid cannot go with SAVED"),
        ("--learn --model random-walk", "give --dt"),
        ("--learn --model auto --dt 1", "must name a preset"),
        ("--learn --model oscillator --dt 1", "needs --frequency"),
        ("--learn --model gps --dt 1", "degrees into metres"),
        ("--learn --model regression --dt 1", "a regression"),
        ("--learn --model random-walk --dt 1 --wrap 360", "`wrap`"),
        ("--learn --model random-walk --dt 1 --counter", "`counter`"),
        ("--learn --model random-walk --dt 1 --max-delay 3", "`max_delay`"),
        ("--learn --model random-walk --dt 1 --name 2x", "C identifier"),
        ("--learn --model constant-acceleration --dt 86400 --type float", "beyond the range of float"),
    ],
)
def test_the_command_refuses_by_name(line, said):
    Path("f.bin").write_bytes(AdaptiveFilter(LEVEL).to_bytes())
    result = streamkf(f"export-c {line}")
    assert (result.code, result.out) == (2, "")
    assert said in result.err


@pytest.mark.parametrize(
    ("model", "options", "sample", "said"),
    [
        (LEVEL, {"learn": False}, {}, "`learn = false`"),
        (LEVEL, {"ladder": False}, {}, "`ladder = false`"),
        (LEVEL, {"learner": PlainStep()}, {}, "`learner`"),
        (LEVEL, {"hop": 8}, {}, "`hop`"),
        (LEVEL, {}, {"accuracy": 2.0}, "`accuracy`"),
        (LEVEL, {}, {"y": 1e20}, "beyond the range of float"),
        (Model(np.diag([1, 0.5]), [1, 0]), {}, {}, "states and no reading"),
    ],
)
def test_what_it_cannot_do_is_refused(model, options, sample, said):
    f = AdaptiveFilter(model, **options)
    f.step(**{"y": 1.0} | sample)
    with pytest.raises(InputError, match=said):
        learning_header(f, real="float")


@pytest.mark.parametrize(
    ("jump", "options", "said"),
    [
        (0, "", None),
        (200, "", "a fixed gain will trail its moves. --learn"),
        (0, "--valid -50:50", "does not apply `valid`. With --learn"),
        (0, "--smooth-over 5 --follow-within 50", "does not apply `smooth_over` or `follow_within`. With --learn"),
    ],
)
def test_the_plain_header_says_what_it_leaves_behind(jump, options, said):
    rng = np.random.default_rng(0)
    write_log("log.csv", x=np.cumsum(rng.normal(0, 0.1, 1500)) + rng.normal(size=1500) + jump * (np.arange(1500) > 500))
    filtered(f"log.csv --model random-walk {options} --save run.skf")
    notes = streamkf("export-c run.skf").err
    assert said in notes if said else "--learn" not in notes
    assert streamkf("export-c run.skf --learn").err == ""


def test_a_covariance_that_rounding_has_left_negative_gives_no_absurd_estimate(monkeypatch):
    """This is the start of the benchmark's stream, in which one glitch does that."""
    x, y = device.scene(10_000_000)
    monkeypatch.setattr(device, "scene", lambda count: (x[:count], y[:count]))
    assert device.through_wild_values(AdaptiveFilter(Model.constant_velocity(device.DT)), 440_000)[2].max() < 1
