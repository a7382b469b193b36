"""A worker's part, called directly with Spark's own state object."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql.streaming.state import GroupState

from streamkf import AdaptiveFilter, Model, SavedStateError
from streamkf.spark import _groups
from streamkf.spark._rows import Layout
from tests.spark.rig import MODEL

Y = np.random.default_rng(0).normal(size=200).cumsum()


def answer(saved, t, y, model=MODEL, idle=None, **settings):
    """Return the answers and the state after one micro-batch."""
    value, timeouts = saved and (saved, False), "ProcessingTimeTimeout"
    state = GroupState(value, 1000, -1, timeouts, False, False, bool(saved), False, False, -1, b"", None)
    rows = pd.DataFrame(np.column_stack([t, y]).astype(float))
    rows = pd.concat([pd.DataFrame({"stream": b"s", "time": [b""] * len(rows)}), rows], axis=1)
    live = _groups.Live(model, settings, Layout(2, model.H.shape, 0, 0, False, False), idle, relearn=False)
    (answers,) = live.answer((b"s",), [rows], state)
    return answers, state


def saved_after(count, model=MODEL, **settings):
    return answer(None, np.arange(count), Y[:count], model, **settings)[1].get[0]


def test_rows_of_one_time_have_one_order_and_their_channels_are_fused():
    model, t, y = Model.random_walk(2), [1, 1, 1, 0], np.array([[np.nan, 5], [3, np.nan], [4, np.nan], [2, 6]])
    forward, backward = (answer(None, t[::k], y[::k], model)[0] for k in (1, -1))
    pd.testing.assert_frame_equal(forward, backward)
    assert forward.iloc[:, -1].tolist() == ["ok", "partial", "late", "partial"]


@pytest.mark.parametrize(("settings", "late"), [({}, True), ({"max_delay": 5.0}, False)])
def test_a_row_behind_an_earlier_micro_batch_is_late_unless_max_delay_covers_it(settings, late):
    f = AdaptiveFilter(MODEL, **settings)
    f.run(Y[:50], t=np.arange(50))
    answers, _ = answer(saved_after(50, **settings), [47.5], [Y[47]], **settings)
    expected = f.step(Y[47], t=47.5)
    assert answers.iloc[0, 2:].tolist() == [*expected.state, expected.status]
    assert (expected.status == "late") == late


@pytest.mark.parametrize("known", [{"smooth_over": 30}, {"follow_within": 1.5}, {"valid": (None, 5)}], ids=str)
def test_what_the_user_knows_holds_in_the_next_micro_batch_too(known):
    t, y = np.arange(200), Y + np.random.default_rng(1).normal(scale=3, size=200)
    saved = answer(None, t[:100], y[:100], **known)[1].get[0]
    answers, _ = answer(saved, t[100:], y[100:], **known)
    told, untold = (AdaptiveFilter(MODEL, **each).run(y, t=t).state[100:].tolist() for each in (known, {}))
    assert answers.iloc[:, 2:4].values.tolist() == told != untold


def test_new_settings_apply_to_saved_filters_and_old_ones_lapse():
    saved = saved_after(100, window=64)
    answers, state = answer(saved, np.arange(100, 200), Y[100:], gate=False)
    f = AdaptiveFilter.from_bytes(saved, gate=False, window=AdaptiveFilter(MODEL).options.window)
    assert answers.iloc[:, 2:4].values.tolist() == f.run(Y[100:], t=np.arange(100, 200)).state.tolist()
    assert AdaptiveFilter.from_bytes(state.get[0]).options == f.options


@pytest.mark.parametrize("learn", [False, True])
def test_a_given_gain_replaces_the_saved_one_only_if_it_is_fixed(learn):
    _, state = answer(saved_after(100), [100], [Y[100]], gain=[[0.2], [0.01]], learn=learn)
    assert np.allclose(AdaptiveFilter.from_bytes(state.get[0]).gain, [[0.2], [0.01]]) != learn


def test_rounding_and_new_names_do_not_make_another_model():
    model = Model([[0.9, 0.1], [0, 0.8]], [1, 0])
    rounded = Model(np.nextafter(model.A, 0), model.H, states=["a", "b"])
    _, state = answer(saved_after(10, model), [10], [1.0], rounded)
    assert AdaptiveFilter.from_bytes(state.get[0]).stats.samples == 11
    with pytest.raises(SavedStateError, match="another model"):
        answer(state.get[0], [11], [1.0], Model(model.A, model.H, dt=2.0))


def test_a_damaged_filter_names_its_stream():
    with pytest.raises(SavedStateError, match=r"stream 's' cannot be taken from the checkpoint: .*damaged"):
        answer(saved_after(10)[:-1], [10], [1.0])


def test_invalid_rows_alone_leave_no_filter_and_each_row_renews_the_idle_time():
    assert not answer(None, [np.nan], [1.0], idle=60.0)[1].exists
    assert answer(saved_after(10), [10], [1.0], idle=60.0)[1]._timeout_timestamp == 1000 + 30_000


def test_times_in_the_wrong_unit_are_warned_of_once(caplog, monkeypatch):
    monkeypatch.setattr(_groups, "_warned", set())
    for _ in range(2):
        answer(None, 1000 * np.arange(200), Y)
    assert caplog.text.count("stream 's': the time stamps are 1000 s apart") == 1
