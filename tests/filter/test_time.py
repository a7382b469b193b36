"""Gaps from stamps and counters, and clocks that misbehave."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.cases import CV, GROUPS
from streamkf import AdaptiveFilter, Model
from tests.filter.rig import kinds, stream, worse_by

MODEL, N = Model.constant_velocity(0.1), 3000
RUN = stream(CV, N)
CLEAN = AdaptiveFilter(MODEL).run(RUN.y).state
GRID = 1.7e9 + 0.1 * np.arange(N)


@pytest.mark.parametrize("stamp", ["t", "seq", "both"])
def test_a_jump_in_the_stamps_is_missing_samples(stamp):
    kept = np.flatnonzero(np.random.default_rng(0).random(N) > 0.4)
    y = np.full_like(RUN.y, np.nan)
    y[kept] = RUN.y[kept]
    stamps = {"t": {"t": GRID[kept]}, "seq": {"seq": kept}, "both": {"seq": kept, "t": GRID[: len(kept)]}}[stamp]
    explicit, implied = AdaptiveFilter(MODEL), AdaptiveFilter(MODEL)
    assert_array_equal(
        implied.run(RUN.y[kept], **stamps).state, explicit.run(y[kept[0] : kept[-1] + 1]).state[kept - kept[0]]
    )
    assert implied.stats.missing == explicit.stats.missing == kept[-1] + 1 - kept[0] - len(kept)
    assert "period_mismatch" not in kinds(implied)


def test_a_long_gap_is_leapt_to_the_same_place_with_the_input_held():
    model, y = Model([[1, 0.1], [0, 0.99]], [1, 0], B=[0, 1]), RUN.y[:1000]
    stepped, leapt = AdaptiveFilter(model), AdaptiveFilter(model)
    stepped.run(y, np.full(1000, 0.01))
    leapt.run(y, np.full(1000, 0.01), seq=np.arange(1000))
    stepped.run([None] * 1777)
    one, other = stepped.step(5.0), leapt.step(5.0, seq=2777)
    assert_allclose([*other.predicted, *other.innovation_std], [*one.predicted, *one.innovation_std], rtol=1e-9)
    assert_allclose(other.state, one.state, rtol=1e-7)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("jitter", ["around the grid", "wandering", "slow clock", "fast clock"])
def test_jitter_makes_no_false_gaps(jitter, seed):
    noise = np.random.default_rng(seed).uniform(-1, 1, N)
    t = {
        "around the grid": GRID + 0.04 * noise,
        "wandering": GRID + 0.025 * np.cumsum(noise),
        "slow clock": 0.103 * np.arange(N) + 0.02 * noise,
        "fast clock": 0.097 * np.arange(N) + 0.02 * noise,
    }[jitter]
    # Stamps that wander, or keep another rate, are believed by a continuous model unless it is told that they are not.
    f = AdaptiveFilter(MODEL, timing="auto" if jitter == "around the grid" else "grid")
    assert_array_equal(f.run(RUN.y, t=t).state, CLEAN)
    assert kinds(f) == []


def test_real_gaps_are_found_through_jitter():
    rng = np.random.default_rng(0)
    kept = np.flatnonzero((rng.random(N) > 0.1) | (np.arange(N) < 100))
    jittered = AdaptiveFilter(MODEL).run(RUN.y[kept], t=GRID[kept] + rng.uniform(-0.025, 0.025, len(kept)))
    assert_array_equal(jittered.state, AdaptiveFilter(MODEL).run(RUN.y[kept], seq=kept).state)


@pytest.mark.parametrize("stamp", ["t", "seq"])
def test_duplicate_and_late_samples_change_nothing(stamp):
    order = np.insert(np.arange(N), [500] * 9 + [900, 1200, 1200], [499] * 9 + [850, 1190, 1191])
    late = np.maximum.accumulate(np.r_[-1, order[:-1]]) >= order
    f = AdaptiveFilter(MODEL)
    many = f.run(RUN.y[order] + 50 * late[:, None], **{stamp: GRID[order] if stamp == "t" else order})
    assert_array_equal(many.status == "late", late)
    assert_array_equal(many.state, CLEAN[np.maximum.accumulate(order)])
    assert (f.stats.late, f.stats.missing) == (12, 0)


@pytest.mark.parametrize("fault", ["steps back", "counter restarts", "far future", "near future", "absurd future"])
def test_a_broken_clock_costs_a_few_samples(fault):
    t, seq = GRID.copy(), None
    if fault == "steps back":
        t[1500:] -= 3600
    elif fault == "counter restarts":
        seq = np.arange(N) % 1500
    else:
        t[1500] += {"far future": 3e9, "near future": 20, "absurd future": 1e300}[fault]
    f = AdaptiveFilter(MODEL)
    many = f.run(RUN.y, t=t, seq=seq)
    assert (many.status == "late").sum() == 4
    assert f.stats.missing == 4
    assert "clock_reset" in kinds(f)
    assert np.isfinite(many.state).all()
    assert worse_by(RUN, many.state, CLEAN, slice(1520, None)) < 1.05


@pytest.mark.parametrize("case", [CV, GROUPS["models"]["unstable A"], GROUPS["steady"]["Zhang 2"]])
@pytest.mark.parametrize("gap", [1e4, 1e9, 1e15])
def test_any_gap_ends_in_reacquisition(case, gap):
    before, after, f = stream(case, 2000), stream(case, 500, seed=1), AdaptiveFilter(case.model)
    f.run(before.y, seq=np.arange(2000) - gap)
    many = f.run(after.y, seq=2000 + np.arange(500))
    assert np.isfinite(many.state).all()
    assert worse_by(after, many.state, case.oracle(after).state, slice(20, None)) < 1.15


@pytest.mark.parametrize("period", [0.01, 0.07, 0.15, 0.3, 100.0])
def test_a_wrong_period_is_reported_once(period):
    f, found = AdaptiveFilter(MODEL), []
    for k in range(300):
        f.step(RUN.y[k], t=k * period)
        found += [event for event in f.events() if event.kind == "period_mismatch"]
    assert [event.value for event in found] == [pytest.approx(period)]
    assert f"{period:g} s apart" in found[0].message
