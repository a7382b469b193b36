import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from streamkf import AdaptiveFilter, InputError, Model
from streamkf.export.header import c_header
from streamkf.service.state.store import Store
from streamkf.simulation import simulate
from tests.offline.rig import TRACK, filtered, streamkf, write_log

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

STRICT = "-std=c99 -Wall -Wextra -pedantic -Werror -Wconversion -Wshadow -Wdouble-promotion -Wvla"
DRIVER = """
#include "kf.h"
void run(int rows, int restart, const kf_real *y, const kf_real *u, kf_real *states);
void run(int rows, int restart, const kf_real *y, const kf_real *u, kf_real *states)
{
    kf_filter f;
    kf_init(&f);
    if (restart) kf_restart(&f);
    for (int t = 0; t < rows; t++, y += KF_CHANNELS, u += KF_INPUTS) {
        kf_step(&f, KF_CHANNELS == 1 && y[0] != y[0] ? 0 : y, KF_INPUTS ? u : 0);
        for (int i = 0; i < KF_STATES; i++) *states++ = f.state[i];
    }
}
"""
SYSTEMS = {
    "level": (Model.random_walk(), 0.1, 1.0),
    "tracker": (Model.constant_velocity(0.1, 2), np.diag([1e-4, 1e-2] * 2), [[1, 0.6], [0.6, 1]]),
    "two sensors and inputs": (
        Model([[0.9, 0.2], [0, 0.95]], [[1, 0], [1, 0]], np.eye(2)),
        0.1 * np.eye(2),
        np.diag([1, 9]),
    ),
    "singular": (Model([[0.5, 1, 0], [0, 0, 0], [1, 0, 0.3]], [1, 0, 0]), np.eye(3), 0.5),
}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def build(header, real="double"):
    """Compile the header and return a function that runs it."""
    Path("kf.h").write_text(header)
    Path("driver.c").write_text(DRIVER)
    subprocess.run(["cc", *STRICT.split(), "-O2", "-shared", "-fPIC", "driver.c", "-o", "kf.so"], check=True)
    library, dtype = ctypes.CDLL(str(Path("kf.so").resolve())), {"double": np.float64, "float": np.float32}[real]

    def run(n, y, u=None, restart=False):
        arrays = np.array(y, dtype), np.array(0 if u is None else u, dtype), np.empty((len(y), n), dtype)
        library.run(len(y), restart, *(array.ctypes for array in arrays))
        return arrays[-1]

    return run


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-9), ("float", 1e-5)])
@pytest.mark.parametrize("system", SYSTEMS)
def test_it_matches_the_frozen_filter_through_gaps(system, real, tolerance):
    model, Q, R = SYSTEMS[system]
    rng, rows = np.random.default_rng(0), np.arange(5000)
    u = rng.normal(size=(5000, model.p)) if model.p else None
    lost = (abs(rows - 2999) < 3) | (abs(rows - 4000) < 100)  # saved in the middle of a gap
    y = simulate(model, Q, R, 5000, seed=0, u=u, lost_rows=lost, lost_cells=0.3 * (rows > 4300)[:, None]).y
    y[3500] = np.inf
    f = AdaptiveFilter(model)
    f.run(y[:3000], None if u is None else u[:3000])
    if u is not None:
        u = np.where(rows[3000:, None] % 7 == 4, np.nan, u[3000:])
    states = build(c_header(f, "kf", real), real)(model.n, y[3000:], u)
    expected = f.frozen().run(y[3000:], u).state
    assert np.abs(states - expected).max() < tolerance * np.abs(expected).max()


@pytest.mark.parametrize("real", ["double", "float"])
def test_a_restart_finds_a_far_signal_at_once(real):
    model, Q, R = SYSTEMS["tracker"]
    f = AdaptiveFilter(model)
    f.run(simulate(model, Q, R, 3000, seed=0).y)
    far = simulate(model, Q, R, 30, seed=1, x0=[5000, 100, -3000, 0])
    states = build(c_header(f, "kf", real), real)(4, far.y, restart=True)
    assert np.abs(states - far.x)[:, ::2].max() < 4


@pytest.mark.parametrize("real", ["double", "float"])
@pytest.mark.parametrize(
    "model", [Model([[1.1, 1], [0, 1.05]], [1, 0]), Model.constant_acceleration(1)], ids=["unstable", "cubic"]
)
def test_it_comes_back_after_any_gap(model, real):
    y = np.random.default_rng(0).normal(size=(100_200, 1))
    f = AdaptiveFilter(model, learn=False)
    steady = f.run(y[-200:]).state
    y[10:-200] = np.nan
    states = build(c_header(f, "kf", real), real)(model.n, y)
    assert np.isfinite(states).all()
    assert np.abs(states - np.pad(steady, ((100_000, 0), (0, 0))))[-150:].max() < 1e-4


def test_it_needs_no_library_and_two_headers_live_together():
    f = AdaptiveFilter(Model.random_walk())
    Path("kf.h").write_text(c_header(f, "kf", "float", columns=["*/ oops /* ??/\n\\"]))
    Path("other.h").write_text(c_header(f, "other"))
    Path("driver.c").write_text('#include "other.h"\n#include "other.h"\n' + DRIVER)
    flags = "-O2 -ffreestanding -fno-stack-protector -nostdinc -nostdlib -shared -fPIC -Wl,--no-undefined"
    built = subprocess.run(["cc", *STRICT.split(), *flags.split(), "driver.c"], capture_output=True, text=True)
    assert (built.returncode, built.stderr) == (0, "")


def test_numbers_beyond_float_are_refused():
    f = AdaptiveFilter(Model.random_walk())
    f.run(1e-25 * TRACK[:, 0])
    with pytest.raises(InputError, match="beyond the range of float"):
        c_header(f, real="float")


def test_every_source_gives_the_same_constants():
    f, other = AdaptiveFilter(Model.random_walk()), AdaptiveFilter(Model.random_walk())
    f.run(TRACK[:, 0])
    Path("f.bin").write_bytes(f.to_bytes())
    store = Store("store.db")
    store.save([(name, each.model, each.to_bytes()) for name, each in (("a", other), ("b", f))])
    store.close()
    write_log("log.csv", x=TRACK[:, 0])
    filtered("log.csv --model random-walk --save run.skf")
    for source in ("f.bin", "store.db --stream b", "run.skf"):
        assert streamkf(f"export-c {source} -o out.h").code == 0
        assert Path("out.h").read_text().partition("#ifndef")[2] == c_header(f).partition("#ifndef")[2]
    for line, message in {
        "store.db": "holds 2 streams. Choose one with --stream: 'a', 'b'",
        "store.db --stream c": "no stream 'c'",
        "f.bin --stream c": "leave out --stream",
        "f.bin --name 2x": "C identifier",
        "f.bin -o f.bin": "the same file",
        "log.csv": "not a saved filter",
    }.items():
        result = streamkf(f"export-c {line}")
        assert (result.code, message in result.err) == (2, True), result.err


def test_the_manuals_example_compiles():
    manual = (Path(__file__).parents[2] / "docs" / "export-c.md").read_text()
    Path("alt.h").write_text(c_header(AdaptiveFilter(Model.constant_velocity(0.1)), "alt", "float"))
    Path("main.c").write_text(manual.split("```c\n")[2].split("```")[0])
    built = subprocess.run(["cc", *STRICT.split(), "-c", "main.c"], capture_output=True, text=True)
    assert (built.returncode, built.stderr) == (0, "")


@pytest.mark.parametrize(
    ("options", "code", "said"),
    [
        ("--columns x --regressors a", 2, "a regression has no constant gain"),
        ("--columns x --wrap 360", 2, "does not wrap angles"),
        ("--columns x --counter", 2, "does not see a counter start again"),
        ("--columns x,a --model gps", 2, "does not turn degrees into metres"),
        ("--columns x --accuracy a", 0, "note: the header takes no accuracy"),
        ("--columns x --correlated", 0, "note: the header allows for lasting sensor error only through its gain"),
        ("--columns x --time t", 0, "note: the samples came at uneven times"),
    ],
)
def test_what_the_header_cannot_do_is_said(options, code, said):
    rng = np.random.default_rng(0)
    write_log("log.csv", t=np.cumsum(rng.exponential(1, 200)), x=rng.normal(size=200), a=1 + rng.random(200))
    filtered(f"log.csv {options} --save run.skf")
    result = streamkf("export-c run.skf")
    assert (result.code, bool(result.out)) == (code, not code)
    assert said in result.err
