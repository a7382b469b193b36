"""Simulated sensors whose truth is known, and the Kalman filter that is told it.

    x(t+1) = A x(t) + B u(t) + N(0, Q)        y(t) = H x(t) + N(0, R)

>>> from streamkf import Model
>>> run = simulate(Model.random_walk(), Q=0.1, R=1.0, samples=2000, seed=0, lost_rows=0.1)
>>> best = reference_filter(run)
>>> bool(np.mean((best.state - run.x) ** 2) < 0.4)
True
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamkf.arguments import Seed, as_drive, as_generator, as_noise, as_rows, as_state, as_state_cov
from streamkf.core.arrays import Array, as_count, as_floats
from streamkf.core.riccati import steady_covariance
from streamkf.errors import InputError
from streamkf.model import Model

__all__ = ["Reference", "Run", "reference_filter", "simulate", "simulate_trials"]

SPIKE_SIZE = 100  # in deviations of the best filter's innovation: wrong beyond any doubt


@dataclass(frozen=True, eq=False)
class Run:
    """One simulated stream of N samples, and all that made it."""

    model: Model
    Q: Array
    R: Array
    x: Array
    """The true states, (N, n)."""
    y: Array
    """What the sensor sent, (N, m): NaN where it was lost, spikes included."""
    u: Array | None
    """The inputs, (N, p), if any were given."""
    spiked: NDArray[np.bool_]
    """The cells of y that are spikes, (N, m)."""
    q_scale: Array
    """The factor on Q in the step after each sample, (N,)."""
    r_scale: Array
    """The factor on R at each sample, (N,)."""


class Reference(NamedTuple):
    """The best possible estimates, each (N, n): x(t|t) and x(t|t-1)."""

    state: Array
    predicted: Array


def simulate(
    model: Model,
    Q: ArrayLike,
    R: ArrayLike,
    samples: int,
    *,
    seed: Seed = None,
    x0: ArrayLike | None = None,
    u: ArrayLike | None = None,
    q_scale: ArrayLike = 1.0,
    r_scale: ArrayLike = 1.0,
    lost_rows: ArrayLike = 0.0,
    lost_cells: ArrayLike = 0.0,
    spikes: ArrayLike = 0.0,
) -> Run:
    """Simulate one stream from the state `x0` (zero by default), with the inputs `u` (none by default).

    `q_scale` and `r_scale` multiply Q and R. `lost_rows` is the chance that a sample is lost. Each is a number, or
    one for each sample. `lost_cells` and `spikes` are the chances that one channel of a sample is lost, or is off by
    100 innovation deviations: a number, or anything that broadcasts to (samples, m). A mask is a chance of 0 or 1.
    A seed gives the same states and sensor noise whatever is lost or spiked.
    """
    N, m = as_count("samples", samples), model.m
    Q, R = as_noise(model, Q, R)
    q, r = _spread("q_scale", q_scale, (N,)), _spread("r_scale", r_scale, (N,))
    row_loss, cell_loss = _spread("lost_rows", lost_rows, (N,), 1), _spread("lost_cells", lost_cells, (N, m), 1)
    spike_chance = _spread("spikes", spikes, (N, m), 1)
    drive = as_drive(model, "u", u, N)
    u = None if u is None else as_rows("u", u, model.p)
    start, rng = as_state(model, "x0", x0), as_generator(seed)

    pushes = _normal(rng, Q, N) * np.sqrt(q)[:, None] + drive
    x = _roll_out(model.A, start, pushes)
    y = x @ model.H.T + _normal(rng, R, N) * np.sqrt(r)[:, None]
    lost = (rng.random(N) < row_loss)[:, None] | (rng.random((N, m)) < cell_loss)
    spiked = (rng.random((N, m)) < spike_chance) & ~lost
    if spiked.any():
        S = model.H @ steady_covariance(model.A, model.H, Q, R) @ model.H.T + R
        y += spiked * rng.choice([-SPIKE_SIZE, SPIKE_SIZE], (N, m)) * np.sqrt(np.diag(S))
    y[lost] = np.nan
    return Run(model, Q, R, x, y, u, spiked, q, r)


def simulate_trials(
    model: Model,
    Q: ArrayLike,
    R: ArrayLike,
    trials: int,
    samples: int,
    *,
    seed: Seed = None,
    x0: ArrayLike | None = None,
    P0: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Simulate independent trajectories from x(0) ~ N(x0, P0), both zero by default, with no inputs.

    Return the states, (trials, samples, n), and the measurements, (trials, samples, m).
    """
    M, N = as_count("trials", trials), as_count("samples", samples)
    Q, R = as_noise(model, Q, R)
    mean, spread, rng = as_state(model, "x0", x0), as_state_cov(model, P0), as_generator(seed)
    x = _roll_out(model.A, mean + _normal(rng, spread, M), _normal(rng, Q, N, M))
    y = x @ model.H.T + _normal(rng, R, N, M)
    return x.swapaxes(0, 1), y.swapaxes(0, 1)


def reference_filter(run: Run, P0: ArrayLike | None = None) -> Reference:
    """Run the Kalman filter that knows Q, R, every change of them, every spike, and the first state.

    `P0` makes it doubt that first state: it is the covariance that the filter starts from.
    """
    A, H = run.model.A, run.model.H
    x, P = run.x[0], as_state_cov(run.model, P0)
    state, predicted = np.empty_like(run.x), np.empty_like(run.x)
    drive, usable = as_drive(run.model, "u", run.u, len(run.y)), ~np.isnan(run.y) & ~run.spiked
    for t, seen in enumerate(usable):
        predicted[t] = x
        if seen.any():
            H_o, R_o = H[seen], run.r_scale[t] * run.R[seen][:, seen]
            K = _solve(H_o @ P @ H_o.T + R_o, H_o @ P).T
            kept = np.eye(len(A)) - K @ H_o
            x, P = x + K @ (run.y[t, seen] - H_o @ x), kept @ P @ kept.T + K @ R_o @ K.T
        state[t] = x
        x, P = A @ x + drive[t], A @ P @ A.T + run.q_scale[t] * run.Q
    return Reference(state, predicted)


def _solve(F: Array, right: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(F, right), float)
    except np.linalg.LinAlgError:  # a noiseless sensor of something already known exactly
        return np.asarray(np.linalg.pinv(F, hermitian=True) @ right, float)


def _roll_out(A: Array, start: Array, pushes: Array) -> Array:
    """Return x(0) = start, x(t+1) = A x(t) + pushes(t), with time on the first axis."""
    x = np.empty_like(pushes)
    x[0] = start
    for t in range(len(x) - 1):
        x[t + 1] = x[t] @ A.T + pushes[t]
    return x


def _normal(rng: np.random.Generator, covariance: Array, *shape: int) -> Array:
    """Draw by the symmetric root of the correlations, which is unique, and allows any units and any rank."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    unit = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    values[values < len(values) * np.finfo(float).eps * values[-1]] = 0.0
    root: Array = (vectors * np.sqrt(values)) @ vectors.T * scale
    return rng.standard_normal((*shape, len(root))) @ root


def _spread(name: str, value: ArrayLike, shape: tuple[int, ...], most: float = np.inf) -> Array:
    """Return finite numbers from 0 to `most`, one for each cell of `shape`."""
    given = as_floats(name, value)
    if (wrong := given[~(np.isfinite(given) & (given >= 0) & (given <= most))]).size:
        raise InputError(f"{name} must be finite and from 0 to {most}, got {wrong[0]}")
    try:
        return np.broadcast_to(given, shape).copy()
    except ValueError:
        raise InputError(f"{name} must be a number or have shape {shape}, got {given.shape}") from None
