"""Have an executor's workers compile the kernels once between them.

Spark runs one Python worker for each core, and they all meet an empty cache at the same moment.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache

import numba
from pyspark import SparkFiles

from streamkf.kernels.compiler.jit import Entry


@cache
def load(kernels: Entry) -> None:
    """Load kernels from their cache. If they are not there, one worker compiles while the others wait."""
    if kernels._seal() is None:  # nowhere to write, as in many containers; but every executor has a folder of its own
        numba.config.CACHE_DIR = os.path.join(SparkFiles.getRootDirectory(), "streamkf-kernels")
    seal = kernels._seal()
    with _alone_in(seal._folder) if seal and not seal.is_intact() else nullcontext():
        kernels.load()


@contextmanager
def _alone_in(folder: os.PathLike[str]) -> Iterator[None]:
    """Lock a folder where the system can. A worker that dies lets go, and without a lock it only costs time."""
    with ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                handle = os.open(folder, os.O_RDONLY)
                held.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield
