"""Accuracy on streams that behave as real ones do: beside other filters, and with each mechanism switched off."""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from types import SimpleNamespace

import numpy as np
from llvmlite import ir

from benchmarks import gauntlet, peers
from benchmarks.cases import GROUPS
from benchmarks.ordinary import SENSORS, SIGNALS, draw_stream
from benchmarks.scenes import SCENES
from benchmarks.tables import figure, heading, row
from benchmarks.yardsticks import draw, integrators, rms
from streamkf import AdaptiveFilter, Model
from streamkf.kernels.bank import ladder, mixing
from streamkf.kernels.compiler import simd

SEEDS = 5
RIVALS = {"tuned": "the best fixed filter", "oracle": "the oracle", "no resets": "the same with no resets"}
BESIDE_PEERS = "a point rests and darts", "pouring on a scale", "a moored ship departs", "manoeuvres"

# `crowding` is added to the sentinel's threshold. Far below, it lets no bank rest, and far above, it wakes none.
AWAKE = {"crowding": -1e9}
# A mechanism is switched off by `options` of the filter, by `settings` in its memory, or by `closed` free filters.
SWITCHES = {
    "nothing": {},
    "the loud filter": {"closed": [ladder.LOUD]},
    "the step filter": {"closed": [ladder.STEP]},
    "the walk filter": {"closed": [ladder.WALK]},
    "the surge filter": {"closed": [ladder.SURGE]},
    "the rungs, by `ladder=False`": {"options": {"ladder": False}},
    "glitches, by `gate=False`": {"options": {"gate": False}},
    "the sentinel": {"settings": {"crowding": 1e9}},
    "the constant gain, and dozing": {"settings": {"may_fix": False} | AWAKE},
}
SWITCHED_SCENES = (
    "a point rests and darts",
    "weights on a scale",
    "a fine scale swings and settles",
    "glitches",
    "heavy tails that linger",
    "a sensor is loud in spells",
)
SWITCHED_CASES = ("changes", "velocity, Q /100"), ("steady", "velocity, 3 axes")
DOZED = 6000, 300  # samples of calm, and those that are scored after it
CHANGES = {
    "none": {},
    "a manoeuvre": {"push": 1.0},
    "a jump": {"jump": 3.0},
    "Q x100": {"q": 100},
    "Q /100": {"q": 0.01},
    "R x100": {"r": 100},
    "R /100": {"r": 0.01},
}


@cache
def made(make, seeds=SEEDS):
    return [make(np.random.default_rng(seed)) for seed in range(seeds)]


def against_their_rivals():
    text = f"RMS error over the rival's: the median and the worst of {SEEDS} seeds, and the median for `smooth`."
    heading("Against the oracle, or the best fixed filter", text, "Stream", "Rival", "Live", "Worst", "Smoothed")
    for scenes in SCENES.values():
        for name, make in scenes.items():
            runs = made(make)
            live = [scene.ratio(scene.follow().state) for scene in runs]
            smoothed = [scene.ratio(scene.smooth().state) for scene in runs]
            row(name, RIVALS[runs[0].against], *map(figure, (np.median(live), max(live), np.median(smoothed))))


def best_one_euro(scene):
    tunings = ((cutoff, beta) for cutoff in np.logspace(-4, 0, 17) for beta in np.logspace(-4, 1, 21))
    tracks = (peers.one_euro(scene.y, cutoff, beta, 0.03)[:, None] for cutoff, beta in tunings)
    return min(tracks, key=lambda track: rms(scene.errors(track))[0])


def best_imm(scene):
    model, r = scene.model, np.var(scene.y - scene.truth[0])
    Q, x = integrators(model.n, np.arange(2) * model.dt)[1][0], np.zeros((len(scene.y), model.n))
    run = SimpleNamespace(
        model=model, y=(scene.y - scene.y[0])[:, None], u=None, x=x, Q=Q * r / Q[0, 0], R=np.eye(1) * r
    )
    banks = [[(top * step**k, 1) for k in range(3)] for top in (0.01, 1, 100) for step in (1e-2, 1e-4)]
    tracks = (peers.imm_bank(run, 0.01, bank).state + scene.y[0] for bank in banks)
    return min(tracks, key=lambda track: rms(scene.errors(track))[0])


def beside_the_peers():
    text = (
        "RMS error over the best fixed filter's, and in brackets the largest error over the sensor's. One seed.\n"
        "The peers are tuned against the truth: the 1€ filter over 357 settings, and filterpy's IMM of three filters,\n"
        "which is told R, over six."
    )
    heading("Beside filters for manoeuvres", text, "Stream", "streamkf", "1€ filter", "IMM")
    for name in BESIDE_PEERS:
        (scene,) = made(SCENES["bursts"][name], 1)
        tracks = scene.follow().state, best_one_euro(scene), best_imm(scene)
        row(name, *(f"{figure(scene.ratio(track))} ({scene.worst(track):.1f})" for track in tracks))


def altered(model, options=(), settings=()):
    f = AdaptiveFilter(model, **dict(options))
    for name, value in dict(settings).items():
        setattr(f._memory.settings, name, value)
    return f


def free_entries_in(entries):
    """Make kernels that have yet to be compiled read the free filters' priors from an array, so that they can change.

    The machine code then holds the array's address, and must never get into a cache that another process reads.
    """

    def load(context, builder, *_):
        address = ir.IntType(64)(entries.ctypes.data)
        return builder.load(builder.inttoptr(address, ir.VectorType(ir.DoubleType(), simd.LANES).as_pointer()), align=8)

    def get(typing):
        return simd.Pack(simd.LANES)(), load

    mixing.free_entries = simd._intrinsic(get)


def switched_off(entries, closed=(), options=(), settings=()):
    """Return the figures without one mechanism."""
    entries[:] = [ladder.FREE[k].entries if k in ladder.FREE and k not in closed else 0 for k in range(len(entries))]

    def follow(model, y, own=(), **samples):
        return altered(model, dict(own) | dict(options), settings).run(y, **samples)

    harms, found = [], []
    for stream in map(draw_stream, range(len(SIGNALS) * len(SENSORS))):
        live = follow(stream.model, stream.y, stream.settings, t=stream.stamps)
        harms.append(gauntlet.harm(stream, live, gauntlet.scored_rows(stream, live)))
    for scene_name in SWITCHED_SCENES:
        runs = made(SCENES["bursts"][scene_name])
        found.append([each.ratio(follow(each.model, each.y, **each.samples).state) for each in runs])
    for group, case_name in SWITCHED_CASES:
        case = GROUPS[group][case_name]
        found.append(
            [case.error_ratio(run, follow(run.model, run.y)) ** 0.5 for run in map(case.simulate, range(SEEDS))]
        )
    return [gauntlet.geometric_mean(harms), max(harms), *np.median(found, axis=1)]


def each_switched_off():
    """Run this only in a process with a cache of its own."""
    free_entries_in(entries := np.zeros(simd.LANES))
    return {name: switched_off(entries, **switch) for name, switch in SWITCHES.items()}


def what_each_earns():
    text = (
        f"The first two columns are the live error over the sensor's, on the gauntlet's first "
        f"{len(SIGNALS) * len(SENSORS)} streams.\nThe others are RMS error over the rival's, as the median of "
        f"{SEEDS} seeds."
    )
    columns = "the gauntlet", "its worst run", *SWITCHED_SCENES, *(name for _, name in SWITCHED_CASES)
    heading("What each mechanism earns", text, "Without", *columns)
    work = "import json; from benchmarks import field; print(json.dumps(field.each_switched_off()))"
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output([sys.executable, "-c", work], env=os.environ | {"NUMBA_CACHE_DIR": folder})
    for name, figures in json.loads(printed).items():
        row(name, *map(figure, figures))


@cache
def uneven_track(seed):
    t = np.cumsum(np.random.default_rng([seed, 1]).uniform(0.05, 0.15, sum(DOZED)))
    return t, *integrators(2, t, 0.01)


def after_a_calm(seed, settings, q=1.0, r=1.0, push=0.0, jump=0.0):
    """Return the RMS error of each state just after a change, on a track with uneven times."""
    rng, (calm, scored) = np.random.default_rng(seed), DOZED
    (t, A, Q), after = uneven_track(seed), np.arange(calm + scored) >= calm
    x, pushed = draw(rng, A, Q * np.where(after, q, 1)[:, None, None]), np.clip(t - t[calm], 0, 3)
    x += push * np.column_stack([pushed * (t - t[calm] - pushed / 2), pushed]) + np.outer(after, [jump, 0])
    y = rng.normal(x[:, 0], 0.1 * np.where(after, r, 1) ** 0.5)
    return rms((altered(Model.constant_velocity(0.1), settings=settings).run(y, t=t).state - x)[calm:])


def after_each_change(settings):
    return [[after_a_calm(seed, settings, **change) for seed in range(4 * SEEDS)] for change in CHANGES.values()]


def what_dozing_costs():
    text = (
        f"RMS error over that of a bank that never dozes, in the {DOZED[1]} samples after a change that ends a calm of "
        f"{DOZED[0]:,}.\nUneven times, and the geometric mean of {4 * SEEDS} seeds."
    )
    heading("What dozing costs", text, "State", *CHANGES)
    ratios = np.exp(np.log(np.divide(after_each_change({}), after_each_change(AWAKE))).mean(axis=1))
    for state, figures in zip(("position", "velocity"), ratios.T, strict=True):
        row(state, *map(figure, figures))


def main():
    against_their_rivals()
    beside_the_peers()
    what_each_earns()
    what_dozing_costs()
