"""Restoring, and what readers and other tasks see meanwhile."""

import asyncio
import datetime
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import dshdb
from dshdb import op, shards
from dshdb.spectra import Library, fit
from tests.cli.test_commands import run  # noqa: F401
from tests.support import HAMMING, ROOT, contents, make_spectra, replicate

X, Y = HAMMING.sample(60, 64)


@pytest.fixture
def db(folder):
    with dshdb.create(folder, HAMMING, 64) as db:
        db.add(range(40), X[:40])
        db.backup(folder.with_name("backup"))
        db.delete(range(10))
        db.add(range(40, 60), X[40:])
        yield db


def test_open_readers_follow_a_restore(db, tmp_path):
    script = (
        "import dshdb, sys\ndb = dshdb.open(sys.argv[1], readonly=True)\nfor _ in sys.stdin: print(len(db), flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script, db.path], stdin=-1, stdout=-1, cwd=ROOT, bufsize=0) as reader:
        counts = []
        for step in (lambda: None, lambda: db.restore(tmp_path / "backup"), lambda: db.add(99, X[0])):
            step()
            reader.stdin.write(b"\n")
            counts.append(int(reader.stdout.readline()))
    assert counts == [50, 40, 41] and db.verify().ok and db.search(Y[3], 1)[0].id == 3


def test_a_damaged_or_foreign_backup_changes_nothing(db, tmp_path):
    before = contents(db)
    dshdb.create(tmp_path / "longer", HAMMING, 128).close()
    Library.create(tmp_path / "spectra").close()
    file = next((tmp_path / "backup").glob("gen-*/data.mdb"))
    file.write_bytes(file.read_bytes().replace(np.arange(5, 9).tobytes(), bytes(32)))
    for name, cause in (("backup", "is damaged"), ("longer", "length"), ("spectra", "library"), ("db", "outside")):
        with pytest.raises(dshdb.Error, match=cause):
            db.restore(tmp_path / name)
    assert contents(db) == before


@pytest.mark.parametrize("damage", ["gen-*/data.mdb", "CURRENT", "."])
def test_the_command_restores_a_database_that_cannot_be_opened(db, run, damage):
    db.close()
    shutil.rmtree(db.path) if damage == "." else next(db.path.glob(damage)).write_bytes(b"junk")
    run("restore db backup")
    with dshdb.open(db.path) as restored:
        assert len(restored) == 40 and restored.verify().ok and len(list(db.path.glob("gen-*"))) == 1
    os.mkdir("papers")
    shutil.copy("y.npy", "papers")
    assert "not a dshdb database" in run("restore papers backup", status=1)


def test_a_folder_that_was_swapped_is_not_served_any_more(db, tmp_path):
    db.search(Y[0])
    db.path.rename(tmp_path / "old")
    (tmp_path / "backup").rename(db.path)
    with pytest.raises(dshdb.StorageError, match="was replaced"):
        db.search(Y[0])


def test_shards_are_restored_together_and_never_mix_models(tmp_path):
    spectra = make_spectra(30)
    model = fit([*spectra, *map(replicate, spectra)])
    with shards.create_library([tmp_path / name for name in "ab"]) as library:
        library.add(spectra)
        library.backup(tmp_path / "backup")
        before = library.search(spectra[0])
        with Library.open(tmp_path / "a") as shard:
            shard.set_model(model)
        for call in (library.search, library.identify, lambda _: library.cluster()):
            with pytest.raises(dshdb.InputError, match="different models"):
                call(spectra[0])
        library.set_model(model)
        assert library.search(spectra[0]) != before and repr(library.model) == repr(model)
        with pytest.raises(dshdb.InputError, match="is a backup of the shard"):
            library.restore([tmp_path / "backup/shard-0000"] * 2)
        library.restore(sorted((tmp_path / "backup").iterdir(), reverse=True))
        assert library.search(spectra[0]) == before and library.verify().ok


def test_a_transaction_belongs_to_its_task(db):
    async def failing(opened, done):
        with pytest.raises(ZeroDivisionError), db.transaction():
            db.add(100, X[0])
            opened.set()
            await done.wait()
            assert 100 in db
            raise ZeroDivisionError

    async def main():
        opened, done = asyncio.Event(), asyncio.Event()
        task = asyncio.create_task(failing(opened, done))
        await opened.wait()
        try:
            assert 100 not in db
            with pytest.raises(dshdb.StateError, match="another task"):
                db.add(101, X[1])
        finally:
            done.set()
        await task
        db.add(101, X[1])

    async def add(id):
        db.add(id, X[2])

    asyncio.run(main())
    with db.transaction():  # one that is opened outside any task is the thread's
        asyncio.run(add(102))
    assert db.ids()[-2:] == [101, 102]


def test_times_of_several_zones_compare_as_instants(db):
    times = ["2026-01-01T12:00+05:00", "2026-01-01T08:00Z", "2026-01-01T03:30-05:00"]
    db.upsert([1, 2, 3], X[:3], [{"at": datetime.datetime.fromisoformat(time)} for time in times])
    assert db.ids({"at": op.lt(times[1])}) == [1] and db.ids({"at": op.gt(times[1])}) == [3]
    assert db.ids({"at": datetime.datetime(2026, 1, 1, 7, tzinfo=datetime.UTC)}) == [1]


def test_codes_as_integers_and_thresholds_that_cannot_be_met(folder):
    with dshdb.create(folder, length=64, packed=True) as db:
        db.add([7, 8], np.array([0xD1C4A3B2E0F19687, 1], np.uint64), [{"n": 1}] * 2)
        assert [(hit.id, hit.distance) for hit in db.search("d1c4a3b2e0f19687", 1)] == [(7, 0)]
        assert db.search(np.uint64(3), 1)[0].distance == 1
        for call in (lambda: db.pairs(4), lambda: db.search(np.uint64(1), min_score=0.8)):
            with pytest.raises(dshdb.InputError, match="max_distance"):
                call()
        with pytest.raises(dshdb.UnknownFieldError, match="copy each row's id"):
            db.search(np.uint64(1), where={"id": op.in_([7])})


FULL_DISK = """
import os, sys, numpy as np, dshdb
disk, outside = sys.argv[1:]
db = dshdb.open(outside)
kept = dshdb.create(f"{disk}/kept", length=64, packed=True)
with open(f"{disk}/filler", "wb", 0) as filler:
    filler.write(bytes(4 << 20))
    for free in (0, 8192):
        filler.truncate(filler.tell() - free)
        for call in (
            lambda: db.backup(f"{disk}/new"),
            lambda: dshdb.create(f"{disk}/new", length=64, packed=True),
            lambda: kept.add(range(3000), np.zeros((3000, 8), np.uint8)),
        ):
            try:
                call()
            except dshdb.StorageError as error:
                print("the disk is full" in str(error), sorted(os.listdir(disk)), len(kept))
"""


@pytest.mark.slow
def test_a_full_disk_is_an_error_that_leaves_nothing(db, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    inside = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs -o size=1m none "$0" && exec "$@"',
        disk,
    ]
    if not shutil.which("unshare") or subprocess.run([*inside, "true"], capture_output=True).returncode:
        pytest.skip("a small file system cannot be mounted")
    done = subprocess.run(
        [*inside, sys.executable, "-c", FULL_DISK, disk, db.path], capture_output=True, text=True, cwd=ROOT
    )
    assert done.stdout.splitlines() == ["True ['filler', 'kept'] 0"] * 6, (done.returncode, done.stderr)
