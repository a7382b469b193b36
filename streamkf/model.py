"""How a system moves and what its sensors see."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamkf.core.arrays import Array, as_count, as_matrix, as_positive, as_square
from streamkf.core.structure import LARGEST_BLOCK, blocks, hidden_mode, require_size
from streamkf.core.traits import Traits, recognise
from streamkf.errors import InputError

Kind = TypeVar("Kind", bound="Model")

LONGEST_CYCLE = 10**6  # samples
MOST_HARMONICS = 24  # a sample's cost grows with the fourth power of their number


class Model:
    """A linear system whose noise is unknown. Immutable.

        x(t+1) = A x(t) + B u(t) + process noise        y(t) = H x(t) + sensor noise

    A is (n, n), H is (m, n) and B, if there are inputs, is (n, p). `dt` is the sampling period in seconds.
    A model given so moves by whole periods; presets and `from_continuous` follow any times.
    `states` names the states; they are x0, x1, ... otherwise. A model that is not detectable is refused.

    >>> Model.constant_velocity(dt=0.1).A.tolist()
    [[1.0, 0.1], [0.0, 1.0]]
    """

    __slots__ = ("A", "B", "H", "_traits", "dt", "m", "n", "p", "states")
    A: Array
    H: Array
    B: Array | None
    dt: float
    states: tuple[str, ...]
    n: int
    m: int
    p: int
    _traits: Traits

    def __init__(
        self,
        A: ArrayLike,
        H: ArrayLike,
        B: ArrayLike | None = None,
        dt: float = 1.0,
        *,
        states: Sequence[str] | None = None,
    ) -> None:
        self._fill(A, H, B, dt, states, Traits())

    def _fill(
        self,
        A: ArrayLike,
        H: ArrayLike,
        B: ArrayLike | None,
        dt: float,
        states: Sequence[str] | None,
        traits: Traits,
        detectable: bool = False,
    ) -> None:
        A = as_square("A", A)
        n = len(A)
        H = as_matrix("H", H, columns=n)
        B = None if B is None else as_matrix("B", B, rows=n)
        require_size(n, max(len(linked) for linked, _ in blocks(A, H)) if n > LARGEST_BLOCK else n)
        names = _state_names(states, n)
        if not (detectable or traits.regression):
            _require_detectable(A, H, names)
        fields = {"A": _frozen(A), "H": _frozen(H), "B": None if B is None else _frozen(B), "states": names}
        sizes = {"dt": as_positive("dt", dt), "n": n, "m": len(H), "p": 0 if B is None else B.shape[1]}
        for name, value in (fields | sizes | {"_traits": traits}).items():
            object.__setattr__(self, name, value)

    @classmethod
    def random_walk(cls, dims: int = 1, dt: float = 1.0) -> Self:
        """A level that wanders, on each of `dims` measured axes."""
        return cls._kinematic(("level",), dt, dims)

    @classmethod
    def constant_velocity(cls, dt: float, dims: int = 1) -> Self:
        """Measured positions. The states are position 0, velocity 0, position 1, and so on."""
        return cls._kinematic(("position", "velocity"), dt, dims)

    @classmethod
    def constant_acceleration(cls, dt: float, dims: int = 1) -> Self:
        """Measured positions. The states are position, velocity and acceleration, axis by axis."""
        return cls._kinematic(("position", "velocity", "acceleration"), dt, dims)

    @classmethod
    def _kinematic(cls, chain: tuple[str, ...], dt: float, dims: int) -> Self:
        require_size(len(chain) * as_count("dims", dims))
        dt, axes, order = as_positive("dt", dt), np.eye(int(dims)), len(chain)
        powers = _sampled(np.array([math.prod([dt] * k) / math.factorial(k) for k in range(order)]), dt)
        A = np.sum([np.eye(order, k=k) * powers[k] for k in range(order)], axis=0)
        names = chain if dims == 1 else [f"{name}_{axis}" for axis in range(dims) for name in chain]
        traits = Traits.of(np.kron(axes, np.eye(order, k=1)), G=np.kron(axes, np.eye(order)[:, -1:]))
        return _rebuild(cls, np.kron(axes, A), np.kron(axes, np.eye(1, order)), None, dt, names, traits)

    @classmethod
    def oscillator(cls, frequency: float, dt: float, damping: float = 0.0, offset: bool = False) -> Self:
        """A measured mass on a spring, of natural `frequency` in hertz and `damping` ratio.

        The states are position and velocity. With `offset`, a third state is a level that the sensor adds.
        """
        if offset not in (True, False):
            raise InputError(f"offset must be True or False, got {offset!r}")
        omega = 2 * math.pi * as_positive("frequency", frequency)
        friction = 2 * omega * as_positive("damping", damping, zero=True)
        A = np.array([[0, 1, 0], [-omega * omega, -friction, 0], [0, 0, 0]])
        n = 3 if offset else 2
        model = cls.from_continuous(A[:n, :n], [1, 0, 1][:n], dt, states=("position", "velocity", "offset")[:n])
        return model._changed(traits=Traits.of(A[:n, :n], G=np.eye(n)[:, 1:]))

    @classmethod
    def tilt(cls, dt: float) -> Self:
        """A measured angle, as from an accelerometer, with a gyro's rate as the input, in the same unit a second.

        The states are the angle and the gyro's bias. The measured angle's error is taken to last, as vibration does.
        """
        model = cls.from_continuous([[0, -1], [0, 0]], [1, 0], dt, B=[1, 0], states=("angle", "bias"))
        return model._changed(traits=replace(model._traits, correlated=True))

    @classmethod
    def seasonal(cls, period: float, dt: float, harmonics: int = 3) -> Self:
        """A measured level, with a trend, plus a cycle of `period` seconds whose shape changes slowly.

        The first states are the level, its trend over one period, and the cycle, which is the sum of all harmonics. The
        others hold the cycle's shape. Harmonics that are too fast for samples `dt` apart are left out.
        """
        period, dt = as_positive("period", period), as_positive("dt", dt)
        if period > LONGEST_CYCLE * dt or (resolved := math.ceil(period / dt / 2 * (1 - 1e-9)) - 1) < 1:
            raise InputError(f"period must be over 2 and at most {LONGEST_CYCLE:,} times dt, {dt:g} s, got {period:g}")
        if (count := min(as_count("harmonics", harmonics), resolved)) > MOST_HARMONICS:
            raise InputError(f"harmonics must be at most {MOST_HARMONICS}, got {harmonics}")
        n, orders = 2 + 2 * count, np.arange(1, count + 1)
        F = _diagonal([np.eye(2, k=1), np.kron(np.diag(2 * math.pi * orders), [[0, 1], [-1, 0]])]) / period
        T = np.eye(n)  # from each harmonic's cosine and sine to the states
        T[2, 2::2] = 1.0
        F = T @ F @ (2 * np.eye(n) - T)
        names = ["level", "trend", "cycle", *[f"{part}{k}" for k in orders for part in ("cos", "sin")][1:]]
        model = cls.from_continuous(F, np.eye(n)[0] + np.eye(n)[2], dt, states=names)
        G = T[:, [0, 1, *range(2, n, 2)]]
        return model._changed(traits=replace(Traits.of(F, G=G), quiet=(False, *[True] * (count + 1))))

    @classmethod
    def regression(cls, k: int, dt: float = 1.0) -> Self:
        """y = H x for `k` coefficients x that drift. Each sample brings its own H, the row of regressors."""
        require_size(as_count("k", k), k)
        eye, names = np.eye(k), [f"coefficient_{i}" for i in range(k)]
        return _rebuild(cls, eye, np.ones((1, k)), None, dt, names, replace(Traits.of(0 * eye), regression=True))

    @classmethod
    def from_continuous(
        cls, A: ArrayLike, H: ArrayLike, dt: float, B: ArrayLike | None = None, *, states: Sequence[str] | None = None
    ) -> Self:
        """dx/dt = A x + B u, with u held between samples. They usually come every `dt` seconds, but need not."""
        from scipy.linalg import expm

        A, dt = as_square("A", A), as_positive("dt", dt)
        require_size(n := len(A))
        B = None if B is None else as_matrix("B", B, rows=n)
        top = A if B is None else np.hstack([A, B])
        with np.errstate(all="ignore"):
            held = _sampled(expm(np.pad(top, ((0, top.shape[1] - n), (0, 0))) * dt), dt)
        return _rebuild(cls, held[:n, :n], H, None if B is None else held[:n, n:], dt, states, Traits.of(A, B))

    @classmethod
    def from_statespace(cls, system: Any, dt: float | None = None) -> Self:
        """Take a scipy.signal or python-control system. A continuous one needs `dt`. Its D must be zero."""
        if hasattr(system, "to_ss"):  # a transfer function
            system = system.to_ss()
        if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
            raise InputError(f"system must be a state-space system with A, B, C and D, got {type(system).__name__}")
        if np.any(system.D):
            raise InputError(f"system must have D = 0, got {np.asarray(system.D).tolist()}: subtract D u from y")
        B = system.B if np.any(system.B) else None
        if not system.dt:
            if dt is None:
                raise InputError("system is continuous, so dt must give the sampling period, got None")
            return cls.from_continuous(system.A, system.C, dt, B)
        if system.dt is True:  # discrete, with no period stated
            return cls(system.A, system.C, B, 1.0 if dt is None else dt)
        if dt not in (None, system.dt):
            raise InputError(f"dt must be the system's own period, {system.dt}, got {dt}")
        return cls(system.A, system.C, B, system.dt)

    @staticmethod
    def nonlinear(
        move: Callable[[Array, Array, float], Any],
        read: Callable[[Array, Array], Any],
        start: ArrayLike,
        dt: float,
        start_std: ArrayLike = 1.0,
        inputs: int = 0,
        extras: int = 0,
        states: Sequence[str] | None = None,
        *,
        channels: int | None = None,
    ) -> "Model":
        """A system given as two functions, with no Jacobians.

            x(t + dt) = move(x, u, dt) + process noise        y = read(x, extra) + sensor noise

        `start` is the state at the first sample, and `start_std` its doubt: one standard deviation, or one for each
        state. `dt` is the usual time between samples. `inputs` and `extras` are the lengths of u and extra. `channels`
        is the number of readings, which is otherwise found by calling `read` with an extra that is made up.

        >>> tank = Model.nonlinear(lambda x, u, dt: x + dt * (u - abs(x) ** 0.5), lambda x, _: x, [4], 0.1, inputs=1)
        >>> tank.n, tank.m, tank.p
        (1, 1, 1)
        """
        from streamkf.nonlinear.model import NonlinearModel

        return NonlinearModel(move, read, start, dt, start_std, inputs, extras, states, channels)

    @classmethod
    def identify(cls, y: ArrayLike, u: ArrayLike | None = None, dt: float = 1.0, order: int | None = None) -> Self:
        """Find the dynamics from a log: readings `y`, (N, m), and inputs `u`, (N, p), one row every `dt` seconds.

        The rows are those of `AdaptiveFilter.run`, with NaN for what is missing. `order` is the plant's number of
        states, and is found by default. The first m states of the model are the readings, at an operating point that
        may drift. The plant's come after those, and then any for dead times.

        A log that cannot tell the dynamics is refused. A model that forecasts no better than a preset gives a warning.
        """
        from streamkf.identification import identify_model  # which loads much of SciPy

        found = identify_model(y, u, dt, order)
        return _rebuild(cls, found.A, found.H, found.B, found.dt, found.states, found._traits)

    def with_sensors(self, count: int) -> Self:
        """Return the model as `count` sensors read it. Each but the first adds an offset of its own, which is learned.

        The channels are those of the first sensor, then those of the second, and so on. The offsets are further states.

        >>> Model.random_walk().with_sensors(2).H.tolist()
        [[1.0, 0.0], [1.0, 1.0]]
        """
        more, traits = (as_count("count", count) - 1) * self.m, self._traits
        if not more:
            return self
        if traits.regression:
            raise InputError("a regression has one sensor: give another's offset a regressor of its own")
        H = np.hstack([np.tile(self.H, (count, 1)), np.eye(self.m + more)[:, self.m :]])
        B, rates = (None if each is None else np.pad(each, ((0, more), (0, 0))) for each in (self.B, traits.B))
        if traits.F is not None:
            G = None if traits.G is None else _diagonal([traits.G, np.eye(more)])
            quiet = (*traits.quiet_sources(), *[True] * more) if traits.G else ()
            traits = replace(
                Traits.of(np.pad(traits.F, (0, more)), rates, G), quiet=quiet, correlated=traits.correlated
            )
        elif traits.G:
            traits = replace(traits, G=tuple(map(tuple, _diagonal([traits.G, np.eye(more)]).tolist())))
        names = [*self.states, *(f"offset_of_{channel}" for channel in range(self.m, self.m + more))]
        return _rebuild(type(self), _diagonal([self.A, np.eye(more)]), H, B, self.dt, names, traits)

    def _changed(self, **changes: Any) -> Self:
        """Return the model with another `H`, `B`, `states` or `traits`."""
        traits = replace(self._traits, B=None) if "B" in changes else self._traits
        parts: dict[str, Any] = {
            "A": self.A,
            "H": self.H,
            "B": self.B,
            "dt": self.dt,
            "states": self.states,
            "traits": traits,
        }
        return _rebuild(type(self), **parts | changes, detectable=changes.keys() <= {"B", "states"})

    def _repeated(self, dims: int) -> Self:
        """Return `dims` independent axes of a preset."""
        require_size(self.n * dims)
        return side_by_side([self] * dims)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Model is immutable: cannot set {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a Model is immutable: cannot delete {name}")

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self.A, self.H, self.B, self.dt, self.states, self._traits)

    def _key(self) -> tuple[object, ...]:
        return self.n, self.dt, self.A.tobytes(), self.H.tobytes(), None if self.B is None else self.B.tobytes()

    def __eq__(self, other: object) -> bool:
        """Models are equal if their matrices and periods are, whatever their states are called."""
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        B = "" if self.B is None else f", B={self.B.tolist()}"
        return f"Model(A={self.A.tolist()}, H={self.H.tolist()}{B}, dt={self.dt})"


def side_by_side(axes: Sequence[Kind]) -> Kind:
    """Return presets of one period as the independent axes of one model. All or none of them have inputs."""
    first, traits = axes[0], [axis._traits for axis in axes]
    if len(axes) == 1:
        return first
    F, B, G = (_diagonal([getattr(each, key) for each in traits]) if getattr(traits[0], key) else None for key in "FBG")
    assert F is not None
    quiet = sum((each.quiet_sources() for each in traits), ())
    joined = replace(Traits.of(F, B, G), quiet=quiet * any(quiet), correlated=first._traits.correlated)
    A, H = _diagonal([axis.A for axis in axes]), _diagonal([axis.H for axis in axes])
    inputs = _diagonal([axis.B for axis in axes]) if first.p else None
    states = [f"{name}_{place}" for place, axis in enumerate(axes) for name in axis.states]
    return _rebuild(type(first), A, H, inputs, first.dt, states, joined, detectable=True)


def _diagonal(parts: Sequence[Any]) -> Array:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*parts), float)


def alike(one: Model, other: Model) -> bool:
    """Tell whether two models have the same matrices, but for rounding, which differs among SciPy's releases."""
    if (one.n, one.m, one.p) != (other.n, other.m, other.p):
        return False
    pairs = [
        (a, b) for a, b in ((one.A, other.A), (one.H, other.H), (one.B, other.B)) if a is not None and b is not None
    ]
    return all(np.allclose(a, b, 1e-12, np.finfo(float).eps * np.abs(a).max()) for a, b in pairs)


def _rebuild(
    cls: type[Kind],
    A: Any,
    H: Any,
    B: Any,
    dt: float,
    states: Sequence[str] | None,
    traits: Traits | None = None,
    detectable: bool = False,
) -> Kind:
    model = cls.__new__(cls)
    model._fill(A, H, B, dt, states, traits or Traits(), detectable)
    if traits is None:  # pickled by a release whose presets did not know their continuous form
        object.__setattr__(model, "_traits", recognise(model.A, model.H, model.dt, model.states))
    return model


def _sampled(entries: Array, dt: float) -> Array:
    if not np.isfinite(entries).all():
        raise InputError(f"dt must be short enough that the state stays finite over one period, got {dt}")
    return entries


def _frozen(matrix: Array) -> Array:
    """Return a copy that nobody can make writable again. Adding zero turns -0.0 into 0.0, for equality."""
    return np.frombuffer((matrix + 0.0).tobytes()).reshape(matrix.shape)


def _state_names(states: Sequence[str] | None, n: int) -> tuple[str, ...]:
    if states is None:
        return tuple(f"x{i}" for i in range(n))
    names = tuple(states) if np.iterable(states) and not isinstance(states, str) else ()
    if not all(isinstance(name, str) for name in names) or not len(names) == len(set(names)) == n:
        raise InputError(f"states must be {n} different names, got {states!r}")
    return tuple(map(str, names))


def _require_detectable(A: Array, H: Array, names: tuple[str, ...]) -> None:
    if mode := hidden_mode(A, H):
        value, involved = mode
        raise InputError(
            f"(A, H) is not detectable: the mode with eigenvalue {value if value.imag else value.real:.6g}, in "
            f"{' and '.join(names[i] for i in involved)}, does not decay and H cannot see it. "
            "Measure it, or take it out of the model"
        )
