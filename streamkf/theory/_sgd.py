"""The paper's algorithm: stochastic gradient descent on batches of independent trajectories."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamkf.arguments import Seed, as_drive, as_generator, as_rows, as_state
from streamkf.core.arrays import Array, as_count
from streamkf.errors import InputError
from streamkf.model import Model
from streamkf.theory._cost import kalman_gain, observability_gramian
from streamkf.theory._sampled import adjoint_pass, innovations
from streamkf.theory._steps import Descent, Proposer, StepRule, descend, proposer

FIRST_STEP = 0.2  # of the inverse curvature: short enough that the noise of a batch does not reach the guard
POWER_MEMORY = 0.9  # the errors' size is averaged over about ten batches

Trials = Sequence[ArrayLike] | Array
Batch = tuple[Array, Array]  # y, (N, M, m), and what else drives the filter, (N, M, n)


def sgd(
    model: Model,
    trials: Trials | Callable[[int], Trials],
    gain: ArrayLike | None = None,
    *,
    batch: int = 20,
    steps: int = 2000,
    step: StepRule | None = None,
    counted: int = 1,
    x0: ArrayLike | None = None,
    u: Trials | None = None,
    seed: Seed = 0,
) -> Descent:
    """L ← L - η mean(∇ ‖y(T) - H x̂(T)‖²), over `batch` trajectories a step, keeping L stable. Q and R are not needed.

    `trials` is either of:

    - Recorded trials of any lengths, each with rows y(0) to y(T). Batches go through them again and again, in an
      order shuffled by `seed`. `u` has each trial's inputs, if the model has any.
    - The paper's oracle: a function from M to that many fresh trials.

    `gain` is where to start; by default, the Kalman gain for Q = I and R = I. Every trial is filtered from
    x̂(0) = `x0`, zero by default. The paper scores only a trial's last error; `counted` scores that many of the last.

    `step` is η, a River scheduler or a River optimizer. A good η depends on the units of y, so by default it starts
    at a fifth of 1 / (2 λmax(Y) mean ‖e‖²), which bounds the inverse curvature, and falls evenly to zero.

    >>> from streamkf.simulation import simulate_trials
    >>> level = Model.random_walk()
    >>> _, recorded = simulate_trials(level, Q=1.0, R=2.0, trials=500, samples=40, seed=0)
    >>> sgd(level, recorded, steps=200, counted=20).gain.round(1).tolist()
    [[0.5]]
    """
    batch, counted, start = as_count("batch", batch), as_count("counted", counted), as_state(model, "x0", x0)
    if not callable(trials):
        batches = _shuffled(_stack(model, trials, u, start, counted), batch, as_generator(seed))
    elif u is None:
        batches = (_stack(model, trials(batch), None, start, counted) for _ in itertools.count())
    else:
        raise InputError("u must be None when trials is a function: inputs go with recorded trials")

    def measure(L: Array) -> tuple[Array, float]:
        """Return the next batch's mean gradient and mean squared error."""
        e = innovations(model, L, *next(batches), np.zeros(model.n))
        gradient = adjoint_pass(model, L, e, np.eye(model.m), counted) / counted
        return gradient, float(np.mean(e[-counted:] ** 2)) * model.m

    propose = _scaled_step(model, measure, steps) if step is None else proposer(step, lambda L: measure(L)[0])
    first = kalman_gain(model, np.eye(model.n), np.eye(model.m)) if gain is None else gain
    return descend(model, first, propose, steps)


def _scaled_step(model: Model, measure: Callable[[Array], tuple[Array, float]], steps: int) -> Proposer:
    """Near the optimum the Hessian of J is 2 Y ⊗ cov(e). Both can be had without Q and R."""
    power = 0.0

    def propose(k: int, L: Array) -> Array:
        nonlocal power
        gradient, seen = measure(L)
        if np.isfinite(seen):
            power = POWER_MEMORY * power + (1 - POWER_MEMORY) * seen if power else seen
        curvature = 2 * float(np.linalg.eigvalsh(observability_gramian(model, L))[-1]) * power
        return L - FIRST_STEP * (1 - k / steps) * gradient / (curvature or 1.0)

    return propose


def _stack(model: Model, trials: Trials, u: Trials | None, x0: Array, counted: int) -> Batch:
    """Line trials up by their ends, behind zeros.

    A filter at rest stays at rest on zeros, so they change no gradient. The last of them kicks it to x0.
    """
    ys = [as_rows(f"trials[{i}]", y, model.m) for i, y in enumerate(_listed("trials", trials))]
    us = [None] * len(ys) if u is None else _listed("u", u)
    if len(us) != len(ys):
        raise InputError(f"u must have inputs for each of the {len(ys)} trials, got {len(us)}")
    N = 1 + max(map(len, ys))
    y, drive = np.zeros((N, len(ys), model.m)), np.zeros((N, len(ys), model.n))
    for i, rows in enumerate(ys):
        if len(rows) <= counted:
            raise InputError(f"trials[{i}] must have more rows than the {counted} that count, got {len(rows)}")
        first = N - len(rows)
        y[first:, i], drive[first - 1, i] = rows, x0
        if u is not None:
            drive[first:, i] = as_drive(model, f"u[{i}]", us[i], len(rows))
    return y, drive


def _listed(name: str, trials: Iterable[ArrayLike]) -> list[ArrayLike]:
    if not np.iterable(trials) or not (listed := list(trials)):
        raise InputError(f"{name} must be one or more trials, each with one row a sample, got {trials!r}")
    return listed


def _shuffled(recorded: Batch, batch: int, rng: np.random.Generator) -> Iterator[Batch]:
    """Yield full batches for ever, using each trial once before any is used again."""
    y, drive = recorded
    queue = np.empty(0, int)
    while True:
        while len(queue) < batch:
            queue = np.concatenate([queue, rng.permutation(y.shape[1])])
        chosen, queue = queue[:batch], queue[batch:]
        yield y[:, chosen], drive[:, chosen]
