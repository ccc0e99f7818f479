"""Programs written against a release import from its paths, and load the objects that they pickled."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest

import dshdb
import dshdb.shards
import dshdb.spectra
from dshdb.base import errors
from tests.formats import pickles
from tests.support import python

# What the public calls of release 1 return or raise, and where it had them.
PATHS = {
    "dshdb.errors": "Error InputError MissingIdError StateError StorageError NotFoundError ExistsError BusyError "
    "CorruptionError MissingExtraError",
    "dshdb.results": "Hit Hits Results",
    "dshdb.database": "Database Row create open",
    "dshdb.collection": "OtherKindError",
    "dshdb.filters": "UnknownFieldError",
    "dshdb.evaluation": "Evaluation Explanation",
    "dshdb.planning": "Plan plan",
    "dshdb.verification": "Verification",
    "dshdb.vectors": "SparseVector",
    "dshdb.theory.model": "Model",
    "dshdb.theory.tree": "Tree",
    "dshdb.theory.exponents": "Exponents",
    "dshdb.spectra.importing": "Summary",
    "dshdb.spectra.formats.reading": "Reading",
    "dshdb.spectra.hit": "SpectrumHit",
    "dshdb.shards.collection": "ShardError",
}
PUBLIC = {name: getattr(home, name) for home in (dshdb.shards, dshdb.spectra, dshdb) for name in home.__all__}


@pytest.mark.parametrize("path", PATHS)
def test_old_paths_give_the_public_objects(path):
    for name in PATHS[path].split():
        assert getattr(importlib.import_module(path), name) is PUBLIC[name]


def test_an_old_path_works_as_a_programs_first_import():
    python("import dshdb.errors; from dshdb.results import Hit; from dshdb import database; dshdb.errors.StateError")


def test_every_error_is_public():
    assert set(dict(inspect.getmembers(errors, inspect.isclass))) <= PUBLIC.keys()


def rounded(value):
    """The last digits of a solver's result depend on the processor."""
    if dataclasses.is_dataclass(value):
        value = dataclasses.astuple(value)
    if isinstance(value, tuple | list):
        return list(map(rounded, value))
    return f"{value:.5g}" if isinstance(value, float) else value


@pytest.mark.parametrize("release", ["1.0", "2.0"])
def test_objects_that_a_release_pickled_load(tmp_path, release):
    old, new = pickles.load(Path(__file__).with_name(f"pickled-by-{release}.txt")), pickles.objects()
    assert {name: type(old[name]) for name in new} == {name: type(value) for name, value in new.items()}
    for name in ("model", "summary", "hits", "results", "spectrum", "verification"):
        assert old[name] == new[name], name
    for name in ("plan", "tree", "exponents"):
        assert rounded(old[name]) == rounded(new[name]), name
    for name in ("spectral hits", "spectral model", "unknown field", "missing id", "sparse row"):
        assert str(old[name]) == str(new[name]), name
    assert np.array_equal(old["row"].vector, new["row"].vector)
    assert old["spectral results"].to_pandas()["query_id"].tolist() == ["s00000", "s00001"]
    for name, objects in (("old", old), ("new", new)):
        objects["spectral model"].save(tmp_path / name)
    assert (tmp_path / "old").read_text() == (tmp_path / "new").read_text()


def test_the_results_that_release_2_brought_load_from_its_pickles(tmp_path, brief_training):
    old, new = pickles.load(Path(__file__).with_name("pickled-by-2.0.txt")), pickles.objects_of_release_2()
    assert {name: type(old[name]) for name in new} == {name: type(value) for name, value in new.items()}
    for name in ("clusters", "read spectrum", "corrected spectrum", "fields", "hamming hits"):
        assert old[name] == new[name], name
    assert old["network"].edges == new["network"].edges and old["clusters"].representatives()
    assert str(old["too many removals"]) == str(new["too many removals"]) and old["calibration"].queries
    found, first = old["identifications"], old["identification"]
    assert [one.hit.id for one in found] == ["s00000", "s00001", "s00002"]
    assert first.match_probability == found[0].match_probability == first.probability > 0.5
    assert len(found.accepted(0.5, level="match").to_pandas()) == 3
    found.report(tmp_path / "report.html")
