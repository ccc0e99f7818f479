"""Handles in threads, forks and processes. Whatever could kill the interpreter runs in a child."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dshdb
from dshdb.jit.structs import address
from tests import support
from tests.support import HAMMING, python

X, Y = HAMMING.sample(3000, 128)
PRELUDE = """
import os, sys, threading, time, numpy as np, pytest, dshdb
from tests.support import *
X, Y = HAMMING.sample(3000, 128)
folder = sys.argv[1]
"""


@pytest.fixture
def db(folder, tiny):
    with dshdb.create(folder, HAMMING, 128) as db:
        db.add(range(1000), X[:1000])
        yield db


def test_two_handles_share_a_folder_and_close_apart(db):
    other = dshdb.open(db.path, readonly=True)
    db.add(1000, X[1000])
    db.compact()
    db.close()
    assert other.search(Y[1000], 1, recall=1)[0].id == 1000
    with pytest.raises(dshdb.Error, match="read-only"):
        other.delete(0)
    for use in (
        len,
        lambda db: db.search(Y[0]),
        lambda db: db.delete(0),
        lambda db: db.verify(),
        lambda db: db.compact(),
    ):
        with pytest.raises(dshdb.Error, match="closed"):
            use(db)


def test_an_open_handle_follows_commits_growth_and_compaction_of_another_process(db):
    db.search(Y[0])
    python(PRELUDE + "dshdb.open(folder).add(range(1000, 1100), X[1000:1100], [{'a': 'x' * 10**6}] * 100)", db.path)
    assert db.search(Y[1050], 1, recall=1)[0].metadata == {"a": "x" * 10**6}
    python(PRELUDE + "db = dshdb.open(folder); db.delete(range(1000, 1100)); db.compact(); db.delete(0)", db.path)
    assert len(db) == 999
    db.add(0, X[0])
    assert python(PRELUDE + "print(len(dshdb.open(folder)))", db.path).stdout == "1000\n"


def test_cached_views_keep_their_address_through_other_commits(db):
    def band():
        reader, snapshot = db._table.read()
        with reader:
            view = snapshot.members[0].rows.postings(reader, "0000")
            return address(view), view.tobytes()

    before = band()
    for row in range(1000, 1300):
        db.add(row, X[row])
        db.delete(row - 1000)
    assert band() == before


def test_an_idle_handle_does_not_hold_old_pages(db):
    with dshdb.open(db.path) as idle:
        idle.search(Y[0])
        before = db.info()["bytes"]["total"]
        for _ in range(300):
            db.upsert(0, X[0])
        assert db.info()["bytes"]["total"] < before + 300_000


def test_a_reader_that_ctrl_c_left_behind_does_not_block_growth(db):
    kept_by_a_traceback = db._table.read()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: db._table.read() and None).result()
    db.add(range(1000, 1080), X[1000:1080], [{"a": "x" * 10**6}] * 80)
    assert (len(db), kept_by_a_traceback[0].environment.epoch > 0) == (1080, True)


def test_searches_go_on_while_a_write_waits_for_a_long_reader(db):
    reader = db._table.read()[0]
    with ThreadPoolExecutor(2) as pool:
        with reader:
            writing = pool.submit(db.add, range(1000, 1080), X[1000:1080], [{"a": "x" * 10**6}] * 80)
            while not reader.environment._resize_lock.locked():
                assert not writing.done()
                time.sleep(0.001)
            for row in range(20):
                time.sleep(0.01)
                assert pool.submit(db.search, Y[row], 1, recall=1).result(60)[0].id == row
            assert (reader.environment.epoch, writing.done()) == (0, False)
        writing.result()
    assert len(db) == 1080


def test_a_replaced_folder_is_never_written_through_an_old_handle(db):
    shutil.rmtree(db.path)
    with dshdb.create(db.path, HAMMING, 128) as new:
        with pytest.raises(dshdb.Error, match="replaced"):
            db.add(5000, X[0])
        assert len(new) == 0


def test_handles_work_on_both_sides_of_a_fork(db):
    python(
        PRELUDE
        + """
db = dshdb.open(folder)
db.search(Y[0])
stop = threading.Event()
def busy():
    while not stop.is_set():
        db.search_many(Y[:200], recall=1, threads=1)
thread = threading.Thread(target=busy); thread.start()
for row in range(1000, 1006):
    if (child := os.fork()) == 0:
        try:
            db.add(row, X[row])
            assert dshdb.open(folder).search_many(Y[row - 20 : row + 1], 1, recall=1, threads=2)[-1][0].id == row
            os._exit(0)
        finally:
            import traceback; traceback.print_exc(); os._exit(1)
    assert os.waitpid(child, 0)[1] == 0 and row in db
stop.set(); thread.join()
child = None
try:
    with db.transaction():
        db.delete(0)
        if child := os.fork():
            assert os.waitpid(child, 0)[1] == 0
except dshdb.Error as error:
    os._exit(0 if child == 0 and "fork" in str(error) and 0 in db else 1)
assert child and 0 not in db and db.verify().ok
""",
        db.path,
    )


def test_close_and_map_growth_during_searches(db):
    python(
        PRELUDE
        + """
from concurrent.futures import ThreadPoolExecutor
db = dshdb.open(folder)
def search():
    with pytest.raises(dshdb.Error, match="closed"), forced(db, "forest"):
        while True:
            assert sum(hits[0].id == row for row, hits in enumerate(db.search_many(Y[:1000], 1)) if hits) > 960
with ThreadPoolExecutor(2) as pool:
    running = [pool.submit(search) for _ in range(2)]
    for first in range(1000, 1150, 50):
        db.add(range(first, first + 50), X[first : first + 50], [{"a": "x" * 10**6}] * 50)
    db.close()
    [future.result() for future in running]
""",
        db.path,
    )


def test_a_folder_without_write_permission_opens_only_as_immutable(db, tmp_path):
    db.close()
    for path in (db.path, *db.path.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)
    python(
        PRELUDE
        + """
with dshdb.open(folder, immutable=True) as db:  # loads all modules while they can still be read
    db.search(Y[0], recall=1), db.verify()
if os.geteuid() == 0:
    os.chroot(os.path.dirname(folder)); os.chmod("/", 0o755); os.setuid(65534)
    folder = "/db"
for options in ({}, {"readonly": True}):
    with pytest.raises(dshdb.Error, match="immutable=True"):
        dshdb.open(folder, **options)
with dshdb.open(folder, immutable=True) as db:
    assert db.search(Y[3], 1, recall=1)[0].id == 3 and db.verify().ok
    with pytest.raises(dshdb.Error, match="read-only"):
        db.delete(0)
""",
        db.path,
    )
    for path in (db.path, *db.path.rglob("*")):
        path.chmod(0o755)


def test_limits_hold_in_a_small_address_space(db):
    python(
        PRELUDE
        + """
import resource
db = dshdb.open(folder)
db.search(Y[0]), db.upsert(0, X[0])
used = int(open("/proc/self/statm").read().split()[0]) * 4096
resource.setrlimit(resource.RLIMIT_AS, (used + (400 << 20), -1))
assert len(db.search(Y[0], 10**7, recall=1)) == 1000
for refused in (lambda: db.search(Y[0], 10**12), lambda: dshdb.create(folder + "2", HAMMING, 10**12)):
    with pytest.raises(dshdb.InputError):
        refused()
assert dshdb.Tree.build(HAMMING, 10**18, c=(1, 1e-9, 1e-9)).alpha > 0
db.add(range(1000, 3000), X[1000:])
db.compact()
assert db.verify().ok
""",
        db.path,
    )


def test_commands_that_do_not_search_do_not_import_numba(db):
    code = (
        "import dshdb.cli; db = dshdb.open(folder); db.info(), db.get(0), db.delete(1); assert 'numba' not "
        "in sys.modules"
    )
    python(PRELUDE + code, db.path)


CROWD = """
import multiprocessing
workers, seconds, sparse = sys.argv[2], float(sys.argv[3]), sys.argv[4] == "sparse"
X, Y = SPARSE.sample(400, 256)

def write(side):
    # Each commit moves a block of 20 rows to a new version, so a snapshot has one version of each block.
    for version in range(1, 10**6):
        with db.transaction():
            db.delete(range(20 * side, 20 * side + 20))
            db.add(range(20 * side, 20 * side + 20), np.tile(X[side], (20, 1)), [{"version": version}] * 20)
            db.upsert(1000 + side, X[9], {"total": db.get(1000 + side).metadata["total"] + 1})
            db.upsert(2000, X[9], {"total": db.get(2000).metadata["total"] + 1})
        if time.monotonic() > end and version > 3:
            assert db.get(1000 + side).metadata["total"] == version
            return

def read(route):
    with dshdb.open(folder, readonly=True) as own, forced(own, route):
        while time.monotonic() < end:
            for side, hits in enumerate(own.search_many(X[:2], 20, threads=1)):
                assert [hit.id for hit in hits] == list(range(20 * side, 20 * side + 20))
                assert len({hit.metadata["version"] for hit in hits}) == 1
            assert len(own) == 343

def maintain(_):
    for round in range(10**6):
        db.compact()
        db.backup(f"{folder}-{round}")
        assert db.verify().problems == [] and len(dshdb.open(f"{folder}-{round}")) == 343
        if time.monotonic() > end:
            return

def guarded(work, argument):
    work(argument)
    finished.release()

with tiny_segments(), dshdb.create(folder, SPARSE, 256, sparse=sparse) as db:
    db.add(range(40), np.repeat(X[:2], 20, 0), [{"version": 0}] * 40)
    db.add([*range(100, 400), 1000, 1001, 2000], X[97:], [{"total": 0}] * 303)
    db.search(Y[0])
    context, end = multiprocessing.get_context("fork"), time.monotonic() + seconds
    finished = context.Semaphore(0)
    jobs = [(write, 0), (write, 1), (read, "scan"), (read, "buckets" if sparse else "forest"), (maintain, None)]
    crowd = [(threading.Thread if workers == "threads" else context.Process)(target=guarded, args=job) for job in jobs]
    [worker.start() for worker in crowd], [worker.join() for worker in crowd]
    assert finished.get_value() == len(jobs)
    assert db.get(2000).metadata["total"] == db.get(1000).metadata["total"] + db.get(1001).metadata["total"]
    assert db.verify().ok
"""


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("workers", ["threads", "processes"])
def test_readers_and_two_writers_go_on_while_another_compacts(folder, workers, kind):
    python(PRELUDE + CROWD, folder, workers, support.effort(2, 30), kind)


def test_large_values_that_are_left_unread_equal_those_that_lmdb_returns(folder):
    with dshdb.create(folder, HAMMING, 512) as db:
        for first in (0, 20_000):  # the second time, the file has outgrown the map
            db.add(range(first, first + 20_000), HAMMING.sample(20_000, 512, seed=first)[0])
            with db._table.read()[0] as reader:
                keys = [key for key in reader.keys(b"~") if b"index." in key]
                assert keys
                for key in keys:
                    assert reader.unread(key) == reader.get(key)
                    assert isinstance(reader.unread(key).obj, np.ndarray)
