"""`python -m benchmarks.spark [STREAMS ...]`: a streaming query on two executors, beside one that does nothing.

The peer is the same query, from the same files to the same columns. Its function reads no number and keeps no state:
it hands each row back with null estimates. The two queries take their micro-batches in turns.
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyspark
from pyspark.sql import DataFrame, SparkSession

from deploy.spark_job import DEFAULTS
from streamkf import Model
from streamkf.spark import estimate
from streamkf.spark._columns import Packing
from streamkf.spark._query import with_state

MODEL = Model.constant_velocity(1.0)
STREAMS = 10, 1_000, 10_000, 100_000
ROWS = 10  # of each stream in a micro-batch: sensors at 1 Hz, and a trigger of 10 s
DENSE = 1_000, 600  # streams and rows of a case that shows the cost of a row
TURNS, BUDGET = 3, 20_000  # micro-batches that are measured, but fewer where that would be more streams than this
LOOPBACK = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false"}
ENVIRONMENT = {
    "SPARK_LOCAL_IP": "127.0.0.1",
    "SPARK_HOME": str(Path(pyspark.__file__).parent),
    "SPARK_SCALA_VERSION": "2.13",
    "PYSPARK_PYTHON": sys.executable,
}


@contextmanager
def cluster(settings: dict[str, str]) -> Iterator[SparkSession]:
    """Start two executor processes of one core each, on loopback."""
    os.environ.update(ENVIRONMENT)
    quiet = {"spark.ui.showConsoleProgress": "false", "spark.log.level": "ERROR"}
    together = {"spark.sql.shuffle.partitions": "2", "spark.scheduler.minRegisteredResourcesRatio": "1"}
    builder = SparkSession.builder.master("local-cluster[2,1,1024]").config("spark.cores.max", "2")
    with builder.config(map=LOOPBACK | DEFAULTS | quiet | together | settings).getOrCreate() as spark:
        yield spark


def filtering(readings: DataFrame) -> DataFrame:
    return estimate(readings, MODEL, "sensor", "t", ["y"])


def doing_nothing(readings: DataFrame) -> DataFrame:
    packing = Packing(readings, MODEL, "sensor", "t", ["y"], None, None, None, False)
    names = packing.layout.answers

    def hand_back(key, frames, state):
        for frame in frames:
            cells = np.full((len(frame), len(names)), None)
            cells[:, :2] = frame.to_numpy(object)[:, :2]
            yield pd.DataFrame(cells, columns=names, dtype=object, copy=False)

    return with_state(packing, hand_back, timeouts=False)


def cpu_seconds() -> float:
    """Of the driver, the executors and their workers."""
    total = 0.0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


class Query:
    """A running query that is given one file at a time."""

    def __init__(self, spark: SparkSession, build, folder: Path) -> None:
        self._inbox, self.checkpoint = folder / "in", folder / "checkpoint"
        self._inbox.mkdir(parents=True)
        readings = spark.readStream.schema("sensor string, t double, y double").parquet(str(self._inbox))
        writer = build(readings).writeStream.format("noop").option("checkpointLocation", str(self.checkpoint))
        self.running = writer.start()

    def take(self, rows: pd.DataFrame) -> tuple[float, float]:
        """Return the seconds that a micro-batch takes, by the clock and of CPU."""
        draft = self._inbox.with_name("draft")
        rows.to_parquet(draft)
        before = cpu_seconds()
        draft.rename(self._inbox / f"{rows['t'].iloc[0]}.parquet")
        self.running.processAllAvailable()
        cpu = cpu_seconds() - before
        self.progress = next(each for each in reversed(self.running.recentProgress) if each.numInputRows)
        assert self.progress.sink.numOutputRows == len(rows)
        return self.progress.durationMs["triggerExecution"] / 1000, cpu


def micro_batches(streams: int, rows: int) -> Iterator[pd.DataFrame]:
    rng, names = np.random.default_rng(0), np.tile([f"sensor-{k}" for k in range(streams)], rows)
    position, velocity, t = np.zeros((1, streams)), np.zeros((1, streams)), np.arange(float(rows))
    while True:
        velocity = velocity[-1] + np.cumsum(rng.normal(scale=0.1, size=(rows, streams)), axis=0)
        position = position[-1] + np.cumsum(velocity, axis=0)
        y = position + rng.normal(size=position.shape)
        yield pd.DataFrame({"sensor": names, "t": np.repeat(t, streams), "y": y.ravel()})
        t += rows


def measure(spark: SparkSession, streams: int, rows: int) -> list[str]:
    """The first micro-batch makes the filters, and is not measured. The peer's is small: it has nothing to make."""
    spark.conf.set("spark.sql.shuffle.partitions", max(2, streams // 10_000))
    with tempfile.TemporaryDirectory() as folder:
        ours, peer = (Query(spark, build, Path(folder, build.__name__)) for build in (filtering, doing_nothing))
        batches = micro_batches(streams, rows)
        ours.take(first := next(batches))
        peer.take(first[:1000])
        turns = []
        for _ in range(min(max(BUDGET // streams, 1), TURNS)):
            turns.append((*ours.take(batch := next(batches)), *peer.take(batch)))
        state, last = ours.progress.stateOperators[0], ours.progress.batchId + 1
        written = sum(file.stat().st_size for file in ours.checkpoint.glob(f"state/0/*/{last}[._]*changelog"))
        assert state.numRowsTotal == streams
        for query in ours, peer:
            query.running.stop()
    wall, cpu, peer_wall, peer_cpu = map(statistics.median, zip(*turns, strict=True))
    return [
        f"{streams:,}",
        str(rows),
        f"{wall:.1f} s",
        f"{streams * rows / wall:,.0f}",
        f"{streams * rows / peer_wall:,.0f}",
        f"{peer_wall / wall:.2f}",
        f"{peer_cpu / cpu:.2f}",
        f"{1e3 * cpu / streams:.2f} ms",
        f"{state.customMetrics['rocksdbTotalBytesWritten'] / 1e6:,.1f} MB",
        f"{written / 1e6:,.1f} MB",
    ]


def main() -> None:
    cases = [(int(streams), ROWS) for streams in sys.argv[1:]] or [DENSE, *((streams, ROWS) for streams in STREAMS)]
    print("| Streams | Rows each | Time | Rows/s | Peer | Speed ratio | By CPU | CPU a stream | State | Checkpoint |")
    print("|---:" * 10 + "|", flush=True)
    began, busy_before = time.perf_counter(), psutil.cpu_times()
    with cluster({"spark.sql.streaming.pollingDelay": "200ms"}) as spark:  # so that the waiting query is quiet
        measure(spark, 1_000, 100)  # lets the JVMs compile their hot paths
        for case in cases:
            print(f"| {' | '.join(measure(spark, *case))} |", flush=True)
        elapsed, busy = time.perf_counter() - began, psutil.cpu_times()
        used = sum(getattr(busy, kind) - getattr(busy_before, kind) for kind in ("user", "nice", "system"))
        others = max(used - cpu_seconds() - time.process_time(), 0) / elapsed
    print(f"\n{elapsed:.0f} s in all. Other programs took {others:.1f} of the machine's {os.cpu_count()} cores.")


if __name__ == "__main__":
    main()
