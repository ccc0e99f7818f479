"""SIRIUS's .ms format. A compound's fields stand above its spectra, each of which becomes a record."""

import re
from collections.abc import Iterator

from dshdb.spectra.io import peaks
from dshdb.spectra.io.record import STARTS_A_PEAK, File, Peaks, Record, shown
from dshdb.spectra.metadata import values
from dshdb.spectra.metadata.normalize import Item

_KEYS = {
    **dict.fromkeys(("compound", "feature"), "name"),
    **dict.fromkeys(("parentmass", "precursormz", "ionmass"), "precursor_mz"),
    **dict.fromkeys(("ionization", "ion", "adduct"), "adduct"),
    **dict.fromkeys(("rt", "retention"), "retention_time"),
}
_LEVELS = {"ms1": "1", "ms1peaks": "1", "ms1merged": "1", "ms2": "2", "ms2peaks": "2", "ms2merged": "2"}
_SEVERAL = re.compile(r"(?:[0-9.]++\s++){3}[0-9]")
_ENERGIES = ("collision", "energy")
_WITH_A_UNIT = {
    "precursor_mz": re.compile(rf"(?i)({values.NUMBER})\s*(?:Da|m/z|u)"),
    "retention_time": re.compile(rf"PT({values.NUMBER}S)"),
}


def _peaks(record: Record) -> Peaks:
    """Parse one peak from each line, as SIRIUS writes them, or several, as its manual also allows."""
    several = any(_SEVERAL.match(line) for line in record.peak_lines)
    return peaks.in_pairs(record) if several else peaks.in_columns(record)


def _plain(key: str, text: str) -> Item:
    match = _WITH_A_UNIT[key].fullmatch(text) if key in _WITH_A_UNIT else None
    return key, match[1] if match else text


def _finish(head: Record, spectra: list[Record]) -> Iterator[Record]:
    """Yield a compound's spectra, each with all its fields, since those may also stand between the spectra."""
    fields = [_plain(*item) for item in head.items]
    for record in spectra:
        record.first_items = [*head.items, *(record.first_items or record.items)]
        record.items = [*fields, *record.items]
        record.damage = record.damage or head.damage
        yield record
    if head.line and not spectra:
        head.mend(fields)
        yield head


def _begin(spectra: list[Record], key: str, text: str, line: int) -> None:
    """Begin a spectrum. Headings with no peak between them, as >ms2 and then >collision, are those of one."""
    level = _LEVELS.get(key, "2")
    record = Record(line, _peaks, [("ms_level", level), ("collision_energy", text if key in _ENERGIES else "")])
    above = dict(spectra.pop().items) if spectra and not (spectra[-1].peak_lines or spectra[-1].damage) else {}
    if level == "2":
        record.mend([("ms_level", level), ("collision_energy", text or above.get("collision_energy", ""))])
    spectra.append(record)


def parse(file: File) -> Iterator[Record]:
    head = Record(None, peaks.in_columns)
    spectra: list[Record] = []
    has_ended = False  # the last spectrum, by an empty line
    number, key, text = 0, "", ""
    for number, line in enumerate(file.lines(), 1):
        line = line.strip()
        if not line or line[0] == "#":
            has_ended = has_ended or (not line and bool(spectra and spectra[-1].peak_lines))
            continue
        key, text = [*line[1:].split(None, 1), "", ""][:2] if line[0] == ">" else ("", "")
        key = key.lower()
        if key in ("compound", "feature") and (spectra or any(name == "name" for name, _ in head.items)):
            yield from _finish(head, spectra)
            head, spectra = Record(number, peaks.in_columns), []
        head.line = head.line or number
        head.grow(line, number)
        if key in _LEVELS or key in _ENERGIES:
            _begin(spectra, key, text, number)
            has_ended = False
        elif key:
            head.add_item(_KEYS.get(key, key), text, number)
        elif spectra and line[0] in STARTS_A_PEAK:
            if has_ended:  # SIRIUS takes peaks without a heading for MS2
                _begin(spectra, "ms2", "", number)
                has_ended = False
            spectra[-1].add_peak_line(line, number)
        else:
            problem = f"{shown(line)} is neither a field nor a peak under >ms1, >ms2 or >collision"
            (spectra[-1] if spectra else head).fail(problem, number)
    last = spectra[-1] if spectra else head
    last.require_peaks(number)
    if key and not text and "compound".startswith(key):
        last.fail(f"the file is cut off at >{key}", number)
    yield from _finish(head, spectra)
