"""Generated and real spectra, against ms_entropy and matchms."""

import itertools

import matchms
import ms_entropy
import numpy as np
import pytest
from matchms.similarity import CosineGreedy, ModifiedCosineGreedy

from dshdb.spectra import Library, Spectrum, read
from tests.support import forced, make_spectra, replicate

# The spectra have four decimals, so at 0.01 many distances lie exactly on the edge, where the peers' rounding decides.
TOLERANCE = 0.01005


@pytest.fixture(scope="module")
def massbank(data):
    return list(read(data / "massbank/library.mgf.gz")), list(read(data / "massbank/queries.mgf.gz"))


def generated():
    """Compounds and their analogues, in which the precursor and every other fragment are heavier by a CH2. Each has a
    replicate among the queries, with a split peak, a faint one and the precursor's for the cleaning to deal with."""
    compounds = make_spectra(150)
    for one in compounds[:]:
        mz = one.mz + 14.0157 * (np.arange(len(one.mz)) % 2)
        compounds.append(Spectrum(mz, one.intensity, f"{one.id}+CH2", one.precursor_mz + 14.0157))
    stored = [Spectrum(one.mz, one.intensity, one.id, one.precursor_mz) for one in compounds]
    queries = []
    for seed, one in enumerate(stored):
        one = replicate(one, seed, error=0.004)  # some peaks fall outside the tolerance
        mz = [*one.mz, one.mz[0] + 0.03, 45.5, one.precursor_mz]
        intensity = [*one.intensity, one.intensity[0] / 2, one.intensity.max() * 0.008, one.intensity.max()]
        queries.append(Spectrum(np.round(mz, 4), intensity, one.id, one.precursor_mz))
    return stored, queries


@pytest.fixture(scope="module", params=["generated", pytest.param("massbank", marks=pytest.mark.data)])
def sample(request):
    """Spectra to store, queries to search for, and queries to clean."""
    if request.param == "generated":
        stored, queries = generated()
        return stored, queries[::3], queries
    stored, queries = request.getfixturevalue("massbank")
    return stored[::6], queries[::45], queries[::10]


def cleaned(spectra):
    for spectrum in (spectrum for spectrum in spectra if 0 < (spectrum.precursor_mz or 0) < 1500):
        peaks = ms_entropy.clean_spectrum(
            np.stack([spectrum.mz, spectrum.intensity], 1), max_mz=spectrum.precursor_mz - 1.6
        )
        if len(peaks):
            yield spectrum, Spectrum(peaks[:, 0], peaks[:, 1], spectrum.id, spectrum.precursor_mz)


@pytest.fixture(scope="module")
def clean(sample, tmp_path_factory):
    stored, queries = ([clean for _, clean in cleaned(spectra)] for spectra in sample[:2])
    with Library.create(tmp_path_factory.mktemp("lib"), f"{TOLERANCE} Da") as library:
        library.add(stored)
        yield library, stored, queries


def on_the_edge(query, stored, mode):
    """Whether two peaks are a tolerance apart to within single precision, in which ms_entropy works."""
    shifts = [0] * (mode != "neutral-loss") + [query.precursor_mz - stored.precursor_mz] * (
        mode in ("neutral-loss", "hybrid")
    )
    return any((np.abs(np.abs(query.mz[:, None] - stored.mz - shift) - TOLERANCE) < 2e-5).any() for shift in shifts)


@pytest.mark.parametrize("mode", ["identity", "open", "neutral-loss", "hybrid"])
def test_entropy_gives_the_top_k_and_scores_of_ms_entropy(clean, mode):
    library, stored, queries = clean
    peer = ms_entropy.FlashEntropySearch()
    order = peer.build_index(
        [
            {"id": s.id, "precursor_mz": s.precursor_mz, "peaks": np.stack([s.mz, s.intensity], 1).astype("f4")}
            for s in stored
        ],
        clean_spectra=False,
    )
    rows, method = {entry["id"]: row for row, entry in enumerate(order)}, mode.replace("-", "_")
    results = library.search_many(queries, 5, mode=mode, rank_by="entropy", precursor_tolerance=f"{TOLERANCE} Da")
    assert sum(map(len, results)) > 300
    edgy = [
        any(on_the_edge(query, library.get(hit.id), mode) for hit in hits)
        for query, hits in zip(queries, results, strict=True)
    ]
    assert np.mean(edgy) < 0.05
    for query, hits in itertools.compress(zip(queries, results, strict=True), ~np.array(edgy)):
        peaks = np.stack([query.mz, query.intensity], 1).astype(np.float32)
        scores = getattr(peer, f"{method}_search")(
            precursor_mz=query.precursor_mz, peaks=peaks, ms1_tolerance_in_da=TOLERANCE, ms2_tolerance_in_da=TOLERANCE
        )
        if mode == "hybrid":  # the peer shifts peaks even between precursors that agree
            agree = np.abs(peer.precursor_mz_array - query.precursor_mz) <= TOLERANCE
            scores = np.where(agree, peer.open_search(peaks=peaks, ms2_tolerance_in_da=TOLERANCE), scores)
        ours = [hit.score for hit in hits]
        assert ours == [hit.entropy for hit in hits] == pytest.approx([scores[rows[hit.id]] for hit in hits], abs=1e-4)
        assert [*ours, *[0] * 5][:5] == pytest.approx(np.sort(scores)[:-6:-1], abs=1e-4)


@pytest.mark.parametrize(("mode", "measure"), [("open", CosineGreedy), ("hybrid", ModifiedCosineGreedy)])
def test_cosine_agrees_with_matchms(clean, mode, measure):
    library, stored, queries = clean

    def theirs(a, b):
        return measure(TOLERANCE).pair(
            *(matchms.Spectrum(s.mz, s.intensity, {"precursor_mz": s.precursor_mz}) for s in (a, b))
        )

    for query, hits in zip(queries, library.search_many(queries, 3, mode=mode, rank_by="cosine"), strict=True):
        assert [hit.score for hit in hits] == pytest.approx(
            [float(theirs(library.get(hit.id), query)["score"]) for hit in hits], abs=1e-4
        )
    best = max(float(theirs(spectrum, queries[0])["score"]) for spectrum in stored)
    assert library.search(queries[0], 1, mode=mode, rank_by="cosine")[0].cosine == pytest.approx(best, abs=1e-4)


def test_our_cleaning_agrees_with_ms_entropys(sample, folder):
    raw, clean = zip(*cleaned(sample[2]), strict=True)
    with Library.create(folder) as library:
        library.add(clean)
        similarity = np.array([hits[0].score for hits in library.search_many(raw, 1, rank_by="entropy")])
    assert (similarity > 1 - 1e-4).mean() > 0.995


def test_the_right_compound_comes_first_and_buckets_keep_their_recall(massbank, folder):
    stored, queries = massbank
    held = {(s.metadata.get("inchikey", "")[:14], s.ion_mode) for s in stored}
    queries = [
        raw
        for raw, clean in cleaned(queries)
        if len(clean.mz) >= 3 and (raw.metadata.get("inchikey", "?")[:14], raw.ion_mode) in held
    ]
    with Library.create(folder) as library:
        library.add(stored)
        results = library.search_many(queries, 1, mode="open")
        right = [
            hits[0].metadata.get("inchikey", "")[:14] == q.metadata["inchikey"][:14]
            for q, hits in zip(queries, results, strict=True)
        ]
        assert np.mean(right) > 0.9
        with forced(library, "buckets"):
            for recall in (0.9, 0.99):
                assert library.evaluate(queries, 10, mode="open", recall=recall).recall >= recall
                assert (
                    library.evaluate(
                        queries, 1, mode="neutral-loss", recall=recall, where={"contributor": "BAFG"}
                    ).recall
                    >= recall
                )
