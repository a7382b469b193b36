import gzip
import pickle
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from river import anomaly, base, checks, compose, datasets, drift, linear_model
from sklearn.metrics import roc_auc_score

from streamkf import AdaptiveFilter, InputError, Model
from streamkf.river import KalmanAnomalyDetector, KalmanForecaster, KalmanTransformer
from streamkf.simulation import simulate

LEVEL, TRACKER = Model.random_walk(), Model.constant_velocity(1.0, dims=2)
HEATER = Model(0.9, 1, B=[[2, -1]])


def tracked(samples, **faults):
    run = simulate(TRACKER, 0.01 * np.eye(4), np.diag([1, 100]), samples, seed=0, **faults)
    return run, [{"ipsos": a, "gallup": b, "c": 0.0, "d": 1.0} for a, b in run.y.tolist()]


class Labelled(list):
    """Stands in for the credit-card data that River would download."""

    def take(self, count):
        return self[: count // 4]


@pytest.mark.parametrize("kind", [KalmanForecaster, KalmanTransformer, KalmanAnomalyDetector])
def test_river_checks_pass(kind, monkeypatch):
    run, xs = tracked(2500, spikes=0.02)
    monkeypatch.setattr(datasets, "CreditCard", lambda: Labelled(zip(xs, run.spiked.any(axis=1), strict=True)))
    estimator = kind(**next(kind._unit_test_params()), drift_detector=drift.PageHinkley(), window=256)
    assert not estimator._unit_test_skips()
    checks.check_estimator(estimator)


def test_importing_streamkf_does_not_import_river():
    code = "import sys; from streamkf import *; print('river' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("model", [LEVEL, TRACKER])
def test_forecaster_is_the_filter_and_survives_pickling(model):
    y = simulate(model, np.eye(model.n), 9 * np.eye(model.m), 300, seed=0, lost_rows=0.1).y
    forecaster, f = KalmanForecaster(model), AdaptiveFilter(model)
    f.run(y)
    for t, row in enumerate(y.tolist()):
        forecaster.learn_one(None if np.isnan(row[0]) else row[0] if model.m == 1 else row)
        if t == 150:
            forecaster = pickle.loads(pickle.dumps(forecaster))
    assert forecaster.forecast(4) == f.forecast(4).mean.squeeze().tolist()
    assert forecaster.forecast(0) == []
    assert forecaster.clone().filter.stats.samples == 0


def test_inputs_act_on_the_step_after_their_sample():
    forecaster = KalmanForecaster(HEATER, inputs=["power", "fan"], state=[0.0], learn=False)
    forecaster.learn_one(0.0, {"fan": 1, "power": 3, "other": "text"})
    assert_allclose(forecaster.forecast(3, [{"power": 0, "fan": 0}, {"fan": 2}, {}]), [5, 4.5, 2.05])
    assert_allclose(forecaster.forecast(2), [5, 9.5])


def test_times_reveal_gaps_and_late_samples():
    forecaster, start = KalmanForecaster(Model.constant_velocity(3600), time="at"), datetime(2024, 1, 1, tzinfo=UTC)
    for hour in [*range(40), 45, 44, 46]:
        forecaster.learn_one(2.0 * hour, {"at": start + timedelta(hours=hour)})
    assert (forecaster.filter.stats.missing, forecaster.filter.stats.late) == (5, 1)
    assert forecaster.forecast(1) == pytest.approx([94], abs=0.01)


class Recorder(base.Regressor):
    def __init__(self):
        self.learned, self.asked = [], []

    def learn_one(self, x, y):
        self.learned.append(x)

    def predict_one(self, x):
        self.asked.append(x)
        return 0.0


@pytest.mark.parametrize("in_union", [False, True])
def test_a_pipeline_sees_the_filtered_state_both_to_predict_and_to_learn(in_union):
    run, xs = tracked(200, lost_cells=0.1, spikes=0.01)
    transformer, recorder = KalmanTransformer(TRACKER, ["ipsos", "gallup"], prefix="k_"), Recorder()
    pipeline = (transformer + compose.Select("c") if in_union else transformer) | recorder
    for x in xs:
        pipeline.predict_one(x)
        pipeline.learn_one({name: value for name, value in x.items() if not np.isnan(value)}, 0.0)
    expected = AdaptiveFilter(TRACKER).run(run.y).state
    for seen in (recorder.asked, recorder.learned):
        assert_array_equal([[x[f"k_{name}"] for name in TRACKER.states] for x in seen], expected)
        assert all(x["d"] == 1 for x in seen)


@pytest.mark.parametrize("shape", ["alone", "in a union", "before a selection"])
@pytest.mark.parametrize("predicts", [True, False])
def test_a_grouper_counts_each_sample_once(shape, predicts):
    """The readings are whole numbers, so each sensor often repeats its last one."""
    y = {name: simulate(LEVEL, 0.05, 0.2, 150, seed=k).y[:, 0].round() for k, name in enumerate("ab")}
    inner, recorder = KalmanTransformer(LEVEL, "v"), Recorder()
    grouper = compose.Grouper(inner | compose.Select("kalman_level") if "selection" in shape else inner, "id")
    pipeline = (grouper + compose.Select("id") if "union" in shape else grouper) | recorder
    for row in zip(*y.values(), strict=True):
        for name, v in zip(y, row, strict=True):
            x = {"id": name, "v": int(v)}
            if predicts:
                pipeline.predict_one(x)
            pipeline.learn_one(x, 0.0)
    expected = np.hstack([AdaptiveFilter(LEVEL).run(own).state for own in y.values()]).ravel()
    assert_array_equal([x["kalman_level"] for x in recorder.learned], expected)
    assert recorder.asked == recorder.learned * predicts


def test_a_learned_sample_keeps_its_score_until_its_dictionary_is_refilled():
    detector, x = KalmanAnomalyDetector(LEVEL, "v"), {}
    for x["v"] in simulate(LEVEL, 1, 4, 100, seed=0).y[:, 0].tolist():
        score = detector.score_one(dict(x))
        assert detector.score_one(x) == score
        detector.learn_one(x)
        assert detector.score_one(x) == score
    assert detector.score_one(dict(x)) != score


def test_transformer_may_end_a_pipeline_or_precede_steps_without_a_target():
    last = compose.Discard("w") | KalmanTransformer(LEVEL, "v")
    scorer = KalmanTransformer(LEVEL, "v") | KalmanAnomalyDetector(LEVEL, "kalman_level")
    for _ in range(30):
        last.learn_one({"v": 7.0, "w": 0})
        scorer.learn_one({"v": 7.0})
    assert last.transform_one({"w": 0}) == {"kalman_level": pytest.approx(7)}
    assert scorer["KalmanAnomalyDetector"].filter.state == pytest.approx(7)


def scores(detector, xs):
    found = []
    for x in xs:
        found.append(detector.score_one(x))
        detector.learn_one(x)
    return np.array(found)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_scores_are_standard_deviations_in_any_unit(unit):
    y = unit * simulate(LEVEL, 1, 4, 1500, seed=0).y[:, 0]
    found = scores(KalmanAnomalyDetector(LEVEL, "v"), [{"v": v} for v in y])
    assert not found[:20].any()
    assert np.mean(found[20:] ** 2) == pytest.approx(1, abs=0.15)
    assert found.max() < 5


def test_spikes_on_any_channel_outrank_all_else():
    run, xs = tracked(1000, spikes=0.01, lost_cells=0.1)
    found = scores(KalmanAnomalyDetector(TRACKER, ["ipsos", "gallup"]), xs)
    assert roc_auc_score(run.spiked.any(axis=1)[50:], found[50:]) == 1


def test_missing_scores_nothing_and_infinity_does_not_poison_a_quantile():
    alarms = anomaly.QuantileFilter(KalmanAnomalyDetector(LEVEL, "v"), q=0.99, protect_anomaly_detector=False)
    y = simulate(LEVEL, 1, 4, 300, seed=0).y[:, 0]
    y[100] = np.inf
    found = scores(alarms, [{"v": v} for v in y])
    assert found[100] == 1e100
    assert [alarms.score_one(x) for x in ({}, {"v": None}, {"v": np.nan})] == [0, 0, 0]
    assert not alarms.classify(1.0)


def test_a_drift_detector_restarts_learning_when_it_fires():
    class FiresOnce(base.DriftDetector):
        def __init__(self):
            super().__init__()
            self.seen = []

        def update(self, x):
            self.seen.append(x)
            self._drift_detected = len(self.seen) == 980

    y = simulate(LEVEL, 1, 4, 1200, seed=0).y[:, 0]
    y[1100], y[1150] = np.nan, 1e6
    forecaster = KalmanForecaster(LEVEL, drift_detector=FiresOnce())
    for v in y:
        forecaster.learn_one(v)
    restarted, undisturbed = AdaptiveFilter(LEVEL), AdaptiveFilter(LEVEL)
    first = restarted.run(y[:1000])
    restarted.restart_learning()
    restarted.run(y[1000:])
    undisturbed.run(y)
    assert forecaster.filter.gain == restarted.gain != undisturbed.gain
    assert_allclose(forecaster.drift_detector.seen[:980], np.abs(first.innovation / first.innovation_std)[20:, 0])
    assert len(forecaster.drift_detector.seen) == 1200 - 20 - 2


def test_adwin_notices_a_change_of_noise_and_nothing_else():
    y = simulate(LEVEL, 0.1, 1, 2400, seed=0, r_scale=np.where(np.arange(2400) < 2000, 1, 9)).y[:, 0]
    forecaster = KalmanForecaster(LEVEL, drift_detector=drift.ADWIN(), learn=False, gain=0.27, innovation_cov=1.37)
    fired = []
    for t, v in enumerate(y):
        forecaster.learn_one(v)
        fired += [t] * forecaster.drift_detector.drift_detected
    assert 2000 < fired[0] < 2200


def transformed(transformer, xs):
    found = []
    for x in xs:
        answer = transformer.transform_one(x)
        found.append([answer[f"kalman_{name}"] for name in transformer.model.states])
        transformer.learn_one(x)
    return np.array(found)


def test_a_state_is_left_out_until_a_reading_has_told_of_it():
    transformer = KalmanTransformer(Model.random_walk(2), ["a", "b"])
    assert transformer.transform_one({}) == {}
    transformer.learn_one({"a": 5.0})
    assert transformer.transform_one({}) == {"kalman_level_0": pytest.approx(5)}
    assert transformer.transform_one({"b": 7.0})["kalman_level_1"] == pytest.approx(7)


@pytest.mark.parametrize("accuracy", ["s0", ["s0", "s1"]])
def test_accuracy_comes_from_features_and_is_held(accuracy):
    run, xs = tracked(150)
    stated = np.random.default_rng(0).uniform(0.5, 5, (150, 2))
    stated[5::7] = np.nan
    for x, row in zip(xs, stated.tolist(), strict=True):
        x |= {} if np.isnan(row[0]) else {"s0": row[0], "s1": row[1]}
    expected = AdaptiveFilter(TRACKER).run(run.y, accuracy=stated[:, :1] if accuracy == "s0" else stated).state
    transformer = KalmanTransformer(TRACKER, ["ipsos", "gallup"], accuracy=accuracy).clone()
    assert_array_equal(transformed(transformer, xs), expected)
    assert not np.allclose(expected, AdaptiveFilter(TRACKER).run(run.y).state)


def test_a_reading_that_admits_to_being_poor_is_less_of_an_anomaly():
    detector = KalmanAnomalyDetector(LEVEL, "v", accuracy="s")
    scores(detector, [{"v": v, "s": 1.0} for v in simulate(LEVEL, 0.01, 1, 200, seed=0).y[:, 0]])
    assert detector.score_one({"v": 50.0, "s": 100.0}) < 3 < 10 < detector.score_one({"v": 50.0, "s": 1.0})
    with pytest.raises(InputError, match="accuracy must be a standard deviation above 0"):
        detector.learn_one({"v": 1.0, "s": -1.0})
    assert detector.filter.stats.samples == 200


def test_a_regression_takes_its_regressors_from_features():
    rng, model = np.random.default_rng(0), Model.regression(2)
    H = rng.normal(size=(300, 2))
    y = H @ [3.0, -2.0] + rng.normal(scale=0.1, size=300)
    xs = [{"a": a, "b": b, "v": v} for (a, b), v in zip(H.tolist(), y.tolist(), strict=True)]
    del xs[100]["a"]
    y[100] = np.nan
    expected = AdaptiveFilter(model).run(y, H=H).state
    assert_array_equal(transformed(KalmanTransformer(model, "v", regressors=["a", "b"]), xs), expected)

    forecaster = KalmanForecaster(model, regressors=["a", "b"]).clone()
    detector = KalmanAnomalyDetector(model, "v", regressors=["a", "b"])
    for x in xs:
        forecaster.learn_one(x["v"], x)
        detector.learn_one(x)
    assert forecaster.forecast(2, [{"a": 1, "b": 0}, {"a": 10, "b": 10}]) == pytest.approx([3, 10], rel=0.1)
    assert detector.score_one({"a": 1, "b": 0, "v": 3}) < 3 < detector.score_one({"a": 0, "b": 1, "v": 3})


@pytest.mark.parametrize(
    "settings",
    [{"correlated": True}, {"timing": "grid"}, {"max_delay": 5.0}, {"wrap": 360}, {"counter": True}],
    ids=str,
)
def test_the_filters_settings_reach_it_and_its_previews(settings):
    """The readings climb, and start again at 360. The stamps are uneven, and some are out of order."""
    rng, model = np.random.default_rng(0), Model.constant_velocity(1.0)
    t = np.cumsum(rng.uniform(0.5, 1.5, 120))
    t[[50, 51, 90, 91]] = t[[51, 50, 91, 90]]
    y = (7 * t + rng.normal(scale=0.1, size=120)) % 360
    expected = AdaptiveFilter(model, **settings).run(y, t=t).state
    transformer = KalmanTransformer(model, "v", time="t", **settings).clone()
    assert_array_equal(transformed(transformer, [{"v": v, "t": at} for v, at in zip(y, t, strict=True)]), expected)
    assert not np.array_equal(expected, AdaptiveFilter(model).run(y, t=t).state)


def test_estimators_pickled_by_the_first_release_go_on():
    """Each was given y = 2 t + noise of deviation 0.1 for t = 0 to 199, by release 0.1.0. So was the pipeline."""
    saved = pickle.loads(gzip.decompress(Path(__file__).with_name("river_0.1.0.pickle.gz").read_bytes()))
    forecaster, transformer, detector, pipeline = saved
    x = {"v": 400.0, "t": 200.0}
    assert forecaster.forecast(2) == pytest.approx([400, 402], abs=0.5)
    assert transformer.transform_one(x)["k_velocity"] == pytest.approx(2, abs=0.1)
    assert detector.score_one(x) < 3 < detector.score_one(x | {"v": 410.0})
    assert pipeline.transform_one(x) == {"kalman_position": pytest.approx(400, abs=0.5)}
    forecaster.learn_one(400.0, x)
    for estimator in saved[1:]:
        estimator.learn_one(x)
    for estimator in saved[:3]:
        assert pickle.loads(pickle.dumps(estimator)).filter.stats.samples == 201
        assert estimator.clone().filter.options.window == 64
        assert "accuracy=None" in repr(estimator)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: KalmanForecaster(linear_model.LinearRegression()), "model must be a streamkf.Model"),
        (lambda: KalmanForecaster(HEATER), "inputs must name one feature for each column of B, 2 in all"),
        (lambda: KalmanTransformer(TRACKER, "xy"), "features must name one feature for each row of H, 2 in all"),
        (lambda: KalmanForecaster(LEVEL, drift_detector=drift.binary.DDM()), "drift_detector must be"),
        (lambda: KalmanForecaster(LEVEL, accuracy=["a", "b"]), "accuracy must name one feature for each row of H, 1"),
        (lambda: KalmanForecaster(Model.regression(2)), "regressors must name one feature for each coefficient, 2"),
        (lambda: KalmanForecaster(LEVEL, regressors="a"), "unless the model is a Model.regression"),
        (lambda: KalmanForecaster(Model.regression(1), regressors="a").forecast(1), "each of the 1 steps, got 0"),
        (lambda: KalmanForecaster(Model.regression(1), regressors="a").forecast(1, [{"b": 1}]), "'a' has none"),
        (lambda: KalmanForecaster(LEVEL, windo=3), "windo"),
        (lambda: KalmanForecaster(LEVEL).forecast(-1), "horizon must be"),
        (lambda: KalmanForecaster(HEATER, ["a", "b"]).forecast(2, [{}]), "each of the 2 steps, got 1"),
        (lambda: KalmanTransformer(LEVEL, "v").learn_one({"v": "12"}), "must be real numbers"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_the_limits_reach_the_filter_and_survive_a_clone_and_a_pickle():
    limits = {"smooth_over": 60, "follow_within": 600, "valid": (0, 100)}
    y = np.where(np.arange(400) // 20 == 15, -127, 50 + 5 * np.sin(np.arange(400) / 2))
    forecaster, detector = KalmanForecaster(LEVEL, **limits).clone(), KalmanAnomalyDetector(LEVEL, "y", **limits)
    transformer, levels = KalmanTransformer(LEVEL, "y", **limits).clone(), []
    for k, reading in enumerate(y.tolist()):
        if k == 200:
            forecaster, detector, transformer = pickle.loads(pickle.dumps((forecaster, detector, transformer)))
        forecaster.learn_one(reading)
        detector.learn_one(x := {"y": reading})
        transformer.learn_one(x)
        levels.append(transformer.transform_one(x)["kalman_level"])
        assert (detector.score_one(x) > 10) == (reading < 0)
    assert_array_equal(levels, AdaptiveFilter(LEVEL, **limits).run(y).state[:, 0])
    assert forecaster.forecast(1) == pytest.approx([50], abs=0.5)
    with pytest.raises(InputError, match="smooth_over must be at most follow_within"):
        KalmanForecaster(LEVEL, smooth_over=9, follow_within=1)
