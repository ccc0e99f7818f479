"""What kind of spectrum a record says it is: its MS level, and whether it is from electron ionisation."""

import functools
import re
from collections.abc import Mapping

from dshdb.base.errors import InputError
from dshdb.spectra.metadata import aliases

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
