"""Saved filters in SQLite. This module does not import ZeroMQ."""

import fnmatch
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from streamkf.errors import InputError, SavedStateError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model
from streamkf.streams.limits import quoted
from streamkf.streams.rules import Rule, rule_for

APPLICATION_ID = int.from_bytes(b"SKFS")
VERSION = 1
SMALLEST_PAGE = 512  # bytes
SAME_MODEL = 1e-12  # a sampled model may differ by rounding from one SciPy release to the next

_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE models (id INTEGER PRIMARY KEY, matrices TEXT NOT NULL UNIQUE);
CREATE TABLE streams (
    name TEXT PRIMARY KEY,
    model INTEGER NOT NULL REFERENCES models,
    saved_at REAL NOT NULL,
    filter BLOB NOT NULL
);
COMMIT;
"""
_SAVE = """
INSERT INTO streams VALUES (?, (SELECT id FROM models WHERE matrices = ?), ?, ?)
ON CONFLICT (name) DO UPDATE SET saved_at = excluded.saved_at, filter = excluded.filter
"""

StorePath = str | os.PathLike[str]


class StoreError(SavedStateError):
    """The store cannot be opened, read or written."""


class Saved(NamedTuple):
    """A stream's row. `saved_at` is in seconds since 1970."""

    name: str
    saved_at: float
    filter: bytes


def read_rows(path: StorePath, name: str | None = None) -> Iterator[Saved]:
    """Yield every stream in order of name, or the one called `name`. Safe while a service runs on the store."""
    if not Path(path).is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    with _explained(path), closing(_connect(path, "ro")) as db:
        if _is_blank(db, path):
            return
        where, arguments = ("ORDER BY name", ()) if name is None else ("WHERE name = ?", (name,))
        yield from map(Saved._make, db.execute(f"SELECT name, saved_at, filter FROM streams {where}", arguments))


def read_filters(path: StorePath, name: str | None = None) -> Iterator[tuple[str, AdaptiveFilter]]:
    """Yield the names and filters of `read_rows`. A `name` that is not in the store yields nothing."""
    for row in read_rows(path, name):
        try:
            filter = AdaptiveFilter.from_bytes(row.filter)
        except SavedStateError as error:
            raise StoreError(f"{path}, stream {quoted(row.name)}: {error}") from None
        yield row.name, filter


def check_store(path: StorePath, rules: Sequence[Rule]) -> None:
    """Refuse a store that is damaged or newer, or holds a stream that learned on another model than its rule's."""
    _require_place(path)
    if not Path(path).exists():
        return
    with _explained(path), closing(_connect(path, "ro")) as db:
        if _is_blank(db, path):
            return
        (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise _damaged(path, verdict.splitlines()[-1])
        _require_models(db, path, rules)


class Store:
    """A store opened for writing, which only one process can do. `save` and `sync` may run in a thread."""

    def __init__(self, path: StorePath, rules: Sequence[Rule] = ()) -> None:
        self.path = path
        _require_place(path)
        with _explained(path), ExitStack() as stack:
            stack.enter_context(closing(_lock(path)))
            check_store(path, rules)
            self._writer = stack.enter_context(closing(_connect(path, "rwc")))
            # With a write-ahead log, readers never wait, and a killed process leaves whole transactions.
            # The switch changes one page, and needs no journal, which a kill would leave for readers to trip on.
            if self._writer.execute("PRAGMA journal_mode").fetchone() != ("wal",):
                self._writer.executescript("PRAGMA journal_mode = MEMORY; PRAGMA journal_mode = WAL")
            self._writer.execute("PRAGMA synchronous = NORMAL")
            if _is_blank(self._writer, path):
                self._writer.executescript(_SCHEMA)
            self._reader = stack.enter_context(closing(_connect(path, "ro")))
            self._open = stack.pop_all()

    def close(self) -> None:
        """Fold the log in if nobody is reading, so that a store at rest is one file."""
        self._reader.close()
        with suppress(sqlite3.Error):
            self._writer.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = MEMORY")
        self._open.close()

    def load(self, name: str) -> bytes | None:
        """Return a stream's saved filter, if it has one."""
        with _explained(self.path):
            rows = self._reader.execute("SELECT filter FROM streams WHERE name = ?", (name,)).fetchall()
        return rows[0][0] if rows else None

    def save(self, filters: Sequence[tuple[str, Model, bytes]]) -> None:
        """Write all of these, or none."""
        models = {model: _matrices(model) for model in {model for _, model, _ in filters}}
        now = time.time()
        with _explained(self.path), self._writer as db:
            db.executemany("INSERT OR IGNORE INTO models (matrices) VALUES (?)", zip(models.values(), strict=True))
            db.executemany(_SAVE, [(name, models[model], now, saved) for name, model, saved in filters])

    def sync(self) -> None:
        """Flush what has been saved to the disk, so that it outlasts a power cut too."""
        with _explained(self.path):
            self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def forget(self, glob: str) -> int:
        """Delete the stream called `glob`, or else those that it matches, and return how many."""
        with _explained(self.path), self._writer as db:
            names = [name for (name,) in db.execute("SELECT name FROM streams")]
            doomed = [glob] if glob in names else [name for name in names if fnmatch.fnmatchcase(name, glob)]
            db.executemany("DELETE FROM streams WHERE name = ?", zip(doomed, strict=True))
        return len(doomed)


def _require_place(path: StorePath) -> None:
    if Path(path).is_dir():
        raise StoreError(f"cannot use the store {path}: it is a folder. Name a file in it, such as streamkf.db")
    if not Path(path).resolve().parent.is_dir():
        raise StoreError(f"cannot use the store {path}: its folder does not exist")


def _connect(path: StorePath, mode: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{Path(path).resolve().as_uri()}?mode={mode}", uri=True, check_same_thread=False)


def _lock(path: StorePath) -> sqlite3.Connection:
    """Hold SQLite's own lock on an empty file beside the store. It works everywhere, and dies with the process."""
    lock = _connect(f"{Path(path).resolve()}-lock", "rwc")
    try:
        lock.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise StoreError(f"the store {path} is in use by another streamkf service") from None
        raise
    return lock


def _require_models(db: sqlite3.Connection, path: StorePath, rules: Sequence[Rule]) -> None:
    models = dict(db.execute("SELECT id, matrices FROM models"))
    users: dict[tuple[Rule, int], list[str]] = {}
    for name, model in db.execute("SELECT name, model FROM streams"):
        if rule := rule_for(rules, name):
            users.setdefault((rule, model), []).append(name)
    for (rule, model), names in users.items():
        if key := _difference(models.get(model, ""), _matrices(rule.model)):
            others = f" and {len(names) - 1} more" if len(names) > 1 else ""
            raise StoreError(
                f"the model has changed: {path} holds the stream {quoted(names[0])}{others}, saved with "
                f"another `{key}` than model[{rules.index(rule)}] has. Put the model back, set another "
                "state.path, or drop what was learned with `streamkf forget`"
            )


def _is_blank(db: sqlite3.Connection, path: StorePath) -> bool:
    query = "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    application, version, tables = db.execute(query).fetchone()
    if not (application or version or tables):
        if Path(path).stat().st_size % SMALLEST_PAGE:  # SQLite would take a file of one byte for a new database
            raise _damaged(path, "it is too short")
        return True
    if application != APPLICATION_ID:
        raise StoreError(f"{path} is an SQLite database, but not a streamkf store")
    if version > VERSION:
        raise StoreError(
            f"the store {path} has format {version}, newer than this release's {VERSION}: upgrade streamkf"
        )
    return False


def _damaged(path: StorePath, cause: object) -> StoreError:
    return StoreError(
        f"{path} is damaged, or is not a streamkf store ({cause}). It is left as it is: restore a copy, "
        "or move it away to start anew"
    )


@contextmanager
def _explained(path: StorePath) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise _damaged(path, error) from None
        raise StoreError(f"cannot use the store {path}: {error}") from None


def _matrices(model: Model) -> str:
    B = [] if model.B is None else model.B.tolist()
    return msgspec.json.encode({"dt": model.dt, "A": model.A.tolist(), "H": model.H.tolist(), "B": B}).decode()


def _difference(saved: str, current: str) -> str | None:
    """Return the first key in which two models differ."""
    new = msgspec.json.decode(current)
    try:
        old = {key: np.array(msgspec.json.decode(saved)[key], float) for key in new}
    except (msgspec.DecodeError, KeyError, TypeError, ValueError):
        return "A"
    for key, value in old.items():
        rounding = np.finfo(float).eps * np.abs(value).max(initial=0)
        if value.shape != np.shape(new[key]) or not np.allclose(value, new[key], SAME_MODEL, rounding):
            return str(key)
    return None
