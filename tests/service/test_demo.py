import re
import subprocess
import sys
from pathlib import Path

import pytest
from river.datasets import WaterFlow

from streamkf.service.config import load_setup

ROOT = Path(__file__).parents[2]


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=120, check=True).stdout


def test_the_demo_learns_beats_the_untuned_filter_and_recovers():
    screen = run("-m", "streamkf", "demo", "--fast")
    rows = [(float(a), float(b)) for a, b in re.findall(r"\d-[\d,]+ +([\d.]+) #+ +([\d.]+) #", screen)]
    assert len(rows) == 12
    for learned, untuned in (rows[5], rows[11]):
        assert learned == pytest.approx(1, abs=0.1)
        assert untuned > 2
    assert rows[6][0] > rows[11][0]
    assert "change of noise" in screen.partition("jumps to")[2]


def test_the_water_flow_example_gives_an_estimate_for_each_row():
    assert f"{WaterFlow().n_samples} estimates" in run(ROOT / "examples" / "water_flow_service.py")


def test_the_sample_configuration_is_valid():
    assert len(load_setup(ROOT / "examples" / "streamkf.toml").rules) == 3
