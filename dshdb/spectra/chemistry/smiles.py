"""Counting the atoms of a SMILES, for when RDKit is not installed."""

import re
from collections import Counter

from dshdb.spectra.chemistry import formulas
from dshdb.spectra.chemistry.formulas import Formula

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
