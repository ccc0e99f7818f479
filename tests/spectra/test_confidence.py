"""Rows and levels where isomers elute near each other, where times drift, and on real runs of pure standards."""

import csv
import warnings

import numpy as np
import pytest
from pyteomics import mztab

import dshdb
from dshdb import op
from dshdb.spectra import Library, Spectrum
from tests.spectra import studies
from tests.spectra.studies import PLANTED, SAMPLES, TIMES, height, scan
from tests.spectra.test_identifying import STORED, changed
from tools.bench import isomers

pytestmark = pytest.mark.filterwarnings("ignore:The probabilities")
NAMES = [one.metadata["name"] for one in PLANTED]


def peak(compound, apex, file="run"):
    return [
        scan(
            compound,
            int(apex) * 10 + step,
            apex + 1.5 * (step - 3),
            precursor_intensity=1e4 * 0.3 ** abs(step - 3),
            file=file,
        )
        for step in range(7)
    ]


def standard(compound, time, **fields):
    own = {"method": "C18", "retention_time": time, "standards_table": "own.csv"} | fields
    return changed(compound, id=f"standard at {time}", metadata=compound.metadata | own)


@pytest.fixture
def library(folder):
    with Library.create(folder) as library:
        library.add(STORED)
        yield library


@pytest.mark.parametrize("second_file", ["run", "another"])
def test_two_peaks_of_one_ion_are_two_rows_though_their_tails_meet(library, second_file):
    study = library.annotate([*peak(PLANTED[0], 100), *peak(PLANTED[0], 110, second_file)])
    assert [line["retention_time"] for line in study] == [100, 110]


def test_a_noisy_background_is_not_taken_for_peaks(library):
    heights = np.random.default_rng(0).lognormal(4, 0.5, 100).tolist()
    flat = [scan(PLANTED[0], at, 3.0 * at, precursor_intensity=one, file="run") for at, one in enumerate(heights)]
    study = library.annotate([*flat[:32], *peak(PLANTED[0], 100), *flat[36:]])
    assert len(study) == 3  # the background before the peak, the peak, and the background after it
    assert 100 in [line["retention_time"] for line in study]


def test_runs_that_are_late_as_a_whole_share_their_rows(library):
    late = {"a": 0, "b": 1, "c": 25}
    scans = [one for file, lag in late.items() for at in range(6) for one in peak(PLANTED[at], TIMES[at] + lag, file)]
    assert [line["scans"] for line in library.annotate(scans)] == [21] * 6


def test_an_isomer_ten_seconds_from_a_standard_is_not_confirmed(library):
    library.add(standard(PLANTED[0], 100.0))
    study = library.annotate([*peak(PLANTED[0], 101), *peak(PLANTED[0], 111)], method="C18")
    assert [(line["confidence"], line["note"]) for line in study] == [
        (1, None),
        (3, "its standard elutes at another time"),
    ]


@pytest.mark.parametrize(("count", "shift", "slope"), [(3, 20, 0), (3, -45, 0), (12, 5, 0.1)])
def test_a_drift_is_found_and_taken_out(library, count, shift, slope):
    library.add(standard(PLANTED[at], TIMES[at]) for at in range(count))
    scans = [one for at in range(count) for one in peak(PLANTED[at], TIMES[at] * (1 + slope) + shift)]
    study = library.annotate(scans, method="C18")
    assert [(line["name"], line["confidence"]) for line in study] == [(name, 1) for name in NAMES[:count]]
    assert f"{shift:+.1f} s" in study.summary()


def test_the_drift_of_a_feature_table_is_taken_out(library, tmp_path):
    library.add(standard(PLANTED[at], TIMES[at] - 30) for at in range(3))
    table = studies.write_table(tmp_path / "quant.csv", studies.gnps_export())
    study = library.annotate(studies.write_runs(tmp_path / "runs"), table, method="C18")
    assert [(line["confidence"], line["rt_error"]) for line in study][:3] == [(1, 0)] * 3
    assert "+30.0 s" in study.summary()


def test_times_that_fit_no_drift_leave_the_spectra_to_judge(library):
    library.add(standard(PLANTED[at], TIMES[at]) for at in range(4))
    study = library.annotate(
        [one for at, time in enumerate((500, 40, 333, 210)) for one in peak(PLANTED[at], time)], method="C18"
    )
    assert {(line["confidence"], line["rt_error"]) for line in study} == {(2, None)}
    assert "fit no drift" in study.summary()


def test_only_own_rows_are_standards(library):
    library.add([standard(PLANTED[0], 100.0, origin="theirs")])
    library.update(where={"method": op.exists()}, unset=["standards_table"])
    with pytest.raises(dshdb.InputError, match="standards_origin"):
        library.annotate(peak(PLANTED[0], 100), method="C18")
    assert [
        line["confidence"] for line in library.annotate(peak(PLANTED[0], 100), method="C18", standards_origin="theirs")
    ] == [1]


@pytest.fixture
def stereoisomers(library):
    library.add([standard(PLANTED[0], time, name=name) for time, name in ((88.0, "B1"), (94.0, "B3"), (100.0, "B2"))])
    return library


def test_one_peak_that_suits_three_standards_is_not_taken_for_a_drift(stereoisomers):
    (line,) = stereoisomers.annotate(peak(PLANTED[0], 100), method="C18")
    assert (line["name"], line["confidence"]) == ("B2", 1)


def test_a_standard_takes_no_abundance_from_a_peak_whose_apex_was_not_scanned(stereoisomers):
    rising = [one for file, time in (("a", 88), ("b", 100), ("c", 112)) for one in peak(PLANTED[0], time, file)[:4]]
    study = stereoisomers.annotate(rising, method="C18")
    found = [(line["confidence"], [file for file in "abc" if line[file]]) for line in study]
    assert found == [(1, ["a"]), (1, ["b"]), (3, ["c"])]


def test_a_mark_neither_moves_to_another_stereoisomer_nor_is_overwritten(stereoisomers, tmp_path):
    study, table = stereoisomers.annotate(peak(PLANTED[0], 100), method="C18"), tmp_path / "table.tsv"
    study.write(table)
    header, line = table.read_text().splitlines()
    table.write_text(f"Review\t{header}\naccepted\t{line}\n")
    other = stereoisomers.annotate(peak(PLANTED[0], 100)).reviewed(table)
    assert [(line["review"], line["confidence"]) for line in other] == [(None, 2), ("accepted", None)]
    with pytest.raises(dshdb.InputError, match="marks would be lost"):
        study.write(table)
    for marked in (study.reviewed(table), other, other):
        marked.write(table)
        assert "accepted" in table.read_text()
    table.write_text(f"review\t{header}\nlooks fine\t{line}\n")
    with pytest.raises(dshdb.InputError, match="marks would be lost"):
        study.write(table)


def test_only_a_standard_shows_the_stereoisomer(library):
    key = "PFTAWBLQPZVEMU-DZGCQCFKSA-N"
    library.update(where={"name": NAMES[0]}, set={"inchikey": key})
    (line,) = library.annotate(peak(PLANTED[0], 100))
    assert (line["confidence"], line["inchikey"], line["note"]) == (2, key[:14], "the stereoisomer is open")
    library.add(standard(PLANTED[0], 100.0, inchikey=key))
    (line,) = library.annotate(peak(PLANTED[0], 100), method="C18")
    assert (line["confidence"], line["inchikey"], line["note"]) == (1, key, None)


def test_a_key_and_a_structure_come_from_any_record_of_the_compound(library):
    library.update([STORED[2].id], set={"smiles": "CCO", "name": "a synonym"})
    library.update([one.id for one in STORED[:2]], unset=["inchikey"])
    library.add(changed(STORED[2], id="keyed"))
    (line,) = library.annotate(peak(PLANTED[0], 100))
    assert (line["inchikey"], line["smiles"]) == (PLANTED[0].metadata["inchikey"][:14], "CCO")


def test_a_row_has_one_polarity(library):
    scans = [
        changed(one, ion_mode=mode, charge=None) for mode in ("positive", "negative") for one in peak(PLANTED[0], 100)
    ]
    assert [line["scans"] for line in library.annotate(scans)] == [7, 7]


def test_an_in_source_fragment_names_its_parent(library):
    parent = PLANTED[5]
    mz = float(parent.mz[parent.intensity.argmax()])
    fragment = Spectrum(np.linspace(20, mz - 10, 12), np.arange(1, 13), "fragment", mz, metadata={"name": "fragment"})
    library.add(fragment)
    for time, note in ((100, "it may be an in-source fragment of row 2"), (60, None)):
        lines = list(library.annotate([*peak(parent, 100), *peak(fragment, time)], fdr=0.5))
        assert (len(lines), lines[0]["note"]) == (2, note)


def test_a_study_is_read_back_from_mztab_and_from_a_matrix(library, tmp_path):
    groups = [["file", "group"], *zip(SAMPLES, ["leaf", "leaf", "root", "blank"], strict=True)]
    study = library.annotate(
        studies.write_runs(tmp_path / "runs"), samples=studies.write_table(tmp_path / "s.csv", groups)
    )
    study.write(tmp_path / "study.mztab")
    with (tmp_path / "study.mztab").open(encoding="utf-8") as file:
        read = mztab.MzTab(file)
    molecules, features = read.small_molecule_table, read.small_molecule_feature_table
    names = [(line["isomers"] or line["name"]).replace("; ", "|") for line in study]
    assert (read.version, read.variant, list(molecules["chemical_name"])) == ("2.0.0-M", "M", names)
    planted = [place for place, line in enumerate(study) if (line["b.mgf"] or line["a.mgf"] or 0) > 50]
    assert list(features["exp_mass_to_charge"]) == [line["precursor_mz"] for line in study]
    (leaf,) = (key for key, value in read.metadata.items() if value == "leaf" and "-" not in key)
    assert list(molecules[f"abundance_{leaf}"].iloc[planted]) == [
        np.mean([h for s in (0, 1) if (h := height(at, s))]) for at in range(12)
    ]
    study.write(tmp_path / "matrix.csv", layout="matrix")
    labels, *rows = csv.DictReader((tmp_path / "matrix.csv").read_text("utf-8-sig").splitlines())
    assert [labels[name] for name in ("Sample", *SAMPLES)] == ["Label", "leaf", "leaf", "root", "blank"]
    assert [rows[place]["b.mgf"] for place in planted] == [str(height(at, 1) or "") for at in range(12)]
    with pytest.raises(dshdb.InputError, match="layout"):
        study.write(tmp_path / "study.mztab", layout="matrix")


def test_a_study_with_no_row_says_why(library):
    assert (
        "no row is accepted at fdr=0; the first would be at 0.0"
        in library.annotate(peak(PLANTED[0], 100), fdr=0).summary()
    )


def test_firm_names_are_right_on_real_runs_of_isomers(massbank, tmp_path):
    with Library.open(massbank, readonly=True) as source:
        source.backup(tmp_path / "lib")
    with Library.open(tmp_path / "lib") as library, warnings.catch_warnings(action="ignore"):
        isomers.add_standards(library, tmp_path / "standards.csv")
        for drift in isomers.DRIFTS.values():
            counts = isomers.count_verdicts(library, isomers.list_compounds("40"), drift)
            assert counts["firm and right"] >= 42 and counts["firm and wrong"] <= 1 and counts["open without it"] <= 2
