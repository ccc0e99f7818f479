import dataclasses
import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from dshdb import op, shards
from dshdb.spectra import Library, Spectrum, read, write
from dshdb.spectra.engine import cluster_join
from tests.support import make_spectra, replicate
from tools.bench.clusters import purity
from tools.cluster import local_cluster

COMPOUNDS = make_spectra(150)
SPECTRA = [replicate(spectrum, seed) for spectrum in COMPOUNDS for seed in range(4)]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with Library.create(tmp_path_factory.mktemp("joining")) as library:
        library.add(SPECTRA)
        yield library


def searched(library, least, **options):
    spectra = list(library.rows())
    results = library.search_many(spectra, min_score=least, recall=1, **options)
    return {
        (query.id, hit.id): (hit.score, hit.matched_peaks, hit.precursor_difference)
        for query, hits in zip(spectra, results, strict=True)
        for hit in hits
        if query.id < hit.id
    }


def assert_pairs(pairs, expected, values=3):
    found = sorted(pairs)
    assert len(expected) > 100
    assert [pair[:2] for pair in found] == sorted(expected)
    assert np.allclose(
        [pair[2:][:values] for pair in found], [expected[pair[:2]][:values] for pair in found], atol=1e-5
    )


@pytest.mark.parametrize("mode", ["identity", "open", "neutral-loss", "hybrid"])
@pytest.mark.parametrize(
    ("rank_by", "least"), [("likelihood", 8), ("cosine", 0.9), ("cosine", 0.3), ("entropy", 0.7), ("entropy", 0.15)]
)
def test_pairs_are_what_searches_find(library, mode, rank_by, least):
    options = {"mode": mode, "rank_by": rank_by}
    assert_pairs(library.pairs(least, recall=1, **options), searched(library, least, **options))


@pytest.mark.parametrize(
    "options", [{"any_ion_mode": True}, {"min_matched_peaks": 4}, {"precursor_tolerance": "0.6 Da", "mode": "identity"}]
)
def test_pairs_take_the_options_of_a_search(library, options):
    options = {"mode": "open", "rank_by": "cosine"} | options
    assert_pairs(library.pairs(0.2, **options), searched(library, 0.2, **options))


@pytest.mark.parametrize("mode", ["identity", "open", "hybrid"])
@pytest.mark.parametrize(
    "options", [{"rt_tolerance": 30}, {"match_charge": True}, {"rt_tolerance": 30, "match_charge": True}], ids=str
)
@pytest.mark.slow
def test_pairs_keep_to_times_and_charges_and_unknown_ones_match_any(folder, mode, options):
    random = np.random.default_rng(0)
    times = {one.id: (None, 0.0, 30.0, 30.5, 100.0)[random.integers(5)] for one in SPECTRA}
    charges = {one.id: (None, 1, 2)[random.integers(3)] for one in SPECTRA}

    def is_kept(a, b):
        near = None in (times[a], times[b]) or abs(times[a] - times[b]) <= options.get("rt_tolerance", np.inf)
        return near and ("match_charge" not in options or {charges[a], charges[b]} != {1, 2})

    with Library.create(folder) as library:
        for_time = {id: {} if time is None else {"retention_time": time} for id, time in times.items()}
        library.add(dataclasses.replace(one, charge=charges[one.id], metadata=for_time[one.id]) for one in SPECTRA)
        every = searched(library, 8, mode=mode)
        kept = {pair: values for pair, values in every.items() if is_kept(*pair)}
        assert len(kept) < len(every)
        assert kept.keys() == searched(library, 8, mode=mode, **options).keys()
        assert_pairs(library.pairs(8, recall=1, mode=mode, **options), kept)


@pytest.mark.parametrize("tolerance", ["0.01 Da", "20 ppm", "0.5 Da"])
def test_no_real_pair_is_lost(data, folder, tolerance):
    with Library.create(folder, tolerance) as library:
        library.add(one for one in itertools.islice(read(data / "massbank/queries.mgf.gz"), 2500) if one.precursor_mz)
        for mode, rank_by in itertools.product(["open", "hybrid"], ["cosine", "entropy"]):
            options = {"mode": mode, "rank_by": rank_by}
            assert_pairs(library.pairs(0.7, **options), searched(library, 0.7, **options), values=1)


@pytest.mark.slow
def test_many_copies_of_a_spectrum_do_not_fill_the_memory(folder):
    one = COMPOUNDS[0]
    with Library.create(folder) as library:
        library.add(Spectrum(one.mz, one.intensity, f"copy {number}", 500.0) for number in range(20_000))
        for options in ({}, {"mode": "open"}, {"mode": "open", "rank_by": "cosine"}):
            next(iter(library.pairs(0.9, **options)))
            tracemalloc.start()
            count = sum(1 for _ in itertools.islice(library.pairs(0.9, **options), 200_000))
            _, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            assert count == 200_000
            assert peak < 200e6  # all pairs would take 6 GB
        assert set(library.cluster().values()) == {0}


def test_linkage_agrees_with_scipy():
    from dshdb.spectra.engine.cluster_join import link

    distances = np.random.default_rng(0).random(60 * 59 // 2).astype(np.float32)
    for limit in (0.1, 0.35, 0.48):
        chain, parents = np.empty((2, 60), np.int64)
        link(-squareform(distances), np.ones(60), -limit, chain, parents)
        theirs = hierarchy.fcluster(hierarchy.linkage(distances, "average"), limit, "distance")
        assert np.array_equal(parents[:, None] == parents, theirs[:, None] == theirs)


def test_clusters_hold_replicates_in_any_order(library, folder, tmp_path):
    clusters = library.cluster(threads=1)
    clustered, wrong = purity(SPECTRA, [clusters[one.id] for one in SPECTRA])
    assert (clustered > 0.9, wrong) == (True, 0)
    with Library.create(folder) as other:
        for start in range(3):
            other.add(SPECTRA[::-1][start::3])
        assert other.cluster(threads=3) == clusters
    write(tmp_path / "unique.mgf", clusters.representatives())
    chosen = list(read(tmp_path / "unique.mgf"))
    assert [clusters[one.id] for one in chosen] == sorted(set(clusters.values()))
    table = clusters.to_pandas()
    assert list(table.representative) == [chosen[number].id for number in table.cluster]


def test_a_cluster_never_chains_precursors_ion_modes_or_charges(folder):
    one = COMPOUNDS[0]
    kinds = [(500.0, None, None), (500.0, 1, "positive"), (500.0, 2, "positive"), (500.0, 1, "negative")]
    kinds += [(600 + 0.008 * step, 1, "positive") for step in range(4)]
    with Library.create(folder) as library:
        library.add(Spectrum(one.mz, one.intensity, str(at), *kind) for at, kind in enumerate(kinds))
        numbers = list(library.cluster().values())
    assert len(set(numbers[1:4])) == 3
    assert numbers[0] in numbers[1:4]
    assert 1 < max(map(numbers.count, numbers[4:])) < 3


def test_a_crowded_precursor_is_clustered_in_passes(folder, monkeypatch):
    crowd = [
        Spectrum(one.mz, one.intensity, f"{at % 4}{one.id}", 500.0, metadata=one.metadata)
        for at, one in enumerate(SPECTRA)
    ]
    monkeypatch.setattr(cluster_join, "_LARGEST_GROUP", 100)
    with Library.create(folder) as library:
        library.add(crowd)
        clusters = library.cluster()
    clustered, wrong = purity(crowd, [clusters[one.id] for one in crowd])
    assert (clustered > 0.8, wrong) == (True, 0)


def test_shards_join_as_one_library_does(library, tmp_path):
    options = {"mode": "hybrid", "rank_by": "cosine", "where": {"batch": op.lt(2)}}
    with local_cluster(2) as client:
        for name, runner in (("here", None), ("there", client)):
            with shards.create_library([tmp_path / name / shard for shard in "abc"], client=runner) as many:
                many.add(SPECTRA)
                assert sorted(many.pairs(0.5, **options)) == sorted(library.pairs(0.5, **options)) != []
                assert many.cluster() == library.cluster()
                assert many.network().edges == library.network().edges != []
