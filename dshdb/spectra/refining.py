"""A record's second reading: what its fields imply, besides what they say.

It corrects the precursor, charge, ion mode and retention time, and adds fields. Text stays as it is, so that the
filters of old programs still match.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dshdb.spectra import fields
from dshdb.spectra.fields import Fields, Item
from dshdb.spectra.metadata import adducts, implied
from dshdb.storage.metadata import Metadata

_NO_TIME = -1  # as MS-DIAL and others write. Other negative times can be real, on an iRT scale.
_ADDUCTS = ("adduct", "ion type", "ion_type", "iontype")
_MODES = ("ion_mode_text", "other_ion_mode", "mode", "ion polarity", "ion_polarity", "scan polarity", "ionization")
_INDEXES = ("retentionindex", "retention index", "retention-index", "ri", "kovats", "kovats index", "kovats_index")
_LEVELS = ("mslevel", "ms_level", "ms level")
_TYPES = ("spectrum_type", "spectrumtype", "spectrum type", "ms_type", "ms type", "mstype")
_RARE = frozenset({"retention_time", *_INDEXES})
_ABOUT_LEVEL = frozenset(_LEVELS + _TYPES)


def _implied_charge(metadata: Metadata) -> int | None:
    if "charge_text" in metadata:  # several charges
        return None
    if (adduct := fields.first_of(metadata, _ADDUCTS)) and (charge := adducts.charge_of_adduct(adduct)):
        return charge
    in_name = adducts.charge_in_name(metadata.get("name", ""))
    return fields.charge_of(in_name) if in_name else None


def _implied_mode(metadata: Metadata, items: Sequence[Item], charge: int | None) -> str | None:
    for key in _MODES:
        if key in metadata and (mode := adducts.mode_of(metadata[key])):
            return mode
    if (adduct := fields.first_of(metadata, _ADDUCTS)) and (sign := adducts.charge_of_adduct(adduct)):
        return "positive" if sign > 0 else "negative"
    if charge is not None:
        return "negative" if charge < 0 else None
    # An unknown charge can have a known sign, as "-0" and "2- and 3-" do.
    charges = [text.strip() for key, text in items if fields.names_of(key).shared == "charge"]
    if any(re.fullmatch(r"-0(\.0*)?-?|0-|[0-9]+-((,| and|, and) ?[0-9]+-)+", text) for text in charges):
        return "negative"
    return None


class Stated(NamedTuple):
    key: str
    time: fields.Time


def stated_time(items: Sequence[Item]) -> Stated | None:
    """Where the retention time comes from."""
    for key, text in items:
        own, shared = fields.names_of(key)
        if shared == "retention_time" and (time := fields.time_in(own, text.strip())):
            return Stated(own, time)
    return None


def retention_index(metadata: Metadata) -> float | None:
    text = fields.first_of(metadata, _INDEXES)
    index = None if text is None or re.fullmatch(r"\d,\d{3}", text) else fields.number_in(text)  # "1,500" is either
    return index if index and index > 0 else None


def _with_rare_fields(metadata: Metadata, items: Sequence[Item], time_unit: float | None) -> Metadata:
    better = dict(metadata)
    if "retention_time" in metadata and (stated := stated_time(items)):
        if stated.time.value == _NO_TIME:
            del better["retention_time"]
        elif time_unit is not None:
            better["retention_time"] = stated.time.seconds(time_unit)
    if index := retention_index(metadata):
        better.setdefault("retention_index", index)
    return metadata if better == metadata else better


def refined(first: Fields, items: Sequence[Item], time_unit: float | None = None) -> Fields:
    """`first` itself, if there is nothing to add. `time_unit` overrides that of a time which names none."""
    metadata = first.metadata
    if missing := implied.find_missing(metadata):
        metadata = metadata | missing
    charge = first.pepmass_charge or first.charge or _implied_charge(metadata)
    ion_mode = first.ion_mode or _implied_mode(metadata, items, charge)
    if charge and ion_mode == "negative":  # many programs write the charge without its sign
        charge = -abs(charge)
    if not _RARE.isdisjoint(metadata):
        metadata = _with_rare_fields(metadata, items, time_unit)
    if charge == first.charge and ion_mode == first.ion_mode and metadata is first.metadata:
        return first
    return Fields(first.id, first.precursor_mz, charge, ion_mode, dict(metadata))


def has_other_level(found: Fields, wanted: int) -> bool:
    """Whether a record says that it is not of this MS level.

    Libraries also give a type, such as MS or MS3, to GC-EI and MSn spectra, which are searched as MS2 spectra are.
    There, a type counts against MS2 only for the survey scan of a precursor.
    """
    if _ABOUT_LEVEL.isdisjoint(found.metadata):
        return False
    stated = re.fullmatch(r"(?:ms)?([1-9])(?:\.0*)?", (fields.first_of(found.metadata, _LEVELS) or "").lower())
    if stated:
        return int(stated[1]) != wanted
    typed = re.fullmatch(r"ms([1-9]?)", (fields.first_of(found.metadata, _TYPES) or "").lower())
    if not typed:
        return False
    level = int(typed[1] or 1)
    return level == 1 and found.precursor_mz is not None if wanted == 2 else level != wanted
