import zipfile

import bm25s
import numpy as np
import pytest

import dshdb
from dshdb import op
from dshdb.index.text import words
from tests.cli.test_commands import run, table  # noqa: F401
from tests.support import ROOT, python

RANDOM = np.random.default_rng(0)
TEXTS = [" ".join(f"w{word}" for word in RANDOM.zipf(1.3, size) % 3000) for size in RANDOM.integers(0, 60, 9000)]
QUERIES = [" ".join(f"w{word}" for word in RANDOM.zipf(1.15, size) % 3000) for size in RANDOM.integers(1, 12, 80)]
X = RANDOM.normal(size=(9000, 8)).astype(np.float32)
ROWS = [{"body": text, "group": row // 3, "tenant": row % 5} for row, text in enumerate(TEXTS)]


def fill(db):
    for some in (slice(0, 6000), slice(6000, 8950), slice(8950, 9000)):
        db.add(range(9000)[some], X[some], ROWS[some])
    return db


@pytest.fixture
def db(folder):
    with dshdb.create(folder, length=8, metric="cosine", text="body") as db:
        yield fill(db)


def assert_as_bm25s(db, live, allowed=None, **options):
    peer = bm25s.BM25(method="lucene", k1=1.2, b=0.75, dtype="float64")
    peer.index([TEXTS[row].split() for row in live], show_progress=False)
    for query, hits in zip(QUERIES, db.search_many(text=QUERIES, k=15, **options), strict=True):
        scores = dict(zip(live, peer.get_scores(query.split()).tolist(), strict=True))
        best = sorted((score for row, score in scores.items() if score and (not allowed or allowed(row))), reverse=True)
        assert [hit.score for hit in hits] == pytest.approx(best[:15], rel=1e-6)
        assert [hit.score for hit in hits] == pytest.approx([scores[hit.id] for hit in hits], rel=1e-6)
        assert not allowed or all(allowed(hit.id) for hit in hits)


@pytest.mark.parametrize("block_rows", [1 << 16, 700])
def test_scores_are_those_of_bm25s_on_the_live_rows(folder, monkeypatch, block_rows):
    monkeypatch.setattr(words, "_BLOCK_BYTES", 110 * block_rows)
    with dshdb.create(folder, length=8, metric="cosine", text="body") as db:
        assert_as_bm25s(fill(db), range(9000))
        db.tag("before"), db.delete(range(0, 9000, 3))
        live = [row for row in range(9000) if row % 3]
        assert_as_bm25s(db, live)
        assert_as_bm25s(db, live, lambda row: row % 5 == 1, where={"tenant": 1})
        assert_as_bm25s(db, live, lambda row: row < 40, ids=range(40))
        assert_as_bm25s(dshdb.open(folder, at="before"), range(9000))
        before = db.search_many(text=QUERIES)
        db.untag("before"), db.compact()
        assert db.search_many(text=QUERIES) == before and db.verify().ok


@pytest.mark.parametrize(
    ("query", "found"),
    [
        ("CAFE", [0]),
        ("cafe\u0301 unknown", [0]),
        ("strasse", [0]),
        ("lodz", [0]),
        ("err_conn_reset", [1]),
        ("ERR_CONN_RESET:", [1]),
        ("reset", [2]),
        ("v2.3.1", [1]),
        ("V2.3", [2]),
        ("数据库", [3, 4]),
        ("猫", [4]),
        ("ｄｓｈｄｂ", [3]),
        ("οδυσσευς", [5]),
        ("किताब", [5]),
        ("acme", [5]),
        ("second 404", [6]),
        ('"* OR (body:[ \\ \0 \ud800', []),
        ("", []),
    ],
)
def test_words_are_found_however_they_are_written(folder, query, found):
    texts = [
        "Café in der Straße, Łódź",
        "Fails with ERR_CONN_RESET since v2.3.1.",
        "Reset the conn of v2.3; err 1",
        "dshdb是一个数据库。",
        "我的猫没有数据",
        "ΟΔΥΣΣΕΎΣ किताब Acme™",
        ["first", "second", 404],
        None,
    ]
    with dshdb.create(folder, length=8, metric="dot", text="doc.body") as db:
        db.add(range(8), X[:8], [{"doc": {"body": text}} for text in texts])
        assert [hit.id for hit in db.search(text=query)] == found


def test_a_common_word_counts_for_the_rows_of_a_whole_block_and_the_next(folder):
    rare = range(0, 70_000, 997)
    texts = ["rare common" if row in rare and row % 3 else "common x" if row % 3 else "x y" for row in range(70_000)]
    texts = ["rare x" if row in rare and not row % 3 else text for row, text in enumerate(texts)]
    with dshdb.create(folder, length=1, metric="dot", text="body") as db:
        db.add(range(70_000), np.ones((70_000, 1)), [{"body": text} for text in texts])
        least = db.search(text="rare", k=1)[0].score + 0.01
        assert [hit.id for hit in db.search(text="rare common", min_score=least)] == [row for row in rare if row % 3]


def test_words_are_part_of_the_transaction(db):
    with pytest.raises(ZeroDivisionError), db.transaction():
        db.upsert(5, X[5], {"body": "needle"})
        assert [hit.id for hit in db.search(text="needle")] == [5] and not dshdb.open(db.path).search(text="needle")
        raise ZeroDivisionError
    assert not db.search(text="needle")


def test_a_hybrid_search_fuses_the_ranks_of_both_sides(db):
    where = {"tenant": op.lt(3)}
    for vector, text in zip(X[:20], QUERIES, strict=False):
        sides = db.search(vector, 20, where=where), db.search(text=text, k=20, where=where)
        ranks = [{hit.id: (rank, hit.score) for rank, hit in enumerate(side, 1)} for side in sides]
        fused = {id: sum(1 / (60 + side[id][0]) for side in ranks if id in side) for id in {*ranks[0], *ranks[1]}}
        hits = db.search(vector, text=text, where=where, vectors=True)
        assert [hit.score for hit in hits] == pytest.approx(sorted(fused.values(), reverse=True)[:10])
        for hit in hits:
            assert [(hit.vector_rank, hit.vector_score), (hit.text_rank, hit.text_score)] == [
                side.get(hit.id, (None, None)) for side in ranks
            ]
            assert hit.vector.tolist() == X[hit.id].tolist() and hit.metadata == ROWS[hit.id]


@pytest.mark.parametrize("vector", [None, X[0]], ids=["text", "hybrid"])
def test_pages_and_groups_never_repeat(db, vector):
    pages = [db.search(vector, 10, text="w1 w7", one_per="group", offset=offset) for offset in range(0, 60, 10)]
    assert len({hit.metadata["group"] for page in pages for hit in page}) == 60


def test_a_group_is_ranked_by_its_best_row_on_each_side(folder):
    with dshdb.create(folder, length=2, metric="cosine", text="body") as db:
        rows = [{"body": "x", "doc": "a"}, {"body": "word", "doc": "a"}, {"body": "word y", "doc": "b"}]
        db.add(range(3), [[1, 0], [-1, 0], [1, 0.5]], rows)
        hits = db.search([1, 0], text="word", one_per="doc")
        assert [(hit.metadata["doc"], hit.vector_rank, hit.text_rank) for hit in hits] == [("a", 1, 1), ("b", 2, 2)]


def test_a_mistyped_field_does_not_replace_the_index(db):
    with pytest.raises(dshdb.UnknownFieldError, match="body"):
        db.index_text("bodyy")
    assert db.search(text="w1")


def test_shards_score_with_the_statistics_of_all(db, tmp_path):
    with dshdb.shards.create([tmp_path / "a", tmp_path / "b"], length=8, metric="cosine", text="body") as shards:
        fill(shards).delete(range(500)), db.delete(range(500))
        for queries in (None, X[:80]):
            options = {"text": QUERIES, "recall": 1, "one_per": "group", "where": {"tenant": op.ne(2)}}
            assert shards.search_many(queries, **options) == db.search_many(queries, **options)


def test_an_existing_database_gains_words_and_keeps_them_stored(db, tmp_path):
    with dshdb.create(tmp_path / "plain", length=8, metric="cosine") as plain:
        digest = fill(plain).info().digest
        with pytest.raises(dshdb.InputError, match="index_text"):
            plain.search(text="w1")
        plain.index_text("body")
        assert plain.search_many(text=QUERIES) == db.search_many(text=QUERIES) and plain.info().digest == digest
    code = """
import sys, dshdb
from dshdb.index.text import words
build, sizes = words._build_block, []
words._build_block = lambda texts, slots: sizes.append(len(texts)) or build(texts, slots)
assert dshdb.open(sys.argv[1]).search(text="w1") and sizes == [50], sizes
"""
    python(code, tmp_path / "plain")
    zipfile.ZipFile(ROOT / "tests/formats/format-1.zip").extractall(tmp_path)
    with dshdb.open(tmp_path / "dense") as old:
        old.index_text("tags")
        assert len(old.search(text="A", min_score=0)) == len(old) and old.info()["format"] == 4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"text": 3},
        {"text": "a", "max_distance": 1},
        {"query": X[0], "text": "a", "min_score": 0.1},
        {"query": X[:2], "text": "a"},
    ],
)
def test_a_wrong_call_is_refused(db, options):
    with pytest.raises(dshdb.InputError):
        db.search(**options)


@pytest.mark.slow
def test_the_command_line_searches_words(run):
    with open("rows.jsonl", "w") as file:
        file.write('{"id": 1, "vector": [1, 0], "body": "a timeout"}\n{"id": 2, "vector": [0, 1], "body": "E1234"}\n')
    np.save("q.npy", [[1.0, 0.1]])
    run("create db --length 2 --metric cosine --text body"), run("add db rows.jsonl")
    run("search db --text e1234 --text", "timeout; --")
    assert [(line["query_id"], line["id"]) for line in table(run.out)] == [("0", "2"), ("1", "1")]
    run("search db q.npy --text e1234")
    assert [(line["id"], line["vector_rank"], line["text_rank"]) for line in table(run.out)] == [
        ("2", "2", "1"),
        ("1", "1", ""),
    ]
    assert "1 vectors and 2 texts" in run("search db q.npy --text a --text b", status=1)
    assert "field 'title'" in run("index-text db title", status=1)
