"""What follows from a structure: its formula and its InChIKey. The key of a SMILES needs the extra `chem`."""

import functools
import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from dshdb.base import forks
from dshdb.spectra.chemistry import formulas, smiles
from dshdb.spectra.chemistry.formulas import Formula, memoized
from dshdb.spectra.metadata import aliases, inchi

_LONGEST = 2000  # characters


class Structure(NamedTuple):
    field: str  # "smiles" or "inchi"
    key: str | None  # without RDKit, the first block for an InChI
    formulas: tuple[Formula, ...]  # of the whole, and then of each part of a salt, the largest first

    @property
    def main(self) -> Formula:
        return self.formulas[len(self.formulas) > 1]

    @memoized
    def has_formula(self, formula: Formula) -> bool:
        """Labels may be left out, and the protons of a charged structure may be counted either way."""
        stated = Counter(dict(formula.without_labels().atoms))
        for own in self.formulas:
            difference = Counter(dict(own.without_labels().atoms))
            difference.subtract(stated)
            if difference.pop("H", 0) in (0, own.charge - formula.charge) and not any(difference.values()):
                return True
        return False


@functools.lru_cache(1 << 14)
def _convert(field: str, text: str) -> Structure | None:
    with forks.guard():
        from rdkit import Chem, rdBase
        from rdkit.Chem.rdMolDescriptors import CalcMolFormula

    with rdBase.BlockLogs():
        molecule = Chem.MolFromSmiles(text) if field == "smiles" else Chem.MolFromInchi(text)
        if molecule is None or not molecule.GetNumAtoms():
            return None
        parts = Chem.GetMolFrags(molecule, asMols=True) if "." in text else ()
        spelled = [CalcMolFormula(one, separateIsotopes=True) for one in (molecule, *parts)]
        key = Chem.MolToInchiKey(molecule) if field == "smiles" else Chem.InchiToInchiKey(text)
    whole, *rest = known = [formula for formula in map(formulas.parse_formula, spelled) if formula] or [Formula(())]
    is_whole = len(known) == len(spelled) and bool(whole.atoms) and "*" not in text
    return Structure(field, key or None, (whole, *sorted(rest, key=lambda one: -one.mass))) if is_whole else None


@functools.lru_cache(1 << 14)
def _convert_without_rdkit(field: str, text: str) -> Structure | None:
    if field == "inchi":
        formula = None if "/p" in text or "." in text else formulas.parse_formula(inchi.formula_in(text) or "")
        return formula and Structure(field, inchi.block_from_inchi(text), (formula,))
    parts = [formula for part in text.split(".") if (formula := smiles.count_atoms(part))]
    if len(parts) <= text.count(".") or not (whole := formulas.parse_formula(".".join(map(str, parts)))):
        return None
    return Structure(field, None, (whole, *sorted(parts * (len(parts) > 1), key=lambda one: -one.mass)))


def read_structure(fields: Mapping[str, object]) -> Structure | None:
    convert = _convert if inchi.has_rdkit() else _convert_without_rdkit
    for field in (field for field in ("smiles", "inchi") if field in fields):
        text = str(fields[field]).strip().strip('"')
        is_usable = aliases.is_known(text) and text.isascii() and len(text) < _LONGEST
        if is_usable and (found := convert(field, text if field == "smiles" else re.sub("^(InChI=)*", "InChI=", text))):
            return found
    return None


def is_unreadable(given: object) -> bool:
    """Tell whether a SMILES is given, and RDKit refuses it."""
    text = str(given or "").strip()
    if not (inchi.has_rdkit() and aliases.is_known(text) and len(text) < _LONGEST) or "*" in text:
        return False
    return read_structure({"smiles": text}) is None
