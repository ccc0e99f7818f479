"""Float databases against plain numpy."""

import json
import warnings
import zlib

import numpy as np
import pytest

import dshdb
from dshdb import op, shards
from dshdb.index.floats import train

METRICS = ("cosine", "dot", "euclidean")
each_metric = pytest.mark.parametrize("metric", METRICS)


def make_rows(count, length=40, seed=0, topics=60):
    """Overlapping topics in few dimensions, with a common offset and uneven lengths, as embeddings have."""
    shared, random = np.random.default_rng(1), np.random.default_rng(seed)
    centres, mixing = shared.normal(size=(topics, 16)), shared.normal(size=(16, length))
    topic = random.integers(topics, size=count)
    rows = (centres[topic] + 0.8 * random.normal(size=(count, 16))) @ mixing + random.normal(size=(count, length)) + 2
    return (rows * random.lognormal(0, 0.1, (count, 1))).astype(np.float32), topic


def score_all(metric, rows, queries, precision="float32"):
    rows, queries = rows.astype(precision).astype(float), np.atleast_2d(queries).astype(float)
    products, lengths, asked = queries @ rows.T, np.linalg.norm(rows, axis=1), np.linalg.norm(queries, axis=1)[:, None]
    if metric == "euclidean":
        return -np.sqrt(np.maximum(lengths**2 + asked**2 - 2 * products, 0))
    return products / lengths / asked if metric == "cosine" else products


def measure_recall(results, scores, k):
    kth = np.sort(scores, axis=1)[:, -k]
    right = [
        row[hit.id] >= least - 1e-6 * abs(least)
        for hits, row, least in zip(results, scores, kth, strict=True)
        for hit in hits
    ]
    return sum(right) / (k * len(scores))


def assert_exact(db, metric, rows, live, queries, **options):
    scores = score_all(metric, rows[live], queries)
    for hits, row in zip(db.search_many(queries, 5, recall=1, **options), scores, strict=True):
        assert [hit.score for hit in hits] == pytest.approx(np.sort(row)[:-6:-1], rel=1e-5)
        assert [hit.id for hit in hits] == np.array(live)[np.argsort(-row)[:5]].tolist()


@pytest.fixture(scope="module", params=METRICS)
def large(request, tmp_path_factory):
    rows, topic = make_rows(20_000, 72)
    with dshdb.create(tmp_path_factory.mktemp("floats"), length=72, metric=request.param) as db:
        db.add(range(len(rows)), rows, [{"topic": int(one), "tenth": row % 10} for row, one in enumerate(topic)])
        yield db, rows, topic


@each_metric
@pytest.mark.parametrize("precision", ["float16", "float32"])
@pytest.mark.parametrize("length", [1, 3, 16, 33, 100, 4096, 9000])
def test_scores_are_those_of_the_stored_values_by_every_route(folder, metric, precision, length):
    rows, queries = make_rows(300, length)[0], make_rows(7, length, seed=1)[0]
    scores = score_all(metric, rows, queries, precision)
    with dshdb.create(folder, length=length, metric=metric, precision=precision) as db:
        db.add(range(300), rows)
        exact = db.search_many(queries, 5, recall=1)
        for hits, row, query in zip(exact, scores, queries, strict=True):
            assert [hit.score for hit in hits] == pytest.approx(np.sort(row)[:-6:-1], rel=2e-5, abs=1e-6)
            assert [hit.score for hit in hits] == pytest.approx(row[[hit.id for hit in hits]], rel=2e-5, abs=1e-6)
            assert [hit.distance for hit in hits] == [(metric != "euclidean") - hit.score for hit in hits]
            assert db.search(query, 5, recall=0.99999) == db.search(query.tolist(), 5, recall=1) == hits
        assert db.explain(queries[0]).route == "cells"
        assert db.get(7).vector.tolist() == rows[7].astype(precision).tolist()
        assert (db.metric, db.model, db.info()["precision"], db.verify().ok) == (metric, None, precision, True)


@pytest.mark.parametrize("recall", [0.8, 0.95, 0.99])
@pytest.mark.parametrize("k", [1, 10, 80])
def test_the_recall_asked_is_held_and_reported_for_the_true_metric(large, k, recall):
    db, rows, _ = large
    queries = make_rows(600, 72, seed=1)[0]
    found = measure_recall(db.search_many(queries, k, recall=recall), score_all(db.metric, rows, queries), k)
    assert found >= recall
    if recall == 0.8:
        codes = 2 * len(rows)
        assert found < 1
        assert 1 - db.evaluate(queries, k, recall=recall).recall == pytest.approx(1 - found, rel=0.1)
        assert np.mean([db.explain(query, k, recall=recall).postings for query in queries[:20]]) < codes / 3


@pytest.mark.parametrize("kind", ["noise", "other topics", "opposite", "short"])
def test_the_recall_is_held_for_queries_unlike_the_rows(large, kind):
    db, rows, _ = large
    queries = {
        "noise": 4 * np.random.default_rng(0).normal(size=(300, 72)),
        "other topics": make_rows(300, 72, topics=999)[0],
        "opposite": -rows[:300],
        "short": rows[:300] / 50,
    }[kind]
    assert measure_recall(db.search_many(queries, recall=0.9), score_all(db.metric, rows, queries), 10) >= 0.9


@pytest.mark.parametrize("where", [None, {"even": True}])
def test_a_query_about_equally_far_from_all_rows_is_scanned_and_its_batch_is_not(folder, where):
    rows, queries = make_rows(7000, 64)[0], make_rows(40, 64, seed=1)[0]
    rows[:, 48:] /= 300
    queries[:, 48:] /= 300
    far = np.isin(np.arange(40), [1, 4, 5, 6, 7, 14, 15, 16, 39])
    queries[far, :48] = 0
    with dshdb.create(folder, length=64, metric="cosine") as db:
        for some in np.split(np.arange(7000), [2000]):
            db.add(some, rows[some], [{"even": bool(row % 2 == 0)} for row in some])
        found = db.search_many(queries, recall=0.8, where=where)
        assert [hits for hits, is_far in zip(found, far, strict=True) if is_far] == list(
            db.search_many(queries[far], recall=1, where=where)
        )
        assert list(found) == [db.search(query, recall=0.8, where=where) for query in queries]
        assert ["scan" in db.explain(query, recall=0.8, where=where).route for query in queries] == far.tolist()


def test_the_recall_is_held_under_filters_that_thin_or_empty_the_neighbourhood(large):
    db, rows, topic = large
    queries = make_rows(300, 72, seed=1)[0]
    scores, tenth = score_all(db.metric, rows, queries), np.arange(len(rows)) % 10
    for options, kept in (
        ({"where": {"tenth": 3}}, tenth == 3),
        ({"where": {"topic": op.lt(6)}}, topic < 6),
        ({"ids": np.flatnonzero((topic < 6) | (np.arange(len(rows)) % 200 == 0))}, None),
        ({"ids": range(-50, 90), "where": {"tenth": 3}}, (tenth == 3) & (np.arange(len(rows)) < 90)),
    ):
        kept = np.isin(np.arange(len(rows)), options["ids"]) if kept is None else kept
        results = db.search_many(queries, 8, recall=0.95, **options)
        assert all(len(hits) == 8 and kept[[hit.id for hit in hits]].all() for hits in results)
        assert measure_recall(results, np.where(kept, scores, -np.inf), 8) >= 0.95


def test_a_threshold_gives_all_rows_that_reach_it(large):
    db, rows, _ = large
    queries = make_rows(200, 72, seed=1)[0]
    scores = score_all(db.metric, rows, queries)
    least = np.quantile(scores, 0.998)
    exact = db.search_many(queries, min_score=least, recall=1)
    assert [len(hits) for hits in exact] == pytest.approx((scores >= least).sum(1), abs=1)
    assert max(map(len, exact)) > 32
    assert 0.95 <= sum(map(len, db.search_many(queries, min_score=least, recall=0.95))) / sum(map(len, exact)) <= 1
    for query in queries[:30]:
        hits = db.search(query, 6, recall=1)
        assert db.search(query, max_distance=hits[-1].distance, recall=1) == hits


def test_more_candidates_than_there_is_room_for_are_all_scored(large):
    db, rows, _ = large
    assert db.search(rows[0], 4500, recall=0.99999) == db.search(rows[0], 4500, recall=1)


@each_metric
def test_rows_with_near_copies_do_not_lull_the_calibration(folder, metric):
    random = np.random.default_rng(0)
    rows = np.repeat(make_rows(400)[0], 20, 0) + 0.05 * random.normal(size=(8000, 40)).astype(np.float32)
    queries = make_rows(400, seed=1)[0]
    with dshdb.create(folder, length=40, metric=metric) as db:
        db.add(range(8000), rows)
        assert measure_recall(db.search_many(queries, 30, recall=0.95), score_all(metric, rows, queries), 30) >= 0.95


@each_metric
@pytest.mark.parametrize("kind", ["equal", "two", "zeros", "outlier", "huge", "tiny", "offset"])
def test_degenerate_rows_are_indexed_and_found(folder, metric, kind):
    rows = make_rows(4200, 20)[0]
    queries = rows[:20] + 0.25
    if kind in ("huge", "tiny", "offset"):
        rows, queries = (
            {"huge": 1e13 * some, "tiny": 1e-13 * some, "offset": some + 300}[kind] for some in (rows, queries)
        )
    elif kind == "outlier":
        rows[5] *= 1e4
    else:
        rows = rows[np.arange(4200) % 2 * (kind == "two")] * (kind != "zeros" or metric == "cosine")
    with (
        warnings.catch_warnings(action="error"),
        dshdb.create(folder, length=20, metric=metric, precision="float32") as db,
    ):
        db.add(range(4200), rows)
        assert db.evaluate(queries, recall=0.99).recall >= 0.97
        assert kind != "equal" or [hit.id for hit in db.search(queries[0], 3)] == [0, 1, 2]


@each_metric
def test_rows_stay_right_through_drafts_merges_updates_compaction_and_backup(folder, tmp_path, tiny, metric):
    rows, queries = make_rows(1500)[0], make_rows(21, seed=1)[0]
    with dshdb.create(folder, length=40, metric=metric) as db:
        with db.transaction():
            db.add(range(130), rows[:130])
            db.add(range(130, 300), -rows[130:300])
            db.upsert(range(130, 300), rows[130:300])
            assert_exact(db, metric, rows, range(300), queries)
        for first in range(300, 1500, 75):
            db.add(range(first, first + 75), rows[first : first + 75])
        db.delete(range(0, 1500, 3))
        db.update(range(20), set={"n": 1})
        live = [row for row in range(1500) if row % 3]
        assert_exact(db, metric, rows, live, queries)
        assert db.evaluate(queries).recall >= 0.99
        db.backup(tmp_path / "backup")
        db.delete(range(700))
        db.compact(rebuild=True)
        assert_exact(db, metric, rows, [row for row in live if row >= 700], queries)
        db.restore(tmp_path / "backup")
        db.export(tmp_path / "all.npz")
        assert db.verify().ok
    with shards.create([tmp_path / "a", tmp_path / "b"], length=40, metric=metric) as parts:
        assert parts.add_file(tmp_path / "all.npz") == 1000
        assert_exact(parts, metric, rows, live, queries)
        assert_exact(parts, metric, rows, live[:50], queries, ids=iter(live[:50]))
        assert parts.get(1).metadata == {"n": 1}
        parts.export(tmp_path / "again.npz")
    with np.load(tmp_path / "again.npz") as saved:
        assert saved["vectors"].tobytes() == rows[saved["ids"]].astype(np.float32).tobytes()


def test_codes_may_span_several_slabs(folder, monkeypatch):
    monkeypatch.setattr(train, "_SLAB_BYTES", 1000)
    rows = make_rows(3000)[0]
    with dshdb.create(folder, length=40, metric="cosine") as db:
        db.add(range(3000), rows)
        assert db.search_many(rows[:200], recall=0.99999) == db.search_many(rows[:200], recall=1)
        assert db.verify().ok


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_pairs_and_clusters_are_those_of_numpy(folder, metric):
    from scipy.sparse.csgraph import connected_components

    rows = make_rows(1200)[0]
    scores = score_all(metric, rows, rows)
    least = np.quantile(scores, 0.9975) - 1e-4
    with dshdb.create(folder, length=40, metric=metric) as db:
        db.add(range(1200), rows)
        pairs = list(db.pairs(least, recall=1))
        assert sorted((a, b) for a, b, *_ in pairs) == list(
            map(tuple, np.argwhere(np.triu(scores >= least, 1)).tolist())
        )
        a, b, score, distance = pairs[0]
        assert (score, distance) == pytest.approx((scores[a, b], (metric == "cosine") - scores[a, b]), rel=1e-5)
        assert 0.99 * len(pairs) <= len(list(db.pairs(least))) <= len(pairs)
        clusters = db.cluster(least, recall=1)
    count, labels = connected_components(scores >= least)
    assert 100 < count < 1100
    assert list(clusters.values()) == labels.tolist()
    firsts = np.unique(labels, return_index=True)[1]
    assert [(row.id, row.metadata["cluster_size"]) for row in clusters.representatives()] == list(
        zip(firsts, np.bincount(labels), strict=True)
    )
    assert clusters.to_pandas()["representative"].tolist() == firsts[labels].tolist()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, np.nan, 1], "row 2, position 1: nan is not a finite"),
        ([1, 1, -np.inf], "row 2, position 2: -inf is not a finite"),
        ([0, 0, 0], "row 2: the vector is all zeros"),
        ([1, -7e4, 1], "row 2, position 1: -70000 does not fit float16"),
        ([1e-7, 0, 0], "row 2: all values are under"),
        ([1, 2], "row 2: found the length 2"),
        (None, "row 2: found no vector"),
    ],
)
@pytest.mark.parametrize("sharded", [False, True])
def test_a_bad_row_is_named_and_nothing_is_added(folder, row, message, sharded):
    make, place = (shards.create, [folder / "a", folder / "b"]) if sharded else (dshdb.create, folder)
    with make(place, length=3, metric="cosine", precision="float16") as db:
        with pytest.raises(dshdb.InputError, match=message):
            db.add(range(4), [[1, 2, 3], [1, 2, 4], row, [4, 4, 4]])
        assert len(db) == 0


@pytest.mark.parametrize("value", [np.nan, np.inf, 0, 1e30])
def test_a_bad_query_is_refused_also_when_it_goes_straight_to_the_kernel(folder, value):
    with dshdb.create(folder, length=3, metric="cosine", precision="float16") as db:
        db.add([1], [[1, 2, 3]])
        with pytest.raises(dshdb.InputError, match="the queries, row 0"):
            db.search(np.array([value, 0, 0], np.float32))
        assert db.search(np.array([1e6, 2e6, 3e6], np.float32))[0].score == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "l2"}, "that is 'euclidean'"),
        ({"metric": "cosine", "packed": True}, "is for floats"),
        ({"metric": "cosine", "precision": "int8"}, "precision must be"),
        ({"precision": "float32"}, "need a metric"),
        ({"metric": "dot", "model": dshdb.Model.named("P1")}, "has no model"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(folder, options, message):
    with pytest.raises(dshdb.InputError, match=message):
        dshdb.create(folder, length=8, **options)
    assert not folder.exists()


def test_an_existing_database_must_have_the_metric_and_the_precision(folder, tmp_path):
    with dshdb.create(folder, length=8, metric="cosine", precision="float16") as db:
        dshdb.create(folder, length=8, metric="cosine", exist_ok=True).close()
        dshdb.create(folder, length=8, metric="cosine", precision=np.float16, exist_ok=True).close()
        for other in ({"metric": "dot"}, {"metric": "cosine", "precision": "float32"}, {}):
            with pytest.raises(dshdb.InputError, match="exists and holds float16 vectors of length 8 with the metric"):
                dshdb.create(folder, length=8, exist_ok=True, **other)
        dshdb.create(tmp_path / "other", length=8, metric="dot").close()
        with pytest.raises(dshdb.InputError, match="its metric is 'dot'"):
            db.restore(tmp_path / "other")
        with pytest.raises(dshdb.InputError, match="cannot have a model"):
            db.set_model(dshdb.Model.named("P1"))


def test_a_feature_that_this_release_does_not_know_is_refused_by_name(tmp_path):
    dshdb.create(tmp_path / "backup", length=8, metric="dot").close()
    document = json.loads((file := tmp_path / "backup/CURRENT").read_text())
    checksum = zlib.crc32(f"4 {document['identity']} 1 floats holograms".encode())
    file.write_text(json.dumps(document | {"features": ["floats", "holograms"], "crc": checksum}))
    with pytest.raises(dshdb.StorageError, match="needs a newer dshdb, for holograms"):
        dshdb.open(tmp_path / "backup")


def test_a_null_from_json_is_named_by_its_position(folder):
    with dshdb.create(folder, length=3, metric="dot") as db, pytest.raises(dshdb.InputError, match="position 1: None"):
        db.search([0.5, None, 1])


def make_tf_idf(random, count, words, length=600):
    shares = 1 / np.arange(5, length + 5)
    drawn = random.choice(length, (count, words), p=shares / shares.sum())
    rows = np.zeros((count, length), np.float32)
    np.add.at(rows, (np.arange(count)[:, None], drawn), -np.log(shares[drawn]))
    return rows


@each_metric
@pytest.mark.parametrize(("copied", "noise"), [(0.9, 0.02), (0.99, 0.02), (0.99, 0)])
def test_the_recall_is_held_when_most_rows_are_copies_of_a_few(folder, metric, copied, noise):
    random = np.random.default_rng(3)
    rows, queries = make_rows(40_000)[0], make_rows(400, seed=5)[0]
    is_copy = random.random(len(rows)) < copied
    rows[is_copy] = rows[random.integers(20, size=is_copy.sum())] + noise * random.normal(size=(is_copy.sum(), 40))
    with dshdb.create(folder, length=40, metric=metric) as db:
        db.add(range(len(rows)), rows)
        assert measure_recall(db.search_many(queries), score_all(metric, rows, queries), 10) >= 0.99


@each_metric
def test_the_recall_is_held_for_two_words_among_sparse_rows(folder, metric):
    random = np.random.default_rng(4)
    rows, queries = make_tf_idf(random, 20_000, 15), make_tf_idf(random, 400, 2)
    with dshdb.create(folder, length=rows.shape[1], metric=metric) as db:
        db.add(range(len(rows)), rows)
        scores = score_all(metric, rows, queries)
        for recall in (0.9, 0.99):
            assert measure_recall(db.search_many(queries, recall=recall), scores, 10) >= recall


@each_metric
@pytest.mark.parametrize("per_row", [1, 30])
def test_the_recall_is_held_for_pairs_and_thresholds_among_clustered_rows(folder, metric, per_row):
    rows = make_rows(6000, topics=25)[0]
    scores = score_all(metric, rows, rows)
    least = float(np.quantile(scores[np.triu_indices(len(rows), 1)][::7], 1 - 2 * per_row / len(rows)))
    wanted = np.triu(scores >= least, 1)
    with dshdb.create(folder, length=40, metric=metric) as db:
        db.add(range(len(rows)), rows)
        assert sum(wanted[a, b] for a, b, *_ in db.pairs(least)) >= 0.99 * wanted.sum()
        found = db.search_many(rows, min_score=least)
        assert sum(wanted[a, hit.id] for a, hits in enumerate(found) for hit in hits) >= 0.99 * wanted.sum()


@each_metric
@pytest.mark.parametrize("size", [5, 20, 100])
def test_the_recall_is_held_for_hits_beyond_a_small_distant_topic(folder, metric, size):
    rows, random = make_rows(12_000)[0], np.random.default_rng(0)
    topics = 2 * rows.std() * random.normal(size=(10, 40))
    rows[: 10 * size] = np.repeat(topics, size, 0) + 0.3 * random.normal(size=(10 * size, 40))
    queries = np.repeat(topics, 10, 0) + 0.3 * random.normal(size=(100, 40))
    scores = score_all(metric, rows, queries)
    with dshdb.create(folder, length=40, metric=metric) as db:
        db.add(range(len(rows)), rows)
        for k in (2 * size, 5 * size):
            least = np.quantile(scores, 1 - k / len(rows))
            assert measure_recall(db.search_many(queries, k), scores, k) >= 0.99
            assert db.search_many(queries, min_score=least).counts.sum() >= 0.99 * (scores >= least).sum()


def test_the_recall_is_held_when_a_filter_drops_the_near_copies_of_the_query(folder, data):
    rows = np.unpackbits(np.load(data / "codes/sentences.npz")["x"][:60_000], axis=1).astype(np.float32) - 0.5
    random = np.random.default_rng(0)
    topics = rows[-40:] + 0.5 * random.normal(size=(40, 384))
    rows[:400] = np.repeat(topics, 10, 0) + 0.1 * random.normal(size=(400, 384))
    scores = score_all("cosine", rows, rows[:400:4])
    scores[:, :400] = -np.inf
    with dshdb.create(folder, length=384, metric="cosine") as db:
        db.add(range(len(rows)), rows, [{"is_copy": row < 400} for row in range(len(rows))])
        assert measure_recall(db.search_many(rows[:400:4], where={"is_copy": False}), scores, 10) >= 0.99


def test_the_dot_product_finds_a_row_that_is_unlike_its_cell(folder):
    random = np.random.default_rng(0)
    rows = (make_rows(12_000, 200)[0] + 8) * random.uniform(0.3, 1.3, (12_000, 1))
    rows[:30] = rows.mean(0) + 1.7 * rows.std(0) * random.normal(size=(30, 200))
    scores = score_all("dot", rows, rows[:30])
    with dshdb.create(folder, length=200, metric="dot") as db:
        db.add(range(len(rows)), rows)
        assert measure_recall(db.search_many(rows[:30], 1), scores, 1) >= 0.99
