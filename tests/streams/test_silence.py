"""Silence, on a clock that the tests set."""

import pytest

from streamkf.streams.rules import ModelTable, Rule
from tests.streams.rig import Rig

ONE = {"y": 1}


def look(rig, now, listening_since=0.0):
    """Return the kinds of the events that a look at this moment publishes."""
    before = len(rig.sent)
    for key in rig.table.silence.overdue(now, listening_since):
        rig.table.declare_silent(key, now)
    return [(event["stream"], event["kind"]) for event in rig.published("event/", before)]


@pytest.mark.parametrize(
    ("keys", "message", "seconds"),
    [
        ({"dt": 0.01}, ONE, 5),
        ({"dt": 60.0}, ONE, 600),
        ({"dt": 0.1}, [ONE] * 100, 30),
        ({"dt": 60.0, "silence": 2.0}, [ONE] * 100, 2),
    ],
)
def test_silence_is_told_once_and_so_is_its_end(keys, message, seconds):
    rig = Rig({"preset": "random-walk", **keys})
    for start in (1000, 5000):
        rig.take(message, now=start)
        assert look(rig, start + 0.99 * seconds) == []
        assert look(rig, start + 1.01 * seconds) == [("s", "silent")]
        assert look(rig, start + 3 * seconds) == []
    assert [(e["kind"], e["value"]) for e in rig.published("event/s/")][1] == ("returned", 4000)


def test_a_refused_message_ends_no_silence_and_zero_is_never():
    rig = Rig({"streams": "s", "preset": "random-walk"}, {"preset": "random-walk", "silence": 0.0})
    rig.take(ONE)
    rig.take(ONE, b"patient")
    assert look(rig, 1e9) == [("s", "silent")]
    rig.take({"y": [1, 2]}, now=1e9)
    assert list(rig.table.silence.silent) == [b"s"]


def test_the_time_in_which_the_service_could_not_listen_does_not_count():
    rig = Rig()
    rig.take(ONE)
    assert look(rig, 104, listening_since=100) == []
    assert look(rig, 106, listening_since=100) == [("s", "silent")]


def test_streams_that_left_memory_are_watched_up_to_the_limit():
    rig = Rig(streams=2)
    for name in (b"a", b"b", b"c"):
        rig.take(ONE, name)
        rig.table.unsaved.clear()
        rig.table.evict(before=1)
    assert look(rig, 10) == [("b", "silent"), ("c", "silent")]
    rig.take(ONE, b"b", now=11)
    assert rig.published("event/b/")[-1]["kind"] == "returned"


def test_a_reload_changes_the_patience_of_streams_that_send_nothing():
    rig = Rig()
    rig.take(ONE)
    rig.take(ONE, b"unserved")
    rig.table.use([Rule(ModelTable(streams="s", preset="constant-velocity", dt=0.1, silence=100.0))])
    assert (look(rig, 99), look(rig, 101)) == ([], [("s", "silent")])
