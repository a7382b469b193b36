"""Whether a gyro and a measured angle tell of the same turns.

About one axis, the angle less the summed rate only drifts, and shakes for a moment. A wrong sign or unit makes the two
proportional by another factor than 1. Turns about other axes leave no factor that fits.
"""

import math

import numpy as np

from streamkf.core.arrays import Array

BIN = 0.25  # seconds over which both are averaged, against vibration
BINS_HELD = 1024
SPAN = 6  # bins between which a turn is measured when looking for a disagreement that lasts
CLEAR_TURN = 10.0  # degrees
FEWEST_TURNS = 4  # spans with such a turn
AGREED = 0.35  # the share of those turns by which the angle may differ
PROPORTIONAL = 0.7  # the correlation at which another factor is the likelier cause


class GyroCheck:
    """`gain` turns the gyro's unit into the angle's, and `period` is that of the angle, or 0."""

    def __init__(self, gain: float, period: float) -> None:
        self.gain, self._period = gain, period
        self.worst = 0.0, 0, math.nan
        """The largest disagreement, with its row and its time."""
        self._latest = np.array([np.nan, np.nan, 0.0, 0.0])  # time, angle, rate and summed rate
        self._bins: dict[float, Array] = {}  # sums of: 1, the angle, the summed rate, the row and the time
        self._moments = np.zeros((2, 2))
        self._steps = self._turns = 0
        self._turned = self._unexplained = self._widest = 0.0

    def add(self, row: Array, t: Array, y: Array, u: Array) -> None:
        t0, y0, u0, turn0 = self._latest
        u = np.append(u0, u)
        u = u[np.maximum.accumulate(np.where(np.isfinite(u), np.arange(len(u)), 0))]  # an empty cell holds the last
        turn = turn0 + np.cumsum(self.gain * u[:-1] * np.fmax(np.diff(t, prepend=t0), 0))
        read = np.isfinite(y)
        angle = np.append(y[read][:1] if np.isnan(y0) else y0, y[read])
        self._widest = max(self._widest, float(np.abs(y[read]).max(initial=0.0)))
        angle = np.unwrap(angle, period=self._period) if self._period else angle
        self._latest[:] = t[-1], angle[-1] if len(angle) else y0, u[-1], turn[-1]
        keys, places = np.unique(np.floor(t[read] / BIN), return_inverse=True)
        sums = [np.bincount(places, x) for x in (None, angle[1:], turn[read], row[read], t[read])]
        for key, each in zip(keys.tolist(), np.column_stack(sums), strict=True):
            if key not in self._bins and len(self._bins) == BINS_HELD:
                self.close()
            self._bins[key] = self._bins.get(key, 0.0) + each

    def close(self) -> None:
        bins, self._bins = np.array(list(self._bins.values())), {}
        if len(bins) < 4 * SPAN:
            return
        angle, turn, row, t = (bins[:, 1:] / bins[:, :1]).T
        if not (even := (seconds := np.diff(t)) < 2 * np.median(seconds)).any():
            return
        rates = (np.diff([turn, angle]) / seconds)[:, even]
        rates -= rates.mean(axis=1, keepdims=True)
        self._moments += rates @ rates.T
        self._steps += int(even.sum())

        # Medians, since a push tilts an accelerometer for a moment.
        spans = len(t) // SPAN
        turn, apart, row, t = (x[: spans * SPAN].reshape(spans, SPAN) for x in (turn, angle - turn, row, t))
        steps, seconds = np.diff(np.median(apart, axis=1)), np.diff(t.mean(axis=1))
        drift = np.median(steps / seconds)
        steps, turn = steps - drift * seconds, turn + drift * (t - t[0, 0])
        steps = np.abs((steps + self._period / 2) % self._period - self._period / 2 if self._period else steps)
        turned = np.ptp(np.hstack([turn[:-1], turn[1:]]), axis=1)
        degree = self._period / 360 or (math.pi / 180 if self._widest <= 2 * math.pi else 1.0)
        clear = (turned > CLEAR_TURN * degree) & (seconds < 2 * np.median(seconds))
        self._turns += int(clear.sum())
        self._turned += float(np.sum(turned[clear] ** 2))
        self._unexplained += float(np.sum(steps[clear] ** 2))
        if clear.any():
            k = int((steps * clear).argmax())
            self.worst = max(self.worst, (float(steps[k]), round(row[k, -1]), float(t[k, -1])))

    @property
    def factor(self) -> float | None:
        """What the gyro's rate should be multiplied by, if that is clearly not 1."""
        (gyro, both), (_, angle) = self._moments.tolist()
        if not 0 < gyro * angle < math.inf:
            return None
        correlation, slope = both / math.sqrt(gyro * angle), both / gyro
        # Noise in the angle lowers the correlation, but cannot turn its sign.
        clear = abs(correlation) > max(PROPORTIONAL / (2 if slope < 0 else 1), 6 / math.sqrt(self._steps + 36))
        return slope if clear and not 0.4 < slope < 2.5 else None

    @property
    def disagrees(self) -> bool:
        return self._turns >= FEWEST_TURNS and self._unexplained > AGREED**2 * self._turned
