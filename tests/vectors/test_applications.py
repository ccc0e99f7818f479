"""Pages, groups, vectors with hits and a filter for each query, against plain numpy."""

import numpy as np
import pyarrow.parquet
import pytest

import dshdb
from dshdb import op, shards
from tests.vectors.test_floats import make_rows, score_all

ROWS = make_rows(900)[0]
QUERIES = make_rows(4, seed=1)[0]
ORDER = np.argsort(-score_all("cosine", ROWS, QUERIES))
FIELDS = [{"part": row % 3} | ({"source": {"file": f"f{row % 25}"}} if row % 50 else {}) for row in range(900)]


@pytest.fixture(scope="module", params=["folder", "shards"])
def db(request, tmp_path_factory):
    root = tmp_path_factory.mktemp("applications")
    create, place = (dshdb.create, root) if request.param == "folder" else (shards.create, [root / "a", root / "b"])
    with create(place, length=40, metric="cosine") as db:
        db.add(range(900), ROWS, FIELDS)
        yield db


def list_firsts(order):
    firsts = {}
    for row in order.tolist():
        firsts.setdefault(FIELDS[row].get("source", {}).get("file", row), row)
    return list(firsts.values())


@pytest.mark.parametrize("offset", [0, 7, 30, 895, 2000])
def test_an_exact_page_is_a_slice_of_the_ranking(db, offset):
    assert db.search_many(QUERIES, 10, recall=1, offset=offset).ids.tolist() == ORDER[:, offset : offset + 10].tolist()


def test_pages_of_an_approximate_search_never_repeat_a_hit(folder):
    rows, queries = np.split(np.random.default_rng(0).normal(size=(8100, 24)), [8000])
    with dshdb.create(folder, length=24, metric="euclidean") as db:
        db.add(range(8000), rows)
        pages = np.hstack([db.search_many(queries, 3, recall=0.3, offset=at).ids for at in range(0, 30, 3)])
        sliced = np.hstack([db.search_many(queries, at + 3, recall=0.3).ids[:, at:] for at in range(0, 30, 3)])
    assert {len(set(hits)) for hits in pages.tolist()} == {30}
    assert min(len(set(hits)) for hits in sliced.tolist()) < 30


@pytest.mark.parametrize(("k", "offset"), [(5, 0), (5, 10), (100, 0)])
def test_one_per_gives_the_best_row_of_each_value(db, k, offset):
    found = db.search_many(QUERIES, k, recall=1, one_per="source.file", offset=offset)
    assert found.ids.tolist() == [list_firsts(order)[offset : offset + k] for order in ORDER]


def test_one_per_applies_to_all_rows_above_a_threshold(db):
    least = np.sort(score_all("cosine", ROWS, QUERIES[0])[0])[-61:-59].mean()
    found = db.search(QUERIES[0], min_score=least, recall=1, one_per="source.file")
    assert [hit.id for hit in found] == list_firsts(ORDER[0, :60])


def test_ids_from_a_generator_serve_every_query(db):
    found = db.search_many(QUERIES, one_per="part", ids=(id for id in (3, 4)))
    assert np.sort(found.ids).tolist() == [[3, 4]] * 4


def test_hits_bring_their_vectors_only_if_asked(db):
    hits = db.search(QUERIES[0], vectors=True, offset=3, one_per="source.file")
    assert np.array_equal([hit.vector for hit in hits], ROWS[[hit.id for hit in hits]])
    assert len(hits) == 10
    assert db.search(QUERIES[0], vectors=True, where={"part": 5}) == []
    with pytest.raises(AttributeError, match="vectors=True"):
        _ = db.search(QUERIES[0])[0].vector


def test_each_query_may_have_its_own_filter(db):
    found = db.search_many(QUERIES, 5, recall=1, where=[{"part": 0}, None, {"part": op.gt(1)}, {"part": 7}])
    wanted = [ORDER[0][ORDER[0] % 3 == 0], ORDER[1], ORDER[2][ORDER[2] % 3 == 2], ORDER[3, :0]]
    assert [[hit.id for hit in hits] for hits in found] == [rows[:5].tolist() for rows in wanted]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": [{"part": 0}]}, "1 filters for 4 queries"),
        ({"offset": -1}, "offset"),
        ({"offset": 5, "min_score": 0.5}, "needs k"),
        ({"one_per": "prat"}, "prat"),
        ({"one_per": 3}, "one_per"),
    ],
)
def test_options_that_make_no_sense_are_refused(db, options, cause):
    with pytest.raises(dshdb.InputError, match=cause):
        db.search_many(QUERIES, **options)


def test_rows_stop_at_the_limit(db):
    assert [row.id for row in db.rows([5, 4, 3], limit=2)] == [5, 4]
    assert [row.metadata["part"] for row in db.rows(where={"part": 1}, limit=3)] == [1, 1, 1]


def test_parquet_is_read_by_arrow_and_by_dshdb(db, tmp_path):
    db.export(tmp_path / "rows.parquet")
    table = pyarrow.parquet.read_table(tmp_path / "rows.parquet").sort_by("id")
    assert np.array_equal(table["vector"].to_pylist(), ROWS)
    assert table["source"].to_pylist() == [fields.get("source") for fields in FIELDS]
    with dshdb.create(tmp_path / "copy", length=40, metric="cosine") as copy:
        copy.add_file(tmp_path / "rows.parquet")
        assert [row.metadata for row in copy.rows(range(900))] == FIELDS
        copy.update([0], set={"part": "none"})
        with pytest.raises(dshdb.InputError, match="part"):
            copy.export(tmp_path / "mixed.parquet")
        assert not (tmp_path / "mixed.parquet").exists()


def test_open_handles_follow_a_restore_to_another_length(folder, tmp_path):
    with dshdb.create(tmp_path / "new", length=24, metric="cosine") as new:
        new.add(range(900), ROWS[:, :24])
    with (
        dshdb.create(folder, length=40, metric="cosine") as db,
        dshdb.open(folder) as stale,
        dshdb.open(folder) as other,
    ):
        db.add(range(900), ROWS)
        assert [handle.search(ROWS[5])[0].id for handle in (stale, other)] == [5, 5]
        db.restore(tmp_path / "new")
        for call in (lambda: stale.search(ROWS[5]), lambda: stale.add([900], ROWS[:1])):
            with pytest.raises(dshdb.InputError, match="24"):
                call()
        other.add([900], -ROWS[:1, :24])
        assert other.search_many([ROWS[5, :24], -ROWS[0, :24]], 1).ids.tolist() == [[5], [900]]
