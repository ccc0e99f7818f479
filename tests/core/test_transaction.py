from concurrent.futures import ThreadPoolExecutor

import pytest

import dshdb
from tests.support import HAMMING, contents

X, Y = HAMMING.sample(200, 128)


@pytest.fixture
def db(folder, tiny):
    with dshdb.create(folder, HAMMING, 128, timeout=0.2) as db:
        db.add(range(20), X[:20])
        yield db


def elsewhere(work, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


def test_a_transaction_sees_its_own_writes_and_nobody_else_does(db):
    with db.transaction(), dshdb.open(db.path) as other:
        db.add(range(20, 200), X[20:], [{"new": True}] * 180)
        db.delete([0, 21])
        db.upsert(22, X[0])
        assert [db.search(Y[0], 1)[0].id, db.search(Y[30], 1, where={"new": True})[0].id, len(db)] == [22, 30, 198]
        assert db.info()["rows"] == 198
        assert len(other) == elsewhere(len, db) == 20
    assert elsewhere(len, db) == 198


@pytest.mark.parametrize("raised", [RuntimeError, KeyboardInterrupt, FileNotFoundError])
def test_an_exception_undoes_everything_and_passes_unchanged(db, raised):
    before = contents(db)
    with pytest.raises(raised) as caught, db.transaction():
        db.add(range(20, 200), X[20:], [{"new": True}] * 180)
        db.delete(range(10))
        raise raised
    assert type(caught.value) is raised
    assert contents(db) == before
    assert db.info()["fields"] == []
    db.add(20, X[20])


def test_a_failed_call_inside_a_transaction_changes_nothing(db, monkeypatch):
    monkeypatch.setattr("dshdb.vectors.codec.CHUNK_BYTES", 256)
    bad = X[100:110].copy()
    bad[-1, 0] = 2
    with db.transaction():
        db.add(20, X[20])
        with pytest.raises(dshdb.InputError, match="row 9"):
            db.upsert(range(10), bad)
    assert contents(db) == {row: (X[row].tolist(), {}) for row in range(21)}


def test_transactions_do_not_nest_and_other_writers_time_out(db, tmp_path):
    with db.transaction(), dshdb.open(db.path) as other:
        for forbidden in (
            db.transaction().__enter__,
            lambda: other.delete(0),
            db.compact,
            lambda: db.backup(tmp_path / "b"),
        ):
            with pytest.raises(dshdb.Error, match="nest|inside a transaction"):
                forbidden()
        with pytest.raises(TimeoutError, match="another writer"):
            elsewhere(db.delete, 0)
        db.delete(1)
    assert db.ids() == [0, *range(2, 20)]


def test_closing_inside_a_transaction_commits_nothing(db):
    with pytest.raises(dshdb.Error, match="closed"), db.transaction():
        db.delete(0)
        db.close()
    assert len(dshdb.open(db.path)) == 20
