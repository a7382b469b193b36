import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from river.datasets import WaterFlow

from streamkf.service.settings.config import load_setup

ROOT = Path(__file__).parents[2]


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=120, check=True).stdout


def test_the_demo_is_quieter_at_rest_than_a_tuned_filter_and_never_far_worse_than_the_sensor():
    screen = run("-m", "streamkf", "demo", "--fast")
    rests, moves = (
        np.array(re.findall(rf"{doing} [\d.]+ s +([\d.]+) cm #+ +([\d.]+) cm #", screen), float)
        for doing in ("rests", "moves")
    )
    assert rests.shape == moves.shape == (8, 2)
    assert (rests[:, 0] < rests[:, 1]).all()
    assert (moves[:, 0] < 2).all()
    ours, tuned, sensor = map(float, re.findall(r"by ([\d.]+) cm", screen))
    assert ours < 0.8 * tuned < 0.8 * sensor


def test_the_water_flow_example_gives_an_estimate_for_each_row():
    assert f"{WaterFlow().n_samples} estimates" in run(ROOT / "examples" / "water_flow_service.py")


def test_the_sample_configuration_is_valid():
    assert len(load_setup(ROOT / "examples" / "streamkf.toml").rules) == 3
