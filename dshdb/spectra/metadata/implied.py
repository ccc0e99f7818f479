"""Fields that a record gives under another name or inside other text.

`read` adds them, and `identify` looks for them again, since an older release may have stored the row.
"""

import functools
import re
from collections.abc import Callable, Mapping

from dshdb.base.errors import InputError
from dshdb.spectra.metadata import aliases, inchi, values

_ELECTRONS = re.compile(r"\bEI\b|(?i:\belectron[ -](?:impact|ioni[sz]ation)\b)")
_names_electrons = functools.lru_cache(256)(_ELECTRONS.search)
_LEVEL = re.compile(r"(?:ms)?([1-9])(?:\.0*)?")
_TYPE = re.compile(r"ms([1-9]?)")


def check_ionization(given: object) -> bool:
    """Return whether the argument `ionization` says EI."""
    if given is not None and str(given).upper() != "EI":
        raise InputError(f'ionization must be "EI" or None, not {given!r}')
    return given is not None


def _find_level(metadata: Mapping[str, object], field: str, pattern: re.Pattern[str]) -> int | None:
    for key in aliases.find_keys(metadata).get(field, ()):
        if match := pattern.fullmatch(str(metadata[key]).strip().lower()):
            return int(match[1] or 1)
    return None


def is_electron_ionized(metadata: Mapping[str, object]) -> bool:
    """Return whether the peaks are those of a whole EI spectrum, so that none of them is an isolated precursor."""
    for key in aliases.find_keys(metadata).get("ionization", ()):
        if _names_electrons(str(metadata[key])):
            return (_find_level(metadata, "ms_level", _LEVEL) or _find_level(metadata, "ms_type", _TYPE) or 1) == 1
    return False


def has_other_level(metadata: Mapping[str, object], has_precursor: bool, wanted: int) -> bool:
    """Return whether a record says that it is not of this MS level.

    EI spectra are searched as MS2 spectra are. Libraries give them, and MSn spectra, a type such as MS or MS3. So a
    type counts against MS2 only for the survey scan of a precursor.
    """
    if stated := _find_level(metadata, "ms_level", _LEVEL):
        return stated != wanted and not (wanted == 2 and is_electron_ionized(metadata))
    if not (typed := _find_level(metadata, "ms_type", _TYPE)):
        return False
    return typed == 1 and has_precursor and not is_electron_ionized(metadata) if wanted == 2 else typed != wanted


_TOKEN = re.compile(r"\[(?>(?:[^\[\]]|\[[^\[\]]*+\])*)\]|\((?>(?:[^()]|\([^()]*+\))*)\)|\{[^{}]*+\}|.")
# "AASGTLK/2", and NIST's "AACLK/2_1(2,C,CAM)_46eV", which lists the modifications and the energy.
_ION = re.compile(r"(?P<sequence>[n_]?[A-Z\[(](?>(?:[A-Z]|\[[^\]]*+\]|\([^)]*+\))+)_?)/[0-9]{1,2}(?:_(?P<rest>.*+))?")
_MODS = re.compile(r"(?<![\w-])Mods=(\S++)")
# "/4,C,ICAT-C:13C(9)" or "(4,C,CAM)": a position from 0, the residue, and a name.
_MODIFICATION = re.compile(r"[/(](-?[0-9]{1,5}),[A-Za-z],((?>(?:[^/()]|\([^(),]*+\))+))")


def split_sequence(modified: str) -> tuple[str, str]:
    """Return the bare sequence, and its modifications as "position:text", where 0 is the N-terminus."""
    residues: list[str] = []
    modifications = []
    for token in _TOKEN.findall(modified):
        if len(token) > 1:
            modifications.append(f"{len(residues)}:{token[1:-1]}")
        elif token.isupper():
            residues.append(token)
    return "".join(residues), ";".join(modifications)


def sequence_from_name(metadata: Mapping[str, object]) -> str | None:
    """Return the modified sequence of an entry of NIST or SpectraST, such as "AAS[Phospho]GTLK"."""
    name = metadata.get("name")
    if not isinstance(name, str) or "/" not in name or not (ion := _ION.fullmatch(name.strip())):
        return None
    stated = _MODS.search(str(metadata.get("comment") or metadata.get("comments") or ""))
    listed = _MODIFICATION.findall(stated[1] if stated else str(metadata.get("mods") or ion["rest"] or ""))
    if not listed:
        return ion["sequence"].strip("_")
    residues = list(split_sequence(ion["sequence"])[0])
    before = after = ""
    for place, modification in sorted((int(place), modification) for place, modification in listed):
        if place == -1:  # SpectraST's N-terminus. Its C-terminus is -2.
            before += f"[{modification}]-"
        elif 0 <= place < len(residues):
            residues[place] += f"[{modification}]"
        else:
            after += f"-[{modification}]"
    return before + "".join(residues) + after


KEY_FIELDS = ("inchiaux", "inchi_aux", "inchikey_smiles", "inchikey_inchi", "synon")
_DECOY_MARKS = {
    "name": re.compile(r"\Adecoy[_ -]", re.IGNORECASE),
    "comment": re.compile(r'\bRemark=DECOY|\bProtein="?(?:\d+/)?(?:DECOY|REV)_|\bDecoy=(?:1|true)\b', re.IGNORECASE),
    "protein": re.compile(r"\A(?:decoy|rev)_[^;]*+\Z", re.IGNORECASE),
    "spectrum origin type": re.compile("decoy"),
}
# NIST tags some of its synonyms, and Golm gives them a label.
_TAGGED = {
    name: re.compile(rf"^{tag}[ \t]*+(\S.*+)", re.MULTILINE)
    for name, tag in {"adduct": r"\$:03", "precursor": r"\$:04", "mode": r"\$:11", "index": "RI:"}.items()
}


def _find_tagged(metadata: Mapping[str, object], name: str) -> str | None:
    match = _TAGGED[name].search(str(metadata["synon"])) if "synon" in metadata else None
    return match[1].strip() if match else None


def find_tagged_precursor(metadata: Mapping[str, object]) -> float | None:
    text = _find_tagged(metadata, "precursor")
    return max(values.parse_number(text) or 0.0, 0.0) or None if text else None


def find_tagged_mode(metadata: Mapping[str, object]) -> str | None:
    return {"P": "positive", "N": "negative"}.get((_find_tagged(metadata, "mode") or "")[:1].upper())


def find_index_text(metadata: Mapping[str, object]) -> str | None:
    return _find_tagged(metadata, "index")


def find_inchikey(metadata: Mapping[str, object]) -> str | None:
    keys = (*aliases.find_keys(metadata).get("inchikey", ()), "synon")
    return next(filter(None, (inchi.find_key(str(metadata[key])) for key in keys if key in metadata)), None)


def find_formula(metadata: Mapping[str, object]) -> str | None:
    return aliases.find_value(metadata, "formula")


def find_adduct(metadata: Mapping[str, object]) -> str | None:
    if (stated := aliases.find_value(metadata, "adduct")) and values.charge_of_adduct(stated):
        return stated
    return _find_tagged(metadata, "adduct") or values.split_name(str(metadata.get("name", "")))[1]


def is_marked_as_decoy(metadata: Mapping[str, object]) -> bool:
    return any(field in metadata and mark.search(str(metadata[field])) for field, mark in _DECOY_MARKS.items())


def is_plain_name(name: str) -> bool:
    """Return whether no other field follows from a name: no sequence, charge, decoy or adduct."""
    return "/" not in name and name[:5].casefold() != "decoy" and values.split_name(name)[1] is None


_FINDERS: dict[str, Callable[[Mapping[str, object]], object]] = {
    "inchikey": find_inchikey,
    "formula": find_formula,
    "adduct": find_adduct,
    "modified_sequence": sequence_from_name,
    "decoy": is_marked_as_decoy,
}


def find_missing(metadata: Mapping[str, object]) -> dict[str, object]:
    """Return the implied fields that the metadata lack."""
    return {field: found for field, find in _FINDERS.items() if field not in metadata and (found := find(metadata))}
