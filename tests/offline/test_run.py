import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamkf import AdaptiveFilter, Model
from streamkf.reader import lines
from streamkf.simulation import simulate
from tests.offline.rig import TIMES, TRACK, TRACKER, figures, filtered, numbers, streamkf, write_log

STATES = "x", "x_velocity", "y", "y_velocity"


@pytest.mark.parametrize("chunk", [2**18, 500])
def test_a_preset_gives_the_librarys_estimates(monkeypatch, chunk):
    monkeypatch.setattr(lines, "CHUNK", chunk)
    table, _ = filtered("track.csv --model constant-velocity --columns x,y --time t")
    expected = AdaptiveFilter(TRACKER).run(TRACK, t=TIMES)
    assert list(table) == ["t", *STATES, "status"]
    assert_array_equal(numbers(table, *STATES), expected.state)
    assert (table["status"], list(map(float, table["t"]))) == (expected.status.tolist(), TIMES.tolist())


def test_without_a_time_the_period_is_one():
    table, said = filtered("track.csv --model constant-velocity")
    assert_array_equal(numbers(table, *STATES), AdaptiveFilter(Model.constant_velocity(1, 2)).run(TRACK).state)
    assert "--time" in said


def test_json_lines_from_standard_input():
    text = "".join(json.dumps({"t": t, "x": x, "y": y}) + "\n" for t, (x, y) in zip(TIMES, TRACK, strict=True))
    options = "--model constant-velocity --time t"
    assert filtered(f"- {options}", input=text)[0] == filtered(f"track.csv {options}")[0]


def test_the_summary_has_what_was_found():
    run = simulate(Model.random_walk(dt=2), 0.25, 4.0, 20_000, seed=1)
    y, kept = run.y[:, 0].copy(), np.arange(20_000) % 1000 != 500
    y[[5003, 9003, 15_003]] += 500
    write_log("log.csv", t=2 * np.flatnonzero(kept), v=y[kept])
    table, said = filtered("log.csv --model random-walk --time t --show-gain")
    found = figures(said)
    assert (found["period"], found["gaps"], found["outliers"]) == ("2 s", "20 periods without a row", "3")
    assert found["verdict"] == "converged"
    values = [float(found[key].split()[-1]) for key in ("gain L", "sensor noise", "process noise")]
    assert values == pytest.approx([0.2207, 2.0, 0.5], rel=0.1)
    assert table["status"].count("outlier") == 3


def test_each_stream_has_its_own_filter_and_period():
    t = np.concatenate([TIMES, 5 * TIMES[:100]])
    order = np.argsort(t, kind="stable")
    names, y = np.array(["007"] * 600 + ["slow"] * 100), np.concatenate([TRACK[:, 0], TRACK[:100, 1]])
    write_log("log.csv", t=t[order], id=names[order], v=y[order])
    table, said = filtered("log.csv --model constant-velocity --time t --stream-column id")
    assert table["id"] == names[order].tolist()
    for name, dt in (("007", 0.1), ("slow", 0.5)):
        expected = AdaptiveFilter(Model.constant_velocity(dt)).run(y[names == name], t=t[names == name]).state
        assert_array_equal(numbers(table, "v", "v_velocity")[names[order] == name], expected)
        assert re.search(rf"{name} +{len(expected)} +{dt} s", said)


def test_stamps_coarser_than_the_rows_lose_no_sample():
    write_log("log.csv", t=np.arange(600) // 10, x=TRACK[:, 0], y=TRACK[:, 1])
    table, said = filtered("log.csv --model constant-velocity --time t")
    assert_array_equal(numbers(table, *STATES), AdaptiveFilter(TRACKER).run(TRACK).state)
    assert "evenly spaced" in said


@pytest.mark.parametrize(("t", "message"), [([9, 8, 7, 6], "runs backwards"), ([5, 5, 5, 5], "does not advance")])
def test_stamps_that_cannot_be_followed_are_refused(t, message):
    write_log("log.csv", t=t, x=range(4))
    result = streamkf("filter --model random-walk --time t", input=Path("log.csv").read_text())
    assert result.code == 2
    assert message in result.err


def test_one_row_is_enough():
    assert filtered("--model random-walk --time t", input="t,x\n7,3\n")[0] == {
        "t": ["7"],
        "x": ["3.0"],
        "status": ["ok"],
    }


def test_a_stated_period_that_the_stamps_do_not_have_is_reported_once():
    assert filtered("track.csv --model random-walk --time t --dt 3")[1].count("note:") == 1


@pytest.mark.parametrize(
    ("preset", "A", "B"),
    [
        ("random-walk", [[0]], [2]),
        ("constant-velocity", [[0, 1], [0, 0]], [0, 2]),
        ("oscillator --frequency 1 --damping 0.5", [[0, 1], [-4 * np.pi**2, -2 * np.pi]], [0, 2]),
    ],
)
def test_an_input_drives_a_presets_last_derivative(preset, A, B):
    model, u = Model.from_continuous(A, np.eye(1, len(A)), 0.1, B), np.sin(TIMES)
    y = simulate(model, 1e-3 * np.eye(model.n), 0.01, 600, seed=0, u=u).y
    write_log("log.csv", x=y[:, 0], push=u)
    table, _ = filtered(f"log.csv --model {preset} --dt 0.1 --inputs push --input-gain 2")
    assert_allclose(
        numbers(table, "x"),
        AdaptiveFilter(model, noise_input=np.eye(model.n)[:, -1:]).run(y, u).state[:, :1],
        atol=1e-7,
    )


def test_an_oscillators_column_includes_its_offset():
    table, _ = filtered("track.csv --model oscillator --frequency 0.2 --offset --time t")
    for column in "xy":
        parts = numbers(table, f"{column}_position", f"{column}_offset")
        assert_array_equal(numbers(table, column)[:, 0], parts.sum(axis=1))


@pytest.mark.parametrize("heading", ["", "[model]\n", '[output]\nbind = "tcp://127.0.0.1:5556"\n[[model]]\n'])
def test_a_model_from_toml(heading):
    text = 'A = [[-0.1]]\nH = [[2.0]]\nB = [[0.5]]\ncontinuous = true\nstates = ["heat"]\ngate = false\n'
    Path("model.toml").write_text(heading + text, "utf-16")
    table, _ = filtered("track.csv --model model.toml --time t --columns x --inputs y --error-bars")
    model = Model.from_continuous(-0.1, 2, 0.1, 0.5)
    expected = AdaptiveFilter(model, gate=False, error_bars=True).run(TRACK[:, 0], TRACK[:, 1], TIMES)
    assert list(table) == ["t", "x", "heat", "heat_std", "status"]
    assert_array_equal(
        numbers(table, "x", "heat", "heat_std"), np.hstack([2 * expected.state, expected.state, expected.std])
    )


def test_a_configurations_models_serve_their_streams(monkeypatch):
    monkeypatch.setattr(lines, "CHUNK", 100)
    tables = '[[model]]\nstreams = "car*"\npreset = "constant-velocity"\n[[model]]\npreset = "random-walk"\n'
    Path("models.toml").write_text(tables)
    write_log("log.csv", id=["tank"] * 1500 + ["car1"] * 2, x=np.arange(1502))
    table, _ = filtered("log.csv --model models.toml --stream-column id")
    assert [bool(cell) for cell in table["x_velocity"]] == [False] * 1500 + [True] * 2


def test_copied_text_is_no_formula():
    names = ["=1+1", "+a", "-a", "@SUM(A1)", "-12", 'a,"b"\n', "\x1b[2J"]
    write_log("log.csv", **{"id": names, "=x": range(7)})
    table, said = filtered("log.csv --model random-walk --stream-column id")
    assert list(table) == ["id", "'=x", "status"]
    assert table["id"] == ["'=1+1", "'+a", "'-a", "'@SUM(A1)", "-12", 'a,"b"', r"\x1b[2J"]
    assert "\x1b" not in said


def test_measured_columns_keep_their_names_whatever_else_wants_them():
    write_log("log.csv", status=[1, 1], x=[2, 2], x_velocity=[3, 3])
    table, _ = filtered("log.csv --model constant-velocity")
    assert_allclose(numbers(table, "status", "x", "x_velocity"), [[1, 2, 3]] * 2)
    assert table["status_2"] == ["ok", "ok"]


@pytest.mark.parametrize(
    ("options", "toml", "message"),
    [
        ("--model seasonal --inputs y", "", "give the cycle's --frequency or --period"),
        ("--model velocity", "", "neither a file nor a preset: random-walk"),
        ("--model oscillator", "", "shows no cycle. Give --frequency"),
        ("--model random-walk --offset", "", "--offset is for --model oscillator"),
        ("--model random-walk --dt nan", "", "--dt"),
        ("--model random-walk --columns z", "", "no column 'z'"),
        ("--model random-walk --inputs y", "", "--input-gain"),
        ("--model random-walk --plot out.bmp", "", "cannot draw a .bmp"),
        ("--model random-walk -o nowhere/out.csv", "", "cannot write nowhere/out.csv"),
        ("--model m.toml", "A = [[1.0]]\nH = [[1.0]]", "measures 1 channel.* 2 column"),
        ("--model m.toml --columns x", "A = [[1.0]]\nH = [[1.0]]\nB = [[1.0]]", "takes 1 input"),
        ("--model m.toml", 'preset = "random-walk"\nwindwo = 5', "m.toml: .*windwo"),
        ("--model m.toml", "A = [[1.0]", "m.toml is not valid TOML"),
        ("--model m.toml --dt 2", 'preset = "random-walk"\ndt = 1', "--dt is 2.0, but the model has dt = 1"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(options, toml, message):
    Path("m.toml").write_text(toml)
    result = streamkf(f"filter track.csv {options}")
    assert (result.code, result.out) == (2, "")
    assert re.search(message, result.err)
