"""The order and the dead times, by the Bayesian information criterion."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamkf.errors import InputError
from streamkf.identification.plant import Fit, Plant, judge, refine
from streamkf.identification.realisation import noise_sources
from streamkf.identification.record import Record
from streamkf.identification.subspace import dead_times, first_guesses

MOST_SEARCHED = 12_000  # rows on which plants compete
MOST_STEPS = 30
WORK = 1.5e9  # products that the steps on one plant may cost, and several times that for the winner
TRIES = 2  # first guesses of each order that are refined
PATIENCE = 2  # orders in a row that may be no better
READINGS_A_FIGURE = 8  # the fewest


class Found(NamedTuple):
    fit: Fit
    delays: tuple[int, ...]
    score: float
    record: Record

    @property
    def order(self) -> int:
        return len(self.fit.plant.A)

    def rescaled(self, record: Record) -> "Found":
        """Return the same in another record's units."""
        (A, B, H, E, L, S), n = self.fit.plant, self.order
        y, u = self.record.y_units / record.y_units, self.record.u_units / record.u_units
        L = np.vstack([L[:n], y[:, None] * L[n:]]) / y
        plant = Plant(A, B / u, y[:, None] * H, E / y, L, S * np.outer(y, y))
        return self._replace(fit=self.fit._replace(plant=plant), record=record)


def search(whole: Record, order: int | None, known: Found | None = None) -> Found:
    """Return the best plant for an excerpt of the record. `known` is the best for a part of it."""
    record = whole.excerpt(MOST_SEARCHED // min(whole.y.shape[1], 4))
    best = known and _refined(known.fit.plant, record, known.delays)
    for delays in [known.delays] if known else dict.fromkeys([dead_times(record), (0,) * record.u.shape[1]]):
        best = _best_order(record, delays, order, best)
    assert best
    moved = _best_delays(record, best, order)
    if moved.score < best.score - 2 * _price(best.fit.plant, record) / best.order:
        return _best_delays(record, _best_order(record, moved.delays, order, moved), order)
    return moved


def polished(whole: Record, found: Found) -> Found:
    """Refine the winner on as much of the record as time allows."""
    plant = found.fit.plant
    record = whole.delayed(found.delays).excerpt(max(int(WORK / _work(plant) / 4), MOST_SEARCHED))
    fit = refine(plant, record, min(max(int(WORK / _work(plant) / len(record.y)), 4), MOST_STEPS))
    if not math.isfinite(fit.cost + found.score):
        raise InputError("no linear model fits the log")
    return found._replace(fit=fit)


def _score(found: Found) -> float:
    return found.score


def _work(plant: Plant) -> float:
    m, n = plant.H.shape
    return float((plant.freedom + m * m + 2 * n) * ((n + 2 * m) ** 2 + m * plant.freedom / 2) + 1000)


def _price(plant: Plant, record: Record) -> float:
    return plant.freedom * math.log(len(record.y)) / 2


def _refined(plant: Plant, record: Record, delays: tuple[int, ...], rival: Found | None = None) -> Found:
    price, target = _price(plant, record) + sum(map(math.log1p, delays)), rival.score if rival else math.inf
    steps = min(max(int(WORK / _work(plant) / len(record.y)), 3), MOST_STEPS)
    fit = refine(plant, record.delayed(delays), steps, target - price)
    if fit.cost + price < target:  # the filter's noise has less freedom than L and S
        price += len(record.y) * noise_sources(fit.plant)[1]
    return Found(fit, delays, fit.cost + price if math.isfinite(fit.cost + price) else math.inf, record)


def _best_order(record: Record, delays: tuple[int, ...], order: int | None, best: Found | None) -> Found:
    """Start at the order whose first guess is best, and go each way for as long as that pays. Return it, or `best`."""
    m, p, delayed = record.y.shape[1], record.u.shape[1], record.delayed(delays)
    most = order or max(min(10 + 2 * m, np.isfinite(record.y).sum() // (READINGS_A_FIGURE * (2 * m + p))), 1)
    guesses: dict[int, list[Fit]] = defaultdict(list)
    scores: dict[int, float] = {}

    def propose(plants: Iterable[Plant]) -> None:
        for plant in plants:
            if order in (None, len(plant.A)):
                guesses[len(plant.A)].append(judge(plant, delayed))
                guesses[len(plant.A)].sort(key=lambda fit: fit.cost)

    propose([*first_guesses(delayed, most), *(best.fit.plant.reductions() if best else ())])
    n = min(guesses, key=lambda n: guesses[n][0].cost + _price(guesses[n][0].plant, record))
    while n:
        for guess in guesses[n][:TRIES]:
            found = _refined(guess.plant, record, delays, best)
            best, scores[n] = min(best or found, found, key=_score), min(scores.get(n, math.inf), found.score)
            propose(found.fit.plant.reductions() if math.isfinite(found.score) else ())
        leader = min(scores, key=scores.__getitem__)
        near = [leader + way * step for step in range(1, PATIENCE + 1) for way in (-1, 1)]
        n = next((each for each in near if each in guesses and each not in scores), 0)
    assert best
    return best


def _best_delays(record: Record, best: Found, order: int | None) -> Found:
    """Move each dead time by steps that grow while they pay, and shrink when they do not."""
    tried = {best.delays}
    for j in range(len(best.delays)):
        step = max(best.delays[j] // 4, 1)
        while step:
            before, plant = best, best.fit.plant
            for delay in (max(before.delays[j] - step, 0), min(before.delays[j] + step, len(record.y) // 4)):
                if best is before and (delays := (*best.delays[:j], delay, *best.delays[j + 1 :])) not in tried:
                    tried.add(delays)
                    # A mode may only have stood in for the rest of the dead time.
                    smaller = plant.reductions() if delay > before.delays[j] and not order else ()
                    fits = sorted((judge(each, record.delayed(delays)) for each in smaller), key=lambda fit: fit.cost)
                    for each in (plant, *(fit.plant for fit in fits[:1])):
                        best = min(best, _refined(each, record, delays, best), key=_score)
            step = step // 2 if best is before else 2 * step
    return best
