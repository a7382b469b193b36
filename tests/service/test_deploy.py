"""deploy/, checked with whichever of its tools are installed."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streamkf.service.config import load_setup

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
