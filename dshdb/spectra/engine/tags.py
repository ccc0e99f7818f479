"""The numbers by which kernels narrow and group a library's rows: retention, charge, ion mode and compound."""

import math

import numpy as np

from dshdb.base.arrays import Array
from dshdb.core.docvalues import FieldValues, Tag
from dshdb.spectra.metadata import compound, implied
from dshdb.spectra.metadata.values import to_number

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # any large odd number combines labels into one


def _read_numbers(values: FieldValues, field: str) -> Array:
    return values.convert(field, to_number)


def _read_sizes(values: FieldValues, field: str) -> Array:
    return np.abs(_read_numbers(values, field))


def _read_signs(values: FieldValues, field: str) -> Array:
    return values.convert(field, lambda mode: 1.0 if mode == "positive" else -1.0 if mode == "negative" else math.nan)


def _read_labels(values: FieldValues, field: str) -> Array:
    return values.convert(field, compound.label)


def _mark_peptide(name: object) -> float:
    return 1.0 if implied.sequence_from_name({"name": name}) else math.nan


def _read_spellings(values: FieldValues, group_by: str) -> Array:
    """Rows get one label if they spell their compound alike. `compound.group_identities` joins the spellings."""
    keyed = ~np.isnan(values.convert("inchikey", compound.label_key))
    known = keyed.copy()
    total = np.zeros(len(keyed), np.uint64)
    for field in dict.fromkeys((group_by, *compound.IDENTIFYING_FIELDS)):
        always = field == group_by or field in compound.LINKING_FIELDS
        total *= _MIXER
        if always or not keyed.all():
            labels = np.where(always | ~keyed, values.convert(field, compound.label), np.nan)
            total += np.nan_to_num(labels).astype(np.uint64)
            known |= ~np.isnan(labels) & (field in (group_by, "name", "smiles", "inchi", "modified_sequence", "seq"))
    if not keyed.all():  # a peptide's modifications may stand in its comment
        known &= keyed | np.isnan(values.convert("name", _mark_peptide))
    return np.where(known, total * _MIXER >> np.uint64(12), np.nan)


def _read_identities(values: FieldValues, field: str) -> Array:
    _, firsts, places = np.unique(_read_spellings(values, field), True, True, equal_nan=False)
    return np.asarray(compound.stack_identities(values.decode(firsts))[places])


TIME = Tag("retention_time", _read_numbers)
INDEX = Tag("retention_index", _read_numbers)
CHARGE = Tag("charge", _read_sizes)
ION_MODE = Tag("ion_mode", _read_signs)


def tag_values(field: str) -> Tag:
    """Rows get one number if they have the same value. The field `inchikey` stands for the compound."""
    if field == compound.DEFAULT_FIELD:
        return Tag(field, _read_identities, compound.group_identities)
    return Tag(field, _read_labels)


def tag_sources(field: str) -> Tag:
    return Tag(field, _read_labels)


def tag_spellings(group_by: str) -> Tag:
    return Tag(group_by, _read_spellings)
