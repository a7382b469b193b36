"""`streamkf filter` on long logs: time and peak memory of the whole command, as the rows grow."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from streamkf import Model, smooth
from streamkf.simulation import simulate

SIZES = (100, 100_000, 1_000_000)  # the first shows what starting costs
ROUNDS = 3
# A child's peak memory starts at that of its parent, so a bare interpreter starts the command and reports it.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stderr=subprocess.DEVNULL); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _write_logs(folder: Path) -> None:
    model = Model.constant_velocity(0.1, dims=2)
    y = simulate(model, np.diag([1e-4, 1e-2] * 2), np.eye(2), max(SIZES), seed=0).y
    table = np.column_stack([np.arange(len(y)) * model.dt, y])
    for rows in SIZES:
        np.savetxt(folder / f"{rows}.csv", table[:rows], fmt="%.1f,%.4f,%.4f", header="t,x,y", comments="")


def _measure(log: Path, options: list[str]) -> tuple[float, float]:
    """Return seconds and MiB."""
    command = [sys.executable, "-m", "streamkf", "filter", log, "--model", "constant-velocity", "--time", "t"]
    command += ["-o", log.with_name("out.csv")]
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", MEASURE, *command, *options]))
    return time.perf_counter() - start, peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    smooth(Model.random_walk(), [0.0])  # so that nothing has to compile
    print("| Rows of t, x, y | Whole command | For each row, after the start | Peak memory |\n|---|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        _write_logs(Path(folder))
        for name, options in ("filtered", []), ("smoothed", ["--smooth"]):
            runs = [[_measure(Path(folder, f"{rows}.csv"), options) for rows in SIZES] for _ in range(ROUNDS)]
            seconds, memory = np.median(runs, axis=0).T
            for rows, took, peak in zip(SIZES, seconds, memory, strict=True):
                each = f"{(took - seconds[0]) / (rows - SIZES[0]) * 1e6:.1f} µs" if rows > SIZES[0] else ""
                print(f"| {rows:,}, {name} | {took:.2f} s | {each} | {peak:.0f} MiB |")
