"""The sliding window of whitened innovations."""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamkf.kernels.compiler.jit import inlined, kernel
from streamkf.kernels.compiler.record import Array, Record, real, room, whole

if TYPE_CHECKING:
    from streamkf.kernels.memory import Memory

TAIL = 2.0  # time constants of old rows that carry the adjoint back
HOP_SHARE = 1 / 8  # of the evidence: steps stay small against what is already known
HOP_HEAD_START = 16.0  # samples, so that the first hop is two rows
FULL_HOP = 192  # rows; a step then costs a few nanoseconds a sample, and a change is seen soon enough


class Window(Record):
    """How far the window is filled."""

    rows: int = whole()
    old: int = whole()  # leading rows that have already counted in a step
    detailed: int = whole()  # leading rows whose W and Gt are filled in; the rest were at the steady gain
    hop: int = whole()  # new rows that the next step waits for
    spoiled: int = whole()  # a new row was whitened by a variance not yet known
    seen: Array = real("m")  # new rows in which each channel was present


class Rows(Record):
    """The window's contents. Only rows in use are saved or copied."""

    z: Array = room("m", "w")
    details: Array = room("details", "m", "m + n")  # W and Gt, side by side


def rows_in_use(f: Memory) -> dict[str, Array]:
    """Return views of the window's rows, for Python."""
    rows, window = f.rows, f.window
    return {"rows.z": rows.z[:, : window.rows], "rows.details": rows.details[: window.detailed]}


@inlined
def details(f: Memory, row: int) -> tuple[Array, Array]:
    """Return a row's W and Gt."""
    both = f.rows.details[row]
    return both[:, : len(both)], both[:, len(both) :]


@inlined
def append(f: Memory, steady: bool) -> None:
    """Add the sample in hand. Its gain and whitening are kept only if they are not the steady ones."""
    window, z = f.window, f.work.z
    if not steady:
        fill_in(f)
        _detail(f, window.rows, f.work.W, f.work.Gt)
        window.detailed += 1
    for j in range(len(z)):
        f.rows.z[j, window.rows] = z[j]
    window.rows += 1


@kernel
def fill_in(f: Memory) -> None:
    """Give the steady rows their gain and whitening too, so that one pass can treat all rows alike."""
    for row in range(f.window.detailed, f.window.rows):
        _detail(f, row, f.covariance.Wt.T, f.gain.Lt)
    f.window.detailed = f.window.rows


@kernel
def _detail(f: Memory, row: int, W: Array, Gt: Array) -> None:
    for j in range(len(W)):
        for k in range(len(W)):
            f.rows.details[row, j, k] = W[j, k]
        for i in range(Gt.shape[1]):
            f.rows.details[row, j, len(W) + i] = Gt[j, i]


@kernel
def slide(f: Memory, keep: bool, detailed: int) -> None:
    """Drop all but the tail, or everything, and plan the next hop. The first `detailed` rows had gaps among them."""
    window, rows, settings = f.window, f.rows, f.settings
    room, wanted, hop = rows.z.shape[1], float(f.figures.products.shape[1]), settings.hop
    if f.form.fixed:
        wanted = min(TAIL / f.gain.decay, room) + max(len(f.system.A), wanted)
    else:  # the rows serve only the running figures
        hop = min(int(HOP_HEAD_START), room // 2)
    if not hop:
        evidence = max(FULL_HOP, wanted) / HOP_SHARE  # a step should not spend most of its time on old rows
        for j in range(len(rows.z)):
            known = f.learner.evidence[f.system.channel_block[j]] if settings.learns_gain else f.covariance.evidence[j]
            if f.covariance.evidence[j]:
                evidence = min(evidence, known + HOP_HEAD_START)
        hop = max(min(int(HOP_SHARE * evidence), room // 2), 1)
    tail = min(int(wanted), window.rows, room - hop) if keep and not settings.plain_batch else 0
    drop = window.rows - tail
    for j in range(len(rows.z)):
        window.seen[j] = 0.0
        for row in range(tail):
            rows.z[j, row] = rows.z[j, row + drop]
    window.detailed = max(detailed - drop, 0)
    for row in range(window.detailed):
        W, Gt = details(f, row + drop)
        _detail(f, row, W, Gt)
    window.rows = window.old = tail
    window.hop, window.spoiled = hop, False
