import pytest

from benchmarks.spark import cluster


@pytest.fixture(scope="session")
def spark():
    """Two executor processes. Arrow's batches are tiny, so that a stream's rows come in several frames."""
    settings = {
        "spark.sql.execution.arrow.maxRecordsPerBatch": "64",
        "spark.sql.session.timeZone": "Europe/Berlin",
        "spark.sql.streaming.noDataMicroBatches.enabled": "false",
        "spark.locality.wait": "0",
        # Short runs start sooner without Java's optimising compiler.
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    }
    with cluster(settings) as session:
        yield session
