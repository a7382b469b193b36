"""`streamkf filter --model identify`, and `--model auto` with inputs."""

import contextlib
import io
import re
import shutil
import textwrap
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.yardsticks import rms
from streamkf.offline.identified import _on_grid
from streamkf.offline.stream import Rows
from tests.export.test_header import build
from tests.identification.rig import noise, response, steps
from tests.offline.rig import invoke, write_log
from tests.streams.rig import Rig, field

U = 100 * steps(400, 20)
X = 20 + response([0.5], [10, 1], U, 3)
Y = X + 0.3 * noise(400)
KEPT = np.arange(400) % 40 != 18
T = 1000 + 2 * (np.arange(400) + np.random.default_rng(0).uniform(-0.1, 0.1, 400))
READ = "--columns temp --inputs heater --time t"


def run(line):
    result = invoke(["filter", *line.split()])
    assert result.code == 0, result.err
    return pd.read_csv(io.StringIO(result.out)), result.err


def toml_in(said):
    return textwrap.dedent(re.search(r"(?s)  \[\[model\]\].*?\n\n", said)[0])


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    """Its stamps scatter, and some rows are lost. No model is named."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("heater")):
        write_log("log.csv", t=T[KEPT], temp=Y[KEPT], heater=U[KEPT])
        return folder, *run(f"log.csv {READ} --save run.skf")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_summary_describes_the_plant_and_its_trial(heater):
    _, table, said = heater
    assert list(table) == ["t", "temp", "status"]
    assert rms((table.temp - X[KEPT])[100:]) < 0.15
    assert float(re.search(r"time constant +([\d.]+) s\n", said)[1]) == pytest.approx(20, rel=0.03)
    assert float(re.search(r"dead time +([\d.]+) s for heater", said)[1]) == pytest.approx(6, rel=0.01)
    assert float(re.search(r"1 more of heater moves temp by (\S+) ±", said)[1]) == pytest.approx(0.5, rel=0.02)
    own, other = map(float, re.search(r"temp +error (\S+) +against (\S+)", said).groups())
    assert 0.25 < own < 0.45 < other / 10
    assert "forecasts clearly better than a preset" in said


def test_the_printed_table_gives_the_same_estimates_in_the_command_and_the_service(heater):
    folder, table, said = heater
    Path("model.toml").write_text(toml_in(said))
    pd.testing.assert_frame_equal(run(f"{folder}/log.csv {READ} --model model.toml")[0], table, check_exact=True)
    service = Rig(*tomllib.loads(toml_in(said))["model"])
    answers = [service.take({"y": y, "u": [u], "t": t}) for t, y, u in np.c_[T, Y, U][KEPT].tolist()]
    assert_allclose(field(answers, "x")[:, 0], table.temp, rtol=1e-12)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_it_exports_to_c(heater):
    header = invoke(["export-c", str(heater[0] / "run.skf"), "--name", "kf", "--type", "double"]).out
    states = build(header)(1 + 1 + 3, Y, U, restart=True)
    assert rms((states[:, 0] - X)[300:]) < 0.2


def test_each_stream_gets_its_own_model_or_else_a_preset_and_the_reason():
    rung = response([0.01], [1, 0.1, 0.25], U[:200]) + 0.02 * noise(200)
    columns = {"temp": np.r_[rung, Y[:20]], "heater": np.r_[U[:200], U[:20]], "id": ["a*"] * 200 + ["b"] * 20}
    write_log("log.csv", t=np.r_[0:200, 0:20] / 10, **columns)
    table, said = run(f"log.csv {READ} --stream-column id --model identify --smooth")
    assert table.temp.notna().all()
    hertz, damping = map(float, re.search(r"resonance +(\S+) Hz.*damping ratio (\S+)", said).groups())
    assert (hertz, damping) == pytest.approx((5 / (2 * np.pi), 0.1), rel=0.05)
    assert "No model was identified for stream 'b': the log is too short" in said
    own, *_, other = tomllib.loads(toml_in(said))["model"]
    assert (own["streams"], "A" in own, "preset" in other) == ("a[*]", True, True)


@pytest.mark.parametrize(("model", "used"), [("auto", False), ("identify", True)])
def test_a_model_that_is_no_better_is_not_passed_off(model, used):
    write_log("log.csv", t=T[:120], temp=np.cumsum(noise(120)), heater=U[:120])
    said = run(f"log.csv {READ} --model {model}")[1]
    assert "not clearly better than a preset" in said
    assert ("A" in tomllib.loads(toml_in(said))["model"][0]) == used == ("A preset is used instead" not in said)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("", "'heater' never moves"),
        ("--counter", "with --counter"),
        ("--input-gain 2", "give --model with a preset"),
        ("--valid 0:1", "'temp' has 0 readings"),
        ("--wrap 360,360", "one for each of the 1 columns"),
    ],
)
def test_what_cannot_be_identified_is_refused(more, message):
    write_log("log.csv", t=T, temp=Y, heater=0 * U)
    result = invoke(f"filter log.csv {READ} --model identify {more}".split())
    assert result.code
    assert message in result.err


def test_rows_find_their_periods_despite_scatter_a_slow_clock_and_a_pause():
    places = np.r_[0:500, 505:1000, 10**9 : 10**9 + 500]
    t = 1.002 * places + np.random.default_rng(0).uniform(-0.3, 0.3, len(places))
    y, _, times, _ = _on_grid(Rows(1.0 * places[:, None], None, t, None, None), {}, 1.0)
    assert_array_equal(y[:1000, 0], np.r_[0:500, [np.nan] * 5, 505:1000])
    assert_array_equal(y[-500:, 0], places[-500:])
    assert len(y) < 1700
    assert_allclose(times[-500:], t[-500:], rtol=0, atol=1e-6)


@pytest.mark.parametrize("scatter", [0.05, 0.25, 0.35])
def test_the_period_is_found_under_a_wide_scatter_with_rows_lost(scatter):
    rng = np.random.default_rng(0)
    places = np.flatnonzero(rng.random(1500) > 0.05)
    t = 1.7e9 + 2 * (places + rng.uniform(-scatter, scatter, len(places)))
    assert _on_grid(Rows(1.0 * places[:, None], None, t, None, None), {}, None)[3] == 2
