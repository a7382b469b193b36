"""Simulated streams that behave as real ones do, each with its truth and the filters that it is judged against.

    scene = SCENES["bursts"]["a point rests and darts"](np.random.default_rng(0))
    scene.ratio(scene.follow().state)

A scene's figure is the RMS error over that of its best rival, averaged over the scored states. The rivals are either
the oracle, which is told the noise, or all fixed filters, of which the truth picks the best for each state.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.signal import lfilter

from benchmarks.yardsticks import discretise, draw, every_tuning, integrators, oracle, rms
from streamkf import AdaptiveFilter, Model, smooth

NEAR = 1.05**0.5  # within 5% of the oracle's variance


@dataclass(eq=False)
class Scene:
    model: Model
    y: np.ndarray
    truth: dict[int, np.ndarray]  # of the states that are scored
    rivals: Callable[[], Iterable[np.ndarray]]
    against: str
    bar: float  # on the median over seeds, for the tests
    samples: dict = field(default_factory=dict)  # further arguments of `run`
    settings: dict = field(default_factory=dict)
    skipped: float = 0.25  # the share at the start that is not scored

    def follow(self, **settings):
        return AdaptiveFilter(self.model, **self.settings | settings).run(self.y, **self.samples)

    def smooth(self):
        return smooth(self.model, self.y, **self.samples, **self.settings)

    def errors(self, state):
        errors = np.column_stack([state[:, i] - truth for i, truth in self.truth.items()])
        if period := self.settings.get("wrap"):
            errors = (errors + period / 2) % period - period / 2
        return errors[int(self.skipped * len(state)) :]

    @cached_property
    def best(self):
        return np.min([rms(self.errors(state)) for state in self.rivals()], axis=0)

    def ratio(self, state):
        return float(rms(rms(self.errors(state)) / self.best))

    def worst(self, state):
        """Return the first state's largest error, over the sensor's own."""
        return float(np.abs(self.errors(state)[:, 0]).max() / np.abs(self.y - self.truth[0]).max())


def tuned(t, y, truth, order, bar, skipped=0.1, **settings):
    dt = float(np.median(np.diff(t)))
    model = Model.random_walk(1, dt) if order == 1 else Model.constant_velocity(dt)
    return Scene(model, y, truth, partial(every_tuning, t, y, order), "tuned", bar, {"t": t}, settings, skipped)


def ideal(model, y, x, best, bar=NEAR, settings=None, **samples):
    return Scene(model, y, dict(enumerate(x.T)), lambda: [best()], "oracle", bar, samples, settings or {})


def darting(rng, moves=40):
    """A tracked point in a video: half a second of motion after every few seconds of rest."""
    s, places = np.arange(1, 16) / 15, rng.uniform(100, 600, moves + 1)
    ease = s**3 * (10 - 15 * s + 6 * s * s)
    legs = [np.r_[np.zeros(rng.integers(60, 180)), ease] for _ in range(moves)]
    x = np.concatenate([places[k] + (places[k + 1] - places[k]) * leg for k, leg in enumerate(legs)])
    return tuned(np.arange(len(x)) / 30, x + rng.normal(0, 1.5, len(x)), {0: x}, 2, 0.7)


def weighing(rng, pouring=1):
    levels = np.cumsum(rng.uniform(5, 100, 20)).repeat(300)
    x = levels[0] + lfilter(np.full(pouring, 1 / pouring), 1, levels - levels[0])
    return tuned(np.arange(len(x)) / 10, x + rng.normal(0, 0.1, len(x)), {0: x}, 1, 0.3 if pouring == 1 else 0.7, 0.2)


def settling(rng):
    """A fine scale: each weight is thousands of deviations, and the pan swings before it comes to rest."""
    levels = np.r_[0, rng.uniform(-300, 300, 19)].cumsum().repeat(300)
    x = lfilter([0.2], [1, -1.5, 0.7], levels)
    return tuned(np.arange(len(x)) / 10, x + rng.normal(0, 0.1, len(x)), {0: x}, 1, 0.7, 0.3)


def departing(rng):
    t = np.arange(2600.0)
    x = 0.025 * (np.clip(t - 2000, 0, None) ** 2 - np.clip(t - 2120, 0, None) ** 2)
    return tuned(t, x + rng.normal(0, 3, len(t)), {0: x}, 2, 0.7)


def manoeuvring(rng, length=8000):
    """In a tenth of its spells, the process noise is 10,000 times as strong."""
    t = np.arange(length) / 10
    A, Q = integrators(2, t, 0.01)
    x = draw(rng, A, Q * np.where(rng.random(length // 25) < 0.1, 1e4, 1).repeat(25)[:, None, None])[:, 0]
    return tuned(t, x + rng.normal(size=length), {0: x}, 2, 0.95)


def tracked(rng, t, q=0.05):
    A, Q = integrators(2, t, q)
    return draw(rng, A, Q, (0, 15)), A, Q


def glitching(rng):
    """Runs of up to three readings that are 80 deviations off, and agree with each other."""
    x, A, Q = tracked(rng, np.arange(8000) / 10)
    y, wrong = x[:, 0] + rng.normal(0, 0.1, len(x)), np.zeros((50, 160))
    wrong[:, 150:153] = rng.uniform(4, 12, (50, 1)) * (np.arange(3) <= rng.integers(3, size=(50, 1)))
    best = partial(oracle, np.where(wrong.ravel(), np.nan, y), A, Q, [1, 0], 0.01)
    return ideal(Model.constant_velocity(0.1), y + wrong.ravel(), x, best, 1.1**0.5)


def heavy_tailed(rng, lingering=0.0, bar=1.05):
    """Sensor noise is Student's t with three degrees of freedom. A share of each error may linger in the next."""
    t = np.arange(8000) / 10
    x = tracked(rng, t)[0]
    error = lfilter([0.1], [1, -lingering], rng.standard_t(3, len(t)))
    return tuned(t, x[:, 0] + error, dict(enumerate(x.T)), 2, bar)


def louder(rng):
    """The sensor's noise is 30 times as large in every other spell of 500 samples."""
    t = np.arange(8000) / 10
    x = tracked(rng, t)[0]
    return tuned(t, rng.normal(x[:, 0], np.tile([0.1, 3.0], 8).repeat(500)), {0: x[:, 0]}, 2, 1.1)


def timed(rng, intervals, jitter=0.0):
    t = np.cumsum(intervals(rng))
    x, A, Q = tracked(rng, t)
    y, stamps = x[:, 0] + rng.normal(0, 0.1, len(t)), t + rng.uniform(-jitter, jitter, len(t))
    return ideal(Model.constant_velocity(0.1), y, x, partial(oracle, y, A, Q, [1, 0], 0.01), t=stamps)


def taking_turns(rng, apart):
    """A coarse and a fine sensor of position send a message each."""
    t, H = (np.arange(3000)[:, None] / 10 + [0, apart]).ravel(), [[1, 0], [1, 0]]
    x, A, Q = tracked(rng, t, 0.5)
    y = np.where(np.tile(np.eye(2), (3000, 1)), x[:, :1] + rng.normal(0, [3, 0.1], x.shape), np.nan)
    model = Model.from_continuous(np.eye(2, k=1), H, 0.1)
    return ideal(model, y, x, partial(oracle, y, A, Q, H, np.diag([9, 0.01])), t=t)


def lasting(rng, correlation):
    t = np.arange(8000) / 10
    x = tracked(rng, t, 0.01)[0]
    error = lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], rng.normal(size=len(t)))
    return tuned(t, x[:, 0] + rng.normal(error, 0.3), dict(enumerate(x.T)), 2, 1.1, correlated=True)


def swinging(rng):
    """Motion with a period of 25 samples, which `correlated` must not take for error."""
    t = np.arange(4000.0)
    x = np.sin(t * np.pi / 12.5) * (100 + 30 * np.sin(t / 300))
    return tuned(t, rng.normal(x), {0: x}, 2, 1.1, correlated=True)


def rounded(rng):
    """A day of a room's temperature in tenths of a degree. Its slope is scored."""
    t = np.arange(0, 86_400, 10.0)
    phase = t * np.pi / 21_600 + rng.uniform(0, 2 * np.pi)
    y = rng.normal(21 + 0.8 * np.sin(phase), 0.01).round(1)
    return tuned(t, y, {1: 0.8 * np.pi / 21_600 * np.cos(phase)}, 2, 1.5, correlated=True)


def shaken(rng):
    """Tilt from a gyro with a bias, and an accelerometer that is shaken by 10° at about 4 Hz."""
    t, model = np.arange(12_000) / 100, Model.tilt(0.01)
    rate = 20 * np.cos(t) + 10 * np.sin(2.7 * t)
    angle, gyro = (np.cumsum(rate) - rate) / 100, rng.normal(rate + 0.5)
    shaking = lfilter([1], np.poly(0.97 * np.exp([0.25j, -0.25j])).real, rng.normal(size=len(t)))
    y = rng.normal(angle + shaking * (10 / shaking.std()), 0.3)

    def rivals():
        for q in np.logspace(-9, 0, 19):
            for drift in (1e-14, 1e-10, 1e-6):
                yield oracle(y, model.A, np.diag([q, drift]), [1, 0], 1.0, np.outer(gyro, model.B), vague=1.0)

    return Scene(model, y, {0: angle}, rivals, "tuned", 1.5, {"u": gyro}, skipped=0.2)


def fused(rng, F, H, dt, q, r, bar, every=1, length=20_000):
    """The noise is drawn between the powers of ten in `q` and `r`. A state with None gets none."""
    q, r = ([10 ** rng.uniform(*powers) if powers else 0.0 for powers in each] for each in (q, r))
    A, Q = discretise(F, q, np.arange(length) * dt)
    x = draw(rng, A, Q)
    y = rng.normal(x @ np.array(H, ndmin=2).T, np.sqrt(r))
    y[np.arange(length) % every > 0, 0] = np.nan
    settings = {"noise_input": np.eye(len(q))[:, np.flatnonzero(q)]} if every > 1 else {}
    best = partial(oracle, y, A, Q, H, np.diag(r), vague=100)
    scene = ideal(Model.from_continuous(F, H, dt), y, x, best, bar**0.5, settings)
    scene.skipped = 0.25 if every > 1 else 0.5
    return scene


def rated(rng, spell, claimed):
    x, A, Q = tracked(rng, np.arange(4000.0))
    deviation = rng.choice([3.0, 8.0, 40.0], 4000 // spell, p=[0.6, 0.25, 0.15]).repeat(spell)
    y = rng.normal(x[:, 0], deviation)
    best = partial(oracle, y, A, Q, [1, 0], deviation[:, None, None] ** 2)
    return ideal(Model.constant_velocity(1.0), y, x, best, accuracy=claimed * deviation)


def turning(rng):
    """A heading that goes round and round, and is read between -180° and 180°."""
    x, A, Q = tracked(rng, np.arange(6000) / 50, 100.0)
    y = rng.normal(x[:, 0], 5)
    best = partial(oracle, y, A, Q, [1, 0], 25.0)
    return ideal(Model.constant_velocity(0.02), (y + 180) % 360 - 180, x, best, settings={"wrap": 360})


def counting(rng):
    """A total that starts again from zero three times. Its rate is scored."""
    rate = rng.normal(100 + 20 * np.sin(np.arange(4000) / 200), 5)
    total = np.cumsum(rate)
    scene = tuned(np.arange(4000.0), total, {1: rate}, 2, 1.1, counter=True)
    scene.y = total - np.r_[0, total[[1009, 2009, 3009]]].repeat([1010, 1000, 1000, 990])
    scene.rivals, scene.against = lambda: [AdaptiveFilter(scene.model).run(total).state], "no resets"
    return scene


def drifting_line(rng):
    H, q = np.stack([rng.normal(size=8000), np.ones(8000)], axis=-1)[:, None], np.array([0.005, 0.02])
    x = np.cumsum(rng.normal(0, q, (8000, 2)), axis=0) + 1.5
    y = rng.normal(np.einsum("ti,ti->t", H[:, 0], x), 0.3)
    return ideal(Model.regression(2), y, x, partial(oracle, y, np.eye(2), np.diag(q * q), H, 0.09), H=H)


CHAIN = np.eye(3, k=1)
SCENES = {
    "bursts": {
        "a point rests and darts": darting,
        "weights on a scale": weighing,
        "pouring on a scale": partial(weighing, pouring=50),
        "a fine scale swings and settles": settling,
        "a moored ship departs": departing,
        "manoeuvres": manoeuvring,
        "glitches": glitching,
        "heavy tails": heavy_tailed,
        "heavy tails that linger": partial(heavy_tailed, lingering=0.6, bar=1.3),
        "a sensor is loud in spells": louder,
    },
    "time": {
        "50 to 150 ms apart": partial(timed, intervals=lambda rng: rng.uniform(0.05, 0.15, 5000)),
        "random arrivals": partial(timed, intervals=lambda rng: rng.exponential(0.1, 5000)),
        "the rate rises 20 times": partial(timed, intervals=lambda _: np.r_[[0.1] * 2500, [0.005] * 5000]),
        "steady, stamped on arrival": partial(timed, intervals=lambda _: np.full(5000, 0.1), jitter=0.03),
        "two sensors, one stamp": partial(taking_turns, apart=0.0),
        "two sensors, 3 ms apart": partial(taking_turns, apart=0.003),
    },
    "correlated": {
        "error lasts 5 samples": partial(lasting, correlation=0.8),
        "error is white after all": partial(lasting, correlation=0.0),
        "a real, fast swing": swinging,
        "a coarse thermometer": rounded,
        "shaken tilt": shaken,
    },
    "fusion": {
        "gyro with bias": partial(
            fused, F=-CHAIN[1:, 1:], H=[1, 0], dt=0.01, q=[(-6, -3), (-8, -5)], r=[(-4, -2)], bar=1.2
        ),
        "accelerometer with bias": partial(
            fused, F=CHAIN * [1, 1, -1], H=[1, 0, 0], dt=0.05, q=[None, (-4, -1), (-7, -4)], r=[(-2, 1)], bar=1.15
        ),
        "two good sensors": partial(fused, F=[[0]], H=[[1], [1]], dt=1.0, q=[(-2, 2)], r=[(-4, 0)] * 2, bar=1.1),
        "GPS and accelerometer, early": partial(
            fused,
            F=CHAIN,
            H=np.eye(3)[::2],
            dt=0.02,
            q=[None, None, (-1, 2)],
            r=[(-1, 1), (-3, 0)],
            bar=1.1,
            every=10,
            length=2000,
        ),
    },
    "sensors": {
        "accuracy in spells": partial(rated, spell=20, claimed=1.0),
        "accuracy overstated": partial(rated, spell=1, claimed=0.3),
        "a heading turns": turning,
        "a counter resets": counting,
        "a drifting regression": drifting_line,
    },
}
