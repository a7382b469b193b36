"""Hundreds of ordinary streams drawn at random, scored for the bad runs as well as the usual one.

python -m benchmarks.gauntlet [--first SEED] [--runs N]
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.ordinary import LENGTH, SENSORS, SIGNALS, draw_stream
from benchmarks.tables import heading, row
from benchmarks.yardsticks import least_errors, rms

RUNS = 2 * len(SIGNALS) * len(SENSORS)
LEARNING = 200  # rows at the start that are not scored
LIVE, STRICT, SMOOTHED = "Live", "Live, all rows", "Smoothed"


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


# Each figure of a table of runs, and how it is printed.
FIGURES = {
    "Error over the sensor's": (lambda runs: geometric_mean(runs.harm), ".2f"),
    "Runs over 1.5 times the sensor's": (lambda runs: (runs.harm > 1.5).mean(), ".1%"),
    "Runs over 5 times": (lambda runs: (runs.harm > 5).mean(), ".1%"),
    "The worst run": (lambda runs: runs.harm.max(), ".2f"),
    "Level, over the best fixed filter's": (lambda runs: geometric_mean(runs.level), ".2f"),
    "Rate, over the best fixed filter's": (lambda runs: geometric_mean(runs.rate.dropna()), ".2f"),
    "Good readings set aside": (lambda runs: runs.aside.mean(), ".2%"),
    "Truth outside the 95% bars": (lambda runs: runs.outside.mean(), ".1%"),
    "Stated error over the true one": (lambda runs: geometric_mean(runs.width), ".2f"),
    "Runs in which some row has no bar": (lambda runs: runs.unstated.mean(), ".1%"),
}


def excused(aside):
    """Mark the first two of each run of readings that were set aside: a live filter cannot yet know what they are."""
    before = np.r_[False, False, aside]
    return aside & ~(before[1:-1] & before[:-2])


def scored_rows(stream, live=None):
    """Return the rows after the start that have a reading, less those that a live result is excused."""
    heard = np.flatnonzero(np.isfinite(stream.y))
    return heard[(heard >= LEARNING) & (live is None or ~excused(live.outliers[heard, 0]))]


def harm(stream, result, rows):
    """Return the level's error in these rows, over the sensor's."""
    return rms((result.state[:, 0] - stream.x)[rows]) / rms((stream.y - stream.x)[scored_rows(stream)])


def score(stream):
    """Return a stream's figures for each way of estimating."""
    every = scored_rows(stream)
    truth = np.column_stack([stream.x] if stream.rate is None else [stream.x, stream.rate])

    def errors(state, rows):
        return state[rows, : truth.shape[1]] - truth[rows]

    raw = abs(stream.y - stream.x)[every]
    good = raw <= np.quantile(raw, 0.95)
    best = least_errors(stream.t, stream.y, stream.model.n, lambda state: rms(errors(state, every)))

    def figures(result, rows):
        error, std = errors(result.state, rows), result.std[rows, 0]
        level, rate, *_ = *rms(error) / best, np.nan
        stated = np.isfinite(std)
        return {
            "harm": harm(stream, result, rows),
            "level": level,
            "rate": rate,
            "aside": np.mean(result.outliers[every, 0] & good),
            "outside": 1 - np.mean(stated & (abs(error[:, 0]) <= 1.96 * std)),
            "width": rms(std[stated]) / rms(error[stated, 0]),
            "unstated": not stated.all(),
        }

    live = stream.follow(error_bars=True)
    return {
        LIVE: figures(live, scored_rows(stream, live)),
        STRICT: figures(live, every),
        SMOOTHED: figures(stream.smooth(), every),
    }


def run(seeds):
    """Return a table of runs, by seed, for each way of estimating."""
    streams = {seed: draw_stream(seed) for seed in seeds}
    scores = {seed: score(stream) for seed, stream in streams.items()}
    tables = {
        way: pd.DataFrame([streams[seed].kinds | scores[seed][way] for seed in seeds], seeds)
        for way in (LIVE, STRICT, SMOOTHED)
    }
    for way, runs in tables.items():  # pandas would leave them out of its means
        if len(lost := runs.index[~np.isfinite(runs.harm + runs.width)]):
            raise ArithmeticError(f"{way}: estimates or error bars are not finite for the seeds {list(lost)}")
    return tables


def overall(tables):
    text = (
        f"{len(tables[LIVE])} streams of {LENGTH:,} rows, scored after the first {LEARNING}. "
        "Errors are RMS, and ratios are geometric means over the runs."
    )
    heading("All runs", text, "Figure", *tables)
    for name, (measure, style) in FIGURES.items():
        row(name, *(format(measure(runs), style) for runs in tables.values()))


def by_kind(tables):
    text = "Error over the sensor's, with the worst run and its seed, and error over the best fixed filter's."
    columns = "Live", "Worst (seed)", "Level", "Rate", "Outside the bars", "Smoothed", "Worst (seed)"
    heading("By kind", text, "Kind", *columns)
    for part in ("signal", "sensor", "clock", "model"):
        for kind, live in tables[LIVE].groupby(part):
            smoothed, rates = tables[SMOOTHED].loc[live.index], live.rate.dropna()
            level, rate = f"{geometric_mean(live.level):.2f}", f"{geometric_mean(rates):.2f}" if len(rates) else ""
            row(f"{part}: {kind}", *harms(live), level, rate, f"{live.outside.mean():.0%}", *harms(smoothed))


def harms(runs):
    return f"{geometric_mean(runs.harm):.2f}", f"{runs.harm.max():.2f} ({runs.harm.idxmax()})"


def main(first=0, runs=RUNS):
    tables = run(range(first, first + runs))
    overall(tables)
    by_kind(tables)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Score the filter on ordinary streams drawn at random.")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--runs", type=int, default=RUNS)
    main(**vars(parser.parse_args()))
