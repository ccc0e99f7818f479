"""Whether a record's precursor, formula, adduct, charge and ion mode agree, and what follows for a missing one."""

import functools
import re
from collections.abc import Iterator

import numpy as np

from dshdb.spectra.audit.findings import DOUBT, ERROR, Finding
from dshdb.spectra.chemistry import formulas, resolution, structures
from dshdb.spectra.chemistry.formulas import Adduct, Formula, compute_mz, find_mass
from dshdb.spectra.metadata import aliases
from dshdb.spectra.spectrum import Spectrum

_DALTONS, _PPM, _LOW_RESOLUTION = 0.01, 10, 0.6
_NEAR = 0.05  # Da, within which a precursor is more likely badly measured or rounded than another ion's
_ISOTOPES, _STRAY = 4.5, 0.2  # Da above an ion, and the share of the intensity that may lie beyond by accident
_SIGNS = {"positive": 1, "negative": -1, None: 0}
_USUAL = (
    *("[M+H]+", "[M-H]-", "[M+Na]+", "[M+NH4]+", "[M]+", "[M+HCOO]-", "[M+CH3COO]-", "[M+H-H2O]+", "[M+K]+", "[M+Cl]-"),
    *("[M]-", "[M+2H]2+", "[M-2H]2-", "[2M+H]+", "[2M-H]-", "[2M+Na]+", "[M+H-NH3]+", "[M-H-H2O]-", "[M+H-2H2O]+"),
    *("[M]2+", "[M+3H]3+"),
)
_LABEL = re.compile(
    r"(?i)(?<![a-z])(?:d-?[0-9]{1,2}|2H[0-9]*|13C[0-9]*|15N[0-9]*|18O[0-9]*|deuter[a-z]*)(?![a-z0-9])|/i[0-9]"
)
_HEAVY = {"H": "2H", "C": "13C", "N": "15N", "O": "18O"}


def _find_reach(spectrum: Spectrum) -> float:
    mz = spectrum.precursor_mz or 0.0
    if (decimals := resolution.count_decimals(mz)) == 0 or not resolution.has_exact_peaks(spectrum):
        return _LOW_RESOLUTION + (decimals == 0) * mz / 1500  # a whole number may be the nominal mass
    return _DALTONS + _PPM * 1e-6 * mz + (10.0**-decimals if decimals < 3 else 0)


def _fits(spectrum: Spectrum, expected: float) -> bool:
    difference = abs((spectrum.precursor_mz or 0) - expected)
    return difference <= _DALTONS or difference <= _find_reach(spectrum)


def has_peak(spectrum: Spectrum, mz: float) -> bool:
    reach = _DALTONS if resolution.has_exact_peaks(spectrum) else _LOW_RESOLUTION
    return bool((np.abs(spectrum.mz - mz) <= reach + _PPM * 1e-6 * mz).any())


@functools.cache
def _list_usual(sign: int) -> list[tuple[str, Adduct]]:
    parsed = ((name, formulas.parse_adduct(name)) for name in _USUAL)
    return [(name, adduct) for name, adduct in parsed if adduct and adduct.charge * sign >= 0]


def _guess_adduct(spectrum: Spectrum, formula: Formula, sign: int) -> tuple[str, Adduct] | None:
    return next((usual for usual in _list_usual(sign) if _fits(spectrum, compute_mz(formula, usual[1]))), None)


def _is_isotopologue(spectrum: Spectrum, formula: Formula, adduct: Adduct) -> bool:
    """Tell whether the precursor has a label that the formula leaves out, or the heavier isotope of a halogen."""
    steps = [find_mass(heavy) - find_mass(light) for light, heavy in (("Cl", "37Cl"), ("Br", "81Br"))]
    shifts = [
        count * step
        for step, atom in zip(steps, ("Cl", "Br"), strict=True)
        for count in range(1, min(formula.get(atom), 4) + 1)
    ]
    if _LABEL.search(" ".join(str(spectrum.metadata.get(name, "")) for name in ("name", "smiles", "inchi"))):
        each = [
            (find_mass(heavy) - find_mass(light)) * np.arange(min(formula.get(light), 60) + 1)
            for light, heavy in _HEAVY.items()
        ]
        shifts += [shift for other in (each[0], each[2], each[3]) for shift in np.add.outer(each[1], other).flat]
    excess = (spectrum.precursor_mz or 0) - compute_mz(formula, adduct)
    return bool((np.abs(np.array(shifts) / abs(adduct.charge) - excess) <= _find_reach(spectrum)).any())


def fits_formula(spectrum: Spectrum, formula: Formula) -> bool:
    """Tell whether the precursor is that of this formula, with the record's adduct or else with a usual one."""
    if (adduct := _read_adduct(spectrum)) is None:
        return _guess_adduct(spectrum, formula, _SIGNS[spectrum.ion_mode]) is not None
    return _fits(spectrum, compute_mz(formula, adduct))


def _read_adduct(spectrum: Spectrum) -> Adduct | None:
    text = spectrum.metadata.get("adduct")
    return formulas.parse_adduct(text, _SIGNS[spectrum.ion_mode]) if isinstance(text, str) else None


def _check_signs(spectrum: Spectrum, adduct: Adduct, text: object, is_proven: bool) -> Iterator[Finding]:
    """The adduct may be the wrong field, so it overrules another only if the precursor or a peak bears it out."""
    id, mode = str(spectrum.id), "positive" if adduct.charge > 0 else "negative"
    if spectrum.ion_mode is None:
        yield Finding(id, "missing ion mode", DOUBT, f"the adduct is {text}", "ion_mode", mode)
    elif spectrum.ion_mode != mode:
        yield Finding(id, "ion mode disagrees", ERROR, f"the adduct is {text}", "ion_mode", mode if is_proven else None)
    if spectrum.charge is None:
        yield Finding(id, "missing charge", DOUBT, f"the adduct is {text}", "charge", adduct.charge)
    elif spectrum.charge != adduct.charge:
        # Many programs write a plus in both modes.
        severity = DOUBT if spectrum.charge == -adduct.charge > 0 else ERROR
        proposed = adduct.charge if is_proven or (severity == DOUBT and spectrum.ion_mode == mode) else None
        yield Finding(id, "charge disagrees", severity, f"the adduct is {text}", "charge", proposed)


def _explain_misfit(
    spectrum: Spectrum, formula: Formula, adduct: Adduct
) -> tuple[Finding | None, tuple[str, Adduct] | None]:
    """Return what is wrong with a precursor that does not fit, and any other adduct that does."""
    id, stated, expected = str(spectrum.id), spectrum.precursor_mz or 0, compute_mz(formula, adduct)
    if _is_isotopologue(spectrum, formula, adduct):
        return None, None
    said = f"{spectrum.metadata['adduct']} of {formula} is {expected:.4f}"
    said += f", and the precursor is {stated - expected:+.4f} from it"
    shows_stated, shows_expected = has_peak(spectrum, stated), has_peak(spectrum, expected)
    is_miscopied = shows_expected and not shows_stated
    if not is_miscopied and (other := _guess_adduct(spectrum, formula, _SIGNS[spectrum.ion_mode])):
        return Finding(id, "adduct disagrees", ERROR, f"{said}, at {other[0]}", "adduct", other[0]), other
    is_heavier = (
        spectrum.intensity[spectrum.mz > expected * abs(adduct.charge) + _ISOTOPES].sum()
        > _STRAY * spectrum.intensity.sum()
    )
    if (shows_stated and not shows_expected) or (is_heavier and stated > expected):
        evidence = "a peak at the precursor" if shows_stated else "heavier peaks"
        detail = f"{said}; the spectrum has {evidence}, so the formula or the adduct is wrong"
        return Finding(id, "formula disagrees", ERROR, detail, "formula"), None
    evidence = f"the spectrum has a peak at {expected:.4f}" if shows_expected else "no peak confirms the formula"
    detail = f"{said}; {evidence}"
    is_near = abs(stated - expected) < _ISOTOPES  # at a low resolution, a peak further off may be a derivative's
    is_sure = shows_expected and (resolution.has_exact_peaks(spectrum) or is_near)
    severity = DOUBT if abs(stated - expected) < _NEAR else ERROR
    return Finding(
        id, "precursor disagrees", severity, detail, "precursor_mz", round(expected, 5) if is_sure else None
    ), None


def check_ion(spectrum: Spectrum, formula: Formula | None) -> tuple[list[Finding], Formula | None]:
    """Return the findings, and the ion's formula if the record settles it."""
    id, text, adduct = str(spectrum.id), spectrum.metadata.get("adduct"), _read_adduct(spectrum)
    found, is_settled = list[Finding](), formula is not None
    if adduct is None and aliases.is_known(str(text)):
        found.append(Finding(id, "unreadable adduct", DOUBT, "it is not of a form such as [M+H]+", "adduct"))
    elif formula and adduct is None and spectrum.precursor_mz:
        if guess := _guess_adduct(spectrum, formula, _SIGNS[spectrum.ion_mode]):
            text, adduct = guess
            found.append(Finding(id, "missing adduct", DOUBT, f"the precursor is {text} of {formula}", "adduct", text))
        else:
            found.append(
                Finding(id, "precursor disagrees", DOUBT, f"no usual adduct of {formula} has it", "precursor_mz")
            )
    elif formula and adduct and spectrum.precursor_mz is None:
        if formula.charge and adduct.change.atoms:
            return found, None
        expected = round(compute_mz(formula, adduct), 5)
        structure = structures.read_structure(spectrum.metadata)
        is_sure = has_peak(spectrum, expected) or (structure is not None and structure.main == formula)
        detail = f"{text} of {formula} is {expected:.4f}" + ("" if is_sure else "; no peak confirms the formula")
        found.append(Finding(id, "missing precursor", DOUBT, detail, "precursor_mz", expected if is_sure else None))
    elif formula and adduct and not _fits(spectrum, compute_mz(formula, adduct)):
        finding, other = _explain_misfit(spectrum, formula, adduct)
        found += [finding] if finding else []
        text, adduct = other or (text, adduct)
        is_settled = other is not None
    if adduct:
        mz = compute_mz(formula, adduct) if formula else None
        is_proven = mz is not None and (_fits(spectrum, mz) if spectrum.precursor_mz else has_peak(spectrum, mz))
        found += _check_signs(spectrum, adduct, text, is_proven)
    return found, adduct.to_ion(formula) if formula and adduct and is_settled else None
