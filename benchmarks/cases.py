"""The simulated cases on which accuracy is judged, and the oracle that they are judged against.

A case's figure is the mean, over the states, of an estimator's mean squared error divided by the oracle's: 1.00 is
perfect. The oracle is statsmodels' Kalman filter, told Q, R, the time of every change and which samples are spikes.

    case = GROUPS["gaps"]["velocity, 30% lost"]
    run = case.simulate(seed=0)
    case.error_ratio(run, AdaptiveFilter(case.model).run(run.y, run.u))
"""

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from streamkf import Model, theory
from streamkf.simulation import Reference, simulate

eye = np.eye
LIMIT_BAR = 3  # on the median of `Case.efficiency`


@dataclass(frozen=True, eq=False)
class Case:
    model: Model
    Q: np.ndarray
    R: np.ndarray
    length: int = 10_000
    scored: tuple[int, int] = (5_000, 10_000)
    median_bar: float = 1.03  # over nine seeds
    worst_bar: float = 1.20
    estimate: str = "state"  # or "predicted", where x(t|t) cannot be identified
    q_after: float = 1.0  # the factor on Q from the middle of the stream on
    r_after: float = 1.0
    gradual: bool = False  # spread that change over the whole stream
    lost_rows: float = 0.0
    lost_cells: float = 0.0
    first_channel_every: int = 1
    outage: tuple[int, int] = (0, 0)
    spikes: float = 0.0
    offset: float = 0.0  # where the first state starts

    def simulate(self, seed):
        """Return a `Run`. A model with inputs gets white ones."""
        model, rng, t = self.model, np.random.default_rng(seed), np.arange(self.length)
        progress = t / self.length if self.gradual else 1.0 * (t >= self.length // 2)
        lost = np.full((self.length, model.m), self.lost_cells)
        lost[t % self.first_channel_every != 0, 0] = lost[slice(*self.outage)] = 1
        return simulate(
            model,
            self.Q,
            self.R,
            self.length,
            seed=rng,
            x0=self.offset * eye(model.n)[0],
            u=rng.normal(size=(self.length, model.p)) if model.p else None,
            q_scale=self.q_after**progress,
            r_scale=self.r_after**progress,
            lost_rows=self.lost_rows,
            lost_cells=lost,
            spikes=self.spikes,
        )

    def best_covariance(self):
        """The Kalman filter's steady P, before any change."""
        return theory.error_covariance(self.model, theory.kalman_gain(self.model, self.Q, self.R), self.Q, self.R)

    def oracle(self, run):
        """The same as `streamkf.simulation.reference_filter`, but compiled, and written by others."""
        y, Q, R = np.where(run.spiked, np.nan, run.y), run.Q[..., None] * run.q_scale, run.R[..., None] * run.r_scale
        return kalman_filter(self.model, y, run.u, Q, R, run.x[0], self.best_covariance())

    def error_ratio(self, run, estimates):
        """Score anything that has `state` and `predicted`."""
        ours, best = (
            np.mean((run.x - getattr(result, self.estimate))[slice(*self.scored)] ** 2, axis=0)
            for result in (estimates, self.oracle(run))
        )
        return float(np.mean(ours / best))

    def efficiency(self, gain):
        """A final gain's excess innovation variance, over the statistical limit n m / N."""
        H, P = self.model.H, self.best_covariance()
        X = theory.error_covariance(self.model, gain, self.Q, self.R)
        return float(np.trace(np.linalg.solve(H @ P @ H.T + self.R, H @ (X - P) @ H.T))) * self.length / gain.size


def kalman_filter(model, y, u, Q, R, x0, P0):
    """Run statsmodels' filter. Q and R may have time as a last axis."""
    peer = KalmanFilter(model.m, model.n, tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    peer["transition"], peer["design"], peer["selection"] = model.A.copy(), model.H.copy(), eye(model.n)
    peer["state_cov"], peer["obs_cov"] = Q, R
    if u is not None:
        peer["state_intercept"] = model.B @ u.T
    peer.initialize_known(x0, P0)
    result = peer.filter()
    return Reference(result.filtered_state.T, result.predicted_state.T[:-1])


def case(A, H, Q, R, B=None, **options):
    return Case(Model(A, H, B), np.array(Q, float, ndmin=2), np.array(R, float, ndmin=2), **options)


def within(base, median_bar, worst_bar, **changes):
    return replace(base, median_bar=median_bar, worst_bar=worst_bar, **changes)


def outer(G):
    G = np.array(G, float).reshape(len(G), -1)
    return G @ G.T


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def velocity(dt, q, R):
    """Constant velocity under white acceleration, one axis for each entry of q."""
    axes, noise = eye(len(q)), [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]
    return case(np.kron(axes, [[1, dt], [0, 1]]), np.kron(axes, [[1, 0]]), np.kron(np.diag(q), noise), R)


SPRING = case(rotation(0.1), [1, 0], 0.1 * eye(2), 0.1)
AUTHORS = case(rotation(0.1), [1, 0], [[0.01125, 0.009], [0.009, 0.01125]], 0.1)
LEVEL = case(1, 1, 0.1, 1)
CV = velocity(0.1, [1], 1)
CV3 = velocity(0.1, [1, 4, 0.01], [[1, 0.5, 0], [0.5, 2, 0], [0, 0, 1e-3]])
FAST_SENSOR = velocity(0.01, [0.1], 1)  # the best filter remembers about 100 samples
MEHRA = case(
    [
        [0.75, -1.74, -0.3, 0, -0.15],
        [0.09, 0.91, -0.0015, 0, -0.008],
        [0, 0, 0.95, 0, 0],
        [0, 0, 0, 0.55, 0],
        [0, 0, 0, 0, 0.905],
    ],
    [[1, 0, 0, 0, 1], [0, 1, 0, 1, 0]],
    outer([[0, 0, 0], [0, 0, 0], [24.64, 0, 0], [0, 0.835, 0], [0, 0, 1.83]]),
    eye(2),
)
EARLY = {"length": 1_000, "scored": (200, 1_000)}
AFTER_CHANGE = {"scored": (6_000, 8_000)}

GROUPS = {
    "steady": {
        "paper's mass-spring": SPRING,
        "authors' mass-spring": AUTHORS,
        "level": LEVEL,
        "velocity": CV,
        "velocity, 3 axes": CV3,
        "Zhang 1": case([[1, 0.1], [0, 1]], [1, 0], 0.0025 * outer([0.005, 0.1]), 0.01),
        "Zhang 2": case([[0.8, 1], [-0.4, 0]], [1, 0], outer([1, 0.5]), 1),
        "Zhang 3 (Mehra)": within(MEHRA, 1.05, 1.20),
        "slow level": within(case(1, 1, 1e-4, 1), 1.10, 1.50),
        "fast sensor": within(FAST_SENSOR, 1.10, 1.50),
    },
    "start": {
        "mass-spring": within(SPRING, 1.10, 1.40, **EARLY),
        "velocity": within(CV, 1.10, 1.40, **EARLY),
        "velocity, 3 axes": within(CV3, 1.20, 1.50, **EARLY),
        "fast sensor": within(FAST_SENSOR, 1.40, 2.50, **EARLY),
    },
    "gaps": {
        "mass-spring, 30% lost": within(SPRING, 1.05, 1.25, lost_rows=0.3),
        "velocity, 30% lost": within(CV, 1.05, 1.25, lost_rows=0.3),
        "fast sensor, 30% lost": within(FAST_SENSOR, 1.15, 1.75, lost_rows=0.3),
        "3 axes, 30% of cells lost": within(CV3, 1.10, 1.30, lost_cells=0.3),
        "Mehra, 30% of cells lost": within(MEHRA, 1.10, 1.30, lost_cells=0.3),
        "3 axes, one at a tenth of the rate": within(CV3, 1.20, 1.50, first_channel_every=10),
        "velocity, after an outage": within(CV, 1.10, 1.30, outage=(5_000, 7_000), scored=(7_005, 7_500)),
    },
    "changes": {
        "mass-spring, R x100": within(SPRING, 1.10, 1.50, r_after=100, **AFTER_CHANGE),
        "velocity, R x100": within(CV, 1.10, 1.50, r_after=100, **AFTER_CHANGE),
        "velocity, Q x100": within(CV, 1.05, 1.30, q_after=100, **AFTER_CHANGE),
        "velocity, Q /100": within(CV, 1.30, 2.00, q_after=0.01, **AFTER_CHANGE),
        "3 axes, R /100": within(CV3, 1.10, 1.30, r_after=0.01, **AFTER_CHANGE),
        "fast sensor, Q x100": within(FAST_SENSOR, 1.15, 1.75, q_after=100, **AFTER_CHANGE),
        "velocity, R drifts x100": within(CV, 1.15, 1.50, r_after=100, gradual=True),
    },
    "outliers": {
        "mass-spring, 1% spikes": within(SPRING, 1.05, 1.30, spikes=0.01),
        "3 axes, 1% spikes": within(CV3, 1.10, 1.30, spikes=0.01),
        "velocity, spikes and loss": within(CV, 1.10, 1.50, spikes=0.02, lost_rows=0.1),
    },
    "models": {
        "noise of 1e-6": replace(CV, Q=CV.Q * 1e-12, R=CV.R * 1e-12),
        "noise of 1e+6": replace(CV, Q=CV.Q * 1e12, R=CV.R * 1e12),
        "offset of 5e6": replace(CV, offset=5e6),
        "units 1e6 apart": velocity(0.1, [1e6, 1e-6], np.diag([1e6, 1e-6])),
        "control input": case(rotation(0.1), [1, 0], SPRING.Q, SPRING.R, B=[[0.5], [2.0]]),
        "unstable A": case([[1.001, 0.1], [0, 0.9]], [1, 0], 0.05 * eye(2), 1),
        "singular A": case([[0.9, 1], [0, 0]], [1, 0], eye(2), 1, estimate="predicted"),
        "weakly observable": within(
            case([[0.5, 0, 0.05], [0, 0.45, 0], [0, 0, 0.4]], [0.3, 0.1, 0], eye(3), 0.2, estimate="predicted"),
            1.10,
            1.30,
        ),
        "one very fast mode": within(case(np.diag([0.98, 0.02]), [1, 1], np.diag([0.1, 1]), 1), 1.40, 1.75),
    },
}
