"""Processes die at every disk call and at random times, beside others that have the database open."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import dshdb
from dshdb.spectra import Library
from dshdb.storage.environment import Environment
from tests import support
from tests.storage.crowd import KINDS
from tests.support import HAMMING, contents, python

X, Y = HAMMING.sample(100, 128)

WRITER = """
import ctypes, sys, dshdb
with dshdb.open(sys.argv[1]) as db:
    db.delete(0)
    ctypes.CDLL(None).die_after(int(sys.argv[2]), 9)
    db.delete(range(1, 10))
"""


@pytest.fixture(scope="module")
def mortal(tmp_path_factory):
    """The environment of a process that can be told when to die."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs Linux and a C compiler")
    library = tmp_path_factory.mktemp("shim") / "dying.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("dying.c"), "-ldl"], check=True)
    return os.environ | {"LD_PRELOAD": str(library)}


@pytest.mark.parametrize("kind", ["dense", "sparse", "floats"])
def test_no_acknowledged_commit_is_lost(folder, mortal, kind):
    kills = support.effort(30, 1000)
    code = "from tests.storage import crowd; crowd.main()"
    tally = json.loads(python(code, folder, kills, kind, env=mortal).stdout)
    print(tally)
    assert tally["kills"] >= kills
    assert all(tally[name] for name in (*KINDS, "committed unacknowledged", "versions seen again"))


def test_no_run_is_ever_half_there(tmp_path, mortal):
    code, kills = "from tests.storage import importers; importers.main()", support.effort(20, 1000)
    tally = json.loads(python(code, tmp_path, kills, env=mortal).stdout)
    print(tally)
    assert tally["kills"] >= kills and tally["partly done"] and tally["completed"] and tally["looks"] > kills


@pytest.fixture
def lagging(tmp_path, mortal, tiny):
    """An open database whose last commit is on disk, but not yet in LMDB's table of readers."""
    for calls in range(1, 30):
        with dshdb.create(tmp_path / str(calls), HAMMING, 128) as db:
            db.add(range(40), X[:40])
            python(WRITER, db.path, calls, env=mortal, check=False)
            with db._table.read()[0] as reader:
                behind = reader.environment.info()["last_txnid"] > reader.commit
            if behind:
                assert len(db) == 39
                yield db
                return
    pytest.fail("no death left the readers behind")


def test_a_backup_has_the_commit_of_a_dead_writer(lagging, tmp_path):
    lagging.backup(tmp_path / "copy")
    assert dshdb.open(tmp_path / "copy").ids() == list(range(10, 40))


@pytest.mark.parametrize(
    "look",
    [lambda db: db.verify(), lambda db: db.compact(), lambda db: dshdb.open(db.path, readonly=True)],
    ids=["verify", "compact", "open"],
)
def test_maintenance_and_new_handles_find_the_commit_of_a_dead_writer(lagging, look):
    look(lagging)
    assert (lagging.ids(), lagging.verify().ok) == (list(range(10, 40)), True)


@pytest.mark.parametrize(
    "change",
    [lambda db: db.add(range(50, 90), X[50:90]), lambda db: db.delete(35), lambda db: db.compact()],
    ids=["add", "delete", "compact"],
)
def test_a_change_that_was_built_on_a_stale_read_is_refused(lagging, change, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(Environment, "catch_up", lambda self, **options: None, raising=False)
        with pytest.raises(dshdb.Error, match="changed meanwhile"):
            change(lagging)
    assert (lagging.ids(), lagging.verify().ok) == (list(range(10, 40)), True)


def test_a_commit_checks_the_manifest_even_if_the_writers_lock_has_failed(folder):
    with dshdb.create(folder, HAMMING, 128) as db:
        db.add(0, X[0])
        with db._table.store.writing() as writer, writer.staging() as stage:
            (folder / "writer.lock").unlink()
            python("import sys, dshdb; db = dshdb.open(sys.argv[1]); db.add(1, db.get(0).vector)", folder)
            with pytest.raises(dshdb.Error, match="changed meanwhile"):
                stage.publish(writer.snapshot.manifest)
        assert (db.ids(), db.verify().ok) == ([0, 1], True)


def test_a_table_of_readers_that_was_never_filled_in_is_not_trusted(folder):
    """The first process to open a folder clears the table. If it dies then, one that waited for it finds a 0."""
    with dshdb.create(folder, HAMMING, 128) as db:
        for row in range(3):
            db.add(row, X[row])
        before = contents(db)
        clear = "import sys; f = open(sys.argv[1], 'r+b'); f.seek(48); f.write(bytes(8))"  # after a header and a mutex
        python(clear, folder / "gen-000001/lock.mdb")
        with pytest.raises(dshdb.Error, match="close every handle"):
            db.delete(0)
        assert "close every handle" in python("import sys, dshdb; dshdb.open(sys.argv[1])", folder, check=False).stderr
    with dshdb.open(folder) as db:
        assert (contents(db), db.verify().ok) == (before, True)


MIGRATIONS = [
    *((1, "spectra", change) for change in ("sync", "correct", "table", "open")),
    (1, "dense", "rebuild"),
    (1, "sparse", "delete"),
    (2, "spectra", "correct"),
    (2, "dense", "text"),
    (2, "codes", "tag"),
    (3, "floats", "rebuild"),
    (3, "floats", "text"),
    (3, "fingerprints", "delete"),
    (3, "ei", "tag"),
]


@pytest.mark.parametrize(("version", "kind", "change"), MIGRATIONS)
def test_a_sync_or_a_migration_is_whole_or_absent_after_a_kill(tmp_path, mortal, version, kind, change):
    zipfile.ZipFile(support.ROOT / f"tests/formats/format-{version}.zip").extractall(tmp_path)
    if version == 1 and change in ("sync", "correct", "table"):
        with Library.open(tmp_path / kind) as library:
            library.sync(list(library.rows()), "public")
    code = "from tests.storage import sweep; sweep.main()"
    old, new = json.loads(python(code, tmp_path / kind, kind, change, env=mortal).stdout)
    assert old > 1 and new > 0
