"""Saving, copying and opening filters."""

import copy
import pickle
import struct
import zlib

import msgspec
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.cases import CV, CV3
from streamkf import AdaptiveFilter, Model, SavedStateError
from streamkf.filtering.saved import VERSION
from tests.filter.rig import eventful, stream
from tests.filter.saved_fixture import ARRAYS, FOLDER

Y = stream(CV, 2000).y


def trained(**options):
    f = AdaptiveFilter(Model.constant_velocity(0.1), **options)
    f.run(Y[:1000])
    return f


@pytest.mark.parametrize("twin", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))])
def test_a_copy_goes_on_exactly_and_independently(twin):
    f = trained(window=200)
    other = twin(f)
    assert (other.stats, other.options, other.model.states) == (f.stats, f.options, ("position", "velocity"))
    assert_array_equal(other.run(Y[1000:]).state, f.run(Y[1000:]).state)
    assert other.to_bytes() == f.to_bytes()


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_format_opens_whole(version):
    """Each file was saved soon after a change of noise. Its JSON has what was in it, and what came next."""
    f = AdaptiveFilter.from_bytes(data := (FOLDER / f"version_{version}.bin").read_bytes())
    same_learner = f.to_bytes() == data
    known = msgspec.json.decode((FOLDER / f"version_{version}.json").read_bytes())
    assert msgspec.to_builtins(f.stats) == known["stats"]
    assert (list(f.model.states), f.options.window) == (known["states"], known["window"])
    for name in ARRAYS:
        assert_array_equal(getattr(f, name), known[name])
    assert [event.kind for event in f.events()] == known["events"]
    many = f.run(known["y"], t=known["t"])
    if version == 1 or same_learner:  # otherwise a bank gave the next estimate, and not the saved gain
        assert_allclose(many.state[0], known["estimates"][0], rtol=1e-9)
    # A later release may learn differently from here on, but only within the estimates' own errors.
    assert (np.abs(many.state - known["estimates"]) < 3 * many.std).all()


def test_any_damage_is_noticed():
    data = trained().to_bytes()
    for place in range(0, len(data), 7):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 16]) + data[place + 1 :]):
            with pytest.raises(SavedStateError):
                AdaptiveFilter.from_bytes(damaged)


def test_other_bytes_are_named():
    data = trained().to_bytes()
    with pytest.raises(SavedStateError, match=r"format 99, newer .* upgrade"):
        AdaptiveFilter.from_bytes(data[:8] + struct.pack("<H", 99) + data[10:])
    with pytest.raises(SavedStateError, match="not a saved filter"):
        AdaptiveFilter.from_bytes(pickle.dumps([1, 2, 3] * 9))
    with pytest.raises(SavedStateError, match="got str"):
        AdaptiveFilter.from_bytes("streamkf")


@pytest.mark.parametrize(
    ("part", "key", "value", "words"),
    [("options", "window", 4, "out of range"), ("model", "H", [[100.0, 0.0]], "not stable")],
)
def test_contents_that_do_not_hang_together_are_refused(part, key, value, words):
    body = msgspec.msgpack.decode(trained().to_bytes()[14:])
    body[part][key] = value
    body = msgspec.msgpack.encode(body)
    with pytest.raises(SavedStateError, match=words):
        AdaptiveFilter.from_bytes(struct.pack("<8sHI", b"streamkf", VERSION, zlib.crc32(body)) + body)


@pytest.mark.parametrize("changes", [{"window": 16}, {"window": 4096}, {"error_bars": True}, {"learn": False}])
def test_new_settings_keep_what_was_learned(changes):
    f = trained()
    other = AdaptiveFilter.from_bytes(f.to_bytes(), **changes)
    assert_array_equal(other.gain, f.gain)
    assert other.stats == f.stats
    assert_allclose(other.run(Y[1000:1020]).state, f.run(Y[1000:1020]).state, atol=0.05)


def test_a_stricter_margin_applies_to_the_saved_gain():
    assert AdaptiveFilter.from_bytes(trained().to_bytes(), margin=0.3).spectral_radius < 0.7


def test_a_frozen_copy_keeps_its_gain_and_covariance():
    y, _, t = eventful(CV3)
    f = AdaptiveFilter(CV3.model)
    f.run(y[:500], t=t[:500])
    frozen = AdaptiveFilter.from_bytes(f.frozen().to_bytes())
    assert "outlier" not in frozen.run(y[500:], t=t[500:]).status
    assert_array_equal(frozen.gain, f.gain)
    assert_allclose(frozen.innovation_cov, f.innovation_cov, rtol=1e-12)


def test_the_saved_size_does_not_grow():
    f, sizes = trained(), []
    for y in np.split(np.random.default_rng(0).normal(size=200_000), 20):
        f.run(y)
        sizes.append(len(f.to_bytes()))
    assert max(sizes) < 48 * 1024


def test_pickles_of_the_first_release_open():
    things = pickle.loads((FOLDER / "released_0867c2f.pickle").read_bytes())
    f, expected = things["filter"], things["expected"]
    assert (f.gain.tolist(), f.state.tolist(), f.stats) == (expected["gain"], expected["state"], things["stats"])
    assert things["estimates"].to_frame().iloc[:, :2].to_numpy().tolist() == expected["last"]
    assert things["estimate"].known.all()
    assert (things["diagnosis"].verdict, things["diagnosis"].cause) == (expected["verdict"], None)
    assert things["model"] == Model.oscillator(1, 0.01)
    assert (things["options"].learner.horizon, things["options"].max_delay) == (30, None)
    assert np.isfinite(AdaptiveFilter(things["model"]).run(Y[:100]).state).all()


@pytest.mark.parametrize("settings", [{}, {"correlated": True}, {"learn": False}])
@pytest.mark.parametrize("length", [0, 3, 100, 1900])
def test_what_must_last_is_enough_for_another_learner_to_go_on(settings, length):
    f = AdaptiveFilter(Model.constant_velocity(0.1), error_bars=True, **settings)
    f.run(Y[:length], t=np.arange(length) / 10)
    body = msgspec.msgpack.decode(f.to_bytes()[14:])
    body["revision"] += 1
    body = msgspec.msgpack.encode(body)
    other = AdaptiveFilter.from_bytes(struct.pack("<8sHI", b"streamkf", VERSION, zlib.crc32(body)) + body)
    assert other.stats == f.stats
    for name in ("gain", "innovation_cov", "state", "predicted"):
        assert_allclose(getattr(other, name), getattr(f, name), rtol=1e-9)
    rest = {"y": Y[length : length + 100], "t": np.arange(length, length + 100) / 10}
    ours, theirs = other.run(**rest), f.run(**rest)
    assert (np.abs(ours.state - theirs.state) < 3 * np.fmax(ours.std, theirs.std))[20:].all()
