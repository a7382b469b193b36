"""`streamkf check` on the model files of `streamkf filter`."""

import re
from pathlib import Path

import pytest

from tests.offline.rig import streamkf


def check(text):
    Path("m.toml").write_text(text)
    return streamkf("check m.toml")


@pytest.mark.parametrize(
    ("text", "described"),
    [
        ('preset = "constant-velocity"', "n = 2 (position, velocity), m = 1, p = 0, dt from the log"),
        ('[model]\npreset = "random-walk"\ndims = 3\ndt = 2', "m = 3, p = 0, dt = 2 s"),
        (
            '[[model]]\nstreams = "a*"\npreset = "oscillator"\nfrequency = 5\n[[model]]\npreset = "random-walk"',
            "model[1]",
        ),
        ('preset = "constant-velocity"\nB = [[0.5], [1], [0.5], [1]]', "m = 2, p = 1"),
        ("continuous = true\nA = [[-0.1]]\nB = [[0.5]]\nH = [[1], [2]]", "m = 2, p = 1"),
    ],
)
def test_a_model_is_described(text, described):
    result = check(text)
    assert result.code == 0, result.err
    assert described in result.out
    assert "m.toml is valid as a model" in result.out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A = [[1, 1], [0, 1]]\nH = [[0, 1]]", "m.toml: .*not detectable"),
        ('preset = "random-walk"\ngain = [[5.0]]', "m.toml: .*gain"),
        ('preset = "random-walk"\nwindwo = 5', "Did you mean `window`"),
        ('preset = "random-walk"\ndims = 1000000', "over the limit"),
        ("dt = 1", "has no model"),
        ('[[model]]\npreset = "random-walk"\n[output]\nbind = "ipc://a"', "`input`"),
    ],
)
def test_a_bad_model_is_refused(text, message):
    result = check(text)
    assert result.code == 2
    assert re.search(message, result.err)
