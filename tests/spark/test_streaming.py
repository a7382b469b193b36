"""Streaming queries, on two executor processes."""

import os
import time

import pandas as pd
import psutil
import pytest
from pyspark.errors import StreamingQueryException

from streamkf import AdaptiveFilter, Model
from streamkf.spark import estimate
from tests.spark.rig import MODEL, PATIENCE, Folders, assert_same, by_library, fleet, of_children, until


@pytest.fixture
def folders(spark, tmp_path):
    yield Folders(spark, tmp_path)
    for query in spark.streams.active:
        query.stop()


def executors():
    commands = of_children("cmdline")
    return {child.pid: child for child, words in commands.items() if "CoarseGrainedExecutorBackend" in " ".join(words)}


def stall_once(note):
    """Return a last stage that, once some estimates have passed, writes its executor's id and waits for its end."""

    def stage(batches):
        for k, batch in enumerate(batches):
            if k == 2 and not os.path.lexists(note):
                executor = next(parent for parent in psutil.Process().parents() if parent.name() == "java")
                try:
                    os.symlink(str(executor.pid), note)
                except FileExistsError:
                    pass
                else:
                    executor.wait(PATIENCE)
            yield batch

    return stage


def test_the_librarys_estimates_through_a_restart_and_a_killed_executor(folders, tmp_path):
    rows, note = fleet(12, 1200), str(tmp_path / "stalled")
    first, second, third = (part for _, part in rows.groupby((rows.t - rows.t.min()) // 400))

    def result():
        return estimate(folders.readings(), MODEL, stream="sensor", time="t", columns=["y"], error_bars=True)

    folders.add(first)
    query = folders.start(result(), processingTime="0 seconds")
    query.processAllAvailable()
    query.stop()
    before = executors()
    assert len(before) == 2

    folders.add(second)
    query = folders.start(result().mapInArrow(stall_once(note), result().schema), processingTime="0 seconds")
    until(lambda: os.path.islink(note) or not query.isActive)
    assert not os.path.exists(f"{folders.checkpoint}/commits/1")
    victim = before[int(os.readlink(note))]
    victim.kill()
    query.processAllAvailable()
    folders.add(third)
    query.processAllAvailable()
    query.stop()

    assert victim.pid not in executors()
    assert_same(folders.estimates(), by_library(rows, error_bars=True))
    saved = folders.filters()
    assert {name: f.stats.samples for name, f in saved.items()} == rows.sensor.value_counts().to_dict()


def test_another_model_is_refused_and_the_checkpoint_stays_good(folders):
    rows, other = fleet(2, 60), Model.constant_velocity(2.0)
    first, second, third = (part for _, part in rows.groupby((rows.t - rows.t.min()) // 20))

    def run(model, **more):
        folders.run(estimate(folders.readings(), model, "sensor", "t", "y", **more))

    folders.add(first)
    run(MODEL)
    folders.add(second)
    with pytest.raises(StreamingQueryException, match=r"made with another model: stream 's\d'.*dt=1.0.*dt=2.0"):
        run(other)
    run(MODEL)
    folders.add(third)
    run(other, relearn=True)
    assert_same(folders.estimates(), pd.concat([by_library(pd.concat([first, second])), by_library(third, other)]))


def test_an_idle_stream_is_let_go_but_not_for_one_stop_of_the_query(folders):
    """Half the idle time is a millisecond, so it has passed at every micro-batch."""

    def send(t, *sensors):
        time.sleep(0.01)
        folders.add(pd.DataFrame({"sensor": sensors, "t": float(t), "y": 5.0 * t}))
        query.processAllAvailable()

    def start():
        result = estimate(folders.readings(), MODEL, "sensor", "t", "y", idle=0.002)
        return folders.start(result, processingTime="0 seconds")

    query = start()
    send(0, "busy", "pausing", "gone", "returning", None)
    query.stop()
    query = start()
    send(1, "busy")
    send(2, "busy", "pausing")
    send(3, "busy", "returning")
    query.stop()
    saved = folders.filters()
    assert {name: f.stats.samples for name, f in saved.items()} == {"busy": 4, "pausing": 2, "returning": 1}
    assert saved["returning"].state.tolist() == AdaptiveFilter(MODEL).step(15.0, t=3.0).state.tolist()
    statuses = [row.status for row in folders.estimates().orderBy("sensor").collect()]
    assert (len(statuses), statuses[0], statuses.count("invalid")) == (10, "invalid", 1)
