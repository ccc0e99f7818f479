"""Release 1 itself, taken from git, writes databases for this release, and reads them again afterwards."""

import io
import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from dshdb.spectra import read, write
from tests.formats import release_1
from tests.formats.release_1 import KINDS, described, opened
from tests.support import ROOT, effort, make_spectra, replicate

COMMIT = "f6e1ee38ebd9601ab40c3886db5c08d7fb3c171f"
# What this release reads better: a charge and an ion mode in the adduct, no time, a decoy, and records without ids.
DIALECTS = "".join(
    f"Name: {name}\nPrecursorMZ: 300.{number}\nPrecursor_type: [M-2H]2-\nRetentionTime: -1\nbatch: 1\n"
    f"Num Peaks: 2\n100 5\n{400 + number} 9\n\n"
    for number, name in enumerate(["one", "one", "DECOY_two"])
)


@pytest.fixture
def old(tmp_path):
    if not effort(False, True):
        pytest.skip("tools/soak runs it, since release 1 compiles for a minute")
    archive = subprocess.run(["git", "archive", "--format=zip", COMMIT, "dshdb"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("git does not have release 1")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release")

    def run(what, folder):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "release")}
        command = [sys.executable, release_1.__file__, what, folder]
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


@pytest.mark.filterwarnings("ignore:.*calibrat")
def test_its_databases_open_whole_and_it_never_misreads_ours(old, tmp_path):
    (folder := tmp_path / "written").mkdir()
    write(folder / "first.mgf", [replicate(one, seed) for one in make_spectra(200) for seed in range(2)])
    (folder / "second.msp").write_text(DIALECTS)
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
