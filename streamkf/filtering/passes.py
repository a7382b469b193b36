"""The smoother's passes over a log, in pieces.

1. Banks, with no constant gain, learn the noise from the log, or from as much of it as that takes.
2. They go over it again from the start, and each sample gets notes on what was going on there.
3. A linear smoother follows the notes, with less process noise if that foretells left-out readings better.

Only the notes are kept for the whole log. Traces and tapes are far wider, and are made a piece at a time.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.core.structure import samples_at_once
from streamkf.filtering import setup
from streamkf.filtering.wandering import follow_walk
from streamkf.kernels.advance import REJECTED, advance
from streamkf.kernels.bank.ladder import CALM
from streamkf.kernels.learning.covariance import WARM_UP
from streamkf.kernels.learning.scoring import YOUNG
from streamkf.kernels.memory import Block, Memory
from streamkf.kernels.retrace import BACKWARD, FORWARD, LOOK_BACK, retrace
from streamkf.kernels.smoothing.trace import LEAP, NOISE, READING, RESTARTED, channel_notes, trace_sizes
from streamkf.kernels.tracking.clock import AUTO, EXACT
from streamkf.kernels.tracking.readings import SMALLEST

PIECE = 2**19  # numbers in a piece of traces or of tape, which should stay in the processor's cache
LOOK_AHEAD = 512  # samples after a piece that have their say on it
LEARNED = 600  # samples; a shorter log is gone over several times, so that the gradient steps come to rest
PASSES = 6
AMPLE = 20_000, 300  # the samples, and the filters' time constants, after which the first pass has little to gain
OPENING, TRIALS = 1024, 3  # the samples from which the start is found, and in how many ways
LOOSER = 2.0  # the factor on the variance of the start that is found
TRACED = 1e-3  # of a vague start's variance, that one which is found may keep
CALMER = 3.0, 8  # the factor by which process noise is lowered at a time, and how often at most
VALIDATED = 16, 2048  # about how many stretches judge this, and their samples
UNSURE = 4.0  # noise that was learned from k degrees of freedom adds about UNSURE / k to the variance of the error


class Passes:
    """One log on its way through the passes. `f` is a new filter that leaves traces.

    `entry` returns what answers rows for a memory, where that is not the kernel itself.
    """

    def __init__(self, f: Memory, rows: Array, entry: Callable[[Memory], Callable[..., int]] | None = None) -> None:
        self._entry = entry or (lambda _: advance.load())
        self._new, self._rows, self._answer = f, rows, 2 * len(f.track.x) + 3 * len(f.work.y) + 1
        blocks = f.children()
        sizes = [
            trace_sizes(len(b.filters.x), len(b.plant.channels), len(b.plant.Bt), len(b.filters.q)) for b in blocks
        ]
        self._width = self._answer
        for block, (_, width) in zip(blocks, sizes, strict=True):
            block.trace.start, self._width = self._width, self._width + width
        self._piece = max(PIECE // self._width, LOOK_AHEAD)
        self._at_once = samples_at_once(f.system.A, f.system.H)
        self.outliers = np.zeros((len(rows), len(f.work.y)), bool)

    def smooth(self, state: Array, variance: Array) -> NDArray[np.bool_]:
        """Write each sample's estimate and its variance. Return which states have an estimate, and which a variance."""
        f = self._new.clone()
        f.system.still[:] = False  # angles stay unwound
        for block in f.children():
            block.smoother.factor, block.smoother.fading = 1.0, f.settings.fading
            block.smoother.watched = f.settings.learns_gain and f.settings.learns_cov and not block.plant.bounded
        rounds, answers = min(math.ceil(LEARNED / len(self._rows)), PASSES), np.empty((self._piece, self._answer))
        if any(len(block.filters.x) > len(block.plant.states) for block in f.children()):
            rounds *= len(self._rows) >= LEARNED  # at its likeliest, a lasting error takes a short log's signal
        for _ in range(rounds * (f.settings.learns_cov or f.settings.judging)):
            for start in range(0, len(self._rows), self._piece):
                self._run(f, self._rows[start : start + self._piece], answers, traced=False)
                if self._has_learned(f, start + self._piece):
                    break
            self._rewind(f)
            if f.settings.judging and not f.settings.nonlinear:
                self._find_start(f)
        pieces, known = self._take_notes(f, self._rows), np.ones((2, state.shape[1]), bool)
        for block, notes in zip(f.children(), pieces, strict=True):
            states = block.plant.states
            known[0, states] = block.progress.begun or not len(block.plant.channels)
            known[1, states] = (
                block.progress.scaled and self._readings(block) >= len(states) + 2 * f.settings.learns_cov
            )
            # A lasting error would foretell itself, so that is not cross-validated.
            if not follow_walk(block, notes) and f.settings.learns_gain and len(block.filters.x) == len(states):
                self._lower_noise(f, block, _spread_sample(notes))
            self._write(f, block, notes, state, variance)
            for i in states[: len(states) * f.settings.learns_gain]:
                variance[:, i] *= 1 + UNSURE / max(block.smoother.freedom, 1.0)
        return known

    def _has_learned(self, f: Memory, done: int) -> bool:
        """Tell whether further samples can be left to the second pass, which goes on learning."""
        readings = np.count_nonzero(self._possible(self._rows[:done][-AMPLE[0] :]), axis=0)
        slow = any(block.progress.memories < AMPLE[1] for block in f.children() if len(block.plant.channels))
        return done >= AMPLE[0] and not slow and bool(readings.min() >= LEARNED)

    def _write(self, f: Memory, block: Block, notes: list[Array], state: Array, variance: Array) -> None:
        """Smooth one block."""
        states, n, end = block.plant.states, len(block.filters.x), len(state)
        for tape in self._follow(f, block, notes):
            piece, end = slice(end - len(tape), end), end - len(tape)
            state[piece, states], variance[piece, states] = tape[:, : len(states)], tape[:, n : n + len(states)]

    def _lower_noise(self, f: Memory, block: Block, notes: list[Array]) -> None:
        """Lower the process noise while cross-validation gains by a standard error.

        The likelihood judges predictions. For a signal that is smoother than the model, it asks for more process
        noise than suits a smoother, and derivatives come out twice as noisy as they need be.
        """

        # Each miss comes in its own sensor variance. They are to count in the signal's units, or the
        # stretches in which the estimate is the reading would decide for all.
        variances = np.concatenate([channel_notes(block, each)[..., NOISE] for each in notes])
        noise = np.where(np.isfinite(variances) & (variances > 0), variances, math.inf).min(axis=1, initial=math.inf)
        noise = np.where(np.isfinite(noise), noise, 0.0)
        noise /= noise.max(initial=0.0) or 1.0

        def misses() -> Array:
            each = np.concatenate([tape[:, -1].copy() for tape in self._follow(f, block, list(notes))][::-1])
            return np.asarray(np.where(noise > 0, each, 0.0) * noise)

        best = misses()
        for _ in range(CALMER[1]):
            block.smoother.factor /= CALMER[0]
            trial = misses()
            with np.errstate(over="ignore", invalid="ignore"):
                gains = (best - trial).sum() > math.sqrt(np.square(best - trial).sum())
            if not gains:
                block.smoother.factor *= CALMER[0]
                return
            best = trial

    def _readings(self, block: Block) -> int:
        return int(np.count_nonzero(self._possible(self._rows)[:, block.plant.channels]))

    def _possible(self, rows: Array) -> NDArray[np.bool_]:
        """Tell which readings are there, and within their range."""
        settings = self._new.settings
        y = rows[:, : len(settings.low)]
        return np.asarray((settings.low <= y) & (y <= settings.high))

    def _run(self, f: Memory, rows: Array, answers: Array, traced: bool) -> None:
        f.settings.traced, done, entry = traced, 0, self._entry(f)
        while done < len(rows):
            done += abs(entry(f.buffer, rows[done : done + self._at_once], answers[done:]))

    def _rewind(self, f: Memory) -> None:
        """Go back to the start of the log, with all that has been learned."""
        if f.clock.uneven and f.settings.timing == AUTO:
            f.settings.timing = EXACT
        setup.start_again(f, self._new)
        for block, fresh in zip(f.children(), self._new.children(), strict=True):
            filters = block.filters
            if f.settings.learns_cov:
                np.minimum(filters.dof, YOUNG, out=filters.dof)
            if not fresh.progress.lost:
                _place(block, fresh.filters.x[:, CALM], fresh.filters.P[..., CALM] / fresh.filters.precision[CALM])

    def _find_start(self, f: Memory) -> None:
        """Start each bank from where the later readings say that it was, so that it can judge the first ones too.

        A wrong reading among those that place a vague state upsets all that follows. So there are several trials, each
        placed by other readings, and the one that ends up surest is taken.
        """
        rows = self._rows[: min(OPENING, self._piece)].copy()
        found: list[list[tuple[float, Array, Array]]] = [[] for _ in f.children()]
        for _ in range(TRIALS):
            trial = f.clone()
            for block, (notes, *_) in zip(trial.children(), self._take_notes(trial, rows), strict=True):
                own, d = block.plant.channels, len(block.plant.states)
                read = np.flatnonzero(self._possible(self._rows[: len(notes)])[:, own].any(axis=1))
                if len(read) > 2 * TRIALS * (d + 1):
                    found[block.plant.number].append(self._look_ahead(trial, block, notes, read[TRIALS * (d + 1)]))
                    rows[np.ix_(read[: len(found[block.plant.number]) * (d + 1)], own)] = math.nan
        for block, starts in zip(f.children(), found, strict=True):
            if starts and block.progress.lost and block.progress.scaled:
                _, x, P = min(starts, key=lambda start: start[0])
                if block.plant.regression or not _is_vague(block, P):
                    _place(block, x, LOOSER * P)

    def _look_ahead(self, f: Memory, block: Block, notes: Array, end: int) -> tuple[float, Array, Array]:
        """Return the log of the doubt, x and P at the first sample, by the samples from `end` on."""
        channels, q, s = channel_notes(block, notes), slice(-len(block.filters.q), None), block.smoother
        channels[:end, :, READING], channels[:end, :, LEAP], notes[:end, RESTARTED] = math.nan, 0.0, False
        notes[:end, q] = notes[end, q]
        for _ in self._follow(f, block, [notes], spare_first=True):
            pass
        return float(np.log(np.abs(np.diag(s.Ps)) + SMALLEST**2).sum()), s.xs.copy(), s.Ps.copy()

    def _take_notes(self, f: Memory, rows: Array) -> list[list[Array]]:
        """Return each block's notes in pieces, and mark the outliers."""
        blocks, (n, m), done = f.children(), f.system.Ht.shape, 0
        pieces: list[list[Array]] = [[] for _ in blocks]
        room = np.empty((min(self._piece + LOOK_AHEAD, len(rows)), self._width))
        for start in range(0, len(rows), self._piece):
            piece = rows[start : start + self._piece]
            self._run(f, piece, room[start - done :], traced=True)
            waiting = room[: start + len(piece) - done]
            count = len(waiting) - LOOK_AHEAD * (start + len(piece) < len(rows))
            outliers = self.outliers[done : done + count]
            outliers[:] = waiting[:count, 2 * n + 2 * m :][:, :m].astype(int) & REJECTED
            for b, block in enumerate(blocks):
                notes = np.empty((len(waiting), len(block.trace.head)))
                _ask(f, block, LOOK_BACK, waiting, notes)
                pieces[b] += [notes[:count].copy()] * (count > 0)
                read, own = channel_notes(block, notes[:count]), block.plant.channels
                outliers[:, own] = np.where(
                    np.isnan(read[..., READING]), outliers[:, own], read[..., NOISE] == math.inf
                )
            room[: len(waiting) - count], done = waiting[count:], done + count
        return pieces

    def _follow(self, f: Memory, block: Block, pieces: list[Array], spare_first: bool = False) -> Iterator[Array]:
        """Yield the smoothed tapes from the last to the first, and empty the list of notes meanwhile."""
        s, n, fresh = block.smoother, len(block.filters.x), self._new.children()[block.plant.number]
        s.x[:], s.P[:] = fresh.filters.x[:, CALM], fresh.filters.P[..., CALM] / fresh.filters.precision[CALM]
        s.placed[:], pieces[0][0, RESTARTED], block.transition.periods = True, fresh.progress.lost, 0.0
        if not s.origin.any():
            _find_origin(block, pieces)
        width, s.freedom, s.strain[:] = 2 * n * (n + 2) + 1, 0.0, 0.0
        size = max(PIECE // width, 1)
        pieces[:] = [notes[start : start + size] for notes in pieces for start in range(0, len(notes), size)]
        room, starts = np.empty((max(map(len, pieces)), width)), []
        for notes in pieces:
            starts.append((s.x.copy(), s.P.copy(), s.placed.copy(), s.strain.copy()))
            _ask(f, block, FORWARD, notes, room if notes is pieces[-1] else room[:0])
        s.xs[:], s.Ps[:], last = s.x, s.P, True
        while pieces:
            notes, (s.x[:], s.P[:], s.placed[:], s.strain[:]) = pieces.pop(), starts.pop()
            if not last:
                _ask(f, block, FORWARD, notes, room)
            rows = slice(spare_first and not pieces, len(notes))
            _ask(f, block, BACKWARD, notes[rows], room[rows])
            last = False
            yield room[: len(notes)]


def _ask(f: Memory, block: Block, request: int, given: Array, out: Array) -> None:
    f.work.request, f.work.argument = request, block.plant.number
    retrace.load()(f.buffer, given, out)


def _spread_sample(pieces: list[Array]) -> list[Array]:
    """Return the notes to cross-validate: all of a short log, and stretches from all over a long one."""
    step, size = math.ceil(sum(map(len, pieces)) / math.prod(VALIDATED)), VALIDATED[1]
    if step == 1:
        return pieces
    stretches = [notes[start : start + size] for notes in pieces for start in range(0, len(notes), size)]
    chosen = [notes.copy() for notes in stretches[::step]]
    for notes in chosen[1:]:
        notes[0, RESTARTED] = True
    return chosen


def _find_origin(block: Block, pieces: list[Array]) -> None:
    """Centre the vague start on the first readings, which may be any number of deviations from zero."""
    origin = block.smoother.origin[: len(block.plant.states)]
    for j, (h, rest) in enumerate(zip(block.plant.H, block.plant.rest, strict=True)):
        for notes in pieces:
            channel = channel_notes(block, notes)[:, j]
            if (used := np.isfinite(channel[:, READING] + channel[:, NOISE])).any():
                origin += rest * (channel[used.argmax(), READING] - h @ origin) * (not block.plant.regression)
                break


def _is_vague(block: Block, P: Array) -> bool:
    """Tell whether a start says next to nothing of some reading, as where a dead time cannot be traced back."""
    H, vague = block.plant.H, block.plant.vague * block.noise.coarsest / block.filters.precision[CALM]
    return bool((np.diag(H @ P[: len(vague), : len(vague)] @ H.T) > TRACED * H**2 @ vague).any())


def _place(block: Block, x: Array, P: Array) -> None:
    """Give a bank its prediction for the first sample. P is in the sensors' own units."""
    filters, progress = block.filters, block.progress
    filters.x[:], filters.P[:], filters.run[:] = x[:, None], P[..., None] * filters.precision, 0.0
    filters.size[:] = block.weights.doubted[:] = block.weights.held[:] = 0
    progress.lost, progress.begun, progress.ahead = False, True, True
    progress.placed[:], progress.waited[:] = len(x) + WARM_UP, block.noise.spacing
    progress.pending[:] = progress.averaged[:] = 0.0
    block.sensitivity.x[:], block.sensitivity.P[:] = 0.0, 0.0
