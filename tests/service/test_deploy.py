"""deploy/, checked with whichever of its tools are installed."""

import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import zmq

from streamkf.errors import InputError
from streamkf.service.operations.systemd import Manager
from streamkf.service.settings.config import load_setup
from streamkf.service.settings.endpoints import attach
from tests.service.launch import WAIT, Served, until

DEPLOY = Path(__file__).parents[2] / "deploy"


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"needs {tool}")


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.mark.parametrize("name", ["streamkf.toml", "container.toml"])
def test_the_configurations_are_valid(name):
    assert load_setup(DEPLOY / name).store == Path("/var/lib/streamkf/streamkf.db")


@pytest.mark.parametrize("page", ["configuration.md", "operating.md", "integrations.md"])
def test_the_manuals_whole_configurations_are_valid(page, tmp_path):
    blocks = re.findall(r"(?s)```toml\n(.*?)```", (DEPLOY.parent / "docs" / page).read_text(encoding="utf-8"))
    whole = [block for block in blocks if "[[input]]" in block and "[[model]]" in block]
    assert whole
    for block in whole:
        (tmp_path / "a.toml").write_text(block, encoding="utf-8")
        assert load_setup(tmp_path / "a.toml").rules


def test_the_alerts_use_metrics_that_exist(serve):
    exported = set(re.findall(r"^streamkf_\w+", serve('[state]\npath = "a.db"').get("/metrics")[1], re.MULTILINE))
    used = set(re.findall(r"streamkf_\w+", (DEPLOY / "alerts.yml").read_text()))
    assert used
    assert used <= exported


@needs("promtool")
def test_promtool_accepts_the_rules_and_the_metrics(serve):
    assert "SUCCESS" in run("promtool", "check", "config", DEPLOY / "prometheus.yml")
    assert "SUCCESS" in run("promtool", "test", "rules", DEPLOY / "alerts_test.yml")
    assert not run("promtool", "check", "metrics", input=serve('[state]\npath = "a.db"').get("/metrics")[1])


@needs("systemd-analyze")
def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "streamkf.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/opt/streamkf/bin/streamkf", sys.executable))
    assert unit.name not in run("systemd-analyze", "verify", unit)


def test_systemd_hears_of_readiness_life_and_the_stop(serve, tmp_path):
    unit = (DEPLOY / "streamkf.service").read_text().splitlines()
    assert {"Type=notify", "WatchdogSec=60", "RuntimeDirectory=streamkf", "RestartPreventExitStatus=2"} <= set(unit)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(WAIT)
        service = serve(env={"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "200000"})
        assert [manager.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        service.process.terminate()
        until(lambda: manager.recv(100) == b"STOPPING=1")
    assert service.wait() == 0


@pytest.mark.parametrize(("pid", "fed"), [(os.getpid(), True), (os.getppid(), False)], ids=["own", "parent"])
def test_only_the_watched_process_feeds_the_watchdog(pid, fed, tmp_path, monkeypatch):
    for key, value in {"NOTIFY_SOCKET": tmp_path / "n", "WATCHDOG_USEC": 1000, "WATCHDOG_PID": pid}.items():
        monkeypatch.setenv(key, str(value))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "n"))
        manager = Manager()
        manager.alive(1.0)
        manager.tell("STOPPING=1")
        assert systemd.recv(100) == (b"WATCHDOG=1" if fed else b"STOPPING=1")


def test_a_system_without_unix_sockets(context, tmp_path, monkeypatch):
    with context.socket(zmq.PULL) as first, context.socket(zmq.PULL) as second:
        monkeypatch.delattr(socket, "AF_UNIX")
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        Manager().tell("READY=1")
        attach(first, f"ipc://{tmp_path}/a", bind=True)
        with pytest.raises(InputError, match="it exists"):
            attach(second, f"ipc://{tmp_path}/a", bind=True)


def test_the_sample_configuration_serves_the_sample_log(start, context, tmp_path):
    examples = DEPLOY.parent / "examples"
    text = re.sub(r"(?<=127.0.0.1:)\d+", "0", (examples / "streamkf.toml").read_text(encoding="utf-8"))
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    service = start("serve", tmp_path / "a.toml", kind=Served).ready(context)
    assert start("send", examples / "track.csv", "--to", service.inputs[0], "--time", "t").wait() == 0
    until(lambda: service.metric("messages_total") == 2000)
    assert service.metric("refused_total") == 0
