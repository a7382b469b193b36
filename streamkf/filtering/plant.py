"""From a model to the blank memory of a filter: its blocks, and what is worked out for each once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from streamkf.core.arrays import Array
from streamkf.core.structure import blocks
from streamkf.filtering import ladder
from streamkf.filtering.requests import ask
from streamkf.kernels.bank.ladder import BANDWIDTHS, CALM, DECAYING, INTEGRATING, WALK, WALK_NOISE
from streamkf.kernels.compiler.record import Layout
from streamkf.kernels.control import RICCATI
from streamkf.kernels.memory import Block, Memory, block_sizes, memory_sizes, trace_room
from streamkf.kernels.nonlinear.tangent import tangent_sizes
from streamkf.kernels.smoothing.trace import tangent_width
from streamkf.model import Model

VAGUE = 1e7  # a vague start, as a multiple of the error variances of a fast filter
SERIES = 10  # terms of an exponential series, beyond the number of states, that reach the last digit
AVERAGED = 16.0  # periods over which the readings of a driven model are averaged, if their error lasts


@dataclass(frozen=True)
class Part:
    """One block of a model. Time is in periods."""

    states: NDArray[np.intp]
    channels: NDArray[np.intp]
    A: Array
    H: Array
    G: Array
    role: NDArray[np.int64]
    F: Array | None
    counts: bool = False


def split(model: Model, G: Array | None, counters: NDArray[np.bool_]) -> list[Part]:
    """Return a model's blocks. G is the user's `noise_input`.

    Counts come at random, so a counter's total has noise of its own, whatever its preset says.
    """
    traits, parts, counters = model._traits, [], counters & (G is None)
    F = None if traits.F is None else np.array(traits.F) * model.dt
    quiet = np.array(traits.quiet if G is None else (), bool)
    G = np.array(traits.G) if G is None and traits.G else G
    for states, channels in blocks(model.A if F is None else np.abs(model.A) + np.abs(F), model.H):
        inside, own = np.ix_(states, states), np.empty(0, int) if G is None else np.flatnonzero(G[states].any(axis=0))
        counts = bool(counters[channels].any())
        own = own[:0] if counts else own
        sources = G[np.ix_(states, own)] if G is not None and len(own) else np.eye(len(states))
        A, H = model.A[inside], model.H[np.ix_(channels, states)]
        role = ladder.roles(A, sources, stated=bool(len(own)))
        if len(quiet) and len(own):
            role[quiet[own]] = INTEGRATING
        parts.append(Part(states, channels, A, H, sources, role, None if F is None else F[inside], counts))
    return parts


def allocate(model: Model, parts: list[Part], correlated: bool, traced: bool, window: int, details: int) -> Memory:
    """Return a memory with the model written in. The ladders are still to come."""
    layouts, nonlinear, extras = [], model._traits.nonlinear, model._traits.extras or 0
    for part in parts:
        (m, d), g = part.H.shape, len(part.role)
        sizes = block_sizes(d, m, model.p + tangent_width(d, g) * (nonlinear and traced), g, m * correlated)
        layouts.append(Layout(Block, sizes | {name: size * traced for name, size in trace_room(sizes).items()}))
    sizes = memory_sizes(model.n, model.m, model.p, len(parts)) | {"w": window, "details": details}
    sizes |= {name: size * nonlinear for name, size in tangent_sizes(d, m, model.p, g, extras).items()}
    f = Memory(Layout(Memory, sizes, layouts))
    system = f.system
    system.A[:], system.At[:], system.H[:], system.Ht[:] = model.A, model.A.T, model.H, model.H.T
    system.dt, system.continuous = model.dt, model._traits.F is not None
    B = np.zeros((model.n, 0)) if model.B is None else model.B
    system.Bt[:] = B.T
    for b, (part, block) in enumerate(zip(parts, f.children(), strict=True)):
        plant, (m, d) = block.plant, part.H.shape
        system.state_block[part.states] = system.channel_block[part.channels] = b
        plant.states[:], plant.channels[:], plant.H[:], plant.role[:] = part.states, part.channels, part.H, part.role
        plant.reach[:] = np.where(part.H.any(axis=1), (part.H**2).sum(axis=1), 1.0)
        system.redundant[b] = m > 1 and np.linalg.matrix_rank(part.H / np.sqrt(plant.reach)[:, None]) < m
        plant.At[:d, :d], plant.Bt[: model.p, :d], plant.Gt[:, :d] = part.A.T, B[part.states].T, part.G.T
        if part.F is not None:
            plant.At[:d, :d], plant.speed = part.F.T, np.abs(np.linalg.eigvals(part.F)).max(initial=0.0)
            plant.terms = next((k for k in range(1, d + 1) if not np.linalg.matrix_power(part.F, k).any()), d + SERIES)
            plant.Bt[: model.p, :d] = _continuous_inputs(model, part.states, part.F).T
        plant.identity[:] = np.eye(len(plant.identity))
        plant.sensors[:] = np.eye(m, len(block.noise.theta), len(block.filters.q))
        plant.white[:], plant.white[WALK] = 1.0, WALK_NOISE
        plant.lasting = (part.role != DECAYING).any()
        integrates = (part.role == INTEGRATING).any()
        plant.wanders = part.counts and integrates and not correlated
        plant.walks = plant.wanders or (not integrates and (part.H @ part.G).any())
        plant.number, plant.regression = b, model._traits.regression
        block.riccati.H[:], block.riccati.Ht[:] = part.H, part.H.T
        block.noise.units[:], block.noise.spacing[:], block.noise.level = 1.0, 1.0, 1.0
    return f


def _continuous_inputs(model: Model, states: NDArray[np.intp], F: Array) -> Array:
    if model.B is None:
        return np.zeros((len(states), 0))
    if model._traits.B is not None:
        return np.asarray(np.array(model._traits.B)[states] * model.dt)
    d = len(F)
    held = expm(np.block([[F, np.eye(d)], [np.zeros((d, 2 * d))]]))[:d, d:]
    return np.asarray(np.linalg.lstsq(held, model.B[states], rcond=1e-14)[0])


def add_ladders(f: Memory, parts: list[Part]) -> None:
    """Work out each block's ladder, and what follows from it. The Riccati equations have their stable starts."""
    known: dict[bytes, tuple[Array, Array, Array]] = {}
    for b, (part, block) in enumerate(zip(parts, f.children(), strict=True)):
        key, plant = b"|".join(matrix.tobytes() for matrix in (part.A, part.H, part.G, part.role)), block.plant
        if key not in known:
            known[key] = _ladder(f, b, part)
        plant.ladder[:], variances, plant.U[:] = known[key]
        plant.vague[:] = VAGUE * variances
        plant.regression &= not len(f.survey.start)  # a nonlinear model only borrows its first ladder
        for j, channel in enumerate(part.channels):
            plant.rest[j] = f.system.rest[channel, part.states] = rest = _rest(part.A, part.H[j], variances)
            f.system.still[channel] = np.abs(part.A @ rest - rest).sum() <= 1e-9 * np.abs(rest).sum()
        if len(block.filters.x) > len(part.states) and plant.Bt.any():
            plant.averaged = AVERAGED


def _ladder(f: Memory, b: int, part: Part) -> tuple[Array, Array, Array]:
    block, (m, d), g = f.children()[b], part.H.shape, len(part.role)
    k, theta, q, steady = len(block.filters.q), block.noise.theta, block.filters.q, block.riccati
    block.progress.adopted, theta[k : k + m], theta[k + m :] = True, block.plant.reach, 1.0
    S, P, sensors = steady.S, steady.P, np.log(block.plant.reach).sum()

    def solve(variances: Array) -> tuple[float, Array]:
        q[:g, CALM] = variances
        return (np.linalg.slogdet(S)[1] - sensors, np.diag(P).copy()) if ask(f, RICCATI, b) else (0.0, np.zeros(d))

    solve(np.ones(g))
    U = block.transition.U[:g, :d, :d].copy()
    if block.plant.regression or not part.H.any():  # the ladder of a level, shared out
        return np.tile(np.expm1(BANDWIDTHS) * -np.expm1(np.negative(BANDWIDTHS)), (g, 1)) / max(g, 1), np.ones(d), U
    return *ladder.build(part.A, part.H / np.sqrt(block.plant.reach)[:, None], U, part.role, solve), U


def _rest(A: Array, h: Array, variances: Array) -> Array:
    """Return the state that reads 1 through h and moves least: a position with no velocity, an offset with no swing."""
    units = np.sqrt(variances)
    _, speeds, directions = np.linalg.svd((A - np.eye(len(A))) * units / units[:, None])
    still = directions[speeds < 1e-9]
    shown = still @ (h * units)
    direction = still.T @ shown if np.abs(shown).sum() > 1e-6 * np.abs(h * units).sum() else h * units
    return units * direction / (h * units @ direction) if h.any() else np.zeros(len(A))
