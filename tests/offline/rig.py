import csv
import io
import os
import re
import shlex
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from click.testing import CliRunner

from streamkf import Model
from streamkf.cli import main
from streamkf.simulation import simulate
from streamkf.support.files import Replacement

TRACKER = Model.constant_velocity(0.1, dims=2)
TRACK = simulate(TRACKER, np.diag([1e-4, 1e-2] * 2), np.eye(2), 600, seed=3, lost_cells=0.05).y
TIMES = np.arange(600) / 10
LOGS = Path(__file__).with_name("logs")
FILTER = [sys.executable, "-m", "streamkf", "filter"]


def invoke(arguments, input=None):
    result = CliRunner().invoke(main, arguments, input=input, catch_exceptions=False)
    return SimpleNamespace(code=result.exit_code, out=result.stdout, err=result.stderr)


def streamkf(line, *more, input=None):
    """Run a command in this process. Whatever command it suggests must run too."""
    result = invoke([*line.split(), *more], input)
    follow_advice(result.err, input, small=len(result.out) < 8000)
    return result


@contextmanager
def no_files():
    """Have `filter` write no file and draw no plot, which would take longer than all the rest."""
    with (
        mock.patch("streamkf.cli.filter.Replacement", side_effect=lambda path: Replacement(os.devnull)),
        mock.patch("streamkf.offline.plot.render", return_value=b""),
    ):
        yield


def follow_advice(said, input=None, before=(), small=True):
    """Run each `streamkf filter` command in a text, and those that it suggests in turn, but write no file.

    So any advice that is printed as a command is tried on every log that a test gives to this module. Only
    --plot and --error-bars, which do not depend on the log and end all advice, are left to the `small` ones.
    """
    for command in re.findall(r"(?m)^ *streamkf (filter .*)", said):
        if "/dev/fd/" in command:  # a test's own pipe, which has been emptied
            continue
        if not small and "Next, to see " in said:
            continue
        assert command not in before, f"the advice goes in a circle: {before}"
        with no_files():
            result = invoke(shlex.split(command), input)
        assert result.code == 0, f"{command} was suggested, and gives: {result.err}"
        follow_advice(result.err, input, (*before, command), len(result.out) < 8000 and small)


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
