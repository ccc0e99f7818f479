"""From the fields of a scan in mzML or mzXML to a record.

Numbers are spelled as Python spells them, "30.0" for "30". Release 1 did so, and ids are hashed from its fields.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from dshdb.spectra.io.record import Damage, Peaks, ReadOptions, Record
from dshdb.spectra.metadata.normalize import Item

Fields = dict[str, object]
WIDEST_ISOLATION = 20.0  # Da. The centre of a wider window, as all-ion and most DIA scans have, is no precursor.


class Scan(NamedTuple):
    first: Fields  # as release 1 read them
    better: Fields  # what has been corrected or added since
    is_profile: bool
    decode_peaks: Callable[[Record], Peaks]


def to_number(text: str | None, kind: Callable[[str], float] = float) -> float | str | None:
    """Text that is no number stays text."""
    try:
        return None if text is None else kind(text)
    except ValueError:
        return text


def find_scan_number(reference: str | None) -> int:
    numbers = re.findall(r"[0-9]{1,18}", reference or "")
    return int(numbers[-1]) if numbers else 0


def choose_precursor(found: Fields, target: object, width: float, use_target: bool) -> Fields:
    found = found | {"isolation_target": target}
    if use_target and target:
        return found | {"precursor_mz": target}
    if width >= WIDEST_ISOLATION and found["precursor_mz"] == target and not found["charge"]:
        return found | {"precursor_mz": None, "isolation_width": width}
    return found


def require_count(declared: str | None, found: int) -> None:
    if declared and to_number(declared) not in (0, found):
        raise Damage(f"the scan declares {declared[:20]} peaks, and its arrays decode to {found}")


def _list_items(scan: Scan) -> tuple[list[Item], list[Item]]:
    """Return the items as release 1 read them, and as they are read now."""
    first = {key: None if value is None else str(value) for key, value in scan.first.items()}
    now = first.copy()
    for key, value in scan.better.items():
        if value is not scan.first.get(key):
            now[key] = None if value is None else str(value)
    return [(key, text) for key, text in first.items() if text is not None], [
        (key, text) for key, text in now.items() if text is not None
    ]


def _no_peaks(_: Record) -> Peaks:
    return (), ()


def to_record(
    text: str, stated_level: re.Match[str] | None, interpret: Callable[[str], Scan], choices: ReadOptions
) -> Record:
    """A scan whose text plainly states another MS level is not parsed."""
    record, other_level = Record(None, _no_peaks), f"scans that are not MS{choices.level}"
    if stated_level and choices.level not in (None, int(stated_level[1])):
        record.skip = other_level
        return record
    try:
        scan = interpret(text)
    except Damage as damage:
        record.damage = damage
    except (ValueError, OverflowError) as error:
        record.fail(f"a field of the scan cannot be read: {error}", None)
    else:
        record.peaks_from = scan.decode_peaks
        record.first_items, record.items = _list_items(scan)
        record.skip = None if choices.level in (None, scan.first["ms_level"]) else other_level
        if scan.is_profile:
            record.warning = "holds profile spectra, which are read as they are and centroided for matching"
    return record
