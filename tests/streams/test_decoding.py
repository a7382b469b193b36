"""Seeded property tests: whatever comes, the answer is estimates or a refusal."""

import json
import tracemalloc

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamkf.streams.nesting import depth_test
from tests.streams.rig import Rig

MODEL = {"A": [[0.9, 0.0], [0.0, 1.0]], "H": [[1.0, 0.0], [0.0, 1.0]], "B": [[1.0], [0.0]]}
quick = settings(max_examples=120, derandomize=True, deadline=None, database=None)

numbers = st.none() | st.floats() | st.integers(-(2**63), 2**63)
anything = st.recursive(
    numbers | st.booleans() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["y", "u", "t", "seq", "z"]), inner),
    max_leaves=6,
)
sample = st.fixed_dictionaries(
    {"y": st.lists(numbers, min_size=2, max_size=2)},
    optional={"u": numbers, "t": numbers, "seq": numbers, "stream": st.text(max_size=3)},
)


def check(rig, payloads):
    for payload in payloads:
        refused = rig.table.refusals.total()
        before = {key: stream.filter.to_bytes() for key, stream in rig.table.live.items()}
        answer = rig.take(payload, b"")
        if answer is None:
            assert rig.table.refusals.total() == refused + 1
            assert {key: stream.filter.to_bytes() for key, stream in rig.table.live.items()} == before
        for estimate in answer if isinstance(answer, list) else [answer] * bool(answer):
            assert np.isfinite(estimate["x"]).all()
    assert "internal" not in rig.table.refusals


@pytest.mark.parametrize("format", ["json", "msgpack"])
@quick
@given(st.lists(sample | st.lists(sample, max_size=3) | anything, max_size=4))
def test_any_value(format, messages):
    check(Rig(MODEL, format=format, output=format), messages)


@pytest.mark.parametrize("format", ["json", "msgpack", "f32", "f64"])
def test_damaged_payloads(format):
    rng, rig = np.random.default_rng(0), Rig(MODEL, format=format, streams=3)
    message = [{"y": [1.5, None], "u": [2], "t": 3.25, "seq": 4, "stream": "é", "z": {"a": [1]}}]
    whole = json.dumps(message).encode() if format == "json" else msgspec.msgpack.encode(message)
    payloads = []
    for _ in range(1500):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(len(whole), size=2)] = rng.integers(256, size=2)
        payloads.append(damaged[: rng.integers(2 * len(whole))].tobytes())
    check(rig, payloads)
    assert 0 < rig.table.refusals.total() < len(payloads)


@quick
@given(st.lists(sample, min_size=1, max_size=4))
def test_a_batch_is_read_as_its_samples_are(batch):
    singly, batched = Rig(MODEL, format="msgpack"), Rig(MODEL, format="msgpack")
    answers = [singly.take(message) for message in batch]
    assert batched.take(batch) == (None if None in answers else answers)


def depth(value):
    inner = value.values() if isinstance(value, dict) else value
    return 1 + max(map(depth, inner), default=0) if isinstance(value, dict | list) else 0


texts = st.text('[]{}"\\a', max_size=4) | st.sampled_from(["[" * 40, "\x91" * 300, "{" * 70_000])
trees = st.recursive(
    numbers | st.booleans() | texts,
    lambda inner: st.lists(inner, max_size=3) | st.lists(inner, min_size=17) | st.dictionaries(texts, inner),
    max_leaves=30,
)


@pytest.mark.parametrize("format", ["json", "msgpack"])
@quick
@given(trees)
def test_the_depth_is_that_of_the_decoded_value(format, tree):
    payload = getattr(msgspec, format).encode([tree])
    assert not depth_test(format, depth(tree) + 1)(payload)
    assert depth_test(format, depth(tree))(payload)


@pytest.mark.parametrize("size", [0, 1, 2, 4, 8, 16, 17, 300, 70_000])
def test_every_length_of_messagepack_is_stepped_over(size):
    filler = b"\x91" * size
    leaves = [filler, msgspec.msgpack.Ext(1, filler), [0] * size, dict.fromkeys(range(size)), -145 * size, 145 * size]
    payload = msgspec.msgpack.encode([*leaves, [[[]]]])
    assert [depth_test("msgpack", limit)(payload) for limit in (3, 4)] == [True, False]


@pytest.mark.parametrize("format", ["json", "msgpack"])
@pytest.mark.parametrize("y", [1, "high"])
def test_a_wide_ignored_key_is_not_built(format, y):
    rig, width = Rig(format=format), 4_000_000 if format == "msgpack" else 1_300_000
    payload = getattr(msgspec, format).encode({"y": y, "extra": [{}] * width})
    tracemalloc.start()
    answer = rig.take(payload)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert answer["status"] == "ok" if y == 1 else rig.table.refusals == {"malformed": 1}
    assert peak < 40 * 2**20
