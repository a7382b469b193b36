"""Batch frames, and the columns that all frames share."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions

from streamkf import AdaptiveFilter, InputError, Model, gps, smooth
from streamkf.spark import estimate
from tests.spark.rig import MODEL, SCHEMA, as_table, assert_same, by_library, fleet, in_order


def frame_of(spark, rows):
    """NaN becomes null."""
    return spark.createDataFrame(rows.astype(object).where(rows.notna(), None).values.tolist(), list(rows.columns))


def test_filtering_and_smoothing_are_the_librarys(spark):
    rows = pd.concat([fleet(3, 300), pd.DataFrame({"sensor": "dead", "t": [0.0, 1.0], "y": np.nan})])
    frame = frame_of(spark, rows)
    known = {"smooth_over": 3, "follow_within": 4, "valid": (-100, None)}
    assert (rows.y < -100).any()
    assert_same(
        estimate(frame, MODEL, "sensor", "t", ["y"], gate=False, **known), by_library(rows, gate=False, **known)
    )
    groups = (own for _, own in in_order(rows).groupby("sensor"))
    expected = pd.concat(as_table(own, smooth(MODEL, own.y, t=own.t, **known), error_bars=True) for own in groups)
    smoothed = estimate(frame, MODEL, "sensor", "t", ["y"], smooth=True, error_bars=True, **known).cache()
    assert_same(smoothed, expected)
    dead = smoothed.where("sensor = 'dead'").drop("sensor", "t").collect()
    assert list(map(tuple, dead)) == [(None, None, None, None, "missing")] * 2


@pytest.mark.parametrize("smoothing", [False, True])
def test_inputs_accuracy_and_H_and_bad_rows_among_them(spark, smoothing):
    rng, model = np.random.default_rng(0), Model([[0.9, 0.1], [0, 0.8]], [[1, 1], [1, -1]], B=[0, 1])
    names = ["a", "b", "u", "sa", "sb", "h00", "h01", "h10", "h11"]
    good = pd.DataFrame(rng.uniform(0.5, 2, (80, 9)), columns=names).assign(sensor="s", t=np.arange(80.0))
    good.loc[10, "a"] = good.loc[20, "u"] = good.loc[30, "sa"] = np.nan
    good.loc[40, "b"] = np.inf
    faults = [("sensor", None), ("t", np.nan), ("t", np.inf), ("u", np.inf), ("sb", -1.0), ("sa", 0.0), ("h01", np.nan)]
    bad = pd.concat(good[50:51].assign(t=0.5 + 9 * k).assign(**{name: value}) for k, (name, value) in enumerate(faults))
    arguments = {"u": good[["u"]], "t": good.t, "accuracy": good[["sa", "sb"]]}
    arguments |= {"y": good[["a", "b"]], "H": good[names[5:]].to_numpy().reshape(-1, 2, 2)}
    expected = smooth(model, **arguments) if smoothing else AdaptiveFilter(model).run(**arguments)

    frame = frame_of(spark, pd.concat([bad, good]))
    columns = {"inputs": "u", "accuracy": ["sa", "sb"], "H": names[5:]}
    result = estimate(frame, model, "sensor", "t", ["a", "b"], **columns, smooth=smoothing).cache()
    assert_same(result.where("status != 'invalid'"), as_table(good, expected, model))
    invalid = result.where("status = 'invalid'").collect()
    assert [(row.x0, row.x1) for row in invalid] == [(None, None)] * len(faults)


# Each steps by 600 s or a day. The first two cross the hours that Berlin's clocks repeat and skip.
TIMES = {
    "timestamp_micros(1729987200123457 + 600000000 * id)": 1729987200123457 + 600_000_000 * np.arange(30),
    "TIMESTAMP_NTZ '2024-03-31 00:00:00.000001' + make_dt_interval(0, 0, int(10 * id))": (
        1711843200000001 + 600_000_000 * np.arange(30)
    ),
    "date_add(DATE '1969-12-20', int(id))": 86_400_000_000 * np.arange(-12, 18),
    "cast(0.25 + 600 * id as decimal(12, 3))": 250_000 + 600_000_000 * np.arange(30),
}
STREAMS = [
    "if(id < 29, 9007199254740993, null)",  # which a double would round
    "cast(x'ff00e9' as string)",  # which is not UTF-8
    "x'00ff'",
    "'007 ünï'",
]


@pytest.mark.parametrize(("time", "stream"), list(zip(TIMES, STREAMS, strict=True)), ids=range(4))
def test_streams_and_times_come_back_as_they_came(spark, time, stream):
    micros = TIMES[time]
    model, names = Model.constant_velocity(float(micros[1] - micros[0]) / 1e6), ["the.site", "a `b`", "Zeit é"]
    frame = spark.range(30, numPartitions=1).selectExpr("int(id % 2)", stream, time, "int(id * id)").toDF(*names, "y")
    result = estimate(frame, model, names[:2], names[2], "Y", timing="exact")
    assert result.dtypes == [*frame.dtypes[:3], ("position", "double"), ("velocity", "double"), ("status", "string")]

    def listed(rows):
        rows = rows.toDF("site", "stream", "time", *rows.columns[3:])
        exact = functions.xxhash64("site", "stream", "time").alias("labels")
        return rows.orderBy("time").select(exact, *rows.columns[3:]).collect()

    found = listed(result)
    assert [row.labels for row in found] == [row.labels for row in listed(frame)]
    even = AdaptiveFilter(model, timing="exact").run(np.arange(0, 30, 2) ** 2, t=micros[::2].astype("datetime64[us]"))
    assert [[row.position, row.velocity] for row in found[::2]] == even.state.tolist()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frame": pd.DataFrame()}, "frame must be a Spark DataFrame, got pandas"),
        ({"model": "constant-velocity"}, "model must be a streamkf.Model"),
        ({"stream": "device"}, r"stream names 'device', but the frame has no such column: it has \['sensor', 't'"),
        ({"stream": []}, "stream must name at least one column"),
        ({"stream": "list"}, "stream names 'list', which holds array<int>, not text"),
        ({"time": "sensor"}, "time names 'sensor', which holds string, not timestamps"),
        ({"time": None}, "time must name one column"),
        ({"columns": ["sensor"]}, "columns names 'sensor', which holds string, not numbers"),
        ({"columns": "twin"}, "more than one column of that name"),
        ({"columns": ["y", "t"]}, "columns must name one column for each of the model's channels, 1 in all"),
        ({"columns": {"y"}}, "columns must be a column's name, or a list of names"),
        ({"inputs": "y"}, "inputs must name one column for each of the model's inputs, 0 in all"),
        ({"model": Model.tilt(1.0)}, "inputs must name one column for each of the model's inputs, 1 in all"),
        ({"accuracy": ["y", "y"]}, "accuracy must name one column, or one for each channel"),
        ({"accuracy": 0.5}, "accuracy must be a column's name"),
        ({"model": Model.regression(2)}, "H must name one column for each entry of the model's 1 by 2 H"),
        ({"model": Model(1, 1, states=["T"])}, "two columns called 't'"),
        ({"model": Model(1, 1, states=["status"])}, "two columns called 'status'"),
        ({"model": gps.model(1.0)}, "gps is not offered on Spark"),
        ({"windo": 64}, "windo is not an option"),
        ({"gain": [[5], [5]]}, "gain must make"),
        ({"idle": "1 hour"}, "idle must be a finite number above 0"),
        ({"idle": timedelta(0)}, "idle must be a finite number above 0"),
        ({"relearn": "no"}, "relearn must be True or False"),
        ({"smooth": True}, "frame must be a batch DataFrame"),
    ],
)
def test_a_wrong_request_is_refused_before_any_query(streaming, changes, message):
    arguments = {"frame": streaming, "model": MODEL, "stream": "sensor", "time": "t", "columns": ["y"]}
    with pytest.raises(InputError, match=message):
        estimate(**arguments | changes)


@pytest.fixture(scope="module")
def streaming(spark, tmp_path_factory):
    readings = spark.readStream.schema(SCHEMA).parquet(str(tmp_path_factory.mktemp("empty")))
    return readings.selectExpr("*", "array(1) as list", "y as twin", "y as twin")
