from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import acf

from streamkf import AdaptiveFilter, Model
from streamkf.offline import plot, plot_data
from streamkf.offline.model_tables import Recipe
from streamkf.offline.run import LogRun
from streamkf.offline.stream_table import Plan
from streamkf.reader import LogReader, ReadOptions, lines
from streamkf.simulation import simulate
from tests.offline.rig import figures, filtered, write_log

WALK = simulate(Model.random_walk(), 0.1, 1.0, 4000, seed=5)


def traced(t, y):
    write_log("log.csv", t=t, x=y)
    traces = plot_data.Traces()
    with LogReader("log.csv", ReadOptions(time=("t",))) as log:
        run = LogRun(log, Plan(Recipe([{"preset": "random-walk"}])), print, traces)
        list(run)
    return run, traces, traces.kept[""]


def test_a_plot_changes_no_estimate_and_takes_any_name():
    write_log("log.csv", **{"t": 1.7e9 + np.arange(50), "$\\bad{ 温度": [1e308, np.inf, np.nan, *WALK.y[:47, 0]]})
    options = "log.csv --model constant-velocity --time t"
    (drawn, said), (plain, said_plain) = filtered(f"{options} --plot out.png"), filtered(options)
    assert (drawn, figures(said)) == (plain, figures(said_plain))
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_many_streams_as_svg():
    write_log("log.csv", id=[f"s{k % 13}" for k in range(39)], x=WALK.y[:39, 0])
    filtered("log.csv --model random-walk --stream-column id --plot out.svg")
    assert "13 channels, of which 12 are drawn" in Path("out.svg").read_text()


def test_gaps_and_outliers_are_marked_where_they_are():
    t, y = np.delete(np.arange(1000), range(300, 310)), WALK.y[:990, 0].copy()
    y[t == 500], y[t == 700] = 1000, np.nan
    run, traces, _ = traced(t, y)
    ax = plot.draw(run, traces).axes[0]
    where, height = next(line for line in ax.lines if line.get_marker() == "x").get_data()
    assert where[~np.isnan(height)].tolist() == [500]
    spans = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in ax.collections[-1].get_paths()]
    assert spans == [(299.5, 309.5), (699.5, 700.5)]


def test_rows_without_a_stamp_follow_the_one_before():
    *_, kept = traced([10, 12, "", "", 18, 20], ["", 5, 5, 5, 5, 5])
    assert_allclose(kept.extremes("time", 0)[0], [10, 12, 14, 16, 18, 20])
    assert_allclose(kept.extremes("estimate", 0)[0], [np.nan, 5, 5, 5, 5, 5])


def test_the_band_covers_the_truth_as_two_deviations_do():
    y = np.where(np.arange(4000) % 50 < 10, np.nan, WALK.y[:, 0])
    *_, kept = traced(range(4000), y)
    inside = (kept.extremes("lower", 0)[0] < WALK.x[:, 0]) & (WALK.x[:, 0] < kept.extremes("upper", 0)[1])
    assert inside[500:].mean() == pytest.approx(0.954, abs=0.025)


def test_a_long_log_is_thinned_but_keeps_its_extremes_and_its_autocorrelation(monkeypatch):
    monkeypatch.setattr(plot_data, "MOST_BUCKETS", 300)
    monkeypatch.setattr(lines, "CHUNK", 5000)
    *_, kept = traced(range(4000), WALK.y[:, 0])
    buckets = WALK.y.reshape(-1, 16)
    assert_allclose(kept.extremes("measured", 0), (buckets.min(axis=1), buckets.max(axis=1)))
    result = AdaptiveFilter(Model.random_walk()).run(WALK.y)
    expected = acf(np.clip(result.innovation / result.innovation_std, -4, 4)[:, 0], nlags=plot_data.LAGS)[1:]
    assert_allclose(kept.autocorrelation(0)[0], expected, atol=2e-3)


def test_at_uneven_times_only_a_real_pause_is_a_gap_and_a_slow_stretch_is_not_thinned(monkeypatch):
    monkeypatch.setattr(plot_data, "MOST_BUCKETS", 300)
    intervals = np.r_[np.random.default_rng(0).uniform(0.001, 0.02, 3900), np.full(100, 30.0)]
    intervals[2000] = 5
    t = np.cumsum(intervals)
    *_, kept = traced(t, WALK.y[:, 0])
    assert_allclose(kept.extremes("measured", 0)[0][-100:], WALK.y[-100:, 0])
    starts = kept.extremes("gap_start", 0)[0]
    assert_allclose(starts[starts < t[3899]], [t[1999]], atol=0.02)
    assert np.sum(starts > t[3904]) <= 4


def test_a_rate_has_a_panel_of_its_own():
    write_log("log.csv", t=range(300), x=3 * np.arange(300) + WALK.y[:300, 0])
    filtered("log.csv --model constant-velocity --time t --smooth --plot out.svg")
    assert "x_velocity" in Path("out.svg").read_text()
