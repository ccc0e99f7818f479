"""Which spectra are of one compound. `identify`, `fit`, `calibrate`, `one_per` and the report all ask here.

A compound is the connectivity block of an InChIKey, so stereoisomers are one, or else a modified peptide sequence.
A spectrum that has neither belongs to the one compound that shares its SMILES, or else its name.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base.arrays import Array
from dshdb.core.docvalues import hash_value
from dshdb.spectra.metadata import aliases, implied, inchi, values

DEFAULT_FIELD = "inchikey"
_SEQUENCES = ("modified_sequence", "seq", "sequence")
_YES = frozenset({"true", "t", "yes", "y", "1", "1.0", "decoy"})
# All that matters of a spectrum that has an InChIKey, and of any spectrum, but for the comment of a peptide.
LINKING_FIELDS = ("inchikey", "smiles", "name", "decoy", "is_decoy", "isdecoy")
IDENTIFYING_FIELDS = (*LINKING_FIELDS, *implied.KEY_FIELDS, "inchi", *_SEQUENCES)

_PLACEHOLDER = re.compile(r"(?:unknown|unidentified|unnamed|no name)(?: (?:compound|feature))?|\*\.\.\*")
# What GNPS and MassBank put around a compound's name.
_DECORATION = re.compile(
    r"\A(?:spectral match to |massbank:\S++ |mona:\S++ |respect:\S++ )"
    r"|(?: from nist14| collisionenergy:\S++| - [0-9.]++ ev|; [a-z]++-[a-z-]++; ms.*+)\Z"
)
_FORMULA = re.compile(r"([A-Z][a-z]?)([0-9]{0,6})")


class Identity(NamedTuple):
    """What a spectrum says about its compound, as labels: equal text gives an equal number, and none gives NaN."""

    key: float
    smiles: float
    name: float


def label(value: object) -> float:
    """Return the label of any field's value."""
    if isinstance(value, str) and (not aliases.is_known(value) or _PLACEHOLDER.fullmatch(value.strip().lower())):
        return math.nan
    return hash_value(tuple(value) if isinstance(value, list) else ... if isinstance(value, dict) else value)


def label_key(value: object) -> float:
    """Return the label of the field `inchikey`."""
    if isinstance(value, str) and (key := inchi.find_key(value)):
        return hash_value(key[: inchi.BLOCK].upper())
    if isinstance(value, str) and not math.isnan(label(value)):
        value = value.strip()[: inchi.BLOCK].upper()
    return label(value)


def label_name(value: object) -> float:
    """Return the label of a name, without its case, its adduct and its collision energy."""
    if isinstance(value, str):
        value = _DECORATION.sub("", " ".join(values.split_name(value)[0].casefold().split()))
    return label(value)


def _inchi(metadata: Mapping[str, object]) -> str | None:
    stated = str(metadata.get("inchi", ""))
    if inchi.formula_in(stated):
        return stated
    smiles = metadata.get("smiles")
    return inchi.inchi_from_smiles(smiles) if isinstance(smiles, str) and aliases.is_known(smiles) else None


def _label_structure(metadata: Mapping[str, object]) -> float:
    if not math.isnan(stated := label_key(metadata.get("inchikey"))):
        return stated
    if key := implied.find_inchikey(metadata):
        return label_key(key)
    if structure := _inchi(metadata):
        return label(inchi.block_from_inchi(structure))
    sequences = [metadata.get(field) for field in _SEQUENCES]
    sequences.insert(1, implied.sequence_from_name(metadata))
    return next((found for found in map(label, sequences) if not math.isnan(found)), math.nan)


def label_compound(metadata: Mapping[str, object], group_by: str = DEFAULT_FIELD) -> float:
    """The field `group_by` names a spectrum's compound, or else its structure or sequence does."""
    key = math.nan if group_by == DEFAULT_FIELD else label(metadata.get(group_by))
    return _label_structure(metadata) if math.isnan(key) else key


def read_identity(metadata: Mapping[str, object], group_by: str = DEFAULT_FIELD) -> Identity:
    return Identity(label_compound(metadata, group_by), label(metadata.get("smiles")), label_name(metadata.get("name")))


def stack_identities(rows: Iterable[Mapping[str, object]], group_by: str = DEFAULT_FIELD) -> Array:
    """Return a table with the `Identity` of each row."""
    return np.array([read_identity(row, group_by) for row in rows], np.float64).reshape(-1, len(Identity._fields))


def _number_links(labels: Array, scopes: Array) -> Array:
    """Number the distinct pairs of a scope and a label. A row without a label shares its number with none."""
    numbers: dict[tuple[int, float], int] = {}
    pairs = zip(scopes.tolist(), labels.tolist(), strict=True)  # each NaN is another object, and so another key
    return np.array([numbers.setdefault(pair, len(numbers)) for pair in pairs], np.int64)


def _extremes(groups: Array, links: Array) -> tuple[Array, Array]:
    """Return the lowest and the highest group among the rows that share each row's link."""
    low, high = np.full((2, len(groups)), np.nan)
    np.fmin.at(low, links, groups)
    np.fmax.at(high, links, groups)
    return low[links], high[links]


def group_identities(identities: Array, scopes: Array | None = None) -> Array:
    """Return a label for each row's compound, or NaN for a row that says nothing about it.

    Rows are compared only with those of the same scope, such as the candidates of one query.
    """
    groups, smiles, names = identities.T.copy()
    if not np.isnan(groups).any():
        return np.asarray(groups)
    scopes = np.zeros(len(groups), np.int64) if scopes is None else scopes
    by_smiles, by_name = _number_links(smiles, scopes), _number_links(names, scopes)
    for links in (by_smiles, by_name, by_smiles):
        low, high = _extremes(groups, links)
        groups = np.where(np.isnan(groups) & (low == high), low, groups)
    unkeyed = np.where(np.isnan(groups), np.where(np.isnan(smiles), names, smiles), np.nan)
    for links in (by_name, by_smiles, by_name):
        unkeyed = np.where(np.isnan(unkeyed), np.nan, _extremes(unkeyed, links)[0])
    return np.where(np.isnan(groups), unkeyed, groups)


def label_compounds(
    rows: Sequence[Mapping[str, object]],
    group_by: str = DEFAULT_FIELD,
    chosen: Array | slice = slice(None),
    scopes: Array | None = None,
) -> Array:
    """Return a label for the compound of each of the `chosen` rows, or NaN. `scopes` are as for `group_identities`."""
    keys = [label_compound(row, group_by) for row in rows]
    if any(map(math.isnan, keys)):
        return group_identities(stack_identities(rows, group_by)[chosen], scopes)
    return np.array(keys)[chosen]


def label_formula(metadata: Mapping[str, object]) -> float:
    """Return a label that isomers share, however their formulas are ordered or bracketed."""
    formula = metadata.get("formula") or implied.find_formula(metadata) or inchi.formula_in(_inchi(metadata) or "")
    if not isinstance(formula, str) or not aliases.is_known(formula):
        return math.nan
    atoms: dict[str, int] = {}
    for element, count in _FORMULA.findall(formula):
        atoms[element] = atoms.get(element, 0) + int(count or 1)
    return hash_value(repr(sorted(atoms.items()))) if atoms else math.nan


def is_decoy(metadata: Mapping[str, object]) -> bool:
    """Return whether a spectrum is a decoy, by its flag or, if it has none, by a mark in its name or comment."""
    flags = [str(metadata[key]).strip().lower() for key in aliases.find_keys(metadata).get("decoy", ())]
    return not _YES.isdisjoint(flags) if flags else implied.is_marked_as_decoy(metadata)
