"""A store's files on the disk: whether they can be used, who holds them, and whether they are still there."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamkf.errors import SavedStateError
from streamkf.service.failures import PassingError
from streamkf.streams.saved_file import holds_filters

BUSY_WAIT = 5.0  # seconds for which another program's lock on the store is waited out
SUFFIXES = "", "-wal", "-shm", "-lock"  # the store, SQLite's log and its index, and the service's lock

StorePath = str | os.PathLike[str]
Identity = tuple[int, int] | None

_PASSING = {
    *(sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL),
    *(sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_NOMEM),
}


class StoreError(SavedStateError):
    """The store cannot be opened, read or written."""


class StoreUnavailable(StoreError, PassingError):
    """The store is locked, or its disk is full or failing."""


def files(path: StorePath) -> list[Path]:
    """Return the store's own file, and those that may lie beside it."""
    return [Path(f"{Path(path).resolve()}{suffix}") for suffix in SUFFIXES]


def identity(file: Path) -> Identity:
    """Return what tells this file from another of the same name, or None if there is none."""
    try:
        status = file.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino


def require_place(path: StorePath) -> None:
    """Refuse a path at which this user could not keep a store."""
    with explained(path):
        if Path(path).is_dir():
            raise StoreError(f"cannot use the store {path}: it is a folder. Name a file in it, such as streamkf.db")
        if not (folder := Path(path).resolve().parent).is_dir():
            raise StoreError(f"cannot use the store {path}: its folder does not exist")
        for each in (*files(path), folder):
            if each.exists() and not os.access(each, os.W_OK, effective_ids=os.access in os.supports_effective_ids):
                raise StoreError(f"cannot use the store {path}: {each} is read-only for this user")


def connect(path: StorePath, mode: str) -> sqlite3.Connection:
    """Open a database for any one thread at a time."""
    address = f"{Path(path).resolve().as_uri()}?mode={mode}"
    return sqlite3.connect(address, BUSY_WAIT, uri=True, check_same_thread=False)


def lock(path: StorePath) -> sqlite3.Connection:
    """Hold SQLite's own lock on an empty file beside the store. It works everywhere, and dies with the process."""
    held = connect(files(path)[-1], "rwc")
    try:
        held.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        held.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise StoreUnavailable(f"the store {path} is in use by another streamkf service") from None
        raise
    return held


def damaged(path: StorePath, cause: object) -> StoreError:
    """Return the error for a file that must not be written to."""
    if holds_filters(path):
        return StoreError(
            f"{path} is a saved filter, not a service's store. It is left as it is: `inspect`, `export-c`, "
            "`filter --resume` and a model's `start_from` take such a file"
        )
    return StoreError(
        f"{path} is damaged, or is not a streamkf store ({cause}). It is left as it is: restore a copy, "
        "or move it away to start anew"
    )


@contextmanager
def explained(path: StorePath) -> Iterator[None]:
    """Turn SQLite's and the system's errors into a StoreError of the right kind."""
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise damaged(path, error) from None
        kind = StoreUnavailable if code in _PASSING or _no_room(path) else StoreError
        raise kind(f"cannot use the store {path}: {getattr(error, 'strerror', None) or error}") from None


def _no_room(path: StorePath) -> bool:
    """On a full disk, SQLite may only say that it cannot open a file."""
    with suppress(OSError):
        return not shutil.disk_usage(Path(path).resolve().parent).free
    return False
