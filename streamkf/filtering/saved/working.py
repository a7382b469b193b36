"""The learner's whole memory, saved under the names of its fields."""

from functools import lru_cache

from streamkf.filtering.saved.arrays import Arrays, Selection, places
from streamkf.kernels.bank.doze import AWAKE
from streamkf.kernels.bank.ladder import CALM
from streamkf.kernels.compiler.record import Layout
from streamkf.kernels.compiler.simd import LANES
from streamkf.kernels.learning.window import rows_in_use
from streamkf.kernels.memory import Memory

REVISION = 2  # raise it when a field changes its meaning but keeps its name and shape
_NOT_SAVED = {"system", "settings", "work", "rows", "plant", "transition", "riccati", "trace", "smoother", "probes"}


@lru_cache(maxsize=64)
def _selection(layout: Layout, asleep: bool) -> Selection:
    """Banks that are `asleep`, or dozing, will wake as copies of their calm filters, so only those are saved."""
    fields = {}
    for name, whole, words in places(layout):
        if (part := name.split(".")[-2]) not in _NOT_SAVED and words.size:
            fields[name] = whole, words[..., CALM] if asleep and part == "filters" else words
    return Selection(fields, deflated=True)


def gather(f: Memory) -> list[Arrays]:
    """Return the fields, and the window's rows."""
    asleep = not any(block.standing.awake == AWAKE or block.progress.lost for block in f.children())
    return [_selection(f.layout, asleep).gather(f), Arrays.of(rows_in_use(f))]


def restore(f: Memory, saved: list[Arrays], with_window: bool) -> bool:
    """Write what `gather` gave into a new filter. Return False if it is another learner's."""
    if len(saved) < 2 or not any(_selection(f.layout, asleep).scatter(f, saved[0]) for asleep in (True, False)):
        return False
    window, blocks = f.window, f.children()
    if not with_window:
        window.rows = window.old = window.detailed = 0
        window.hop, window.seen[:] = 1, 0.0
    # The kernels index by these without checking.
    lanes = [each for block in blocks for each in (block.weights.lead, block.noise.nearest)]
    if not (
        0 <= window.old <= window.rows < window.old + window.hop <= f.rows.z.shape[1]
        and 0 <= window.detailed <= min(window.rows, len(f.rows.details))
        and (f.settings.may_fix or not f.form.fixed)
        and -1 <= f.clock.surveyed < len(f.clock.intervals)
        and 0 <= f.clock.laggard < len(f.clock.heard)
        and f.gain.decay > 0
        and all(0 <= lane < LANES for lane in lanes)
    ):
        raise ValueError("a count is out of range")
    for rows, data in zip(rows_in_use(f).values(), saved[1].named().values(), strict=True) if with_window else ():
        rows[...] = data.reshape(rows.shape)
    return True
