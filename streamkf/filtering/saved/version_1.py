"""Format 1, whose fields are one run of 8-byte words with no names. This description of it is frozen."""

import math
from typing import Any

import msgspec
import numpy as np

from streamkf.filtering.saved.arrays import Named
from streamkf.options import Options

# Each part's fields in order, as name:shape. n states, m channels, p inputs, b blocks. A star marks whole numbers.
_FIELDS = {
    "track": "x:n filtered:n u:p D:n,n *steady *idle *silent:b *lost:b *blind:m",
    "gain": "Lt:m,n Kt:m,n closed:n,n Y:n,n decay",
    "spread": "C:m,m S:m,m Wt:m,m WH:m,n scale:b coarsest:b evidence:m *warming:m last:m level:m quantum:m repeats:m "
    "moving:m surprise:m sparse:m *heard:m",
    "gate": "unusual:m trust:m largest:m *run:m total:m sizes:m squares:m shifted:m suspect:m taken:m",
    "learner": "information:n,n evidence:b linked:b anchor:m,n variance:n prior:n forgotten:b drift:m,n activity:b "
    "*exact:m plain_sum:m,n *plain_count",
    "watch": "louder:m louder_length:m quieter:m quieter_length:m misfit:b,2 former:m calm:b unrest:b count:m energy:m "
    "products:m,8",
    "trial": "*wanted:b *running:b *seeding:b scale:b *adopted:b *age:b *round_end:b r:m *rows:b *seen:m count:m "
    "live_squares:m live_log:m",
    "window": "*rows *old *detailed *hop *spoiled seen:m",
    "clock": "*source last phase agility offset jitter jump *strays stray *surveyed survey_last intervals:32",
    "counters": "*samples *updates *rejected_updates *outliers *missing *late *changes *restarts",
    "events": "*written *read *kind:16 *sample:16 *channel:16 value:16",
    "bars": "variance:n Kt:m,n S:m *stale",
}
_RENAMED = {
    "innovation_root": "spread.C",
    "innovation_evidence": "spread.evidence",
    "gain_evidence": "learner.evidence",
    "state": "track.filtered",
    "predicted": "track.x",
    "excess_cov": "track.D",
    "held_input": "track.u",
    "idle": "track.idle",
    "lost": "track.lost",
    "clock_source": "clock.source",
    "last_stamp": "clock.last",
    "last_readings": "spread.last",
    "last_used": "spread.heard",
    "quantum": "spread.quantum",
    "figure_count": "watch.count",
    "figure_energy": "watch.energy",
    "figure_products": "watch.products",
}
_PERIOD_MISMATCH = 4


class Saved(msgspec.Struct, forbid_unknown_fields=True):
    """The body of a file."""

    model: msgspec.Raw
    options: Options
    learn: bool
    learns_cov: bool
    optimizer: dict[str, Any]
    fields: bytes
    rungs: bytes
    rows: list[bytes]


def _index(sizes: dict[str, int]) -> list[tuple[str, str, list[int]]]:
    index = []
    for part, fields in _FIELDS.items():
        for name, _, shape in (field.partition(":") for field in fields.split()):
            dims = [sizes[size] if size in sizes else int(size) for size in shape.split(",") if size]
            index.append((f"{part}.{name.lstrip('*')}", "<i8" if name[0] == "*" else "<f8", dims))
    return index


def migrate(fields: bytes, n: int, m: int, p: int) -> Named:
    """Return the lasting arrays of format 2."""
    fixed, with_one = (
        sum(8 * math.prod(shape) for _, _, shape in _index({"n": n, "m": m, "p": p, "b": b})) for b in (0, 1)
    )
    b, left = divmod(len(fields) - fixed, with_one - fixed)
    if left or b < 1:
        raise ValueError("its fields do not fit its model")
    old, start = {}, 0
    for name, kind, shape in _index({"n": n, "m": m, "p": p, "b": b}):
        old[name] = np.frombuffer(fields, kind, math.prod(shape), start).reshape(shape)
        start += 8 * math.prod(shape)
    named = {new: old[name] for new, name in _RENAMED.items()}
    named |= {name.removeprefix("counters."): array for name, array in old.items() if name.startswith("counters.")}
    named |= {name.replace(".", "_"): array for name, array in old.items() if name.startswith("events.")}
    return named | {
        "gain": old["gain.Lt"].T,
        "filter_gain": old["gain.Kt"].T,
        "begun": ((old["track.lost"] == 0) | (old["counters.restarts"] > 0)).astype(np.int64),
        "last_stamps": np.full(m, old["clock.last"]),
        "readings_since_change": np.full(m, old["watch.calm"].max()),
        "events_channel": np.where(old["events.kind"] == _PERIOD_MISMATCH, 0, old["events.channel"]),
    }
