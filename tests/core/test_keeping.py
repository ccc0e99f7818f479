import datetime
import multiprocessing
import threading
import tracemalloc
import uuid

import numpy as np
import pandas as pd
import pytest

import dshdb
from dshdb import op, shards
from tests.support import HAMMING, SPARSE, contents

X, Y = HAMMING.sample(3000, 64)


@pytest.fixture
def db(folder, monkeypatch):
    monkeypatch.setattr("dshdb.storage.snapshot._BATCH_BYTES", 4000)
    with dshdb.create(folder, HAMMING, 64) as db:
        db.add(range(3000), X, [{"n": n, "tags": ["a", n % 2]} for n in range(3000)])
        yield db


@pytest.mark.parametrize("threaded", [False, True])
@pytest.mark.slow
def test_rows_are_of_one_snapshot_though_the_map_moves_and_all_is_compacted(db, threaded):
    def upheaval():
        db.upsert(range(100), Y[:100], [{"large": "x" * 900_000}] * 100)
        db.delete(range(100, 2900))
        db.compact()

    rows = db.rows(where={"tags": 1})
    found = [next(rows)]
    if threaded:
        (thread := threading.Thread(target=upheaval)).start()
        thread.join()
    else:
        upheaval()
    found += rows
    assert [(row.id, row.metadata["n"]) for row in found] == [(n, n) for n in range(1, 3000, 2)]
    assert np.array_equal([row.vector for row in found], X[1::2])


def test_rows_by_id_come_in_that_order(db):
    assert [row.id for row in db.rows([2999, 4, 10**6, 7, 5], {"n": op.ne(7)})] == [2999, 4, 5]


@pytest.mark.slow
def test_listing_takes_memory_that_does_not_grow(db, monkeypatch):
    monkeypatch.setattr("dshdb.storage.snapshot._BATCH_BYTES", 50_000)

    def peak():
        tracemalloc.start()
        assert sum(1 for _ in db.rows()) == len(db)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    few = peak()
    db.add(range(3000, 60_000), np.tile(X, (19, 1)), [{"n": n, "tags": ["a", 0]} for n in range(57_000)])
    assert peak() < few + 200_000


def test_fields_sum_up_the_live_rows(db):
    db.delete(range(0, 2000, 2))
    assert db.fields()["tags"] == {
        "rows": 2000,
        "types": {"list": 2000},
        "commonest": [("a", 2000), (1, 1500), (0, 500)],
    }


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"set": {"a": 1}}, "needs ids"),
        ({"where": {}, "set": {"a": 1}}, "needs ids"),
        ({"ids": 1}, "fields to set"),
        ({"ids": 1, "set": {"a": 1}, "unset": ["a"]}, "both"),
        ({"ids": 1, "set": {"a": object()}}, "cannot hold"),
        ({"where": {"m": 1}, "set": {"a": 1}}, "did you mean|no row has ever"),
        ({"ids": pd.DataFrame([1, 2]), "set": {"a": 1}}, "one of its columns"),
    ],
)
def test_a_wrong_update_is_an_error(db, arguments, cause):
    with pytest.raises(dshdb.InputError, match=cause):
        db.update(**arguments)


def test_an_empty_database_has_no_unknown_fields(folder):
    with dshdb.create(folder, HAMMING, 64) as db:
        assert (db.search(Y[0], where={"f": 1}), db.delete(where={"f": 1}), db.count({"f": 1})) == ([], 0, 0)


def test_values_of_other_libraries_are_converted(folder):
    key = uuid.UUID(int=5)
    days = pd.to_datetime(["2026-01-02 03:04:00", None])
    frame = pd.DataFrame({"n": [1, 2], "x": [0.5, np.nan], "day": days, "key": [key, None], "ok": [True, False]})
    with dshdb.create(folder, HAMMING, 64) as db:
        db.add([0, 1], X[:2], frame)
        db.add(2, X[2], {"day": np.datetime64("2026-03-01"), "n": np.int8(3)})
        assert [row.metadata for row in db.rows([0, 1, 2])] == [
            {"n": 1, "x": 0.5, "day": "2026-01-02T03:04:00", "key": str(key), "ok": True},
            {"n": 2, "ok": False},
            {"day": "2026-03-01", "n": 3},
        ]
        assert (db.ids({"day": op.gt(datetime.date(2026, 2, 1))}), db.ids({"key": key})) == ([2], [0])


@pytest.mark.parametrize("sparse", [False, True])
def test_rows_move_to_shards_and_back(tmp_path, sparse, monkeypatch):
    monkeypatch.setattr("dshdb.vectors.rows.CHUNK_BYTES", 1000)
    x, _ = SPARSE.sample(100, 50)
    first, last = (dshdb.create(tmp_path / name, SPARSE, 50, sparse=sparse) for name in "ab")
    with first, last, shards.create([tmp_path / name for name in "xyz"], SPARSE, 50, sparse=sparse) as spread:
        first.add(range(100), x, [{"n": n, "raw": b"\0", "deep": {"a": [1.0, None]}} for n in range(100)])
        spread.add(99, x[0])
        with pytest.raises(dshdb.InputError, match="99 exists"):
            spread.add(first)
        assert (len(spread), list(tmp_path.glob("*/INCOMING*"))) == (1, [])
        spread.upsert(first)
        last.add(spread)
        assert contents(last) == contents(first)
        spread.export(tmp_path / "some.npz", {"n": op.lt(5)})
        assert last.add_file(tmp_path / "some.npz", replace=True, origin="file") == last.count({"origin": "file"}) == 5


def _open_or_create(folder, barrier, id):
    barrier.wait()
    with dshdb.create(folder, HAMMING, 64, exist_ok=True) as db:
        db.add(id, X[id])


@pytest.mark.slow
def test_processes_that_race_to_create_all_get_the_database(tmp_path):
    context = multiprocessing.get_context("fork")
    for attempt in range(10):
        folder, barrier = tmp_path / str(attempt), context.Barrier(4)
        racers = [context.Process(target=_open_or_create, args=(folder, barrier, id)) for id in range(4)]
        for step in (context.Process.start, context.Process.join):
            list(map(step, racers))
        with dshdb.open(folder) as db:
            assert db.ids() == [0, 1, 2, 3]
    with pytest.raises(dshdb.InputError, match="length 64"):
        dshdb.create(folder, HAMMING, 32, exist_ok=True)
