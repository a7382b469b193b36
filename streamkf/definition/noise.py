"""Calm's noise θ = (q, lasting variances, r, τ), the ladder around it, and Fisher scoring on it.

θ is in units of the filters' scale. Derivatives are in the logarithm of each parameter, which is their first axis.
"""

import numpy as np

from streamkf.core.arrays import Array
from streamkf.definition.plant import Plant
from streamkf.kernels.bank.ladder import CALM, DECAYING, FIRST_RUNG, INTEGRATING, LOUD, STEP, WALK, WALK_NOISE
from streamkf.kernels.learning import scoring as c

WHITE = np.where(np.arange(16) == WALK, WALK_NOISE, 1.0)  # each filter's sensor noise, over calm's


class Noise:
    """It starts from no evidence, with sensors of equal noise."""

    def __init__(self, plant: Plant, spacing: Array, backing: float = 0.0) -> None:
        self.plant, self.spacing, self.backing = plant, spacing, backing  # the usual periods between readings
        (m, d), g, e = plant.H.shape, len(plant.role), len(plant.H) * plant.correlated
        q = plant.ladder[c.FIRST_RUNG_GUESS] * np.where(plant.role == INTEGRATING, 0.3, 1.0)
        self.theta = np.concatenate([q, 3 * plant.reach[:e], plant.reach, c.ERROR_MEMORY * spacing[:e]])
        self.q, self.lasting, self.r, self.tau = np.split(self.theta, [g, g + e, g + e + m])  # views
        self.young, self.scaled = np.full(m, c.YOUNG), False
        self.dx, self.dP = np.zeros((len(self.theta), d + e)), np.zeros((len(self.theta), d + e, d + e))
        self.drop_evidence()
        self.set_ladder()

    def drop_evidence(self) -> None:
        """Forget what is known of θ, and that calm owes anything to it."""
        self.slope, self.score = np.zeros((2, len(self.theta)))
        self.information, self.gathered = np.zeros((2, len(self.theta), len(self.theta)))
        self.evidence = self.window = self.dx[:] = self.dP[:] = 0.0

    def sensors(self) -> Array:
        """Return each channel's whole variance."""
        return np.asarray(self.r + (self.lasting if self.plant.correlated else 0.0))

    def set_ladder(self) -> None:
        """Give faster rungs calm's noise with the ladder's on top, and slower rungs a share of calm's."""
        plant, own = self.plant, self.plant.role != INTEGRATING
        self.level = (self.sensors() / plant.reach)[(self.young == 0) | (not self.scaled)].min()
        above = (self.q / (plant.ladder * self.level))[:, own].max(axis=1)  # calm's noise over each rung's
        self.coarsest = max((self.r / plant.reach).max(), self.level * above[-2], self.level)
        self.nearest = FIRST_RUNG + int(np.minimum(above, 1 / above)[FIRST_RUNG:].argmax())
        q = np.maximum(self.q * np.minimum(1 / above, 1)[:, None], plant.ladder * self.level * own)
        q[[CALM, LOUD]] = self.q
        if plant.most is not None:
            q[STEP] = self.most() * own
            q = np.minimum(q, self.most())
        self.rungs = np.hstack([q, np.outer(WHITE, self.lasting)])  # each filter's q

    def most(self) -> Array:
        """Return the largest q."""
        most = self.plant.most
        return np.full(len(self.q), c.LOUDEST) if most is None else most * self.level * self.spacing.min()

    def predict(self, A: Array, U: Array, fading: float, periods: float, x: Array, P: Array) -> None:
        """Move the derivatives on. x and P are calm's prediction."""
        self.dx, self.dP = self.dx @ A.T, fading * A @ self.dP @ A.T
        self.dP[: len(U)] += self.rungs[CALM, :, None, None] * U
        for back, (variance, tau) in enumerate(zip(self.lasting, self.tau, strict=True), -len(self.tau)):
            decay = periods / tau  # the last states and the last parameters belong together
            self.dx[back, back] += decay * x[back]
            self.dP[back, back] += decay * P[back]
            self.dP[back, :, back] += decay * P[back]
            self.dP[back, back, back] -= 2 * decay * variance

    def correct(self, j: int, h: Array, K: Array, e: float, F: float) -> tuple[Array, Array]:
        """Take the derivatives through calm's update with channel j. Return those of e and F."""
        de, dPH = -self.dx @ h, self.dP @ h
        dF = dPH @ h + self.r[j] * (np.arange(len(self.theta)) == len(self.q) + len(self.lasting) + j)
        dK = (dPH - np.outer(dF, K)) / F
        self.dx = self.dx + dK * e + np.outer(de, K)
        self.dP = self.dP - F * dK[:, :, None] * K - K[:, None] * dPH[:, None, :]
        return de, dF

    def count(self, dz: Array, dlogF: Array, z: float, square: float, dof: float) -> None:
        """Add the score of Student's t to the window."""
        weight = (dof + 1) / (dof + square)
        self.score += (weight * square - 1) * dlogF / 2 - weight * z * dz
        self.gathered += np.outer(dz, dz) + np.outer(dlogF, dlogF) / 2

    def step(self, rivalry: float, repeats: Array) -> tuple[Array, Array, float]:
        """Step along the window's score. `rivalry` is the rungs' weight. Return what it does to x, P and F."""
        count, variances, sparsity = self.window, len(self.theta) - len(self.tau), np.ptp(np.log(self.spacing))
        ageing = c.FADE / (self.evidence + count + 10) + max(2 * rivalry - 1, 0) / c.REGIME
        keep = self.plant.forgetting**count / (1 + count * ageing)
        shared = self.gathered[:, :variances].sum(axis=1)  # what only asks for another scale is left to the filters
        shared /= shared[:variances].sum() + 1e-100
        score = self.score - shared * self.score[:variances].sum()
        self.information, self.slope = keep * self.information + self.gathered, keep * self.slope + score
        self.evidence, self.window, self.score[:], self.gathered[:] = keep * self.evidence + count, 0.0, 0.0, 0.0

        memories = (c.ERROR_MEMORY / (1 - np.minimum(repeats, 0.9)) * self.spacing)[: len(self.tau)]
        prior = self._lean(np.exp(sparsity), memories) * self.evidence / (self.evidence + self.backing)
        damping = 1 + np.expm1(sparsity) / (1 + np.diag(self.information))
        step = np.linalg.solve(self.information + np.diag(damping), self.slope + prior)
        step *= c.LONGEST_STEP / max(np.abs(step).max(), c.LONGEST_STEP)
        least, most = np.zeros(len(step)), np.full(len(step), c.LOUDEST)
        least[: len(self.q)] = np.minimum(self.plant.ladder[FIRST_RUNG] * self.level, self.most()) * 1e-4
        most[: len(self.q)] = self.most()
        least[variances:], most[variances:] = self.spacing[: len(self.tau)], c.LONGEST * memories
        if self.plant.most is not None:  # a q at its bound would push r down for ever
            step[:variances] = (1 + step[:variances]) / (1 + step[variances - len(self.r)]) - 1
        step = np.clip(step, np.minimum(least / self.theta - 1, 0), np.maximum(most / self.theta - 1, 0))

        change = step @ self.dx, np.tensordot(step[:variances], self.dP[:variances], 1)
        root = np.sqrt(1 + step) if self.plant.lasting else 1 + step
        self.theta *= 1 + step
        self.slope = (self.slope - self.information @ step) * root
        self.information *= np.outer(root, root)
        self.dx, self.dP = self.dx * (1 + step[:, None]), self.dP * (1 + step[:, None, None])
        self.set_ladder()
        return *change, max(1 + shared @ step, 1 - c.LONGEST_STEP)

    def _lean(self, sparsity: float, memories: Array) -> Array:
        """Return the prior's slope: all but lasting errors lean upward, and sources that decay keep together."""
        plant, decaying, lean = self.plant, self.plant.role == DECAYING, c.LEAN
        q, centre = np.where(plant.role == INTEGRATING, 2 * lean / sparsity**0.5, lean), np.log(self.q[decaying]).sum()
        q[decaying] = (lean + c.TIE * centre) / max(decaying.sum(), 1) - c.TIE * np.log(self.q[decaying])
        sensors = np.r_[0 * self.lasting, np.full(len(self.r), 2 * lean if plant.correlated else lean)]
        return np.concatenate([q, sensors, -4 * c.TIE * np.log(self.tau / memories)])
