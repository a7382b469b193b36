"""Forecasts of identified models, beside ARX models and statsmodels, and the cost of a long log.

`python -m benchmarks.identify FILE ...` scores logs of your own instead: CSV with the columns u and y.
"""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import cont2discrete, lfilter
from statsmodels.tsa.ardl import ardl_select_order
from statsmodels.tsa.statespace.sarimax import SARIMAX

from benchmarks.tables import heading, row
from benchmarks.yardsticks import rms
from streamkf import AdaptiveFilter, Model, choose_model

AHEAD, ROWS, SEEDS = 10, 3000, 3
LAGS = 30  # of the input, that statsmodels may use


def steps(rng, hold, rows=ROWS):
    return np.repeat(rng.uniform(0, 1, rows // hold + 1), hold)[:rows]


def response(numerator, denominator, u, delay=0):
    b, a, _ = cont2discrete((numerator, denominator), 1.0)
    return lfilter(np.r_[np.zeros(delay), b[0]], a, u)


def heater(rng, rows=ROWS):
    u = 100 * steps(rng, 150, rows)
    y = 20 + response([0.6], [3000, 170, 1], u, 12) + np.cumsum(0.01 * rng.normal(size=rows))
    return u, (4 * rng.normal(y, 0.15)).round() / 4


def shaft(rng):
    u = steps(rng, 8)
    return u, rng.normal(response([0.1], [1, 0.03, 0.1], u + 0.05 * rng.normal(size=ROWS)), 0.1)


def level(rng):
    """It integrates, and a controller holds it near a set point that moves."""
    u, y, x, wanted = np.zeros(ROWS), np.zeros(ROWS), 0.0, steps(rng, 120)
    for k, leak in enumerate(lfilter([0.01], [1, -0.95], rng.normal(size=ROWS))):
        y[k] = rng.normal(x, 0.02)
        u[k] = 2 * (wanted[k] - y[k])
        x += 0.05 * (u[max(k - 3, 0)] + leak)
    return u + 3, y + 7


def tanks(rng):
    """One drains into another, by Torricelli's law."""
    u, y, upper, lower = 0.5 + steps(rng, 40), np.zeros(ROWS), 1.0, 1.0
    for k in range(ROWS):
        y[k] = rng.normal(lower, 0.01)
        upper, lower = upper + 0.08 * (u[k] - upper**0.5), lower + 0.08 * (upper**0.5 - lower**0.5)
    return u, y


def autoregression(rng):
    """An ARX model is exactly right for it."""
    u = steps(rng, 5)
    return u, lfilter([1], [1, -1.5, 0.7], lfilter([0, 1, 0.5], 1, u) + 0.1 * rng.normal(size=ROWS))


def hum(rng):
    """A lag, read beside a vibration that the input does not cause."""
    u, shaking = steps(rng, 40), response([0.25], [1, 0.005, 0.25], 0.05 * rng.normal(size=ROWS))
    return u, rng.normal(response([2], [15, 1], u) + shaking, 0.02)


def knocked(rng):
    """The same, but the vibration comes from rare knocks, which look like wild readings at first."""
    u, knocks = steps(rng, 40), rng.normal(size=ROWS) * (rng.random(ROWS) < 0.01)
    return u, rng.normal(response([2], [15, 1], u) + response([0.25], [1, 0.02, 0.25], knocks), 0.002)


PLANTS = {
    "a heater with a dead time, drifting": heater,
    "a ringing shaft": shaft,
    "a level in a closed loop": level,
    "two tanks, not linear": tanks,
    "a lag beside a vibration": hum,
    "a lag beside a part that is knocked": knocked,
    "an ARX process": autoregression,
}


def past(x, lags):
    return np.column_stack([x[np.maximum(np.arange(len(x)) - lag, 0)] for lag in lags] or [np.empty((len(x), 0))])


def recursion(u, y, constant, own, others):
    """Return what an ARX model, with weights for the lags 1, 2, ..., expects `AHEAD` rows after each row."""
    pushes, recent = constant + past(u, range(1, len(others) + 1)) @ others, past(y, range(max(len(own), 1)))
    for step in range(1, AHEAD + 1):
        recent = np.column_stack([recent[:, : len(own)] @ own + np.roll(pushes, -step), recent[:, :-1]])
    return recent[:, 0]


def arx(u, y, order):
    known = np.column_stack([np.ones(len(y)), past(y, range(1, order + 1)), past(u, range(1, order + 1))])
    weights = np.linalg.lstsq(known[order : len(y) // 2], y[order : len(y) // 2])[0]
    return recursion(u, y, weights[0], *np.split(weights[1:], 2))


def ardl(u, y):
    half = len(y) // 2
    chosen = ardl_select_order(y[:half], 12, u[:half, None], LAGS, causal=True).model
    weights = chosen.fit().params
    return recursion(u, y, weights[0], *np.split(weights[1:], [len(chosen.ar_lags or ())]))


def sarimax(u, y):
    half, inputs = len(y) // 2, past(u, range(1, LAGS + 1))
    fits = (SARIMAX(y[:half], inputs[:half], order=(2, d, 1)).fit(disp=False, cov_type="none") for d in (0, 1))
    whole = min(fits, key=lambda fit: fit.bic).apply(y, inputs).filter_results
    ahead = whole.design[0, :, 0] @ np.linalg.matrix_power(whole.transition[..., 0], AHEAD)
    return ahead @ whole.filtered_state + np.roll(whole.obs_intercept[0], -AHEAD)


def live(model, u, y):
    state = AdaptiveFilter(model).run(y, u if model.p else None).state
    for step in range(AHEAD):
        state = state @ model.A.T + (np.roll(u, -step)[:, None] @ model.B.T if model.p else 0)
    return state @ model.H[0]


def miss(forecast, y):
    return rms(forecast[len(y) // 2 : -AHEAD] - y[len(y) // 2 + AHEAD :])


def ratios(u, y):
    half = len(y) // 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours, preset = (
            live(model, u, y) for model in (Model.identify(y[:half], u[:half]), choose_model(y[:half]).model)
        )
        found = [miss(each, y) for each in (ours, ardl(u, y), sarimax(u, y), preset)]
    return np.array(found) / min(miss(arx(u, y, order), y) for order in range(1, 9))


def forecasts(logs):
    text = (
        f"RMS error of forecasts {AHEAD} rows ahead, over that of the least-squares ARX model whose order, up to 8,\n"
        "is best in hindsight. All learn from the first half of a log, and forecast the second. The best is bold.\n"
        f"ARDL and SARIMAX are statsmodels', with up to {LAGS} past inputs, and their form chosen by BIC."
    )
    heading("Forecasts", text, "Plant", "`Model.identify`", "ARDL", "SARIMAX", "`choose_model`")
    for name, runs in logs.items():
        found = np.median([ratios(*run) for run in runs], axis=0)
        row(name, *(f"**{each:.2f}**" if each == found.min() <= 1 else f"{each:.2f}" for each in found))


def cost(sizes=(1000, 10_000, 100_000, 1_000_000)):
    heading("Cost", "`Model.identify` on the heater, with its trial.", "Rows", "Time", "Peak memory")
    for rows in sizes:
        u, y = heater(np.random.default_rng(0), rows)
        start = time.perf_counter()
        Model.identify(y, u)
        took = time.perf_counter() - start
        tracemalloc.start()
        Model.identify(y, u)
        row(f"{rows:,}", f"{took:.1f} s", f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB")
        tracemalloc.stop()


def logs(paths=()):
    tables = {Path(path).stem: np.genfromtxt(path, delimiter=",", names=True) for path in paths}
    own = {name: [(table["u"], table["y"])] for name, table in tables.items()}
    return own or {name: [make(np.random.default_rng(seed)) for seed in range(SEEDS)] for name, make in PLANTS.items()}


def main():
    forecasts(logs())
    cost()


if __name__ == "__main__":
    forecasts(logs(sys.argv[1:])) if sys.argv[1:] else main()
