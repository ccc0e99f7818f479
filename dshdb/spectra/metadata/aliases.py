"""The names that files give to each field. A key is compared without case, spaces, underscores and hyphens."""

import functools
import re
from collections.abc import Mapping
from typing import NamedTuple

_UNKNOWN = frozenset({"", "n/a", "na", "nan", "none", "null", "unknown", "-", "n.a.", "?"})


class _Aliases(NamedTuple):
    renamed: str = ""  # a record's field takes our name
    kept: str = ""  # it keeps its own name, on which users' filters rely, and is consulted in this order


_ALIASES = {
    "name": _Aliases("name compoundname ch$name"),
    "inchikey": _Aliases("inchikey", kept="inchiaux inchikeysmiles inchikeyinchi"),
    "smiles": _Aliases("smiles ch$smiles"),
    "formula": _Aliases("formula molecularformula ch$formula", kept="formulasmiles formulainchi"),
    "adduct": _Aliases("adduct precursortype adductionname", kept="iontype ion"),
    "retention_time": _Aliases("retentiontime rt rtinseconds rtinminutes"),
    "precursor_mz": _Aliases("precursormz pepmass precursorm/z"),
    "charge": _Aliases("charge precursorcharge"),
    "ion_mode": _Aliases(
        "ionmode polarity ionizationmode", kept="ionmodetext otherionmode mode ionpolarity scanpolarity ionization"
    ),
    "retention_index": _Aliases(kept="retentionindex ri kovats kovatsindex kovatsri"),
    "ms_level": _Aliases(kept="mslevel"),
    "ms_type": _Aliases(kept="mstype spectrumtype"),
    "ionization": _Aliases(kept="ionization ionisation ionsource instrumenttype ionmodetext sourceinstrument"),
    "scan": _Aliases(kept="featureid scans scan scannumber"),
    "decoy": _Aliases(kept="decoy isdecoy"),
}
_RENAMED = {alias: field for field, aliases in _ALIASES.items() for alias in aliases.renamed.split()}

# A spectrum's id is the first of these that it has. Libraries know their rows by it, so these lists must not change.
ACCESSIONS = ("accession", "db#", "spectrumid", "spectrum_id", "usi")
TITLES = ("title", "scan", "scans")
_ROW_NUMBER_DIGITS = 7
# An export gives a field with this prefix where other programs need that field spelled differently, or not at all.
EXACT = "dshdb_"


class KeyNames(NamedTuple):
    own: str  # a key in lower case
    shared: str | None  # our name for it, if it takes that

    @property
    def best(self) -> str:
        return self.shared or self.own


def _fold(key: str) -> str:
    return re.sub(r"[\s_-]", "", key.lower())


@functools.lru_cache(4096)
def resolve(key: str) -> KeyNames:
    return KeyNames(key.strip().lower(), _RENAMED.get(_fold(key)))


@functools.lru_cache(1024)
def _index(keys: tuple[str, ...]) -> dict[str, list[str]]:
    """Group the keys by field. This is cached, since the records of a file mostly have the same keys."""
    folded = [(_fold(key), key) for key in keys]
    found = {
        field: [key for alias in aliases.kept.split() for plain, key in folded if plain == alias]
        for field, aliases in _ALIASES.items()
    }
    return {field: some for field, some in found.items() if some}


def find_keys(metadata: Mapping[str, object]) -> Mapping[str, list[str]]:
    """Return, by our name for a field, the keys of the metadata that are kept aliases of it."""
    return _index(tuple(metadata))


def is_known(text: str) -> bool:
    return text.strip().lower() not in _UNKNOWN


def first_known(metadata: Mapping[str, object], keys: tuple[str, ...] | list[str]) -> str | None:
    for key in keys:
        if key in metadata and is_known(text := str(metadata[key])):
            return text
    return None


def find_value(metadata: Mapping[str, object], field: str) -> str | None:
    """Return the first value that the metadata have under a kept alias of the field."""
    return first_known(metadata, find_keys(metadata).get(field, ()))


def find_accession(metadata: Mapping[str, object]) -> str | None:
    """Return a globally unique accession, or None. A short number, such as NIST's DB#, is only a row number."""
    found = first_known(metadata, ACCESSIONS)
    return None if found and found.isdigit() and len(found) <= _ROW_NUMBER_DIGITS else found
