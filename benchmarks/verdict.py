"""How often the summary of `streamkf filter` warns, against how good the estimates truly are.

Each scene whose model is a preset and whose level has a truth is written as a log, and filtered by the command.
"""

import io
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

from benchmarks.scenes import SCENES, Scene
from benchmarks.yardsticks import rms
from streamkf import Model
from streamkf.cli import main as streamkf

SEEDS = 10
CLASSES = {"better than the sensor": 1.0, "up to 1.5 times worse": 1.5, "over 1.5 times worse": np.inf}
LEADS = "Check", "Do not rely"


def _options(scene: Scene) -> list[str] | None:
    """Return the options that state the scene's filter, if it has a plain preset and nothing but stamps."""
    model, dt = scene.model, scene.model.dt
    presets = {"random-walk": Model.random_walk(1, dt), "constant-velocity": Model.constant_velocity(dt)}
    name = next((name for name, preset in presets.items() if preset == model), None)
    if not name or 0 not in scene.truth or scene.samples.keys() - {"t"} or scene.settings.keys() - {"correlated"}:
        return None
    return ["--model", name, "--dt", str(dt), "--time", "t", *["--correlated"] * bool(scene.settings)]


def _judge(scene: Scene, options: list[str], log: Path) -> tuple[str, str]:
    """Return the class of the estimates' error, over all rows, and the summary's warning if it has one."""
    t = scene.samples.get("t", np.arange(len(scene.y)) * scene.model.dt)
    pd.DataFrame({"t": t, "y": scene.y}).to_csv(log, index=False)
    result = CliRunner().invoke(streamkf, ["filter", str(log), *options], catch_exceptions=False)
    error = pd.read_csv(io.StringIO(result.stdout)).y.to_numpy() - scene.truth[0]
    harm = rms(error) / rms(scene.y - scene.truth[0])
    warning = next((lead for lead in LEADS if f"\n{lead} " in f"\n{result.stderr}"), "")
    return next(name for name, most in CLASSES.items() if harm <= most), warning


def main() -> None:
    print("| Run | The estimates' RMS error is | Runs | Check | Do not rely |\n|---|---|---:|---:|---:|")
    makers = [make for group in SCENES.values() for make in group.values()]
    scenes = [make(np.random.default_rng(seed)) for make in makers for seed in range(SEEDS)]
    stated = [(scene, options) for scene in scenes if (options := _options(scene))]
    with tempfile.TemporaryDirectory() as folder:
        for way, more in ("live", []), ("smoothed", ["--smooth"]):
            found = Counter(_judge(scene, options + more, Path(folder, "log.csv")) for scene, options in stated)
            for name in CLASSES:
                counts = [found[name, lead] for lead in ("", *LEADS)]
                print(f"| {way} | {name} | {sum(counts)} | {counts[1]} | {counts[2]} |")
