"""What an application needs around a search."""

import json

import numpy as np
import pytest

import dshdb
from dshdb import op
from dshdb.core.join import Links, connect
from tests.support import python

HASHES = [0xD1C4A3B2E0F19687, 0x0000000000000005, 0x7FFFFFFFFFFFFFFF, 0xD1C4A3B2E0F19686]


@pytest.mark.parametrize(
    "given",
    [
        HASHES,
        np.array(HASHES, np.uint64),
        np.array(HASHES, np.uint64).view(np.int64),
        [f"{one:016x}" for one in HASHES],
    ],
    ids=["int", "uint64", "int64", "text"],
)
def test_hashes_may_be_integers(folder, tmp_path, given):
    np.save(tmp_path / "hashes.npy", np.array(HASHES, np.uint64) if isinstance(given, list) else given)
    with dshdb.create(folder, length=64, packed=True) as db:
        db.add(range(4), given)
        db.add_file(tmp_path / "hashes.npy")
        assert [row.vector.tobytes().hex() for row in db.rows(range(8))] == 2 * [f"{one:016x}" for one in HASHES]
        assert [hits[0].id for hits in db.search_many(given, 1)] == [0, 1, 2, 3]
        assert [db.search(one, 1)[0].id for one in given] == [0, 1, 2, 3]
        assert db.search([0, 0, 0, 0, 0, 0, 0, 5], 1)[0].distance == 0
        assert dict(db.cluster(max_distance=1)) == dict(enumerate([0, 1, 2, 0] * 2))
        for wrong, message in (
            (1 << 64, "does not fit in the 64 bits"),
            ([0, 1] * 32, "np.packbits"),
            ([300] * 8, "300"),
        ):
            with pytest.raises(dshdb.InputError, match=message):
                db.search_many(wrong)


def test_a_search_among_ids_and_its_hits_as_json(folder):
    with dshdb.create(folder, length=8, packed=True) as db:
        db.add(["a", "b", "c"], [[0], [1], [3]], [{"tags": ["x"]}, None, None])
        (hit,) = db.search([3], ids={"a", "gone"})
        assert json.dumps(hit.to_dict()) == '{"id": "a", "score": -2.0, "distance": 2, "metadata": {"tags": ["x"]}}'
        hit.to_dict()["metadata"]["tags"].clear()
        assert hit.metadata == {"tags": ["x"]}
        assert [hit.id for hit in db.search([3], ids="b")] == ["b"]
        assert db.search([3], ids=[]) == []
        with pytest.raises(dshdb.InputError, match="ids are strings"):
            db.search([3], ids=[1])


def test_a_declared_field_can_be_filtered_on_before_any_row_has_it(folder):
    with dshdb.create(folder, length=2, metric="dot") as db:
        db.add([1], [[1, 1]])
        with pytest.raises(dshdb.UnknownFieldError, match="declare_fields"):
            db.count({"hidden": True})
        db.declare_fields("hidden")
        db.compact()
    with dshdb.open(folder, readonly=True) as db:
        db.declare_fields("hidden")
        assert db.search([1, 1], where={"hidden": True}) == []
        assert db.count({"$or": [{"hidden": False}, {"hidden": op.exists(False)}]}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["cosine", "tanimoto", "hamming"])
def test_after_warming_up_no_call_loads_a_kernel(folder, metric):
    code = """
import sys, numpy as np, dshdb
db = dshdb.create(sys.argv[1], length=128, metric=sys.argv[2])
db.warm_up()
from dshdb.jit.kernels import KERNELS
loaded = [one for one in KERNELS if one.entry]
random = np.random.default_rng(0)
rows = (random.random((50, 128)) < 0.5)[random.integers(50, size=9000)] ^ (random.random((9000, 128)) < 0.1)
db.add(range(9000), rows)
db.search(rows[0]), db.search_many(rows[:9], recall=1), db.search(rows[0], ids=[1, 2])
assert [one for one in KERNELS if one.entry] == loaded != []
"""
    python(code, folder, metric)


def test_a_small_database_of_codes_keeps_no_forest_and_scans_as_numpy_does(folder):
    codes = np.random.default_rng(0).integers(256, size=(20_003, 32), dtype=np.uint8)
    with dshdb.create(folder, length=256, packed=True) as db:
        db.add(range(len(codes)), codes)
        assert db.info()["bytes"]["total"] < 2 * codes.nbytes
        db.delete(range(0, len(codes), 5))
        for query in (*codes[-3:], np.zeros(32, np.uint8)):
            distances = np.where(np.arange(len(codes)) % 5, np.bitwise_count(codes ^ query).sum(1), 999)
            assert [hit.id for hit in db.search(query, 20)] == np.argsort(distances, kind="stable")[:20].tolist()


def test_a_long_chain_is_one_group_in_whatever_order_its_links_come():
    first = np.random.default_rng(0).permutation(50_000)
    leaders = connect(50_002, [Links(some, some + 1) for some in np.array_split(first, 7)])
    for _ in range(17):
        leaders = leaders[leaders]
    assert leaders.tolist() == [0] * 50_001 + [50_001]


@pytest.mark.parametrize(("ids", "filler"), [([5, 6, 7], -1), (["a", "b", "c"], None)])
def test_a_batch_has_arrays_of_ids_and_scores(folder, ids, filler):
    with dshdb.create(folder, length=1, metric="euclidean") as db:
        db.add(ids, [[0], [1], [9]])
        found = db.search_many([[0.75], [5], [9]], max_distance=1)
    assert found.ids.tolist() == [[ids[1], ids[0]], [filler, filler], [ids[2], filler]]
    np.testing.assert_equal(found.scores, [[-0.25, -0.75], [np.nan, np.nan], [0, np.nan]])
    assert found.counts.tolist() == [2, 0, 1]
