"""Readings for a small fleet, what the library makes of them, and a query from files to files."""

import time
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil

from streamkf import AdaptiveFilter, Model
from streamkf.simulation import simulate

MODEL = Model.constant_velocity(1.0)
SCHEMA = "sensor string, t double, y double"
PATIENCE = 600  # seconds, after which something hangs


def fleet(streams, samples):
    """Return shuffled rows, with nulls, spikes and gaps."""
    parts = []
    for k in range(streams):
        y = simulate(MODEL, 0.01 * np.eye(2), 1 + k, samples, seed=k, lost_rows=0.05, spikes=0.01).y[:, 0]
        parts.append(pd.DataFrame({"sensor": f"s{k}", "t": 1.7e9 + np.arange(samples), "y": y}))
    return pd.concat(parts).sample(frac=0.97, random_state=0)


def in_order(rows):
    return rows.sort_values(["sensor", "t"], ignore_index=True)


def as_table(rows, result, model=MODEL, error_bars=False):
    states = np.where(result.known, result.state, np.nan)
    table = rows[["sensor", "t"]].assign(**dict(zip(model.states, states.T, strict=True)))
    if error_bars:
        std = np.where(result.known, result.std, np.nan)
        table = table.assign(**{f"{name}_std": each for name, each in zip(model.states, std.T, strict=True)})
    return table.assign(status=result.status)


def by_library(rows, model=MODEL, **settings):
    groups = (own for _, own in in_order(rows).groupby("sensor"))
    bars = settings.get("error_bars", False)
    return pd.concat(
        as_table(own, AdaptiveFilter(model, **settings).run(own.y, t=own.t), model, bars) for own in groups
    )


def assert_same(frame, expected):
    """To the last bit, with no row lost or doubled."""
    found = pd.DataFrame(frame.collect(), columns=frame.columns)
    pd.testing.assert_frame_equal(in_order(found), in_order(expected), check_exact=True, check_dtype=False)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def of_children(question):
    """Ask psutil about each process that descends from this one, and still lives."""
    answers = {}
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            answers[child] = getattr(child, question)()
    return answers


class Folders:
    """A query's source, checkpoint and sink."""

    def __init__(self, spark, folder):
        self._spark, self._inbox, self._outbox = spark, folder / "in", str(folder / "out")
        self.checkpoint = str(folder / "checkpoint")
        self._inbox.mkdir()

    def add(self, rows):
        draft = self._inbox.with_name("draft")
        rows.to_parquet(draft, index=False)
        draft.rename(self._inbox / f"{len(list(self._inbox.iterdir()))}.parquet")

    def readings(self):
        return self._spark.readStream.schema(SCHEMA).parquet(str(self._inbox))

    def start(self, result, **trigger):
        writer = result.writeStream.option("checkpointLocation", self.checkpoint)
        return writer.trigger(**trigger or {"availableNow": True}).start(self._outbox, "parquet")

    def run(self, result):
        query = self.start(result)
        assert query.awaitTermination(PATIENCE)
        return query

    def estimates(self):
        return self._spark.read.parquet(self._outbox)

    def filters(self):
        rows = self._spark.read.format("statestore").load(self.checkpoint).collect()
        return {row.key[0].decode(): AdaptiveFilter.from_bytes(row.value.groupState.filter) for row in rows}
