"""Programs written against a release import from its paths, and load the objects that they pickled."""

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


def test_objects_that_release_1_pickled_load(tmp_path):
    old, new = pickles.load(Path(__file__).with_name("pickled-by-1.0.txt")), pickles.objects()
    assert {name: type(value) for name, value in old.items()} == {name: type(value) for name, value in new.items()}
    for name in ("model", "summary", "hits", "results", "spectrum", "plan", "tree", "exponents", "verification"):
        assert old[name] == new[name], name
    for name in ("spectral hits", "spectral model", "unknown field", "missing id", "sparse row"):
        assert str(old[name]) == str(new[name]), name
    assert np.array_equal(old["row"].vector, new["row"].vector)
    assert old["spectral results"].to_pandas()["query_id"].tolist() == ["s00000", "s00001"]
    for name, objects in (("old", old), ("new", new)):
        objects["spectral model"].save(tmp_path / name)
    assert (tmp_path / "old").read_text() == (tmp_path / "new").read_text()
