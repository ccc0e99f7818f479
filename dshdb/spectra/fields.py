"""What the fields of a spectral file mean: their synonyms, and how their values are spelled."""

import functools
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from dshdb.base.errors import InputError

OUR_ID = "dshdb_id"  # written where the other fields would give a spectrum a different id
ACCESSIONS = ("accession", "db#", "spectrumid", "spectrum_id", "usi")
TITLES = ("title", "scan", "scans")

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
_MODES = {"p": "positive", "pos": "positive", "positive": "positive", "+": "positive"} | {
    "n": "negative",
    "neg": "negative",
    "negative": "negative",
    "-": "negative",
}
_SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "second": 1.0, "seconds": 1.0, "ms": 0.001, "h": 3600.0} | {
    "m": 60.0,
    "min": 60.0,
    "mins": 60.0,
    "minute": 60.0,
    "minutes": 60.0,
}
NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


class Fields(NamedTuple):
    id: str | None
    precursor_mz: float | None
    charge: int | None
    ion_mode: str | None
    metadata: dict[str, Any]


@functools.lru_cache(4096)
def names_of(key: str) -> tuple[str, str | None]:
    """A key in lower case, and the name that it shares with its synonyms."""
    own = key.strip().lower()
    return own, _SHARED_NAME.get(re.sub(r"[\s_-]", "", own))


def _number(text: str) -> float | None:
    text = text.replace(",", ".")
    return float(text) if re.fullmatch(NUMBER, text) and math.isfinite(float(text)) else None


@functools.lru_cache(256)
def charge_of(text: str) -> int | None:
    """None unless the text gives one charge: "2", "2+", "+2", "-1-" or "2.0"."""
    match = re.fullmatch(r"([-+]?) ?([0-9]{1,3})(?:\.0*)? ?([-+]?)", text)
    return (-int(match[2]) if "-" in match[1] + match[3] else int(match[2])) or None if match else None


def charge_in(pepmass: list[str]) -> str | None:
    """A PEPMASS has the m/z, then perhaps an intensity, then perhaps a charge."""
    return pepmass[-1] if len(pepmass) > 2 or (len(pepmass) == 2 and pepmass[1][-1] in "+-") else None


def _read_precursor(own: str, text: str, found: dict[str, Any]) -> None:
    values = (re.sub(r"(\.[0-9]+)[,;]", r"\1 ", text).split() or [text]) if own == "pepmass" else [text]
    # In a chain of MSn precursors, the last stage counts. A comma makes a chain only between numbers with points.
    listed = re.fullmatch(r"[0-9]+\.[0-9]+([,;] ?[0-9]+\.[0-9]+)+", values[0])
    stages = [stage.strip() for stage in re.split("[,;]" if listed else "[/>]", values[0])]
    numbers = [_number(stage) for stage in stages]
    if None in numbers:
        raise InputError(f"{text!r} is no precursor m/z")
    if (numbers[-1] or 0) > 0:
        found["precursor_mz"] = numbers[-1]
    if len(stages) > 1:
        found["precursor_chain"] = text
    if charge := charge_in(values):
        found["pepmass_charge"] = charge
    if len(values) > 1 + bool(charge):
        found["precursor_intensity"] = values[1]


def _seconds(own: str, text: str, usual_unit: float) -> float | None:
    if not (match := re.fullmatch(r"([-+0-9.,eE]+)\s*\(?([a-z]*)\)?\.?", text.lower())):
        return None
    value = _number(match[1])
    implied = 1.0 if "second" in own else 60.0 if "minute" in own else usual_unit
    unit = _SECONDS.get(match[2]) if match[2] else implied
    return None if value is None or unit is None else value if unit == 1 else round(value * unit, 6)


def _read_shared(name: str, own: str, text: str, found: dict[str, Any], time_unit: float) -> None:
    value: object = text
    if name == "ion_mode":
        value = _MODES.get(text.lower())
    if text.lower() in _UNKNOWN and (not text or name not in ("name", OUR_ID)) and value != "negative":
        return
    if name == "precursor_mz":
        return _read_precursor(own, text, found)
    if name == "charge":
        value = charge_of(text)
    elif name == "retention_time":
        value = _seconds(own, text, time_unit)
    elif name == "inchikey":
        value = text.removeprefix("InChIKey=")
    if value is not None:
        found[name] = value
    elif text.strip("0+-"):
        found[f"{name}_text"] = text


def interpret(items: Iterable[tuple[str, str]], time_unit: float = 1.0) -> Fields:
    """Make sense of a record's keys and values. `time_unit` is the seconds in a retention time that names none.

    The first of several synonyms gets the shared name. The values of a repeated key are joined by line breaks.
    """
    found: dict[str, Any] = {}
    for key, text in items:
        (own, name) = names_of(key)
        text = text.strip()
        if name and name not in found:
            _read_shared(name, own, text, found, time_unit)
        elif own in _PEAK_COUNTS:
            continue
        elif text and not (name and text == str(found[name])):
            own = "synonyms" if name == "name" else f"other_{name}" if name else own
            found[own] = f"{found[own]}\n{text}" if own in found else text
    charge = found.pop("charge", None) or charge_of(found.get("pepmass_charge", ""))
    found.pop("pepmass_charge", None)
    # A "+" on a charge proves nothing: many programs write it in both modes.
    adduct_sign = re.search(r"\]\d*([-+])[*.]?$", found.get("adduct", "")) if "ion_mode" not in found else None
    implied = _MODES[adduct_sign[1]] if adduct_sign else "negative" if (charge or 0) < 0 else None
    own_id = found.pop(OUR_ID, None)
    precursor_mz = found.pop("precursor_mz", None)
    ion_mode = found.pop("ion_mode", implied)
    return Fields(own_id or first_of(found, ACCESSIONS + TITLES), precursor_mz, charge, ion_mode, found)


def is_known(text: str) -> bool:
    return text.strip().lower() not in _UNKNOWN


def first_of(metadata: dict[str, Any], names: Iterable[str]) -> str | None:
    for name in names:
        if name in metadata and is_known(str(metadata[name])):
            return str(metadata[name])
    return None
