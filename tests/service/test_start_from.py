"""What the user knows, in a `[[model]]` table: a saved filter to start from, and the limits."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamkf import AdaptiveFilter, Model
from streamkf.service.settings.config import load_setup
from tests.offline.rig import invoke
from tests.service.conftest import TRACKER
from tests.streams.rig import CV, Rig, field, track

STARTED = f'{TRACKER}\nstart_from = "bench.skf"'
SHORT = track(20, seed=1).y + 1000


@pytest.fixture
def bench(tmp_path):
    f = AdaptiveFilter(CV)
    f.run(track(2000).y)
    (tmp_path / "bench.skf").write_bytes(f.to_bytes())
    return f


def save_a_log(folder, streams):
    rows = [f"{name},{y}" for name in streams for y in track(500).y[:, 0]]
    (folder / "log.csv").write_text("\n".join(["name,y", *rows]))
    flags = "--model constant-velocity --dt 0.1 --columns y --stream-column name --save".split()  # noqa: SIM905
    assert invoke(["filter", str(folder / "log.csv"), *flags, str(folder / "bench.skf")]).code == 0


def test_each_new_stream_is_a_fresh_copy_and_a_stored_one_goes_on(bench, tmp_path):
    table = {"preset": "constant-velocity", "dt": 0.1, "start_from": str(tmp_path / "bench.skf")}
    rig = Rig(table, load={"old": bench.to_bytes()}.get)
    for key in b"a", b"b":
        estimates = rig.take([{"y": y} for y in SHORT.tolist()], key)
        assert estimates[0]["n"] == 0
        assert_array_equal(field(estimates, "x"), bench.fresh().run(SHORT).state)
    assert rig.take({"y": None}, b"old")["n"] == 2000


def test_the_file_lies_beside_the_configuration_and_takes_the_table_s_settings(bench, config, tmp_path):
    (rule,) = load_setup(config(model=f"{STARTED}\nerror_bars = true\nvalid = [0, inf]\nfollow_within = 60")).rules
    (tmp_path / "bench.skf").unlink()
    f = rule.start()
    assert_allclose(f.gain, bench.gain, rtol=0.15)
    assert f.step(-1.0).status == "outlier"
    assert np.isfinite(f.run(SHORT).std[2:]).all()


def test_a_filter_that_the_command_saved_will_do(config, tmp_path):
    save_a_log(tmp_path, "a")
    f = AdaptiveFilter(CV)
    f.run(track(500).y)
    assert_allclose(load_setup(config(model=STARTED)).rules[0].start().run(SHORT).state, f.fresh().run(SHORT).state)


def test_the_command_starts_from_it_too(bench, config, tmp_path):
    (tmp_path / "log.csv").write_text("\n".join(["y", *map(str, SHORT[:, 0])]))
    out = invoke(["filter", str(tmp_path / "log.csv"), "--model", str(config(model=STARTED))]).out
    states = np.loadtxt(out.splitlines()[1:], delimiter=",", usecols=(0, 1))
    assert_allclose(states, bench.fresh().run(SHORT).state)


def rewritten(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def saved(model):
    return rewritten(lambda _: AdaptiveFilter(model).to_bytes())


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.unlink(), "cannot read"),
        (rewritten(lambda data: b""), "not a saved filter"),
        (rewritten(lambda data: data[:-9]), "damaged"),
        (rewritten(lambda data: b"SKFL\0\1" + data), "damaged"),
        (rewritten(lambda data: b"SKFL\0\7" + data), "upgrade streamkf"),
        (saved(Model.constant_velocity(0.2)), "saved with dt = 0.2, and this model has dt = 0.1"),
        (saved(Model.random_walk(1, 0.1)), "another A, B or H than this model has. It has the states level"),
        (lambda path: save_a_log(path.parent, "ab"), "filters of 2 streams"),
    ],
)
def test_a_bad_file_stops_the_start_and_is_named(bench, config, tmp_path, spoil, words):
    spoil(tmp_path / "bench.skf")
    result = invoke(["check", str(config(model=STARTED))])
    assert result.code == 2
    assert all(part in result.err for part in ("model[0]: start_from: ", "bench.skf", words))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ('preset = "gps"\nvalid = [-90, 90]', "valid cannot apply to gps"),
        (f"{TRACKER}\nsmooth_over = 9\nfollow_within = 1", "smooth_over must be at most follow_within"),
        (f"{TRACKER}\nvalid = [[0, 1], [0, 1]]", "a list of 1"),
        (f"{STARTED}\nlearn = false\nsmooth_over = 9", "learn=False"),
        (f"{STARTED}\ngain = [[5.0], [5.0]]", "gain must make"),
    ],
)
def test_a_bad_setting_stops_the_start(bench, config, model, words):
    result = invoke(["check", str(config(model=model))])
    assert result.code == 2
    assert "model[0]" in result.err
    assert words in result.err


def test_the_limits_and_a_stuck_sensor_reach_a_subscriber(serve):
    limits = {"smooth_over": 1.0, "follow_within": 5.0, "valid": [0, 100]}
    service = serve(model="\n".join([TRACKER, *(f"{key} = {value}" for key, value in limits.items())]))
    y = np.r_[50 + np.random.default_rng(0).normal(size=200), [-127] * 20, [50] * 40]
    sender, reader = service.sender(), service.reader()
    sender.send_multipart([b"s", json.dumps([{"y": each} for each in y.tolist()]).encode()])
    got = {}
    while got.get(b"event/s/", {}).get("kind") != "stuck":
        topic, payload = reader.recv_multipart()
        got[topic] = json.loads(payload)
    assert_array_equal(field(got[b"estimate/s/"], "x"), AdaptiveFilter(CV, **limits).run(y).state)
    assert {each["status"] for each in got[b"estimate/s/"][200:220]} == {"outlier"}
    assert got[b"event/s/"]["value"] == 50
