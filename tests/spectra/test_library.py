import dataclasses

import numpy as np
import pytest

import dshdb
from dshdb import op
from dshdb.spectra import Library, SpectralModel, Spectrum, fit, read, write
from dshdb.spectra.engine.model import parameters_of
from dshdb.spectra.plot import matched_peaks
from tests.support import forced, make_spectra, replicate

SPECTRA = make_spectra(600)
QUERIES = [replicate(spectrum) for spectrum in SPECTRA[:60]]
MODES = ["identity", "open", "neutral-loss", "hybrid"]


@pytest.fixture
def library(folder):
    with Library.create(folder) as library:
        yield library


def titled(title, mz, **metadata):
    return Spectrum([mz], [1], title, 500, metadata={"title": title, **metadata})


def test_spectra_come_back_as_they_went_in(library):
    odd = Spectrum([300, 100, 100, 1e6], [0, 2, 3, 1], "odd", metadata={"Nested": {"a": [1]}})
    summary = library.add([*SPECTRA[:5], odd, Spectrum([], [], "empty", 100)])
    assert (summary.added, summary.without_precursor, summary.without_peaks) == (7, 1, 1)
    assert (library.get("odd"), library.get("s00003"), len(library.get("empty").mz)) == (odd, SPECTRA[3], 0)
    hits = library.search(Spectrum([100, 100.001], [1, 1]), mode="open")
    assert "empty" not in [hit.id for hit in hits]
    assert next(hit.matched_peaks for hit in hits if hit.id == "odd") == 1


def test_importing_twice_never_doubles_and_never_overwrites(library, tmp_path, monkeypatch):
    monkeypatch.setattr("dshdb.spectra.spectrum._CHUNK_SPECTRA", 2)
    spectra = [
        titled("t", 100),
        titled("t", 101),
        titled("t", 100),
        titled("t", 102),
        Spectrum([5], [5]),
        titled("t", 101),
    ]
    summary = library.add(spectra)
    assert (summary.added, summary.renamed, summary.skipped) == (4, 2, 2)
    write(tmp_path / "a.mgf", spectra[::-1])
    for again in (spectra, spectra[::-1], read(tmp_path / "a.mgf")):
        assert str(library.add(again)) == "added 0, replaced 0, skipped 6 (6 already there)"
    assert library.upsert(spectra).skipped == 6
    assert sorted(library.get(id).mz[0] for id in library.ids()) == [5, 100, 101, 102]


def test_a_taken_accession_is_an_error_that_adds_nothing(library):
    old, new = (Spectrum([mz], [1], "A1", metadata={"accession": "A1"}) for mz in (1, 2))
    library.add(old)
    with pytest.raises(dshdb.InputError, match="upsert"):
        library.add([*SPECTRA, new])
    with pytest.raises(dshdb.InputError, match="two different"):
        library.upsert([new, old])
    assert library.ids() == ["A1"]
    assert (library.upsert(new).replaced, library.get("A1"), len(library)) == (1, new, 1)


@pytest.mark.parametrize("tolerance", ["0.002 Da", "0.01 Da", "0.5 Da", "20 ppm", "900 ppm"])
def test_every_route_gives_the_same_hits_in_every_mode_and_measure(folder, tiny, tolerance):
    with Library.create(folder, tolerance) as library:
        library.add([*SPECTRA[:500], Spectrum(SPECTRA[0].mz, SPECTRA[0].intensity, "no precursor")])
        library.add(SPECTRA[500:])
        library.delete(["s00001", "s00502"])
        for mode in MODES:
            for rank_by in ("likelihood", "entropy", "cosine"):
                found = []
                for route in ("scan", "lists", "buckets"):
                    with forced(library, route):
                        found.append(library.search_many(QUERIES, 5, mode=mode, rank_by=rank_by, recall=1))
                assert found[0] == found[1] == found[2]
                assert sum(hits[0].id == query.id[:6] for query, hits in zip(QUERIES, found[0], strict=True)) >= 45
            assert library.explain(QUERIES[0], mode=mode).route == ("anchor" if mode == "identity" else "lists")


@pytest.mark.parametrize(("tolerance", "jitter"), [("0.002 Da", 0.002), ("0.5 Da", 0.5), ("900 ppm", 0.3)])
@pytest.mark.slow
def test_the_best_hits_are_the_start_of_the_full_ranking(folder, tiny, tolerance, jitter):
    """Only a search with a score to beat drops rows by a bound. Here many peaks lie at the edge of a window."""
    random, places = np.random.default_rng(5), np.arange(60, 480, 14.0)

    def spectrum(number):
        mz = np.sort(random.choice(places, 6, replace=False)) + random.uniform(-jitter, jitter, 6)
        return Spectrum(mz, random.uniform(0.1, 1, 6), f"s{number}", 500 + 14 * random.integers(3))

    with Library.create(folder, tolerance) as library, forced(library, "scan"):
        library.add(map(spectrum, range(400)))
        queries = [spectrum(number) for number in range(60)]
        for mode in MODES:
            best, whole = (library.search_many(queries, k, mode=mode, recall=1) for k in (3, 400))
            assert best == [hits[:3] for hits in whole]


def test_the_likelihood_is_the_documented_sum_and_ignores_other_rows(library):
    stored, query = (
        Spectrum([100, 150, 250], [1, 1, 1], "a", 300),
        Spectrum([100.004, 150, 180], [1, 1, 1], None, 300.005),
    )
    library.add(stored)
    model, symbol = parameters_of(library.model), 4  # a third of the intensity
    counts, trust, knots = model.counts, model.trust[symbol], model.fragments
    shares = [
        np.diff(np.interp([mz * 1e5 - 1000, mz * 1e5 + 1001], knots, np.arange(len(knots))))[0] / len(knots)
        for mz in (100.004, 150)
    ]
    matched = np.log(
        counts[symbol, symbol]
        / counts[symbol].sum()
        / (counts[:, symbol].sum() / model.pairs)
        / (np.array(shares) + 4e-6)
    )
    unmatched = 0.4 * np.log(counts[symbol, 0] / counts[symbol].sum())
    (hit,) = library.search(query)
    assert hit.score == pytest.approx(trust * (matched.sum() + 2 * unmatched) + model.precursor_weight, abs=0.01)
    assert (hit.entropy, hit.cosine, hit.matched_peaks, hit.precursor_difference) == pytest.approx(
        (2 / 3, 2 / 3, 2, 0.005)
    )
    library.add(SPECTRA)
    assert library.search(query) == [hit]


def test_modes_match_what_they_say(library):
    library.add([Spectrum([100, 150], [1, 1], "same", 300), Spectrum([100, 164], [1, 1], "analogue", 314)])
    matched = {
        mode: {hit.id: hit.matched_peaks for hit in library.search(library.get("same"), mode=mode)} for mode in MODES
    }
    assert [found.get("analogue") for found in matched.values()] == [None, 1, 1, 2]
    assert {found["same"] for found in matched.values()} == {2}


@pytest.mark.parametrize(
    ("tolerance", "inside", "outside"),
    [("0.01 Da", 0.0099, 0.0101), ("10 ppm", 0.0019, 0.0021), ("500 mDa", 0.49, 0.51)],
)
def test_tolerances_are_windows(folder, tolerance, inside, outside):
    with Library.create(folder, tolerance) as library:
        library.add(Spectrum([200], [1], "a", 200.0 + 200))
        for shift, expected in ((inside, 1), (-inside, 1), (outside, 0), (-outside, 0)):
            assert library.search(Spectrum([200 + shift], [1], None, 400))[0].matched_peaks == expected
            near = Spectrum([200], [1], None, 400 + shift * (2 if "ppm" in tolerance else 1))
            assert len(library.search(near, precursor_tolerance=tolerance)) == expected


def test_ion_modes_and_filters(library):
    library.add(
        dataclasses.replace(SPECTRA[0], id=str(mode), ion_mode=mode, charge=charge)
        for mode, charge in (("positive", 1), ("negative", -1), (None, None))
    )

    def found(mode, **options):
        return sorted(hit.id for hit in library.search(dataclasses.replace(SPECTRA[0], ion_mode=mode), **options))

    assert (found("positive"), found("negative")) == (["None", "positive"], ["None", "negative"])
    assert found(None) == found("positive", any_ion_mode=True) == ["None", "negative", "positive"]
    assert found(None, where={"charge": -1, "precursor_mz": op.gt(400)}) == ["negative"]


def test_a_query_without_a_precursor_is_searched_open_and_told(library):
    library.add(SPECTRA)
    query = Spectrum(SPECTRA[7].mz, SPECTRA[7].intensity)
    with pytest.warns(UserWarning, match="open mode"):
        hits = library.search(query, mode="neutral-loss")
    assert hits == library.search(query, mode="open")
    assert (hits[0].id, hits[0].precursor_difference) == ("s00007", None)
    assert library.search_many([query, SPECTRA[1]], 1, mode="open").to_pandas()["query_id"].tolist() == ["0", "s00001"]


def test_a_profile_spectrum_is_merged_and_capped(library):
    mz = np.arange(50, 1500, 0.01)
    library.add(Spectrum(mz, 2 + np.sin(mz * 40), "profile", 2000))
    (hit,) = library.search(library.get("profile"), mode="hybrid")
    assert (hit.matched_peaks, hit.entropy) == (2000, pytest.approx(1, abs=1e-5))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda lib: Spectrum([1], [1, 2]),
        lambda lib: Spectrum([np.nan], [1]),
        lambda lib: Spectrum([1], [-1]),
        lambda lib: Spectrum([1], [1], ion_mode="+"),
        lambda lib: Spectrum([1], [1], precursor_mz=np.nan),
        lambda lib: Spectrum([1], [1], 5),
        lambda lib: lib.add("file.mgf"),
        lambda lib: lib.search(SPECTRA[0], mode="wide"),
        lambda lib: lib.search(SPECTRA[0], rank_by="dot"),
        lambda lib: lib.search(SPECTRA[0], precursor_tolerance=0.01),
        lambda lib: Library.create(lib.path / "x", "5 Da"),
        lambda lib: dshdb.open(lib.path),
        lambda lib: lib.set_model(dshdb.Model.named("P1")),
        lambda lib: lib.export(lib.path / "a.txt"),
        lambda lib: fit(SPECTRA),
        lambda lib: fit(SPECTRA, "inchi"),
        lambda lib: fit([]),
        lambda lib: fit(SPECTRA, encoding="log3"),
    ],
)
def test_mistakes_are_our_errors(library, mistake):
    with pytest.raises(dshdb.InputError):
        mistake(library)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"group_by": None},
        {"encoding": "log4", "bins": True, "tolerance": "0.5 Da"},
        {"encoding": "log2"},
        {"encoding": "rank"},
    ],
)
def test_a_fitted_model_is_saved_and_takes_over_a_library(library, tmp_path, options):
    model = fit([*SPECTRA, *(replicate(spectrum, 5) for spectrum in SPECTRA)], **options)
    counts = parameters_of(model).counts
    lost = counts[1:, 0].sum() / counts[1:].sum()
    assert 0.08 < lost < 0.2  # replicates lose 15% of their peaks and gain two
    model.save(tmp_path / "model.json")
    library.add(SPECTRA)
    library.set_model(SpectralModel.load(tmp_path / "model.json"))
    with Library.create(tmp_path / "new", model=model) as fresh:
        fresh.add(SPECTRA)
        results = library.search_many(QUERIES, 3, mode="open")
        assert results == fresh.search_many(QUERIES, 3, mode="open")
    assert sum(hits[0].id == query.id[:6] for query, hits in zip(QUERIES, results, strict=True)) >= 57
    assert library.verify().ok


def test_a_renamed_spectrum_stays_single_and_upsert_sees_every_change(library, tmp_path):
    library.add([titled("t", 100), titled("t", 101), Spectrum([5], [5], metadata={"energy": 20})])
    library.delete("t")
    library.export(tmp_path / "all.mgf")
    assert library.add([titled("t", 101), *read(tmp_path / "all.mgf"), *map(library.get, library.ids())]).added == 0
    library.add(Spectrum([1], [1], "x", metadata={"title": "old"}))
    assert library.upsert(Spectrum([1], [1], "x", metadata={"title": "new"})).replaced == 1


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_a_plot_marks_as_many_peaks_as_a_hit_counts(library, mode):
    library.add(SPECTRA)
    for query, hits in zip(QUERIES, library.search_many(QUERIES, 5, mode=mode), strict=True):
        for hit in hits:
            marked = matched_peaks(library.model, query, library.get(hit.id), mode)
            assert [len(side) for side in marked] == [hit.matched_peaks] * 2


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("base", [0.002, 21_400, 39_500])
def test_the_index_agrees_with_a_scan_at_the_ends_of_the_mass_range(library, mode, base):
    """Windows are compared as int32s, and positions need all 32 bits."""
    moved = [Spectrum(s.mz - s.mz[0] + base, s.intensity, s.id, s.precursor_mz + base) for s in SPECTRA[:200]]
    library.add(moved)
    with forced(library, "lists"):
        found = library.search_many(moved[:40], 3, mode=mode, recall=1)
    with forced(library, "scan"):
        everything = library.search_many(moved[:40], 200, mode=mode, recall=1)
    assert list(found) == [hits[:3] for hits in everything]


@pytest.mark.parametrize("rank_by", ["entropy", "cosine"])
def test_skipping_the_lists_of_common_fragments_loses_no_hit(library, rank_by):
    """All spectra draw on the same few fragments, so that those decide among the rows that share a rare one."""
    random = np.random.default_rng(0)

    def draw(id):
        mz = np.append(random.choice(12, 6, replace=False) + 60.0, random.choice(150, 3, replace=False) + 100.0)
        return Spectrum(mz, random.lognormal(0, 1, 9) * np.repeat([1, 2], [6, 3]), id, random.uniform(300, 301))

    library.add(draw(str(row)) for row in range(12_000))
    queries, found, postings = [draw(None) for _ in range(300)], {}, {}
    for route in ("scan", "lists", "buckets"):
        with forced(library, route):
            found[route] = list(library.search_many(queries, 3, mode="open", rank_by=rank_by))
            postings[route] = sum(library.explain(one, 3, mode="open", rank_by=rank_by).postings for one in queries)
    assert found["buckets"] == found["lists"] == found["scan"]
    assert postings["buckets"] < 0.9 * postings["lists"]


def test_a_precursor_tolerance_bounds_the_shift_of_a_hybrid_search(library):
    library.add(SPECTRA)
    query = QUERIES[0]
    everything = library.search(query, 1000, mode="hybrid", recall=1)
    near = [hit for hit in everything if abs(hit.precursor_difference) <= 15]
    assert library.search(query, 1000, mode="hybrid", recall=1, precursor_tolerance="15 Da") == near != everything
    pairs = list(library.pairs(0.3, mode="hybrid", rank_by="cosine"))
    bounded = library.pairs(0.3, mode="hybrid", rank_by="cosine", precursor_tolerance="15 Da")
    assert sorted(bounded) == sorted(pair for pair in pairs if abs(pair[-1]) <= 15) != []
    with pytest.warns(match="ignores a precursor_tolerance"):
        assert library.search(query, 1000, mode="hybrid", recall=1, precursor_tolerance="20 ppm") == everything
