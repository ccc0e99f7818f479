"""Locks that cannot work are refused, copies keep secrets, and a search reports damage."""

import os
import shutil
import stat
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import dshdb
from dshdb import op, shards
from dshdb.spectra import Library, read, write
from tests.support import ROOT, make_spectra, python

X = np.random.default_rng(0).normal(size=(3000, 48)).astype(np.float32)
SPECTRA = make_spectra(40)


def create(folder, rows=X):
    db = dshdb.create(folder, length=48, metric="dot")
    db.add(range(len(rows)), rows, [{"n": n, "secret": f"SECRET-{n:05d}"} for n in range(len(rows))])
    return db


def holds(folder, text):
    return any(text in path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != "lock.mdb")


def unshared(flags, script, *arguments):
    if not shutil.which("unshare") or subprocess.run(["unshare", flags, "true"], capture_output=True).returncode:
        pytest.skip("unshare is not allowed here")
    return ["unshare", flags, "sh", "-c", script, sys.executable, *map(str, arguments)]


@pytest.mark.slow
def test_a_read_only_mount_needs_immutable(folder, tmp_path):
    code = (
        "import dshdb, sys; print(len(dshdb.open(sys.argv[1], immutable=True))); dshdb.open(sys.argv[2], readonly=True)"
    )
    script = 'for at in "$2" "$3"; do mkdir "$at"; mount --bind -o ro "$1" "$at" || exit; done; "$0" -c "$4" "$2" "$3"'
    with create(folder):
        command = unshared("-rm", script, folder, tmp_path / "a", tmp_path / "b", code)
        done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "3000\n" and "StorageError" in done.stderr and "immutable=True" in done.stderr


@pytest.mark.slow
def test_two_containers_with_one_process_id_are_told_the_cause(folder):
    create(folder).close()
    code = "import dshdb, sys; db = dshdb.open(sys.argv[1]); print(len(db), flush=True); sys.stdin.read()"
    command = unshared("-rpf", 'exec "$0" -c "$2" "$1"', folder, code)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT) as first:
        assert first.stdout.readline() == b"3000\n"
        second = subprocess.run(command, input="", capture_output=True, text=True, cwd=ROOT)
    assert "PID namespace" in second.stderr


@pytest.mark.slow
def test_a_second_machine_is_refused_while_the_first_has_the_folder_open(folder):
    code = (
        "import dshdb, sys; from dshdb.storage import lock as machines; machines._identify = lambda: b'other\\nbox\\n';"
        "print(len(dshdb.open(sys.argv[1], immutable=len(sys.argv) > 2)))"
    )
    with create(folder):
        assert "is open on another machine" in python(code, folder, check=False).stderr
        assert python(code, folder, "immutable").stdout == "3000\n"
    assert python(code, folder).stdout == "3000\n"
    with dshdb.open(folder) as db:
        assert len(db) == 3000


def test_workers_on_several_machines_must_be_named(tmp_path):
    class Client:
        def scheduler_info(self, n_workers):
            return {"workers": {"a": {"host": "one"}, "b": {"host": "two"}}}

    with pytest.raises(dshdb.InputError, match="2 machines"):
        shards.create([tmp_path / "a"], length=8, client=Client())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/locks")
def test_reading_a_folder_keeps_the_locks_on_a_library_in_it(tmp_path):
    write(tmp_path / "run.mgf", SPECTRA)
    with Library.create(tmp_path / "lib") as library:
        (lock,) = tmp_path.glob("lib/*/lock.mdb")
        library.add(read(tmp_path))
        library.add_runs(tmp_path)
        with pytest.raises(dshdb.InputError, match="part of a database"):
            list(read(lock))
        with open("/proc/locks") as locks:
            assert f":{lock.stat().st_ino} " in locks.read()


def test_a_backup_has_no_deleted_row(folder, tmp_path):
    with create(folder) as db:
        db.add(5000, X[0] + 1)
        db.delete(7)
        db.backup(tmp_path / "copy")
    assert not holds(tmp_path / "copy", b"SECRET-00007") and not holds(tmp_path / "copy", X[7].tobytes())
    with dshdb.open(tmp_path / "copy") as copy:
        assert (len(copy), copy.get(8).metadata["secret"], copy.verify().ok) == (3000, "SECRET-00008", True)


def list_modes(folder):
    return {
        (path.is_dir(), stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) for path in (folder, *folder.rglob("*"))
    }


@pytest.mark.parametrize(("folders", "files"), [(0o700, 0o600), (0o770, 0o660)])
def test_new_files_and_copies_are_as_private_as_the_database(folder, tmp_path, folders, files):
    create(folder).close()
    group = 4321 if os.geteuid() == 0 else os.getegid()
    for path in (folder, *folder.rglob("*")):
        os.chown(path, -1, group)
        path.chmod(folders if path.is_dir() else files)
    with dshdb.open(folder) as db:
        db.add(range(5000, 7000), X[:2000])
        assert list_modes(folder) == {(True, folders, group), (False, files, group)}
        db.compact()
        db.backup(tmp_path / "copy")
        db.restore(tmp_path / "copy")
    assert list_modes(folder) == list_modes(tmp_path / "copy") == {(True, folders, group), (False, files, group)}


def test_the_backup_of_shards_in_a_private_folder_is_private(tmp_path):
    (tmp_path / "all").mkdir(0o700)
    with shards.create([tmp_path / "all/a", tmp_path / "all/b"], length=8) as db:
        db.backup(tmp_path / "copy")
    assert stat.S_IMODE((tmp_path / "copy").stat().st_mode) == 0o700


def test_a_shard_takes_only_its_own_backup(tmp_path):
    with shards.create([tmp_path / "a", tmp_path / "b"], length=48, metric="dot") as db:
        db.add(range(100), X[:100])
        db.backup([tmp_path / "a-copy", tmp_path / "b-copy"])
    with dshdb.open(tmp_path / "a") as shard, create(tmp_path / "whole", X[:5]) as whole:
        ids = shard.ids()
        for db in (shard, whole):
            with pytest.raises(dshdb.InputError, match="backup of the shard 1"):
                db.restore(tmp_path / "b-copy")
        (tmp_path / "b-copy/SHARD").unlink()
        with pytest.raises(dshdb.InputError, match="backup of no shard"):
            shard.restore(tmp_path / "b-copy")
        (tmp_path / "a-copy/SHARD").unlink()
        shard.restore(tmp_path / "a-copy")
        assert shard.ids() == ids


def test_compact_removes_the_pieces_of_a_dead_write_and_not_of_a_live_one(tmp_path, monkeypatch):
    monkeypatch.setattr("dshdb.spectra.spectrum._CHUNK_SPECTRA", 5)
    with shards.create_library([tmp_path / "a"]) as library:

        def compact_meanwhile():
            yield from SPECTRA[:30]
            for number in (0, 1):
                (tmp_path / f"a/INCOMING-dead-{number}").write_bytes(b"rows")
            library.compact()
            assert not list(tmp_path.glob("a/INCOMING-dead*")) and list(tmp_path.glob("a/INCOMING-*"))
            yield from SPECTRA[30:]

        assert library.add(compact_meanwhile()).added == 40


def test_compact_frees_the_names_of_fields_once_there_are_many(folder, monkeypatch):
    monkeypatch.setattr("dshdb.base.limits.FIELDS", 1000)
    with dshdb.create(folder, length=48, metric="dot") as db:
        db.declare_fields("tenant")
        db.add(0, X[0], {"kept": 1})
        for turn in range(3):
            db.add(1, X[1], {f"{turn} {n}": n for n in range(900)})
            db.delete(1)
            db.compact()
        assert db.info()["fields"] == ["kept", "tenant"]


def test_the_value_of_an_unset_field_is_in_no_file_and_no_copy(folder, tmp_path):
    def source(name):
        return [{"mz": [50, 60], "intensity": [1, 2], "id": "a", "patient": name, "more": {"who": name, "n": 1}}]

    with Library.create(folder) as library, Library.create(tmp_path / "other") as other:
        library.sync(source("Erika"), "clinic")
        library.update("a", set={"patient": "anonymous"})
        library.update("a", unset=["patient", "more.who"])
        assert (library.sync(source("Erika"), "clinic").skipped, library.add(source("Erika")).skipped) == (1, 1)
        assert ("a", "patient") in library.sync(source("Erika M."), "clinic").conflicts
        assert library.get("a").metadata == {"more": {"n": 1}, "origin": "clinic"}
        other.add(library)
        library.backup(tmp_path / "copy")
        library.compact()
    assert not holds(tmp_path, b"Erika")


@pytest.mark.parametrize("act", [Library.compact, lambda library: library.backup(library.path.with_name("copy"))])
def test_unset_values_that_release_3_kept_are_erased(tmp_path, act):
    zipfile.ZipFile(ROOT / "tests/formats/format-3.zip").extractall(tmp_path)
    kept = b"\xa3lab\x91"  # the history's entry for the unset field: a list of one value
    assert holds(tmp_path / "curated", kept)
    with Library.open(tmp_path / "curated") as library:
        rows = list(library.rows())
        act(library)
    written = tmp_path / ("curated" if act is Library.compact else "copy")
    assert not holds(written, kept)
    with Library.open(written) as library:
        assert (library.info()["format"], sorted(library.rows(), key=lambda one: one.id)) == (
            4,
            sorted(rows, key=lambda one: one.id),
        )
        assert library.count({"lab": op.exists(False)}) == 1


def flip(path, content, at):
    whole = bytearray(path.read_bytes())
    whole[whole.index(content) + at] ^= 0x40
    path.write_bytes(whole)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("is_batch", [False, True])
def test_a_search_reports_a_damaged_row(folder, monkeypatch, is_large, is_batch):
    create(folder).close()
    flip(next(folder.glob("*/*.block")), X[1500].tobytes(), 3)
    if is_large:
        monkeypatch.setattr("dshdb.storage.segment._CHECKED_AHEAD", 0)
    with dshdb.open(folder) as db:
        if is_large:
            assert [hit.id for hit in db.search(X[5], ids=[5])] == [5]
        for _ in range(2):
            with pytest.raises(dshdb.CorruptionError, match="checksum"):
                db.search_many(X[1500:1502]) if is_batch else db.search(X[1500])


def test_a_search_reports_a_damaged_hit_of_a_large_library(folder, monkeypatch):
    spectra = make_spectra(1500)
    with Library.create(folder) as library:
        library.add(spectra)
    flip(next(folder.glob("*/*.block")), spectra[700].intensity.tobytes(), 0)
    monkeypatch.setattr("dshdb.storage.segment._CHECKED_AHEAD", 0)
    with Library.open(folder) as library, pytest.raises(dshdb.CorruptionError, match="checksum"):
        library.search(spectra[700])


def test_a_search_reports_a_damaged_index_which_a_rebuild_repairs(folder):
    with create(folder) as db:
        reader, snapshot = db._table.read()
        with reader:
            codes = snapshot.segments[0].postings(reader, "codes.0000")[48:200].tobytes()
    del reader, snapshot
    flip(next(folder.glob("*/data.mdb")), codes, 5)
    with dshdb.open(folder) as db:
        with pytest.raises(dshdb.CorruptionError, match="rebuild"):
            db.search(X[0])
        db.compact(rebuild=True)
        assert db.search(X[0], 1)[0].id == (X @ X[0]).argmax()
