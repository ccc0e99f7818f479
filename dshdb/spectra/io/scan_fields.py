"""From the fields of a scan in mzML or mzXML to a record.

Numbers are spelled as Python spells them, "30.0" for "30". Release 1 did so, and ids are hashed from its fields.
"""

import re
from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

from dshdb.spectra.io.record import Damage, Peaks, ReadOptions, Record
from dshdb.spectra.metadata.normalize import Item

Fields = dict[str, object]
WIDEST_ISOLATION = 20.0  # Da. The centre of a wider window, as all-ion and most DIA scans have, is no precursor.
_NARROWEST_DIA = 2.0  # Da
_FEW_SCANS, _CYCLE_SCANS = 10, 400  # that show that a run isolates single ions; that hold any cycle of windows


class Scan(NamedTuple):
    first: Fields  # as release 1 read them
    better: Fields  # what has been corrected or added since
    decode_peaks: Callable[[Record], Peaks]
    window: tuple[float, float] | None = None  # the centre and the width, if the centre is given as the precursor
    skip: str | None = None  # why it is no spectrum of fragments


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


def find_window(precursor: object, target: object, width: float) -> tuple[float, float] | None:
    is_centre = isinstance(precursor, float) and isinstance(target, float) and abs(precursor - target) < 0.001
    return (float(str(target)), width) if is_centre and width >= _NARROWEST_DIA else None


def _is_dia(windows: list[tuple[float, float] | None]) -> bool:
    """Tell whether the windows lie side by side, and come again in a cycle. Those around selected ions do neither."""
    distinct = sorted(set(filter(None, windows)))
    if len(distinct) < 2 or windows.count(None) > 0.1 * len(windows):
        return False
    steps = [2 * (upper - lower) / (first + second) for (lower, first), (upper, second) in pairwise(distinct)]
    are_adjacent = sum(0.4 < step < 1.1 for step in steps) >= 0.8 * len(steps)
    return are_adjacent and (len(windows) >= 2 * len(distinct) or len(distinct) >= _FEW_SCANS)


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


def _to_record(
    text: str, stated_level: re.Match[str] | None, interpret: Callable[[str], Scan], choices: ReadOptions
) -> tuple[Record, tuple[float, float] | None]:
    """A scan whose text plainly states another MS level is not parsed."""
    record, other_level = Record(None, _no_peaks), f"scans that are not MS{choices.level}"
    if stated_level and choices.level not in (None, int(stated_level[1])):
        record.skip = other_level
        return record, None
    try:
        scan = interpret(text)
    except Damage as damage:
        record.damage = damage
    except (ValueError, OverflowError) as error:
        record.fail(f"a field of the scan cannot be read: {error}", None)
    else:
        record.peaks_from = scan.decode_peaks
        record.first_items, record.items = _list_items(scan)
        level = scan.better.get("ms_level", scan.first["ms_level"])
        record.skip = scan.skip or (None if choices.level in (None, level) else other_level)
        return record, scan.window
    return record, None


def to_records(
    texts: Iterator[str], level: re.Pattern[str], interpret: Callable[[str], Scan], choices: ReadOptions
) -> Iterator[Record]:
    """The first scans wait until they show whether the run is DIA, whose windows have no precursor."""
    scans = (_to_record(text, level.match(text), interpret, choices) for text in texts)
    held, windows, damage = [], [], None
    try:
        for record, window in scans:
            held.append((record, window))
            if any(key == "precursor_mz" for key, _ in record.items):
                windows.append(window)
            if windows.count(None) >= _FEW_SCANS or len(held) == _CYCLE_SCANS:
                break
    except Damage as error:
        damage = error
    is_dia = _is_dia(windows) and not choices.isolation_target
    for record, window in chain(held, scans):
        if is_dia and window:
            kept = [item for item in record.items if item[0] not in ("precursor_mz", "charge", "isolation_width")]
            record.items = [*kept, ("isolation_width", str(window[1]))]
            record.warning = "is a DIA run: its windows repeat in a cycle, so its scans have no precursor"
        yield record
    if damage:
        raise damage
