"""Write files so that a run which fails destroys nothing."""

import os
import stat
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamkf.errors import InputError

_OPEN_ALREADY = ("/dev/stdout", "/dev/stderr", "/dev/fd/")  # the shell chose their file, and perhaps to append


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Turn a full disk or a missing folder into an InputError that names the file."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


class Replacement:
    """A file that takes the place of `path` only when its `with` block ends well. Pipes and devices are just opened.

    Set `precious` once it holds work that cannot be done again: a failure then leaves it, as `draft`.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = path
        self.precious = False
        self.draft: Path | None = None
        self.file: BinaryIO
        self._target = Path(os.path.realpath(path))  # a link keeps pointing at the file
        with writing(path):
            old = os.stat(path) if os.path.exists(path) else None
            if old and (not stat.S_ISREG(old.st_mode) or os.path.abspath(path).startswith(_OPEN_ALREADY)):
                self.file = open(path, "ab")  # noqa: SIM115
                return
            if old and not os.access(path, os.W_OK):
                raise InputError(f"cannot write {path}: it is read-only")
            self.draft = self._target.with_name(f"{self._target.name[:50]}.{os.urandom(4).hex()}.part")
            self.file = open(self.draft, "xb")  # noqa: SIM115
            if old:
                with suppress(OSError):  # not every file system has modes
                    self.draft.chmod(stat.S_IMODE(old.st_mode))

    def write(self, data: bytes) -> None:
        with writing(self.path):
            self.file.write(data)
            self.file.flush()

    def __enter__(self) -> "Replacement":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if self.draft and not failure:
                with writing(self.path):
                    os.fsync(self.file.fileno())
                    self.file.close()
                    os.replace(self.draft, self._target)
        finally:
            with suppress(OSError):
                self.file.close()
            if self.draft and not self.precious:
                self.draft.unlink(missing_ok=True)


def require_apart(outputs: Mapping[str, str | int | None], inputs: Mapping[str, str | int | None]) -> None:
    """Refuse an output that is an input or another output. Keys say what each is; numbers are file descriptors."""
    seen = dict(_identities(inputs.items()))
    for identity, role in _identities(outputs.items()):
        if identity in seen:
            raise InputError(f"{role} and {seen[identity]} are the same file. Give {role} a file of its own")
        seen[identity] = role


def _identities(files: Iterable[tuple[str, str | int | None]]) -> Iterator[tuple[object, str]]:
    for role, file in files:
        if file is None:
            continue
        try:
            status = os.stat(file)
        except OSError:
            if isinstance(file, str):
                yield os.path.realpath(file), role
        else:
            if stat.S_ISREG(status.st_mode):
                yield (status.st_dev, status.st_ino), role
