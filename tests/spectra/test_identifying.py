import dataclasses
import math

import numpy as np
import pytest

import dshdb
from dshdb import shards
from dshdb.spectra import Library, Spectrum, read
from dshdb.spectra.engine import candidates as engine
from dshdb.spectra.identify import features, model
from dshdb.theory.weights import SCALE
from tests.support import make_spectra, replicate
from tools.bench import identify as bench

pytestmark = pytest.mark.filterwarnings("ignore:The probabilities")


def changed(spectrum, **fields):
    return dataclasses.replace(spectrum, **fields)


def compounds(count, seed=0):
    """Three isomers have each precursor."""
    made = make_spectra(count, seed)
    return [changed(one, precursor_mz=410 + number // 3 * 0.25, ion_mode=None) for number, one in enumerate(made)]


def from_lab(spectrum, lab, seed):
    return changed(replicate(spectrum, seed), metadata=spectrum.metadata | {"lab": lab, "retention_time": 10.0 * lab})


COMPOUNDS = compounds(420)
STORED = [from_lab(one, lab, 10 * number + lab) for number, one in enumerate(COMPOUNDS) for lab in (1, 2, 3)]
QUERIES = [replicate(one, 9000 + number) for number, one in enumerate(COMPOUNDS[:150])]


@pytest.fixture
def library(folder):
    with Library.create(folder) as library:
        library.add(STORED[:1230])
        library.add(STORED[1230:])
        yield library


def summary(found):
    return [(one.hit, one.probability, one.q_value, one.alternatives, one.match_q_value) for one in found]


def test_each_query_gets_its_row_and_strangers_are_not_accepted(library):
    strangers = [changed(one, id="stranger") for one in compounds(60, seed=1)]
    lost = [Spectrum([100], [1]), Spectrum([100], [1], None, 9000), Spectrum([], [], None, 410)]
    with pytest.warns(match="1 of 213 queries have no precursor"):
        found = library.identify([*QUERIES, *strangers, *lost])
    assert [one.query for one in found] == [*QUERIES, *strangers, *lost]
    assert summary(found[-3:]) == [(None, 0, 1, [], 1)] * 3
    accepted = found.accepted(0.02)
    assert sum(one.hit.id[:6] == one.query.id[:6] for one in accepted) >= max(135, 0.95 * len(accepted))
    for one in found[:210]:
        probabilities = [hit.probability for hit in (one.hit, *one.alternatives)]
        assert len({hit.metadata["inchikey"] for hit in (one.hit, *one.alternatives)}) == 3
        assert probabilities == sorted(probabilities, reverse=True) and sum(probabilities) < 1
        errors = [1 - other.probability for other in found[:210] if other.probability >= one.probability]
        assert one.q_value == (pytest.approx(np.mean(errors)) if one.hit.matched_peaks else 1)
        assert one.match_probability >= one.probability
    table = found.to_pandas()
    assert table["query_precursor_mz"][0] == 410 and table["probability"].tolist() == [o.probability for o in found]


def test_the_evidence_is_what_searches_show(library):
    options = engine.IdentifyOptions("0.01 Da", "inchikey")
    found = engine.merge_by_compound([library._table.find_candidates(QUERIES, options)], options)
    for number, hits in enumerate(library.search_many(QUERIES, 100, recall=1)):
        by_compound = {}
        for hit in hits:
            by_compound.setdefault(hit.metadata["inchikey"], []).append(hit)
        candidates = found.table[found.table["query"] == number]
        for candidate, same in zip(candidates, by_compound.values(), strict=True):
            assert found.rows[candidate["best"]["reference"]].id.decode() == same[0].id
            assert (candidate["best"]["score"] / SCALE, candidate["spectra"]) == (same[0].score, len(same))
            assert candidate["entropy_sum"] / SCALE == pytest.approx(sum(hit.entropy for hit in same))
            assert candidate["top_product"] / SCALE == max(hit.cosine for hit in same)


@pytest.mark.parametrize("share", [0.05, 0.5, 0.9])
def test_the_share_of_known_compounds_is_estimated_from_the_batch(share):
    random = np.random.default_rng(0)
    known = random.random(20_000) < share
    log_odds = 3 * random.normal(3 * known, 1) - 4.5  # the exact ratio of the two densities
    table = features.FeatureTable(log_odds[:, None], np.arange(20_000))
    estimate = model.estimate_prior(log_odds, table, 0.0, np.ones(20_000))
    probability = model.normalize_odds(log_odds + estimate, table)
    assert 1 / (1 + math.exp(-estimate)) == pytest.approx(share, abs=0.01)
    assert 1 - known[model.compute_q_values(probability) <= 0.05].mean() == pytest.approx(0.05, abs=0.02)


@pytest.mark.slow
def test_labels_order_threads_and_shards_change_nothing(library, tmp_path, monkeypatch, brief_training):
    monkeypatch.setattr(engine, "_CHUNK", 16)
    expected = summary(library.identify(QUERIES, threads=1))
    lying = [changed(one, id=STORED[0].id, metadata=STORED[0].metadata) for one in QUERIES]
    assert summary(library.identify(lying, threads=3)) == expected
    assert [one.hit.id for one in library.identify(QUERIES[::-1])][::-1] == [hit.id for hit, *_ in expected]
    with shards.create_library([tmp_path / name for name in "abc"]) as sharded:
        sharded.add(library)
        assert summary(sharded.identify(QUERIES)) == expected
        assert sharded.calibrate(across="lab") == library.calibrate(across="lab")
        assert summary(sharded.identify(QUERIES)) == summary(library.identify(QUERIES)) != expected


@pytest.mark.parametrize("count", [1, 3])
def test_a_spectrum_without_a_key_is_no_rival_of_the_compound_that_has_its_name(count, tmp_path):
    keyless = [
        changed(replicate(one, 5), id=f"keyless {one.id}", metadata={"name": one.metadata["name"].upper()})
        for one in COMPOUNDS[:100]
    ]
    keyed = [changed(one, metadata=same.metadata) for one, same in zip(keyless, COMPOUNDS, strict=False)]
    found = []
    for name, more in (("keyed", keyed), ("keyless", keyless)):
        with shards.create_library([tmp_path / f"{name}{number}" for number in range(count)]) as library:
            library.add([*STORED, *more])
            found.append([(one.hit.id, one.probability, len(one.alternatives)) for one in library.identify(QUERIES)])
    assert found[0] == found[1]


def test_compounds_with_one_name_and_two_keys_stay_rivals(folder):
    with Library.create(folder) as library:
        library.add(changed(one, metadata=one.metadata | {"name": "unknown isomer"}) for one in STORED)
        library.add(changed(STORED[0], id="keyless", metadata={"name": "unknown isomer"}))
        assert len(library.identify(QUERIES)[0].alternatives) == 3


def test_filters_times_and_decoys_narrow_the_candidates(library):
    library.add(changed(QUERIES[0], id="decoy", metadata={"decoy": True, "inchikey": "D"}))
    query = changed(QUERIES[0], metadata={"retention_time": 21})
    assert library.search(query, 1)[0].id == "decoy"
    for options, lab in (({"where": {"lab": 3}}, 3), ({"rt_tolerance": 2}, 2)):
        (one,) = library.identify([query], **options)
        assert [hit.metadata["lab"] for hit in (one.hit, *one.alternatives)] == [lab] * 3
    (one,) = library.identify([query])
    assert "decoy" not in [hit.id for hit in (one.hit, *one.alternatives)]


CASES = {
    "peptides": lambda one: changed(one, charge=2),
    "GC-EI": lambda one: changed(one, metadata=one.metadata | {"instrument_type": "GC-EI-TOF"}),
    "no InChIKey": lambda one: changed(one, metadata={"name": one.metadata["name"]}),
}


@pytest.mark.parametrize("case", CASES)
def test_it_says_which_libraries_the_calibration_is_not_for(folder, case):
    with Library.create(folder) as library:
        library.add(map(CASES[case], STORED))
        with pytest.warns(match=case):
            assert library.identify(QUERIES).warnings


@pytest.mark.slow
def test_it_says_which_settings_the_calibration_is_not_for(library, tmp_path, brief_training):
    assert library.identify(QUERIES).warnings == []
    assert "batch is small" in library.identify(QUERIES[:5]).warnings[0]
    assert "precursor tolerance is 1 Da" in library.identify(QUERIES, precursor_tolerance="1 Da").warnings[0]
    with Library.create(tmp_path / "coarse", "0.5 Da") as coarse:
        assert list(coarse.identify([])) == [] and coarse.identify(QUERIES)[0].hit is None
        coarse.add(STORED[:450])
        small, other = coarse.identify(QUERIES).warnings
        assert "library is small" in small and "tolerance is 0.5 Da" in other
        coarse.calibrate()
        assert coarse.identify(QUERIES).warnings == []
        coarse.set_model(library.model)
        assert "calibrate it again" in coarse.identify(QUERIES).warnings[0]


@pytest.mark.slow
def test_a_calibration_stays_with_its_library(library, tmp_path):
    before = summary(library.identify(QUERIES))
    result = library.calibrate(across="lab")
    assert result.accepted > 1000 and result.wrong < 0.08 and "optimistic" not in str(result)
    after = summary(library.identify(QUERIES))
    library.compact()
    library.backup(tmp_path / "copy")
    with Library.open(tmp_path / "copy") as copy:
        assert summary(copy.identify(QUERIES)) == after != before
    for options, cause in (({"group_by": "cas"}, "no spectrum has"), ({"across": "name"}, "have a replicate")):
        with pytest.raises(dshdb.InputError, match=cause):
            library.calibrate(**options)


@pytest.mark.parametrize("mode", ["identity", "open", "hybrid"])
@pytest.mark.slow
def test_a_search_is_narrowed_before_its_best_are_chosen(library, tmp_path, mode):
    library.update(where={"batch": 1}, set={"charge": 2})
    library.update(where={"batch": 2}, unset=["retention_time"])
    queries = [changed(one, metadata={"retention_time": 29}) for one in QUERIES[:12]]
    tests = {
        "rt_tolerance": (5, lambda hit: abs(hit.metadata.get("retention_time", 29) - 29) <= 5),
        "min_matched_peaks": (2, lambda hit: hit.matched_peaks >= 2),
        "match_charge": (True, lambda hit: hit.metadata["charge"] == 1),
    }
    everything = library.search_many(queries, min_score=-math.inf, mode=mode, recall=1)
    for name, (value, passes) in tests.items():
        expected = [list(filter(passes, hits))[:4] for hits in everything]
        assert library.search_many(queries, 4, mode=mode, recall=1, **{name: value}) == expected
    firsts = [list({hit.metadata["inchikey"]: hit for hit in hits[::-1]}.values()) for hits in everything]
    expected = [sorted(hits, key=lambda hit: (-hit.score, hit.id))[:4] for hits in firsts]
    with shards.create_library([tmp_path / name for name in "ab"]) as sharded:
        sharded.add(library)
        for handle in (library, sharded):
            assert handle.search_many(queries, 4, mode=mode, recall=1, one_per="inchikey") == expected
            with pytest.raises(dshdb.UnknownFieldError):
                handle.search(queries[0], one_per="inchi_key")


def test_the_error_rate_holds_for_other_laboratories(folder, data):
    queries = list(read(data / "massbank/queries.mgf.gz"))
    with Library.create(folder) as library:
        library.add(one for one in read(data / "massbank/library.mgf.gz") if "inchikey" in one.metadata)
        found = library.identify(map(bench.unlabelled, queries))
    probability, q_value, right = bench.outcomes(found, [one.metadata.get("inchikey", "")[:14] for one in queries])
    assert 0.02 <= 1 - right[q_value <= 0.05].mean() <= 0.08
    assert bench.right_at(0.05, *bench.curve(probability, right)) >= 5600
    found.report(folder / "report.html")
    assert (folder / "report.html").stat().st_size < 25e6
