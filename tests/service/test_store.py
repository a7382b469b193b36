import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner

from streamkf import AdaptiveFilter, InputError, Model
from streamkf.cli import main
from streamkf.service.failures import PassingError
from streamkf.service.state import store_files
from streamkf.service.state.store import VERSION, Store, read_filters, read_rows
from streamkf.streams.rules import ModelTable, Rule
from streamkf.streams.stream import describe
from tests.streams.rig import CV, track

FIXTURES = Path(__file__).with_name("stores")
NAMES = "cart", "é[red]\x1b[2J\x9b/2"


def write_store(path):
    """Also writes the fixture of a new format: python -m tests.service.test_store"""
    filters = {name: AdaptiveFilter(CV) for name in NAMES}
    for seed, filter in enumerate(filters.values()):
        filter.run(track(3000, seed).y)
    with closing(Store(path)) as store:
        reports = {name: msgspec.json.encode(describe(name, filter)) for name, filter in filters.items()}
        store.save([(name, CV, filter.to_bytes()) for name, filter in filters.items()], reports)
    return filters


def execute(path, sql):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(sql)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a b?#%.db"


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_store_of_each_format_opens(version, path):
    shutil.copy(FIXTURES / f"v{version}.sqlite", path)
    gains = json.loads((FIXTURES / f"v{version}.json").read_text())
    rule = Rule(ModelTable(preset="constant-velocity", dt=0.1))
    with closing(Store(path, [rule])) as store:
        for name in NAMES:
            filter = rule.resume(store.load(name))
            assert (filter.stats.samples, filter.gain.tolist()) == (3000, gains[name])


def test_a_store_of_format_1_is_read_as_it_is_and_migrates_whole(path):
    shutil.copy(FIXTURES / "v1.sqlite", path)
    rows, listed = list(read_rows(path)), CliRunner().invoke(main, ["inspect", str(path), "--json"]).stdout
    assert [row.name for row in rows] == [json.loads(line)["stream"] for line in listed.splitlines()] == list(NAMES)
    assert path.read_bytes() == (FIXTURES / "v1.sqlite").read_bytes()
    with closing(Store(path)) as store:
        assert list(read_rows(path)) == rows
        store.save([("cart", CV, rows[0].filter)], {"cart": b"{}"})
    assert [(row.filter, row.report) for row in read_rows(path)] == [(rows[0].filter, b"{}"), (rows[1].filter, None)]
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (VERSION,)


def test_a_lock_that_outlasts_the_wait_is_a_passing_failure(path, monkeypatch):
    monkeypatch.setattr(store_files, "BUSY_WAIT", 0.01)
    write_store(path)
    with closing(sqlite3.connect(path)) as db:
        db.execute("BEGIN")
        db.execute("SELECT count(*) FROM streams")
        with pytest.raises(PassingError, match="locked"):
            Store(path)
    Store(path).close()


@pytest.mark.parametrize("locked", ["a.db", "a.db-lock", "."])
def test_check_refuses_what_the_user_cannot_write(config, locked):
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are closed to other users
        folder, user = Path(name), os.geteuid()
        write_store(folder / "a.db")
        path = shutil.copy(config('[state]\npath = "a.db"'), folder)
        assert CliRunner().invoke(main, ["check", path]).exit_code == 0
        for each in (folder, *folder.iterdir()):
            each.chmod(0o555 if each == folder / locked else 0o777)
        os.seteuid(user or 65534)  # root may write anything
        try:
            result = CliRunner().invoke(main, ["check", path])
        finally:
            os.seteuid(user)
    assert result.exit_code == 2
    assert f"{folder / locked} is read-only" in result.stderr


def test_it_is_read_beside_a_writer_and_without_zeromq(path):
    filters = write_store(path)
    with closing(Store(path)):
        assert [(name, f.to_bytes()) for name, f in read_filters(path)] == [(n, filters[n].to_bytes()) for n in NAMES]
        assert [name for name, _ in read_filters(path, "cart")] == ["cart"]
        assert not list(read_filters(path, "car"))
    code = "import sys, streamkf.service.state.store; sys.exit('zmq' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def overwrite(path, start, data):
    with open(path, "r+b") as file:
        file.seek(start)
        file.write(data)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_text("x,y\n1,2\n" * 100), "not a streamkf store"),
        (lambda path: path.write_bytes(b"x"), "not a streamkf store"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (lambda path: overwrite(path, 3 * 4096, b"\xff" * 4096), "damaged"),
        (lambda path: execute(path, "PRAGMA user_version = 99"), "format 99, newer"),
        (lambda path: execute(path, "PRAGMA application_id = 0"), "not a streamkf store"),
    ],
)
def test_an_unusable_store_is_refused_and_left_alone(path, spoil, words):
    write_store(path)
    spoil(path)
    before = path.read_bytes()
    for use in (Store, lambda path: list(read_filters(path))):
        with pytest.raises(InputError, match=words):
            use(path)
    assert path.read_bytes() == before


def test_rounding_and_unserved_streams_are_no_change_of_model(path):
    write_store(path)
    rounded = Rule(ModelTable(A=(CV.A * (1 + 2e-16)).tolist(), H=CV.H.tolist(), dt=0.1))
    Store(path, [rounded]).close()
    Store(path, [Rule(ModelTable(streams="else", preset="random-walk"))]).close()
    with pytest.raises(InputError, match=r"'cart' and 1 more, saved with another `B` than model\[0\]"):
        Store(path, [Rule(ModelTable(preset="constant-velocity", dt=0.1, B=[[0.0], [1.0]]))])


def test_a_missing_folder_or_file_is_named(tmp_path):
    with pytest.raises(InputError, match="folder does not exist"):
        Store(tmp_path / "no" / "a.db")
    with pytest.raises(InputError, match="no such file"):
        list(read_filters(tmp_path / "a.db"))
    assert not list(tmp_path.iterdir())


def test_inspect_lists_gains_and_verdicts_as_plain_text(path):
    filters = write_store(path)
    table = CliRunner().invoke(main, ["inspect", str(path)]).output.splitlines()
    assert all(line.isprintable() for line in table)
    assert table[2].startswith(r"é[red]\x1b[2J\x9b/2")
    assert filters["cart"].diagnose().verdict in table[1]
    assert f"{filters['cart'].gain[0, 0]:.4g}" in table[1]
    lines = CliRunner().invoke(main, ["inspect", str(path), "--json"]).output.splitlines()
    assert all(line.isprintable() for line in lines)
    assert {r["stream"]: r["gain"] for r in map(json.loads, lines)} == {n: f.gain.tolist() for n, f in filters.items()}


def test_one_damaged_stream_is_shown_and_can_be_forgotten(path):
    write_store(path)
    execute(path, "UPDATE streams SET filter = substr(filter, 1, 100) WHERE name = 'cart'")
    result = CliRunner().invoke(main, ["inspect", str(path)])
    assert (result.exit_code, result.stdout.count("unreadable"), len(result.stdout.splitlines())) == (2, 1, 3)
    assert CliRunner().invoke(main, ["forget", str(path), "cart"]).output == "forgot 1 stream\n"
    assert CliRunner().invoke(main, ["forget", str(path), "cart"]).exit_code == 2
    assert [name for name, _ in read_filters(path)] == [NAMES[1]]


def test_streams_keep_their_own_models(path):
    models = {"a": CV, "b": Model.random_walk(2)}
    with closing(Store(path)) as store:
        store.save([(name, model, AdaptiveFilter(model).to_bytes()) for name, model in models.items()])
    for name, filter in read_filters(path):
        np.testing.assert_array_equal(filter.model.A, models[name].A)


if __name__ == "__main__":
    FIXTURES.mkdir(exist_ok=True)
    fixture = FIXTURES / f"v{VERSION}.sqlite"
    fixture.unlink(missing_ok=True)
    gains = {name: filter.gain.tolist() for name, filter in write_store(fixture).items()}
    fixture.with_suffix(".json").write_text(json.dumps(gains) + "\n")
    Path(f"{fixture}-lock").unlink()
