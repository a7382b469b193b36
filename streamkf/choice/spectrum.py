"""What a channel's spectrum proposes: the bands that a person would call a cycle, and the harmonics of each."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamkf.core.arrays import Array

MOST_PEAKS = 3
MOST_CELLS = 2**17  # of the grid that the readings are put on
LONGEST_GAP = 1000  # typical intervals: a longer pause is cut short there
FINE = 8  # lines of the spectrum for each further cycle in the log
FEWEST_CYCLES = 2.5
FLANK = 1.4, 3.0  # a band is compared with the frequencies from this many times lower, or higher, to this many
SHARE = 0.02  # of the variance about a straight line, below which a cycle is a detail of some other motion
BROAD = 5.0  # times that for a band, which lasting error can raise too, and not a line
OVERTONE = 0.002  # of the strongest line's power, below which a harmonic is not worth its states
HIGHEST = 10  # harmonic


class Peak(NamedTuple):
    """In hertz."""

    frequency: float
    width: float


def averaged(t: Array, y: Array, width: float) -> Array:
    """Return rows [t, y, count] for the readings in each stretch of about this width that has any."""
    typical = float(np.median(np.diff(t)))
    if width < 2 * typical:
        return np.column_stack([t - t[0], y, np.ones(len(t))])
    starts = np.flatnonzero(np.diff((t - t[0] + typical / 2) // (width // typical * typical), prepend=-1))
    counts = np.diff(starts, append=len(t))
    return np.column_stack([np.add.reduceat(t - t[0], starts) / counts, np.add.reduceat(y, starts) / counts, counts])


class Spectrum:
    """The periodogram of readings at any times. Inside, a frequency is the number of its cycles in the log."""

    def __init__(self, t: Array, y: Array) -> None:
        steps = np.diff(t)
        typical = float(np.median(steps))
        t = np.append(0.0, np.cumsum(np.minimum(steps, LONGEST_GAP * typical)))
        t, y, _ = averaged(t, y, cell := max(typical, t[-1] / MOST_CELLS)).T
        even = np.interp(np.arange(t[0], t[-1] + cell / 2, cell), t, y)
        # Differences keep a trend, and the power of the slowest motion, from leaking over the whole spectrum.
        changes, place = np.diff(even), np.linspace(-0.5, 0.5, len(even) - 1)
        taper = np.sin(np.pi / 2 * np.minimum(10 * (0.5 - np.abs(place)), 1)) ** 2
        lines = np.fft.rfft((changes - np.average(changes, weights=taper)) * taper, FINE * len(changes))[FINE:]
        self._cycles, self._span = 1 + np.arange(len(lines)) / FINE, len(changes) * cell
        # Scaled so that a band's mean power, times its width, is its variance.
        self._power = np.abs(lines / np.sin(np.pi * self._cycles / len(changes))) ** 2 / (
            2 * len(changes) * taper @ taper
        )
        self._variance = np.var(even[1:] - np.polyval(np.polyfit(place, even[1:], 1), place))
        self._chance = math.log(len(changes))  # the nats that the highest of so many lines has by chance

    def peaks(self, share: float = SHARE) -> Iterator[Peak]:
        """Yield the bands that stand above both their flanks, the most telling first."""
        cycles, flanks, summed = self._cycles, self._flanks(), np.append(0.0, np.cumsum(self._power))
        strength, width = np.zeros(len(cycles)), np.ones(len(cycles))
        for half in (FINE // 2 * 3**k for k in range(int(math.log(len(cycles) / FINE + 1, 3)) + 1)):
            middle = np.arange(max(3 * half, int((FEWEST_CYCLES - 1) * FINE)), len(cycles) - half)
            mean, lines = (summed[middle + half + 1] - summed[middle - half]) / (2 * half + 1), 2 * half / FINE
            ratio = np.maximum(mean / flanks[middle], 1.0)
            least = share * self._variance * (1 if lines <= 3 else BROAD)
            gain = lines * (ratio - 1 - np.log(ratio)) * (lines * (mean - flanks[middle]) > least)
            gain += self._chance * (lines <= 1 and mean > self._variance / 2)  # a few cycles leak into their flanks
            better = gain > strength[middle]
            strength[middle[better]], width[middle[better]] = gain[better], lines / 2
        for _ in range(MOST_PEAKS):
            if not strength[best := int(strength.argmax())] > self._chance / 2:
                return
            near = np.abs(cycles - cycles[best])
            yield Peak(cycles[(self._power * (near <= width[best])).argmax()] / self._span, width[best] / self._span)
            strength[near <= 2 * np.maximum(width, width[best])] = 0.0

    def seasons(self, peak: Peak) -> Iterator[tuple[float, int]]:
        """Yield the periods that the peak may be a harmonic of, with the highest few harmonics that show."""
        line = peak.frequency * self._span
        for order in range(1, min(int(line / FEWEST_CYCLES), 4) + 1):
            tried = (line + np.linspace(-0.5, 0.5, 81)) / order
            shown = {k: self._line(k * tried) for k in range(1, HIGHEST + 1) if k * tried[-1] < self._cycles[-1]}
            if order not in shown:
                continue
            least = OVERTONE * shown[order][0].max()
            ratios = {
                k: power / floor
                for k, (power, floor) in shown.items()
                if k == order or power.max() > max(least, self._chance * floor)
            }
            if 1 in ratios:
                cycles = float(tried[np.sum(list(ratios.values()), axis=0).argmax()])
                yield from ((self._span / cycles, k) for k in list(ratios)[-3:] if k >= order)

    def _line(self, cycles: Array) -> tuple[Array, float]:
        """Return the power at these frequencies, and its usual size around them."""
        around = np.abs(self._cycles - cycles.mean()) < max(0.2 * cycles.mean(), 8)
        floor = max(float(np.median(self._power[around])) / math.log(2), 1e-12 * self._power.max())
        return np.interp(cycles, self._cycles, self._power), floor

    def _flanks(self) -> Array:
        """Return, for each frequency, the usual power on its higher flank."""
        cycles = self._cycles
        centres = np.geomspace(FEWEST_CYCLES, max(cycles[-1], FEWEST_CYCLES), 50)
        levels = []
        for centre in centres:
            ends = np.searchsorted(cycles, [centre / FLANK[1], centre / FLANK[0], centre * FLANK[0], centre * FLANK[1]])
            sides = [self._power[start:stop] for start, stop in ends.reshape(2, 2) if stop > start]
            levels.append(max(*map(np.median, sides), 1e-12 * self._power.max(), 1e-300) / math.log(2))
        return np.asarray(np.exp(np.interp(np.log(cycles), np.log(centres), np.log(levels))))
