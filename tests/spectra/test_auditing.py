import csv
import gzip
import itertools

import numpy as np
import pytest

import dshdb
from dshdb import shards
from dshdb.spectra import Library, Spectrum
from dshdb.spectra.chemistry import formulas, structures
from dshdb.spectra.engine import subformulas
from tools.bench import audit as bench

CAFFEINE = {
    "name": "Caffeine",
    "formula": "C8H10N4O2",
    "adduct": "[M+H]+",
    "inchikey": "RYYVLZVUVIJVGH-UHFFFAOYSA-N",
    "smiles": "Cn1cnc2c1c(=O)n(C)c(=O)n2C",
    "precursor_mz": 195.0877,
    "charge": 1,
    "ion_mode": "positive",
}
NICOTINE = CAFFEINE | {"name": "Nicotine", "formula": "C10H14N2", "precursor_mz": 163.123}
NICOTINE |= {"inchikey": "SNICXCGAKADSCV-JTQLQIEISA-N", "smiles": "CN1CCC[C@H]1c1cccnc1"}
PEAKS = {"Caffeine": [69.0447, 83.0604, 110.0713, 138.0662], "Nicotine": [84.0808, 106.0651, 117.0573, 132.0808]}
WITH_PRECURSOR = [*PEAKS["Caffeine"], 195.0877]
BARE = {"inchikey": None, "smiles": None, "name": "other"}


def record(id, fields=CAFFEINE, mz=None, **changes):
    mz = PEAKS[fields["name"]] if mz is None else mz
    intensity = 10 + np.random.default_rng(list(id.encode())).random(len(mz)) * 10
    return Spectrum(mz, intensity, id, metadata={key: value for key, value in (fields | changes).items() if value})


SOUND = [record(f"{fields['name']} {number}", fields) for fields in (CAFFEINE, NICOTINE) for number in range(3)]


@pytest.fixture
def audit(folder):
    def audit(*spectra):
        library.add(spectra)
        return [(one.problem, one.severity, one.field, one.proposed) for one in library.audit() if one.id == "x"]

    with Library.create(folder) as library:
        library.add(SOUND)
        assert list(library.audit()) == []
        yield audit


def test_a_proposed_precursor_says_whether_a_peak_confirms_it(folder):
    mz = PEAKS["Caffeine"]
    with Library.create(folder) as library:
        library.add([record("seen", mz=[*mz, 195.0877], precursor_mz=196.5), record("unseen", precursor_mz=196.5)])
        details = {one.id: one.detail for one in library.audit() if one.problem == "precursor disagrees"}
    assert details["seen"].endswith("the spectrum has a peak at 195.0877")
    assert details["unseen"].endswith("no peak confirms the formula")


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"precursor_mz": 196.5, "mz": WITH_PRECURSOR}, ("precursor disagrees", "error", "precursor_mz", 195.08765)),
        ({"precursor_mz": 196.5}, ("precursor disagrees", "error", "precursor_mz", None)),
        (
            {"precursor_mz": 150.1277, "formula": "C10H16ClN", **BARE},
            ("precursor disagrees", "error", "precursor_mz", None),
        ),
        ({"precursor_mz": None, **BARE}, ("missing precursor", "doubt", "precursor_mz", None)),
        ({"precursor_mz": 195.1107, "mz": WITH_PRECURSOR}, ("precursor disagrees", "doubt", "precursor_mz", 195.08765)),
        ({"precursor_mz": None}, ("missing precursor", "doubt", "precursor_mz", 195.08765)),
        ({"adduct": "[M+Na]+"}, ("adduct disagrees", "error", "adduct", "[M+H]+")),
        ({"adduct": None}, ("missing adduct", "doubt", "adduct", "[M+H]+")),
        ({"adduct": "protonated"}, ("unreadable adduct", "doubt", "adduct", None)),
        ({"charge": 2}, ("charge disagrees", "error", "charge", 1)),
        ({"ion_mode": "negative"}, ("ion mode disagrees", "error", "ion_mode", "positive")),
        ({"ion_mode": None}, ("missing ion mode", "doubt", "ion_mode", "positive")),
        ({"formula": "C8H12N4O2"}, ("formula disagrees", "error", "formula", "C8H10N4O2")),
        ({"formula": "C8H12N4O2", "smiles": None}, ("formula disagrees", "error", "formula", "C8H10N4O2")),
        ({"formula": None}, ("missing formula", "doubt", "formula", "C8H10N4O2")),
        ({"smiles": "CCO"}, ("structure disagrees", "error", "smiles", None)),
        ({"smiles": "C1CC"}, ("unreadable structure", "doubt", "smiles", None)),
        ({"inchikey": None}, ("missing key", "doubt", "inchikey", CAFFEINE["inchikey"])),
        ({"name": "Coffein"}, ("several names for a compound", "doubt", "name", None)),
        ({"mz": [110.0713, 138.0662]}, ("few peaks", "doubt", None, None)),
        ({"mz": [70.3121, 99.5012, 120.4131, 138.0662]}, ("unexplained peaks", "doubt", None, None)),
    ],
)
def test_a_fault_gives_one_finding(audit, changes, expected):
    assert audit(record("x", **changes)) == [expected]


@pytest.mark.parametrize(
    "changes",
    [
        BARE | {"formula": "C8H7D3N4O2", "precursor_mz": 198.1065},
        BARE | {"name": "caffeine-13C3", "precursor_mz": 198.0977},
        BARE | {"formula": "[C8H11N4O2]+", "adduct": "[M]+"},
        BARE | {"smiles": "Cn1cnc2c1c(=O)n(C)c(=O)n2C.Cl", "formula": "C8H11ClN4O2", "inchikey": "x"},
        BARE | {"formula": "C8H9BrN4O2", "precursor_mz": 274.9961},
        {"adduct": "[M+2H]2+", "precursor_mz": 98.0475, "charge": 2},
        {"adduct": "[2M+Na]+", "precursor_mz": 411.15},
        {"adduct": "M+FA-H", "precursor_mz": 239.0786, "charge": -1, "ion_mode": "negative"},
        {"precursor_mz": 195.0, "mz": [69.0, 83.2, 110.1, 138.1]},
        {"precursor_mz": 195.312, "mz": [69.213, 83.312, 110.211], "instrument_type": "LC-ESI-QQ"},
        {"name": "CAFFEINE [M+H]+"},
    ],
)
def test_labels_charges_permanent_ions_salts_and_low_resolution_are_no_faults(audit, changes):
    assert audit(record("x", **changes)) == []


def test_faults_that_only_other_records_show(audit, folder):
    assert ("like another compound", "doubt", None, None) in audit(record("x", mz=PEAKS["Nicotine"]))
    with Library.open(folder) as library:
        for peaks, fields, expected in (
            (SOUND[0], CAFFEINE, "duplicate"),
            (SOUND[3], CAFFEINE, "one spectrum under two compounds"),
            (record("x"), CAFFEINE | {"name": "Nicotine"}, "several compounds for a name"),
            (record("x"), CAFFEINE | {"inchikey": NICOTINE["inchikey"]}, "key disagrees"),
        ):
            library.delete("x")
            assert expected in [one[0] for one in audit(Spectrum(peaks.mz, 3 * peaks.intensity, "x", metadata=fields))]


@pytest.mark.parametrize("is_sharded", [False, True])
@pytest.mark.parametrize("ending", ["tsv", "csv", "jsonl"])
def test_findings_are_applied_and_outlast_a_sync(tmp_path, ending, is_sharded):
    source = [*SOUND, record("x", mz=WITH_PRECURSOR, precursor_mz=130.5), record("=y", adduct=None)]
    with (
        shards.create_library([tmp_path / "a", tmp_path / "b"])
        if is_sharded
        else Library.create(tmp_path / "a") as library
    ):
        library.sync(source, "public")
        library.audit().write(table := tmp_path / f"findings.{ending}")
        planned = library.update_from(table, dry_run=True)
        assert library.get("x").precursor_mz == 130.5 and "x" not in [hit.id for hit in library.search(SOUND[0])]
        assert library.update_from(table) == planned and ("=y", "adduct", None, "[M+H]+") in planned
        library.sync(source, "public")
        assert (list(library.audit()), library.update_from(table)) == ([], [])
        assert {hit.id: hit.matched_peaks for hit in library.search(SOUND[0])}["x"] == 4


def test_the_shares_that_a_formula_explains_are_those_of_a_plain_enumeration():
    ion, random = formulas.parse_formula("[C9H12ClN2O3S]+"), np.random.default_rng(0)
    names = ("C", "H", "Cl", "N", "O", "S")
    counts = np.array(list(itertools.product(*(range(ion.get(name) + 1 + 2 * (name == "H")) for name in names))))
    counts = counts[counts[:, 1] <= 2 * counts[:, 0] + 2 * counts[:, 2:].sum(1) + 3]
    masses = counts @ list(map(formulas.find_mass, names)) - formulas.ELECTRON
    mz = random.choice(masses[masses > 20], 500) + random.normal(0, 0.03, 500)
    expected = [float((abs(masses - one) <= 0.006 + 15e-6 * one).any()) for one in mz]
    assert subformulas.measure_explained([Spectrum([one], [1]) for one in mz], [ion] * 500).tolist() == expected
    assert 100 < sum(expected) < 480


def test_masses_and_formulas_agree_with_rdkit(data):
    from rdkit import Chem
    from rdkit.Chem.Descriptors import ExactMolWt

    with gzip.open(data / "massbank/structures.tsv.gz", "rt") as file:
        for row in list(csv.DictReader(file, delimiter="\t"))[::3]:
            ours = structures._convert_without_rdkit("smiles", text := row["smiles"].strip()).formulas
            assert ours == structures.read_structure({"smiles": text}).formulas
            mass = ours[0].mass - ours[0].charge * formulas.ELECTRON
            assert mass == pytest.approx(ExactMolWt(Chem.MolFromSmiles(text)), abs=1e-4)


def test_planted_faults_are_found_in_massbank_and_few_real_records_are_errors(data, folder):
    planted, faults = bench.plant(bench.add_structures(bench.data.massbank()[:15_000]), 40, seed=2)
    with Library.create(folder) as library:
        library.add(planted)
        found = list(library.audit())
    for name, (_, problem) in bench.FAULTS.items():
        hits = {one.id for one in found if faults.get(one.id) == name and problem in one.problem}
        assert len(hits) >= (28 if name == "swap" else 38), name
    assert len({one.id for one in found if one.severity == "error"} - faults.keys()) < 0.02 * len(planted)


@pytest.fixture
def apply(folder, tmp_path):
    def apply(text):
        (path := tmp_path / "edited.csv").write_text(text, "utf-8-sig")
        return [change[1:] for change in library.update_from(path)], library.get("a")

    with Library.create(folder) as library:
        fields = {"cas": "007", "comment": "two\nlines", "retention_time": 1 / 3, "decoy": False, "tags": ["x"]}
        library.add([record("a", **fields), record("Total")])
        yield apply


def test_an_edited_listing_changes_only_what_was_edited(apply):
    header = "ID;Name;precursor_mz;charge;cas;comment;retention_time;tags;new;formula\n"
    changes, row = apply(header + 'a;Koffein;195,0877;1;7;two lines;0,333333333333;"[""x""]";5;\nTotal;;;2+\n')
    assert changes == [("name", "Caffeine", "Koffein"), ("new", None, "5"), ("charge", 1, 2)]
    assert (row.metadata["cas"], row.metadata["formula"]) == ("007", "C8H10N4O2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,name\na,new\nb,new\n", "1 ids that do not exist, such as 'b'"),
        ("id,name,precursor_mz\na,new,\nTotal,,heavy\n", "line 3, precursor_mz of Total: 'heavy' is not a number"),
        ("id,name,ion_mode\na,new,\nTotal,,both\n", "the row 'Total': ion_mode must be"),
        ("id,field,proposed\na,name,new\na,name,newer\n", "lines 2 and 3 give different values"),
        ("id,name,name\na,new,newer\n", "two columns 'name'"),
        ("name\nnew\n", "no header with a column id"),
    ],
)
def test_a_wrong_table_changes_nothing(apply, text, message):
    with pytest.raises(dshdb.InputError, match=message):
        apply(text)
    assert apply("id\n")[1].metadata["name"] == "Caffeine"


def test_a_respelled_header_is_the_field_and_not_a_new_one(apply):
    changes, _ = apply("id,Precursor m/z,Retention Time\na,200.5,12\n")
    assert [(field, new) for field, _, new in changes] == [("precursor_mz", 200.5), ("retention_time", 12)]


def test_a_table_corrects_vectors_too(folder, tmp_path):
    with dshdb.create(folder, length=2, metric="dot") as db:
        db.add([1, 2], [[1, 0], [0, 1]], [{"Price": 5, "sold": False}, {"Price": 1.5}])
        (tmp_path / "new.tsv").write_text("id\tPrice\tsold\n1\t6\tTRUE\n2\t2\t\n")
        db.update_from(tmp_path / "new.tsv")
        assert [repr(db.get(id).metadata) for id in (1, 2)] == ["{'Price': 6, 'sold': True}", "{'Price': 2.0}"]
