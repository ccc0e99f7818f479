"""The ions by which a standard may show, and the scans that have their m/z."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import progress
from dshdb.spectra.chemistry import formulas, structures
from dshdb.spectra.chemistry.formulas import Formula
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.spectrum import Spectrum, require_time_units
from dshdb.spectra.standards.table import Standard

# The likeliest first. The loss of water is taken only beside one of the others, since another compound may have it.
_USUAL = (
    "[M+H]+",
    "[M-H]-",
    "[M+NH4]+",
    "[M+Na]+",
    "[M+HCOO]-",
    "[M+CH3COO]-",
    "[M+Cl]-",
    "[M+K]+",
    "[M+2H]2+",
    "[M-2H]2-",
)
IN_SOURCE = "[M+H-H2O]+"
_LIGHTEST_DOUBLE = 500  # Da
_DALTONS, _PPM = 0.01, 20  # the greater counts


class TargetIon(NamedTuple):
    standard: int
    formula: Formula
    adduct: str
    ion: Formula
    mz: float


class Sighting(NamedTuple):
    file: str
    time: float
    scan: Spectrum


def list_formulas(standard: Standard) -> list[Formula]:
    """Return the stated formula, and the structure's if that is another: one of the two may be a mistake, or a salt."""
    stated, structure = (
        formulas.read_formula(standard.fields.get("formula")),
        structures.read_structure(standard.fields),
    )
    parent = formulas.read_formula(standard.fields.get("formula", "").replace("·", ".").partition(".")[0])
    return list(dict.fromkeys(filter(None, (parent, stated, structure and structure.main))))


def explain_lack_of_formula(standard: Standard) -> str:
    if "formula" in standard.fields:
        return f"its formula {standard.fields['formula']!r} cannot be read"
    if standard.fields.keys().isdisjoint(("smiles", "inchi")):
        return "it has no formula or structure"
    return "its structure cannot be read"


def list_targets(standards: Sequence[Standard]) -> Iterator[TargetIon]:
    for number, standard in enumerate(standards):
        for formula in list_formulas(standard):
            permanent = f"[M]{str(abs(formula.charge)) * (abs(formula.charge) > 1)}{'+' if formula.charge > 0 else '-'}"
            for name in standard.adducts or ([permanent] if formula.charge else [*_USUAL, IN_SOURCE]):
                adduct = formulas.parse_adduct(name, 1)
                if adduct and (
                    standard.adducts or formula.charge or abs(adduct.charge) == 1 or formula.mass > _LIGHTEST_DOUBLE
                ):
                    ion = adduct.to_ion(formula)
                    if all(count > 0 for _, count in ion.atoms):
                        yield TargetIon(number, formula, name, ion, formulas.compute_mz(formula, adduct))


def find_reach(mz: float) -> float:
    return max(_DALTONS, _PPM * 1e-6 * mz)


def has_mode(scan: Spectrum, target: TargetIon) -> bool:
    return scan.ion_mode in (None, "positive" if target.ion.charge > 0 else "negative")


def collect(
    scans: Iterator[tuple[str, Spectrum]], targets: Sequence[TargetIon]
) -> tuple[list[list[Sighting]], dict[str, float]]:
    """Return the scans that have the m/z of each target, and the last time of each run."""
    order = sorted(range(len(targets)), key=lambda at: targets[at].mz)
    masses, found, ends = (
        np.array([targets[at].mz for at in order]),
        [list[Sighting]() for _ in targets],
        dict[str, float](),
    )
    for count, (file, scan) in enumerate(scans, 1):
        require_time_units([scan], file)
        time = to_number(scan.metadata.get("retention_time"))
        ends[file] = max(ends.get(file, 0.0), 0.0 if math.isnan(time) else time)
        if (mz := scan.precursor_mz) and scan.intensity.any():
            first, end = masses.searchsorted([mz - find_reach(mz), mz + find_reach(mz)]).tolist()
            for at in (at for at in order[first:end] if abs(targets[at].ion.charge) == 1 or scan.charge not in (1, -1)):
                found[at].append(Sighting(file, time, scan))
        if count % 1000 == 0:
            progress.report("looking for standards", count)
    return found, ends
