"""Follow a simulated fleet on Spark, from local files: python examples/spark_fleet.py

Each sensor has noise of its own. Two files of readings arrive, and the query is stopped between them, so the second
run takes every filter from the checkpoint. Then the whole history is smoothed. It needs Java and the extra `spark`.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from streamkf import Model
from streamkf.simulation import simulate
from streamkf.spark import estimate

MODEL = Model.constant_velocity(dt=1.0)
SENSORS, SECONDS = 20, 600
SCHEMA = "sensor string, t double, y double"


def simulate_fleet() -> pd.DataFrame:
    sensors = []
    for k, noise in enumerate(np.geomspace(0.5, 5, SENSORS)):
        run = simulate(MODEL, np.diag([0, 1e-3]), noise**2, SECONDS, seed=k)
        columns = {"t": np.arange(float(SECONDS)), "y": run.y[:, 0], "truth": run.x[:, 0]}
        sensors.append(pd.DataFrame({"sensor": f"pump-{k}", **columns}))
    return pd.concat(sensors)


def run(spark: SparkSession, folder: Path) -> None:
    fleet, inbox, outbox = simulate_fleet(), folder / "readings", folder / "estimates"
    inbox.mkdir()
    for part, rows in fleet.groupby(fleet["t"] >= SECONDS / 2):
        rows[["sensor", "t", "y"]].to_csv(inbox / f"{int(part)}.csv", index=False)
        readings = spark.readStream.csv(str(inbox), SCHEMA, header=True)
        estimates = estimate(readings, MODEL, stream="sensor", time="t", columns=["y"])
        writer = estimates.writeStream.option("checkpointLocation", str(folder / "checkpoint"))
        writer.trigger(availableNow=True).start(str(outbox), "parquet").awaitTermination()

    filtered = spark.read.parquet(str(outbox))
    filtered.orderBy("t", "sensor", ascending=[False, True]).show(5)
    history = spark.read.csv(str(inbox), SCHEMA, header=True)
    smoothed = estimate(history, MODEL, stream="sensor", time="t", columns=["y"], smooth=True)

    def error(frame: DataFrame, column: str) -> float:
        both = fleet[["sensor", "t", "truth"]].merge(frame.toPandas())
        return float(np.sqrt(np.mean((both[column] - both["truth"]) ** 2)))

    print(f"{filtered.count():,} rows of {SENSORS} sensors. Root mean square error of the position:")
    print(f"  readings {error(history, 'y'):.2f}")
    print(f"  filtered {error(filtered, 'position'):.2f}")
    print(f"  smoothed {error(smoothed, 'position'):.2f}")


if __name__ == "__main__":
    notice = "PySpark does not yet fully support pandas"  # which it would repeat at every call
    warnings.filterwarnings("ignore", notice)
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable, PYTHONWARNINGS=f"ignore:{notice}")
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.log.level": "ERROR",
    }
    builder = SparkSession.builder.master("local[2]").config(map=settings)
    with tempfile.TemporaryDirectory() as name, builder.getOrCreate() as session:
        run(session, Path(name))
