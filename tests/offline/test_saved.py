import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamkf import AdaptiveFilter, Model
from streamkf.offline.saved import load
from streamkf.simulation import simulate
from tests.offline.rig import TIMES, TRACK, TRACKER, filtered, numbers, streamkf, write_log

OPTIONS = "--time t --stream-column id"


def write_part(path, rows):
    names = np.where(np.arange(600) % 2, "left", "right")
    names[:20], names[-20:] = "early", "late"
    write_log(path, t=TIMES[rows], id=names[rows], x=TRACK[rows, 0], y=TRACK[rows, 1])


@pytest.fixture
def saved():
    write_part("first.csv", slice(300))
    write_part("second.csv", slice(300, None))
    return filtered(f"first.csv --model constant-velocity {OPTIONS} --save run.skf")[0]


@pytest.mark.parametrize("model", ["", "--model constant-velocity"])
def test_a_log_in_two_parts_gives_the_estimates_of_the_whole(saved, model):
    write_part("whole.csv", slice(None))
    whole, _ = filtered(f"whole.csv --model constant-velocity {OPTIONS}")
    second, _ = filtered(f"second.csv {model} {OPTIONS} --resume run.skf --save run.skf")
    assert {name: saved[name] + second[name] for name in saved} == whole
    assert streamkf("export-c run.skf --stream early").code == 0


@pytest.mark.parametrize(("before", "after"), [("--plot a.svg", ""), ("", "--plot a.svg")])
def test_a_plot_of_one_part_changes_no_estimate_of_the_next(before, after):
    y = simulate(Model.random_walk(), 1.0, 9.0, 4000, seed=0).y[:, 0]
    write_log("first.csv", x=y[:3000])
    write_log("second.csv", x=y[3000:])
    found = []
    for first, second in ((before, after), ("", "")):
        filtered(f"first.csv --model random-walk --save run.skf {first}")
        found.append(filtered(f"second.csv --resume run.skf {second}")[0])
    assert found[0] == found[1]


def test_the_librarys_own_bytes_resume():
    f = AdaptiveFilter(TRACKER)
    f.run(TRACK[::-1])
    Path("f.bin").write_bytes(f.to_bytes())
    assert_array_equal(numbers(filtered("track.csv --resume f.bin")[0], "x", "y"), f.run(TRACK).state[:, ::2])


def test_inspect_lists_a_saved_run_and_forget_says_what_it_is(saved):
    before = Path("run.skf").read_bytes()
    gains = {name: AdaptiveFilter.from_bytes(data).gain.tolist() for name, data in load("run.skf").filters.items()}
    reports = map(json.loads, streamkf("inspect run.skf --json").out.splitlines())
    assert {report["stream"]: report["gain"] for report in reports} == gains
    assert streamkf("inspect run.skf --stream early").out.splitlines()[1].split()[:2] == ["early", "20"]
    assert "no stream called 'late'" in streamkf("inspect run.skf --stream late").err
    assert "is a saved filter, not a service's store" in streamkf("forget run.skf early").err
    assert Path("run.skf").read_bytes() == before
    Path("run.skf").write_bytes(before[:-9])
    assert "damaged or cut short" in streamkf("inspect run.skf").err


def test_inspect_lists_the_librarys_own_bytes():
    f = AdaptiveFilter(TRACKER)
    f.run(TRACK)
    Path("f.bin").write_bytes(f.to_bytes())
    assert streamkf("inspect f.bin").out.splitlines()[1].split()[:2] == ["(unnamed)", "600"]


@pytest.mark.parametrize("learn", ["", "--learn"])
def test_a_nonlinear_filter_is_listed_but_not_exported(learn):
    model = Model.nonlinear(lambda x, u, dt: x, lambda x, extra: x**3, [1.0], 1.0)
    Path("f.bin").write_bytes(AdaptiveFilter(model).to_bytes())
    result = streamkf(f"export-c f.bin {learn} -o kf.h")
    assert (result.code, Path("kf.h").exists()) == (2, False)
    assert "not offered for a nonlinear model" in result.err
    assert streamkf("inspect f.bin").code == 0


def test_a_file_of_version_1_opens():
    """The filters inside are placeholders: their own format has its own fixtures."""
    run = load(str(Path(__file__).with_name("version_1.skf")))
    assert (run.filters, run.columns, run.inputs) == ({"a": b"filter a", "b": b"filter b"}, ["x"], ["u"])
    assert (run.recipe.specs()[0].preset, run.recipe.input_gain) == ("constant-velocity", 2.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{OPTIONS} --model random-walk", "another model or period"),
        (f"{OPTIONS} --dt 7", "another model or period"),
        (f"{OPTIONS} --columns y,x", "in the order 'x', 'y'"),
        (f"{OPTIONS} --columns x", "measures 2 channel"),
        ("--time t", "saved with --stream-column"),
    ],
)
def test_a_run_that_does_not_fit_is_refused_and_the_file_stays(saved, options, message):
    before = Path("run.skf").read_bytes()
    result = streamkf(f"filter second.csv {options} --resume run.skf --save run.skf")
    assert (result.code, Path("run.skf").read_bytes()) == (2, before)
    assert message in result.err


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-9], "damaged or cut short"),
        (lambda data: data[:50] + b"\xff" + data[51:], "damaged"),
        (lambda data: data[:4] + b"\0\2" + data[6:], "format 2, newer"),
        (lambda data: b"t,x\n", "not a saved filter"),
    ],
)
def test_a_spoilt_file_is_named(saved, spoil, message):
    Path("run.skf").write_bytes(spoil(Path("run.skf").read_bytes()))
    result = streamkf(f"filter second.csv {OPTIONS} --resume run.skf")
    assert result.code == 2
    assert "run.skf" in result.err
    assert message in result.err
