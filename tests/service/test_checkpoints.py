"""Stopping, killing and starving a service that has a store."""

import json
import os
import resource
import shutil
import socket
import sqlite3
import time
from contextlib import closing

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner

from streamkf import AdaptiveFilter
from streamkf.cli import main
from streamkf.service.state.checkpoints import REPORTS
from streamkf.service.state.store import read_filters, read_rows
from streamkf.streams.stream import describe
from tests.service.conftest import ANY_PORT, STATE
from tests.service.launch import receive, until
from tests.service.test_server import ONE, assert_exact, hand_over, singles
from tests.service.test_store import FIXTURES, NAMES
from tests.streams.rig import CV, track


def test_a_stream_cut_by_sigterm_equals_an_uncut_one(serve):
    y, answers = track(1800, lost_rows=0.05, r_scale=np.repeat([1, 50], 900)).y, []
    for part in np.split(y, [7, 905]):
        service = serve(STATE)
        reader, sender = service.reader(), service.sender()
        for message in singles("s", part):
            sender.send_multipart(message)
        hand_over(sender)
        assert service.stop() == 0  # with messages still on their way
        answers += receive(reader, len(part))
        service.hang_up()
    assert_exact(answers, "s", y)


def test_50_sigkills_under_load_leave_a_whole_store(serve, tmp_path):
    """Each stream is sent the samples that follow its last checkpoint, so the end must equal one unbroken run."""
    rng, y, path = np.random.default_rng(0), track(20_000).y, tmp_path / "state.db"
    lines = [json.dumps({"y": row}) for row in y.tolist()]
    saved = {f"s{k}": 0 for k in range(40)}
    for _ in range(50):
        service = serve(STATE + "interval = 0.001", output='bind = "tcp://127.0.0.1:*"')
        sender, before = service.sender(), list(read_rows(path, "s39"))
        for first in range(0, 200, 2):
            for name, n in saved.items():
                sender.send_multipart([name.encode(), f"[{','.join(lines[n + first : n + first + 2])}]".encode()])
        until(lambda before=before: list(read_rows(path, "s39")) != before)
        time.sleep(rng.uniform(0, 0.03))
        service.kill()
        service.hang_up()
        now = {name: filter.stats.samples for name, filter in read_filters(path)}
        assert all(now[name] > n for name, n in saved.items())
        saved |= now
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    for name, filter in read_filters(path):
        unbroken = AdaptiveFilter(CV)
        unbroken.run(y[: saved[name]])
        np.testing.assert_array_equal(filter.state, unbroken.state)
        np.testing.assert_array_equal(filter.gain, unbroken.gain)


def test_idle_streams_leave_memory_and_come_back(serve):
    service, y = serve(STATE + "interval = 0.02\nidle = 0.02\n[limits]\nstreams = 1"), track(400).y
    reader, sender, answers = service.reader(), service.sender(), []
    for part in np.split(y, 2):
        for name in ("'); DROP TABLE streams; --", "a\0b"):
            for message in singles(name, part):
                sender.send_multipart(message)
            answers += receive(reader, len(part))
            until(lambda: service.metric("streams") == 0)
    assert_exact(answers, "'); DROP TABLE streams; --", y)
    assert_exact(answers, "a\0b", y)


def test_a_second_service_and_a_changed_model_are_refused(serve, start, config, tmp_path):
    first = serve(STATE)
    reader = first.reader()
    first.sender().send_multipart([b"boiler", ONE])
    receive(reader, 1)
    os.symlink(tmp_path / "state.db", tmp_path / "link.db")
    second = start("serve", config('[state]\npath = "link.db"'))
    assert (second.wait(), first.stop()) == (75, 0)
    assert "in use by another streamkf service" in second.err

    before, slower = (tmp_path / "state.db").read_bytes(), 'preset = "constant-velocity"\ndt = 0.2'
    for command in ("serve", "check"):
        changed = start(command, config(STATE, model=slower))
        assert changed.wait() == 2
        assert "the model has changed" in changed.err
        assert "'boiler', saved with another `dt`" in changed.err
    assert (tmp_path / "state.db").read_bytes() == before
    assert start("forget", tmp_path / "state.db", "b*").wait() == 0
    assert serve(STATE, model=slower).stop() == 0


def test_changed_settings_apply_to_saved_streams(serve):
    for n, settings in enumerate(("", "error_bars = true\nwindow = 256\nlearn = false")):
        service = serve(STATE, model=f'preset = "random-walk"\n{settings}')
        reader = service.reader()
        service.sender().send(ONE)
        (answer,) = receive(reader, 1)
        assert (answer["n"], "std" in answer, service.stop()) == (n, bool(n), 0)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.parametrize("freed", [False, True])
def test_a_full_disk_is_reported_and_costs_nothing_saved(serve, tmp_path, freed):
    service = serve(STATE + "interval = 0.02\nidle = 0.02", file_size=200_000)
    reader, sender = service.reader(), service.sender()
    sender.send_multipart([b"early", ONE])
    early = until(lambda: list(read_rows(tmp_path / "state.db")))
    sender.send(json.dumps([{"y": 1, "stream": f"s{k}"} for k in range(1000)]).encode())
    assert len(receive(reader, 1001)) == 1001
    until(lambda: service.metric("checkpoint_failures_total") > 1)
    assert service.get("/health")[0] == 503
    assert service.err.count("a checkpoint failed") == 1
    if freed:
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        until(lambda: service.get("/health")[0] == 200)
    assert service.stop() == (0 if freed else 1)
    rows = list(read_rows(tmp_path / "state.db"))
    assert rows[0] == early[0]
    assert (len(rows) == 1001) == freed


def save_streams(service, names):
    reader = service.reader()
    service.sender().send_json([{"y": 1, "stream": name} for name in names])
    receive(reader, len(names))
    reader.close()
    until(lambda: not service.metric("connections", socket="output"))


@pytest.mark.parametrize("pattern", ["state.db", "state.db*", "state.db-wal", "state.db-lock"])
def test_a_deleted_store_is_written_anew_whole(serve, start, config, tmp_path, pattern):
    service, path = serve(STATE + "interval = 0.02\nidle = 0.02"), tmp_path / "state.db"
    save_streams(service, ["left memory"])
    until(lambda: service.metric("streams") == 0)
    for file in list(tmp_path.glob(pattern)):
        file.unlink()
    until(lambda: "It has been written anew" in service.err)
    assert service.metric("checkpoint_failures_total") >= 1
    assert start("serve", config(STATE)).wait() == 75
    save_streams(service, ["later"])
    until(lambda: service.metric("streams") == 0)
    service.kill()
    assert [name for name, _ in read_filters(path)] == ["later", "left memory"]


@pytest.mark.parametrize("fate", ["deleted", "replaced", "folder deleted"])
def test_the_exit_tells_the_truth_about_a_store_that_is_gone(serve, tmp_path, fate):
    (tmp_path / "in").mkdir()
    service, path = serve('[state]\npath = "in/a.db"\ninterval = 1000'), tmp_path / "in" / "a.db"
    save_streams(service, ["s"])
    path.unlink()
    if fate == "replaced":
        shutil.copy(FIXTURES / "v1.sqlite", path)
    elif fate == "folder deleted":
        shutil.rmtree(path.parent)
    assert service.stop() == (fate != "deleted")
    if fate == "deleted":
        assert [row.name for row in read_rows(path)] == ["s"]
    elif fate == "replaced":
        assert "replaced by another file" in service.err
        assert [row.name for row in read_rows(path)] == list(NAMES)
        assert path.read_bytes() == (FIXTURES / "v1.sqlite").read_bytes()


def test_inspect_rebuilds_no_filter_and_keeps_no_service_from_starting(serve, tmp_path, monkeypatch):
    service, path = serve(STATE + "interval = 0.05"), tmp_path / "state.db"
    save_streams(service, [f"s{k:04}" for k in range(REPORTS + 100)])  # too many for one checkpoint's figures
    until(lambda: list(read_rows(path, "s2099")))
    assert service.stop() == 0
    expected = [json.loads(msgspec.json.encode(describe(*each))) for each in read_filters(path)]
    monkeypatch.delattr(AdaptiveFilter, "from_bytes")
    lines = CliRunner().invoke(main, ["inspect", str(path), "--json"]).stdout.splitlines()
    assert [json.loads(line) | {"saved_at": 0} for line in lines] == [each | {"saved_at": 0} for each in expected]
    rows = read_rows(path)
    next(rows)
    serve(STATE)
    assert len(list(rows)) == REPORTS + 99


@pytest.mark.parametrize("cause", ["full disk", "no such interface yet", "metrics port"])
def test_what_may_pass_exits_with_75(start, config, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        path = config(
            STATE, input='bind = "tcp://absent0:5555"\nplaintext = true' if "interface" in cause else ANY_PORT
        )
        if cause == "metrics port":
            path.write_text(path.read_text().replace("127.0.0.1:0", f"127.0.0.1:{taken.getsockname()[1]}"))
        service = start("serve", path, file_size=1000 if cause == "full disk" else None)
        assert service.wait() == 75
    assert "Error: " in service.err
