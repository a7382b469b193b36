import copy
import pickle

import control
import msgspec
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

from streamkf import InputError, Model
from streamkf.core.structure import blocks
from streamkf.spec import ModelSpec

MOTOR = {"A": [[0, 1], [-2, -0.5]], "B": [[0, 1], [3, 0]], "C": [[1, 0]], "D": [[0, 0]]}


def sampled(A, dt, B=None):
    A = np.array(A, float)
    B = np.zeros((len(A), 1)) if B is None else np.array(B, float)
    return signal.cont2discrete((A, B, np.eye(1, len(A)), np.zeros((1, B.shape[1]))), dt)[:2]


@pytest.mark.parametrize(
    ("preset", "order"), [(Model.random_walk, 1), (Model.constant_velocity, 2), (Model.constant_acceleration, 3)]
)
def test_kinematic_presets_are_sampled_integrators_axis_by_axis(preset, order):
    model, (axis, _) = preset(dt=0.3, dims=2), sampled(np.eye(order, k=1), 0.3)
    assert_allclose(model.A, linalg.block_diag(axis, axis))
    assert_array_equal(model.H, np.eye(2 * order)[[0, order]])
    assert (model.n, model.m, model.p, model.B, model.dt) == (2 * order, 2, 0, None, 0.3)


def test_states_are_named():
    assert Model.constant_velocity(1, 2).states == ("position_0", "velocity_0", "position_1", "velocity_1")
    assert Model(np.eye(2), np.eye(2)).states == ("x0", "x1")


def test_oscillator_has_its_frequency_damping_and_offset():
    model = Model.oscillator(2.0, 0.01, damping=0.1, offset=True)
    poles = np.log(np.linalg.eigvals(model.A[:2, :2])) / 0.01
    assert_allclose(np.abs(poles), 4 * np.pi)
    assert_allclose(-poles.real / np.abs(poles), 0.1)
    assert_array_equal([model.A[2], model.A[:, 2], model.H[0]], [[0, 0, 1], [0, 0, 1], [1, 0, 1]])


@pytest.mark.parametrize(
    "build",
    [
        lambda: Model.from_continuous(MOTOR["A"], MOTOR["C"], 0.2, MOTOR["B"]),
        lambda: Model.from_statespace(signal.StateSpace(*MOTOR.values()), dt=0.2),
        lambda: Model.from_statespace(signal.StateSpace(*MOTOR.values()).to_discrete(0.2)),
        lambda: Model.from_statespace(control.ss(*MOTOR.values()), dt=0.2),
        lambda: Model.from_statespace(control.ss(*MOTOR.values()).sample(0.2)),
    ],
)
def test_systems_are_sampled_as_scipy_samples_them(build):
    model, (A, B) = build(), sampled(MOTOR["A"], 0.2, MOTOR["B"])
    assert_allclose(np.hstack([model.A, model.B]), np.hstack([A, B]))
    assert (model.H.tolist(), model.dt, model.p) == ([[1, 0]], 0.2, 2)


@pytest.mark.parametrize("system", [signal.dlti([2], [1, -0.5]), control.tf([2], [1, -0.5], True)])
def test_transfer_functions_with_no_stated_period(system):
    model = Model.from_statespace(system)
    assert_allclose([model.A.item(), (model.H @ model.B).item(), model.dt], [0.5, 2, 1])


def test_a_model_is_an_immutable_value():
    A = np.array([[0.5]])
    model = Model(A, 1, 2, dt=0.1, states=["heat"])
    A[0, 0] = 9
    assert model == Model(0.5, [1], [[2]], 0.1)
    assert len({model, Model(0.5, 1, 2, 0.1), Model(0.5, 1, 2), Model(0.5, 1, dt=0.1)}) == 3
    for twin in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert (twin, twin.states) == (eval(repr(model)), ("heat",))
        with pytest.raises(AttributeError, match="immutable"):
            twin.dt = 2
        with pytest.raises(ValueError, match="WRITEABLE"):
            twin.A.flags.writeable = True


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model([[1, 2]], 1), r"A must be square, got shape \(1, 2\)"),
        (lambda: Model(np.eye(2), [1, 0, 0]), r"H must have shape \(any, 2\), got \(3,\)"),
        (lambda: Model(1, 1, [[1], [2]]), r"B must have shape \(1, any\), got \(2, 1\)"),
        (lambda: Model([[1, 0], [0]], 1), "A must be real numbers"),
        (lambda: Model("1", 1), "A must be real numbers"),
        (lambda: Model(1j, 1), "A must be real numbers"),
        (lambda: Model(1, np.nan), "H must be finite"),
        (lambda: Model(1, 1, dt=0), "dt must be"),
        (lambda: Model(1, 1, states="x"), "states must be 1 different names"),
        (lambda: Model.constant_velocity(0.1, dims=1.5), "dims must be"),
        (lambda: Model.constant_acceleration(1e200), "dt must be short enough"),
        (lambda: Model.from_continuous(1000, 1, dt=10), "dt must be short enough"),
        (lambda: Model.oscillator(1, 0.1, damping=-1), "damping must be"),
        (lambda: Model.oscillator(1, 0.1, offset="no"), "offset must be True or False"),
        (lambda: Model.from_statespace("plant"), "system must be a state-space system"),
        (lambda: Model.from_statespace(control.ss(*MOTOR.values())), "dt must give the sampling period"),
        (lambda: Model.from_statespace(control.ss(0.5, 1, 1, 3, 0.1)), "D = 0"),
        (lambda: Model.from_statespace(control.ss(0.5, 1, 1, 0, 0.1), dt=1), "the system's own period"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_the_hidden_mode_is_named():
    with pytest.raises(InputError, match=r"not detectable.*eigenvalue 1, in position,"):
        Model([[1, 0.1], [0, 1]], [0, 1], states=["position", "velocity"])
    with pytest.raises(InputError, match=r"eigenvalue 1\.5, in x1 and x2,"):
        Model(np.diag([0.2, 1.5, 1.5]), [1, 1, 1])


def accepted(A, H):
    try:
        Model(A, H)
    except InputError as error:
        if "not detectable" not in str(error):
            raise
        return False
    return True


def test_detectability_agrees_with_the_observability_matrix_on_sparse_systems():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(300):
        A, H = rng.choice([0, 0, 0, 0.5, 1, -1], (4, 4)), rng.choice([0, 0, 1], (rng.integers(1, 3), 4))
        unseen = linalg.null_space(control.obsv(A, H))
        expected = not unseen.size or np.abs(np.linalg.eigvals(unseen.T @ A @ unseen)).max() < 0.999
        assert accepted(A, H) == expected, (A, H)
        verdicts.append(expected)
    assert 50 < sum(verdicts) < 250


def jordan(n, value=1.0):
    return value * np.eye(n) + np.eye(n, k=1)


def random_matrix(rng, n, radius):
    A = rng.normal(size=(n, n))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def hiding(rng, n, hidden):
    """A random visible system of n states, which drives a hidden one."""
    A = linalg.block_diag(random_matrix(rng, n, 0.9), hidden)
    A[n:, :n] = rng.normal(size=(len(hidden), n))
    return A, np.pad(rng.normal(size=(1, n)), ((0, 0), (0, len(hidden))))


TWO_TONES = linalg.block_diag([[0, 1], [-1, 0]], [[0, 1], [-4, 0]], 0)
SYSTEMS = {
    "random": (True, lambda rng: (random_matrix(rng, 20, 1.1), rng.normal(size=(1, 20)))),
    "Jordan block, head seen": (True, lambda _: (jordan(4), np.eye(1, 4))),
    "Jordan block, head unseen": (False, lambda _: (jordan(4), np.eye(1, 4, 1))),
    "hidden Jordan block that decays": (True, lambda rng: hiding(rng, 4, jordan(3, 0.999))),
    "hidden Jordan block": (False, lambda rng: hiding(rng, 4, jordan(3))),
    "hidden rotation": (False, lambda rng: hiding(rng, 6, linalg.expm([[0, 1], [-1, 0]]))),
    "hidden growth behind 16 states": (False, lambda rng: hiding(rng, 16, [[1.5]])),
    "two levels, one sum": (False, lambda _: (np.eye(2), np.ones((1, 2)))),
    "acceleration at 1 GHz": (True, lambda _: (linalg.expm(jordan(3, 0) * 1e-9), np.eye(1, 3))),
    "acceleration at 1 MHz, from velocity": (False, lambda _: (linalg.expm(jordan(3, 0) * 1e-6), np.eye(1, 3, 1))),
    "two tones and an offset at 1 MHz": (True, lambda _: (linalg.expm(TWO_TONES * 1e-6), [[1, 0, 1, 0, 1]])),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_detectability_depends_on_neither_units_nor_basis(name):
    (expected, build), rng = SYSTEMS[name], np.random.default_rng(1)
    for rotated in (False, True) * 5:
        A, H = build(rng)
        basis = linalg.qr(rng.normal(size=A.shape))[0] if rotated else np.eye(len(A))
        A, H, units = basis @ A @ basis.T, H @ basis.T, 10 ** rng.uniform(-9, 9, len(A))
        assert accepted(A, H) == expected
        assert accepted(A * units[:, None] / units, H / units * 10 ** rng.uniform(-9, 9)) == expected


@pytest.mark.parametrize("dt", [1e-9, 0.01, 100, 86_400])
def test_any_period_serves_but_the_nyquist_rate(dt):
    assert Model.constant_acceleration(dt).A[0, 1] == dt
    assert Model.oscillator(0.499 / dt, dt, offset=True).n == 3
    with pytest.raises(InputError, match="eigenvalue -1, in velocity"):
        Model.oscillator(0.5 / dt, dt)


def test_blocks_are_the_independent_parts():
    def parts(A, H):
        return [(states.tolist(), channels.tolist()) for states, channels in blocks(np.array(A), np.array(H))]

    tracker = Model.constant_velocity(0.1, dims=2)
    assert parts(tracker.A, tracker.H[::-1]) == [([0, 1], [1]), ([2, 3], [0])]
    assert parts(np.eye(3), [[1, 0, 0], [1, 0, 1], [0, 1, 0]]) == [([0, 2], [0, 1]), ([1], [2])]


def spec(text):
    return msgspec.toml.decode(text, type=ModelSpec)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('preset = "random-walk"', Model.random_walk(3, dt=0.5)),
        ('preset = "constant-velocity"\ndims = 2\ndt = 0.1', Model.constant_velocity(0.1, 2)),
        ('preset = "constant-acceleration"\ndims = 1', Model.constant_acceleration(0.5)),
        (
            'preset = "oscillator"\nfrequency = 0.2\ndamping = 0.1\noffset = true\ndims = 1',
            Model.oscillator(0.2, 0.5, 0.1, True),
        ),
        ('preset = "random-walk"\ndims = 1\nB = [[2]]', Model(1, 1, 2, 0.5)),
        ("A = [[0.9]]\nH = [[2]]\nB = [[3]]\ndt = 4", Model(0.9, 2, 3, 4)),
        ("A = [[-1]]\nH = [[1]]\nB = [[1]]\ncontinuous = true", Model.from_continuous(-1, 1, 0.5, 1)),
    ],
)
def test_toml_builds_the_model_and_the_callers_defaults_fill_in(text, expected):
    assert spec(text).model(dt=0.5, dims=3) == expected


def test_toml_carries_names_and_settings():
    given = spec('preset = "random-walk"\nstates = ["heat"]\ngain = [[0.5]]\nlearn = false\nwindow = 64')
    assert given.model().states == ("heat",)
    assert given.settings().items() >= {"gain": [[0.5]], "learn": False, "window": 64}.items()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A = [[1]]", "`H` is missing"),
        ("H = [[1]]", "`A` is missing"),
        ("A = [[1]]\nH = [[1]]\ndims = 2", "`dims` does not apply"),
        ('preset = "random-walk"\nA = [[1]]', "`A` does not apply"),
        ('preset = "random-walk"\nfrequency = 1', "`frequency` does not apply"),
        ('preset = "oscillator"', "needs `frequency`"),
    ],
)
def test_toml_faults_name_the_key(text, message):
    with pytest.raises(InputError, match=message):
        spec(text).model()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Model.constant_velocity(0.1, 10**6), "at most 2000 states, got 2000000"),
        (lambda: Model.regression(129), "at most 128 states that act on each other, got 129"),
        (lambda: Model(np.eye(129, k=1), np.eye(1, 129)), "at most 128 states that act on each other, got 129"),
    ],
)
def test_a_model_that_is_too_large_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_a_hidden_mode_of_a_wide_model_is_named():
    wide = Model.constant_velocity(0.1, 40)
    with pytest.raises(InputError, match="in position_39, does not decay"):
        Model(wide.A, np.vstack([wide.H[:-1], np.eye(80)[-1]]), states=wide.states)
