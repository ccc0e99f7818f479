"""Fingerprints against RDKit."""

import numpy as np
import pytest
from rdkit import DataStructs

import dshdb
from dshdb import op
from dshdb.index import tanimoto


def make_bits(count, length, density, seed=0):
    """Variants of some scaffolds, with bit counts that differ widely. A few have no bit."""
    random = np.random.default_rng(seed)
    scaffolds = np.random.default_rng(1).random((50, length)) < density * np.linspace(0.2, 1.2, 50)[:, None]
    bits = scaffolds[random.integers(50, size=count)] ^ (random.random((count, length)) < density / 8)
    bits[::997] = False
    return bits


def to_rdkit(bits):
    return [DataStructs.CreateFromBitString((row.view(np.uint8) + 48).tobytes().decode()) for row in bits]


@pytest.mark.parametrize(
    ("length", "density", "packed"), [(1024, 0.04, True), (167, 0.3, False), (8, 0.5, True), (512, 0.8, True)]
)
def test_hits_are_those_of_rdkit(folder, monkeypatch, length, density, packed):
    monkeypatch.setattr(tanimoto, "_SLAB_BYTES", 1 << 18)
    bits, asked = make_bits(5000, length, density), make_bits(25, length, density, seed=1)
    rows, queries = (np.packbits(some, axis=1) if packed else some for some in (bits, asked))
    known, numbers = to_rdkit(bits), np.arange(5000)
    with dshdb.create(folder, length=length, packed=packed, metric="tanimoto") as db:
        db.add(range(4800), rows[:4800], [{"part": row % 100} for row in range(4800)])
        db.add(range(4800, 5000), rows[4800:], [{"part": row % 100} for row in range(4800, 5000)])
        db.delete(range(0, 5000, 7))
        for query, theirs in zip(queries, to_rdkit(asked), strict=True):
            scores = np.array(DataStructs.BulkTanimotoSimilarity(theirs, known)) * bool(theirs.GetNumOnBits())
            order = np.argsort(-scores, kind="stable")
            for options, kept in (
                ({"k": 10}, numbers >= 0),
                ({"min_score": 0.7}, scores >= 0.7),
                ({"max_distance": 0.5}, scores >= 0.5),
                ({"k": 300, "where": {"part": op.lt(30)}}, numbers % 100 < 30),
                ({"k": 5, "where": {"part": 1}}, numbers % 100 == 1),
            ):
                best = order[(kept & (numbers % 7 > 0))[order]][: options.get("k")]
                assert [(hit.id, hit.score) for hit in db.search(query, **options)] == list(
                    zip(best, scores[best], strict=True)
                )
        assert db.explain(queries[1]).route == "slices+scan"
        assert length == 8 or db.explain(queries[1], min_score=0.9).postings < 4000
        assert db.get(1).vector.tolist() == rows[1].tolist()
        assert db.verify().ok


def test_pairs_are_those_of_numpy(folder, tmp_path):
    bits = make_bits(2500, 256, 0.1)
    both = bits.astype(np.float32) @ bits.T
    scores = both.astype(float) / np.maximum(bits.sum(1) + bits.sum(1)[:, None] - both, 1)
    with dshdb.create(folder, length=256, packed=True, metric="tanimoto") as db:
        db.add(range(2500), np.packbits(bits, axis=1))
        expected = [(a, b, scores[a, b], 1 - scores[a, b]) for a, b in np.argwhere(np.triu(scores >= 0.9, 1)).tolist()]
        assert sorted(db.pairs(0.9)) == expected != []
        db.export(tmp_path / "all.npz")
        with pytest.raises(dshdb.InputError, match="at most 1"):
            db.pairs(70)
    assert np.array_equal(np.load(tmp_path / "all.npz")["vectors"], np.packbits(bits, axis=1))
