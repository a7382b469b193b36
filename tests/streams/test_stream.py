"""What the filter does on real streams, as seen in messages."""

import control
import numpy as np
import pytest

from streamkf import AdaptiveFilter, Model, PlainStep
from streamkf.simulation import reference_filter, simulate
from tests.streams.rig import CV, Q, Rig, field, track

TRACKER = {"preset": "constant-velocity", "dt": 0.1}


def samples(y, **columns):
    return [{"y": row} | {key: column[k] for key, column in columns.items()} for k, row in enumerate(y.tolist())]


@pytest.fixture(params=["singly", "batched"])
def feed(request):
    if request.param == "batched":
        return lambda rig, messages: rig.take(messages)
    return lambda rig, messages: [rig.take(message) for message in messages]


def test_inputs_act_and_a_missing_one_is_held(feed):
    model = Model([[0.9]], [[1.0]], B=[[1.0]])
    u = np.repeat(np.random.default_rng(0).normal(0, 5, 1000), 2)
    run = simulate(model, 0.01, 1.0, 2000, seed=1, u=u[:, None])
    sent = [value if k % 2 == 0 else None for k, value in enumerate(u.tolist())]
    x = field(feed(Rig({"A": [[0.9]], "H": [[1.0]], "B": [[1.0]]}), samples(run.y, u=sent)), "x")
    np.testing.assert_array_equal(x, AdaptiveFilter(model).run(run.y, u[:, None]).state)
    assert np.mean((x - run.x)[1000:] ** 2) < 1.3 * np.mean((reference_filter(run).state - run.x)[1000:] ** 2)


@pytest.mark.parametrize("clock", ["t", "seq", "both"])
def test_a_jump_in_the_clock_is_a_gap(feed, clock):
    y = track(500, lost_rows=np.r_[0, np.full(499, 0.2)]).y
    kept = np.flatnonzero(~np.isnan(y[:, 0]))
    jittered = (kept / 10 + np.random.default_rng(0).uniform(-0.01, 0.01, len(kept))).tolist()
    steady = (np.arange(len(kept)) / 10).tolist()  # which seq must overrule
    columns = {"t": {"t": jittered}, "seq": {"seq": kept.tolist()}, "both": {"t": steady, "seq": kept.tolist()}}
    answers = feed(Rig(), samples(y[kept], **columns[clock]))
    np.testing.assert_allclose(field(answers, "x"), AdaptiveFilter(CV).run(y).state[kept], rtol=1e-6, atol=1e-6)


def test_a_late_sample_changes_nothing(feed):
    messages = samples(track(100).y, seq=range(100))
    answers = feed(Rig(), [*messages[:50], {"y": 1e3, "seq": 48}, *messages[50:]])
    assert (answers[50]["status"], answers[-1]["n"]) == ("late", 100)
    del answers[50]
    np.testing.assert_array_equal(field(answers, "x"), field(feed(Rig(), messages), "x"))


def test_spikes_and_absurd_values_do_not_move_the_estimate(feed):
    run = track(1000)
    y = run.y.copy()
    y[[500, 600, 700], 0] = 1e4, 1e308, np.inf
    answers = feed(Rig(format="msgpack"), samples(y))
    assert answers[500]["status"] == "outlier"
    assert np.abs(field(answers, "x") - run.x)[400:, 0].max() < 1.5


@pytest.mark.parametrize(
    ("kind", "t", "r_scale", "between"),
    [
        ("noise_change", np.arange(3000) / 10, np.repeat([1, 100], 1500), (1500, 1700)),
        ("clock_reset", np.arange(3000) % 1500 / 10, 1, (1500, 1520)),
        ("reacquired", np.arange(3000) / 10 + np.repeat([0, 1e9], 1500), 1, (1500, 1520)),
        ("period_mismatch", np.arange(3000) / 100, 1, (1, 300)),
    ],
)
def test_events_are_published(feed, kind, t, r_scale, between):
    rig = Rig()
    feed(rig, samples(track(3000, r_scale=r_scale).y, t=t.tolist()))
    events = [event for event in rig.published("event/s/") if event["kind"] == kind]
    assert between[0] <= events[0]["n"] <= between[1]
    assert rig.table.events[kind] == len(events)


def test_rejected_updates_are_counted_and_published():
    rig = Rig()
    rig.take({"y": 0})
    assert not rig.table.live[b"s"].filter.propose([[50.0], [50.0]])
    rig.take({"y": 0})
    assert [event["kind"] for event in rig.published("event/s/")] == ["rejected_update"]
    assert rig.report()["rejected_updates"] == 1


def test_the_gain_message_holds_the_kalman_gain_and_the_noise():
    rig = Rig(TRACKER | {"noise": True})
    rig.take(samples(track(10).y))
    assert rig.report()["verdict"] == "learning"
    rig.take(samples(track(40_000).y[10:]))
    report = rig.report()
    L, P, poles = control.dlqe(CV.A, np.eye(2), CV.H, Q, 0.25)
    np.testing.assert_allclose(report["gain"], L, rtol=0.06)
    assert report["spectral_radius"] == pytest.approx(np.abs(poles).max(), abs=0.01)
    assert report["innovation_cov"][0][0] == pytest.approx(P[0, 0] + 0.25, rel=0.05)
    assert report["noise"]["R"][0][0] == pytest.approx(0.25, rel=0.1)
    assert report["nis"] == pytest.approx(1, abs=0.2)
    assert report["whiteness"] == rig.table.live[b"s"].filter.diagnose().whiteness
    assert (report["verdict"], report["samples"], report["n"]) == ("converged", 40_000, 39_999)


def test_a_wrong_model_gets_that_verdict():
    rig, k = Rig({"preset": "random-walk"}), np.arange(20_000)
    rig.take(samples(np.c_[10 * np.sin(k / 3) + np.random.default_rng(0).normal(0, 0.1, len(k))]))
    report = rig.report()
    assert report["verdict"] == "model does not fit"
    assert "noise" not in report


def test_error_bars_cover_the_truth(feed):
    run = track(12_000)
    answers = feed(Rig(TRACKER | {"error_bars": True}), samples(run.y))[3000:]
    covered = np.abs(field(answers, "x") - run.x[3000:]) < 1.96 * field(answers, "std")
    np.testing.assert_allclose(covered.mean(axis=0), 0.95, atol=0.025)


def test_a_forecast_comes_with_the_latest_estimate(feed):
    y, filter = track(300).y, AdaptiveFilter(CV)
    last = feed(Rig(TRACKER | {"forecast": 5}), samples(y))[-1]
    filter.run(y)
    np.testing.assert_allclose(last["forecast"]["mean"], np.c_[last["x"][0] + last["x"][1] * np.arange(1, 6) / 10])
    assert last["forecast"]["std"] == filter.forecast(5).std.tolist()


@pytest.mark.parametrize(
    "settings",
    [
        {"learner": PlainStep(optimizer="adam")},
        {"learn": False, "gain": [[0.3], [0.1]]},
        {"window": 64, "ladder": False},
    ],
)
def test_settings_reach_the_filter(settings):
    y = track(1000).y
    x = field(Rig(TRACKER | settings).take(samples(y)), "x")
    np.testing.assert_array_equal(x, AdaptiveFilter(CV, **settings).run(y).state)
    assert not np.allclose(x, AdaptiveFilter(CV).run(y).state)


@pytest.mark.parametrize("learn", [True, False])
def test_a_configured_gain_replaces_a_saved_one_only_if_it_is_fixed(learn):
    filter, gain = AdaptiveFilter(CV), [[0.5], [0.25]]
    filter.run(track(500).y)
    rig = Rig(TRACKER | {"gain": gain, "learn": learn}, load={"s": filter.to_bytes()}.get)
    rig.take({"y": None})
    filter.step(None)
    assert rig.report()["gain"] == (filter.gain.tolist() if learn else gain)


@pytest.mark.parametrize("format", ["json", "msgpack"])
@pytest.mark.parametrize(
    "own", [{"H": 55}, {"H": "wet", "accuracy": "high"}, {"accuracy": {"m": 3}}, {"accuracy": True}]
)
def test_a_sensors_own_keys_called_H_or_accuracy_are_still_ignored(own, format):
    plain, annotated = Rig(format=format), Rig(format=format)
    for y in track(20).y.tolist():
        assert annotated.take({"y": y} | own) == plain.take({"y": y})


@pytest.mark.parametrize(
    ("preset", "bad", "reason", "message"),
    [
        ("constant-velocity", {"accuracy": -1}, "malformed", "accuracy must be a standard deviation above 0"),
        ("constant-velocity", {"accuracy": [1, 2]}, "shape", "accuracy must have 1 number"),
        ("constant-velocity", {"H": [[1, 0], [0, 1]]}, "shape", "H must have 1 row of 2 numbers"),
        ("constant-velocity", {"H": [1, None]}, "malformed", "H must be finite"),
        ("regression", {}, "malformed", "H must give a regression its regressors"),
        ("gps", {"y": [91, 0]}, "malformed", "a latitude must be from -90 to 90"),
        ("gps", {"y": [1, 2], "accuracy": [3, 0]}, "malformed", "accuracy must be"),
        ("gps", {"y": [1, 2], "H": [0] * 18}, "shape", "H does not apply to gps"),
    ],
)
def test_a_bad_value_is_refused_and_moves_no_stream_of_its_batch(preset, bad, reason, message):
    rig = Rig({"streams": "bad", "preset": preset}, {"preset": "random-walk"})
    bad = {"stream": "bad", "y": 1} | bad
    for payload in (bad, [bad], [{"stream": "good", "y": 1}, bad]):
        assert rig.take(payload, key=b"") is None
        event = rig.published("event/")[-1]
        assert (event["reason"], message in event["message"], rig.table.live) == (reason, True, {})


def test_known_is_there_only_while_some_state_is_not():
    samples = [{"y": y} for y in ([None, None], [1, None], [None, 2], [None, None])]
    single, batched = (Rig({"preset": "constant-velocity", "dims": 2}) for _ in range(2))
    answers = batched.take(samples)
    assert answers == [single.take(sample) for sample in samples]
    assert [answer.get("known", "absent") for answer in answers] == [
        [False] * 4,
        [True, True, False, False],
        *["absent"] * 2,
    ]
