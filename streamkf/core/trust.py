"""Answers to "can I trust it?": forecasts, the verdict, and the events in words."""

import math

import numpy as np

from streamkf.core.arrays import Array
from streamkf.kernels import events as kinds
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.clock import COUNTER
from streamkf.kernels.tracking.track import COAST
from streamkf.model import Model
from streamkf.results import Diagnosis, Event, Forecast

ENOUGH = 200.0  # samples behind the running figures before they say anything
SAMPLES_A_GAIN = 50.0  # evidence for each entry of a block's gain, at which learning costs under 2% in variance
MEMORIES = 10.0  # of the filter's own, which a slow gain needs as well,
LONG_ENOUGH = 10_000.0  # unless it is falling toward zero, as it does for a signal without process noise
CHANCE = 4.5  # standard errors that an autocorrelation may reach by chance
NOTABLE = 0.1  # a smaller autocorrelation costs about 1% in variance, however certain it is
NIS_RANGE = 0.5, 2.0
RESTLESS = 6.0  # alarms in recent memory beyond which the noise is not steady enough to be learned


def forecast(f: Memory, model: Model, inputs: Array) -> Forecast:
    """Coast one step for each row of inputs. The innovations model needs neither Q nor R for this."""
    A, H, L, S = model.A, model.H, f.gain.Lt.T, f.spread.S
    x, D, noise = f.track.x.copy(), f.track.D.copy(), L @ S @ L.T
    mean, variance = np.empty((2, len(inputs), model.m))
    with np.errstate(over="ignore", invalid="ignore"):
        for k, push in enumerate(inputs @ f.system.Bt):
            mean[k], variance[k] = H @ x, np.diag(H @ D @ H.T + S)
            x, D = A @ x + push, A @ D @ A.T + noise
    return Forecast(mean, np.sqrt(np.maximum(variance, np.diag(S))))


def diagnose(f: Memory) -> Diagnosis:
    """Judge the channels that have reported."""
    watch, system = f.watch, f.system
    heard = watch.count > 0
    if not heard.any():
        restless = watch.unrest.max() > RESTLESS
        return Diagnosis("model does not fit" if restless else "learning", math.nan, math.nan)
    count, energy, blocks = watch.count[heard], watch.energy[heard], system.channel_block[heard]
    correlation = np.abs(watch.products[heard]).max(axis=1) / np.maximum(energy, count * NIS_RANGE[0])
    nis, whiteness = float(energy.sum() / count.sum()), float(correlation.max())
    known = count > ENOUGH
    wrong = (correlation > np.maximum(NOTABLE, CHANCE / np.sqrt(count))) | (energy > NIS_RANGE[1] * count)
    if not f.settings.learns_cov:
        wrong |= energy < NIS_RANGE[0] * count
    if (known & wrong).any() or watch.unrest.max() > RESTLESS:
        return Diagnosis("model does not fit", nis, whiteness)
    if f.settings.learns_gain:
        calm = watch.calm[blocks]
        known &= calm > SAMPLES_A_GAIN * system.size[blocks] * len(heard)
        known &= (calm * f.learner.activity[blocks] > MEMORIES) | (calm > LONG_ENOUGH)
    known &= f.track.silent[blocks] <= COAST
    settled = known.all() and (heard | np.isnan(f.spread.last)).all()
    return Diagnosis("converged" if settled else "learning", nis, whiteness)


def drain_events(f: Memory) -> list[Event]:
    """Return the events not yet read, oldest first."""
    ring = f.events
    if ring.read == ring.written:
        return []
    slots = np.arange(max(ring.read, ring.written - len(ring.kind)), ring.written) % len(ring.kind)
    ring.read = ring.written
    rows = zip(*(column[slots].tolist() for column in (ring.kind, ring.sample, ring.channel, ring.value)), strict=True)
    return [_describe(f, *row) for row in rows]


def _describe(f: Memory, kind: int, sample: int, where: int, value: float) -> Event:
    if kind == kinds.REJECTED_UPDATE:
        return Event("rejected_update", sample, "the stability guard rejected a gain, and kept the old one", None)
    if kind == kinds.NOISE_CHANGE and where < 0:
        return Event("noise_change", sample, "the noise changed: another gain now predicts clearly better", None)
    if kind == kinds.NOISE_CHANGE:
        text = f"the noise changed: the innovation variance of channel {where} is about {value:.2g} times what it was"
        return Event("noise_change", sample, text, value)
    if kind == kinds.REACQUIRED:
        channels = ", ".join(map(str, np.flatnonzero(f.system.channel_block == where)))
        text = f"the signal on channel {channels} was lost, to a jump or a long gap, and is taken up where it is now"
        return Event("reacquired", sample, text, None)
    if kind == kinds.CLOCK_RESET:
        text = f"{'seq' if where == COUNTER else 't'} went back by {-value:.6g}, and is followed from there"
        return Event("clock_reset", sample, text, value)
    text = f"the time stamps are {value:.6g} s apart, but the model's period is {f.system.dt:.6g} s"
    return Event("period_mismatch", sample, text, value)
