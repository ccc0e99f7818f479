import itertools
import pickle

import numpy as np
import pytest
from scipy import sparse

import dshdb
from dshdb import SparseVector
from tests.support import HAMMING, SPARSE, assert_hits, contents, dense, python, scan

X, Y = SPARSE.sample(60, 120)


@pytest.fixture(params=[False, True], ids=["dense", "sparse"])
def db(request, folder, tiny):
    with dshdb.create(folder, SPARSE, 120, sparse=request.param) as db:
        db.add(range(50), X[:50], [{"n": row} for row in range(50)])
        yield db


@pytest.mark.slow
def test_exact_results_survive_changes_compaction_and_another_process(db):
    db.delete(range(0, 50, 3))
    db.upsert([1, 70], X[50:52])
    db.compact()
    rows = {row: X[row] for row in range(50) if row % 3} | {1: X[50], 70: X[51]}
    code = (
        "import sys, dshdb; print([(h.id, h.score) for h in "
        "dshdb.open(sys.argv[1]).search(eval(sys.argv[2]), recall=1)])"
    )
    theirs = eval(python(code, db.path, Y[51].tolist()).stdout)
    assert theirs == [(hit.id, hit.score) for hit in db.search(Y[51], recall=1)]
    assert_hits(db.search(Y[51], recall=1), scan(SPARSE, rows, Y[51]))
    assert (db.ids(), len(db), db.get(1).metadata) == (sorted(rows), len(rows), {})


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda x: x.astype(float),
        lambda x: x.astype(">i4"),
        sparse.csr_array,
        sparse.coo_matrix,
        sparse.csc_array,
        lambda x: [SparseVector(np.flatnonzero(r)[::-1], r[r > 0][::-1]) for r in x],
    ],
)
@pytest.mark.slow
def test_every_form_of_vectors_goes_into_either_kind(db, form):
    db.add([100, 101], form(X[55:57]))
    assert np.array_equal(dense(db.get(101).vector, 120), X[56])
    assert db.search_many(form(Y[:3]), recall=1) == db.search_many(Y[:3], recall=1)


def test_a_mapped_array_streams_in_chunks(db, tmp_path, monkeypatch):
    monkeypatch.setattr("dshdb.vectors.codec.CHUNK_BYTES", 1000)
    np.save(tmp_path / "x.npy", X)
    db.add(range(100, 160), np.load(tmp_path / "x.npy", mmap_mode="r"))
    assert [dense(db.get(100 + row).vector, 120).tolist() for row in range(60)] == X.tolist()


def with_value(value):
    changed = X[50:52].astype(float)
    changed[1, 7] = value
    return changed


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


@pytest.mark.parametrize(
    ("ids", "vectors", "metadata", "cause"),
    [
        ([90, 91], X[:2, :100], None, "length 100"),
        ([90, 91], with_value(3), None, "row 1, position 7.*alphabet"),
        ([90, 91], with_value(-1), None, "alphabet"),
        ([90, 91], with_value(256), None, "alphabet"),
        ([90, 91], with_value(np.nan), None, "nan"),
        ([90, 91], with_value(0.5), None, "whole"),
        ([90, 91], sparse.csr_array(with_value(7)), None, "row 1, position 7"),
        ([90], SparseVector([120], [1]), None, "length"),
        ([90, 90], X[:2], None, "twice"),
        ([90, 3], X[:2], None, "3 exists"),
        ([90], X[:2], None, "1 ids and 2"),
        (["a", "b"], X[:2], None, "integers"),
        ([90, "b"], X[:2], None, "all strings"),
        ([1.5], X[:1], None, "float"),
        ([True], X[:1], None, "bool"),
        ([2**63], X[:1], None, "64 bits"),
        ([90], [["a"] * 120], None, "numbers"),
        ([90, 91], X[:2], [{}], "metadata for 1"),
        ([90, 91], X[:2], {"a": 1}, "list"),
        ([90], X[:1], [{1: 2}], "keys"),
        ([90], X[:1], [{"a": {1, 2}}], "set"),
        ([90], X[:1], [nested(40)], "nested"),
        ([90], X[:1], [{"a": 2**70}], "stored"),
        ([90], X[:1], [{"a": "x" * 2**21}], "limit"),
        ([90], X[None, :1], None, "shape"),
    ],
)
@pytest.mark.slow
def test_bad_rows_are_named_and_change_nothing(db, ids, vectors, metadata, cause):
    before = contents(db)
    with pytest.raises(dshdb.InputError, match=cause):
        db.add(ids, vectors, metadata)
    assert contents(db) == before


@pytest.mark.parametrize(
    "options",
    [
        {"k": 0},
        {"k": 1.5},
        {"k": True},
        {"k": 10**9},
        {"k": [1]},
        {"recall": 0},
        {"recall": 1.1},
        {"recall": np.nan},
        {"min_score": np.nan},
        {"min_score": "a"},
        {"epsilon": -1},
        {"where": "a"},
        {"query": Y[0, :5]},
        {"query": Y[:2]},
        {"query": Y[0] + 3},
        {"query": Y[0] - 0.5},
        {"query": None},
    ],
)
@pytest.mark.slow
def test_bad_searches_are_refused(db, options):
    with pytest.raises(dshdb.InputError):
        db.search(**({"query": Y[0]} | options))


def test_a_sparse_matrix_with_false_parts_is_refused(db):
    for part, value in (("indices", 10**6), ("indices", -1), ("indptr", 10**6)):
        matrix = sparse.csr_array(X[:2])
        getattr(matrix, part)[1] = value
        with pytest.raises(dshdb.InputError):
            db.add([90, 91], matrix)


def test_how_many_hits_come_back(db):
    rows = dict(enumerate(X[:50]))
    assert len(db.search(Y[0])) == 10
    assert len(db.search(Y[0], 1000, recall=1)) == 50
    assert not db.search(Y[0], min_score=np.inf)
    for least in (-np.inf, -12, 0):
        for query, hits in zip(Y[:9], db.search_many(Y[:9], min_score=least, recall=1, threads=2), strict=True):
            assert_hits(hits, scan(SPARSE, rows, query, None, least))
    assert db.search(Y[3], min_score=SPARSE.score(X[3], Y[3]), recall=1)[-1].id == 3
    assert len(db.search_many([])) == 0


@pytest.mark.parametrize("ids", [[5, -3, 2**62, 0, -(2**63), 7], ["b", "a", "ab", "é", "Z", "😀" * 1000]])
def test_ties_go_by_id_across_segments(folder, ids):
    with dshdb.create(folder, HAMMING, 8) as db:
        assert not db.search([0] * 8)
        db.add(ids[:4], [[1] * 8] * 4)
        db.add(ids[4:], [[True] * 8] * 2)
        assert [hit.id for hit in db.search([1] * 8, 3)] == sorted(ids)[:3]
        assert [hit.id for hit in db.search_many([[1] * 8])[0]] == db.ids() == sorted(ids)


def test_a_bare_string_is_one_id_and_colliding_hashes_stay_apart(folder):
    with dshdb.create(folder, HAMMING, 2) as db:
        db.add("plumless", [0, 1], {"a": np.int64(1), "b": [np.float32(0.5), None, b"x"]})
        assert "buckeroo" not in db  # the same CRC-32
        db.add(["buckeroo"], [[1, 1]])
        assert db.get("plumless").metadata == {"a": 1, "b": [0.5, None, b"x"]}
        assert (db.delete("plumless"), db.delete(["plumless", "x"]), db.ids()) == (1, 0, ["buckeroo"])
        assert 1 not in db
        assert None not in db
        for bad in ("", "a\0", "x" * 5000):
            with pytest.raises(dshdb.InputError, match="4096 bytes"):
                db.add(bad, [0, 0])
        with pytest.raises(KeyError, match="plumless"):
            db.get("plumless")


def test_batches_equal_single_searches_on_any_number_of_threads(db):
    singles = [db.search(query, 3) for query in Y]
    assert db.search_many(Y, 3, threads=1) == db.search_many(Y, 3, threads=3) == singles
    assert db.search_many(Y, 3)[-1] == singles[-1]


def test_hits_outlive_their_database_and_become_a_frame(db):
    db.upsert(0, X[0], {"score": "mine"})
    results = db.search_many(Y[:2], 2, recall=1)
    db.close()
    frame = results.to_pandas()
    assert list(frame.columns[:4]) == ["query_id", "rank", "id", "score"]
    assert (frame["query_id"].tolist(), frame["metadata_score"][0], frame["n"][2]) == ([0, 0, 1, 1], "mine", 1)
    assert results[0].to_pandas()["id"][0] == 0
    assert pickle.loads(pickle.dumps(results)) == results


def test_folders_that_are_not_what_they_should_be(db, tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "thesis.txt").write_text("mine")
    for path in (db.path, tmp_path / "other", tmp_path / "other" / "thesis.txt"):
        with pytest.raises(FileExistsError, match="not an empty folder"):
            dshdb.create(path, HAMMING, 8)
    with pytest.raises(dshdb.Error, match="not a dshdb database"):
        dshdb.open(tmp_path / "other")
    with pytest.raises(FileNotFoundError):
        dshdb.open(tmp_path / "absent")
    with pytest.raises(dshdb.InputError, match="length"):
        dshdb.create(tmp_path / "absent", HAMMING, 2**20 + 1)
    assert sorted(path.name for path in tmp_path.rglob("*") if "db" not in path.parts[len(tmp_path.parts) :]) == [
        "other",
        "thesis.txt",
    ]


def test_rows_beyond_a_segments_limit_go_into_several(folder, tiny, monkeypatch):
    monkeypatch.setattr("dshdb.core.merge.SEGMENT_ROWS", 40)
    monkeypatch.setattr("dshdb.storage.snapshot._BATCH_BYTES", 1)
    with dshdb.create(folder, SPARSE, 120) as db:
        db.add(range(120), np.tile(X, (2, 1)), [{"n": n} for n in range(120)])
        db.compact()
        assert [segment["rows"] for segment in db.info()["segments"]] == [40, 40, 40]
        assert_hits(db.search(Y[0], recall=1), scan(SPARSE, dict(zip(range(120), itertools.cycle(X))), Y[0]))
        assert [db.get(n).metadata["n"] for n in range(120)] == list(range(120))


def test_small_commits_leave_few_segments(folder):
    with dshdb.create(folder, SPARSE, 120) as db:
        for row in range(300):
            db.add(row, X[row % 60])
        assert len(db.info()["segments"]) < 12
        assert db.ids() == list(range(300))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.slow
def test_a_plan_predicts_the_database_that_is_built(folder, sparse):
    model, length = (SPARSE, 200) if sparse else (dshdb.Model.named("hamming(0.8)"), 1024)
    x, y = model.sample(60_000, length)
    plan = dshdb.plan(model, rows=len(x), length=length, sparse=sparse)
    with dshdb.create(folder, model, length, sparse=sparse) as db:
        db.add(range(len(x)), x)
        facts, work = db.info(), [db.explain(query, 1, recall=1 if sparse else 0.99) for query in y[:100]]
    assert plan.disk_bytes == pytest.approx(facts["bytes"]["total"], rel=0.05)
    assert plan.candidates == pytest.approx(np.mean([one.postings for one in work]), rel=0.3)
    assert plan.route == work[0].route
    assert (plan.bands, plan.depth) == tuple(facts["segments"][0]["index"].get(name, 0) for name in ("bands", "depth"))
    assert dshdb.plan(model, 100, length).route == "scan"


def test_the_budget_bounds_the_postings(folder):
    x, _ = HAMMING.sample(30_000, 512)
    with dshdb.create(folder, HAMMING, 512, index_bytes=60) as db:
        db.add(range(len(x)), x)
        assert 0 < db.info()["bytes"]["postings"] <= 60 * len(x)
