import csv
import io
import re
import shlex
import sys
from types import SimpleNamespace

import numpy as np
from click.testing import CliRunner

from streamkf import Model
from streamkf.cli import main
from streamkf.simulation import simulate

TRACKER = Model.constant_velocity(0.1, dims=2)
TRACK = simulate(TRACKER, np.diag([1e-4, 1e-2] * 2), np.eye(2), 600, seed=3, lost_cells=0.05).y
TIMES = np.arange(600) / 10
FILTER = [sys.executable, "-m", "streamkf", "filter"]


def streamkf(line, *more, input=None):
    """Run a command in this process."""
    result = CliRunner().invoke(main, [*line.split(), *more], input=input, catch_exceptions=False)
    return SimpleNamespace(code=result.exit_code, out=result.stdout, err=result.stderr)


def filtered(line, *more, input=None):
    """Return the columns that `streamkf filter` prints, and what it says."""
    result = streamkf(f"filter {line}", *more, input=input)
    assert result.code == 0, result.err
    header, *rows = csv.reader(io.StringIO(result.out))
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True)), result.err


def figures(said):
    """Return the summary's figures by their names."""
    lines = said.partition("At the end:\n")[2].splitlines()
    return dict(match.groups() for line in lines if (match := re.fullmatch(r"  (\S.*?)  +(.*)", line)))


def suggested(said):
    """Return the arguments of the command that the summary suggests."""
    return next((shlex.split(line)[2:] for line in said.splitlines() if line.startswith("  streamkf filter ")), None)


def numbers(table, *names):
    return np.array([[float(cell or "nan") for cell in table[name]] for name in names]).T


def write_log(path, **columns):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*(np.asarray(c).tolist() for c in columns.values()), strict=True)])
