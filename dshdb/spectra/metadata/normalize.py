"""From the keys and values of a record to the fields of a spectrum.

This may improve from release to release. Ids do not depend on it, but on `first_reading`.
"""

import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from dshdb.base.errors import InputError
from dshdb.spectra.metadata import aliases, implied, values
from dshdb.spectra.metadata.values import Time

Item = tuple[str, str]  # a key and its value, as a file has them
Metadata = dict[str, Any]
# From a key and a time that names no unit to the seconds in its unit, or to None if that is in doubt.
TimeUnit = Callable[[str, Time], float | None]

UNITLESS_TIME = "retention_time_unitless"  # the field of a time whose unit is in doubt
_NO_TIME = -1  # as MS-DIAL and others write. Other negative times can be real, on an iRT scale.
_PEAK_COUNTS = frozenset({"num_peaks", "num peaks", "numpeaks"})  # as converters leave in MGF; the peaks say it
_MODES = {
    **dict.fromkeys(("p", "pos", "positive", "+"), "positive"),
    **dict.fromkeys(("n", "neg", "negative", "-"), "negative"),
}
_NEGATIVE_WITHOUT_SIZE = re.compile(r"-0(\.0*)?-?|0-|[0-9]+-((,| and|, and) ?[0-9]+-)+")
_REMEMBERED_TEXT = 200  # characters; longer values seldom come again
_OUR_KEYS = re.compile("dshdb[ _-]?")


class ParsedMetadata(NamedTuple):
    id: str | None
    precursor_mz: float | None
    charge: int | None
    ion_mode: str | None
    metadata: Metadata


def _parse_value(field: str, key: str, text: str) -> Metadata:
    """Return what the first value of a field with aliases says. One that cannot be read is kept as text."""
    value: object = _MODES.get(text.lower()) if field == "ion_mode" else text
    if not text or not (aliases.is_known(text) or field == "name" or value == "negative"):
        return {}
    if field == "precursor_mz":
        return values.parse_precursor(key, text)
    if field == "charge":
        value = values.parse_charge(text)
    elif field == "inchikey":
        value = text.removeprefix("InChIKey=")
    elif field == "retention_time" and (value := values.parse_time(key, text)):
        return {field: (key, value)} | ({} if value.is_single else {"retention_time_text": text})
    if value is not None:
        return {field: value}
    return {f"{field}_text": text} if text.strip("0+-") else {}


_parse_short_value = functools.lru_cache(4096)(_parse_value)


def _parse_items(items: Iterable[Item]) -> Metadata:
    """Parse items into fields. The first alias of a field gets our name, and repeated keys are joined by newlines."""
    found: Metadata = {}
    repeats: dict[str, list[str]] = {}
    for key, text in items:
        own, field = aliases.resolve(key)
        text = text.strip()
        if field is None:
            if not text or own in _PEAK_COUNTS:
                continue
        elif field not in found:
            found |= (_parse_short_value if len(text) < _REMEMBERED_TEXT else _parse_value)(field, own, text)
            continue
        elif not text or text == str(found[field][1].value if field == "retention_time" else found[field]):
            continue
        else:
            own = "synonyms" if field == "name" else f"other_{field}"
        if own in found:
            repeats.setdefault(own, [found[own]]).append(text)
        else:
            found[own] = text
    return found | {own: "\n".join(texts) for own, texts in repeats.items()} if repeats else found


def _convert_time(found: Metadata, unit_for: TimeUnit) -> None:
    key, time = found["retention_time"]
    if time.value == _NO_TIME:
        del found["retention_time"]
    elif unit := time.unit or unit_for(key, time):
        found["retention_time"] = time.seconds(unit)
    else:
        del found["retention_time"]
        found[UNITLESS_TIME] = str(time.value)


def describe_unitless(whose: str) -> InputError:
    return InputError(
        f"a time is needed, and {whose} RETENTION_TIME without a unit, as matchms writes it; read the file with "
        'time_unit="s" or "min" (--time-unit)'
    )


def _convert_index(found: Metadata) -> None:
    text = aliases.find_value(found, "retention_index") or implied.find_index_text(found)
    index = values.parse_retention_index(text) if text else None
    stated = found.pop("retention_index", None)
    if stated is not None and values.parse_number(stated) is None and aliases.is_known(stated):
        found["retention_index_text"] = stated
    if index:
        found["retention_index"] = index


def _infer_charge(found: Metadata) -> int | None:
    if "charge_text" in found:  # several charges
        return None
    if "adduct" in found and (charge := values.charge_of_adduct(found["adduct"])):
        return charge
    in_name = values.charge_in_name(found.get("name", ""))
    return values.parse_charge(in_name) if in_name else None


def _infer_mode(found: Metadata, items: Sequence[Item], charge: int | None) -> str | None:
    """Infer the ion mode from other fields. A "+" on a charge proves nothing: many programs write it in both modes."""
    stated = (values.mode_of(str(found[key])) for key in aliases.find_keys(found).get("ion_mode", ()))
    if mode := next(filter(None, stated), None) or implied.find_tagged_mode(found):
        return mode
    if "adduct" in found and (sign := values.charge_of_adduct(found["adduct"])):
        return "positive" if sign > 0 else "negative"
    if charge is not None:
        return "negative" if charge < 0 else None
    charges = (text.strip() for key, text in items if aliases.resolve(key).shared == "charge")
    return "negative" if any(map(_NEGATIVE_WITHOUT_SIZE.fullmatch, charges)) else None


def _restore_exact(found: Metadata) -> str | None:
    """Undo what our export did for the sake of other programs. Return the id, if it gave one."""
    id = None
    for key in [key for key in found if key.startswith("dshdb")]:
        field, text = _OUR_KEYS.sub("", key, 1), found.pop(key)
        if field == "id":
            id = text
        elif field == "added":
            for added in text.split():
                found.pop(added, None)
        elif field == "retention_time" and (seconds := values.parse_number(text)) is not None:
            found[field] = seconds
        else:
            found[field or key] = text
    return id


def normalize(items: Sequence[Item], unit_for: TimeUnit, typed: Mapping[str, object] | None = None) -> ParsedMetadata:
    """Make sense of a record's keys and values. `typed` are further fields that are not text."""
    found = _parse_items(items)
    if "retention_time" in found:
        _convert_time(found, unit_for)
    id = _restore_exact(found) if "dshdb" in "".join(found) else None
    found.update(typed or ())
    precursor_mz = found.pop("precursor_mz", None) or implied.find_tagged_precursor(found)
    stated_charge = found.pop("charge", None)
    ion_mode = found.pop("ion_mode", None)
    found |= implied.find_missing(found)
    if "synon" in found or "retention_index" in aliases.find_keys(found):
        _convert_index(found)
    charge = values.parse_charge(found.pop("pepmass_charge", "")) or stated_charge or _infer_charge(found)
    ion_mode = ion_mode or _infer_mode(found, items, charge)
    if charge and ion_mode == "negative":
        charge = -abs(charge)
    id = id or aliases.first_known(found, aliases.ACCESSIONS + aliases.TITLES)
    return ParsedMetadata(id, precursor_mz, charge, ion_mode, found)
