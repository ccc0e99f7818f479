"""Molecular formulas and the m/z of their ions. The masses are molmass's."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from dshdb.base import forks
from dshdb.spectra.metadata import values

ELECTRON = 0.00054858
_LONGEST = 200  # characters
_MOST_ATOMS = 100_000
_ABBREVIATIONS = {
    "HFA": "CH2O2",
    **dict.fromkeys(("Hac", "HAc", "AcOH", "HOAc"), "C2H4O2"),
    **dict.fromkeys(("OAc", "AcO"), "C2H3O2"),
    **dict.fromkeys(("ACN", "MeCN"), "C2H3N"),
    **{"MeOH": "CH4O", "DMSO": "C2H6OS", "IsoProp": "C3H8O"},
}
# Each of these stands for the acid, as in [M+FA-H]-, or for its anion, as in [M+FA]-. The ion's charge tells which.
_ACIDS = {"FA": "CH2O2", "Fa": "CH2O2", "Ac": "C2H4O2", "AA": "C2H4O2", "TFA": "C2HF3O2"}
_ISOTOPES = frozenset({"13C", "15N", "18O", "34S", "35Cl", "37Cl", "79Br", "81Br", "39K", "41K", "23Na"})
_MOST_PARTS = 30  # of one kind; a greater number is a mass number, or a mistake
_ADDUCT = re.compile(
    r"[\[(]?(?P<count>[1-9]?)(?:M|Cat|An)(?P<parts>(?>(?:[-+][0-9]{0,2}[A-Za-z][A-Za-z0-9]*+)*))(?:[\])].*|[-+*.•]*)"
)
_PART = re.compile(r"([-+])([0-9]*)([A-Za-z0-9]+)")
_COMPONENT = re.compile(r"([1-9]?)(?![0-9])(.+)")

# For methods of immutable values. A library has some ten records of each compound, which mostly lie together.
memoized = functools.lru_cache(1 << 12)


class Formula(NamedTuple):
    atoms: tuple[tuple[str, int], ...]  # sorted. An isotope is spelled as "13C" or "2H".
    charge: int = 0

    @staticmethod
    def of(counts: Mapping[str, int], charge: int = 0) -> "Formula":
        return Formula(tuple(sorted((atom, count) for atom, count in counts.items() if count)), charge)

    @property
    def mass(self) -> float:
        """The monoisotopic mass of its atoms, whatever its charge."""
        return sum(find_mass(atom) * count for atom, count in self.atoms)

    def get(self, atom: str) -> int:
        return dict(self.atoms).get(atom, 0)

    @memoized
    def without_labels(self) -> "Formula":
        counts = Counter[str]()
        for atom, count in self.atoms:
            counts[atom.lstrip("0123456789")] += count
        return Formula.of(counts, self.charge)

    @memoized
    def __str__(self) -> str:
        """In Hill order."""
        first = {"C": 0, "H": 1} if self.without_labels().get("C") else {}
        ordered = sorted(
            self.atoms, key=lambda one: (first.get(element := one[0].lstrip("0123456789"), 2), element, len(one[0]))
        )
        text = "".join(
            (f"[{atom}]" if atom[0].isdigit() else atom) + str(count) * (count != 1) for atom, count in ordered
        )
        sign = str(abs(self.charge)) * (abs(self.charge) > 1) + ("+" if self.charge > 0 else "-")
        return f"[{text}]{sign}" if self.charge else text


class Adduct(NamedTuple):
    molecules: int
    change: Formula  # with negative counts for what is lost, and the ion's charge

    @property
    def charge(self) -> int:
        return self.change.charge

    @memoized
    def to_ion(self, formula: Formula) -> Formula:
        counts = Counter({atom: count * self.molecules for atom, count in formula.atoms})
        counts.update(dict(self.change.atoms))
        return Formula.of(counts, self.charge)


@functools.cache
def find_mass(atom: str) -> float:
    with forks.guard():
        import molmass

    return float(molmass.Formula(f"[{atom}]" if atom[0].isdigit() else atom, parse_oligos=False).monoisotopic_mass)


@functools.lru_cache(1 << 14)
def parse_formula(text: str) -> Formula | None:
    """Parse a formula such as "C8H10N4O2", "C6H5D3", "[C5H14NO]+" or "C17H19NO3.HCl". Return None for other text."""
    with forks.guard():
        import molmass

    counts, charge = Counter[str](), 0
    parts = re.split("[.·•]", unicodedata.normalize("NFKC", text[:_LONGEST]).replace("−", "-").strip().rstrip("*.•"))
    try:
        for number, part in enumerate(parts):
            times, rest = match.groups() if number and (match := _COMPONENT.fullmatch(part.strip())) else ("", part)
            parsed = molmass.Formula(
                rest, parse_groups=False, parse_oligos=False, parse_fractions=False, parse_arithmetic=False
            )
            counts.update(
                {atom: item.count * int(times or 1) for atom, item in parsed.composition().items() if atom != "e-"}
            )
            charge += parsed.charge * int(times or 1)
    except (molmass.FormulaError, ValueError, ArithmeticError, LookupError):
        return None
    return Formula.of(counts, charge) if 0 < counts.total() < _MOST_ATOMS and len(text) <= _LONGEST else None


def read_formula(value: object) -> Formula | None:
    return parse_formula(value) if isinstance(value, str) else None


@functools.lru_cache(1024)
def parse_adduct(text: str, sign: int = 0) -> Adduct | None:
    """Parse an adduct such as "[2M+Na-2H]-" or "M+H". `sign` is that of the ion mode, for one that shows no charge."""
    text = text[:_LONGEST].replace(" ", "").replace("−", "-").replace("–", "-")
    if not (match := _ADDUCT.fullmatch(text)) or not (charge := values.charge_of_adduct(text) or sign):
        return None
    counts, acids, carried = Counter[str](), 0, 0
    for operator, times, name in _PART.findall(match["parts"]):
        if times + name in _ISOTOPES:
            times, name = "", f"[{times}{name}]"
        number = int(f"{operator}{times or 1}")
        acids += number * (name in _ACIDS and number > 0)
        carried += number * values.get_charge_of_part(name.strip("[]0123456789") if name[0] == "[" else name)
        if name != "e":
            if abs(number) > _MOST_PARTS and name != "H":
                return None
            if (part := parse_formula(_ACIDS.get(name) or _ABBREVIATIONS.get(name, name))) is None:
                return None
            counts.update({atom: count * number for atom, count in part.atoms})
    counts["H"] -= min(max(carried - charge, 0), acids)
    return Adduct(int(match["count"] or 1), Formula.of(counts, charge))


@functools.lru_cache(1 << 16)
def compute_mz(formula: Formula, adduct: Adduct) -> float:
    return (adduct.molecules * formula.mass + adduct.change.mass - adduct.charge * ELECTRON) / abs(adduct.charge)
