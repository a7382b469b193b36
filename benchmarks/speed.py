"""The library's speed with learning on, beside filters that learn nothing."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numba
import numpy as np
from filterpy.kalman import KalmanFilter as FilterPy
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

from benchmarks import yardsticks
from benchmarks.cases import CV, CV3, case
from benchmarks.gauntlet import RUNS
from benchmarks.ordinary import LENGTH, draw_stream
from benchmarks.peers import imm_bank
from benchmarks.scenes import manoeuvring, tracked
from benchmarks.service_rig import print_table
from benchmarks.yardsticks import integrators
from streamkf import AdaptiveFilter, Model, smooth

SAMPLES, STEPS = 200_000, 20_000
TRACKER = Model.constant_velocity(0.1)
ROUNDS = 5  # the contestants take turns, and each gives its best


def dense(n, m):
    """A random stable system in which every state drives every other, so that it has no independent blocks."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, n))
    return case(0.95 * A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(m, n)), 0.1 * np.eye(n), np.eye(m))


SHAPES = {"(2, 1)": CV, "(6, 3)": CV3, "(6, 3) dense": dense(6, 3), "(20, 8) dense": dense(20, 8)}


def race(count, *contestants, rounds=ROUNDS):
    """Return each one's best time, in µs for one of `count`. A contestant prepares, and returns what is timed."""
    best = np.full(len(contestants), np.inf)
    for _ in range(rounds):
        for k, prepare in enumerate(contestants):
            work, start = prepare(), time.perf_counter()
            work()
            best[k] = min(best[k], time.perf_counter() - start)
    return best / count * 1e6


def readings(each, length=SAMPLES, **changes):
    return replace(each, length=length, **changes).simulate(0).y


def ours(each, y):
    f = AdaptiveFilter(each.model)
    return lambda: f.run(y)


def statsmodels(each, y):
    A, H = each.model.A.copy(), each.model.H.copy()
    peer = KalmanFilter(len(H), len(A), transition=A, design=H, selection=np.eye(len(A)), state_cov=each.Q)
    peer.bind(y)
    peer["obs_cov"] = each.R
    peer.initialize_known(np.zeros(len(A)), np.eye(len(A)))
    return peer


@numba.njit(fastmath={"contract"})
def fixed_gain(A, H, K, y):
    """The least that any filter must do."""
    (m, n), states = H.shape, np.empty((len(y), len(A)))
    x, e = np.zeros(n), np.zeros(m)
    for t in range(len(y)):
        for j in range(m):
            total = y[t, j]
            for i in range(n):
                total -= H[j, i] * x[i]
            e[j] = total
        for i in range(n):
            total = x[i]
            for j in range(m):
                total += K[i, j] * e[j]
            states[t, i] = total
        for i in range(n):
            total = 0.0
            for k in range(n):
                total += A[i, k] * states[t, k]
            x[i] = total
    return states


def told(y, A, Q, r, kind=KalmanFilter):
    """statsmodels for a tracker whose A and Q are given for each interval, or once for all."""
    peer = kind(1, 2, design=[[1.0, 0.0]], selection=np.eye(2), obs_cov=[[r]])
    peer.bind(y[:, None].copy())
    peer["transition"], peer["state_cov"] = (np.asfortranarray(np.moveaxis(each, 0, -1)) for each in (A, Q))
    peer.initialize_known(np.zeros(2), 1e4 * np.eye(2))
    return peer


def slower(what, mine, peer, name):
    return what, f"{mine:.3g} µs", f"{peer:.3g} µs, {name}", f"{mine / peer:.1f} times slower"


def faster(what, mine, peer, name):
    return what, f"{mine:.3g} µs", f"{peer:.3g} µs, {name}", f"{peer / mine:.1f} times faster"


def runs(shape, each):
    y, model, rounds = readings(each), each.model, ROUNDS if each.model.n <= 6 else 2
    K = AdaptiveFilter(model).filter_gain
    mine, full, lean, floor = race(
        SAMPLES,
        lambda: ours(each, y),
        lambda: statsmodels(each, y).filter,
        lambda: statsmodels(each, y).loglike,
        lambda: lambda: fixed_gain(model.A, model.H, K, y),
        rounds=rounds,
    )
    yield faster(f"`run`, {shape}", mine, full, "statsmodels `filter`")
    yield faster("", mine, lean, "statsmodels `loglike`")
    yield slower("", mine, floor, "a fixed-gain loop")
    y = readings(each, lost_rows=0.3)
    mine, full = race(SAMPLES, lambda: ours(each, y), lambda: statsmodels(each, y).filter, rounds=rounds)
    yield faster(f"`run`, 30% missing, {shape}", mine, full, "statsmodels `filter`")


def steps(shape, each):
    rows = list(readings(each, STEPS))

    def mine():
        f = AdaptiveFilter(each.model)

        def work():
            for y in rows:
                _ = f.step(y).state

        return work

    def filterpy():
        f = FilterPy(each.model.n, each.model.m)
        f.F, f.H, f.Q, f.R = each.model.A, each.model.H, each.Q, each.R

        def work():
            for y in rows:
                f.predict()
                f.update(y)

        return work

    yield faster(f"`step`, {shape}", *race(STEPS, mine, filterpy), "filterpy")


def worst_step(shape, each):
    """The same steps are timed in every round, so each one's best time leaves out the operating system's pauses."""
    rows = list(readings(each, STEPS, r_after=100, lost_cells=0.05, spikes=0.002))
    times = np.empty((ROUNDS, STEPS))
    for taken in times:
        f = AdaptiveFilter(each.model)
        for k, y in enumerate(rows):
            start = time.perf_counter()
            f.step(y)
            taken[k] = 1e6 * (time.perf_counter() - start)
    typical, worst = np.median(times), times.min(axis=0).max()
    what = f"worst `step`, with gaps and a change, {shape}"
    ours = f"{worst:.0f} µs ({times.max():.0f} with pauses)"
    return what, ours, f"{typical:.2g} µs, the median", f"{worst / typical:.0f} times as long"


def uneven():
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.05, 0.15, SAMPLES))
    x, A, Q = tracked(rng, t)
    y = rng.normal(x[:, 0], 0.1)
    times = race(SAMPLES, lambda: partial(AdaptiveFilter(TRACKER).run, y, t=t), lambda: told(y, A, Q, 0.01).filter)
    yield faster("`run`, uneven times, (2, 1)", *times, "statsmodels `filter`, its matrices already built")


def manoeuvres():
    y, (A, Q) = manoeuvring(np.random.default_rng(0), SAMPLES).y, integrators(2, np.arange(2) / 10, 0.01)
    mine, peer = race(
        SAMPLES, lambda: partial(AdaptiveFilter(TRACKER).run, y), lambda: told(y, A[:1], 1e3 * Q[:1], 1.0).filter
    )
    yield faster("`run`, manoeuvres, (2, 1)", mine, peer, "statsmodels `filter`")
    run = SimpleNamespace(model=TRACKER, y=y[:2000, None], u=None, x=np.zeros((2000, 2)), Q=Q[0], R=np.eye(1))
    (imm,) = race(2000, lambda: partial(imm_bank, run, 0.01, [(1, 1), (1e4, 1)]), rounds=2)
    yield faster("", mine, imm, "filterpy's IMM of two filters")


def ordinary_streams(count=RUNS):
    """Each stream is short, so its start counts. Neither side's building is timed."""
    streams = [draw_stream(seed) for seed in range(count)]

    def system(stream):
        n = stream.model.n
        A, Q = integrators(n, stream.t / stream.model.dt, 0.01)
        return (*((A[0], Q[0]) if stream.stamps is None else (A, Q)), np.eye(1, n), 1.0)

    def mine():
        filters = [AdaptiveFilter(each.model, **each.settings) for each in streams]
        return lambda: [len(f.run(each.y, t=each.stamps).state) for f, each in zip(filters, streams, strict=True)]

    def peer():
        filters = [yardsticks.told(each.y, *matrices) for each, matrices in zip(streams, systems, strict=True)]
        for f in filters:
            f.tolerance = KalmanFilter(1, 1).tolerance  # its default, at which it may settle on a constant gain
        return lambda: [f.filter().nobs for f in filters]

    systems = [system(each) for each in streams]
    times = race(count * LENGTH, mine, peer, rounds=3)
    yield faster(f"`run`, the gauntlet's {count} streams together", *times, "statsmodels `filter`")


def smoothing():
    rng = np.random.default_rng(0)
    x, A, Q = tracked(rng, np.arange(SAMPLES) / 10)
    y = rng.normal(x[:, 0], 0.1)

    def peer(**outputs):
        return partial(told(y, A[:1], Q[:1], 0.01, KalmanSmoother).smooth, **outputs)

    lean = partial(peer, smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
    mine, full, lean = race(SAMPLES, lambda: partial(smooth, TRACKER, y), peer, lean)
    yield faster("`smooth`, with its learning, (2, 1)", mine, full, "statsmodels `smooth`, told the noise")
    yield faster("", mine, lean, "the same, for states and variances only")


def many_axes(axes=50, length=1000):
    """Building the filters is timed too."""
    y = np.cumsum(np.random.default_rng(0).normal(size=(length, axes)), axis=0)
    columns, wide = y.T.copy(), Model.constant_velocity(0.1, axes)
    times = race(
        length,
        lambda: lambda: AdaptiveFilter(wide).run(y),
        lambda: lambda: [AdaptiveFilter(TRACKER).run(column) for column in columns],
    )
    yield slower(f"`run`, {axes} axes in one model, first {length:,} samples", *times, f"{axes} filters")


def two_cores():
    y = readings(CV3, lost_rows=0.3)
    with ThreadPoolExecutor(2) as pool:
        both, turns = race(
            2 * SAMPLES,
            lambda: lambda: list(pool.map(lambda work: work(), [ours(CV3, y), ours(CV3, y)])),
            lambda: lambda: [ours(CV3, y)(), ours(CV3, y)()],
        )
    return faster("two filters on two threads", both, turns, "on one")


def growth():
    for n in (2, 4, 8, 16, 32):
        each = dense(n, 2)
        y = readings(each, SAMPLES // 4)
        times = race(len(y), lambda: ours(each, y), lambda: statsmodels(each, y).filter, rounds=2)  # noqa: B023
        yield faster(f"`run`, 50,000 samples, ({n}, 2) dense", *times, "statsmodels `filter`")


def main():
    rows = []
    for measure in (runs, steps):
        for shape, each in SHAPES.items():
            rows += measure(shape, each)
    rows += [*uneven(), *manoeuvres(), *ordinary_streams(), *smoothing(), *many_axes()]
    print_table([*rows, *(worst_step(*item) for item in SHAPES.items()), two_cores(), *growth()])
