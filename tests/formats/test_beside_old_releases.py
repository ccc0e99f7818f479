"""Releases 1 and 2 themselves, taken from git, write databases for this release, and read them again afterwards."""

import io
import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

import dshdb
from dshdb.spectra import Library, read, write
from tests.formats import release_1, release_2
from tests.formats.release_1 import KINDS, described, opened
from tests.support import ROOT, effort, make_spectra, replicate

COMMITS = {1: "f6e1ee38ebd9601ab40c3886db5c08d7fb3c171f", 2: "6fe6a7182e954530dd1f4b62c763382cdfef35b5"}
# What this release reads better: a charge and an ion mode in the adduct, no time, a decoy, and records without ids.
DIALECTS = "".join(
    f"Name: {name}\nPrecursorMZ: 300.{number}\nPrecursor_type: [M-2H]2-\nRetentionTime: -1\nbatch: 1\n"
    f"Num Peaks: 2\n100 5\n{400 + number} 9\n\n"
    for number, name in enumerate(["one", "one", "DECOY_two"])
)


@pytest.fixture
def old(tmp_path, release):
    if not effort(False, True):
        pytest.skip("tools/soak runs it, since an old release compiles for a minute")
    archive = subprocess.run(
        ["git", "archive", "--format=zip", COMMITS[release], "dshdb"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"git does not have release {release}")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release")

    def run(what, folder, program=release_1):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "release")}
        command = [sys.executable, program.__file__, what, folder]
        return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)

    return run


def stored_bytes(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.name != "lock.mdb"}


def use_what_needs_no_migration(folder, kind):
    with opened(folder, kind) as db:
        if "spectra" in kind:
            for file in (folder / "second.msp", folder / "first.mgf"):
                assert db.add(one for one in read(file) if one.metadata["batch"] != "2").added == 0
            assert db.identify(read(folder / "first.mgf"))[0].hit
            assert len(set(db.cluster().values())) < len(db)
            assert db.network(min_matched_peaks=3).edges
        else:
            assert db.count({"tags": {"$contains": 7}}) == db.update(7, set={"new": True}) == 1
        assert any(db.pairs(10))
        assert "batch" in db.fields()
        db.compact()


def migrate(folder, kind):
    with opened(folder, kind) as db:
        if "spectra" not in kind:
            return db.compact(rebuild=True)
        before = db.ids()
        db.reclean()
        summary = db.sync(read(folder / "second.msp"), "public")
        assert (summary.added, summary.removed, db.count({"origin": "public"}), db.ids()) == (0, 0, 3, before)
        assert db.count({"charge": -2, "ion_mode": "negative"}) == 3


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "written").mkdir()
    write(folder / "first.mgf", [replicate(one, seed) for one in make_spectra(200) for seed in range(2)])
    (folder / "second.msp").write_text(DIALECTS)
    return folder


@pytest.mark.parametrize("release", [1])
@pytest.mark.filterwarnings("ignore:.*calibrat")
def test_databases_of_release_1_open_whole_and_it_never_misreads_ours(old, folder, tmp_path):
    expected = old("write", folder)
    before = stored_bytes(folder)
    assert {kind: described(folder, kind) for kind in KINDS} == expected
    assert stored_bytes(folder) == before

    for kind in KINDS:
        use_what_needs_no_migration(folder, kind)
    unmigrated = {kind: described(folder, kind) for kind in KINDS}
    assert old("read", folder) == unmigrated

    folder = shutil.copytree(folder, tmp_path / "migrated")
    for kind in KINDS:
        migrate(folder, kind)
    for kind, outcome in old("read", folder).items():
        assert outcome == unmigrated[kind] if kind == "sparse" else "format" in outcome and "2" in outcome
        if "spectra" not in kind:
            assert described(folder, kind) == unmigrated[kind]
    with opened(folder, "dense") as db:
        assert "cells" in db.info()["segments"][0]["index"]


@pytest.mark.parametrize("release", [2])
@pytest.mark.filterwarnings("ignore:.*calibrat", "ignore:The probabilities")
def test_programs_and_databases_of_release_2_give_the_same_and_it_refuses_format_3(old, folder, tmp_path):
    inputs = shutil.copytree(folder, tmp_path / "ours")
    expected, curated = old("write", folder), old("write", folder, release_2)
    before = stored_bytes(folder)
    assert {kind: described(folder, kind) for kind in KINDS} == expected
    assert release_2.describe(folder) == curated
    assert stored_bytes(folder) == before
    release_2.write(inputs)
    assert release_2.describe(inputs) == curated == old("read", inputs, release_2)

    with Library.open(folder / "curated") as library:
        library.add_runs(folder / "second.msp")
        assert library.sync(read(folder / "first.mgf"), "public").added == 0
        (table := folder / "changes.csv").write_text("id,precursor_mz\ns00001.0,444.5\n")
        library.update_from(table)
    assert old("read", folder, release_2) == release_2.describe(folder) != curated

    for kind, make in {
        "dense": lambda path: dshdb.create(path, length=8, metric="cosine"),
        "sparse": lambda path: dshdb.create(path, length=8, metric="tanimoto", packed=True),
        "spectra": lambda path: Library.create(path, ionization="EI"),
    }.items():
        shutil.rmtree(folder / kind)
        make(folder / kind).close()
        refusal = old("read", folder)[kind]
        assert "format" in refusal and "3" in refusal
