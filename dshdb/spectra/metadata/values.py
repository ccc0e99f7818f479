"""How files spell numbers, charges, precursors, retention times and retention indices."""

import functools
import math
import re
import statistics
from typing import NamedTuple

from dshdb.base.errors import InputError
from dshdb.spectra.metadata.aliases import is_known

# The parts of an adduct without a sign, such as M+2H, by the charge that each brings.
_CHARGES = {
    **dict.fromkeys(("H", "D", "Li", "Na", "K", "Cs", "Ag", "NH4"), 1),
    **dict.fromkeys(("Mg", "Ca", "Zn"), 2),
    **dict.fromkeys(("e", "F", "Cl", "Br", "I", "OH", "HCOO", "HCO2", "CHO2", "COOH", "OAc", "CH3COO", "C2H3O2"), -1),
    **dict.fromkeys(("H2O", "NH3", "CO2", "FA", "HFA", "HCOOH", "CH2O2", "Hac", "HAc", "AcOH", "CH3COOH", "TFA"), 0),
    **dict.fromkeys(("ACN", "CH3CN", "MeOH", "CH3OH", "DMSO", "IsoProp"), 0),
}
_SIGNED = re.compile(r"[\])](?:(?P<size>\d{0,2})(?P<signs>\++|-+)|(?P<sign>[-+])(?P<after>\d{1,2}))[*.•]?\Z")
_SUM = re.compile(r"\[?\d?M(?P<parts>(?>(?:[-+][A-Za-z0-9]++)*))\]?(?P<signs>\++|-+)?[*.•]?")
_PART = re.compile(r"([-+])(\d{0,3})([A-Za-z0-9]*)")
_MODIFICATION = re.compile(r"\[[^\[\]]*+\]|\([^()]*+\)|[-+][0-9.]++(?=[A-Z/])")
_ION = re.compile(r"[n_-]*+[A-Z][A-Za-z.]++[_-]*+/(?P<charge>[-+]?[0-9]{1,2}[-+]?)(?:_.*)?")
_MODE = re.compile(r"\b(?:(pos|neg)(?:itive|itiv|ative|ativ)?)\b|(?<![\w)\]])([-+])(?:ve\b|(?!\w))|[a-z]([-+])\Z")
_LONGEST = 500  # characters of a text that is worth a look


def get_charge_of_part(part: str) -> int:
    return _CHARGES.get(part, 0)


def _signed(signs: str, size: str = "") -> int | None:
    return (int(size) if size else len(signs)) * (-1 if signs[0] == "-" else 1) or None


@functools.lru_cache(1024)
def charge_of_adduct(text: str) -> int | None:
    """Return the charge of an adduct such as "[M-2H]2-", "[M+2H]++", "[M+H]+1" or "M-H", or None."""
    text = text[:_LONGEST].replace(" ", "").replace("−", "-").replace("–", "-")
    if match := _SIGNED.search(text):
        return _signed(match["signs"] or match["sign"], match["size"] or match["after"] or "")
    if not (match := _SUM.fullmatch(text)):
        return None
    parts = _PART.findall(match["parts"])
    if parts and all(part in _CHARGES for _, _, part in parts):
        charge = sum(int(f"{sign}{count or 1}") * _CHARGES[part] for sign, count, part in parts)
        if charge:
            return charge if abs(charge) < 100 else None
    return _signed(match["signs"]) if match["signs"] else None


def charge_in_name(name: str) -> str | None:
    """Return the charge that follows the sequence in a name such as "PEPTIDE/2" or "ACGU/-3", or None."""
    ion = _ION.fullmatch(_MODIFICATION.sub("", name.strip())) if "/" in name else None
    return ion["charge"] if ion else None


@functools.lru_cache(256)
def mode_of(text: str) -> str | None:
    """Return the ion mode in text such as "ESI-", "Neg.", "ESI (+)", "-ve" or "-1"; None if it names both or none."""
    text = text[:_LONGEST].lower().replace("_", " ").replace("−", "-").replace("–", "-").strip()
    signs = {"".join(groups) for groups in _MODE.findall(re.sub(r"\A([-+])1\Z", r"\1", text))}
    modes = {"positive" if sign in ("pos", "+") else "negative" for sign in signs}
    return modes.pop() if len(modes) == 1 else None


def split_name(name: str) -> tuple[str, str | None]:
    """Return a name without the adduct that GNPS and MZmine append to it, and that adduct."""
    before, _, last = name.strip().rpartition(" ")
    if before and "M" in last[:3] and _SUM.match(last) and len(last) > 1 and charge_of_adduct(last):
        return before.rstrip(), last
    return name, None


SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 0.001),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
}
NUMBER = r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"  # possessive, so that it takes linear time
_NUMBER = re.compile(NUMBER)
_TIME = re.compile(r"(?P<numbers>[-+0-9.,e ]++)\(?(?P<unit>[a-z]*+)\)?\.?")
_TIME_RANGE = re.compile(r"([0-9.]++) ?- ?([0-9.]++)")
_TUPLE = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# NIST gives the median, the deviation and the count for each kind of column. Most laboratories have the first kind.
_COLUMNS = [re.compile(rf"\b{name}=([0-9.]++)") for name in ("SemiStdNP", "StdNP", "(?:s|n)", "(?:AIRI|Any)")]


def parse_number(text: str) -> float | None:
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def to_number(value: object) -> float:
    """Return a field's value as a number, or NaN."""
    if isinstance(value, str):
        value = parse_number(value)
    return float(value) if isinstance(value, int | float) else math.nan


@functools.lru_cache(256)
def parse_charge(text: str) -> int | None:
    """Parse a single charge, such as "2", "2+", "+2", "-1-" or "2.0". Return None for anything else."""
    if not (match := re.fullmatch(r"([-+]?) ?([0-9]{1,3})(?:\.0*)? ?([-+]?)", text)):
        return None
    before, size, after = match.groups()
    return (-int(size) if "-" in before + after else int(size)) or None


def find_charge(pepmass: list[str]) -> str | None:
    """Return the charge in a PEPMASS, which has the m/z, then perhaps an intensity, then perhaps a charge."""
    return pepmass[-1] if len(pepmass) > 2 or (len(pepmass) == 2 and pepmass[1][-1] in "+-") else None


def _split_precursor(key: str, text: str) -> list[str]:
    text = re.sub(r"np\.float\d+\(([^()]*)\)", r"\1", text)
    if match := _TUPLE.fullmatch(text):  # as Python prints one
        parts = [part.strip() for part in match[1].split(",")]
        return parts if len(parts) == 3 and is_known(parts[2]) else list(filter(is_known, parts[:2])) or ["0"]
    return (re.sub(r"(\.[0-9]++)[,;]", r"\1 ", text).split() if key == "pepmass" else None) or [text]


def parse_precursor(key: str, text: str) -> dict[str, object]:
    """Return the m/z as `precursor_mz`, and what else the value holds."""
    if (plain := parse_number(text)) is not None:
        return {"precursor_mz": plain} if plain > 0 else {}
    parts = _split_precursor(key, text)
    # In a chain of MSn precursors, the last stage counts. A comma makes a chain only between numbers with points.
    is_list = re.fullmatch(r"[0-9]+\.[0-9]+([,;] ?[0-9]+\.[0-9]+)+", parts[0])
    stages = [parse_number(stage.strip()) for stage in re.split("[,;]" if is_list else "[/>]", parts[0])]
    if None in stages:
        raise InputError(f"{text[:80]!r} is no precursor m/z")
    charge = find_charge(parts)
    found = {
        "precursor_mz": stages[-1] if (stages[-1] or 0) > 0 else None,
        "precursor_chain": text if len(stages) > 1 else None,
        "pepmass_charge": charge,
        "precursor_intensity": parts[1] if len(parts) > 1 + bool(charge) else None,
    }
    return {name: value for name, value in found.items() if value}


class Time(NamedTuple):
    value: float
    unit: float | None  # in seconds, if the key or the value names one
    is_single: bool  # otherwise the value is the middle of a range or a list

    def seconds(self, usual_unit: float) -> float:
        unit = self.unit or usual_unit
        return self.value if unit == 1 else round(self.value * unit, 6)


def find_unit(key: str) -> float | None:
    return 1.0 if "second" in key else 60.0 if "minute" in key else None


def parse_time(key: str, text: str) -> Time | None:
    """Parse a retention time. For summed scans, as in "120.5-131.5" or "12.1,12.4,12.9", take the median."""
    if not (match := _TIME.fullmatch(text.lower())) or (match["unit"] and match["unit"] not in SECONDS_IN):
        return None
    unit = SECONDS_IN.get(match["unit"]) or find_unit(key)
    if (value := parse_number(numbers := match["numbers"].rstrip())) is not None:
        return Time(value, unit, True)
    if "." not in numbers:  # any commas are decimal ones
        numbers = numbers.replace(",", ".")
    times = [parse_number(part.strip()) for part in _TIME_RANGE.sub(r"\1,\2", numbers).split(",")]
    known = [time for time in times if time is not None]
    return Time(round(statistics.median(known), 6), unit, False) if len(known) == len(times) else None


def parse_retention_index(text: str) -> float | None:
    """Parse a retention index. Return None for -1 and 0, which mean unknown, and for the ambiguous "1,500"."""
    if "=" in text:
        text = next((match[1] for column in _COLUMNS if (match := column.search(text))), "")
    index = None if re.fullmatch(r"\d,\d{3}", text) else parse_number(text.strip())
    return index if index and index > 0 else None
