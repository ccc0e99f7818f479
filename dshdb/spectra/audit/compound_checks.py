"""Whether a record's structure, key, formula and name agree with each other, and with its compound's other records."""

from collections import Counter
from collections.abc import Iterator

from dshdb.spectra.audit import ion_checks, registry
from dshdb.spectra.audit.findings import DOUBT, ERROR, Finding
from dshdb.spectra.audit.registry import Labels, Naming, Registry
from dshdb.spectra.chemistry import formulas, structures
from dshdb.spectra.chemistry.formulas import Formula
from dshdb.spectra.chemistry.structures import Structure
from dshdb.spectra.metadata import aliases, inchi
from dshdb.spectra.spectrum import Spectrum


def _check_structure(
    spectrum: Spectrum, stated: Formula | None, structure: Structure
) -> tuple[list[Finding], Formula | None]:
    """Two of the three outvote the other, and so does the precursor."""
    id, key, own, field = (
        str(spectrum.id),
        inchi.find_key(str(spectrum.metadata.get("inchikey"))),
        structure.main,
        structure.field,
    )
    has_key = key is None or structure.key is None or key[: inchi.BLOCK] == structure.key[: inchi.BLOCK]
    whole_key = structure.key if len(structure.key or "") > inchi.BLOCK else None
    said = f"the {field} gives {own}" + (f" and the key {structure.key}" if structure.key else "")
    if stated and not structure.has_formula(stated):
        fits_structure, fits_stated = (ion_checks.fits_formula(spectrum, one) for one in (own, stated))
        if (fits_stated and not fits_structure) or (not has_key and not fits_structure):
            return [Finding(id, "structure disagrees", ERROR, f"{said}, against the formula {stated}", field)], stated
        is_sure = fits_structure or key is not None
        found = [Finding(id, "formula disagrees", ERROR, said, "formula", str(own) if is_sure else None)]
        return found, own
    found = [] if stated else [Finding(id, "missing formula", DOUBT, said, "formula", str(own))]
    if not has_key:
        found.append(Finding(id, "key disagrees", ERROR, said, "inchikey", whole_key))
    elif whole_key and not aliases.is_known(str(spectrum.metadata.get("inchikey"))):
        found.append(Finding(id, "missing key", DOUBT, said, "inchikey", whole_key))
    is_salt = len(structure.formulas) > 1
    if stated and (is_salt or own != own.without_labels()) and not ion_checks.fits_formula(spectrum, stated):
        return found, own
    return found, stated or own


def _check_by_others(
    spectrum: Spectrum, stated: Formula | None, label: float, known: Registry
) -> tuple[list[Finding], Formula | None]:
    counts = Counter[str]()
    for text, _, size in known.list_formulas(label):
        counts.update({text: size} if text else {})
    ours = registry.spell_formula(str(spectrum.metadata.get("formula"))) or ""
    if not counts.keys() - {ours}:
        return [], stated
    usual, size = max(((text, size) for text, size in counts.items() if text != ours), key=lambda one: one[::-1])
    id, theirs, said = (
        str(spectrum.id),
        formulas.parse_formula(usual),
        f"{size:,} spectra with its key have the formula {usual}",
    )
    if theirs is None or stated is None:
        is_sure = theirs is not None and spectrum.precursor_mz and ion_checks.fits_formula(spectrum, theirs)
        return [Finding(id, "missing formula", DOUBT, said, "formula", usual if is_sure else None)], theirs
    fits_theirs, fits_stated = (
        bool(spectrum.precursor_mz) and ion_checks.fits_formula(spectrum, one) for one in (theirs, stated)
    )
    if fits_theirs and not fits_stated:
        return [Finding(id, "formula disagrees", ERROR, f"{said}, which fits its precursor", "formula", usual)], theirs
    is_ion = stated.charge or (fits_theirs and abs(stated.mass - theirs.mass) < 1.1)
    if is_ion or size < counts[ours] or (fits_stated and abs(stated.mass - theirs.mass) < 1.1):
        return [], stated
    severity = ERROR if size > counts[ours] else DOUBT
    if fits_stated:
        return [Finding(id, "key disagrees", severity, f"{said}, and its own fits its precursor", "inchikey")], stated
    return [Finding(id, "formula disagrees", severity, said, "formula")], None


def check_formula(spectrum: Spectrum, labels: Labels, known: Registry) -> tuple[list[Finding], Formula | None]:
    """Return the findings, and the formula that is most likely right."""
    fields = spectrum.metadata
    stated = formulas.read_formula(fields.get("formula"))
    if stated is None and aliases.is_known(str(fields.get("formula"))):
        return [Finding(str(spectrum.id), "unreadable formula", DOUBT, "it is no list of elements", "formula")], None
    if structure := structures.read_structure(fields):
        return _check_structure(spectrum, stated, structure)
    found, formula = (
        ([], stated) if labels.compound is None else _check_by_others(spectrum, stated, labels.compound, known)
    )
    if structures.is_unreadable(fields.get("smiles")):
        found.append(Finding(str(spectrum.id), "unreadable structure", DOUBT, "RDKit cannot read it", "smiles"))
    return found, formula


def _tally(namings: list[Naming], by: str) -> Counter[float]:
    counts = Counter[float]()
    for naming in namings:
        counts[getattr(naming, by)] += naming.size
    return counts


def check_names(spectrum: Spectrum, labels: Labels, known: Registry) -> Iterator[Finding]:
    if labels.compound is None or labels.name is None:
        return
    id = str(spectrum.id)
    if len(names := known.list_names(labels.compound)) > 1:
        usual, size = _tally(names, "label").most_common(1)[0]
        if usual != labels.name:
            spelled = [naming for naming in names if naming.label == usual]
            # Stereoisomers and labelled compounds share the first block of their key, and rightly have their own names.
            is_same = any(naming.key == inchi.find_key(str(spectrum.metadata.get("inchikey"))) for naming in spelled)
            detail = f"{size:,} spectra of its compound are named {spelled[0].name}" + (
                "" if is_same else ", with another stereochemistry or label"
            )
            yield Finding(id, "several names for a compound", DOUBT, detail, "name")
    if len(bearers := known.list_compounds(labels.name)) > 1:
        counts = _tally(bearers, "compound")
        own = counts.pop(labels.compound, 0)
        if counts and (rival := counts.most_common(1)[0])[1] >= own:
            key = next(naming.key for naming in bearers if naming.compound == rival[0])
            detail = f"{rival[1]:,} spectra with its name are of another compound" + (f", {key}" if key else "")
            yield Finding(id, "several compounds for a name", DOUBT, detail, "name")
