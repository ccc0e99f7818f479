"""Fields that a record gives under another name or inside other text.

`read` adds them, and `identify` looks for them again, since an older release may have stored the row.
"""

import re
from collections.abc import Callable, Mapping

from dshdb.spectra import fields
from dshdb.spectra.metadata import adducts, inchi, peptides

KEY_FIELDS = ("inchikey", "inchiaux", "inchi_aux", "inchikey_smiles", "inchikey_inchi", "synon")
_FORMULAS = ("formula_smiles", "formula_inchi")
_ADDUCTS = ("ion type", "ion_type", "iontype", "ion")
_DECOY_MARKS = {
    "name": re.compile(r"\Adecoy[_ -]", re.IGNORECASE),
    "comment": re.compile(r'\bRemark=DECOY|\bProtein="?(?:\d+/)?(?:DECOY|REV)_|\bDecoy=(?:1|true)\b', re.IGNORECASE),
    "protein": re.compile(r"\A(?:decoy|rev)_[^;]*+\Z", re.IGNORECASE),
    "spectrum origin type": re.compile("decoy"),
}
_NIST_ADDUCT = re.compile(r"^\$:03\s*+(\S.*+)", re.MULTILINE)


def find_inchikey(metadata: Mapping[str, object]) -> str | None:
    keys = (inchi.find_key(str(metadata[field])) for field in KEY_FIELDS if field in metadata)
    return next(filter(None, keys), None)


def find_formula(metadata: Mapping[str, object]) -> str | None:
    return fields.first_of(metadata, _FORMULAS)


def find_adduct(metadata: Mapping[str, object]) -> str | None:
    if (stated := fields.first_of(metadata, _ADDUCTS)) and adducts.charge_of_adduct(stated):
        return stated
    if tagged := _NIST_ADDUCT.search(str(metadata.get("synon", ""))):
        return tagged[1].strip()
    return adducts.split_name(str(metadata.get("name", "")))[1]


def is_marked_as_decoy(metadata: Mapping[str, object]) -> bool:
    return any(field in metadata and mark.search(str(metadata[field])) for field, mark in _DECOY_MARKS.items())


_FINDERS: dict[str, Callable[[Mapping[str, object]], object]] = {
    "inchikey": find_inchikey,
    "formula": find_formula,
    "adduct": find_adduct,
    "modified_sequence": peptides.sequence_from_name,
    "decoy": is_marked_as_decoy,
}


def find_missing(metadata: Mapping[str, object]) -> dict[str, object]:
    """Return the implied fields that the metadata lack."""
    return {field: found for field, find in _FINDERS.items() if field not in metadata and (found := find(metadata))}
