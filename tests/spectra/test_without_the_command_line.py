"""What the commands do with plain files, parent folders and plots, Python does too."""

import dataclasses
import tomllib

import pytest

import dshdb
from dshdb import op, shards, spectra
from dshdb.spectra import Library
from tests.support import ROOT, make_spectra, replicate

STORED = make_spectra(60)
COPIES = [dataclasses.replace(replicate(one), id=f"copy of {one.id}") for one in STORED[:20]]


@pytest.fixture
def library(folder):
    with Library.create(folder) as made:
        made.add(STORED + COPIES)
        yield made


def test_plain_spectra_cluster_and_network_as_those_of_a_library(library):
    found = spectra.cluster(iter(STORED + COPIES), 5)
    assert found == library.cluster(5)
    assert sum(found[one.id] == found[copy.id] for one, copy in zip(STORED, COPIES, strict=False)) >= 15
    edges = spectra.network(STORED + COPIES, 0.5, min_matched_peaks=2).edges
    assert len(edges) >= 15
    assert edges == library.network(0.5, min_matched_peaks=2).edges


def test_shards_open_by_their_parent_folder(tmp_path):
    with shards.create_library([tmp_path / "all" / name for name in "ab"]) as made:
        made.add(STORED)
    with shards.open_library(tmp_path / "all") as opened:
        assert opened.ids() == sorted(one.id for one in STORED)
    with pytest.raises(dshdb.InputError, match="their parent"):
        shards.open_library(tmp_path)


def test_a_plot_shows_the_best_hit_or_the_chosen_one(library, tmp_path):
    query = dataclasses.replace(STORED[30], id="the query")
    for hit, shown in ((None, STORED[30].id), (STORED[41].id, STORED[41].id)):
        library.plot(query, str(tmp_path / "mirror.svg"), hit=hit)
        assert f"library: {shown}," in (tmp_path / "mirror.svg").read_text()
    with pytest.raises(dshdb.InputError, match="has no hit"):
        library.plot(dataclasses.replace(query, precursor_mz=5000), tmp_path / "none.svg")
    assert not (tmp_path / "none.svg").exists()


def test_a_wrong_option_is_named(library):
    with pytest.raises(TypeError, match=r"no option 'rankby'.*rank_by"):
        library.search(STORED[0], rankby="cosine")
    with pytest.raises(TypeError, match="pairs has no option 'one_per'"):
        library.pairs(5, one_per="name")


def test_a_filter_does_not_outlast_its_search(library):
    where = {"precursor_mz": op.gt(1e4)}
    assert not library.search(STORED[0], where=where)
    assert library.search(STORED[0])
    where["precursor_mz"] = op.gt(0)
    assert library.search(STORED[0], where=where)


def test_the_version_is_the_project_s():
    assert dshdb.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
