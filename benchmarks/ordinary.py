"""Ordinary streams drawn at random: a signal, read by a sensor, at the times of a clock, and a preset to follow it.

    stream = draw_stream(seed)
    stream.follow().state[:, 0] - stream.x

The seed settles the kinds of signal and sensor, so that consecutive seeds go through every pair. All else is drawn:
the speeds, a signal of 3 to 1,000 times the noise, the clock, the model, the units and the offset.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from streamkf import AdaptiveFilter, Model, smooth

LENGTH = 2000  # samples. Time is in periods, and a signal is a function of it.


def between(rng, low, high, size=None):
    """Draw evenly in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def moments(rng, low, high):
    """Return the times of events, from before the stream to after it, which are on average from low to high apart."""
    usual = between(rng, low, high)
    return np.cumsum(usual * rng.uniform(0.3, 1.7, int(5 * LENGTH / usual))) - 2 * usual


def phase(rng, low, high):
    """Return a function that counts cycles, each of its own length."""
    starts = moments(rng, low, high)
    return lambda t: np.interp(t, starts, np.arange(len(starts)))


def relay(rng):
    """A valve or a lamp, on or off."""
    cycles = phase(rng, 30, 400)
    return lambda t: np.floor(cycles(t)) % 2


def staircase(rng):
    """Equal parts dropped into a bin."""
    cycles = phase(rng, 20, 300)
    return lambda t: np.floor(cycles(t))


def decays(rng):
    """Doses that arrive at once and wear off."""
    starts, lasts = moments(rng, 100, 500), between(rng, 5, 200)
    sizes = between(rng, 0.2, 1, len(starts))
    return lambda t: ((t[:, None] > starts) * np.exp(-abs(t[:, None] - starts) / lasts)) @ sizes


def thermostat(rng):
    """It warms towards one temperature and cools towards another, in turn."""
    cycles, bend = phase(rng, 40, 400), between(rng, 0.5, 4)
    return lambda t: abs(np.floor(cycles(t)) % 2 - np.expm1(-bend * (cycles(t) % 1)) / np.expm1(-bend))


def lift(rng):
    """It glides from floor to floor, and waits."""
    starts, takes = moments(rng, 150, 500), between(rng, 1.5, 15)
    trips = rng.choice([-3, -2, -1, 1, 2, 3], len(starts))
    return lambda t: expit((t[:, None] - starts) / takes) @ trips


def bounces(rng):
    """A ball: arcs of constant acceleration, with a corner between them."""
    starts = moments(rng, 40, 400)

    def height(t):
        after = np.searchsorted(starts, t)
        return (t - starts[after - 1]) * (starts[after] - t)

    return height


def daylight(rng):
    """A solar panel: an arch by day, and nothing by night."""
    day, dawn = between(rng, 100, 1500), rng.random()
    return lambda t: np.sin(2 * np.pi * (t / day + dawn)).clip(0)


def beats(rng):
    """Two tides, or two engines nearly in step."""
    periods, shifts = between(rng, 25, 500) * np.array([1, rng.uniform(1.05, 1.4)]), rng.random(2)
    return lambda t: np.sin(2 * np.pi * (t[:, None] / periods + shifts)).sum(axis=1)


def heartbeat(rng):
    """A sharp peak and a blunt one, again and again."""
    period, start = between(rng, 50, 300), rng.random()
    places, widths, heights = np.array([[0.3, 0.6], [0.03, 0.09], [1.0, 0.35]])
    return lambda t: np.exp(-0.5 * (((t[:, None] / period + start) % 1 - places) / widths) ** 2) @ heights


def battery(rng):
    """A quick fall, a long plateau and a knee."""
    early, late = between(rng, 30, 300, 2)
    return lambda t: np.exp(-t / early) - t / LENGTH - 2 * np.exp((t - LENGTH) / late)


def weather(rng):
    """Swings of every length, the longer the larger."""
    periods, shifts = between(rng, 8, 4000, 40), rng.random(40)
    sizes = periods ** rng.uniform(0.5, 1.5)
    return lambda t: np.sin(2 * np.pi * (t[:, None] / periods + shifts)) @ sizes


def batches(rng):
    """A culture that grows until it is harvested."""
    cycles, growth = phase(rng, 150, 700), between(rng, 1, 5)
    return lambda t: np.exp(growth * (cycles(t) % 1))


SIGNALS = relay, staircase, decays, thermostat, lift, bounces, daylight, beats, heartbeat, battery, weather, batches
SMOOTH_SIGNALS = thermostat, lift, bounces, daylight, beats, heartbeat, battery, weather  # these have a rate


# A sensor takes the truth, and returns readings whose usual error is about 1.


def gaussian(rng, x):
    return rng.normal(x)


def uniform(rng, x):
    return x + rng.uniform(-(3**0.5), 3**0.5, len(x))


def skewed(rng, x):
    """Echoes come late, and never early. The mean error is 0."""
    shape = between(rng, 0.5, 4)
    return x + (rng.gamma(shape, size=len(x)) - shape) / shape**0.5


def saturating(rng, x):
    """Its range ends just inside the signal's, so a signal that rests at either end mostly reads a constant."""
    return rng.normal(x).clip(x.min() + rng.random(), x.max() - rng.random())


def dropping(rng, x):
    """A loose contact: now and then it reads far too low, once or twice."""
    starts = rng.random(len(x)) < between(rng, 0.002, 0.02)
    dropped = starts | np.roll(starts & (rng.random(len(x)) < 0.3), 1)
    return np.where(dropped, x.min() - between(rng, 10, 300), rng.normal(x))


def humming(rng, x):
    """Mains hum, folded to a few samples a cycle."""
    return rng.normal(x, 0.7) + np.sin(2 * np.pi * (np.arange(len(x)) / rng.uniform(2.2, 6) + rng.random()))


def disturbed(rng, x):
    """A machine nearby makes it several times noisier, in spells."""
    loud = phase(rng, 300, 900)(np.arange(len(x))) % 1 < 0.25
    return rng.normal(x, np.where(loud, between(rng, 2, 8), 1) / 2)


def ageing(rng, x):
    """Its noise rises or falls ten times over the stream."""
    return rng.normal(x, np.geomspace(0.2, 2, len(x))[:: rng.choice([-1, 1])])


def counting(rng, x):
    """Photons or particles, above a dark count: whole numbers, with Poisson's noise."""
    unit = 1 / (np.ptp(x) / 2 + 3)
    return x.min() - 3 + unit * rng.poisson((x - x.min() + 3) / unit)


def deadband(rng, x):
    """It repeats its last report until the measurement has moved by more than a threshold."""
    y, threshold = rng.normal(x, 0.8), between(rng, 0.5, 2.5)
    for k in range(1, len(y)):
        y[k] = y[k] if abs(y[k] - y[k - 1]) > threshold else y[k - 1]
    return y


def averaging(rng, x):
    """Its error is a moving average over a few readings. The filter is told `correlated=True`."""
    span = rng.integers(3, 9)
    return x + np.convolve(rng.normal(size=len(x) + span - 1), np.full(span, span**-0.5), "valid")


SENSORS = gaussian, uniform, skewed, saturating, dropping, humming, disturbed, ageing, counting, deadband, averaging


# A clock returns the times of the rows, and which of them have a reading.


def even(rng):
    return np.arange(LENGTH, dtype=float), np.ones(LENGTH, bool)


def lossy(rng):
    """Up to a third of the readings are lost, and there are a few outages."""
    t, heard = even(rng)
    heard[1:] = rng.random(LENGTH - 1) > rng.uniform(0.02, 0.33)
    for start in rng.integers(100, LENGTH, 3):
        heard[start : start + rng.integers(10, 60)] = False
    return t, heard


def uneven(rng):
    """From nearly regular to as irregular as independent arrivals."""
    shape = between(rng, 1, 30)
    return np.cumsum(0.01 + rng.gamma(shape, 0.99 / shape, LENGTH)), np.ones(LENGTH, bool)


CLOCKS = even, even, lossy, uneven
MODELS = {
    "random walk": lambda dt: Model.random_walk(1, dt),
    "constant velocity": Model.constant_velocity,
    "constant acceleration": Model.constant_acceleration,
}


@dataclass(eq=False)
class Stream:
    kinds: dict[str, str]  # of signal, sensor, clock and model
    model: Model
    t: np.ndarray
    y: np.ndarray
    x: np.ndarray
    rate: np.ndarray | None  # if the signal has one and the model estimates it

    @property
    def settings(self):
        return {"correlated": True} if self.kinds["sensor"] == "averaging" else {}

    @property
    def stamps(self):
        return self.t if self.kinds["clock"] == "uneven" else None

    def follow(self, **settings):
        return AdaptiveFilter(self.model, **self.settings | settings).run(self.y, t=self.stamps)

    def smooth(self):
        return smooth(self.model, self.y, t=self.stamps, **self.settings)


def draw_stream(seed):
    rng = np.random.default_rng(seed)
    signal, sensor = SIGNALS[seed % len(SIGNALS)], SENSORS[seed % len(SENSORS)]  # their counts have no common factor
    clock, preset = CLOCKS[rng.integers(len(CLOCKS))], str(rng.choice(list(MODELS)))
    (t, heard), shape = clock(rng), signal(rng)
    size, unit, dt = between(rng, 3, 1000) / shape(t).std(), between(rng, 1e-4, 1e4), 10.0 ** rng.integers(-2, 2)
    x, model = size * shape(t) + rng.uniform(-1000, 1000), MODELS[preset](dt)
    rate = unit * size * (shape(t + 0.5) - shape(t - 0.5)) / dt if signal in SMOOTH_SIGNALS and model.n > 1 else None
    kinds = {"signal": signal.__name__, "sensor": sensor.__name__, "clock": clock.__name__, "model": preset}
    return Stream(kinds, model, t * dt, np.where(heard, unit * sensor(rng, x), np.nan), unit * x, rate)
