"""Compile a learning header, and run it as a process."""

import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from streamkf.export.learning import DTYPES, learning_header

WARNINGS = "-Wall -Wextra -pedantic -Werror -Wconversion -Wshadow -Wdouble-promotion -Wvla"
C, CXX = f"cc -std=c99 {WARNINGS}", f"c++ -x c++ -std=c++11 {WARNINGS}"
SANITIZED = f"{C} -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"


def compile_quietly(command, *arguments):
    built = subprocess.run([*command.split(), *arguments], capture_output=True, text=True)
    assert (built.returncode, built.stderr) == (0, ""), built.stderr


class Device:
    """A filter's header, built. Each run starts from `kf_init`."""

    def __init__(self, f, real="double", compiler=C):
        self.model, self.dtype, self.folder = f.model, DTYPES[real], tempfile.TemporaryDirectory()
        self.program = Path(self.folder.name, "driver")
        Path(self.folder.name, "kf.h").write_text(learning_header(f, "kf", real))
        compile_quietly(
            compiler, "-I", self.folder.name, Path(__file__).with_name("driver.c"), "-o", self.program, "-lm"
        )

    def run(self, y, u=np.nan, seconds=np.nan, restart=False):
        n, m, p = self.model.n, self.model.m, self.model.p
        rows = np.empty((len(y), 2 + m + p), self.dtype)
        with np.errstate(over="ignore"):
            rows[:, 0], rows[:, 1], rows[:, 2 : 2 + m], rows[:, 2 + m :] = restart, seconds, np.reshape(y, (-1, m)), u
        quiet = {"ASAN_OPTIONS": "detect_leaks=0"}  # nothing is allocated, and the search needs ptrace
        done = subprocess.run([self.program], input=rows.tobytes(), capture_output=True, env=quiet, timeout=600)
        assert (done.returncode, done.stderr.decode()) == (0, "")
        answers = np.frombuffer(done.stdout, self.dtype).reshape(len(y), -1).astype(float)
        used, state, std, outliers = np.split(answers, [1, 1 + n, 1 + 2 * n], axis=1)
        return SimpleNamespace(used=used[:, 0], state=state, std=std, outliers=outliers > 0)
