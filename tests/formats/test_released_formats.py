"""Databases that released versions wrote must open whole, for good. Never make an archive here again."""

import io
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import dshdb
from dshdb import op
from dshdb.spectra import Library, read
from tests.formats import freeze_shards
from tests.formats.freeze import KINDS, observe_history, observed, open_kind
from tests.spectra.test_identifying import QUERIES, STORED
from tests.support import ROOT, forced

ARCHIVES = sorted(Path(__file__).parent.glob("format-*.zip"))


def test_the_format_of_every_release_is_frozen():
    newest = int(dshdb.__version__.split(".")[0])
    assert [archive.name for archive in ARCHIVES] == [f"format-{version}.zip" for version in range(1, newest + 1)]


@pytest.mark.parametrize(
    ("kind", "version"),
    [(kind, version) for kind, first in KINDS.items() for version in range(first, len(ARCHIVES) + 1)],
)
@pytest.mark.slow
def test_rows_and_hits_are_as_they_were_written(tmp_path, kind, version):
    zipfile.ZipFile(ARCHIVES[version - 1]).extractall(tmp_path)
    expected = json.loads((tmp_path / f"{kind}.json").read_text())

    def check(db):
        found = observed(db, expected["queries"])
        assert (found["rows"], found["hits"]) == (expected["rows"], expected["hits"])
        assert found["scores"] == pytest.approx(expected["scores"], abs=1e-5)
        assert db.verify().ok

    with open_kind(tmp_path / kind, kind, readonly=True) as db:
        segments = db.info()["segments"]
        assert [(bool(segment["index"]), bool(segment["deleted"])) for segment in segments] == [
            (True, True),
            (False, True),
        ]
        assert list(db.path.glob("*/*.block"))
    with open_kind(tmp_path / kind, kind) as db:
        check(db)
        with forced(db, {"dense": "forest", "codes": "cells", "floats": "cells"}.get(kind, "lists")):
            assert observed(db, expected["queries"], 0.999)["hits"][0][0] == expected["hits"][0][0]
        db.compact(rebuild=True)
        check(db)


@pytest.mark.parametrize("archive", ARCHIVES[1:], ids=lambda archive: archive.stem)
def test_corrections_and_a_calibration_stay(tmp_path, archive):
    zipfile.ZipFile(archive).extractall(tmp_path)
    with open_kind(tmp_path / "curated", "spectra") as library:
        summary = library.sync(STORED, "public")
        assert (summary.added, summary.replaced, summary.removed) == (0, 0, 0)
        assert library.ids({"name": "corrected", "lab": op.exists(False)}) == [STORED[0].id]
        expected = json.loads((tmp_path / "curated.json").read_text())
        assert [one.probability for one in library.identify(QUERIES)] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("archive", ARCHIVES[3:], ids=lambda archive: archive.stem)
def test_the_log_the_versions_and_the_words_stay(tmp_path, archive):
    zipfile.ZipFile(archive).extractall(tmp_path)
    assert observe_history(tmp_path / "history") == json.loads((tmp_path / "history.json").read_text())
    with dshdb.open(tmp_path / "history") as db:
        assert db.verify().ok


@pytest.mark.parametrize("archive", ARCHIVES[2:], ids=lambda archive: archive.stem)
def test_an_archive_still_knows_its_run(tmp_path, archive):
    zipfile.ZipFile(archive).extractall(tmp_path)
    with open_kind(tmp_path / "archive", "spectra") as archive:
        assert archive.add_runs(tmp_path / "run.mzML").reasons == {"already there": 60}
        assert archive.count({"file": "run.mzML"}) == len(archive) == 60


@pytest.fixture(params=range(1, len(ARCHIVES) + 1))
def frozen_shards(request, tmp_path):
    zipfile.ZipFile(Path(__file__).with_name(f"shards-{request.param}.zip")).extractall(tmp_path)
    return json.loads((tmp_path / "expected.json").read_text())


def test_shards_open_whole_and_keep_their_routing(tmp_path, frozen_shards):
    with dshdb.shards.open(tmp_path / "vectors") as db:
        assert freeze_shards.describe_vectors(db) == frozen_shards["vectors"] and db.verify().ok
    with dshdb.shards.open_library(tmp_path / "spectra") as library:
        assert freeze_shards.describe_spectra(library) == frozen_shards["spectra"] and library.verify().ok
        assert library.search(library.get("A1"), mode="open")[0].entropy == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:.*no precursor")
def test_the_files_that_a_release_stored_add_nothing(tmp_path, frozen_shards):
    with dshdb.shards.open_library(tmp_path / "spectra") as library:
        added = {name: library.add(read(tmp_path / "files" / name)).added for name in frozen_shards["ids"]}
    assert len(added) > 5 and {name for name, count in added.items() if count} == set()


def test_each_file_format_gives_the_ids_that_it_gave(tmp_path):
    zipfile.ZipFile(Path(__file__).with_name(f"shards-{len(ARCHIVES)}.zip")).extractall(tmp_path)
    ids = {file.name: [spectrum.id for spectrum in read(file)] for file in (tmp_path / "files").iterdir()}
    assert ids == json.loads((tmp_path / "expected.json").read_text())["ids"]


@pytest.mark.slow
@pytest.mark.parametrize("commit", ["f6e1ee38ebd9", "6fe6a7182e95", "dd4643e46bfa"])
def test_an_earlier_release_refuses_a_new_library_and_says_why(tmp_path, commit):
    archive = subprocess.run(["git", "archive", "--format=zip", commit, "dshdb"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("git does not have that release")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(tmp_path)
    Library.create(tmp_path / "lib").close()
    code = "import dshdb.spectra; dshdb.spectra.Library.open('lib')"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert re.search("format.* 4.*upgrade dshdb", done.stderr.splitlines()[-1])
