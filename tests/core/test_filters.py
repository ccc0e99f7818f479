import numpy as np
import pytest

import dshdb
from tests.support import HAMMING, forced

VALUES = [1, 2.5, "1", "b", True, False, None, [1], {"a": 1}, 2**60 + 1, float("nan"), b"b"]
X, Y = HAMMING.sample(40_000, 256)


@pytest.fixture(scope="module", params=[1, 20], ids=["derived columns", "stored columns"])
def db(request, tmp_path_factory):
    rows = ([{"v": value} for value in VALUES] + [{}]) * request.param
    with dshdb.create(tmp_path_factory.mktemp("db"), HAMMING, 256) as db:
        db.add(range(len(rows)), X[: len(rows)], rows)
        yield db


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        (1, [0, 7]), (1.0, [0, 7]), ("1", [2]), (True, [4]), (None, [6]),
        (2**60, []), (2**60 + 1, [9]), (np.int8(1), [0, 7]),
        ({"$ne": 1}, [1, 9, 10]), ({"$ne": "b"}, [2, 7]), ({"$gt": 1}, [1, 9]), ({"$gte": 1, "$lt": 2.5}, [0, 7]),
        ({"$lte": "b"}, [2, 3]), ({"$in": [2.5, "b", False]}, [1, 3, 5]), ({"$in": []}, []), (b"b", [11]),
        ({"$ne": None}, [0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11]), ({"$nin": [1, "b", True]}, [1, 2, 5, 8, 9, 10, 11]),
        ({"$exists": False}, [12]), ({"$exists": True}, list(range(12))), ({"$contains": "B"}, [3]),
        ({"$contains": 1}, [2, 7]),
    ],
)  # fmt: skip
def test_only_rows_with_that_type_of_value_match(db, test, expected):
    assert sorted({hit.id % 13 for hit in db.search(Y[0], 1000, where={"v": test})}) == expected


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"V": 1}, "did you mean 'v'"),
        ({"v": {"$like": 1}}, "no operator"),
        ({"v": [1]}, r"\$in"),
        ({"v": {"$in": "ab"}}, "list"),
        ({"v": {}}, "operators"),
    ],
)
def test_a_wrong_filter_is_an_error(db, where, cause):
    with pytest.raises(dshdb.InputError, match=cause):
        db.search(Y[0], where=where)


def test_filters_apply_before_the_top_k_and_keep_the_recall(folder):
    rows = [{"half": n % 2, "n": n, "note": f"{n} " * 30} if n < 20_000 or n > 36_000 else None for n in range(len(X))]
    with dshdb.create(folder, HAMMING, 256) as db:
        db.add(range(len(X)), X, rows)
        with forced(db, "forest"):
            assert db.evaluate(Y[:6000:2], 1, where={"half": 0}).recall >= 0.987
        few = db.explain(Y[0], 5, where={"n": {"$gte": 19_990, "$lt": 36_005}, "half": 1})
        assert (few.route, few.scored, len(few.hits)) == ("scan", 7, 5)
        assert [hit.id for hit in db.search(Y[0], where={"note": "39999 " * 30})] == [39_999]
        assert (db.get(30_000).metadata, db.get(39_999).metadata["n"]) == ({}, 39_999)


def test_delete_by_filter_and_a_field_stays_known(folder):
    with dshdb.create(folder, HAMMING, 256) as db:
        db.add(range(6), X[:6], [{"old": True}] * 4 + [{}] * 2)
        assert (db.delete(where={"old": True}), db.delete(where={"old": True})) == (4, 0)
        db.compact()
        assert (db.ids(), db.search(Y[0], where={"old": True})) == ([4, 5], [])
        for arguments in ({}, {"where": {}}, {"ids": [4], "where": {"old": True}}):
            with pytest.raises(dshdb.InputError):
                db.delete(**arguments)
