"""Seeded property tests: whatever comes, the answer is estimates or a refusal."""

import json

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
