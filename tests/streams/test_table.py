import logging

import numpy as np
import pytest

from streamkf import AdaptiveFilter, Model
from tests.streams.rig import CV, Rig, field, track

GOOD = {"y": [1.0]}


def test_an_estimate_has_the_documented_form():
    rig = Rig()
    answer = rig.take({"y": [1.02], "t": 12.3}, b"s1")
    one = AdaptiveFilter(CV).step([1.02], t=12.3)
    assert rig.sent[0][0] == b"estimate/s1/"
    innovation = [None if np.isnan(e) else e for e in one.innovation]
    assert answer == {"stream": "s1", "n": 0, "t": 12.3, "x": list(one.state), "innovation": innovation, "status": "ok"}


@pytest.mark.parametrize("format", ["json", "msgpack"])
@pytest.mark.parametrize("output", ["json", "msgpack"])
def test_singles_and_batches_give_the_librarys_estimates(format, output):
    y = track(600, lost_rows=0.1, spikes=0.01).y
    samples = [{"y": [None if np.isnan(v) else v], "t": k / 10, "seq": k} for k, v in enumerate(y[:, 0].tolist())]
    rig = Rig(format=format, output=output)
    answers = [rig.take(sample) for sample in samples[:100]] + rig.take(samples[100:101]) + rig.take(samples[101:])
    expected = AdaptiveFilter(CV).run(y, t=np.arange(600) / 10, seq=np.arange(600))
    np.testing.assert_array_equal(field(answers, "x"), expected.state)
    np.testing.assert_array_equal(field(answers, "innovation"), expected.innovation)
    assert [a["status"] for a in answers] == list(expected.status)
    assert [(a["n"], a["t"], a["seq"]) for a in answers] == [(k, k / 10, k) for k in range(600)]
    assert all(a["innovation"] == [None] for a in answers if a["status"] == "missing")
    assert rig.table.statuses["missing"] == np.isnan(y).sum() > 0


@pytest.mark.parametrize(("format", "item"), [("f32", "<f4"), ("f64", "<f8")])
def test_raw_frames_hold_channels_in_turn(format, item):
    y = np.random.default_rng(0).normal(size=(300, 2)).astype(item)
    y[7, 1] = np.nan
    rig = Rig({"preset": "random-walk", "dims": 2}, format=format)
    answers = rig.take(y[:1].tobytes(), b"") + rig.take(y[1:].tobytes(), b"")
    np.testing.assert_array_equal(field(answers, "x"), AdaptiveFilter(Model.random_walk(2)).run(y).state)
    assert (answers[7]["status"], answers[7]["stream"], answers[7]["t"]) == ("partial", "default", None)
    assert rig.take(y[0, :1].tobytes()) is rig.take(b"abc") is None
    assert rig.table.refusals == {"shape": 1, "malformed": 1}


def test_the_frame_names_the_stream_then_the_key_then_the_input():
    rig = Rig()
    assert rig.take({"y": 1, "stream": "key"}, b"frame")["stream"] == "frame"
    assert rig.take({"y": 1, "stream": "key"}, b"")["stream"] == "key"
    assert rig.take({"y": 1}, b"")["stream"] == "default"
    assert rig.take([]) == []


def test_a_batch_of_several_streams_is_answered_for_each():
    rig = Rig()
    rig.take([{"y": k, "stream": "ab"[k % 2]} for k in range(10)], b"")
    for name, y in (("a", range(0, 10, 2)), ("b", range(1, 10, 2))):
        (answers,) = rig.published(f"estimate/{name}/")
        np.testing.assert_array_equal(field(answers, "x"), AdaptiveFilter(CV).run(np.c_[list(y)]).state)


def test_the_first_matching_model_serves():
    rig = Rig({"streams": "gps/*", "preset": "constant-velocity"}, {"streams": "[gt]*", "preset": "random-walk"})
    assert [len(rig.take(GOOD, name)["x"]) for name in (b"gps/1/a", b"gps", b"t")] == [2, 1, 1]
    assert rig.take(GOOD, b"GPS/1") is None
    assert rig.published("event/GPS/1/")[0]["reason"] == "no_model"


@pytest.mark.parametrize(
    ("payload", "reason", "words"),
    [
        (b"", "malformed", "truncated"),
        (b"{'y': 1}", "malformed", "malformed"),
        ({"t": 1}, "malformed", "`y`"),
        ({"y": "1"}, "malformed", "$.y"),
        ({"y": [True]}, "malformed", "$.y[0]"),
        ({"y": [[1]]}, "malformed", "$.y[0]"),
        ({"y": 1, "t": "noon"}, "malformed", "$.t"),
        ({"y": 1, "seq": 2**60}, "malformed", "$.seq"),
        (b'{"y": 1, "stream": "\xff"}', "malformed", "UTF-8"),
        ({"y": [1, 2]}, "shape", "y must have 1 number, got 2"),
        ({"y": []}, "shape", "got 0"),
        ({"y": 1, "u": [1]}, "shape", "no B"),
        ([GOOD, GOOD, {"y": [1, 2]}], "shape", "got 2"),
        ([GOOD] * 11, "batch_length", "limits.batch_length = 10"),
        (b" " * 5001, "message_bytes", "limits.message_bytes = 5000"),
        ({"y": 1, "extra": [[[[1]]]]}, "nesting", "limits.nesting = 4"),
        (b"[" * 2000 + b"]" * 2000, "nesting", "limits.nesting = 4"),
    ],
)
def test_a_bad_message_is_refused_by_name_and_changes_nothing(payload, reason, words):
    rig = Rig(batch_length=10, message_bytes=5000, nesting=4)
    rig.take(GOOD)
    before = rig.table.live[b"s"].filter.to_bytes()
    assert rig.take(payload) is rig.take(payload, b"new") is None
    (event,) = rig.published("event/s/")
    assert (event["kind"], event["reason"]) == ("refused", reason)
    assert words.lower() in event["message"].lower()  # the decoder's releases spell UTF-8 in both ways
    assert rig.table.refusals.total() == 2
    assert list(rig.table.live) == [b"s"]
    assert rig.table.live[b"s"].filter.to_bytes() == before


def test_what_is_at_a_limit_is_served():
    rig = Rig(batch_length=10, nesting=4, name_length=4)
    assert len(rig.take([GOOD] * 10, b"four")) == 10
    assert rig.take({"y": 1, "extra": [[[1]]]})["status"] == "ok"


@pytest.mark.parametrize("bad", [{"y": [1, 2]}, {"y": 1, "t": np.inf}])
def test_one_bad_part_stops_a_whole_batch(bad):
    rig = Rig(format="msgpack")
    assert rig.take([{"y": 1, "stream": "a"}, bad | {"stream": "b"}], b"") is None
    assert not rig.table.live


def test_names_and_the_number_of_streams_are_limited():
    rig = Rig(name_length=4, streams=2)
    assert rig.take([{"y": 1, "stream": name} for name in "abc"], b"") is None
    answers = [rig.take(GOOD, name) for name in (b"a", b"12345", b"\xff", b"b", b"c", b"a")]
    assert [answer and answer["n"] for answer in answers] == [0, None, None, 0, None, 1]
    assert rig.table.refusals == {"streams": 2, "name_length": 1, "malformed": 1}
    assert "limits.streams = 2" in rig.published("event/c/")[0]["message"]


def test_pythons_nan_is_missing_but_a_name_keeps_it():
    answer = Rig().take({"y": [float("nan")], "stream": 'a "NaN" -Infinity'}, b"")
    assert (answer["status"], answer["stream"]) == ("missing", 'a "NaN" -Infinity')


def test_a_flood_is_counted_whole_and_told_in_part(caplog):
    rig = Rig()
    with caplog.at_level(logging.WARNING):
        for _ in range(1000):
            rig.take(b"junk", b"a\nready\x1b[2J")
        rig.take(b"junk", now=60.0)
    events = rig.published("event/")
    assert rig.table.refusals == {"malformed": 1001}
    assert (len(events), events[-1]["suppressed"]) == (101, 900)
    assert len(caplog.messages) == 11
    assert "990 more" in caplog.messages[-1]
    assert all(message.isprintable() for message in caplog.messages)


def test_only_saved_idle_streams_leave_and_they_come_back():
    saved, y = {}, track(200).y
    rig = Rig(load=saved.get)
    first = rig.take([{"y": row} for row in y[:100].tolist()], now=1.0)
    rig.take(GOOD, b"unsaved", now=1.0)
    rig.take(GOOD, b"busy", now=9.0)
    saved["s"] = rig.table.unsaved.pop(b"s").filter.to_bytes()
    del rig.table.unsaved[b"busy"]
    rig.table.evict(before=5.0)
    assert set(rig.table.live) == {b"unsaved", b"busy"}
    answers = first + rig.take([{"y": row} for row in y[100:].tolist()])
    np.testing.assert_array_equal(field(answers, "x"), AdaptiveFilter(CV).run(y).state)
    assert answers[-1]["n"] == 199


def test_an_unreadable_saved_filter_is_not_replaced():
    rig = Rig(load={"s": b"rubbish"}.get)
    assert rig.take(GOOD) is None
    assert rig.published("event/s/")[0]["reason"] == "store"
    assert not rig.table.unsaved


@pytest.mark.parametrize(("frame", "key", "name"), [(b"", "k", "k"), (b"f", "k", "f"), (b"", "k" * 256, None)])
def test_a_malformed_sample_is_reported_to_its_stream(frame, key, name):
    rig = Rig()
    rig.take({"y": ["high"], "stream": key}, frame)
    assert [event["stream"] for event in rig.published(f"event/{name or ''}/")] == [name]
