import math
import warnings

import numpy as np
import pytest

import dshdb
from dshdb import shards
from dshdb.spectra import Library, SpectralModel, Spectrum, fit
from dshdb.spectra.engine.model import parameters_of
from tools.bench import ei as bench

pytestmark = pytest.mark.filterwarnings("error")


def measure(number, seed, start=35):
    """A compound's spectrum, scanned from `start`."""
    own, random = np.random.default_rng(number), np.random.default_rng([number, seed])
    mz = np.unique(own.integers(40, 150 + number, 40))
    intensity = own.lognormal(0, 1.5, len(mz)) * np.where(mz < 86, 20, 1) * random.lognormal(0, 0.1, len(mz))
    fields = {"inchikey": f"{number:014d}-X", "lab": seed, "retention_index": 1000.0 + 10 * number + seed}
    kept = mz >= start
    return Spectrum(
        mz[kept] + random.uniform(-0.2, 0.4, kept.sum()), intensity[kept], f"{number}.{seed}", metadata=fields
    )


STORED = [measure(number, seed) for number in range(80) for seed in (1, 2)]


@pytest.fixture(params=["folder", "shards"])
def library(request, tmp_path):
    folders = tmp_path / "x" if request.param == "folder" else [tmp_path / name for name in "xy"]
    with (Library.create if request.param == "folder" else shards.create_library)(folders, ionization="EI") as library:
        assert library.add(STORED).without_precursor == 0
        yield library


def weigh(spectrum, weights):
    sums = np.bincount((spectrum.mz + 0.35).astype(int), spectrum.intensity, 300)
    sums[sums < 0.005 * max(sums[86:].max(), 0.02 * sums.max())] = 0
    vector = sums**weights.intensity_power * np.arange(300) ** weights.mass_power
    vector[:86] *= weights.low_mass
    return vector / np.linalg.norm(vector)


def test_hits_have_the_models_cosine_and_the_published_ones(library):
    query, weights = measure(7, 3, start=60), parameters_of(library.model).encoding.ei
    expected = sorted((-weigh(query, weights) @ weigh(one, weights), one.id) for one in STORED)[:5]
    hits = library.search(query, 5)
    assert [(-hit.score, hit.id) for hit in hits] == [(pytest.approx(score, abs=1e-5), id) for score, id in expected]
    for hit in hits:
        ours, theirs = bench.weigh([query, library.get(hit.id)])
        assert hit.weighted_cosine == pytest.approx(ours @ theirs)
        assert hit.reverse_cosine == pytest.approx(ours @ theirs / np.linalg.norm(ours[theirs > 0]))
        assert hit.ri_difference == 1073 - hit.metadata["retention_index"]
    assert library.search_many([query], 5).to_pandas()["reverse_cosine"].tolist() == [
        hit.reverse_cosine for hit in hits
    ]


def test_a_late_scan_start_and_a_stated_precursor_do_no_harm(library):
    queries = [measure(number, 3, start=85) for number in range(80)]
    queries = [Spectrum(one.mz, one.intensity, one.id, 90.0, 1) for one in queries]
    ours = [int(hits[0].id.partition(".")[0]) for hits in library.search_many(queries, 1)]
    published = (bench.weigh(queries) @ bench.weigh(STORED).T).argmax(1) // 2
    assert np.mean(ours == np.arange(80)) >= max(0.95, np.mean(published == np.arange(80)))


def test_retention_indices_are_a_window_that_unknown_ones_pass(library):
    query = measure(7, 0)
    library.update("50.1", unset=["retention_index"])
    assert {hit.id for hit in library.search(query, 99, ri_tolerance=9)} == {"6.1", "6.2", "7.1", "7.2", "50.1"}
    assert len(library.search(Spectrum(query.mz, query.intensity), 99, ri_tolerance=9)) == 99
    with pytest.raises(dshdb.InputError, match="not both"):
        library.search(query, ri_tolerance=9, rt_tolerance=9)


def test_pairs_and_clusters_need_no_precursor(library):
    assert sorted(pair[:2] for pair in library.pairs(0.95)) == sorted((f"{n}.1", f"{n}.2") for n in range(80))
    assert list(library.pairs(0.95, ri_tolerance=0.5)) == []
    found = library.cluster()
    assert len(set(found.values())) == 80 and all(found[f"{n}.1"] == found[f"{n}.2"] for n in range(80))


def test_identify_says_that_it_has_no_probabilities(library):
    for call in (library.identify, library.annotate, lambda _: library.calibrate()):
        with pytest.raises(dshdb.InputError, match="no probabilities for EI"):
            call(STORED)


def test_a_fitted_model_is_saved_and_makes_an_ei_library(folder, tmp_path):
    fit(STORED, across="lab", ionization="EI").save(tmp_path / "model.json")
    model = SpectralModel.load(tmp_path / "model.json")
    with Library.create(folder) as library:
        library.add(STORED)
        with warnings.catch_warnings(action="ignore"):
            assert library.search(STORED[0])[0].weighted_cosine is None
        library.set_model(model)
        assert (library.info()["format"], library.model.ionization) == (4, "EI")
        assert math.isclose(library.search(STORED[0])[0].weighted_cosine, 1) and library.verify().ok
    with Library.create(tmp_path / "new", ionization="EI") as library:
        assert library.info()["format"] == 4
    with pytest.raises(dshdb.InputError, match="takes no tolerance"):
        Library.create(tmp_path / "other", "0.5 Da", ionization="EI")


def test_real_queries_come_first_as_often_as_by_the_weighted_cosine(data, folder):
    stored, queries = (bench.data.spectra(f"ei/{name}.msp.gz") for name in ("library", "queries"))
    with Library.create(folder, ionization="EI") as library:
        library.add(stored)
        total, ours, theirs = bench.count_right(library, stored, queries)
    assert total == 220 and theirs == 179 and ours >= theirs
