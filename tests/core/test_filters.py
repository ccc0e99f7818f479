from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pytest

import dshdb
from dshdb import op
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
        (op.ne(1), [1, 9, 10]), (op.ne("b"), [2, 7]), (op.gt(1), [1, 9]), (op.gte(1) & op.lt(2.5), [0, 2, 7]),
        (op.lte("b"), [2, 3]), (op.in_([2.5, "b", False]), [1, 3, 5]), (op.in_([]), []), (b"b", [11]),
        (op.ne(None), [0, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11]), (op.nin([1, "b", True]), [1, 2, 5, 8, 9, 10, 11]),
        (op.exists(False), [12]), (op.exists(True), list(range(12))), (op.contains("B"), [3]),
        (op.contains(1), [2, 7]),
    ],
)  # fmt: skip
def test_only_rows_with_that_type_of_value_match(db, test, expected):
    assert sorted({hit.id % 13 for hit in db.search(Y[0], 1000, where={"v": test})}) == expected


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"V": 1}, "did you mean 'v'"),
        (dshdb.parse_filter({"v": {"$like": 1}}), "no operator"),
        ({"v": [1]}, r"op\.in_"),
        ({"v": op.in_("ab")}, "list"),
        (dshdb.parse_filter({"v": {}}), "operators"),
        ({"$not": {"V": 1}}, "did you mean 'v'"),
        ({"$not": {}}, "not empty"),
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
        few = db.explain(Y[0], 5, where={"n": op.gte(19_990) & op.lt(36_005), "half": 1})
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


@pytest.fixture(params=[1, 50], ids=["derived columns", "stored columns"])
def find(request, folder):
    """Stores rows, and returns the places of those that a filter passes."""
    with dshdb.create(folder, HAMMING, 256) as db:

        def store(rows):
            db.add(range(len(rows) * request.param), X[: len(rows) * request.param], rows * request.param)
            return lambda where: sorted({id % len(rows) for id in db.ids(where)})

        store.db = db
        yield store


@pytest.mark.parametrize("value", [{"$ne": ""}, {"$exists": True}, {}, ["a", "b"]])
def test_a_value_from_a_request_is_never_an_operator(find, value):
    find([{"tenant": "a"}, {"tenant": "b"}])
    before = len(find.db)
    for where in (
        {"tenant": value},
        {"tenant": op.eq(value)},
        {"$or": [{"tenant": value}]},
        {"$not": {"tenant": value}},
    ):
        with pytest.raises(dshdb.InputError, match="tenant"):
            find.db.delete(where=where)
    assert len(find.db) == before


def test_the_error_for_the_old_form_gives_the_upgrade(find):
    where = {"$or": [{"n": {"$gt": 1, "$lt": 3}}, {"$not": {"n": {"$gte": 1}}}]}
    passing = find([{"n": n} for n in range(5)])
    with pytest.raises(dshdb.InputError, match=r"where=dshdb\.parse_filter"):
        passing(where)
    assert passing(dshdb.parse_filter(where)) == [0, 2]
    with pytest.raises(TypeError, match="&"):
        passing({"n": op.gt(1) and op.lt(3)})


def test_a_dotted_name_reaches_into_dicts(find):
    passing = find(
        [
            {"src": {"keep": True, "lang": "en", "at": {"n": 5}}},
            {"src": {"lang": "en"}, "src.lang": "de"},
            {"src": [{"lang": "fr"}, {"lang": "en"}]},
            {"src": "text"},
            {"src.at": {"n": 7}},
        ]
    )
    assert passing({"src.keep": op.exists(False)}) == [1, 2, 3, 4]
    assert (passing({"src.lang": "en"}), passing({"src.lang": "de"})) == ([0, 2], [1])
    assert passing({"src.at.n": op.gte(5)}) == [0, 4]
    with pytest.raises(dshdb.UnknownFieldError):
        passing({"scr.lang": "en"})
    find.db.update([0, 1], unset=["src.lang", "src.at.n"])
    assert [find.db.get(id).metadata for id in (0, 1)] == [{"src": {"keep": True, "at": {}}}, {"src": {}}]


@pytest.mark.parametrize("kind", [Decimal, str])
def test_decimals_are_ordered_as_numbers(find, kind):
    long = "50.000000000000000000000001"
    passing = find([{"price": kind(text)} for text in ("9.50", "25", "100", "1E+3", long)] + [{"price": "n/a"}])
    for bound in (50, 50.0, Decimal(50), "50"):
        assert (passing({"price": op.lte(bound)}), passing({"price": op.gt(bound)})) == ([0, 1], [2, 3, 4])
    assert passing({"price": op.gte(Decimal(long))}) == [2, 3, 4]
    assert passing({"price": Decimal("9.50")}) == [0]
    assert passing({"price": 25}) == [1] * (kind is Decimal)


def test_times_are_ordered_as_times(find):
    day, nine = date(2026, 3, 1), datetime(2026, 3, 1, 9)
    passing = find([{"at": at} for at in (day, "2026-03-01 12:00:00", nine, "2026-02-28T23:59:59.5", "unknown")])
    assert passing({"at": op.gte(datetime(2026, 3, 1))}) == passing({"at": op.gte("2026-03")}) == [0, 1, 2]
    assert (passing({"at": op.gt(nine)}), passing({"at": op.lt(day)})) == ([1], [3])
    assert passing({"at": datetime(2026, 3, 1, 12)}) == [1]
    assert passing({"at": op.starts_with("2026-02")}) == [3]


def test_a_time_without_a_zone_is_not_ordered_against_one_with_a_zone(find):
    passing = find([{"at": "2026-03-01T00:30:00+02:00"}, {"at": "2026-03-01T09:00:00"}])
    assert passing({"at": op.gte(date(2026, 3, 1))}) == [0, 1]
    with pytest.raises(dshdb.InputError, match="time zone"):
        passing({"at": op.lt("2026-03-01T00:00:00Z")})
    find.db.delete(where={"at": "2026-03-01 09:00"})
    assert passing({"at": op.lt("2026-03-01T00:00:00Z")}) == [0]


def test_members_match_exactly(find):
    passing = find([{"roles": ["Admin"]}, {"roles": ["admin", "x"]}, {"roles": ["administrator"]}])
    assert passing({"roles": op.contains("admin")}) == passing({"roles": "admin"}) == [1]


@pytest.mark.parametrize("bound", ["2024-4-1", "04/01/2024"])
def test_a_date_that_is_not_iso_is_not_compared_as_text(folder, bound):
    with dshdb.create(folder, length=2, metric="dot") as db:
        db.add([0, 1], [[0, 1]] * 2, [{"date": "2024-03-05", "shelf": "9/b"}, {"date": "2024-11-05", "shelf": "0/a"}])
        with pytest.raises(dshdb.InputError, match="ISO 8601"):
            db.count({"date": op.gte(bound)})
        assert db.ids({"shelf": op.gte(bound)}) == [0]


@pytest.mark.parametrize("bound", [1_700_000_000.5, 2024, "yesterday", "20240401"])
def test_a_field_of_times_is_not_ordered_by_anything_else(folder, bound):
    with dshdb.create(folder, length=2, metric="dot") as db:
        db.add([0, 1], [[0, 1]] * 2, [{"date": "2024-03-05", "mixed": "2024-03-05"}, {"date": None}])
        db.add([2, 3], [[0, 1]] * 2, [{"mixed": 3e9}, {"mixed": "zero"}])
        for where in ({"date": op.gte(bound)}, {"$not": {"date": op.lt(bound)}}):
            with pytest.raises(dshdb.InputError, match="ISO 8601"):
                db.search([0, 1], where=where)
        assert db.ids({"mixed": op.gte(bound)}) == [3 if bound == "yesterday" else 2]
