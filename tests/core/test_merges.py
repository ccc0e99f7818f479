"""Merges beside the writer. A merge is held in the middle, while other things happen."""

import errno
import threading
import time
from unittest import mock

import numpy as np
import pytest

import dshdb
from dshdb.base import progress
from dshdb.index.floats.engine import FloatEngine
from dshdb.storage import files
from dshdb.storage.environment import Environment
from tests.support import contents, python

X = np.random.default_rng(0).normal(size=(4000, 128)).astype(np.float32)


class Gate:
    """Holds merges once they have written their rows. They can still be given up."""

    def __init__(self):
        self.reached, self.opened, self.build = threading.Event(), threading.Event(), FloatEngine.build

    def __call__(self, engine, *arguments):
        if threading.current_thread().name == "dshdb-merge":
            self.reached.set()
            while not self.opened.wait(0.01):
                progress.report("waiting", 0)
        return self.build(engine, *arguments)


def start_merge(db, gate):
    """The last commit is small, and makes all segments due."""
    with mock.patch("dshdb.core.merge._INLINE_FACTOR", 0):
        db.add(range(600), X[:600], [{"n": row} for row in range(600)])
        db.add(range(600, 1150), X[600:1150])
    db.add(range(1150, 1250), X[1150:1250])
    assert gate.reached.wait(60)


@pytest.fixture
def gate():
    gate = Gate()
    with mock.patch.object(FloatEngine, "build", lambda *arguments: gate(*arguments)):
        yield gate


@pytest.fixture
def db(folder, gate):
    with dshdb.create(folder, length=128, metric="dot") as db:
        start_merge(db, gate)
        yield db


def finish(db, gate):
    gate.opened.set()
    db._table.merger.wait()
    return sorted(segment["rows"] for segment in db.info()["segments"])


def list_leftovers(db):
    reader, snapshot = db._table.read()
    with reader:
        stored = {int.from_bytes(key[1:9]) for key in reader.keys(b"~")}
    stored |= {int(path.stem) for ending in ("block", "merge") for path in db.path.glob(f"*/*.{ending}")}
    return stored - snapshot.stored.keys()


def test_changes_made_during_a_merge_are_carried_over_with_their_versions(db, gate):
    versions = {3: contents(db)}
    with dshdb.open(db.path) as other:
        other.delete(range(590, 1150))
        versions[4] = contents(db)
    db.upsert([0, 5000], X[2000:2002])
    versions[5] = contents(db)
    db.tag("during")
    assert finish(db, gate) == [2, 689] and db.verify().ok and db.log(1)[0].version == 5
    for version, rows in versions.items():
        assert contents(dshdb.open(db.path, at=version)) == rows
    assert contents(db) == versions[5] and not list_leftovers(db)


def test_a_commit_that_pads_the_data_file_cuts_off_nothing_that_a_merge_has_written(db, gate, caplog):
    before, extend, sizes = contents(db), files.extend, []

    def extend_late(path, size):
        if threading.current_thread() is threading.main_thread() and not sizes:
            gate.opened.set()
            db._table.merger.wait(1)
            sizes.extend([path.stat().st_size, size])
        extend(path, size)

    # The file seems short, as it is when LMDB has left its last pages unwritten.
    with mock.patch.object(files, "extend", extend_late), mock.patch.object(Environment, "_file_size", return_value=0):
        db.delete(0)
    assert sizes[0] <= sizes[1]
    del before[0]
    assert finish(db, gate) == [1249] and db.verify().ok and contents(db) == before and not caplog.records


def test_a_merge_keeps_its_inputs_even_if_no_version_needs_them(db, gate):
    def list_stored():
        with db._table.read()[0] as reader:
            return {int.from_bytes(key[1:9]) for key in reader.keys(b"~")}

    inputs = list_stored()
    db.delete(range(600))
    for row in range(600, 625):
        db.delete(row)
    assert inputs <= list_stored()
    assert finish(db, gate) == [625] and db.verify().ok and not list_leftovers(db)


def test_closing_gives_a_merge_up_and_the_next_writer_makes_it(db, gate):
    before = contents(db)
    db.close()
    assert "dshdb-merge" not in [thread.name for thread in threading.enumerate()]
    with dshdb.open(db.path) as again:
        assert contents(again) == before and not list_leftovers(again)
        again.delete(0)
        assert finish(again, gate) == [1249]


def test_closing_inside_a_transaction_does_not_wait_for_a_merge_that_waits_for_it(db, gate):
    with pytest.raises(dshdb.StateError, match="closed"), db.transaction():
        db.delete(0)
        gate.opened.set()
        time.sleep(0.3)
        db.close()
    assert len(dshdb.open(db.path)) == 1250


@pytest.mark.parametrize("step", ["compact", "restore"])
def test_another_process_may_replace_the_generation_meanwhile(db, gate, tmp_path, caplog, step):
    db.backup(tmp_path / "copy")
    code = "import dshdb, sys; db = dshdb.open(sys.argv[1]); %s; db.delete(0)"
    python(code % {"compact": "db.compact()", "restore": "db.restore(sys.argv[2])"}[step], db.path, tmp_path / "copy")
    finish(db, gate)
    assert db.ids() == list(range(1, 1250)) and db.verify().ok and not caplog.records


def test_a_full_disk_puts_a_merge_off_and_fails_no_commit(db, gate, caplog):
    before, commit = contents(db), files.commit

    def fail_once(transaction):
        patch.stop()
        raise OSError(errno.ENOSPC, "full")

    (patch := mock.patch.object(files, "commit", fail_once)).start()
    assert finish(db, gate) == [100, 550, 600] and files.commit is commit
    assert "the disk is full" in caplog.text and contents(db) == before and not list_leftovers(db)
    db.delete(0)
    assert not db._table.merger.is_busy and db.verify().ok


ENDING = """
import os, sys, dshdb
from unittest import mock
from tests.core.test_merges import FloatEngine, Gate, start_merge
gate = Gate()
mock.patch.object(FloatEngine, "build", lambda *arguments: gate(*arguments)).start()
db = dshdb.create(sys.argv[1], length=128, metric="dot")
start_merge(db, gate)
"""


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["", "os._exit(0)"], ids=["exit", "death"])
def test_the_end_of_a_process_loses_nothing_and_leaves_nothing_for_long(folder, gate, ending):
    assert python(ENDING + ending, folder).stderr == ""
    with dshdb.open(folder) as db:
        assert len(db) == 1250 and bool(list_leftovers(db)) == bool(ending)
        db.delete(0)
        assert finish(db, gate) == [1249] and not list_leftovers(db) and db.verify().ok


@pytest.mark.slow
def test_a_forked_child_leaves_its_parents_merge_alone(folder):
    code = """
if os.fork() == 0:
    db.delete(0)
    db.close()
    sys.exit()
assert os.wait()[1] == 0
gate.opened.set()
db._table.merger.wait()
assert [one["rows"] for one in db.info()["segments"]] == [1249] and db.verify().ok
"""
    python(ENDING + code, folder)


def test_processes_that_never_let_a_merge_finish_do_not_pile_segments_up(folder, gate, monkeypatch):
    monkeypatch.setattr("dshdb.core.merger._MANY_SEGMENTS", 3)
    with dshdb.create(folder, length=128, metric="dot") as db:
        start_merge(db, gate)
    gate.opened.set()
    with dshdb.open(folder) as db:
        db.add(5000, X[0])
        assert len(db.info()["segments"]) == 1
