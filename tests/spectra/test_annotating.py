import csv
import dataclasses
import json
import warnings

import pytest

import dshdb
from dshdb import shards
from dshdb.spectra import Library, read, write
from tests.spectra import studies
from tests.spectra.studies import CONTAMINANT, PLANTED, SAMPLES, TIMES, height, name_of, scan, write_table
from tests.spectra.test_identifying import COMPOUNDS, STORED, changed, compounds

pytestmark = pytest.mark.filterwarnings("ignore:The probabilities")
NAMES = [one.metadata["name"] for one in PLANTED]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return studies.write_runs(tmp_path_factory.mktemp("runs"))


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with Library.create(tmp_path_factory.mktemp("library")) as library:
        library.add(STORED)
        yield library


def named(study, field):
    return {name_of(line): line[field] for line in study if name_of(line) in NAMES}


def test_the_scans_of_a_compound_become_one_row_with_its_apex_in_each_sample(library, runs):
    study = library.annotate(runs, fdr=0.1)
    lines = [line for line in study if line["confidence"] < 3]
    assert [line["name"] for line in lines] == NAMES
    assert (sorted(study.samples), study.blanks) == (sorted(SAMPLES), ["Blank_1.mgf"])
    for number, line in enumerate(lines):
        heights = [height(number, sample) for sample in range(4)]
        assert [line[name] for name in SAMPLES] == [cell or None for cell in heights]
        assert line["scans"] == 3 * sum(map(bool, heights))
        assert line["retention_time"] == pytest.approx(TIMES[number] + 1, abs=1)
        assert line["in_blank"] == (number == CONTAMINANT)
        assert (line["abundance"], line["time_unit"]) == ("precursor intensity", "s")
    assert f"library_spectra={len(STORED)}" in line["provenance"]
    assert study.to_pandas()["a.mgf"].sum() == sum(line["a.mgf"] or 0 for line in study)


def test_cells_count_scans_unless_every_run_gives_intensities(library, runs, tmp_path):
    bare = studies.write_runs(tmp_path / "bare", intensities=False)
    counts = {name: 3 * bool(height(number, 0)) for number, name in enumerate(NAMES)}
    assert named(library.annotate(bare), "a.mgf") == counts
    with pytest.warns(UserWarning, match="so all cells count scans"):
        mixed = library.annotate([runs / "a.mgf", bare / "a.mgf", runs / "b.mgf", runs / "a.mgf"])
    assert mixed.samples == [f"{runs.name}/a.mgf", "bare/a.mgf", "b.mgf"]
    assert named(mixed, "bare/a.mgf") == named(mixed, f"{runs.name}/a.mgf") == counts


def test_one_compound_at_two_times_is_two_rows(library):
    scans = [scan(PLANTED[0], seed, time) for seed, time in enumerate([100.0, 104.0, 108.0, 300.0, 303.0])]
    assert [(line["name"], line["scans"]) for line in library.annotate(scans)] == [(NAMES[0], 3), (NAMES[0], 2)]


def test_isomers_with_one_spectrum_stay_open_until_a_standard_tells_them_apart(folder, runs):
    twin = changed(COMPOUNDS[0], metadata={"name": "twin", "inchikey": "TWINTWINTWINTW-X"})
    twins = [changed(one, id=f"twin{at}", metadata=twin.metadata) for at, one in enumerate(STORED[:3])]

    def standard(one, time, method="C18"):
        fields = one.metadata | {"method": method, "retention_time": time, "standards_table": "own.csv"}
        return changed(one, id=f"{method} {fields['name']}", metadata=fields)

    with Library.create(folder) as library:
        library.add([*STORED, *twins])
        first = next(iter(library.annotate(runs)))
        both = first["isomers"].split("; ")
        assert (first["confidence"], set(both)) == (3, {NAMES[0], "twin"})
        assert first["name"] == f"m/z {first['precursor_mz']:.4f} ({both[0]} or an isomer)"
        library.add([standard(twin, TIMES[0] + 3), standard(PLANTED[0], 500.0), standard(PLANTED[1], 900.0)])
        library.add([standard(PLANTED[3], TIMES[3], "HILIC"), standard(PLANTED[4], TIMES[4] + 1)])
        lines = [line for line in library.annotate(runs, fdr=0.1, method="C18") if line["scans"] > 3]
        (first,) = (line for line in lines if line["name"] in ("twin", NAMES[0]))
        assert [first[name] for name in ("name", "confidence", "isomers")] == ["twin", 1, None]
        assert first["rt_error"] == pytest.approx(-2, abs=1)
        assert [line["confidence"] for line in lines if name_of(line) == NAMES[1]] in ([3], [])
        assert named(lines, "confidence")[NAMES[3]] == 2
        with pytest.raises(dshdb.InputError, match="its methods are C18, HILIC"):
            library.annotate(runs, method="c-18")


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
@pytest.mark.parametrize("export", studies.EXPORTS)
def test_a_feature_table_keeps_every_feature_and_its_abundances(library, runs, tmp_path, export, delimiter):
    rows = export()
    if delimiter == ";":  # as a German spreadsheet saves it
        rows = [[str(cell).replace(".", ",") if isinstance(cell, float) else cell for cell in row] for row in rows]
        rows = [*rows, [], ["Summe", "", 12]]
    study = library.annotate(runs, write_table(tmp_path / "features.csv", rows, delimiter))
    assert (study.samples, study.blanks) == (SAMPLES, ["Blank_1.mgf"])
    assert [line["name"] for line in study] == [*NAMES, None]
    for line, (id, mz, time, cells) in zip(study, studies.list_features(), strict=True):
        assert line["feature_id"] == (f"FT{id:04d}" if export is studies.xcms_export else id)
        assert [line["precursor_mz"], line["retention_time"]] == pytest.approx([mz, time])
        assert [line[name] for name in SAMPLES] == cells
    assert line["note"] == "no spectrum"


def test_exported_spectra_join_by_feature_id_and_must_be_of_the_same_list(library, tmp_path):
    table = write_table(tmp_path / "quant.csv", studies.gnps_export())
    times = [time for _, _, time, _ in studies.list_features()]
    for shift in (0, 5):
        exported = [
            scan(one, at, times[at] + 40 * (at < 3), feature_id=str(10 + (at + shift) % 12))
            for at, one in enumerate(PLANTED)
        ]
        write(tmp_path / f"{shift}.mgf", exported)
    assert [line["name"] for line in library.annotate(tmp_path / "0.mgf", table)] == [*NAMES, None]
    with pytest.raises(dshdb.InputError, match=r"12 of the 12 feature ids .* stand for different m/z"):
        library.annotate(tmp_path / "5.mgf", table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: [rows[0], *([row[0], row[1] + 3.1, *row[2:]] for row in rows[1:])], "only 0 of .* join"),
        (lambda rows: [*rows, rows[1]], "line 15: the feature id '10' is also in line 2"),
        (lambda rows: [*rows, [7, 100.5, 1.0, "many"]], "line 15, column 'a.mgf Peak area': 'many' is not a number"),
        (lambda rows: [*rows, [7, "", 1.0, 5]], "lacks its m/z"),
        (lambda rows: [row[:3] for row in rows], "no column for a sample"),
        (lambda rows: rows[1:], "no header with an m/z"),
        (lambda rows: rows[:1], "holds no features"),
    ],
)
def test_a_table_that_does_not_fit_says_why(library, runs, tmp_path, change, message):
    with pytest.raises(dshdb.InputError, match=message):
        library.annotate(runs, write_table(tmp_path / "quant.csv", change(studies.gnps_export())))


def test_the_table_of_samples_says_which_are_blanks(library, runs, tmp_path):
    rows = [["My study"], [], ["Type", "File name"], ["solvent blank", r"D:\raw\A.raw"], ["plant", "b"]]
    rows += [["plant", "c.mzML"], ["plant", "blank_1.mgf"]]
    study = library.annotate(runs, samples=write_table(tmp_path / "samples.csv", rows, ";"))
    assert study.blanks == ["a.mgf"]
    assert named(study, "in_blank")[NAMES[3]] is True  # 4,000 there, and 8,000 in b
    with pytest.raises(dshdb.InputError, match=r"lacks 1 of the 4 samples, such as 'b.mgf', and lists 1 others"):
        library.annotate(runs, samples=write_table(tmp_path / "samples.csv", [*rows[:4], ["plant", "x"], *rows[5:]]))


@pytest.mark.parametrize("ending", ["tsv", "csv", "jsonl"])
def test_changes_since_an_earlier_table(folder, runs, tmp_path, ending):
    with Library.create(folder) as library:
        library.add(one for one in STORED if one.metadata["name"] != NAMES[0])
        library.annotate(runs).write(old := tmp_path / f"old.{ending}")
        assert len(library.annotate(runs).changed_from(old)) == 0
        library.add(STORED[:3])
        library.delete(where={"name": NAMES[1]})
        library.update(where={"name": NAMES[2]}, set={"name": "other", "inchikey": "OTHEROTHEROTHE-X"})
        changes = {
            (one["change"], name_of(one), name_of(one, "old_name")) for one in library.annotate(runs).changed_from(old)
        }
    assert changes == {("new", NAMES[0], None), ("gone", None, NAMES[1]), ("other compound", "other", NAMES[2])}


def test_shards_give_the_same_table(library, runs, tmp_path):
    with shards.create_library([tmp_path / name for name in "abc"]) as sharded:
        sharded.add(STORED)
        theirs = sharded.annotate(runs)
    for ours, other in zip(library.annotate(runs), theirs, strict=True):
        assert ours | {"provenance": ""} == pytest.approx(other | {"provenance": ""}, abs=1e-3)


def test_names_stay_text_in_the_table(folder, runs, tmp_path):
    with Library.create(folder) as library:
        library.add(dataclasses.replace(one, metadata=one.metadata | {"name": "=1+1"}) for one in STORED)
        library.annotate(runs).write(tmp_path / "out.csv")
        library.annotate(runs).write(tmp_path / "out.jsonl")
    assert {
        line["isomers"].partition(";")[0]
        for line in csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    } == {"'=1+1"}
    assert json.loads((tmp_path / "out.jsonl").read_text().splitlines()[0])["isomers"].startswith("=1+1")


@pytest.mark.parametrize(
    ("spectra", "table"),
    [
        ("case_study_MSMS.mgf.gz", "case_study_peak_table_quant_full.csv"),
        ("mzmine4.5.37.mgf.gz", "mzmine4.5.37.csv"),
    ],
)
def test_real_exports_of_mzmine(massbank, data, spectra, table):
    with (data / "runs" / table).open() as file:
        features = list(csv.DictReader(file))
    with Library.open(massbank, readonly=True) as library:
        study = library.annotate(data / "runs" / spectra, data / "runs" / table)
    has_spectrum = {int(one.metadata["feature_id"]) for one in read(data / "runs" / spectra)}
    for line, feature in zip(study, features, strict=True):
        assert (line["feature_id"], line["note"] != "no spectrum") == (id := int(feature["id"]), id in has_spectrum)
        assert [line[name] for name in study.samples] == [
            float(cell) if (cell := feature[f"datafile:{name}:area"]) else None for name in study.samples
        ]
    assert sum(bool(line["confidence"]) for line in study) >= 5


@pytest.mark.parametrize("scans", [compounds(30, seed=5), [changed(PLANTED[0], precursor_mz=None)]])
def test_a_study_that_matches_nothing_is_an_empty_table(library, tmp_path, scans):
    with warnings.catch_warnings(action="ignore"):
        study = library.annotate(scans, fdr=0)
    study.report(tmp_path / "report.html")
    assert list(study.to_pandas().columns) == study.columns and len(study) == 0


def test_a_table_of_samples_may_be_headed_in_any_language(library, runs, tmp_path):
    rows = [
        ["Studie 12"],
        ["Datei", "Gruppe"],
        *zip(SAMPLES, ["behandelt", "blank", "Kontrolle", "Kontrolle"], strict=True),
    ]
    assert library.annotate(runs, samples=write_table(tmp_path / "proben.csv", rows, ";")).blanks == ["b.mgf"]
