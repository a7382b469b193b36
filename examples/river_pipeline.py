"""streamkf's three River estimators on WaterFlow, an hourly flow with gaps and faults. It needs no download.

Run it with: python examples/river_pipeline.py
"""

from datetime import timedelta
from itertools import pairwise

from river import compose, datasets, drift, linear_model, metrics, optim, preprocessing

from streamkf import Model
from streamkf.river import KalmanAnomalyDetector, KalmanForecaster, KalmanTransformer

HOUR = 3600.0
LEVEL, TREND = Model.random_walk(dt=HOUR), Model.constant_velocity(dt=HOUR)
ALARM = 10  # deviations


def forecast(samples):
    """Predict each hour's flow from the hour before, and score the prediction before anything learns from it."""
    # The faults are real flows. A gate would need the first one to learn that, so these two filters have none.
    forecaster = KalmanForecaster(LEVEL, time="Time", drift_detector=drift.ADWIN(), gate=False)
    pipeline = (
        KalmanTransformer(TREND, "flow", time="Time", gate=False)
        | compose.Select("kalman_position", "kalman_velocity")
        | preprocessing.StandardScaler()
        | linear_model.LinearRegression(loss=optim.losses.Absolute())
    )
    errors = {name: metrics.MAE() for name in ("last value", "KalmanForecaster", "KalmanTransformer pipeline")}
    for x, following in pairwise(samples):
        forecaster.learn_one(x["flow"], x)
        guesses = x["flow"], forecaster.forecast(1)[0], x["flow"] + pipeline.predict_one(x)
        for error, guess in zip(errors.values(), guesses, strict=True):
            error.update(following["flow"], guess)
        pipeline.learn_one(x, following["flow"] - x["flow"])

    print("Mean absolute error of the next reading, l/s")
    for name, error in errors.items():
        print(f"  {name:30}{error.get():.3f}")


def find_faults(samples):
    """Print the first alarm of each episode."""
    detector = KalmanAnomalyDetector(LEVEL, "flow", time="Time")
    print("Alarms")
    last = None
    for x in samples:
        score = detector.score_one(x)
        detector.learn_one(x)
        if score > ALARM:
            if last is None or x["Time"] - last > timedelta(days=1):
                print(f"  {x['Time']:%Y-%m-%d %H:%M}  {x['flow']:6.1f} l/s  {score:4.0f} deviations")
            last = x["Time"]


if __name__ == "__main__":
    flows = [{**x, "flow": flow} for x, flow in datasets.WaterFlow()]
    forecast(flows)
    find_faults(flows)
