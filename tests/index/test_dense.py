import itertools

import numpy as np
import pytest
from scipy.stats import binom

import dshdb
from dshdb import Model
from dshdb.index.dense import layout, signature
from dshdb.theory import noise
from tests.support import assert_hits, forced, python, scan, scores_of


def graded(size):
    symbols = np.arange(size)
    return Model(np.exp(-(((symbols[:, None] - symbols) / (size / 10)) ** 2)) + 1e-4)


MODELS = {
    "hamming": Model.named("hamming(0.85)"),
    "P1": Model.named("P1"),
    "P(0.75)": Model.named("P(0.75)"),
    "2x5": Model([[9, 5, 2, 1, 0], [0, 1, 2, 5, 9]]),
    "3x2": Model([[9, 1], [4, 4], [0, 9]]),
    "4x4": Model(np.full((4, 4), 0.1) + 0.6 * np.eye(4)),
    "16": graded(16),
    "7 with vetoes": Model(np.eye(7) * 30 + np.tri(7, k=4)),
    "51": graded(51),
    "256": graded(256),
    "noiseless": Model(np.eye(2)),
}


@pytest.mark.parametrize("length", [5, 63, 200, 1030])
@pytest.mark.parametrize("name", MODELS)
def test_rows_come_back_and_exact_search_equals_a_numpy_scan(folder, name, length):
    model = MODELS[name]
    x, y = model.sample(300, length)
    with dshdb.create(folder, model, length) as db:
        db.add(range(300), x)
        assert np.array_equal(db.get(299).vector, x[299])
        for query, hits in zip(y[:4], db.search_many(y[:4], 7, recall=1), strict=True):
            assert_hits(hits, scan(model, dict(enumerate(x)), query, 7))
            assert [hit.score for hit in hits] == [model.score(x[hit.id], query) for hit in hits]


@pytest.mark.parametrize(("name", "length"), [*((name, 512) for name in MODELS), ("hamming", 64), ("hamming", 130)])
@pytest.mark.slow
def test_the_forest_meets_its_recall_and_reads_few_rows(folder, tiny, name, length):
    model = MODELS[name]
    x, y = model.sample(6000, length)
    with dshdb.create(folder, model, length) as db, forced(db, "forest"):
        db.add(range(6000), x)
        for recall in (0.9, 0.99):
            found = db.search_many(y[:3000], 1, recall=recall, threads=1)
            right = [bool(hits) and hits[0].score >= model.score(x[row], y[row]) for row, hits in enumerate(found)]
            assert np.mean(right) >= recall - 2 * np.sqrt(recall * (1 - recall) / 3000)
            assert db.evaluate(y[:200], 1, recall=recall).interval[1] >= recall
            work = [db.explain(query, 1, recall=recall) for query in y[:20]]
            assert sum(one.route == "forest" for one in work) >= 18
            assert np.median([one.scored for one in work]) < 900


def test_candidates_are_those_of_the_papers_mapping_and_search(folder, tiny):
    """Algorithms 1 and 2 over listed buckets, with the signature test as one more condition."""
    model, length = Model.named("hamming(0.8)"), 256
    x, y = model.sample(3000, length)
    with dshdb.create(folder, model, length) as db, forced(db, "forest"):
        db.add(range(3000), x)
        reader, snapshot = db._table.read()
        with reader:
            shape, shuffle = snapshot.members[0].rows.shape(reader), db._table.read_codec(reader).engine.packing.shuffle
        bands = shuffle[np.frombuffer(shape["positions"], "<i4").reshape(-1, shape["depth"])]
        signed = shuffle.reshape(-1, 64)[np.frombuffer(shape["words"], "<i4")]
        test = signature.design(model.joint, np.arange(2), noise.ladder(model.joint, length), length)
        for query, recall in zip(y[:12], itertools.cycle((0.9, 0.9999)), strict=False):
            work = db.explain(query, 3000, recall=recall)
            candidates, postings, taken = set(), 0, 0
            for flips, (band, word) in itertools.product(range(3), zip(bands, signed, strict=True)):
                if taken == work.buckets:
                    break
                for flipped in itertools.combinations(range(len(band)), flips):
                    sequence = query[band] ^ np.isin(np.arange(len(band)), flipped)
                    inside = np.flatnonzero((x[:, band] == sequence).all(1))
                    candidates.update(inside[(x[inside][:, word] != query[word]).sum(1) <= test.limits[0, 0]])
                    postings, taken = postings + len(inside), taken + 1
            assert (work.route, work.buckets, work.postings) == ("forest", taken, postings)
            assert {hit.id for hit in work.hits} == candidates


def test_signature_limits_are_binomial_quantiles():
    model = Model.named("hamming(0.8)")
    ladder = noise.ladder(model.joint, 2048)
    limits = signature.design(model.joint, np.arange(2), ladder, 2048).limits[:, 0]
    assert limits.tolist() == binom.ppf(signature.PASS, 64, ladder.channel[:, 0, 1]).tolist()


def test_each_of_several_true_matches_is_found(folder):
    model = Model.named("hamming(0.8)")
    x, y = model.sample(20_000, 1024)
    flips = np.random.default_rng(1).random((3000, 1024)) < 0.2
    with dshdb.create(folder, model, 1024) as db, forced(db, "forest"):
        db.add(range(23_000), np.concatenate([x, np.repeat(y[:1000], 3, 0) ^ flips]))
        for options in ({"k": 1}, {"k": 4}, {"k": 10}, {"min_score": 100}):
            assert db.evaluate(y[:1000], recall=0.95, **options).recall >= 0.945


@pytest.mark.parametrize("flips", [20, 160, 198, 211, 230])
@pytest.mark.slow
def test_the_recall_holds_at_any_score_above_the_floor(folder, flips):
    """The worst case for stopping early: the second hit is as good as the first, at or between noise levels."""
    model, random = Model.named("hamming(0.8)"), np.random.default_rng(flips)
    x = random.integers(2, size=(12_000, 1024), dtype=np.uint8)
    y = x[:4000].copy()
    x[:8000] = np.repeat(y, 2, 0) ^ random.permuted(np.tile(np.arange(1024) < flips, (8000, 1)), axis=1)
    with dshdb.create(folder, model, 1024) as db, forced(db, "forest"):
        db.add(range(len(x)), x)
        best = db.search_many(y, 1, recall=0.9)
    firsts = np.array([hits[0].id if hits else -1 for hits in best])
    # Of two equal rows the lower id wins. The other comes first only if the search stopped without the lower.
    assert np.mean(firsts == 2 * np.arange(len(y)) + 1) <= 0.1
    assert np.mean(firsts // 2 == np.arange(len(y))) >= 0.9


def test_near_rivals_wait_for_the_best_hit_and_are_not_scored(folder, monkeypatch):
    monkeypatch.setattr("dshdb.index.dense.ivf.early_stop._FEWEST", 1 << 30)
    random = np.random.default_rng(0)
    centres = random.integers(2, size=(20, 1024), dtype=np.uint8)
    x = np.repeat(centres, 1000, 0) ^ (random.random((20_000, 1024)) < 0.12)
    y = x ^ (random.random(x.shape) < random.choice([0.01, 0.2], (len(x), 1), p=[0.9, 0.1]))
    with dshdb.create(folder, Model.fit(x[::10], y[::10]), 1024) as db, forced(db, "forest"):
        db.add(range(len(x)), x)
        work = [db.explain(query, 1) for query in y[1::200]]
    assert np.mean([one.hits[0].id == 1 + 200 * at for at, one in enumerate(work)]) >= 0.97
    assert np.median([one.scored for one in work]) < 8 < np.median([one.postings for one in work])


@pytest.mark.parametrize("name", ["P1", "2x5", "3x2", "4x4", "16", "51"])
@pytest.mark.slow
def test_a_batch_scans_as_single_queries_do(folder, name):
    model = MODELS[name]
    x, y = model.sample(333, 700)
    with dshdb.create(folder, model, 700) as db:
        db.add(range(333), x)
        db.delete(gone := [*range(8, 140), *range(141, 333, 3)])
        rows = {at: row for at, row in enumerate(x) if at not in gone}
        for query, hits in zip(y[:150], db.search_many(y[:150], 3, recall=1, threads=1), strict=True):
            assert_hits(hits, scan(model, rows, query, 3))


@pytest.mark.parametrize(("model", "length"), [(graded(16), 9000), (Model.named("8x8"), 2000), (graded(5), 64)])
def test_bounds_drop_no_row_that_ties_or_wins(folder, model, length):
    x, y = model.sample(200, length)
    x[100:] = x[:100]
    with dshdb.create(folder, model, length) as db:
        db.add(range(200, 0, -1), x)
        for query in y[97:103]:
            expected = scan(model, dict(zip(range(200, 0, -1), x, strict=True)), query, 5)
            assert_hits(hits := db.search(query, 5, recall=1), expected)
            assert db.search(query, min_score=hits[-1].score, recall=1)[:5] == hits


def test_pairs_of_unequal_noise_meet_the_recall(folder):
    random = np.random.default_rng(0)
    x = random.integers(2, size=(12_000, 512), dtype=np.uint8)
    y = x ^ (random.random(x.shape) < random.choice([0.01, 0.05, 0.25], (len(x), 1), p=[0.6, 0.3, 0.1]))
    with dshdb.create(folder, Model.fit(x[:3000], y[:3000]), 512) as db, forced(db, "forest"):
        db.add(range(len(x)), x)
        assert db.evaluate(y[3000:7000], 1).overall_recall >= 0.988


@pytest.mark.slow
def test_epsilon_restores_the_recall_that_a_wrong_model_loses(folder):
    x, y = Model.named("hamming(0.74)").sample(20_000, 2048)
    with dshdb.create(folder, Model.named("hamming(0.8)"), 2048) as db, forced(db, "forest"):
        db.add(range(len(x)), x)
        trusting, doubting = (db.evaluate(y[:1500], 1, epsilon=epsilon) for epsilon in (0, 0.3))
    assert trusting.overall_recall < 0.95
    assert "do not fit the model" in str(trusting)
    assert doubting.overall_recall >= 0.987
    assert not doubting.warnings


def test_real_images_meet_the_recall(folder, data):
    pairs = np.load(data / "cifar10_pairs.npz")
    x, y = pairs["x"], pairs["y"]
    with dshdb.create(folder, Model.fit(x[:5000], y[:5000]), 1024) as db:
        db.add(range(len(x)), x)
        assert db.evaluate(y[5000:10_000], 1).overall_recall >= 0.99
        assert db.evaluate(y[5000:7000], 10).overall_recall >= 0.99
        assert db.explain(y[5000], 1).route == "cells"


def test_postings_of_any_content_cannot_lead_a_kernel_astray(folder, tiny, monkeypatch):
    model, random = MODELS["51"], np.random.default_rng(0)
    x, y = model.sample(500, 128)
    with dshdb.create(folder, model, 128) as db, forced(db, "forest"):
        db.add(range(500), x)
        monkeypatch.setattr(
            "dshdb.storage.segment.Segment.postings",
            lambda self, reader, name: random.integers(
                256, size=layout.band_size(500, self.shape(reader)["buckets"]), dtype="u1"
            ),
        )
        for query, hits in zip(y, db.search_many(y), strict=True):
            assert [hit.score for hit in hits] == pytest.approx([scores_of(model, x[hit.id], query) for hit in hits])


@pytest.mark.slow
def test_kernels_are_right_on_a_processor_without_wide_vectors(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    done = python(
        """
import sys, dshdb
from tests.support import *
x, y = HAMMING.sample(9000, 600)
with dshdb.create(sys.argv[1], HAMMING, 600) as db, forced(db, "forest"):
    db.add(range(9000), x)
    assert_hits(db.search(y[0], recall=1), scan(HAMMING, dict(enumerate(x)), y[0]))
    assert db.evaluate(y[:500], 1).recall > 0.97
model = dshdb.Model.named("8x8")
x, y = model.sample(100, 600)
with dshdb.create(sys.argv[1] + "8", model, 600) as db:
    db.add(range(100), x)
    assert_hits(db.search(y[0], recall=1), scan(model, dict(enumerate(x)), y[0]))
""",
        folder,
    )
    assert done.stderr.count("compiling") == 1
