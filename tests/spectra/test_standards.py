import dataclasses
import math

import numpy as np
import pytest

import dshdb
from dshdb import shards
from dshdb.spectra import Library, Spectrum, write
from tests.spectra.studies import write_table
from tests.spectra.test_identifying import STORED
from tools.bench import standards as bench

# Negative ions: the precursor and the fragments.
CAFFEIC = 179.0350, [89.0397, 107.0502, 134.0373, 135.0452]
PARA = 163.0401, [93.0346, 117.0346, 119.0502]
ORTHO = 163.0401, [65.0397, 101.0397, 119.0502]
FORMATE = 225.0405, [135.0452, 179.0350]
BACKGROUND = 163.0401, [60.5123, 77.7123, 140.3123]
TABLE = [
    ["Compound name", "Molecular Formula", "CAS no."],
    ["caffeic acid", "C9H8O4", "331-39-5"],
    ["p-coumaric acid", "C9H8O3", ""],
]


def peak(ion, apex, height=1e6, energy="20"):
    """Seven scans, each with a strong stray peak of its own."""
    precursor, mz = ion
    random = np.random.default_rng(int(apex))
    for step in range(-3, 4):
        intensity = np.append(np.arange(1, len(mz) + 1), 0.2) * height * math.exp(-(step**2) / 4)
        fields = {"retention_time": apex + 1.5 * step, "collision_energy": energy}
        masses = np.append(mz + random.normal(0, 0.0005, len(mz)), random.uniform(50, 160))
        yield Spectrum(
            masses, intensity, f"{precursor} {apex} {energy} {step}", precursor + 0.001, -1, "negative", fields
        )


@pytest.fixture(params=["folder", "shards"])
def library(request, tmp_path):
    with (
        Library.create(tmp_path / "x")
        if request.param == "folder"
        else shards.create_library([tmp_path / n for n in "xy"]) as library
    ):
        yield library


@pytest.fixture
def add(library, tmp_path):
    def add(rows, delimiter=",", **runs):
        for name, peaks in runs.items():
            write(tmp_path / f"{name}.mgf", [scan for one in peaks for scan in one])
        table = write_table(tmp_path / "standards.csv", rows, delimiter)
        return library.add_standards(table, [tmp_path / f"{name}.mgf" for name in runs], method="C18")

    return add


def times(library):
    return {row.id.removeprefix("C18/"): row.metadata["retention_time"] for row in library.rows()}


def test_a_mix_gives_a_clean_spectrum_for_each_adduct_and_energy(add, library):
    mix = [peak(CAFFEIC, 100), peak(CAFFEIC, 100.5, 1e5, "-40"), peak(FORMATE, 101, 1e5), peak(FORMATE, 300, 1e5)]
    summary = add(
        [*TABLE, ["absent", "C20H20O7"]],
        mix=[*mix, peak(PARA, 150), peak(BACKGROUND, 151, 1e7), peak(BACKGROUND, 30, 1e8)],
    )
    assert times(library) == {
        "caffeic acid/[M-H]-/20": 100,
        "caffeic acid/[M-H]-/40": 100,
        "caffeic acid/[M+HCOO]-/20": 100,
        "p-coumaric acid/[M-H]-/20": 150,
    }
    assert (summary.added, summary.missing) == (4, ["absent"]) and "no scan has the m/z" in str(summary)
    row = library.get("C18/caffeic acid/[M-H]-/20")
    assert row.mz == pytest.approx(CAFFEIC[1], abs=0.001) and row.intensity / row.intensity[0] == pytest.approx(
        [1, 2, 3, 4]
    )
    assert (row.precursor_mz, row.charge, row.ion_mode) == (pytest.approx(179.03498, abs=1e-5), -1, "negative")
    assert row.metadata.items() >= {"method": "C18", "cas_no.": "331-39-5", "merged_scans": 5}.items()
    assert row.metadata["file"].endswith("mix.mgf")


def test_a_scan_that_disagrees_is_not_merged(add, library):
    add(TABLE, mix=[peak(PARA, 150), list(peak(ORTHO, 151, 9e5))[3:4]])
    assert library.get("C18/p-coumaric acid/[M-H]-/20").mz == pytest.approx(PARA[1], abs=0.001)


def test_isomers_are_never_guessed_and_files_or_times_tell_them_apart(add, library):
    def listing(header, *cells):
        return [
            ["Name", "SMILES", header],
            *([name, "OC(=O)C=Cc1ccc(O)cc1", cell] for name, cell in zip("po", cells, strict=True)),
        ]

    summary = add(listing("Notes", "", ""), mix=[peak(PARA, 150), peak(ORTHO, 200, 1e5)])
    assert summary.missing == ["p", "o"] and "cannot be told from o" in summary.causes["p"] and not len(library)
    for header, cells in (
        ("RT (min)", ("2,4", "3,4")),
        ("Expected RT", ("2,4", "3,4")),
        ("rt", (145, 205)),
        ("rt", ("2,4 min", "3,4min")),
    ):
        add(listing(header, *cells), ";", mix=[peak(PARA, 150), peak(ORTHO, 200, 1e5)])
        assert times(library) == {"p/[M-H]-/20": 150, "o/[M-H]-/20": 200}
    assert add(listing("RT [s]", 150, 158), mix=[peak(PARA, 150)]).missing == ["o"]
    add(listing("Raw file", r"D:\data\A.raw", "b"), a=[peak(PARA, 90)], b=[peak(ORTHO, 91)])
    assert times(library) == {"p/[M-H]-/20": 90, "o/[M-H]-/20": 91}
    assert "not among the runs" in add(listing("File", "a", "b"), a=[peak(PARA, 90)]).causes["o"]


def test_a_row_of_units_says_what_the_times_are(add, library):
    rows = [["name", "formula", "rt"], ["", "", "[s]"], ["p", "C9H8O3", 3]]
    add(rows, mix=[peak(PARA, 10, 1e5), peak(PARA, 180)])
    assert times(library) == {"p/[M-H]-/20": 10}


def test_a_second_call_replaces_its_own_rows_and_keeps_corrections_and_other_runs(add, library):
    add(TABLE, low=[peak(CAFFEIC, 100), peak(PARA, 150)])
    add(TABLE, high=[peak(CAFFEIC, 100, energy="40")])
    library.update("C18/caffeic acid/[M-H]-/20", set={"name": "Caffeic acid"})
    assert add(TABLE, low=[peak(CAFFEIC, 100), peak(PARA, 150)]).reasons == {"already there": 2}
    summary = add([*TABLE[:2], ["4-coumaric acid", "C9H8O3"]], low=[peak(CAFFEIC, 104), peak(PARA, 150)])
    assert (summary.added, summary.replaced, summary.removed) == (1, 1, 1)
    assert times(library) == {
        "caffeic acid/[M-H]-/20": 104,
        "caffeic acid/[M-H]-/40": 100,
        "4-coumaric acid/[M-H]-/20": 150,
    }
    assert library.count({"name": "Caffeic acid"}) == 1


@pytest.mark.parametrize("has_rdkit", [True, False])
def test_the_run_decides_between_a_formula_and_a_structure_that_disagree(add, library, monkeypatch, has_rdkit):
    monkeypatch.setattr("dshdb.spectra.metadata.inchi.has_rdkit", lambda: has_rdkit)
    rows = [["name", "formula", "smiles"], ["typo", "C9H9O4", "OC(=O)C=Cc1ccc(O)c(O)c1"], ["pasted", "C9H8O3", "CCO"]]
    with pytest.warns(UserWarning) as said:
        add(rows, mix=[peak(CAFFEIC, 100), peak(PARA, 150)])
    found = {row.metadata["name"]: (row.metadata["formula"], "smiles" in row.metadata) for row in library.rows()}
    assert found == {"typo": ("C9H8O4", True), "pasted": ("C9H8O3", False)} and len(said) == 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["name", "mass"], ["a", 1]], "no header with a name, and a formula"),
        ([["name", "formula"]], "lists no standard"),
        ([["name", "formula", "adduct"], ["a", "CH4", "plus H"]], "line 2, column 'adduct': 'plus H' is no adduct"),
        ([["name", "formula", "rt"], ["a", "CH4", "early"]], "'early' is not a number"),
        ([["name", "formula", "rt (min)"], ["a", "CH4", "90 s"]], "both in minutes and in seconds"),
        ([["name", "formula", "rt"], ["", "CH4", 1]], "line 2: the standard has no name"),
    ],
)
def test_a_wrong_table_says_why(add, rows, message):
    with pytest.raises(dshdb.InputError, match=message):
        add(rows, mix=[peak(CAFFEIC, 100)])


@pytest.mark.filterwarnings("ignore:The probabilities")
def test_annotate_names_each_stereoisomer_by_its_own_time(add, library):
    key = "NGSWKAQJJWESNS-{}-N"
    rows = [
        ["name", "formula", "inchikey", "rt"],
        ["cis", "C9H8O3", key.format("UTCJRWHESA"), 2],
        ["trans", "C9H8O3", key.format("ZZXKWVIFSA"), 3],
    ]
    add(rows, mix=[peak(PARA, 120), peak(PARA, 180)])
    library.add(STORED)
    study = library.annotate([*peak(PARA, 122), *peak(PARA, 183), *peak(PARA, 400)], method="C18")
    assert [(line["name"], line["confidence"]) for line in study][:2] == [
        ("cis", 1),
        ("trans", 1),
    ]
    assert [line["confidence"] for line in study][2:] in ([], [3])
    (line,) = library.annotate(peak(PARA, 140), method="C18", rt_tolerance=150)
    assert (line["name"], line["confidence"], line["isomers"]) == ("C9H8O3 (cis or an isomer)", 3, "cis; trans")
    assert line["probability"] <= 0.5 and "elutes at this time too" in line["note"]
    assert "such as C18" in library.annotate(peak(PARA, 140)).summary()
    library.add(
        [
            dataclasses.replace(one, id=f"copy {n}", metadata={"name": "coumarate", "inchikey": rows[1][2]})
            for n, one in enumerate([*peak(PARA, 1)])
        ]
    )
    assert [one.proposed for one in library.audit() if one.id.startswith("C18") and one.field == "name"] == [None, None]


def test_real_standards_give_the_published_spectra_and_confidence_1(data, folder):
    with Library.create(folder) as library:
        with pytest.warns(UserWarning, match="was found as"):
            summary = library.add_standards(data / "standards/standards.csv", data / "standards/runs", method="C18")
        assert sum(cosine >= 0.95 and error <= 3 for cosine, error in bench.compare(library)) >= 26
        assert "other ion mode" in summary.causes["Ascorbic acid"]
        with pytest.warns(UserWarning, match="The probabilities"):
            study = library.annotate(data / "standards/runs", method="C18")
    assert {"Catechin", "Phloretin", "Phloridzin", "Trilobatin"} <= {
        one["name"] for one in study if one["confidence"] == 1
    }
