"""What follows from a structure: its formula and its InChIKey. The key of a SMILES needs the extra `chem`."""

import functools
import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from dshdb.base import forks
from dshdb.spectra.chemistry import formulas
from dshdb.spectra.chemistry.formulas import Formula, memoized
from dshdb.spectra.metadata import aliases, inchi

_TOKEN = re.compile(r"\[[^\[\]]++\]|Cl|Br|[BCNOPSFIbcnops]|%[0-9]{2}|[-=#:/\\()0-9]")
_BRACKETED = re.compile(
    r"\[(?P<isotope>[0-9]*)(?P<element>[A-Z][a-z]?|se|as|[bcnops])@{0,2}(?:H(?P<hydrogens>[0-9]?))?"
    r"(?P<signs>\+*|-*)(?P<size>[0-9]?)(?::[0-9]+)?\]"
)
_VALENCES = {"B": (3,), "C": (4,), "N": (3, 5), "O": (2,), "P": (3, 5), "S": (2, 4, 6)}  # and 1 for the halogens
_ORDERS = {"=": 2, "#": 3}


def _count_bonds(tokens: list[str]) -> dict[int, int] | None:
    """Return the sum of the bond orders of each atom, by its place among the tokens."""
    bonds, rings, branches, last, order = dict[int, int](), dict[str, tuple[int, int]](), list[int](), -1, 1
    for place, token in enumerate(tokens):
        partner = -1
        if token[0] == "[" or token.isalpha():
            bonds[place], partner, last = 0, last, place
        elif last < 0 or (token == ")" and not branches):
            return None
        elif token in "()":
            last = branches.pop() if token == ")" else last
            branches += [last] * (token == "(")
        elif not token[-1].isdigit():
            order = _ORDERS.get(token, 1)
            continue
        elif token in rings:
            partner, opening = rings.pop(token)
            order = max(order, opening)
        else:
            rings[token] = last, order
        if partner >= 0:
            bonds[last] += order
            bonds[partner] += order
        order = 1
    return None if rings or branches else bonds


def count_atoms(text: str) -> Formula | None:
    """Return the formula of one molecule, or None if the text is no SMILES of one."""
    tokens = _TOKEN.findall(text)
    if "".join(tokens) != text or not (bonds := _count_bonds(tokens)):
        return None
    atoms, charge = Counter[str](), 0
    for place, used in bonds.items():
        token = tokens[place]
        if match := _BRACKETED.fullmatch(token):
            atoms[match["isotope"] + match["element"].capitalize()] += 1
            atoms["H"] += 0 if match["hydrogens"] is None else int(match["hydrogens"] or 1)
            charge += int(match["size"] or len(match["signs"])) * (-1 if "-" in match["signs"] else 1)
        elif token[0] == "[":
            return None
        else:
            valences = _VALENCES.get(element := token.capitalize(), (1,))
            fitting = valences[0] - 1 if token.islower() else next((one for one in valences if one >= used), used)
            atoms.update({element: 1})
            atoms["H"] += max(fitting - used, 0)
    return formulas.parse_formula(str(Formula.of(atoms, charge)))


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
    parts = [formula for part in text.split(".") if (formula := count_atoms(part))]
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
