"""A write that only some shards took is repeated, and must end with exactly the rows that were asked for."""

import contextlib
import functools
import io
import itertools
import os
import shlex
import sys
import threading
import time
from pathlib import Path

import dask
import numpy as np
import pytest

import dshdb
from dshdb import cli, shards
from dshdb.shards import runners, tasks
from tests.support import SPARSE, contents
from tools.cluster import local_cluster

X, Y = SPARSE.sample(90, 40)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dshdb.vectors.files.delimited._CHUNK_CELLS", 25 * 40)
    np.save("x.npy", X[:30])
    np.savetxt("x.csv", X[30:], "%d", ",")
    np.savetxt("named.csv", np.column_stack([np.arange(500, 590), X]), "%d", ",")
    return ["s/0", "s/1"]


def command(line, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["dshdb", *shlex.split(line)])
    with pytest.raises(SystemExit) as leaving, contextlib.redirect_stdout(io.StringIO()) as said:
        cli.main()
    return leaving.value.code == 0 or (leaving.value.code == 130 and "added 90" in said.getvalue())


def from_python(write):
    def attempt(folders, monkeypatch):
        try:
            with shards.open(folders) as db:
                write(db)
        except (dshdb.Error, KeyboardInterrupt):
            return False
        return True

    return attempt


WRITES = {
    "add": (from_python(lambda db: db.add(range(1, 91), X, [{}] * 90)), range(1, 91)),
    "add_file": (from_python(lambda db: db.add_file(["x.npy", "x.csv"])), range(1, 91)),
    "files without ids": (lambda _, patch: command("add s x.npy x.csv", patch), range(1, 91)),
    "a file with ids": (lambda _, patch: command("add s named.csv", patch), range(500, 590)),
}


class Fault:
    """Fails the n-th task of any kind, before it has run or after."""

    def __init__(self, at, after, error):
        self.left, self.after, self.error, self.real = at, after, error, tasks.on_shard

    def __call__(self, *arguments):
        self.left -= 1
        if self.left != -1:
            return self.real(*arguments)
        if self.after:
            self.real(*arguments)
        raise self.error


@pytest.mark.filterwarnings("ignore:all rows were added")
@pytest.mark.parametrize(
    ("after", "error"),
    [(False, dshdb.BusyError("busy")), (True, dshdb.BusyError("lost")), (False, KeyboardInterrupt())],
    ids=["refused", "answer lost", "Ctrl-C"],
)
@pytest.mark.parametrize("name", WRITES)
def test_a_write_that_fails_at_any_step_can_be_repeated(folders, monkeypatch, name, after, error):
    attempt, ids = WRITES[name]
    expected = {0: (Y[0].tolist(), {})} | {id: (row.tolist(), {}) for id, row in zip(ids, X, strict=True)}
    partial = 0
    for at in itertools.count():
        with shards.create(folders, SPARSE, 40) as db:
            db.add(0, Y[0])
            with monkeypatch.context() as patched:
                patched.setattr(tasks, "on_shard", fault := Fault(at, after, error))
                succeeded = attempt(folders, monkeypatch)
            partial += 1 < len(db) < len(expected)
            assert succeeded or attempt(folders, monkeypatch), at
            assert contents(db) == expected, at
        Path("s").rename(f"done{at}")
        if fault.left >= 0:
            break
    assert partial or after


def test_other_rows_may_come_between_a_failure_and_its_repetition(folders):
    with shards.create(folders, SPARSE, 40) as db, shards.open(folders, timeout=0) as hasty:
        with dshdb.open(folders[1]) as busy, busy.transaction(), pytest.raises(shards.ShardError):
            hasty.add_file("x.csv")
        db.add_file("x.npy")
        db.backup("copy")
        for one in (db, shards.open(sorted(Path("copy").iterdir()))):
            assert one.add_file("x.csv") == 60
            assert [one.get(id).vector.tolist() for id in one.ids()] == [*X[30:].tolist(), *X[:30].tolist()]


def test_a_finished_add_is_not_taken_for_a_failed_one(folders):
    with shards.create(folders, SPARSE, 40) as db:
        assert (db.add_file("x.npy"), db.add_file("x.npy"), len(db)) == (30, 30, 60)
        db.add_file("named.csv")
        with pytest.raises(dshdb.InputError, match="exists already"):
            db.add_file("named.csv")


def test_a_repetition_never_overwrites_another_writers_row(folders):
    with shards.create(folders, SPARSE, 40) as db, shards.open(folders, timeout=0) as hasty:
        with dshdb.open(folders[1]) as busy, busy.transaction(), pytest.raises(shards.ShardError):
            hasty.add(range(90), X)
        missing = min(set(range(90)) - set(db.ids()))
        db.add(missing, X[0], {"mine": True})
        with pytest.raises(dshdb.Error, match="exists already"):
            db.add(range(90), X)
        assert db.get(missing).metadata == {"mine": True}


@pytest.mark.parametrize("last", ["7" + ",9" * 40, "500" + ",0" * 40], ids=["symbol", "repeated id"])
def test_a_mistake_late_in_a_file_reaches_no_shard(folders, last):
    Path("named.csv").write_text(Path("named.csv").read_text() + last)
    with shards.create(folders, SPARSE, 40) as db:
        with pytest.raises(dshdb.InputError):
            db.add_file("named.csv")
        assert len(db) == 0


def test_a_pipe_is_added_whole(folders):
    os.mkfifo("pipe.csv")
    threading.Thread(target=Path("pipe.csv").write_bytes, args=[Path("x.csv").read_bytes()], daemon=True).start()
    with shards.create(folders, SPARSE, 40) as db:
        assert (db.add_file("pipe.csv"), len(db)) == (60, 60)


def test_a_failed_backup_can_be_repeated(folders, monkeypatch):
    with shards.create(folders, SPARSE, 40) as db:
        db.add(range(90), X)
        with monkeypatch.context() as patched:
            patched.setattr(tasks, "on_shard", Fault(1, False, dshdb.BusyError("busy")))
            with pytest.raises(shards.ShardError):
                db.backup("copy")
        db.backup("copy")
    assert len(shards.open(sorted(Path("copy").iterdir()))) == 90


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(1) as client:
        yield client


def test_a_result_that_is_slow_to_fetch_arrives(cluster, monkeypatch):
    class Slow:
        def __reduce__(self):
            time.sleep(1.5)
            return str, ("here",)

    monkeypatch.setattr(runners, "_RESTART", 0.3)
    assert runners.OnWorkers(cluster, None).run({0: Slow}) == {0: "here"}


@pytest.mark.parametrize("step", ["scatter", "submit"])
def test_an_error_in_sending_a_task_is_named(cluster, monkeypatch, step):
    def refuse(*arguments, **options):
        raise RuntimeError("the true cause")

    monkeypatch.setattr(cluster, step, refuse)
    assert "the true cause" in str(runners.OnWorkers(cluster, None).run({0: int})[0].error)


def test_a_task_that_a_worker_cannot_load_is_named(cluster):
    class Foreign:
        def __reduce__(self):
            return __import__, ("no_such_package",)

    assert "no_such_package" in str(
        runners.OnWorkers(cluster, None).run({0: functools.partial(int, Foreign())})[0].error
    )


def test_a_lost_scheduler_is_named(folders):
    with dask.config.set({"distributed.comm.timeouts.connect": "3s"}), local_cluster(1) as client:
        db = shards.create([os.path.abspath(folder) for folder in folders], SPARSE, 40, client=client)
        client.cluster.sync(client.cluster.scheduler.close)
        for _ in range(2):
            with pytest.raises(dshdb.Error, match="scheduler"):
                db.add(range(90), X)
        db.close()
        client.close()
