import numpy as np
import pytest

import dshdb
from dshdb import Model
from dshdb.index.dense.ivf import train
from dshdb.storage.segment import Segment
from tests.support import assert_hits, forced, scan
from tools.bench.codes import flipped


def embeddings(count, length, seed=0, lean=0.0):
    """Signs of points that have few dimensions of their own."""
    plane = np.random.default_rng(length).normal(size=(14, length))
    random = np.random.default_rng(seed)
    return np.packbits(random.normal(size=(count, 14)) @ plane + random.normal(size=(count, length)) > lean, axis=1)


def copies(count, length, seed=0, family=50, flips=0.02):
    return flipped(np.repeat(embeddings(count // family, length, seed), family, 0), flips, seed)


def distances(x, y):
    return np.array([np.bitwise_count(x ^ query).sum(1, np.int16) for query in y])


def recall_of(results, table, k):
    kth = np.partition(table, k - 1, axis=1)[:, k - 1]
    return np.mean(
        [sum(row[hit.id] <= most for hit in hits) / k for hits, row, most in zip(results, table, kth, strict=True)]
    )


def filled(folder, x, model=None):
    db = dshdb.create(folder, model, 8 * x.shape[1], packed=True)
    db.add(range(len(x)), x, [{"part": row % 10} for row in range(len(x))])
    return db


@pytest.mark.parametrize("length", [64, 200, 1024])
@pytest.mark.slow
def test_each_row_goes_to_its_nearest_centre(length):
    random = np.random.default_rng(length)
    table = np.pad(embeddings(500, length), ((0, 0), (0, -length % 64 // 8)))
    weights = random.integers(train.STEPS + 1, size=(256, 8 * table.shape[1]), dtype=np.uint8)
    squares = ((train.unpack_bits(table)[:, None] - weights / train.STEPS) ** 2).sum(2)
    chosen = squares[np.arange(500), train.assign_cells(weights, table)[0]]
    assert (chosen <= squares.min(1) + 1 / 7).all()


@pytest.mark.parametrize(
    ("x", "y"),
    [
        pytest.param(embeddings(20_000, 136), embeddings(1500, 136, 1), id="plain"),
        pytest.param(embeddings(20_000, 256, lean=4), embeddings(1500, 256, 1, lean=4), id="lopsided"),
        pytest.param(embeddings(20_000, 256), flipped(embeddings(1500, 256, 1), 0.15), id="noisy"),
        pytest.param(copies(20_000, 256), embeddings(1500, 256, 1), id="strangers among copies"),
        pytest.param(copies(20_000, 256, 0, 10, 0.13), embeddings(1500, 256, 1), id="among rough copies"),
        pytest.param(copies(20_000, 256, 0, 100, 0.13), embeddings(1500, 256, 1), id="among many rough copies"),
        pytest.param(copies(20_000, 256), flipped(copies(20_000, 256)[::13], 0.3, 5), id="far from copies"),
        pytest.param(copies(20_000, 256), flipped(copies(20_000, 256)[::13], 0.02, 5), id="copies"),
    ],
)
@pytest.mark.slow
def test_the_recall_holds_for_any_k_with_filters_and_after_churn(folder, x, y):
    table = distances(x, y)
    with filled(folder, x) as db, forced(db, "cells"):
        for recall in (0.9, 0.99):
            least = recall - 2 * np.sqrt(recall * (1 - recall) / len(y))
            for k in (1, 10, 100):
                assert recall_of(db.search_many(y, k, recall=recall), table, k) >= least
            some = db.search_many(y, 5, recall=recall, where={"part": 0})
            assert recall_of(some, np.where(np.arange(len(x)) % 10, 9999, table), 5) >= least
            most = int(np.quantile(table.min(1), 0.7))
            found = db.search_many(y, max_distance=most, recall=recall)
            assert least * (table <= most).sum() <= sum(map(len, found)) <= (table <= most).sum()
        work = [db.explain(query, 1, recall=0.9) for query in y[:50]]
        assert {one.route for one in work} == {"cells"}
        assert np.mean([one.postings for one in work]) < 0.6 * len(x)
        db.delete(range(0, len(x), 3))
        db.upsert(range(0, 6000, 3), x[0:6000:3])
        table[:, 6000::3] = 9999
        results = db.search_many(y, 10, recall=0.9)
        assert recall_of(results, table, 10) >= 0.89
        assert all(hit.distance == row[hit.id] for hits, row in zip(results, table, strict=True) for hit in hits)
        assert db.verify().ok


@pytest.mark.parametrize("joint", [[[45, 5], [5, 45]], [[70, 2], [8, 20]], [[20, 8], [2, 70]]])
@pytest.mark.slow
def test_cells_that_are_all_read_give_the_exact_hits_of_a_model(folder, joint, monkeypatch):
    monkeypatch.setattr(train, "_SLAB_BYTES", 1 << 12)
    x, y = embeddings(5001, 136), embeddings(12, 136, 1)
    x[::2] = x[0]  # more ties than a shortlist holds
    y[0] = x[0]
    rows = dict(enumerate(np.unpackbits(x, axis=1)))
    monkeypatch.setattr("dshdb.index.dense.ivf.early_stop._BEATS_FOREST", 1)
    monkeypatch.setattr("dshdb.index.dense.ivf.early_stop._BEATS_SCAN", 1)
    monkeypatch.setattr("dshdb.index.dense.ivf.early_stop.choose_radii", lambda *_: np.full(60, 1e4))
    with filled(folder, x, Model(joint)) as db, forced(db, "cells"):
        for query in y:
            expected = scan(db.model, rows, np.unpackbits(query), 7)
            assert_hits(db.search(query, 7), expected)
            assert_hits(db.search(query, min_score=expected[-1][1] - 1e-4)[:7], expected)
        assert db.explain(y[1], 7).route == "cells"


@pytest.mark.slow
def test_independent_bits_get_a_forest_which_gives_up_without_a_close_row(folder):
    x = np.random.default_rng(0).integers(256, size=(120_000, 32), dtype=np.uint8)
    y = np.concatenate([flipped(x[:600], 0.08), flipped(x[:200], 0.5)])
    with filled(folder, x) as db:
        assert [db.explain(query, 1).route for query in (y[0], y[-1])] == ["forest", "forest+scan"]
        assert db.explain(y[-1], 1).postings < len(x) / 20
        for k in (1, 3):
            assert recall_of(db.search_many(y, k), distances(x, y), k) >= 0.985
        assert db.evaluate(y, max_distance=30, recall=0.9).recall >= 0.9


def test_cells_of_any_content_cannot_lead_a_kernel_astray(folder, monkeypatch):
    x, random = embeddings(6000, 128), np.random.default_rng(0)
    filled(folder, x).close()
    stored = Segment.postings
    for damaged in ("bases", "starts", "rows", "0000"):

        def postings(self, reader, name, damaged=damaged):
            content = stored(self, reader, name)
            return random.integers(256, size=len(content), dtype="u1") if name.endswith(damaged) else content

        monkeypatch.setattr(Segment, "postings", postings)
        with dshdb.open(folder) as db, forced(db, "cells"):
            for hits, row in zip(db.search_many(x[:50]), distances(x, x[:50]), strict=True):
                assert [hit.distance for hit in hits] == [row[hit.id] for hit in hits] != []
            assert f"cells.{damaged}" in db.verify().problems[0]


@pytest.mark.parametrize(("name", "k"), [("sentences", 10), ("descriptors", 1)])
def test_real_codes_get_the_recall_that_is_asked_and_not_much_more(folder, data, name, k):
    codes = np.load(data / f"codes/{name}.npz")
    with dshdb.create(folder, length=8 * codes["x"].shape[1], packed=True) as db:
        db.add(range(len(codes["x"])), codes["x"])
        assert 0.9 <= db.evaluate(codes["y"], k, recall=0.9).recall <= 0.95
        assert db.evaluate(codes["y"], k).recall >= 0.99


def test_rows_that_lie_in_two_cells_are_found_once_and_with_less_reading(tmp_path, monkeypatch):
    x, y = np.split(embeddings(32_000, 96), [30_000])
    table, read = distances(x, y), []
    for least in (np.inf, 0):
        monkeypatch.setattr("dshdb.index.dense.ivf.early_stop._HARD_SHARE", least)
        monkeypatch.setattr("dshdb.index.dense.ivf.early_stop._TWICE_SAVES", 2)
        with filled(tmp_path / str(least), x) as db:
            found = db.search_many(y, 10)
            assert recall_of(found, table, 10) >= 0.99
            assert {len(set(hits)) for hits in found.ids.tolist()} == {10}
            assert db.verify().ok
            read.append(sum(db.explain(query, 10).buckets for query in y[:300]))
    assert 0 < read[1] < 0.7 * read[0]


@pytest.mark.parametrize("size", [5, 20])
def test_the_recall_is_held_for_hits_beyond_a_few_distant_copies(folder, data, size):
    x = np.load(data / "codes/sentences.npz")["x"][:60_000]
    topics = flipped(x[-20:], 0.25)
    x[: 20 * size] = flipped(np.repeat(topics, size, 0), 0.02, seed=2)
    y = flipped(np.repeat(topics, 10, 0), 0.02, seed=3)
    table, k = distances(x, y), 2 * size
    most = int(np.median(np.sort(table)[:, k - 1]))
    with filled(folder, x) as db:
        assert recall_of(db.search_many(y, k), table, k) >= 0.99
        assert db.search_many(y, max_distance=most).counts.sum() >= 0.99 * (table <= most).sum()
        db.delete(range(20 * size))
        table[:, : 20 * size] = 384
        assert recall_of(db.search_many(y), table, 10) >= 0.99
