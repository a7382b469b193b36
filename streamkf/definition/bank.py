"""An interacting multiple model filter of sixteen Kalman filters, which are the first axis of its arrays.

P and the noise are in units of a scale, 1 / precision, that each filter learns for itself.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.definition.noise import WHITE, Noise
from streamkf.definition.plant import Plant
from streamkf.definition.sensor import Sensor
from streamkf.kernels.bank import adoption, filters, hypotheses, ladder, mixing, sizes, update
from streamkf.kernels.bank.hypotheses import BROAD, DOUBT, FLAT, HEAD_START, HELD, LIKE, NEAR
from streamkf.kernels.bank.ladder import CALM, FIRST_RUNG, LOUD, STEP, SURGE, WALK
from streamkf.kernels.learning import scoring
from streamkf.kernels.tracking.readings import ROUNDING, SMALLEST

LANE, BANDWIDTH = np.arange(16), np.array(ladder.BANDWIDTHS)
FREE, RUNG = np.isin(LANE, list(ladder.FREE)), LANE >= FIRST_RUNG
ENTRIES, SPELL, FRESH, PACE, TAILS = np.array([ladder.FREE.get(k, [0.0] * 5) for k in range(16)]).T
HISTORY = "x", "P", "precision", "dof", "size", "run", "first", "seen", "glitches", "entries", "dwell"


def only(lane: int, value: float = 1.0) -> Array:
    """Return a value in one filter, and 0 in the others."""
    return np.where(lane == LANE, value, 0.0)


def pooled(weights: Array) -> Array:
    """Return shares of the weights that are within reach of the largest."""
    share = np.maximum(weights - mixing.POOLED * weights.max(), 0)
    return np.asarray(share / share.sum())


class Bank:
    """`step` takes a sample, and leaves `state`, its `variance`, and which readings were `held` back."""

    weight: Array  # each filter's chance,
    share: Array  # its share in the mixing,
    answer: Array  # and in the estimate
    P: Array
    precision: Array
    recent: Array  # each filter's mean share lately
    lead: int  # the likeliest filter that agrees with the answer on which readings are wrong
    samples: int
    loud: float  # samples that loud has led, less those that it has not
    lost: bool  # the state starts afresh at the next reading,
    void: bool  # and with it all that was learned

    def __init__(self, plant: Plant) -> None:
        self.plant, (self.m, self.d) = plant, plant.H.shape
        self.sensors, self.u = [Sensor() for _ in plant.H], np.zeros(plant.B.shape[1])
        self.placed, self.waited, self.longest, self.last, self.error, self.vain, self.move, self.glitch = np.zeros(
            (8, self.m)
        )
        self.noise, self.kept = Noise(plant, np.ones(self.m)), 0.0
        self.free = FREE & (plant.most is None)
        self.transition = lru_cache(maxsize=1)(plant.transition)
        self._start()

    def step(self, y: Array, u: Array | None = None, periods: float = 1.0) -> None:
        """Take readings, with NaN for those that are missing. `u` acts after them."""
        plant, new = self.plant, []
        for span in [periods] if plant.continuous else [1.0] * int(periods):
            self._predict(span)
        self.u = self.u if u is None else u
        for j in np.flatnonzero((plant.low <= y) & (y <= plant.high)).tolist():
            known = self.noise.scaled and not self.noise.young[j]
            expected = self.answer @ self.x[:, : self.d] @ plant.H[j]
            new += [j] * self.sensors[j].is_new(y[j], expected, known * self.noise.r[j] / self.precision[self.lead])
        self.agreeing, self.held = np.ones(16, bool), np.zeros(self.m, bool)
        self.surge = self.walk = 0.0  # what the free filters add to the model's noise, and to the level
        if weighed := any([self._take(j, y[j]) for j in new]):  # noqa: C419 (every reading must be taken)
            if self.m > 1 and self.weight[self.agreeing].sum() < DOUBT:
                self._revise(new)
            self._pool()
            self.samples, self.noise.window = self.samples + 1, self.noise.window + self._teaches_calm()
            self.loud = max(self.loud * self.kept + 2 * self.share[LOUD] - 1, 0)
            self.recent += (self.share - self.recent) / min(self.samples / 2 + 1, scoring.REGIME / 2)
        self.state = (self.answer @ self.x)[: self.d]
        own = np.einsum("kii->ki", self.P)[:, : self.d].clip(0) / self.precision[:, None]
        self.variance = self.answer @ (own + (self.x[:, : self.d] - self.state) ** 2)
        for j in new:
            self.sensors[j].used = self.sensors[j].used if self.held[j] else y[j]
        if self.void and not self.lost:
            self._lose()
        elif weighed:
            self._adopt()
            if self.noise.window >= min(scoring.SHORT_HOP, 1 + scoring.GROWTH * self.noise.evidence):
                repeats = np.array([each.repeats for each in self.sensors])
                dx, dP, wider = self.noise.step(self.weight[RUNG].sum(), repeats)
                self.precision = self.precision * wider  # so that F stays as it is
                self.x[CALM], self.P[CALM] = self.x[CALM] + dx, self.P[CALM] + dP
            self._mix()

    @property
    def haste(self) -> float:
        """The factor on the prior of all that lets a rate change more quickly."""
        return ladder.HASTE if self.plant.correlated and self.samples > ladder.SETTLED else 1.0

    def _start(self) -> None:
        """Know nothing. The rungs contend, with a prior for the faster ones, since too low a gain is the danger."""
        self.noise = Noise(self.plant, self.noise.spacing, self.noise.backing)
        self.x, self.precision = np.zeros((16, len(self.noise.dx[0]))), np.ones(16)
        self.dof, self.seen, self.recent = np.zeros((3, 16))
        self.entries, self.dwell = np.zeros((2, 16, 16))  # along each filter's history: into each filter, and in it
        self.first, self.glitches = np.zeros((2, 16, self.m))
        self.samples, self.loud, self.odds, self.adopted, self.void = 0, 0.0, 1.0, False, False
        prior = RUNG * (np.sqrt(BANDWIDTH) if self.plant.lasting else np.minimum(BANDWIDTH, 1 / BANDWIDTH))
        self.weight = self.share = self.answer = prior / prior.sum()
        self.lead = int(prior.argmax())
        self._set_rates()
        self._lose()

    def _lose(self) -> None:
        """Stop trusting the state."""
        self.x[:] = self.x[self.lead]
        self.P = np.tile(np.diag([*self.plant.vague * self.noise.coarsest, *self.noise.lasting]), (16, 1, 1))
        self.size, self.run = np.zeros((2, 16, self.m))
        self.placed, self.doubted, self.pending, self.averaged = np.zeros((4, self.m))
        for sensor in self.sensors:
            sensor.rough = 0.0
        self.lost, self.louder, self.noise.dx[:], self.noise.dP[:] = True, np.ones(self.m), 0.0, 0.0

    def _predict(self, periods: float) -> None:
        A, B, self.U = self.transition(periods, tuple(self.noise.tau))
        fading = min(self.plant.fading**periods, update.FADED)
        self.x = self.x @ A.T + B @ self.u
        self.P = fading * A @ self.P @ A.T + np.tensordot(self.noise.rungs, self.U, 1)
        self.P = (self.P + self.P.swapaxes(1, 2)) / 2  # no update damps what rounding leaves unsymmetric
        self.noise.predict(A, self.U, fading, periods, self.x[CALM], self.P[CALM])
        self.waited += periods
        gap = periods > max(1, 4 * self.noise.spacing.max()) and self.placed.min() > self.d
        limit = update.FORGOTTEN if gap else update.VAGUEST
        if not (np.diag(self.P[self.lead])[: self.d] < limit * self.plant.vague * self.noise.coarsest).all():
            self._lose()

    def _take(self, j: int, y: float) -> bool:
        """Correct every filter with one reading. Return True if it was weighed, and did not only place the state."""
        if self.lost:
            self._start() if self.void else self._lose()
            self.lost, self.x[:] = False, 0.0
        plant, noise, sensor, errors = self.plant, self.noise, self.sensors[j], len(self.noise.tau)
        h, rest = np.r_[plant.H[j], np.eye(self.m)[j, :errors]], np.r_[plant.rest[j], np.zeros(errors)]
        expected = h @ self.x[self.lead]
        if not self.placed[j] and h @ self.P[self.lead] @ h > update.STILL_VAGUE * noise.r[j]:
            self.x += rest * (y - expected)
        elif self.placed[j] and plant.averaged:
            self.pending[j], self.averaged[j] = self.pending[j] + y - expected, self.averaged[j] + 1
            if self.waited[j] < plant.averaged:
                return False
            y, self.pending[j], self.averaged[j] = expected + self.pending[j] / self.averaged[j], 0.0, 0.0
        self._note_spacing(j)

        self.e, self.PH = y - self.x @ h, self.P @ h
        self.F = (self.PH @ h).clip(0) + noise.r[j] * WHITE
        rounding, digits = sensor.step**2 / 12, SMALLEST**2 + (ROUNDING * (y - self.e)) ** 2
        surest = np.minimum(self.F / digits, noise.sensors()[j] / rounding if rounding else math.inf)
        self.precision = np.minimum(self.precision, surest)
        square = (self.e**2 - filters.SLACK * sensor.step**2).clip(0) + rounding + digits
        self.square = square * self.precision / self.F

        vague = self.placed[j] <= self.d and self.F[self.lead] > update.STILL_VAGUE * noise.r[j]
        telling, taken = not (vague or sensor.stuck) and (noise.scaled or sensor.quantum < math.inf), np.ones(16, bool)
        if weighed := bool(telling and noise.scaled and not noise.young[j]):
            if sensor.noisy and sensor.run > HELD:  # no sign that the noise has fallen
                self.square = self.square.clip(1)
            taken = self._weigh(j, h, rest, max(abs(y - self.last[j]), sensor.step))
            self.last[j] = y
        elif telling and not noise.scaled:
            noise.scaled, noise.young[j] = True, 0
        elif telling:
            telling = False
            self._size_up(j)

        K = self.PH * (taken / self.F)[:, None]
        if taken[CALM]:
            de, dF = noise.correct(j, h, K[CALM], self.e[CALM], self.F[CALM])
            if weighed and self._teaches_calm():
                unit = math.sqrt(self.precision[CALM] / self.F[CALM])
                z = self.e[CALM] * unit * (self.e[CALM] ** 2 > filters.SLACK * sensor.step**2)
                noise.count(de * unit, dF / self.F[CALM], z, self.square[CALM], self.dof[CALM])
        self.x, self.P = self.x + K * self.e[:, None], self.P - K[:, :, None] * self.PH[:, None]
        learns = taken & telling & ~(self.free & weighed)  # the scale, as in a normal-gamma model
        self.precision = np.where(learns, (self.dof + 1) / (self.dof + self.square), 1) * self.precision
        self.dof = np.minimum(self.dof + learns, filters.SCALE_MEMORY)
        self.dof -= (self.free & weighed) * (self.dof - filters.FAINT).clip(0) / filters.SCALE_MEMORY
        return weighed

    def _weigh(self, j: int, h: Array, rest: Array, change: float) -> NDArray[np.bool_]:
        """Bayes' rule. Return which filters take the reading."""
        variance, R = self.F / self.precision, self.noise.r[j]
        square = self.square * variance
        size = self.size[:, j] = np.where(self.free & (self.size[:, j] > 0), self.size[:, j], variance)
        least = variance + only(LOUD) * (sizes.SENSOR_SHARE * size - R / self.precision)
        spread, dof = np.maximum(size, least), np.where(FREE, TAILS, self.dof)
        student = (1 + square / spread / dof) ** -((dof + 1) / 2) * dof / (dof + 0.25) / np.sqrt(math.tau * spread)
        density = (1 - FRESH) * student + FRESH * BROAD / np.sqrt(square + variance)
        kept, taken, far = (1 - FRESH) * student / (density + 1e-300), np.ones(16, bool), square / spread
        if self.plant.gated and ((far > NEAR**2).any() or self.run[:, j].any()):
            density, taken = self._allow_glitch(j, density, square, far)
        else:
            self.doubted[j] = 0
        whole = self.weight @ density
        self.weight = self.weight * density / whole
        self.lead = int((self.weight * self.agreeing).argmax())
        kept *= kept > hypotheses.STALE
        learned = kept * (size + PACE * (square - size)) + (1 - kept) * (square + variance)
        self.size[:, j], self.kept = np.where(self.free & taken, learned, size), kept[LOUD]
        self._widen(j, h, rest, self.size[:, j] * self.free * taken)

        if change and self.plant.most is None:  # against no model at all: the last reading, and a change of any size
            beyond = (self.e**2 * self.precision)[self.lead] > sizes.DIFFUSE * self.noise.sensors()[j]
            self.odds = max(
                self.odds * np.clip(hypotheses.NO_MODEL / (change * whole), 2 * beyond, hypotheses.VOID**0.25), 1
            )
            self.void |= self.odds > hypotheses.VOID
        return taken

    def _allow_glitch(self, j: int, right: Array, square: Array, far: Array) -> tuple[Array, NDArray[np.bool_]]:
        """Let each filter take the reading for wrong, and decide whether the answer holds it back."""
        run, first = self.run[:, j].copy(), self.first[:, j].copy()
        followers = self.weight * (run == 0)
        followed = np.average(right, weights=followers) if followers.any() else BROAD / math.sqrt(square[self.lead])
        switched = abs(abs(first) - self.vain[j]) < FLAT * self.vain[j]  # of the last move's size
        flat = abs(self.e - first) < FLAT * abs(first)
        longest = np.where(flat & ~switched, hypotheses.LONGEST_GLITCH, HELD)
        rate = (self.glitches[:, j] + hypotheses.GLITCHES) / (self.seen + HEAD_START)
        rate += FRESH * (far > LIKE**2) * (self.share > 0)  # a huge change of size is first a glitch
        chance = np.where(run > 0, hypotheses.GOES_ON * (run < longest), rate) * (far > NEAR**2) * (LANE != STEP)
        right, wrong = (1 - chance) * right, chance * np.where(run > 0, followed, BROAD / np.sqrt(square))
        taken, after = wrong <= right, self.weight * (right + wrong) * self.agreeing
        best, waited, error = (after * taken).argmax(), self.doubted[j], abs(self.e[self.lead])
        move, glitch = self.move[j], self.glitch[j]  # the sizes that the stream's own have had
        like_a_move = error < LIKE * move and (error**2 > move * glitch) == (move > glitch)
        refusing = ~taken & ((run <= waited) | (square > (LIKE * first) ** 2))  # a followed move is not taken back
        doubted = after[refusing].sum() > (1 - DOUBT if like_a_move else DOUBT) * after.sum()
        limit = max(self.longest[j] * (error < LIKE * glitch), HELD)
        self.doubted[j], self.held[j] = (waited + 1) * doubted, doubted and waited < limit
        agreeing = self.agreeing & (refusing if self.held[j] else taken)
        self.agreeing = agreeing if after[agreeing].any() else taken
        if doubted and not waited:
            self.error[j] = error
        elif run[best] and not doubted:  # a glitch has ended
            self.glitch[j] = max(abs(first[best]) or self.error[j], hypotheses.GOES_ON * self.glitch[j])
        elif waited and not doubted:  # a move was held back in vain
            self.move[j], self.vain[j] = math.sqrt(self.vain[j] * self.error[j]), self.error[j]
        if not self.held[j] and right[best] > hypotheses.ABRUPT * followed:
            self.longest[j] = max(self.longest[j], run[best])
        self.glitches[:, j] += (run == 0) & ~taken
        self.first[:, j], self.run[:, j] = np.where(run > 0, first * flat, self.e), (run + 1) * ~taken
        return right + wrong, taken

    def _revise(self, read: list[int]) -> None:
        """Side with the likeliest filter, if later channels have shown the answer wrong and the promise allows it."""
        best = int(self.weight.argmax())
        run = self.run[:, read]
        if not ((run[best] > self.longest[read].clip(HELD)) | ((self.doubted > 0) & ~self.held)[read]).any():
            self.lead, self.agreeing, self.held[read] = best, ((run > 0) == (run[best] > 0)).all(axis=1), run[best] > 0
            self.doubted[read] = self.doubted[read].clip(1) * self.held[read]

    def _widen(self, j: int, h: Array, rest: Array, size: Array) -> None:
        """Give each free filter the variance that its size asks for: in the sensor, the level, or the model's noise."""
        R, sensor, g = self.noise.r[j], self.noise.sensors()[j], len(self.noise.q)
        if self.free.any():
            least = np.full(16, R / self.sensors[j].most_noise(R / self.precision[self.lead]))
            least[LOUD] = (self.F[LOUD] - R) / (sizes.QUIETER * size[LOUD] or math.inf)
            self.precision = np.maximum(self.precision, least * (size > 0))
        wanted, explained, loud = size * self.precision, self.F[LOUD] - R, R
        if size[LOUD]:
            loud = min(max(wanted[LOUD] - explained, sizes.SENSOR_SHARE * wanted[LOUD]), sizes.DIFFUSE**2 * R)
        self.louder[j] = 1 + (loud - R) / sensor
        wanted = np.where(LANE == LOUD, (self.plant.fading - 1) * (loud - R) - explained, wanted - self.F).clip(0)
        more = np.where(LANE == LOUD, wanted, np.minimum(wanted, sizes.DIFFUSE * R))
        self.x += np.outer(R * WHITE * (1 / (self.F + more) - 1 / (self.F + wanted)) * self.e, rest)
        Q = np.tensordot(self.noise.rungs[-1, :g], self.U[:g], 1)
        share, shown = only(SURGE) + only(WALK, sizes.DRIFT * self.haste), h @ Q @ h
        extra = np.multiply.outer(more * (1 - share), np.outer(rest, rest)) + np.multiply.outer(more * share, Q / shown)
        self.P, self.PH, self.F = self.P + extra, self.PH + extra @ h, self.F + more + only(LOUD, loud - R)
        self.surge, self.walk = self.surge + more[self.lead] / shown, self.walk + more[WALK]

    def _size_up(self, j: int) -> None:
        """Scale a later channel's noise by the mean of its first squared innovations."""
        noise, R, before = self.noise, self.noise.r[j], scoring.YOUNG - self.noise.young[j]
        factor = max((before + self.square[self.lead]) / (before + 1), ROUNDING**2)
        wider = max(factor, 1)  # its earlier readings were trusted too far
        self.P, self.PH, self.F = self.P * wider, self.PH * wider, (self.F - R * WHITE) * wider + R * WHITE
        if noise.young[j] == 1:
            factor = max(factor, scoring.LEAN * (self.F[self.lead] / R - 1))
        noise.r[j], noise.young[j], self.F = R * factor, noise.young[j] - 1, self.F + (factor - 1) * R * WHITE
        noise.lasting[j : j + 1] *= factor
        noise.set_ladder()

    def _note_spacing(self, j: int) -> None:
        """Follow the usual time between a channel's readings."""
        spacing, placed, waited = self.noise.spacing, self.placed[j], self.waited[j]
        if placed and waited not in (0, spacing[j]):
            if placed > 1 or self.samples > adoption.CONTEST[1]:
                spacing[j] += (min(waited, 4 * spacing[j]) - spacing[j]) / min(placed + 1, adoption.CONTEST[0])
            else:
                spacing[j] = waited
            if not self.adopted and self.weight @ self._usable():
                self.weight = self.weight * (self._usable() | ~RUNG) / (self.weight @ (self._usable() | ~RUNG))
                self.lead = int(self.weight.argmax())
        self.placed[j], self.waited[j] = placed + 1, 0.0

    def _usable(self) -> NDArray[np.bool_]:
        """Return the rungs that readings as far apart as they come can tell apart."""
        spacing = self.noise.spacing[self.placed > 0].min(initial=1e3) if self.placed.any() else 1.0
        return np.asarray(RUNG & (BANDWIDTH * spacing <= 2 * ladder.WIDEST))

    def _teaches_calm(self) -> bool:
        return bool(self.weight[CALM] > mixing.POOLED * self.weight[self.lead])

    def _pool(self) -> None:
        """The filters mix by their chances. They answer by those over their sensor variances."""
        sensor = np.where(LANE == LOUD, self.louder.max(initial=1), WHITE if self.plant.correlated else 1.0)
        likely = self.weight * self.agreeing
        self.share, self.answer = pooled(likely), pooled(likely * self.precision / sensor)

    def _adopt(self) -> None:
        """Let a filter that has outlasted calm take its place, with its noise."""
        plant, noise, lead = self.plant, self.noise, self.lead
        if lead == LOUD and self.loud > adoption.LOUD_SPELL:
            if plant.correlated and not self.adopted:  # the rungs have contended for nothing
                self.void = True
                return
            louder = np.where((self.m > 1) & (self.louder > 0.5) & (self.louder < 2), 1.0, self.louder)
            noise.r *= louder
            noise.lasting *= louder[: len(noise.lasting)]
            self.dof = np.minimum(self.dof, adoption.CONTEST[0])
        elif self._has_outlasted_calm():
            q = self._leading_noise()
            noise.q[:] = np.where(q > 0, q, noise.q)
        else:
            return
        for name in HISTORY:
            getattr(self, name)[CALM] = getattr(self, name)[lead]
        self.dwell[CALM] += min(self.dwell[CALM, lead], scoring.REGIME) * (only(CALM) - only(lead))
        self.weight[[CALM, lead]] = self.weight[lead], 0.0
        self.lead, self.adopted, self.agreeing[CALM], self.recent, self.loud = CALM, True, True, only(CALM), 0.0
        noise.backing = min(self.samples, scoring.REGIME)
        self._pool()
        noise.drop_evidence()
        noise.set_ladder()
        self._set_rates()

    def _has_outlasted_calm(self) -> bool:
        plant, lead, recent = self.plant, self.lead, self.recent
        first = STEP if not plant.lasting else WALK if plant.walks else SURGE
        if lead < first or (FREE[lead] and recent[lead] < 0.5 * (self.adopted or plant.lasting)):
            return False
        if not self.adopted:
            return bool(self.samples > min(adoption.CONTEST[0] + 2 / BANDWIDTH[lead] * RUNG[lead], adoption.CONTEST[1]))
        return bool(recent[lead] > adoption.OUTDONE * recent[CALM])

    def _leading_noise(self) -> Array:
        """Return the q that the leader stands for, with 0 for the sources that it says nothing of."""
        plant, share, q = self.plant, self.share * ~FREE, self.noise.rungs[:, : len(self.noise.q)]
        if self.lead == WALK and plant.wanders:
            shown = (plant.H[0] @ plant.G) ** 2 * (plant.role == ladder.INTEGRATING)
            return np.asarray(self.walk / np.where(shown, shown, math.inf))
        if FREE[self.lead]:
            return np.asarray(q[-1] * max(self.surge, not plant.lasting))
        return np.asarray((share @ q**0.25 / share.sum()) ** 4)

    def _set_rates(self) -> None:
        """The Markov chain: a history leaves its filter, and then enters one, by a prior and its own counts."""
        plant, counted, slower = self.plant, self.entries[self.lead], self.noise.nearest > LANE
        free = ENTRIES * (plant.lasting or np.where(LANE == LOUD, 1.0, mixing.STATIONARY) * (LANE != WALK))
        free *= (LANE == STEP) | (plant.most is None)
        longest = mixing.REST if plant.lasting else mixing.MANOEUVRE
        spell = np.where(FREE & (plant.lasting | (LANE != SURGE)), SPELL, np.where(slower, longest, mixing.MANOEUVRE))
        leaving = np.maximum(
            (np.diag(self.entries) + 1) / (np.diag(self.dwell) + spell), 1 / np.maximum(spell, longest)
        )
        if self.adopted:
            prior = np.where(slower, mixing.SLOWER, mixing.FASTER) * self._usable() + only(CALM, mixing.RETURNS)
            entering = (counted + free + prior) * (self.noise.nearest != LANE)
            entering *= np.where(slower & (LANE != SURGE), 1.0, self.haste)
            leaving[CALM] = entering.sum() / (self.dwell[CALM, CALM] + HEAD_START)
        else:  # the rungs contend as equals, and hardly switch
            entering = self._usable() * mixing.RETURNS / self._usable().sum() + free + counted * FREE
            leaving[~FREE] = entering[FREE].sum() / HEAD_START
        self.entering, self.leaving, self.since = entering / entering.sum(), np.minimum(leaving, 0.5), 0

    def _mix(self) -> None:
        """Let each filter take in the histories that switch into it."""
        if self.since >= mixing.REFRESH:
            self._set_rates()
        leavers = self.share * self.leaving / (self.share @ self.leaving)
        staying = self.weight * (1 - self.leaving)
        arriving = self.entering * (self.weight @ (self.leaving * (self.share > 0)))
        apart = ~self.agreeing  # a history that disagrees with the answer is kept whole, or else replaced
        staying, arriving = staying * ~(apart & (staying <= arriving)), arriving * ~(apart & (staying > arriving))
        self.weight = staying + arriving
        own = np.divide(staying, self.weight, out=np.zeros(16), where=staying > 0)
        blend = np.diag(own) + np.outer(1 - own, leavers)  # row k: where filter k's history comes from

        mean, precision = leavers @ self.x, leavers @ self.precision
        spread = np.einsum("ki,kj->kij", self.x - mean, self.x - mean)
        shared = np.tensordot(leavers, self.P + spread * precision, 1)
        self.precision, self.dof, self.size = blend @ self.precision, blend @ self.dof, blend @ self.size
        self.x, keeps = mean + own[:, None] * (self.x - mean), own[:, None, None]
        self.P = keeps * self.P + (1 - keeps) * (shared + keeps * spread * self.precision[:, None, None])
        self.first[own <= 0.5], self.run[own <= 0.5] = self.first[self.lead], self.run[self.lead]

        counts = (np.diag(own) + np.outer(1 - own, only(self.lead))) * (1 - 1 / mixing.COUNT_MEMORY)
        entered = (1 - own) * (1 - leavers)
        self.seen, self.glitches = counts @ self.seen + 1, counts @ self.glitches
        self.entries, self.dwell = counts @ self.entries + np.diag(entered), counts @ self.dwell + np.eye(16)
        self.noise.dx, self.noise.dP = self.noise.dx * (1 - entered[CALM]), self.noise.dP * (1 - entered[CALM])
        self.since += 1
