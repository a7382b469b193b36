"""Choose what a fit takes as given, the order and the dead times, by the Bayesian information criterion."""

import math
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.linalg import slogdet

from streamkf.identification.fit import Fit, guesses, judge, refine, score
from streamkf.identification.record import Record, bridged, regress

PASTS, DRIFTS = (4, 20), (0.002, 0.2)  # of the guesses: a single one at times leads to a worse optimum
MOST_REGRESSORS, ROWS_A_REGRESSOR = 120, 5
PATIENCE = 2  # orders in a row that may be no better
LONGEST_DEAD_TIME = 500  # samples that are scanned


def search(record: Record, order: int | None) -> list[Fit]:
    """Return the refined plants of this order, or of each until more states no longer pay. The likeliest is first."""
    m, p = record.y.shape[1], record.u.shape[1]
    most = order or max(min(10 + 2 * m, int(record.counts.sum()) // (8 * (2 * m + p))), 1)
    longest = max(min(MOST_REGRESSORS, len(record.y) // ROWS_A_REGRESSOR) // (m + p), 1)
    pasts = sorted({min(PASTS[0], longest), max(min(PASTS[1], longest), math.ceil(most / m))})
    guessed = cache(lambda delays, drift: [g for past in pasts for g in guesses(record, delays, drift, past, most)])
    delays, found, rows = _dead_times(record), list[Fit](), len(record.y)
    starts = list(dict.fromkeys([delays, (0,) * p]))
    # Resonances come in pairs, and may pay only once all are there. The guesses' own errors tell how far to look.
    promising = min(guessed(delays, DRIFTS[0]), key=lambda g: rows * slogdet(g.S)[1] + g.freedom * math.log(rows))
    for n in range(1, most + 1):
        if found and not order and n > max(len(found[0].plant.A) + PATIENCE, len(promising.A)):
            break
        target = found[0].score if found and n != order else math.inf
        own = [[judge(g, record) for each in starts for g in guessed(each, d) if len(g.A) == n] for d in DRIFTS]
        fits = sorted((refine(min(each, key=score).plant, record, target) for each in own if each), key=score)
        if fits and (n <= 2 or fits[0].score < target):
            fits[0] = retimed(fits[0], record)
            starts = list(dict.fromkeys([fits[0].plant.delays, delays, (0,) * p]))
        found = sorted(found + fits, key=score)
    return [fit for fit in found if order in (None, len(fit.plant.A)) and math.isfinite(fit.score)]


def retimed(best: Fit, record: Record) -> Fit:
    """Move each dead time by steps that grow while they pay, and shrink when they do not."""
    tried = {best.plant.delays}
    for j, first in enumerate(best.plant.delays):
        step = max(first // 4, 1)
        while step:
            before, now = best, best.plant.delays
            for delay in (max(now[j] - step, 0), min(now[j] + step, len(record.y) // 4)):
                if best is before and (delays := (*now[:j], delay, *now[j + 1 :])) not in tried:
                    tried.add(delays)
                    best = min(best, refine(best.plant._replace(delays=delays), record, best.score), key=score)
            step = step // 2 if best is before else 2 * step
    return best


def _dead_times(record: Record) -> tuple[int, ...]:
    """Return for each input the delay at which its next few values explain most in an ARX model."""
    y, u, (rows, m) = bridged(record.y), record.u, record.y.shape
    found, reach = [0] * u.shape[1], min(rows // 8, LONGEST_DEAD_TIME)
    past = max(min(12, rows // (4 * ROWS_A_REGRESSOR * (m + u.shape[1]))), 1)
    for j in range(u.shape[1]):
        others = np.column_stack([np.delete(record.signals(found), m + j, axis=1), np.ones(rows)])
        known = sliding_window_view(others[:-1], past, axis=0).reshape(rows - past, -1)
        lags = sliding_window_view(np.pad(u[:-1, j], (reach + 3, 0), "edge"), reach + 3)[past:, ::-1]
        table = np.hstack([y[past:], lags])
        table -= known @ regress(known, table)
        gram, costs = table.T @ table, list[float]()
        for own in (slice(m + delay, m + delay + 3) for delay in range(reach + 1)):
            left = gram[:m, :m] - gram[:m, own] @ regress(gram[own, own], gram[own, :m])
            costs.append(rows * slogdet(left)[1] + 4 * math.log1p(len(costs)))
        found[j] = int(np.argmin(costs))
    return tuple(found)
