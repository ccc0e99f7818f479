import shutil
from collections import namedtuple

import numpy as np
import pytest
from scipy import sparse

import dshdb
from dshdb.storage.files import size_of
from tests.support import SPARSE, assert_hits, contents, scan

X, Y = SPARSE.sample(3000, 600)


def make(path, kind):
    return dshdb.create(path, SPARSE, 600, sparse=kind == "sparse")


@pytest.fixture(params=["dense", "sparse"])
def db(request, folder):
    with make(folder, request.param) as db:
        db.add(
            [f"r{row}" for row in range(2900)],
            X[:2900],
            [{"n": row, "b": b"\0"} if row % 5 else None for row in range(2900)],
        )
        db.add([f"r{row}" for row in range(2900, 3000)], X[2900:])
        db.delete([f"r{row}" for row in range(0, 3000, 2)])
        yield db


@pytest.mark.slow
def test_compaction_keeps_every_row_and_frees_what_info_said(db):
    before, facts = contents(db), db.info()
    db.compact()
    after = db.info()
    assert contents(db) == before
    assert (facts["deleted"], after["deleted"], len(after["segments"])) == (1500, 0, 1)
    assert after["bytes"]["total"] <= 0.6 * facts["bytes"]["total"]
    assert after["bytes"]["total"] == pytest.approx(facts["bytes"]["total"] - facts["reclaimable_bytes"], rel=0.3)
    db.compact()
    assert db.verify().ok


def test_compaction_checks_for_room_first(db, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(1000))
    with pytest.raises(OSError, match="needs room"):
        db.compact()
    assert [path.name for path in db.path.glob("gen-*")] == ["gen-000001"]


def test_a_backup_needs_room_for_deleted_rows_too(tmp_path, monkeypatch):
    with dshdb.create(tmp_path / "half", dshdb.Model.named("P1"), 2048) as db:
        db.add(range(10_000), db.model.sample(10_000, 2048)[0])
        db.delete(range(5000))
        db.backup(tmp_path / "first")
        free = 0.9 * size_of(tmp_path / "first")
        monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(free))
        with pytest.raises(OSError, match="needs room"):
            db.backup(tmp_path / "second")
    assert not (tmp_path / "second").exists()


@pytest.mark.slow
def test_a_backup_is_a_database_of_its_own(db, tmp_path):
    before = contents(db)
    db.backup(tmp_path / "copy")
    db.delete("r1")
    with dshdb.open(tmp_path / "copy") as copy:
        assert contents(copy) == before
        assert copy.verify().ok
        copy.add("more", X[0])
    with pytest.raises(FileExistsError):
        db.backup(tmp_path / "copy")
    with pytest.raises(dshdb.InputError, match="outside"):
        db.backup(db.path / "inside")


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.slow
def test_an_export_is_read_back_by_either_kind_and_by_numpy(db, tmp_path, kind):
    db.export(tmp_path / "all.npz")
    with make(tmp_path / "again", kind) as again:
        assert again.add_file(tmp_path / "all.npz") == 1500
        assert contents(again) == contents(db)
    plain = np.load(tmp_path / "all.npz")
    vectors = plain["vectors"] if "vectors" in plain else sparse.load_npz(tmp_path / "all.npz").toarray()
    assert np.array_equal(vectors, X[[int(id[1:]) for id in plain["ids"]]])


def test_an_empty_database_exports_and_compacts(folder, tmp_path):
    with make(folder, "sparse") as db:
        db.compact()
        db.export(tmp_path / "none.npz")
        assert db.add_file(tmp_path / "none.npz") == 0


def test_a_new_model_scores_the_old_rows_in_every_handle(db):
    refitted, rows = dshdb.Model.fit(X, Y), {f"r{row}": X[row] for row in range(1, 3000, 2)}
    with dshdb.open(db.path) as other:
        other.search(Y[1])
        db.set_model(refitted)
        assert other.model == refitted
        assert_hits(other.search(Y[1], recall=1), scan(refitted, rows, Y[1]))
    with pytest.raises(dshdb.InputError, match="2 stored symbols"):
        db.set_model(dshdb.Model.named("P1"))
