"""The examples of the paper and of River, run as a user would run them."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from examples import paper

EXAMPLES = Path(paper.__file__).parent


def output_of(script, *arguments):
    return subprocess.check_output([sys.executable, EXAMPLES / script, *arguments], text=True, timeout=200)


@pytest.mark.parametrize(("T", "M"), paper.PUBLISHED)
def test_the_authors_errors_are_reproduced_within_a_factor_of_two(T, M):
    """The mean over the second half of one run stands in for the mean over twenty runs' last steps."""
    settled = paper.paper_sgd(T, M, steps=2000, run=0)[1000::5]
    assert 0.5 < paper.excess(settled).mean() / paper.PUBLISHED[T, M] < 2


def test_the_streaming_learner_matches_the_authors_in_under_50_000_samples(monkeypatch):
    monkeypatch.setattr(paper, "STREAM", 49_000)
    curve = np.mean([paper.streaming(run) for run in range(8)], axis=0)
    assert paper.samples_needed(curve, 4.6e-4) is not None


def test_a_target_counts_as_reached_only_when_the_curve_stays_there():
    assert paper.samples_needed(np.array([3, 1, 3, 2, 1]), 2) == 4 * paper.STRIDE
    assert paper.samples_needed(np.array([1, 3]), 2) is None


def test_the_paper_example_prints_its_tables_and_draws_three_panels(tmp_path):
    text = output_of("paper.py", "--runs", "1", "--steps", "30", "--output", tmp_path / "paper.png")
    assert len(re.findall(r"(?m)^ \d0  \d0 ", text)) == 6
    assert re.search(r"SGD: +2,000,000\n.*default learner: +(over )?[\d,]+\n", text)
    panels = np.array_split(imread(tmp_path / "paper.png"), 3, axis=1)
    assert all((panel[..., 0] != panel[..., 2]).any() for panel in panels)  # each has coloured data


def test_the_river_example_forecasts_and_finds_the_three_drops():
    text = output_of("river_pipeline.py")
    last_value, *ours = map(float, re.findall(r"(?m) (\d\.\d{3})$", text))
    assert len(ours) == 2
    assert max(ours) < 1.1 * last_value
    assert {"2022-03-24", "2022-03-29", "2022-04-27"} <= set(re.findall(r"2022-\d\d-\d\d", text))
