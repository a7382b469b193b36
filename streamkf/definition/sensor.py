"""What a channel's readings are by themselves."""

import math

import numpy as np

from streamkf.kernels.bank.filters import SLACK
from streamkf.kernels.bank.sizes import MARGIN, ORDER, ROUGH, SPREAD
from streamkf.kernels.tracking import readings
from streamkf.kernels.tracking.readings import COARSE, LEAP, LONGEST_HOLD, MOVING, POLLED, REPEAT_MEMORY, STRIDES, STUCK


class Sensor:
    """A sensor that creeps is coarse. One that leaps and then repeats is polled faster than it measures."""

    def __init__(self) -> None:
        self.last, self.used = math.nan, 0.0
        self.quantum, self.ticks = math.inf, 0  # the smallest change, and how often it has come
        self.run = self.before = self.moving = 0  # repeats in a row, those before them, and changes in a row
        self.longest = 0  # the longest run that has ended
        self.repeats = self.polled = self.hold = self.stride = 0.0
        self.leapt = self.rose = self.noisy = False
        self.recent, self.rough = np.zeros(ORDER + 1), 0.0  # readings, and the mean square of their high differences

    def is_new(self, y: float, expected: float, variance: float) -> bool:
        """Take a reading, and tell whether it is a new measurement. `variance` is the sensor's, as far as known."""
        step, self.last = y - self.last, y
        self.repeats += REPEAT_MEMORY * ((step == 0) - self.repeats)
        if step == 0:
            self.run, self.moving = self.run + 1, 0
            self.noisy = variance > self.quantum**2 if self.run == 1 else self.noisy
            near = abs(y - expected) < STRIDES * self.stride
            return not (self.polled > POLLED and self.run < self.hold + 1 and y == self.used and near)
        self.longest = max(self.longest, self.run)
        brief = self.run if self.run < LONGEST_HOLD else 0
        periodic = brief > 0 and self.leapt and abs(brief - self.before) <= 1 + brief / 4
        self.polled += (periodic - self.polled) * 2 / LONGEST_HOLD
        self.stride += (abs(step) - self.stride) * 2 / LONGEST_HOLD if math.isfinite(step) else 0.0
        self.hold = max(brief, (1 - 2 / LONGEST_HOLD) * self.hold)
        self.leapt = abs(step) > LEAP * self.quantum
        if abs(step) <= LEAP * self.quantum:
            tick = self.run < LONGEST_HOLD or (step > 0) == self.rose  # it flickers, or goes on in one direction
            self.ticks = tick + self.ticks * (LEAP * abs(step) > self.quantum)
            self.quantum = min(self.quantum, abs(step))
        self.before, self.run, self.moving, self.rose = self.run, 0, self.moving + 1, step > 0
        return True

    def most_noise(self, variance: float) -> float:
        """Count the last reading, and return the largest white variance that its neighbours allow."""
        if not self.rough:
            self.recent[:], self.rough = self.last, variance
        elif not self.run:
            self.recent = np.r_[self.recent[1:], self.last]
            self.rough += (np.diff(self.recent, ORDER)[0] ** 2 / SPREAD - self.rough) / ROUGH
        digits = readings.SMALLEST**2 + (readings.ROUNDING * self.last) ** 2
        return MARGIN * (self.rough + SLACK * self.step**2 + digits)

    @property
    def stuck(self) -> bool:
        """Whether a noisy sensor has kept one value for longer than it can by chance."""
        return self.noisy and self.run > STUCK + 2 * self.longest

    @property
    def step(self) -> float:
        """The step of a coarse sensor, or 0."""
        return self.quantum if self.repeats > COARSE and self.moving <= MOVING and self.ticks > 2 else 0.0
