"""From a model and its options to the memory of a filter that is ready for samples."""

import math
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from streamkf.arguments import as_state
from streamkf.core.arrays import Array, as_covariance, as_matrix
from streamkf.core.traits import Traits
from streamkf.errors import InputError
from streamkf.filtering import gains, limits, noise, plant
from streamkf.filtering.requests import ask
from streamkf.kernels.algebra.linalg import WIDE
from streamkf.kernels.bank.filters import SCALE_MEMORY
from streamkf.kernels.control import CONFIGURE, FORGET, RELEASE, START, TRUST
from streamkf.kernels.handover import ESTABLISHED
from streamkf.kernels.learning.covariance import WARM_UP
from streamkf.kernels.learning.descent import PRIOR
from streamkf.kernels.learning.sentinel import CROWD, STATES_A_CHANNEL
from streamkf.kernels.memory import Memory
from streamkf.kernels.tracking.clock import TIMINGS
from streamkf.model import Model
from streamkf.options import Options

KNOWN = 1e12  # samples that a covariance given by the user is worth


def blank(model: Model, options: Options, learn: bool, learns_cov: bool, traced: bool = False) -> Memory:
    """Return a new filter at the untuned gain. One that is `traced`, for a smoother, keeps to its banks."""
    if traced:
        options = msgspec.structs.replace(options, learner=None, max_delay=None, error_bars=False)
    return _blank(model, model._traits, msgspec.msgpack.encode(options), learn, learns_cov, traced).clone(kept=True)


@lru_cache(maxsize=64)
def _blank(model: Model, traits: Traits, encoded: bytes, learn: bool, learns_cov: bool, traced: bool) -> Memory:
    options = msgspec.msgpack.decode(encoded, type=Options)
    G = None if options.noise_input is None else as_matrix("noise_input", options.noise_input, model.n)
    counters = _by_channel(model, options, "counter") != 0
    parts, laddered = plant.split(model, G, counters), learn and options.ladder and options.learner is None
    correlated = (
        learn and options.learner is None and (traits.correlated if options.correlated is None else options.correlated)
    )
    correlated = correlated and limits.leaves_room_for_lasting_error(model, options.follow_within)
    if traits.regression and not laddered:
        raise InputError("a regression has no constant gain, so it needs learn=True, ladder=True and no learner")
    # The blocks of a wide model keep to their banks: one gain across all would cost their cube.
    limited = learn and (options.smooth_over or options.follow_within)
    may_fix = not (
        traced or correlated or limited or traits.regression or (laddered and model.n > WIDE and len(parts) > 1)
    )
    f = plant.allocate(model, parts, correlated, traced, options.window, options.window * may_fix)
    _write_settings(f, model, options, learn, learns_cov)
    settings, readings, radius = f.settings, f.readings, 1.0
    settings.laddered, settings.may_fix, settings.traced = laddered, may_fix, traced
    settings.radius = settings.fading = 1.0
    readings.last[:], readings.quantum[:], readings.deviation[:] = math.nan, math.inf, 1.0
    f.clock.regular, f.clock.survey_last[:], f.bars.variance[:] = True, math.nan, math.nan
    f.learner.activity[:], f.gain.decay, f.form.awake = 1.0, 1.0, len(parts)

    K, S = np.zeros((model.n, model.m)), np.eye(model.m)
    if not traits.regression:
        radius = 1 - (gains.default_margin(model) if options.margin is None else options.margin)
        K, S = gains.untuned(model, radius if options.margin else 1.0)
    fading = radius**-2 if options.margin else 1.0
    _start_riccati(f, K)
    for block in f.children():
        block.standing.awake, block.standing.due = True, ESTABLISHED
        block.standing.stale_gain, block.standing.stale_cov = laddered, learns_cov
    plant.add_ladders(f, parts)
    if learn and options.follow_within:
        limits.bound_averaging(f, model, options.follow_within)
        if (quick := limits.fading(model, options.follow_within))[0] > fading:
            fading, K = quick
            _start_riccati(f, K)
    settings.radius, settings.fading = radius, fading
    if learn and options.smooth_over:
        limits.bound_noise(f, model, options.smooth_over, options.follow_within)
    f.covariance.C[:] = np.linalg.cholesky(S)
    ask(f, CONFIGURE)
    ask(f, START)
    if not traits.regression:
        if learn and options.follow_within and not gains.offer(f, model, model.A @ K, K):
            raise limits.too_quick(options.follow_within)
        _require_stable(f, model, model.A @ K, K)
        if not laddered:
            follow_gain(f, model, np.zeros(len(parts)))
    return f


def _start_riccati(f: Memory, K: Array) -> None:
    for block in f.children():
        block.riccati.start[:] = K[np.ix_(block.plant.states, block.plant.channels)].T


def _write_settings(f: Memory, model: Model, options: Options, learn: bool, learns_cov: bool) -> None:
    settings, plain = f.settings, options.learner if learn else None
    settings.learns_gain, settings.learns_cov = learn, learns_cov
    settings.gated = learn if options.gate is None else options.gate
    settings.crowding = math.log(min(max(len(f.work.y), len(f.track.x) / STATES_A_CHANNEL), CROWD))
    settings.judging, settings.timing = (learn and not plain) or settings.gated, TIMINGS.index(options.timing)
    settings.error_bars, settings.forgetting = options.error_bars, options.forgetting
    settings.hop = plain.horizon + 1 if plain else options.hop or 0
    settings.plain_batch = plain.batch if plain else 0
    settings.wrap[:], settings.counter[:] = (_by_channel(model, options, name) for name in ("wrap", "counter"))
    if (settings.wrap * settings.counter).any():
        raise InputError("a channel cannot be both an angle and a counter: give wrap and counter as lists")
    limits.write_ranges(f, model, options)
    settings.unwinds = bool(settings.wrap.any() or settings.counter.any())


def _by_channel(model: Model, options: Options, name: str) -> Array:
    value = getattr(options, name)
    if isinstance(value, list) and len(value) != model.m:
        raise InputError(f"{name} must be one value, or a list of {model.m}, one for each channel, got {value}")
    return np.array([each or 0 for each in (value if isinstance(value, list) else [value] * model.m)], float)


def _require_stable(f: Memory, model: Model, L: Array, K: Array | None) -> None:
    if not gains.offer(f, model, L, K):
        radius = gains.spectral_radius(model, L)
        raise InputError(f"gain must make ρ(A - L H) less than {f.settings.radius:.9g}, got ρ = {radius:.9g}")


def fresh(
    model: Model,
    options: Options,
    learn: bool,
    gain: ArrayLike | None = None,
    innovation_cov: ArrayLike | None = None,
    state: ArrayLike | None = None,
    excess_cov: ArrayLike | None = None,
    traced: bool = False,
) -> Memory:
    """Return the memory of a new filter, from the arguments of `AdaptiveFilter`."""
    if excess_cov is not None and state is None:
        raise InputError("excess_cov must come with state, got state=None")
    limits.require_learning(learn, options.smooth_over, options.follow_within)
    n, m = model.n, model.m
    gain = None if gain is None else as_matrix("gain", gain, n, m)
    S = None if innovation_cov is None else as_covariance("innovation_cov", innovation_cov, m, definite=True)
    state = None if state is None else as_state(model, "state", state)
    D = np.zeros((n, n)) if excess_cov is None else as_covariance("excess_cov", excess_cov, n)
    f = blank(model, options, learn, learn or S is None, traced)
    if gain is None and S is None and state is None:
        return f
    if model._traits.regression and gain is not None:
        raise InputError("gain must be None for a regression, which has no constant gain")
    if S is not None:
        set_covariance(f, np.asarray(np.linalg.cholesky(S), float), np.full(model.m, WARM_UP if learn else KNOWN))
    if gain is not None:
        _require_stable(f, model, gain, None)
    if gain is not None or not f.settings.laddered:
        follow_gain(f, model, f.learner.evidence.copy())
    if state is not None:
        set_state(f, model, state, state, D, np.ones(len(f.layout.children), bool))
    return f


def set_covariance(f: Memory, C: Array, evidence: Array) -> None:
    """Take S = C Cᵀ, with the samples behind each channel's variance."""
    f.covariance.C[:], f.covariance.evidence[:] = C, evidence
    ask(f, CONFIGURE)


def follow_gain(f: Memory, model: Model, evidence: Array) -> None:
    """Give the banks the noise that explains the constant gain and S, and let learning go on from there."""
    for block in f.children():
        channels, known = block.plant.channels, f.covariance.evidence[block.plant.channels] >= WARM_UP
        noise.fit_block(f, block, model)
        block.standing.stale_gain, block.standing.stale_cov = False, f.settings.learns_cov and not known.any()
        if f.settings.laddered and not f.settings.may_fix:  # only the bank answers, so its own gain is the one to show
            block.standing.stale_gain = block.plant.bounded or f.settings.fading > 1 or not known.any()
        block.standing.due = WARM_UP
        block.filters.precision[:], block.progress.scaled = 1.0, known.any()
        block.filters.dof[:] = min(f.covariance.evidence[channels].max(initial=0.0), SCALE_MEMORY) * known.any()
        block.noise.young[:] *= ~known
    ask(f, TRUST, float(evidence.min()))
    for block in f.children() if evidence.min() < ESTABLISHED else ():  # a mere starting point must not hold steps back
        states, loose = (
            block.plant.states,
            block.plant.vague / plant.VAGUE / (3 * PRIOR * block.plant.reach.max(initial=0) or 1),
        )
        f.learner.prior[states] = np.maximum(f.learner.prior[states], loose)


def set_state(f: Memory, model: Model, filtered: Array, predicted: Array, D: Array, begun: Array) -> None:
    """Go on from an estimate. The blocks that have not `begun` still wait for their first readings."""
    track = f.track
    track.filtered[:], track.x[:], track.D[:] = filtered, predicted, D
    for block, started in zip(f.children(), begun, strict=True):
        progress, standing, states, d = block.progress, block.standing, block.plant.states, len(block.plant.states)
        if started:
            progress.lost, progress.begun, progress.placed[:] = False, True, d + WARM_UP
            progress.ahead, block.filters.x[:d] = True, predicted[states, None]
            steady = standing.P if standing.bandwidth else np.diag(block.plant.vague / plant.VAGUE)
            block.filters.P[:d, :d] = (steady + D[np.ix_(states, states)])[..., None]
    if f.settings.may_fix and not any(block.standing.stale_gain for block in f.children()):
        for block in f.children():
            block.standing.awake = block.standing.stale_cov = block.progress.ahead = False
            block.standing.slept, block.standing.due = f.counters.samples, ESTABLISHED
        f.form.fixed, f.form.awake, track.steady = True, 0, not D.any()
        ask(f, CONFIGURE)


def start_again(f: Memory, new: Memory) -> None:
    """Forget the state, the clock and the last readings, and keep what is known of the noise. `new` is a blank twin."""
    ask(f, FORGET)
    for part in ("clock", "track", "unwinding", "counters", "events", "sentinel", "floor"):
        for name, _ in type(getattr(new, part)).fields():
            setattr(getattr(f, part), name, getattr(getattr(new, part), name))
    for name in ("last", "level", "heard", "run", "surprise", "stuck", "deviation"):
        setattr(f.readings, name, getattr(new.readings, name))
    f.figures.dropped[:] = 0.0


def take_gain(f: Memory, view: Memory, model: Model, L: Array) -> bool:
    """Offer the guard a gain for a filter that is under way, whose published form is `view`."""
    if not gains.offer(f, model, L, gains.filter_gain(view, model, L)):
        return False
    f.counters.updates += 1
    set_covariance(f, view.covariance.C.copy(), view.covariance.evidence.copy())
    ask(f, RELEASE)
    follow_gain(f, model, np.minimum(f.learner.evidence, WARM_UP))
    begun = np.array([not block.progress.lost for block in f.children()])
    set_state(f, model, view.track.filtered.copy(), view.track.x.copy(), view.track.D.copy(), begun)
    return True
