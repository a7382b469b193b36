"""What every release must keep of a saved filter, and how a learner is rebuilt from that alone.

These names are the format. A later release may add to them, and must go on reading each.
"""

from functools import lru_cache

import numpy as np

from streamkf.filtering import gains, setup
from streamkf.filtering.saved.arrays import Arrays, Named, Selection, places
from streamkf.kernels.bank.adoption import CONTEST
from streamkf.kernels.compiler.record import Layout
from streamkf.kernels.memory import Memory
from streamkf.model import Model
from streamkf.results import Stats

# The gain and the estimate: each name, and its field in a published memory.
_LEARNED = {
    "gain": "gain.Lt",  # L, (n, m)
    "filter_gain": "gain.Kt",  # K, (n, m)
    "innovation_root": "covariance.C",  # the lower triangle C of S = C Cᵀ
    "innovation_evidence": "covariance.evidence",  # samples behind each channel's variance
    "gain_evidence": "learner.evidence",  # samples behind each block's gain
    "state": "track.filtered",
    "predicted": "track.x",
    "excess_cov": "track.D",
}
# What is copied back as it is. A name that a file lacks keeps the value that a new filter has.
_KEPT = {
    "held_input": "track.u",
    "idle": "track.idle",
    "clock_source": "clock.source",
    "last_stamp": "clock.last",
    "last_stamps": "clock.heard",
    "last_readings": "readings.last",
    "last_used": "readings.heard",
    "quantum": "readings.quantum",
    **{f"repeats_{name}": f"readings.{name}" for name in ("run", "longest", "noisy", "stuck")},
    "counter_carried": "unwinding.carried",
    "angle_signed": "unwinding.signed",
    "counter_fallen_from": "unwinding.peak",
    "counter_last_carry": "unwinding.last_carry",
    "accuracy_stated": "readings.rated",
    "accuracy_unit": "readings.unit",
    "accuracy_in_unit": "readings.deviation",
    "readings_since_change": "figures.since",
    "figure_count": "figures.count",
    "figure_energy": "figures.energy",
    "figure_products": "figures.products",
    **{name: f"counters.{name}" for name in Stats.__slots__},
    **{f"events_{name}": f"events.{name}" for name in ("written", "read", "kind", "sample", "channel", "value")},
}


@lru_cache(maxsize=64)
def _selection(layout: Layout) -> Selection:
    found = {name: (whole, words) for name, whole, words in places(layout)}
    fields = {name: found[field] for name, field in (_LEARNED | _KEPT).items()}
    for name in ("gain", "filter_gain"):
        fields[name] = False, fields[name][1].T
    for name in ("lost", "begun"):  # for each block: its state starts afresh at the next reading; it has ever started
        fields[name] = True, np.array([found[f"block{b}.progress.{name}"][1] for b in range(len(layout.children))])
    return Selection(fields)


def gather(view: Memory) -> Arrays:
    """Return the lasting arrays of a published memory."""
    return _selection(view.layout).gather(view)


def rebuild(f: Memory, model: Model, named: Named) -> None:
    """Make a new filter go on from the lasting arrays. Raise ValueError or KeyError if they do not hang together."""
    for name, field in _KEPT.items():
        if name in named:
            part, _, inner = field.partition(".")
            setattr(getattr(f, part), inner, named[name].reshape(np.shape(getattr(getattr(f, part), inner))))
    n, m, blocks = model.n, model.m, f.children()
    L, K, evidence = named["gain"].reshape(n, m), named["filter_gain"].reshape(n, m), named["innovation_evidence"]
    if not model._traits.regression:
        if not (radius := gains.spectral_radius(model, L)) < 1:
            raise ValueError(f"its gain is not stable, ρ = {radius:.6g}")
        setup.set_covariance(f, named["innovation_root"].reshape(m, m), evidence.reshape(m))
        # A gain from the first few samples is a poorer start than a new contest of the rungs, and so is none at all.
        untuned = not evidence.any() and np.array_equal(K, gains.untuned(model, 1.0)[0])
        premature = f.settings.laddered and (untuned or 0 < f.counters.samples < CONTEST[0])
        # A margin that is new may refuse the gain, and the untuned one stays.
        if gains.offer(f, model, L, K) and not premature:
            setup.follow_gain(f, model, named["gain_evidence"])
    lost, begun = (np.resize(named[name], len(blocks)).astype(bool) for name in ("lost", "begun"))
    setup.set_state(
        f, model, named["state"].reshape(n), named["predicted"].reshape(n), named["excess_cov"].reshape(n, n), ~lost
    )
    for block, started in zip(blocks, begun, strict=True):
        block.progress.begun = started
        if block.progress.lost:
            block.filters.x[: len(block.plant.states)] = f.track.filtered[block.plant.states, None]
