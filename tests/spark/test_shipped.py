"""The job, the example and the manual's code."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from benchmarks.spark import ENVIRONMENT, LOOPBACK
from deploy import spark_job
from streamkf.spark import estimate
from streamkf.support.toml import load_toml
from tests.spark.rig import PATIENCE, assert_same, by_library, fleet, of_children

ROOT = Path(__file__).parents[2]

# Runs the job with workers that have no compiled kernels and nowhere to keep any. The driver keeps its cache.
COLD_WORKERS = {
    "spark.executorEnv.NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    "spark.executorEnv.NUMBA_CACHE_DIR": "",
    "spark.executorEnv.NUMBA_DEBUG_CACHE": "1",
    "spark.executorEnv.PYTHONUNBUFFERED": "1",
}


def test_spark_submit_runs_the_job_and_two_workers_compile_once_between_them(spark, tmp_path):
    rows = fleet(12, 50)
    (tmp_path / "readings").mkdir()
    stamped = rows.assign(t=pd.to_datetime(rows.t, unit="s", utc=True))
    stamped.to_csv(tmp_path / "readings" / "a.csv", index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
    settings = LOOPBACK | COLD_WORKERS | {"spark.sql.shuffle.partitions": "4", "spark.log.level": "WARN"}
    command = [Path(ENVIRONMENT["SPARK_HOME"], "bin", "spark-submit"), "--master", "local[2]"]
    command += ["--driver-java-options", "-XX:TieredStopAtLevel=1"]
    command += [word for name, value in settings.items() for word in ("--conf", f"{name}={value}")]
    command += [ROOT / "deploy" / "spark_job.py", ROOT / "deploy" / "spark_files.toml", "--once"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | ENVIRONMENT, capture_output=True, text=True, timeout=PATIENCE
    )
    log = done.stdout + done.stderr
    assert done.returncode == 0, log
    assert log.count("[cache] data saved") == 1, log
    assert "[cache] data loaded" in log
    estimates = spark.read.parquet(str(tmp_path / "estimates"))
    assert_same(estimates.withColumn("t", estimates["t"].cast("double")), by_library(rows))


def test_kafka_messages_are_read_and_written_as_json(spark):
    """Everything of the Kafka job but the connector, which is Spark's."""
    job = load_toml(ROOT / "deploy" / "spark_kafka.toml", spark_job.Job)
    values = [b'{"sensor": "007", "t": "2025-03-01T12:00:00.000001Z", "y": 20.5}', b'{"sensor', b"\xff", None]
    rows = spark_job.from_messages(spark.createDataFrame([[v] for v in values], "value binary"), job.source.schema)
    result = estimate(rows, job.model.model(), job.estimate.stream, job.estimate.time, job.estimate.columns)
    *bad, good = spark_job.to_messages(result).orderBy("key").collect()
    assert [(row.key, json.loads(row.value)) for row in bad] == [(None, {"status": "invalid"})] * 3
    answer = json.loads(good.value)
    assert (good.key, answer["t"], answer["status"]) == ("007", "2025-03-01T13:00:00.000001+01:00", "ok")
    assert answer["position"] == pytest.approx(20.5)


def test_the_example_filters_and_smooths(spark, tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "spark_fleet.py"))["run"](spark, tmp_path)
    printed = capsys.readouterr().out
    assert "12,000 rows of 20 sensors" in printed
    readings, filtered, smoothed = map(float, re.findall(r"(?m)^  \w+ ([\d.]+)$", printed))
    assert smoothed < filtered < readings


def test_the_manuals_code_runs(spark, tmp_path, capsys):
    code = "\n".join(re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs" / "spark.md").read_text(encoding="utf-8")))
    exec(re.sub(r'"(readings|estimates|checkpoint)"', lambda found: repr(str(tmp_path / found[1])), code), {})
    assert re.search(r"(?s)position.*velocity.*pump-7 (learning|converged)", capsys.readouterr().out)


def test_spark_listens_on_loopback_alone(spark):
    sockets = [each for child in of_children("net_connections").values() for each in child]
    assert {each.laddr.ip.removeprefix("::ffff:") for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_spark_is_imported_only_when_asked_for_and_its_absence_names_the_extra():
    code = "import sys; from streamkf import *; print('pyspark' in sys.modules); sys.modules['pyspark'] = None\n"
    done = subprocess.run([sys.executable, "-c", code + "import streamkf.spark"], capture_output=True, text=True)
    assert done.stdout == "False\n"
    assert "install streamkf with its extra, streamkf[spark]. In its folder, run pip install '.[spark]'" in done.stderr
