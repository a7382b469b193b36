"""From a model and its options to the memory of a fresh filter."""

import math
import warnings
from functools import lru_cache

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from streamkf.core import ladder
from streamkf.core.arrays import Array
from streamkf.core.structure import blocks
from streamkf.errors import InputError
from streamkf.kernels.compiler.record import LANES, Layout
from streamkf.kernels.control import CONFIGURE, PROPOSE, RICCATI, TRUST, control
from streamkf.kernels.learning.descent import PRIOR
from streamkf.kernels.learning.spread import WARM_UP
from streamkf.kernels.memory import FIXED_SIZES, Memory
from streamkf.model import Model
from streamkf.options import Options

VAGUE = 1e6  # a vague start, as a multiple of the error variances of a fast filter
VAGUE_RUNG = LANES - 3  # that filter: S is about 4 R
MARGIN = 1e-6
MARGIN_SHARE = 0.01  # of the untuned filter's own distance from the unit circle, where that is smaller
KNOWN = 1e12  # samples that a covariance given by the user is worth
RIDGE = 1e-6  # how far A may shrink a direction before K is no longer found from L along it


@lru_cache(maxsize=64)
def blank(model: Model, window: int) -> Memory:
    """Return a filter at the untuned gain that has seen nothing. Callers clone it."""
    A, H = model.A, model.H
    parts = blocks(A, H)
    reach = (H**2).sum(axis=1)
    reach[reach == 0] = 1.0
    unit_H = H / np.sqrt(reach)[:, None]
    ladders = [_block_ladder(A[np.ix_(states, states)], unit_H[np.ix_(seen, states)]) for states, seen in parts]
    sizes = {"p": model.p, "b": len(parts), "w": window, "s": max(len(q) for q, _ in ladders)}
    f = _allocate(A, H, **sizes, widest=max(len(states) for states, _ in parts))
    system = f.system
    if model.B is not None:
        system.Bt[:] = model.B.T
    system.dt, system.reach[:], system.trial_length[:] = model.dt, reach, ladder.TRIAL_LENGTHS
    for b, ((states, channels), (q, variances)) in enumerate(zip(parts, ladders, strict=True)):
        system.state_block[states] = system.channel_block[channels] = b
        system.members[b, : len(states)], system.size[b], system.shapes[b] = states, len(states), len(q)
        system.q[: len(q), states], system.vague[states] = q, VAGUE * variances
        system.redundant[b] = len(channels) > 1 and np.linalg.matrix_rank(unit_H[channels]) < len(channels)
        for j in channels:
            system.rest[j, states] = _rest(A[np.ix_(states, states)], H[j, states], variances)

    K, P = untuned(model, 1.0)
    S = H @ P @ H.T + np.eye(model.m)
    system.untuned[:] = K.T
    for b, (states, channels) in enumerate(parts):
        if len(states):
            system.handicap[b] = ladder.handicaps(
                A[np.ix_(states, states)], np.linalg.slogdet(S[np.ix_(channels, channels)])[1]
            )
    f.spread.C[:], f.spread.scale[:], f.spread.evidence[:] = np.linalg.cholesky(S), 1.0, 1.0
    f.spread.quantum[:], f.settings.radius, f.gain.decay = math.inf, 1.0, 1.0
    control(f.buffer, CONFIGURE, 0.0)
    f.spread.last[:], f.spread.evidence[:], f.spread.warming[:] = math.nan, 0.0, WARM_UP
    f.learner.variance[:], f.learner.prior[:] = np.diag(P), np.diag(P) / PRIOR
    f.learner.activity[:], f.spread.sparse[:], f.bars.variance[:] = 1.0, 1.0, math.nan
    f.track.D[:] = np.diag(system.vague * f.spread.scale[system.state_block])
    f.track.lost[:], f.trial.seeding[:] = True, True
    return f


def fresh(
    model: Model,
    options: Options,
    learn: bool,
    gain: Array | None,
    S: Array | None,
    state: Array | None,
    D: Array | None,
) -> Memory:
    """Return the memory of a new filter. The arrays have been checked."""
    f = blank(model, options.window).clone()
    if S is not None:
        f.spread.C[:], f.spread.warming[:] = np.linalg.cholesky(S), 0
        f.spread.evidence[:] = WARM_UP if learn else KNOWN
    configure(f, model, options, learn, learns_cov=learn or S is None)
    K = untuned(model, f.settings.radius if options.margin else 1.0)[0]
    f.gain.Kt[:] = K.T
    if not offer(f, model, model.A @ K if gain is None else gain, K if gain is None else None):
        radius = spectral_radius(model, model.A @ K if gain is None else gain)
        raise InputError(f"gain must make ρ(A - L H) less than {f.settings.radius:.9g}, got ρ = {radius:.9g}")
    control(f.buffer, TRUST, 0.0)
    f.counters.updates = 0
    f.trial.seeding[:] = gain is None
    if state is not None:
        f.track.x[:], f.track.filtered[:], f.track.lost[:] = state, state, False
        f.track.D[:] = 0.0 if D is None else D
    return f


def configure(f: Memory, model: Model, options: Options, learn: bool, learns_cov: bool) -> None:
    """Write the settings, and empty the window."""
    write_settings(f, model, options, learn, learns_cov)
    control(f.buffer, CONFIGURE, 0.0)


def reconfigure(f: Memory, model: Model, options: Options, learn: bool, learns_cov: bool) -> None:
    """Give a restored filter other settings. Its gain goes before the guard again, since the margin may be new."""
    f.window.rows = f.window.detailed = 0
    f.trial.wanted[:] |= f.trial.running
    f.trial.running[:], f.learner.plain_sum[:], f.learner.plain_count = False, 0.0, 0
    configure(f, model, options, learn, learns_cov)
    if offer(f, model, f.gain.Lt.T, f.gain.Kt.T):
        f.counters.updates -= 1
    else:
        K = untuned(model, f.settings.radius)[0]
        offer(f, model, model.A @ K, K)
        control(f.buffer, TRUST, 0.0)


def write_settings(f: Memory, model: Model, options: Options, learn: bool, learns_cov: bool) -> None:
    """Write the settings alone."""
    settings, plain = f.settings, options.learner if learn else None
    settings.learns_gain, settings.learns_cov = learn, learns_cov
    settings.laddered = learn and options.ladder and plain is None
    settings.gated = learn if options.gate is None else options.gate
    settings.error_bars, settings.forgetting = options.error_bars, options.forgetting
    settings.hop = plain.horizon + 1 if plain else options.hop or 0
    settings.plain_batch = plain.batch if plain else 0
    settings.radius = 1 - (_default_margin(model) if options.margin is None else options.margin)


def offer(f: Memory, model: Model, L: Array, K: Array | None = None) -> bool:
    """Offer L to the guard. Unless K is given it is found from L = A K, and stays as it is where A cannot tell."""
    if K is None:
        K = f.gain.Kt.T
        if np.isfinite(L).all():
            units = np.sqrt(f.system.vague)[:, None]
            with np.errstate(all="ignore"):
                change = np.linalg.pinv(model.A * units.T / units, RIDGE) @ ((L - model.A @ K) / units)
                K = K + units * change
    f.work.Lt[:], f.work.Kt[:] = L.T, K.T
    return control(f.buffer, PROPOSE, 0.0)


def spectral_radius(model: Model, L: Array) -> float:
    """Return ρ(A - L H)."""
    with np.errstate(all="ignore"):
        closed = model.A - L @ model.H
    return float(np.abs(np.linalg.eigvals(closed)).max()) if np.isfinite(closed).all() else math.inf


@lru_cache(maxsize=64)
def untuned(model: Model, radius: float) -> tuple[Array, Array]:
    """Return K and P for Q = I and R = I, made faster if need be so that ρ(A - A K H) < radius."""
    K, P = _kalman(model.A, model.H)
    if radius < 1 and spectral_radius(model, model.A @ K) >= radius:
        try:
            K, P = _kalman(model.A / radius, model.H)
        except InputError:
            raise InputError(f"margin must leave room for the modes that H cannot see, got {1 - radius:g}") from None
    return K, P


@lru_cache(maxsize=64)
def _default_margin(model: Model) -> float:
    return min(MARGIN, MARGIN_SHARE * (1 - spectral_radius(model, model.A @ untuned(model, 1.0)[0])))


def _kalman(A: Array, H: Array) -> tuple[Array, Array]:
    P = np.zeros_like(A)
    for states, _ in blocks(A, H):  # block by block, so that what should be zero is exactly zero
        if len(states):
            block = np.ix_(states, states)
            try:
                with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
                    P[block] = solve_discrete_are(A[block].T, H[:, states].T, np.eye(len(states)), np.eye(len(H)))
            except (np.linalg.LinAlgError, ValueError) as error:
                raise InputError(f"(A, H) is too badly scaled to find a stable gain ({error}): rescale it") from None
    return np.asarray(np.linalg.solve(H @ P @ H.T + np.eye(len(H)), H @ P).T, float), P


def _allocate(A: Array, H: Array, **sizes: int) -> Memory:
    f = Memory(Layout(Memory, FIXED_SIZES | {"n": len(A), "m": len(H), "rungs": LANES} | sizes))
    f.system.A[:], f.system.At[:], f.system.H[:], f.system.Ht[:] = A, A.T, H, H.T
    return f


def _block_ladder(A: Array, H: Array) -> tuple[Array, Array]:
    """Return a block's ladder, and the error variances of one of its fast rungs."""
    if not H.size:
        return np.zeros((0, len(A), LANES)), np.ones(len(A))
    return _cached_ladder(Model(A, H))


@lru_cache(maxsize=64)
def _cached_ladder(block: Model) -> tuple[Array, Array]:
    f = _allocate(block.A, block.H, p=0, b=1, w=1, s=1, widest=1)
    work, start = f.work, (block.A @ untuned(block, 1.0)[0]).T
    work.At[:], work.H[:], work.r[:] = block.A.T, block.H, 1.0
    Lt, q, P, S = work.Lt, work.q, work.P, work.S

    def solve(diagonal: Array) -> tuple[float, Array]:
        Lt[:], q[:] = start, diagonal
        if not control(f.buffer, RICCATI, 0.0):
            return 0.0, np.zeros(block.n)
        return float(np.linalg.slogdet(S)[1]), np.diag(P)

    diagonals, variances = ladder.build(block.A, block.H, solve)
    fast = variances[:, :, VAGUE_RUNG].max(axis=0)
    return diagonals, np.where(fast > 0, fast, 1.0)


def _rest(A: Array, h: Array, variances: Array) -> Array:
    """Return the state that reads 1 through h and moves least: a position with no velocity, an offset with no swing."""
    units = np.sqrt(variances)
    _, speeds, directions = np.linalg.svd((A - np.eye(len(A))) * units / units[:, None])
    still = directions[speeds < 1e-9]
    shown = still @ (h * units)
    direction = still.T @ shown if np.abs(shown).sum() > 1e-6 * np.abs(h * units).sum() else h * units
    return units * direction / (h * units @ direction) if h.any() else np.zeros(len(A))
