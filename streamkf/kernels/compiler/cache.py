"""A seal on Numba's cache.

Numba trusts whatever it finds there: a file that was cut short raises, and a damaged one may crash the process. So a
checksum is kept beside an entry's files, and files that do not match it are compiled again.
"""

import sys
import zlib
from contextlib import suppress
from pathlib import Path

import llvmlite.binding as llvm
import numba


def fingerprint() -> str:
    """Name all that compiled code depends on. Numba itself checks only an entry's own source file."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    config = numba.config
    # The host matters only where no processor is asked for. NUMBA_CPU_NAME=generic also asks for no features.
    features = llvm.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
    machine = llvm.get_process_triple(), config.CPU_NAME or llvm.get_host_cpu_name(), features
    return f"{zlib.crc32(repr((numba.__version__, sys.version, config.BOUNDSCHECK, machine)).encode() + sources):08x}"


class Seal:
    """The checksum of one entry's files in one folder."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._pattern, self._path = Path(folder), f"*.{name}-*.nb[ic]", Path(folder, f"{name}.seal")

    def _checksum(self) -> bytes:
        contents = [path.read_bytes() for path in sorted(self._folder.glob(self._pattern))]
        return f"{len(contents)} {zlib.crc32(b''.join(contents))}".encode()

    def is_intact(self) -> bool:
        """Tell whether the files are as they were when sealed."""
        with suppress(OSError):
            return self._path.read_bytes() == self._checksum()
        return False

    def discard(self) -> bool:
        """Remove the files. Return False if some cannot be removed."""
        try:
            for path in (self._path, *self._folder.glob(self._pattern)):
                path.unlink(missing_ok=True)
        except OSError:
            return False
        return True

    def close(self) -> None:
        """Vouch for the files as they are now, if there is room to."""
        with suppress(OSError):
            self._path.write_bytes(self._checksum())
