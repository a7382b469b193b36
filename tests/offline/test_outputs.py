"""Files, pipes and signals."""

import math
import os
import select
import signal
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from streamkf import smooth
from streamkf.cli import _progress
from streamkf.filter import compile_kernels
from streamkf.kernels.retrace import retrace
from streamkf.reader import lines
from tests.offline.rig import FILTER, streamkf, write_log

PATIENCE = 60  # seconds; only a failing test waits so long


@contextmanager
def process(arguments):
    compile_kernels()
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*FILTER, *arguments.split()], bufsize=0, **pipes) as child:
        try:
            yield child
        finally:
            child.kill()


def next_line(child):
    assert select.select([child.stdout], [], [], PATIENCE)[0]
    return child.stdout.readline().decode()


@pytest.mark.parametrize(
    "outputs", ["-o track.csv", "-o link.csv", "--save ./track.csv", "-o a.png --plot a.png", "-o a --save a"]
)
def test_no_output_replaces_the_log_or_another_output(outputs):
    os.symlink("track.csv", "link.csv")
    before = Path("track.csv").read_bytes()
    result = streamkf(f"filter track.csv --model random-walk {outputs}")
    assert (result.code, Path("track.csv").read_bytes()) == (2, before)
    assert "the same file" in result.err


def test_a_failed_run_leaves_old_outputs_and_no_litter(folder, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK", 1000)
    write_log("track.csv", x=[*range(3000), "1.2.3"])
    for name in ("out.csv", "run.skf"):
        Path(name).write_text("old")
    result = streamkf("filter track.csv --model random-walk -o out.csv --save run.skf")
    assert result.code == 2
    assert "line 3002" in result.err
    assert {path.name: path.read_text()[:3] for path in folder.iterdir()} == {
        "out.csv": "old",
        "run.skf": "old",
        "track.csv": "x\n0",
    }


def test_a_good_run_replaces_the_output_behind_a_link_and_keeps_its_mode():
    Path("real.csv").touch(0o600)
    os.symlink("real.csv", "out.csv")
    assert streamkf("filter track.csv --model random-walk -o out.csv").out == ""
    assert Path("real.csv").read_text() == streamkf("filter track.csv --model random-walk").out
    assert Path("real.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.skipif(not os.path.exists("/dev/fd"), reason="needs /dev/fd")
def test_a_file_that_the_shell_opened_is_added_to():
    with open("all.csv", "a") as file:
        print("old", file=file, flush=True)
        streamkf(f"filter track.csv --model random-walk -o /dev/fd/{file.fileno()}")
    assert Path("all.csv").read_text().startswith("old\nx,y,status\n")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_is_named():
    result = streamkf("filter track.csv --model random-walk -o /dev/full")
    assert result.code == 2
    assert "cannot write /dev/full: No space left" in result.err


def test_a_live_pipe_is_answered_row_by_row_and_a_signal_ends_it_well():
    with process("- --model random-walk --time t --save run.skf") as child:
        child.stdin.write(b"t,x\n0,5\n2,5\n4,5\n6,5\n")
        assert [next_line(child).split(",")[0] for _ in range(5)] == ["t", "0", "2", "4", "6"]
        for t in (8, 10):
            child.stdin.write(f"{t},5\n".encode())
            assert next_line(child) == f"{t},5.0,ok\n"
        child.send_signal(signal.SIGINT)
        assert child.wait(PATIENCE) == 0
        assert b"\n6 rows from standard input, with times read in s, up to the interruption" in child.stderr.read()
    assert "Saved after 6 samples" in streamkf("export-c run.skf").out


def test_a_pipe_that_goes_bad_keeps_the_estimates_so_far(folder):
    with process("- --model random-walk -o out.csv") as child:
        _, said = child.communicate(b"1.5\n" * 100_000 + b"1.2.3\n", PATIENCE)
    (draft,) = folder.glob("out.csv*")
    assert child.returncode == 2
    assert f"the estimates so far are in {draft}" in said.decode()
    assert draft.read_text().startswith("1,status\n1.5,ok\n")


@pytest.mark.parametrize("save", ["", "--save run.skf"])
def test_a_reader_may_leave_early(save):
    write_log("log.csv", x=np.sin(np.arange(30_000)))
    with process(f"log.csv --model random-walk {save}") as child:
        assert next_line(child) == "x,status\n"
        child.stdout.close()
        assert child.wait(PATIENCE) == 0
        said = child.stderr.read()
        assert b"\n30,000 rows" in said if save else not said
    assert Path("run.skf").exists() == bool(save)


@pytest.mark.parametrize(("delay", "shown"), [(-1, True), (1000, False)])
def test_progress_shows_on_a_terminal_once_the_work_is_long(monkeypatch, capsys, delay, shown):
    monkeypatch.setattr(_progress, "DELAY", delay)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with _progress.progress(200) as advance:
        advance(50, 1234)
    said = capsys.readouterr().err
    assert ("25%" in said and "1,234 rows" in said) == shown


def test_progress_shows_before_the_first_row(monkeypatch):
    started = threading.Event()
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("rich.progress.Progress.start", lambda self: started.set())
    with _progress.progress(200):
        assert started.wait(PATIENCE)


@pytest.mark.parametrize(("same_stroke", "code", "said"), [(-1, 1, "Aborted"), (math.inf, 0, "Interrupt again")])
def test_a_signal_abandons_the_work_on_a_pipe_that_ended_before_it(monkeypatch, same_stroke, code, said):
    def interrupted(*arguments, **settings):
        signal.raise_signal(signal.SIGTERM)
        return smooth(*arguments, **settings)

    monkeypatch.setattr("streamkf.cli.filter.SAME_STROKE", same_stroke)
    monkeypatch.setattr("streamkf.offline.stream.smooth", interrupted)
    reading, writing = os.pipe()
    with open(reading), open(writing, "w") as pipe:
        print("x", *range(20), sep="\n", file=pipe)
        pipe.close()
        result = streamkf(f"filter /dev/fd/{reading} --model random-walk --smooth -o out.csv")
    assert (result.code, said in result.err, Path("out.csv").exists()) == (code, True, not code)


@pytest.mark.parametrize("option", ["", "--smooth"])
def test_the_smoother_says_when_it_has_to_compile(monkeypatch, option):
    monkeypatch.setattr(retrace, "is_ready", lambda: False)
    said = streamkf(f"filter track.csv --model random-walk {option}").err
    assert ("compiling the smoother" in said) == bool(option)
