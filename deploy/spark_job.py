"""Filter a fleet's readings from Kafka or from files: spark-submit deploy/spark_job.py JOB.toml [--once]

spark_kafka.toml and spark_files.toml, beside this file, are jobs to start from. See docs/spark.md.
"""

import argparse
import sys
from typing import Any

import msgspec
from pyspark.sql import DataFrame, SparkSession, functions
from pyspark.sql.streaming import StreamingQuery

from streamkf import InputError
from streamkf.spark import estimate
from streamkf.spec import ModelSpec
from streamkf.support.toml import load_toml

# Unless spark-submit is told otherwise.
DEFAULTS = {
    # Keep the filters on the executors' disks and off their heaps, and upload only what a micro-batch changed.
    "spark.sql.streaming.stateStore.providerClass": (
        "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider"
    ),
    "spark.sql.streaming.stateStore.rocksdb.changelogCheckpointing.enabled": "true",
    # Spark counts rows here, but each row may travel with a whole filter.
    "spark.sql.execution.arrow.maxRecordsPerBatch": "1000",
}
# Spark's JSON stops at milliseconds unless it is told otherwise.
MICROSECONDS = {
    "timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX",
    "timestampNTZFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSS",
}

Names = str | list[str]


class Table(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    pass


class End(Table):
    """A source or a sink, in Spark's own words."""

    format: str
    options: dict[str, str | bool | int] = {}


class Source(End, kw_only=True):
    schema: str


class Columns(Table, kw_only=True):
    """The arguments of `estimate`."""

    stream: Names
    time: str
    columns: Names
    inputs: Names | None = None
    accuracy: Names | None = None
    H: Names | None = None
    idle: float | None = None
    relearn: bool = False


class Job(Table, kw_only=True):
    checkpoint: str
    trigger: str = "10 seconds"
    source: Source
    estimate: Columns
    model: ModelSpec
    sink: End


def from_messages(messages: DataFrame, schema: str) -> DataFrame:
    """Read each Kafka message as a JSON object. One that is none becomes a row of nulls, whose status is "invalid"."""
    return messages.select(functions.from_json(messages["value"].cast("string"), schema).alias("row")).select("row.*")


def to_messages(estimates: DataFrame) -> DataFrame:
    """Write each row as JSON. Its first column, the stream, is the key, so that Kafka keeps a stream in order."""
    first = "`" + estimates.columns[0].replace("`", "``") + "`"
    value = functions.to_json(functions.struct("*"), MICROSECONDS)
    return estimates.select(functions.col(first).cast("string").alias("key"), value.alias("value"))


def start(spark: SparkSession, job: Job, once: bool) -> StreamingQuery:
    source, sink = job.source, job.sink
    reader = spark.readStream.format(source.format).options(**source.options)
    rows = (
        from_messages(reader.load(), source.schema) if source.format == "kafka" else reader.schema(source.schema).load()
    )
    result = estimate(rows, job.model.model(), **msgspec.structs.asdict(job.estimate), **job.model.settings())
    writer = (to_messages(result) if sink.format == "kafka" else result).writeStream.format(sink.format)
    trigger: dict[str, Any] = {"availableNow": True} if once else {"processingTime": job.trigger}
    return writer.options(**sink.options).option("checkpointLocation", job.checkpoint).trigger(**trigger).start()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", help="a TOML file")
    parser.add_argument("--once", action="store_true", help="take what has come since the last run, and end")
    given = parser.parse_args()
    job = load_toml(given.job, Job)
    spark = SparkSession.builder.appName("streamkf").getOrCreate()
    for name, value in DEFAULTS.items():
        if spark.conf.get(name, None) is None:
            spark.conf.set(name, value)
    if given.once:  # or Spark would go on for ever with empty micro-batches, looking for idle streams
        spark.conf.set("spark.sql.streaming.noDataMicroBatches.enabled", "false")
    start(spark, job, given.once).awaitTermination()


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
