"""From a fitted plant to a `Model` in the log's units.

The model's states are the readings themselves, and v = (A - I) x + E d, which is how x would move with no input:

    y(t+1) = y + H v + H B u        v(t+1) = A v + (A - I) B u

That holds at any operating point, and stays well conditioned where the plant integrates. A dead time adds a chain of
states to its input. The model also says where noise enters, and leaves the size of each source to the filter.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from streamkf.core.arrays import Array
from streamkf.core.traits import Traits
from streamkf.identification.fit import Plant
from streamkf.identification.record import Record
from streamkf.model import Model, _rebuild

MOST_DELAYS = 24  # states for the dead times of all inputs
ANGLES = np.union1d(np.geomspace(1e-5, 0.2, 100), np.linspace(0.2, np.pi, 150))  # radians a sample
SETTLED = 3.0  # time constants that a log must span
NEGLIGIBLE = 1e-3  # of an innovation's variance: a source that adds less is left out


def noise_sources(plant: Plant, rows: int) -> tuple[Array, float]:
    """Return G for the state [x, d], and the nats a sample that it loses against the plant's own L and S.

    In a filter's model the process noise and each sensor's are independent. Theirs is the spectrum that is closest to
    the plant's, by Whittle's likelihood. The last columns of G, one for each channel, make the operating point drift.
    """
    (m, n), (A, H) = plant.H.shape, plant.whole()
    root, count = np.linalg.cholesky(plant.S), min(n, 2 * m - 1)
    # How noise in each state, and in each sensor, shows in the whitened innovations.
    U = H @ np.linalg.inv(np.exp(1j * ANGLES)[:, None, None] * np.eye(n + m) - A + plant.L @ H)
    U, V = np.linalg.solve(root, U), np.linalg.solve(root, np.eye(m) - U @ plant.L)
    weights = np.gradient(ANGLES) / np.gradient(ANGLES).sum()

    def whitening(effects: Array) -> Array:
        sizes, axes = np.linalg.eigh(np.einsum("w,wji,wjk->ik", weights, effects.conj(), effects).real)
        return np.asarray(axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1])))[:, ::-1]

    # A drift shifts the readings and leaves the modes at rest, except those that are too slow to have a rest.
    poles, vectors = np.linalg.eig(plant.A)
    settled = vectors / np.where(np.abs(1 - poles) * rows > SETTLED, 1 - poles, np.inf) @ np.linalg.pinv(vectors)
    shifts = np.vstack([settled.real @ plant.E, np.eye(m)])
    shifts = shifts @ np.linalg.pinv(H @ shifts)
    basis, singles = whitening(U[..., :n]), np.concatenate([U @ shifts, V], axis=2)
    units = 1 / np.sqrt(np.einsum("w,wji->i", weights, np.abs(singles) ** 2))
    effects, singles = U[..., :n] @ basis, singles * units

    def cost(point: Array) -> tuple[float, Array]:
        G, sizes = point[: n * count].reshape(n, count), point[n * count :]
        factor = np.concatenate([effects @ G, singles * sizes], axis=2)
        spectrum = factor @ factor.conj().swapaxes(1, 2) + 1e-9 * np.eye(m)
        inverse = np.linalg.inv(spectrum)
        slope = weights[:, None, None] * (inverse - inverse @ inverse) @ factor
        slopes = np.tensordot(effects.conj(), slope[..., :count], ((0, 1), (0, 1)))
        loss = weights @ (np.linalg.slogdet(spectrum)[1] + np.einsum("wii->w", inverse).real - m) / 2
        return loss, np.append(slopes, (singles.conj() * slope[..., count:]).sum(axis=(0, 1))).real

    start = np.zeros((n, count))
    start[:, : min(m, count)] = np.linalg.solve(basis, plant.L[:n] @ root)[:, :count]
    start = start / max(np.linalg.norm(start), 1.0) + 0.03 * np.random.default_rng(0).normal(size=start.shape)
    point = np.concatenate([start.ravel(), np.full(m, 0.1), np.full(m, 0.7)])
    best = minimize(cost, point, jac=True, method="L-BFGS-B", options={"maxiter": 200, "ftol": 1e-7})
    axes, sizes, _ = np.linalg.svd(best.x[: n * count].reshape(n, count), full_matrices=False)
    G = basis @ (axes * np.maximum(sizes, NEGLIGIBLE))[:, : max(np.count_nonzero(sizes**2 > NEGLIGIBLE), 1)]
    drifts = np.maximum(np.abs(best.x[n * count :][:m]), NEGLIGIBLE) * units[:m]
    return np.hstack([np.pad(G, ((0, m), (0, 0))), shifts * drifts]), float(best.fun)


def as_model(plant: Plant, record: Record, dt: float) -> Model:
    """Return the model of a plant that was fitted to a record."""
    (m, n), G, delays = plant.H.shape, noise_sources(plant, len(record.y))[0], plant.delays
    change = plant.A - np.eye(n)
    A = np.block([[np.eye(m), plant.H], [np.zeros((n, m)), plant.A]])
    B = np.vstack([plant.H, change]) @ plant.B
    G = np.block([[plant.H, np.eye(m)], [change, plant.E]]) @ G
    T = block_diag(np.diag(record.y_units), np.exp(np.log(record.y_units).mean()) * _plain_basis(plant))
    A, B, G = T @ A @ np.linalg.inv(T), T @ B / record.u_units, T @ G
    A[:, :m] = np.eye(n + m, m)  # exactly
    states = [f"y{j}" for j in range(m)] + [f"_inner_{i}" for i in range(n)]
    for j, delay in enumerate(delays):
        if count := min(delay, max(MOST_DELAYS // (sum(map(bool, delays)) or 1), 2)):
            chain, into, out, through = _dead_time(delay, count)
            size = np.abs(B[:, j]).max() or 1.0  # the chain is in the readings' units, like the other states
            into, out = into * size, out / size
            A = np.block([[A, np.outer(B[:, j], out)], [np.zeros((count, len(A))), chain]])
            B, column = np.pad(B, ((0, count), (0, 0))), np.append(through * B[:, j], into)
            # The input gets noise of its own, or a filter would start out sure that the chain holds zeros.
            B[:, j], G = column, np.column_stack([np.pad(G, ((0, count), (0, 0))), column / size * np.abs(G).max()])
            states += [f"_delay_{j}_{k}" for k in range(count)]
    traits = Traits(G=tuple(map(tuple, G.tolist())))
    return _rebuild(Model, A, np.eye(m, len(A)), B if B.size else None, dt, states, traits)


def _plain_basis(plant: Plant) -> Array:
    """Return the change of basis after which every state shows equally in the next readings."""
    n = len(plant.A)
    A = plant.A / max(np.abs(np.linalg.eigvals(plant.A)).max(), 1.0)
    _, sizes, axes = np.linalg.svd(np.vstack([plant.H @ np.linalg.matrix_power(A, k) for k in range(n + 20)]))
    return np.asarray(np.maximum(sizes, 1e-6 * sizes[0])[:, None] * axes)


def _dead_time(delay: int, count: int) -> tuple[Array, Array, Array, float]:
    """Return A, B, H and D of `count` all-pass sections in a row. With one for each sample, they are a plain shift."""
    a = (count - delay) / (count + delay)
    A, B, H, D = np.zeros((count, count)), np.zeros(count), np.zeros(count), 1.0
    for k in range(count):
        A[k], B[k] = (1 + a) * H, (1 + a) * D
        A[k, k], H, D = -a, a * H, a * D
        H[k] = 1 - a
    return A, B, H, D
