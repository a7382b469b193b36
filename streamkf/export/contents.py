"""What a filter's memory holds, under the names of the structs in `learning.h.in`."""

import math
from typing import Any

import numpy as np

from streamkf.core.arrays import Array
from streamkf.definition.plant import Plant
from streamkf.kernels.bank.ladder import BANDWIDTHS, CALM, FREE, Free
from streamkf.kernels.memory import Block, Memory

Struct = dict[str, Any]


def priors() -> list[tuple[float, ...]]:
    """Return each lane's `kf_prior`, as a row of a table."""
    free = [FREE.get(k, Free(0, 0, 0, 0, 0)) for k in range(len(BANDWIDTHS))]
    return [(b, p.entries, p.spell, p.fresh, p.pace, p.tails) for b, p in zip(BANDWIDTHS, free, strict=True)]


def plant(f: Memory, block: Block, largest: float) -> Struct:
    """Return a block's `kf_plant`. No reading beyond `largest` is valid."""
    own, model = block.plant, Plant.of(f, block)
    return {
        **{name: getattr(own, name) for name in ("states", "channels", "speed", "terms", "wanders", "walks")},
        **{name: getattr(model, name) for name in ("H", "reach", "rest", "vague", "role", "lasting", "averaged")},
        **dict(zip("mdg", (*model.H.shape, len(model.role)), strict=True)),
        "period": _period(f, block),
        "F": model.A * model.continuous,
        "B": model.B * model.continuous,
        "G": model.G.T,
        "low": model.low.clip(-largest, largest),
        "high": model.high.clip(-largest, largest),
        "still": _still(f, block),
        "ladder": model.ladder.T,
        "most": [] if model.most is None else model.most,
    }


def state(f: Memory, dtype: type[np.floating[Any]]) -> Struct:
    """Return the `kf_filter` that goes on from a memory whose banks are all awake."""
    return {
        "state": f.track.filtered,
        "std": [math.nan] * len(f.track.filtered),
        "outlier": [],
        "input": f.track.u,
        "due": -any(block.progress.ahead for block in f.children()),
        "bank": [_bank(f, block, dtype) for block in f.children()],
    }


def _period(f: Memory, block: Block) -> Struct:
    return dict(zip("ABU", Plant.of(f, block).transition(1.0, ()), strict=True))


def _still(f: Memory, block: Block) -> Array:
    rest = block.plant.rest[0] * f.system.still[block.plant.channels[0]]
    return np.asarray(rest * (np.abs(rest) > 1e-12 * np.abs(rest).max()))  # rounding would grow with the origin


def _bank(f: Memory, block: Block, dtype: type[np.floating[Any]]) -> Struct:
    filters, progress, still = block.filters, block.progress, _still(f, block)
    origin = float(dtype(block.plant.H[0] @ filters.x[: len(still), CALM] * still.any()))
    history = "x", "P", "precision", "dof", "size", "run", "first", "seen", "glitches", "entries", "dwell"
    lanes = [{name: getattr(filters, name)[..., k].copy() for name in history} for k in range(len(BANDWIDTHS))]
    for lane in lanes:
        lane["x"][: len(still)] -= origin * still
    return {
        **{name: getattr(block.weights, name) for name in ("weight", "lead", "odds")},
        **{name: getattr(block.rates, name) for name in ("share", "answer", "entering", "leaving", "since")},
        **{name: getattr(block.tenure, name) for name in ("recent", "loud")},
        **{name: getattr(block.sizes, name) for name in ("kept", "surge", "walk")},
        **{name: getattr(progress, name) for name in ("samples", "adopted", "lost")},
        "number": block.plant.number,
        "origin": origin,
        "lane": lanes,
        "channel": [_channel(f, block, j) for j in range(len(block.plant.channels))],
        "noise": _noise(block),
        "move": _period(f, block),
        "agreeing": [],
        "failed": progress.overflowed,
    }


def _channel(f: Memory, block: Block, j: int) -> Struct:
    names = "last", "quantum", "ticks", "run", "before", "longest", "moving", "repeats", "polled", "hold", "stride"
    flags = "leapt", "rose", "noisy"
    channel = block.plant.channels[j]
    sensor = {name: getattr(f.readings, name)[channel] for name in names + flags}
    return {
        **{name: getattr(block.progress, name)[j] for name in ("placed", "waited", "pending", "averaged", "last")},
        **{name: getattr(block.weights, name)[j] for name in ("doubted", "error", "vain", "move", "glitch", "longest")},
        "held": False,
        **{name: getattr(block.noise, name)[j] for name in ("young", "spacing")},
        **{name: getattr(block.sizes, name)[j] for name in ("louder", "differences", "rough")},
        "sensor": sensor | {"used": f.readings.level[channel]},
    }


def _noise(block: Block) -> Struct:
    names = "theta", "window", "evidence", "slope", "information", "backing", "level", "coarsest", "nearest"
    sensitivity = block.sensitivity
    return {
        **{name: getattr(block.noise, name) for name in names},
        "dx": sensitivity.x.T,
        "dP": np.moveaxis(sensitivity.P, -1, 0),
        "score": sensitivity.score,
        "gathered": sensitivity.information,
        "q": block.filters.q[: len(block.plant.role)],
        "scaled": block.progress.scaled,
    }
