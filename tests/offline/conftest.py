import pytest

from tests.offline.rig import TIMES, TRACK, write_log


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a folder that holds track.csv."""
    monkeypatch.chdir(tmp_path)
    write_log("track.csv", t=TIMES, x=TRACK[:, 0], y=TRACK[:, 1])
    return tmp_path
