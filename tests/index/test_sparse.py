import numpy as np
import pytest
from scipy import sparse

import dshdb
from dshdb import Model, SparseVector
from dshdb.index.engine import Options
from dshdb.index.sparse.state import BLOCK_ROWS
from tests.support import SPARSE, assert_hits, forced, scan, scores_of

MODELS = {
    "plain": SPARSE, "8x8": Model.named("8x8"), "2x4": Model([[90, 1, 1, 0.5], [1, 1, 2, 3]]),
    "stored entries must be shared": Model([[90, 2], [0, 3]]), "query entries must be shared": Model([[90, 0], [2, 3]]),
    "clashing symbols": Model([[90, 1, 1], [1, 3, 0], [1, 0, 3]]), "sharing speaks against": Model([[80, 9], [9, 0.1]]),
}  # fmt: skip


@pytest.mark.parametrize("route", ["scan", "lists", "buckets"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_exact_search_equals_a_numpy_scan_by_every_route(folder, tiny, name, route):
    model, length = MODELS[name], 900 if name == "8x8" else 90
    x, y = model.sample(700, length)
    x[5] = y[6] = 0
    with dshdb.create(folder, model, length, sparse=True) as db, forced(db, route):
        db.add(range(700), x)
        for k in (1, 30, 1000):
            for query, hits in zip(y[:8], db.search_many(y[:8], k, recall=1), strict=True):
                assert_hits(hits, scan(model, dict(enumerate(x)), query, k))
                assert [hit.score for hit in hits[:3]] == [model.score(x[hit.id], query) for hit in hits[:3]]


def test_a_row_that_shares_no_entry_can_rank_first(folder, tiny):
    rows = [SparseVector([0, *range(10, 60)], [1] * 51)] * 20 + [SparseVector([], [])]
    with dshdb.create(folder, SPARSE, 100, sparse=True) as db, forced(db, "lists"):
        db.add(range(21), rows)
        assert db.search(SparseVector([0], [1]), 1)[0].id == 20


def test_the_longest_vectors_score_precisely(folder):
    length, rate = 2**31, 2e-8
    model = Model([[1 - 3 * rate, rate], [rate, rate]])
    row = SparseVector([0, 5, length - 1], [1, 1, 1])
    with dshdb.create(folder, model, length, sparse=True) as db:
        db.add("a", row)
        expected = 3 * np.log(1 / (4 * rate)) + (length - 3) * (np.log1p(-3 * rate) - 2 * np.log1p(-2 * rate))
        assert db.search(row)[0].score == pytest.approx(expected, abs=1e-4)
        assert db.get("a").vector == row


@pytest.mark.parametrize("spread", [1, 3000, 2**21])
def test_entries_match_however_closely_a_query_packs_them(folder, spread):
    """One far entry puts all the others into the same stretch of the query's guide."""
    x, y = SPARSE.sample(60, 1000)
    x[:, -1] = y[:, -1] = 1
    places = np.append(np.arange(999) * spread, 2**31 - 1)
    with dshdb.create(folder, SPARSE, 2**31, sparse=True) as db:
        db.add(range(60), [SparseVector(places, row) for row in x])
        for query in y[:5]:
            hits = sorted(db.search(SparseVector(places, query), 60, recall=1), key=lambda hit: hit.id)
            scores = np.array([hit.score for hit in hits])
            expected = scores_of(SPARSE, x, query)
            assert scores - scores[0] == pytest.approx(expected - expected[0], abs=1e-5)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """More rows than one block of sums holds."""
    x, y = SPARSE.sample(BLOCK_ROWS + 9000, 300)
    with dshdb.create(tmp_path_factory.mktemp("large"), SPARSE, 300, sparse=True) as db:
        db.add(range(len(x)), sparse.csr_array(x))
        yield db, x, y


@pytest.mark.slow
def test_skipping_lists_keeps_an_exact_search_exact(large):
    db, x, y = large
    for query in (*y[:BLOCK_ROWS:30_000], *y[BLOCK_ROWS - 1 :: 3000]):
        best = np.argsort(-scores_of(SPARSE, x, query).round(7), kind="stable")[:3]
        assert [hit.id for hit in db.search(query, 3, recall=1)] == best.tolist()


@pytest.mark.parametrize("recall", [0.8, 0.99])
@pytest.mark.slow
def test_buckets_find_true_pairs_as_often_as_promised_and_few_random_ones(large, recall):
    """The paper's α, β and γ, counted: true pairs found, rows scored, and postings read."""
    db, x, y = large
    chosen = np.arange(0, len(x), 70)
    least = float(np.median(scores_of(SPARSE, x[chosen], y[chosen])))
    with forced(db, "buckets"):
        result = db.evaluate(y[chosen], min_score=least, recall=recall)
        work = [db.explain(query, min_score=least, recall=recall) for query in y[:30]]
    with forced(db, "lists"):
        everything = [db.explain(query, min_score=least, recall=1).postings for query in y[:30]]
    assert result.promised > 900
    assert result.recall >= 1 - Options(recall).miss
    assert sum("buckets" in one.route for one in work) > 5
    assert np.mean([one.scored for one in work]) < 0.005 * len(x)
    assert everything == [np.count_nonzero(x[:, query > 0]) for query in y[:30]]
    assert sum(one.postings for one in work) < 0.75 * sum(everything)


def test_a_budget_too_small_for_lists_leaves_the_scan(folder):
    x, y = SPARSE.sample(200, 300)
    with dshdb.create(folder, SPARSE, 300, sparse=True, index_bytes=8) as db:
        db.add(range(200), x)
        assert db.explain(y[0]).route == "scan"
        assert db.info()["bytes"]["postings"] == 0


@pytest.mark.parametrize("name", ["plain", "2x4", "clashing symbols"])
@pytest.mark.slow
def test_a_narrow_filter_gives_exact_hits_before_and_after_its_lists_are_thinned(folder, name):
    model = MODELS[name]
    x, y = model.sample(6000, 200)
    kept = {row: x[row] for row in range(13, 6000, 13)}
    with dshdb.create(folder, model, 200, sparse=True) as db, forced(db, "lists"):
        db.add(range(6000), x, [{"part": row % 13} for row in range(6000)])
        db.delete(0)
        options = {"k": 5, "recall": 0.5, "where": {"part": 0}}
        postings = []
        for _ in range(2):
            postings.append(db.explain(y[0], **options).postings)
            for query, hits in zip(y[:30], db.search_many(y[:30], **options), strict=True):
                assert_hits(hits, scan(model, kept, query, 5))
            db.search_many(y[:300], **options)
        assert 0 < postings[1] < postings[0] / 8
