"""Saved filters in SQLite. This module does not import ZeroMQ."""

import fnmatch
import logging
import os
import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from streamkf.errors import InputError, SavedStateError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model
from streamkf.service.state.store_files import StoreError as StoreError
from streamkf.service.state.store_files import (
    StorePath,
    connect,
    damaged,
    explained,
    files,
    identity,
    lock,
    require_place,
)
from streamkf.streams.limits import quoted
from streamkf.streams.rules import Rule, rule_for

log = logging.getLogger("streamkf")

APPLICATION_ID = int.from_bytes(b"SKFS")
VERSION = 2
SMALLEST_PAGE = 512  # bytes
NEW_PAGE = 16_384  # bytes, in a new store: a filter fits into one page, which halves the cost of writing it
SAME_MODEL = 1e-12  # a sampled model may differ by rounding from one SciPy release to the next
PAGE = 256  # rows read at once. Between two pages a reader holds no lock, so it keeps no service from starting

# Step k takes a store from format k to k + 1, and a new store takes them all.
_STEPS = (
    f"""
    PRAGMA application_id = {APPLICATION_ID};
    CREATE TABLE models (id INTEGER PRIMARY KEY, matrices TEXT NOT NULL UNIQUE);
    CREATE TABLE streams (
        name TEXT PRIMARY KEY,
        model INTEGER NOT NULL REFERENCES models,
        saved_at REAL NOT NULL,
        filter BLOB NOT NULL
    );
    """,
    # The filter's figures as JSON, so that listing it needs no rebuilding, and the CRC-32 of the two.
    "ALTER TABLE streams ADD report BLOB; ALTER TABLE streams ADD checksum INTEGER;",
)
# No part of the format: it is there only between `forget` and the next start, and older releases pass over it.
_FORGOTTEN = "CREATE TABLE IF NOT EXISTS forgotten (name TEXT PRIMARY KEY)"
_SAVE = """
INSERT INTO streams VALUES (?, (SELECT id FROM models WHERE matrices = ?), ?, ?, ?, ?)
ON CONFLICT (name) DO UPDATE
SET saved_at = excluded.saved_at, filter = excluded.filter, report = excluded.report, checksum = excluded.checksum
"""


class Saved(NamedTuple):
    """A stream's row. `saved_at` is in seconds since 1970. `report` is there only if it and the filter are whole."""

    name: str
    saved_at: float
    filter: bytes
    report: bytes | None = None


class Change(NamedTuple):
    """A stream that learned with another `key` than the model at index `rule` has."""

    stream: str
    key: str
    rule: int


def read_rows(path: StorePath, name: str | None = None) -> Iterator[Saved]:
    """Yield every stream in order of name, or the one called `name`. Safe while a service runs on the store."""
    if not Path(path).is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    with explained(path), closing(connect(path, "ro")) as db:
        if not (version := _version(db, path)):
            return
        select = f"SELECT name, saved_at, filter, {'report, checksum' if version > 1 else 'NULL, NULL'} FROM streams"
        where, first = (">=", "") if name is None else ("=", name)
        while rows := db.execute(f"{select} WHERE name {where} ? ORDER BY name LIMIT {PAGE}", (first,)).fetchall():
            for first, saved_at, filter, report, checksum in rows:
                whole = type(filter) is type(report) is bytes and _checksum(filter, report) == checksum
                yield Saved(first, saved_at, filter, report if whole else None)
            if name is not None:
                return
            where = ">"


def read_filters(path: StorePath, name: str | None = None) -> Iterator[tuple[str, AdaptiveFilter]]:
    """Yield the names and filters of `read_rows`. A `name` that is not in the store yields nothing."""
    for row in read_rows(path, name):
        try:
            filter = AdaptiveFilter._to_look_at(row.filter)
        except SavedStateError as error:
            raise StoreError(f"{path}, stream {quoted(row.name)}: {error}") from None
        yield row.name, filter


def check_store(path: StorePath, rules: Sequence[Rule]) -> None:
    """Refuse a store that is read-only, damaged or newer, or has a stream that learned on another model."""
    require_place(path)
    if not Path(path).exists():
        return
    with explained(path), closing(connect(path, "ro")) as db:
        if not _version(db, path):
            return
        (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise damaged(path, verdict.splitlines()[-1])
        if changes := _changes(db, rules):
            first, others = changes[0], f" and {len(changes) - 1} more" * (len(changes) > 1)
            raise StoreError(
                f"the model has changed: {path} holds the stream {quoted(first.stream)}{others}, saved with "
                f"another `{first.key}` than model[{first.rule}] has. Put the model back, set another "
                "state.path, or drop what was learned with `streamkf forget`"
            )


class Store:
    """A store opened for writing, which only one process can do. One thread may write while another reads."""

    def __init__(self, path: StorePath, rules: Sequence[Rule] = ()) -> None:
        self.path, self._files, self._reading = path, files(path), threading.Lock()
        require_place(path)
        with explained(path), ExitStack() as stack:
            self._lock = stack.enter_context(closing(lock(path)))
            check_store(path, rules)
            self._connect()
            stack.pop_all()

    def _connect(self) -> None:
        with ExitStack() as stack:
            writer = stack.enter_context(closing(connect(self._files[0], "rwc")))
            # With a write-ahead log, readers never wait, and a killed process leaves whole transactions.
            # The switch changes one page, and needs no journal, which a kill would leave for readers to trip on.
            if writer.execute("PRAGMA journal_mode").fetchone() != ("wal",):
                writer.execute(f"PRAGMA page_size = {NEW_PAGE}")
                writer.executescript("PRAGMA journal_mode = MEMORY; PRAGMA journal_mode = WAL")
            writer.execute("PRAGMA synchronous = NORMAL")
            if steps := "".join(_STEPS[_version(writer, self.path) :]):
                writer.executescript(f"BEGIN; {steps} PRAGMA user_version = {VERSION}; COMMIT")
            reader = stack.enter_context(closing(connect(self._files[0], "ro")))
            _version(reader, self.path)  # which opens the log while it is surely there
            self._writer, self._reader, self._opened = writer, reader, list(map(identity, self._files))
            stack.pop_all()

    def close(self) -> None:
        """Fold the log in if nobody is reading, so that a store at rest is one file."""
        self._reader.close()
        with suppress(sqlite3.Error, OSError):
            if identity(self._files[0]) == self._opened[0]:
                self._writer.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = MEMORY")
        self._writer.close()
        self._lock.close()

    def restore(self) -> bool:
        """Write the store anew if one of its files has been deleted, and return whether one had.

        SQLite would go on writing to the deleted file without a word. While it is open, all of it can still be read.
        """
        with explained(self.path):
            if (found := list(map(identity, self._files))) == self._opened:
                return False
            if found[0] != self._opened[0]:
                self._remove_log()  # or SQLite would play it into whatever file has the name next
                if found[0]:
                    raise StoreError(f"the store {self.path} has been replaced by another file, which is left as it is")
            require_place(self.path)
            if found[-1] != self._opened[-1]:
                self._lock, old = lock(self.path), self._lock
                self._opened[-1] = identity(self._files[-1])
                old.close()
            self._rewrite()
        log.error("the store %s, or a file of it, was deleted. It has been written anew, whole", self.path)
        return True

    def _rewrite(self) -> None:
        draft = Path(f"{self._files[0]}-new")
        draft.unlink(missing_ok=True)
        try:
            with closing(connect(draft, "rwc")) as copy:
                self._writer.backup(copy)
            with self._reading:
                self._remove_log()
                os.replace(draft, self._files[0])
                self._opened[0], old = identity(self._files[0]), (self._reader, self._writer)
                self._connect()
                for connection in old:  # SQLite sees that their file has moved, and leaves the new log alone
                    connection.close()
        finally:
            draft.unlink(missing_ok=True)

    def _remove_log(self) -> None:
        for file, opened in zip(self._files[1:3], self._opened[1:3], strict=True):
            if identity(file) == opened or identity(self._files[0]) in (None, self._opened[0]):
                file.unlink(missing_ok=True)

    def load(self, name: str) -> bytes | None:
        """Return a stream's saved filter, if it has one."""
        with explained(self.path), self._reading:
            rows = self._reader.execute("SELECT filter FROM streams WHERE name = ?", (name,)).fetchall()
        return rows[0][0] if rows else None

    def names(self, after: str, most: int) -> list[str]:
        """Return the first names that follow `after`, in order."""
        with explained(self.path), self._reading:
            query = "SELECT name FROM streams WHERE name > ? ORDER BY name LIMIT ?"
            return [name for (name,) in self._reader.execute(query, (after, most))]

    def changes(self, rules: Sequence[Rule]) -> list[Change]:
        """Return the saved streams to which these rules give other matrices."""
        with explained(self.path), self._reading:
            return _changes(self._reader, rules)

    def save(self, filters: Sequence[tuple[str, Model, bytes]], reports: Mapping[str, bytes] | None = None) -> None:
        """Write all of these, or none. `reports` has the figures of any of them, by name."""
        models = {model: _matrices(model) for model in {model for _, model, _ in filters}}
        now, rows = time.time(), []
        for name, model, saved in filters:
            report = (reports or {}).get(name)
            rows.append((name, models[model], now, saved, report, report and _checksum(saved, report)))
        with explained(self.path), self._writer as db:
            db.executemany("INSERT OR IGNORE INTO models (matrices) VALUES (?)", zip(models.values(), strict=True))
            db.executemany(_SAVE, rows)

    def sync(self) -> None:
        """Flush what has been saved to the disk, so that it outlasts a power cut too."""
        with explained(self.path):
            self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def forget(self, glob: str) -> int:
        """Delete the stream called `glob`, or else those that it matches, and return how many.

        Their names are left for the next service to start, which can clear what its broker retains of them.
        """
        with explained(self.path):
            names = [name for (name,) in self._writer.execute("SELECT name FROM streams")]
            if names := [glob] if glob in names else [name for name in names if fnmatch.fnmatchcase(name, glob)]:
                self._writer.execute(_FORGOTTEN)
                self._writer.executemany("INSERT OR IGNORE INTO forgotten VALUES (?)", zip(names, strict=True))
        return self.delete(names)  # in the same transaction

    def forgotten(self) -> list[str]:
        """Return the names that `forget` has left, of streams that have not come back."""
        with explained(self.path), self._reading:
            if not self._reader.execute("SELECT 1 FROM sqlite_master WHERE name = 'forgotten'").fetchall():
                return []
            return [
                name for (name,) in self._reader.execute("SELECT name FROM forgotten EXCEPT SELECT name FROM streams")
            ]

    def drop_forgotten(self) -> None:
        """Note that they have been seen to."""
        with explained(self.path), self._writer as db:
            db.execute("DROP TABLE IF EXISTS forgotten")

    def delete(self, names: Sequence[str]) -> int:
        """Delete all of these streams, or none, and return how many there were."""
        with explained(self.path), self._writer as db:
            return db.executemany("DELETE FROM streams WHERE name = ?", zip(names, strict=True)).rowcount


def _checksum(filter: bytes, report: bytes) -> int:
    return zlib.crc32(report, zlib.crc32(filter))


def _changes(db: sqlite3.Connection, rules: Sequence[Rule]) -> list[Change]:
    models = dict(db.execute("SELECT id, matrices FROM models"))

    @cache
    def difference(model: int, rule: Rule) -> str | None:
        return _difference(models.get(model, ""), _matrices(rule.model))

    return [
        Change(name, key, rules.index(rule))
        for name, model in db.execute("SELECT name, model FROM streams")
        if (rule := rule_for(rules, name)) and (key := difference(model, rule))
    ]


def _version(db: sqlite3.Connection, path: StorePath) -> int:
    """Return the store's format, or 0 if it is blank."""
    query = "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ((application, version, tables),) = db.execute(query).fetchall()
    if not (application or version or tables):
        if Path(path).stat().st_size % SMALLEST_PAGE:  # SQLite would take a file of one byte for a new database
            raise damaged(path, "it is too short")
        return 0
    if application != APPLICATION_ID or version < 1:
        raise StoreError(f"{path} is an SQLite database, but not a streamkf store")
    if version > VERSION:
        raise StoreError(
            f"the store {path} has format {version}, newer than this release's {VERSION}: upgrade streamkf"
        )
    return int(version)


def changed_key(old: Model, new: Model) -> str | None:
    """Return the first of `dt`, `A`, `H`, `B` and `python` in which two models differ by more than rounding."""
    return _difference(_matrices(old), _matrices(new))


def _matrices(model: Model) -> str:
    if model._traits.nonlinear:  # its functions may be mended, as long as they take and give the same
        return msgspec.json.encode(
            {"dt": model.dt, "python": [model.n, model.m, model.p, model._traits.extras]}
        ).decode()
    B = [] if model.B is None else model.B.tolist()
    return msgspec.json.encode({"dt": model.dt, "A": model.A.tolist(), "H": model.H.tolist(), "B": B}).decode()


def _difference(saved: str, current: str) -> str | None:
    """Return the first key in which two models differ."""
    new = msgspec.json.decode(current)
    try:
        old = {key: np.array(msgspec.json.decode(saved)[key], float) for key in new}
    except (msgspec.DecodeError, KeyError, TypeError, ValueError):
        return "A" if "A" in new else "python"
    for key, value in old.items():
        rounding = np.finfo(float).eps * np.abs(value).max(initial=0)
        if value.shape != np.shape(new[key]) or not np.allclose(value, new[key], SAME_MODEL, rounding):
            return str(key)
    return None
