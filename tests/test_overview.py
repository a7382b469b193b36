import runpy
from pathlib import Path

import numpy as np
from PIL import Image


def test_the_readmes_picture_is_drawn_and_its_claim_holds(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "overview.py"))
    script["main"](tmp_path / "overview.png")
    with Image.open(tmp_path / "overview.png") as picture:
        assert picture.size == (1530, 765)
    _, truth, *estimates = script["trial"](0)
    ours, untuned, best = (np.std((estimate - truth)[2000:]) for estimate in estimates)
    assert ours < 1.2 * best
    assert untuned > 2 * best
