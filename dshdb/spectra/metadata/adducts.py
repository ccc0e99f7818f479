"""The charge and the ion mode that an adduct, a name or a free spelling implies."""

import functools
import re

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
