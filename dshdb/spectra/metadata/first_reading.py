"""How release 1 read the fields of a record, which this calls the first reading.

The ids that libraries have stored are hashes of it, so for a record that it can read, it must never change. It is used
for nothing but ids, and for recognising the rows that earlier releases stored. `spectra.metadata` is the living reader.
"""

import functools
import hashlib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from dshdb.base.errors import InputError

# How release 1 read the fields of a record, which this calls the first reading.
# The ids that libraries have stored are hashes of it, so for a record that it can read, it must never change. It is
# used for nothing but ids, and for recognising the rows that earlier releases stored. `spectra.metadata` is the
# living reader.


Metadata = dict[str, Any]
Item = tuple[str, str]  # a key and its value, as a file has them

OUR_ID = "dshdb_id"  # written where the other fields would give a spectrum a different id
ACCESSIONS = ("accession", "db#", "spectrumid", "spectrum_id", "usi")
TITLES = ("title", "scan", "scans")
_IDS = ACCESSIONS + TITLES

_SYNONYMS = {
    "name": "name compoundname ch$name",
    "inchikey": "inchikey",
    "smiles": "smiles ch$smiles",
    "formula": "formula molecularformula ch$formula",
    "adduct": "adduct precursortype adductionname",
    "retention_time": "retentiontime rt rtinseconds rtinminutes",
    "precursor_mz": "precursormz pepmass precursorm/z",
    "charge": "charge precursorcharge",
    "ion_mode": "ionmode polarity ionizationmode",
    OUR_ID: "dshdbid",
}
_SHARED_NAME = {synonym: name for name, synonyms in _SYNONYMS.items() for synonym in synonyms.split()}
_PEAK_COUNTS = frozenset({"num_peaks", "num peaks", "numpeaks"})  # as converters leave in MGF; the peaks say it
_UNKNOWN = frozenset({"", "n/a", "na", "nan", "none", "null", "unknown", "-", "n.a.", "?"})
_MODES = {
    **dict.fromkeys(("p", "pos", "positive", "+"), "positive"),
    **dict.fromkeys(("n", "neg", "negative", "-"), "negative"),
}
SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    "ms": 0.001,
    "h": 3600.0,
}
NUMBER = r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"  # possessive, so that it takes linear time
_NUMBER = re.compile(NUMBER)
_TIME = re.compile(r"([-+0-9.,e]++)\s*+\(?([a-z]*+)\)?\.?")
_TUPLE = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_REMEMBERED_TEXT = 200  # characters; longer values seldom come again


class FirstReading(NamedTuple):
    id: str | None
    precursor_mz: float | None
    charge: int | None
    ion_mode: str | None
    metadata: Metadata


class _Key(NamedTuple):
    own: str  # a key in lower case
    shared: str | None  # the name that it has in common with its synonyms


@functools.lru_cache(4096)
def names_of(key: str) -> _Key:
    own = key.strip().lower()
    return _Key(own, _SHARED_NAME.get(re.sub(r"[\s_-]", "", own)))


def number_in(text: str) -> float | None:
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


@functools.lru_cache(256)
def charge_of(text: str) -> int | None:
    """None unless the text gives one charge: "2", "2+", "+2", "-1-" or "2.0"."""
    if not (match := re.fullmatch(r"([-+]?) ?([0-9]{1,3})(?:\.0*)? ?([-+]?)", text)):
        return None
    before, size, after = match.groups()
    return (-int(size) if "-" in before + after else int(size)) or None


def charge_in(pepmass: list[str]) -> str | None:
    """A PEPMASS has the m/z, then perhaps an intensity, then perhaps a charge."""
    return pepmass[-1] if len(pepmass) > 2 or (len(pepmass) == 2 and pepmass[1][-1] in "+-") else None


def _precursor_values(own: str, text: str) -> list[str]:
    if match := _TUPLE.fullmatch(text):  # as Python prints one
        parts = [re.sub(r"np\.float\d+", "", part).strip() for part in match[1].split(",")]
        if len(parts) == 3 and is_known(parts[2]):
            return parts
        return [part for part in parts[:2] if is_known(part)] or ["0"]
    if own == "pepmass":
        return re.sub(r"(\.[0-9]++)[,;]", r"\1 ", text).split() or [text]
    return [text]


def _precursor(own: str, text: str) -> Metadata:
    if (plain := number_in(text)) is not None:
        return {"precursor_mz": plain} if plain > 0 else {}
    values = _precursor_values(own, re.sub(r"np\.float\d+\(([^()]*)\)", r"\1", text))
    # In a chain of MSn precursors, the last stage counts. A comma makes a chain only between numbers with points.
    listed = re.fullmatch(r"[0-9]+\.[0-9]+([,;] ?[0-9]+\.[0-9]+)+", values[0])
    stages = [number_in(stage.strip()) for stage in re.split("[,;]" if listed else "[/>]", values[0])]
    if None in stages:
        raise InputError(f"{text[:80]!r} is no precursor m/z")
    found: Metadata = {}
    if (stages[-1] or 0) > 0:
        found["precursor_mz"] = stages[-1]
    if len(stages) > 1:
        found["precursor_chain"] = text
    if charge := charge_in(values):
        found["pepmass_charge"] = charge
    if len(values) > 1 + bool(charge):
        found["precursor_intensity"] = values[1]
    return found


class _Time(NamedTuple):
    value: float
    unit: float | None  # in seconds, if the key or the value names one

    def seconds(self, usual_unit: float) -> float:
        unit = self.unit or usual_unit
        return self.value if unit == 1 else round(self.value * unit, 6)


def time_in(own: str, text: str) -> _Time | None:
    if not (match := _TIME.fullmatch(text.lower())) or (value := number_in(match[1])) is None:
        return None
    if match[2]:
        return _Time(value, SECONDS_IN[match[2]]) if match[2] in SECONDS_IN else None
    if "second" in own:
        return _Time(value, 1.0)
    return _Time(value, 60.0 if "minute" in own else None)


def _shared(name: str, own: str, text: str, time_unit: float) -> Metadata:
    """What the first field with a shared name says."""
    value: object = _MODES.get(text.lower()) if name == "ion_mode" else text
    if text.lower() in _UNKNOWN and (not text or name not in ("name", OUR_ID)) and value != "negative":
        return {}
    if name == "precursor_mz":
        return _precursor(own, text)
    if name == "charge":
        value = charge_of(text)
    elif name == "retention_time":
        time = time_in(own, text)
        value = time.seconds(time_unit) if time else None
    elif name == "inchikey":
        value = text.removeprefix("InChIKey=")
    if value is not None:
        return {name: value}
    return {f"{name}_text": text} if text.strip("0+-") else {}


_remembered = functools.lru_cache(4096)(_shared)


def _gathered(items: Iterable[Item], time_unit: float) -> Metadata:
    found: Metadata = {}
    for key, text in items:
        own, name = names_of(key)
        text = text.strip()
        if name is None:
            if not text or own in _PEAK_COUNTS:
                continue
        elif name not in found:
            found |= (_remembered if len(text) < _REMEMBERED_TEXT else _shared)(name, own, text, time_unit)
            continue
        elif not text or text == str(found[name]):
            continue
        else:
            own = "synonyms" if name == "name" else f"other_{name}"
        if own in found:
            found[own] += "\n" + text
        else:
            found[own] = text
    return found


def interpret(items: Iterable[Item], time_unit: float = 1.0) -> FirstReading:
    """Make sense of a record's keys and values. `time_unit` is the seconds in a retention time that names none.

    The first of several synonyms gets the shared name. The values of a repeated key are joined by line breaks.
    """
    found = _gathered(items, time_unit)
    pepmass_charge = charge_of(found.pop("pepmass_charge")) if "pepmass_charge" in found else None
    charge = found.pop("charge", None) or pepmass_charge
    ion_mode = found.pop("ion_mode", None)
    # A "+" on a charge proves nothing: many programs write it in both modes.
    if ion_mode is None and (adduct_sign := re.search(r"\]\d*+([-+])[*.]?$", found.get("adduct", ""))):
        ion_mode = _MODES[adduct_sign[1]]
    if ion_mode is None and (charge or 0) < 0:
        ion_mode = "negative"
    own_id = found.pop(OUR_ID, None)
    precursor_mz = found.pop("precursor_mz", None)
    return FirstReading(own_id or first_of(found, _IDS), precursor_mz, charge, ion_mode, found)


def is_known(text: str) -> bool:
    return text.strip().lower() not in _UNKNOWN


def first_of(metadata: Mapping[str, object], names: Sequence[str]) -> str | None:
    for name in names:
        if name in metadata and is_known(str(metadata[name])):
            return str(metadata[name])
    return None


def fingerprint(peaks: bytes, fields: Mapping[str, str]) -> str:
    """Return a hash of the peaks and all fields but the title, which only names them. Fields count as the words that a
    file would hold."""
    words = " ".join(f"{name} {text}" for name, text in sorted(fields.items()) if text and name != "title").split()
    return hashlib.blake2b(peaks + " ".join(words).encode(errors="replace"), digest_size=8).hexdigest()
