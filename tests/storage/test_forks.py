"""Forks beside threads that are in the middle of everything."""

import ast

import pytest

from tests import support
from tests.support import python

PRELUDE = """
import faulthandler, multiprocessing, os, sys, threading, time, numpy as np, dshdb
from tests.support import *
X, Y = HAMMING.sample(3000, 128)
folder = sys.argv[1]
stop = threading.Event()
failures = []
threading.excepthook = lambda failure: failures.append(failure.exc_value)

def repeat(work):
    def loop():
        while not stop.is_set():
            work()
    thread = threading.Thread(target=loop, daemon=True)
    thread.start()
    return thread

def in_child(work):
    def watched():
        faulthandler.dump_traceback_later(100, exit=True)
        work()
    child = multiprocessing.get_context("fork").Process(target=watched)
    child.start()
    child.join()
    if child.exitcode:
        faulthandler.dump_traceback()  # the cause may be in one of our threads
    assert child.exitcode == 0, (child.exitcode, failures)
"""

BUSY = """
import itertools, dshdb.shards
from dshdb import op
forks, numbers = int(sys.argv[2]), itertools.count(10_000)
acknowledged = []

def search():
    for row, hits in enumerate(db.search_many(X[:600], 1, recall=1, where={"n": op.gte(0)}, threads=2)):
        assert (hits[0].id, hits[0].metadata) == (row, {"n": row})

def write():
    db.add(id := next(numbers), X[0] ^ 1)
    acknowledged.append(id)
    if id % 25 == 0:
        db.compact()

def reopen():
    with dshdb.shards.open([folder + "-shard"]) as other:
        assert len(other) == 0

def child(number):
    for handle in (dshdb.open(folder), db):
        assert handle.search(X[5], 1, recall=1, where={"n": op.gte(1)})[0].id == 5
    db.add(-1 - number, X[0] ^ 1)
    reopen()

dshdb.shards.create([folder + "-shard"], HAMMING, 128).close()
with tiny_segments(merging_beside=True), dshdb.create(folder, HAMMING, 128) as db:
    db.add(range(600), X[:600], [{"n": row} for row in range(600)])
    threads = [repeat(work) for work in (search, write, reopen, db.verify)]
    for number in range(forks):
        in_child(lambda: child(number))
        for _ in range(3):
            db.upsert(range(600), X[:600], [{"n": row} for row in range(600)])
    stop.set()
    for thread in threads:
        thread.join()
    assert not failures, failures
    assert db.ids() == [*range(-forks, 600), *acknowledged] and db.verify().ok
"""


def test_forks_beside_searching_and_writing_threads_lose_nothing(folder):
    python(PRELUDE + BUSY, folder, support.effort(12, 100))


@pytest.mark.parametrize("work", ["dshdb.open(folder).get(0)", "db.close()", "db.add(1, X[1])"])
def test_a_child_leaves_its_parents_reader_slots_alone(folder, work):
    code = """
db = dshdb.create(folder, HAMMING, 128)
db.add(0, X[0])
readers, reading = [], threading.Event()
def read():
    with db._table.read()[0] as reader:
        readers.append(reader.environment.lmdb.readers)
        reading.set()
        stop.wait()
thread = repeat(read)
reading.wait()
before = readers[0]()
if os.fork() == 0:
    eval(sys.argv[2])
    sys.exit()  # with all the interpreter's cleaning up
assert os.wait()[1] == 0
assert str(os.getpid()) in before and readers[0]() == before, readers[0]()
stop.set()
"""
    python(PRELUDE + code, folder, work)


@pytest.mark.parametrize("pause", [0.02, 0.3, 0.6])
def test_a_child_can_search_while_a_thread_of_its_parent_loads_the_kernels(folder, pause):
    python(PRELUDE + "dshdb.create(folder, HAMMING, 128).add(range(9), X[:9])", folder)
    code = """
db = dshdb.open(folder)
thread = repeat(lambda: db.search(X[3]))
time.sleep(float(sys.argv[2]))
in_child(lambda: db.search(X[3])[0].id == 3 or sys.exit(1))
stop.set(), thread.join()
assert not failures, failures
"""
    python(PRELUDE + code, folder, pause)


def test_a_fork_does_not_strand_a_thread_in_a_matrix_product(folder, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    code = """
from dshdb.index.dense import planner
sample = np.tile(X[:192], 16)
thread = repeat(lambda: planner.measure_crowding(sample, HAMMING.joint))
faulthandler.dump_traceback_later(30, exit=True)
for _ in range(100):
    time.sleep(0.003)
    if os.fork() == 0:
        os._exit(0)
    os.wait()
stop.set(), thread.join()
assert not failures, failures
"""
    python(PRELUDE + code, folder)


def _unguarded_products(node):
    if isinstance(node, ast.FunctionDef) and "forks.guarded" in map(ast.unparse, node.decorator_list):
        assert not any(isinstance(inner, ast.Yield | ast.YieldFrom) for inner in ast.walk(node))
        return []
    if isinstance(getattr(node, "op", None), ast.MatMult) or getattr(node, "attr", "") in ("dot", "matmul", "linalg"):
        return [node.lineno]
    return [line for inner in ast.iter_child_nodes(node) for line in _unguarded_products(inner)]


def test_every_call_of_blas_holds_off_forks():
    found = {path: _unguarded_products(ast.parse(path.read_text())) for path in support.ROOT.glob("dshdb/**/*.py")}
    assert {path: lines for path, lines in found.items() if lines} == {}
