"""The cookbook's commands do their jobs, and so does the robot among beacons."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.offline.rig import streamkf

ROOT = Path(__file__).parents[1]
COOKBOOK = runpy.run_path(str(ROOT / "examples/make_cookbook.py"))
# The largest root mean square error that still does the job. Each is under two thirds of the raw readings' own.
ALLOWED = {
    "ride": {"lat": 2.4 / 111_171, "lon": 2.4 / 76_056, "speed": 0.6},
    "imu": {"roll": 1.5, "roll_bias": 0.4},
    "scale": {"grams": 0.8},
    "router": {"bytes_velocity": 260},
    "room": {"wall": 0.08, "desk_offset": 0.08},
    "power": {"kw": 0.7, "kw_cycle": 0.6},
    "heater": {"temp": 0.15},
}


def test_each_job_has_a_command_and_a_picture():
    assert [Path(arguments[1]).stem for arguments in COOKBOOK["commands"]()] == list(ALLOWED)
    assert re.findall(r"\(images/(\w+).png\)", (ROOT / "docs/cookbook.md").read_text(encoding="utf-8")) == list(ALLOWED)


@pytest.mark.parametrize("arguments", COOKBOOK["commands"](), ids=lambda arguments: arguments[1])
def test_a_cookbook_command_does_its_job(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = Path(arguments[1]).stem
    truth, result = COOKBOOK["write_logs"](tmp_path)[job], streamkf("", *arguments)
    assert result.code == 0, result.err
    assert result.err.startswith("You can")
    table = pd.read_csv("out.csv")
    settled = slice(0 if "--smooth" in arguments else len(table) // 5, None)
    for name, allowed in ALLOWED[job].items():
        assert np.sqrt(np.mean((table[name].to_numpy() - truth[name])[settled] ** 2)) < allowed, name
    assert Path(f"{job}.png").read_bytes().startswith(b"\x89PNG")


def test_odometry_and_beacons_give_a_track_and_the_sensors_noise(capsys):
    runpy.run_path(str(ROOT / "examples/beacons.py"), run_name="__main__")
    alone, filtered, smoothed, *noise = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
    assert smoothed < filtered < alone / 5
    assert noise == pytest.approx([0.3, 0.03], rel=0.15)
