"""The forecasts of libraries that identify plants, on the plants of `benchmarks.identify`, or on files like its own.

They are in no extra: `pip install nfoursid sippy_unipi control sysidentpy`.
"""

import contextlib
import io
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_are

from benchmarks.identify import AHEAD, LAGS, arx, logs, miss, recursion
from benchmarks.tables import heading, row

ORDERS, PAST = range(1, 7), 15


def ahead(A, B, H, K, u, y):
    """Return what the steady predictor of a plant expects `AHEAD` rows after each row."""
    x, states = np.zeros(len(A)), []
    for push, reading in zip(u, y, strict=True):
        states.append(x := A @ x + B[:, 0] * push + K[:, 0] * (reading - H[0] @ x))
    for step in range(1, AHEAD):
        states = np.array(states) @ A.T + np.roll(u, -step)[:, None] @ B.T
    return states @ H[0]


def steady_gain(A, H, Q, R, S):
    P = solve_discrete_are(A.T, H.T, (Q + Q.T) / 2, R, s=S)
    return (A @ P @ H.T + S) / (H @ P @ H.T + R)


def nfoursid(u, y, half):
    """Its plants have a D, so it is given each input a row late: no model here sees that of the row to forecast."""
    from nfoursid.nfoursid import NFourSID

    u = np.r_[u[0], u[:-1]]
    fit = NFourSID(pd.DataFrame({"u": u[:half], "y": y[:half]}), ["y"], ["u"], num_block_rows=PAST)
    fit.subspace_identification()
    for order in ORDERS:
        plant, C = fit.system_identification(rank=order)
        K = steady_gain(plant.a, plant.c, C[1:, 1:], C[:1, :1], C[1:, :1])
        yield ahead(plant.a, plant.b, plant.c, K, u, y - plant.d[0] * u) + plant.d[0] * np.roll(u, -AHEAD)


def sippy(u, y, half):
    from sippy_unipi import system_identification

    for order in ORDERS:
        plant = system_identification(y[:half], u[:half], "PARSIM-K", SS_fixed_order=order, SS_f=PAST, SS_p=PAST)
        yield ahead(plant.A, plant.B, plant.C, plant.K, u, y)


def python_control(u, y, half):
    """It has no model of the noise, so the filter is tried with three levels of it."""
    import control

    pulse = control.markov(y[:half], u[:half], min(half // 5, 200), truncate=True)
    for order in ORDERS:
        plant = control.eigensys_realization(pulse, order)[0]
        for q in (1e-4, 1e-2, 1):
            K = steady_gain(plant.A, plant.C, q * np.eye(order), np.eye(1), np.zeros((order, 1)))
            yield ahead(plant.A, plant.B, plant.C, K, u, y)


def sysidentpy(u, y, half):
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    form = {"ylag": 12, "xlag": LAGS, "basis_function": Polynomial(degree=1), "estimator": LeastSquares()}
    fit = FROLS(order_selection=True, n_info_values=25, info_criteria="bic", **form)
    fit.fit(X=u[:half, None], y=y[:half, None])
    weights = np.zeros((3, LAGS + 1))  # of 1, y and u, by lag
    weights[np.divmod(fit.final_model[:, 0], 1000)] = fit.theta[:, 0]
    yield recursion(u, y, weights[0, 0], weights[1, 1:], weights[2, 1:])


def ratios(u, y):
    half = len(y) // 2
    u, y = ((each - each[:half].mean()) / each[:half].std() for each in (u, y))
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        peers = nfoursid, sippy, python_control, sysidentpy
        found = [np.nanmin([miss(each, y) for each in peer(u, y, half)]) for peer in peers]
    return np.array(found) / min(miss(arx(u, y, order), y) for order in range(1, 9))


if __name__ == "__main__":
    text = "The same ratio. The means are removed for them, and all but SysIdentPy get their best order in hindsight."
    heading("Libraries", text, "Plant", "NFourSID", "SIPPY, PARSIM-K", "python-control, ERA", "SysIdentPy, FROLS")
    for name, runs in logs(sys.argv[1:]).items():
        row(name, *(f"{each:.2f}" for each in np.median([ratios(*run) for run in runs], axis=0)))
