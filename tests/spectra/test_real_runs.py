"""Identifying among scans that match nothing, in profile mode, and with errors in mass."""

import json
import zipfile

import numpy as np
import pytest

import dshdb
from dshdb.spectra import Library, Spectrum, read
from dshdb.spectra.identify import model
from tests.spectra.test_identifying import COMPOUNDS, QUERIES, STORED, changed, library  # noqa: F401
from tests.support import ROOT
from tools import data as real
from tools.bench import runs as bench

pytestmark = pytest.mark.filterwarnings("ignore:The probabilities")


def background(count):
    """Noise at the library's precursors. Half of the scans share one weak peak with a candidate."""
    random = np.random.default_rng(0)
    for number in range(count):
        near = COMPOUNDS[number % len(COMPOUNDS)]
        mz = np.append(random.uniform(50, 400, 25), near.mz[: number % 2])
        yield Spectrum(mz, random.uniform(1, 2, len(mz)), None, near.precursor_mz + random.uniform(-0.01, 0.01))


def probabilities(found):
    return [one.match_probability for one in found]


def test_scans_that_match_nothing_do_not_drown_those_that_do(library):
    alone, among = library.identify(QUERIES), library.identify([*QUERIES, *background(6000)])
    assert probabilities(alone) == probabilities(among[:150])
    assert probabilities(library.identify(QUERIES[7:8])) == probabilities(alone[7:8])
    assert len(among[:150].accepted()) >= 0.95 * len(alone.accepted()) > 130
    assert len(among[150:].accepted(level="match")) < 0.01 * 6000


def test_isomers_with_one_spectrum_are_a_sure_match_and_an_open_compound(library):
    library.add(changed(one, id=f"twin {one.id}", metadata={"inchikey": f"T{one.id[:6]}"}) for one in STORED[:30])
    found = library.identify(QUERIES)[:10]
    assert len(found.accepted(0.03, level="match")) == 10 and max(one.probability for one in found) <= 0.5
    with pytest.raises(dshdb.InputError, match="level must be"):
        found.accepted(level="isomer")


def test_a_hit_without_a_shared_peak_is_never_accepted_nor_named(library):
    lost = [Spectrum([49.5], [1], "no peak", 410), Spectrum([99], [1], "no hit", 900), Spectrum([99], [1], "bare")]
    with pytest.warns(match="no precursor"):
        found = library.identify([*QUERIES, *lost])
    assert found[150].hit and len(found.accepted(1)) == len(found.accepted(1, level="match")) == 150
    table = found.to_pandas()[150:]
    assert table["note"].tolist() == ["no shared peak", "no candidate", "no precursor"]
    assert table[["id", "name", "alternative_name"]].isna().all(axis=None)
    sure, matches = len(found.accepted()), len(found.accepted(level="match"))
    assert found.summary().split("\n") == [
        f"{sure} of 153 queries are identified at q ≤ 0.05, as {sure} compounds",
        f"{matches} match a compound or an isomer of it at match q ≤ 0.05, as {matches} compounds",
        "1 had no precursor, 1 no candidate, and 1 no shared peak with a candidate",
    ]


FAULTS = {
    "mass error of about +120 ppm": lambda one: changed(
        one, mz=one.mz * 1.00012, precursor_mz=one.precursor_mz * 1.00012
    ),
    'typically 0.060 Da off. Try precursor_tolerance (--precursor-tolerance) "0.1 Da"': lambda one: changed(
        one, precursor_mz=one.precursor_mz + 0.06
    ),
    "like an ion trap's": lambda one: changed(
        one, mz=one.mz + np.random.default_rng(int(one.id[1:6])).normal(0, 0.1, len(one.mz))
    ),
    "no precursor, as in GC-EI": lambda one: changed(one, precursor_mz=None),
    "No scan has a candidate": lambda one: changed(one, precursor_mz=900),
    "lacks this sample's compounds": lambda one: changed(one, mz=one.mz + 0.31),
}


@pytest.mark.filterwarnings("ignore:.*no precursor")
@pytest.mark.parametrize("advice", FAULTS)
def test_the_summary_says_why_nothing_was_accepted(library, advice):
    assert advice in library.identify(map(FAULTS[advice], QUERIES)).summary()


@pytest.mark.parametrize(
    ("width", "step", "tolerance"), [(0.002, 0.001, "0.01 Da"), (0.04, 0.01, "0.01 Da"), (0.17, 1 / 12, "0.5 Da")]
)
def test_a_profile_matches_as_its_centroids_do(folder, width, step, tolerance):
    centres, heights = np.array([81.07, 149.023, 150.03, 263.2]), np.array([30, 100, 12, 55])
    grid = np.arange(60, 300, step)
    trace = (heights * np.exp(-0.5 * ((grid[:, None] - centres) / width) ** 2)).sum(1).round(2)
    profile = Spectrum(grid, trace, "profile", 400)
    with Library.create(folder, tolerance) as stored:
        stored.add([Spectrum(centres, heights, "centroids", 400), profile])
        hits = stored.search(profile)
        assert [(hit.matched_peaks, hit.entropy > 0.998) for hit in hits] == [(4, True)] * 2
        assert stored.get("profile") == profile


def test_the_isotopes_of_a_highly_charged_ion_are_no_profile(folder):
    envelope = Spectrum(900 + np.arange(7) * 1.003 / 8, [2, 5, 9, 10, 8, 4, 2], "ion")
    with Library.create(folder) as stored:
        stored.add(envelope)
        assert stored.search(envelope, mode="open")[0].matched_peaks == 7


@pytest.mark.slow
def test_weights_follow_their_features_by_name_and_are_checked(library, brief_training):
    expected = probabilities(library.identify(QUERIES))
    document = model.load_default().to_document()
    match = document["match"]
    for key in ("features", "mean", "deviation", "direct", "inner"):
        match[key].reverse()
    library._table.write_note("calibration", document)
    assert probabilities(library.identify(QUERIES)) == pytest.approx(expected)
    for damage, cause in (({"features": ["luck"]}, "feature 'luck'"), ({"direct": [0.0]}, "do not fit")):
        library._table.write_note("calibration", document | {"match": match | damage})
        with pytest.raises(dshdb.InputError, match=f"{cause}.*run calibrate"):
            library.identify(QUERIES)
    library.calibrate(across="lab")
    assert library._table.read_note("calibration")["match"]["outer"] != match["outer"]
    assert len(library.identify(QUERIES).accepted(level="match")) > 140


def test_a_calibration_of_release_2_survives_a_real_run(tmp_path):
    zipfile.ZipFile(ROOT / "tests/formats/format-2.zip").extractall(tmp_path)
    alone = sum(probability > 0.95 for probability in json.loads((tmp_path / "curated.json").read_text()))
    with Library.open(tmp_path / "curated") as old, pytest.warns(match="release 2 calibrated"):
        assert len(old.identify([*QUERIES, *background(6000)])[:150].accepted()) >= alone > 130


@pytest.mark.filterwarnings("ignore:.*profile spectra")
def test_real_runs_give_more_compounds_than_a_threshold_and_decoys_none(data, massbank):
    queries = real.massbank_queries()
    with Library.open(massbank) as reference:
        counts = [bench.count(reference, list(read(data / name))) for name in real.HELD_OUT_RUNS]
        assert all(one.matched for one in counts if one.by_rule >= 3)
        total = bench.Counts(*map(sum, zip(*counts, strict=True)))
        assert total.matched >= 1.25 * total.by_rule and total.shifted < total.accepted / 20
        assert bench.other_formula(reference, queries)[1] <= 0.07
        alone, both = bench.kept_among(reference, queries[::18], real.spectra("network/spectra.mgf.gz"))
        assert both >= 0.85 * alone > 250
        assert "ion trap" in reference.identify(read(data / "peptides/openms_bsa_3runs_all_ms2.mgf.gz")).summary()
