"""Whatever a row says about its compound, it is never the rival of that compound's other rows."""

import csv
import gzip

import pytest
from rdkit import Chem, rdBase

import dshdb
from dshdb import shards
from dshdb.spectra import Library, Spectrum, fit, read
from dshdb.spectra.metadata import inchi
from tests.support import make_spectra, replicate

pytestmark = pytest.mark.filterwarnings("ignore:The probabilities")

KEY = "QWVGKYWNOKOFNN-UHFFFAOYSA-N"
INCHI = "InChI=1S/C7H8O/c1-6-4-2-3-5-7(6)8/h2-5,8H,1H3"
CRESOL = {"name": "o-Cresol", "inchikey": KEY, "smiles": "Cc1ccccc1O"}
BASE = make_spectra(1)[0]
SAME = {
    "inchiaux": {"name": "x", "inchiaux": KEY},
    "GNPS's key": {"inchikey_smiles": KEY, "inchiaux": "N/A", "seq": "*..*"},
    "NIST's tag": {"synon": f"$:00MS2\n$:28{KEY}"},
    "InChI": {"inchi": f'"{INCHI}"'},
    "InChI without its prefix": {"inchi": INCHI[6:], "inchikey": "N/A"},
    "the same SMILES": {"smiles": CRESOL["smiles"]},
    "another SMILES": {"smiles": "CC1=CC=CC=C1O"},
    "name": {"name": "O-CRESOL"},
    "name with an adduct": {"name": "o-cresol M+H", "seq": "*..*"},
    "the name of a worse spectrum": {"name": "2-methylphenol"},
}
OTHER = {
    "an isomer's SMILES": {"name": "p", "smiles": "Cc1ccc(O)cc1", "seq": "*..*"},
    "an isomer under its name": {"name": "o-Cresol", "inchi": "InChI=1S/C7H8O/c1-6-2-4-7(8)5-3-6/h2-5,8H,1H3"},
    "no name": {"name": "unknown"},
}


def row(id, metadata, seed=1):
    noisy = replicate(BASE, seed)
    return Spectrum(noisy.mz, noisy.intensity, id, BASE.precursor_mz, metadata=metadata)


def count_compounds(folders, *rows):
    """As `identify` and as `one_per` see it. The rows are stored as they are, as an older release would have."""
    with shards.create_library(folders) if isinstance(folders, list) else Library.create(folders) as library:
        for one in rows:
            library.add(one)
        (found,) = library.identify([BASE])
        return len(found.alternatives) + bool(found.hit), len(library.search(BASE, one_per="inchikey", recall=1))


@pytest.mark.parametrize("case", SAME | OTHER)
def test_a_row_joins_its_compound_and_no_other(folder, case):
    rows = row("a", CRESOL), Spectrum([60], [1], "b", BASE.precursor_mz, metadata=CRESOL | {"name": "2-Methylphenol"})
    assert count_compounds(folder, *rows, row("c", (SAME | OTHER)[case], 2)) == ((1, 1) if case in SAME else (2, 2))


def test_rows_of_one_compound_find_each_other_across_shards(tmp_path):
    rows = [row(case, metadata, seed) for seed, (case, metadata) in enumerate(SAME.items()) if "worse" not in case]
    keyed = [row(f"key {seed}", CRESOL, seed) for seed in range(20, 32)]
    assert count_compounds([tmp_path / name for name in "abc"], *keyed, *rows) == (1, 1)


def test_without_rdkit_the_text_decides_and_a_warning_says_so(folder, monkeypatch):
    monkeypatch.setattr(inchi, "has_rdkit", lambda: False)
    spellings = [
        {"smiles": "Cc1ccccc1O", "name": "a"},
        {"smiles": "Cc1ccccc1O", "name": "b"},
        {"smiles": "Oc1ccccc1C", "name": "B"},
        {"smiles": "CC1=CC=CC=C1O"},
    ]
    with pytest.warns(match=r"extra \[chem\]"):
        assert count_compounds(folder, *(row(str(at), one, at) for at, one in enumerate(spellings))) == (2, 2)


def test_the_sites_of_a_modification_are_rivals_and_energies_are_not(folder, tmp_path):
    entries = {
        "GASTK/2": "Mods=1/2,S,Phospho",
        "GASTK/2_1(2,S,Phospho)_30eV": "Mods=1(2,S,Phospho)",
        "GASTK/2_1(3,T,Phospho)_30eV": "Single",
    }
    rows = [row(name, {"name": name, "comment": comment}) for name, comment in entries.items()]
    assert count_compounds(folder, *rows, row("again", {"name": "GASTK/2", "comment": "Mods=1/3,T,Phospho"})) == (2, 2)
    (file := tmp_path / "peptides.msp").write_text(
        "".join(f"Name: {name}\nComment: {comment}\nNum Peaks: 1\n99 1\n\n" for name, comment in entries.items())
    )
    assert [one.metadata["modified_sequence"] for one in read(file)] == [*["GAS[Phospho]TK"] * 2, "GAST[Phospho]K"]


@pytest.mark.parametrize(
    "flag", [{"decoy": "YES"}, {"decoy": "y"}, {"decoy": "T"}, {"is_decoy": 1}, {"name": "DECOY_x"}]
)
def test_a_decoy_is_no_candidate_however_it_is_marked(folder, flag):
    with Library.create(folder) as library:
        library.add(
            [
                row("target", CRESOL | {"decoy": "NO"}),
                Spectrum(BASE.mz, BASE.intensity, "decoy", BASE.precursor_mz, metadata=CRESOL | flag),
            ]
        )
        (found,) = library.identify([BASE])
        assert (found.hit.id, found.alternatives) == ("target", [])


def test_read_finds_the_key_the_formula_and_the_adduct_of_gnps(tmp_path):
    (file := tmp_path / "gnps.mgf").write_text(
        f"BEGIN IONS\nNAME=cresol M-H\nCHARGE=1\nINCHIAUX={KEY}\nFormula_smiles=C7H8O\nEND IONS\n"
        "BEGIN IONS\nNAME=vitamin M\nINCHIAUX=N/A\nEND IONS\n"
    )
    one, other = read(file)
    assert [one.metadata[name] for name in ("name", "inchikey", "formula", "adduct")] == [
        "cresol M-H",
        KEY,
        "C7H8O",
        "M-H",
    ]
    assert (one.charge, one.ion_mode, other.metadata.keys()) == (-1, "negative", {"name", "inchiaux"})


def test_fit_pairs_by_compound_and_not_by_a_placeholder():
    def named(name_of):
        return [
            Spectrum(one.mz, one.intensity, metadata={"name": name_of(at)})
            for at, spectrum in enumerate(make_spectra(12))
            for one in (spectrum, replicate(spectrum))
        ]

    assert "24 pairs" in repr(fit(named("compound {}".format)))
    for group_by in ("name", "inchikey"):
        with pytest.raises(dshdb.InputError, match="only 0 of 24|no spectrum has"):
            fit(named(lambda at: "Unknown"), group_by)


def assert_blocks_are_rdkits(structures):
    with rdBase.BlockLogs():
        inchis = [Chem.MolToInchi(molecule) for molecule in map(Chem.MolFromSmiles, structures) if molecule]
        assert (
            [inchi.block_from_inchi(one) for one in inchis if one]
            == [Chem.InchiToInchiKey(one)[:14] for one in inchis if one]
            != []
        )


def test_the_key_of_an_inchi_needs_no_rdkit():
    assert_blocks_are_rdkits(["C[N+](C)(C)C", "CC(=O)[O-].[Na+]", "C[C@H](N)C(=O)O", "[2H]C([2H])O", "C/C=C/C", "O"])


def test_the_keys_of_massbanks_structures_are_rdkits(data):
    with gzip.open(data / "massbank/structures.tsv.gz", "rt") as file:
        assert_blocks_are_rdkits([line[1] for line in csv.reader(file, delimiter="\t")][1:])
