import itertools
import tracemalloc

import numpy as np
import pytest

import dshdb
from dshdb import shards
from dshdb.index.joins import bands
from tests.support import HAMMING, SPARSE, scores_of

LOPSIDED = dshdb.Model([[0.5, 0.15], [0.02, 0.33]])


def with_partners(model, rows, length):
    x, y = model.sample(rows // 2, length)
    return np.random.default_rng(0).permutation(np.concatenate([x, y]))


def twin(model, x, least):
    scores = np.array([scores_of(model, x, query) for query in x])
    return {(a, b): scores[a, b] for a, b in np.argwhere(np.triu(scores >= least, 1)).tolist()}


def scored(pairs):
    found = [((a, b), score) for a, b, score, *_ in pairs]
    assert len(dict(found)) == len(found)
    return dict(found)


@pytest.mark.parametrize(("model", "sparse"), [(HAMMING, False), (LOPSIDED, False), (SPARSE, False), (SPARSE, True)])
@pytest.mark.parametrize("least", [5.0, -25.0])
@pytest.mark.slow
def test_exact_pairs_are_those_of_a_plain_twin(folder, tiny, model, sparse, least):
    x = with_partners(model, 600, 100)
    with dshdb.create(folder, model, 100, sparse=sparse) as db:
        for ids in np.array_split(np.random.default_rng(1).permutation(600), 7):
            db.add(ids, x[ids], [{"even": id % 2 == 0} for id in ids.tolist()])
        db.delete(range(50))
        expected = {pair: score for pair, score in twin(model, x, least).items() if pair[0] >= 50}
        assert len(expected) > 100
        assert scored(db.pairs(least, recall=1)) == pytest.approx(expected, abs=1e-5)
        assert list(db.pairs(least, recall=1, threads=3)) == list(db.pairs(least, recall=1, threads=1))
        even = {pair for pair in expected if pair[0] % 2 == pair[1] % 2 == 0}
        assert scored(db.pairs(least, recall=1, where={"even": True})).keys() == even


@pytest.mark.parametrize("recall", [0.9, 0.99])
@pytest.mark.parametrize(("length", "distance"), [(64, 4), (256, 31), (200, 20)])
@pytest.mark.slow
def test_bands_find_the_farthest_pairs_as_often_as_asked(folder, monkeypatch, recall, length, distance):
    monkeypatch.setattr(bands, "_SMALLEST_GAIN", 0)
    random = np.random.default_rng(0)
    x = random.integers(2, size=(4000, length), dtype=np.uint8)
    y = x ^ (random.random(x.shape).argsort(1) < distance)
    with dshdb.create(folder, length=length, packed=True) as db:
        db.add(range(8000), np.packbits(np.concatenate([x, y]), axis=1))
        found = list(db.pairs(max_distance=distance, recall=recall))
    assert len(set(found)) == len(found)
    assert set(found) <= {(a, a + 4000, -distance, distance) for a in range(4000)}
    assert recall - 0.005 <= len(found) / 4000 < 1


def test_bands_score_by_the_model(folder, monkeypatch):
    monkeypatch.setattr(bands, "_SMALLEST_GAIN", 0)
    x, y = LOPSIDED.sample(2500, 512)
    with dshdb.create(folder, LOPSIDED, 512) as db:
        db.add(range(5000), np.concatenate([y, x]))
        found = scored(db.pairs(60))
    assert len(found) > 0.98 * 2500
    assert found == pytest.approx({(a, a + 2500): scores_of(LOPSIDED, x[a], y[a]) for a, _ in found}, abs=1e-5)


@pytest.mark.parametrize("recall", [1, 0.99])
@pytest.mark.slow
def test_pairs_of_many_copies_stream(folder, recall):
    with dshdb.create(folder, length=64, packed=True) as db:
        db.add(range(20_000), np.full((20_000, 8), 7, np.uint8))
        next(iter(db.pairs(max_distance=0, recall=recall)))
        tracemalloc.start()
        count = sum(1 for _ in itertools.islice(db.pairs(max_distance=0, recall=recall), 300_000))
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert count == 300_000
    assert peak < 60e6


def test_pairs_are_of_the_rows_at_the_call(folder):
    with dshdb.create(folder, length=8, packed=True) as db:
        assert list(db.pairs(max_distance=8)) == []
        assert list(db.pairs(max_distance=8).to_pandas()) == ["a", "b", "score", "distance"]
        db.add(["b", "a", "é"], ["03", "01", "ff"])
        pairs = db.pairs(max_distance=6)
        db.delete("b")
        with pytest.raises(dshdb.InputError, match="needs max_distance"):
            db.pairs()
    assert list(pairs) == [("a", "b", -1, 1), ("b", "é", -6, 6)]
    assert pairs.to_pandas().to_numpy().tolist() == list(map(list, pairs))


def test_pairs_cross_shards(tmp_path):
    x = with_partners(HAMMING, 600, 100)
    with shards.create([tmp_path / name for name in "abc"], HAMMING, 100) as db:
        db.add(range(600), x)
        assert scored(db.pairs(5, recall=1)) == pytest.approx(twin(HAMMING, x, 5), abs=1e-5)


@pytest.mark.parametrize(("least", "sizes"), [(3.9, [50, 1, 1, 1, 1]), (1.9, [53, 1]), (4.1, [1] * 54)])
def test_copies_are_clustered_without_their_pairs(folder, monkeypatch, least, sizes):
    rows = np.array([[2, 0]] * 25 + [[1, 0]] * 3 + [[2, 0]] * 25 + [[0, 1]])
    with dshdb.create(folder, length=2, metric="dot") as db:
        db.add(range(len(rows)), rows)
        joined, run_join = [], db._run_join
        monkeypatch.setattr(
            db, "_run_join", lambda join, some, threads: joined.append(some.size) or run_join(join, some, threads)
        )
        assert (np.bincount(list(db.cluster(least).values())).tolist(), joined) == (sizes, [5])
