import dataclasses

import pytest

from streamkf import AdaptiveFilter
from streamkf.results import Diagnosis
from tests.offline.rig import TIMES, TRACK, write_log


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a folder that holds track.csv."""
    monkeypatch.chdir(tmp_path)
    write_log("track.csv", t=TIMES, x=TRACK[:, 0], y=TRACK[:, 1])
    return tmp_path


@pytest.fixture
def judged(monkeypatch):
    """Make every filter give one verdict."""
    real = AdaptiveFilter.diagnose

    def judge(verdict, usable=True, cause=None):
        def diagnose(self) -> Diagnosis:
            advice = "Look at channel 0, and set gate=False."
            return dataclasses.replace(real(self), verdict=verdict, usable=usable, cause=cause, advice=advice)

        monkeypatch.setattr(AdaptiveFilter, "diagnose", diagnose)

    return judge
