"""SIRIUS's .ms format. A compound's fields stand above its spectra, each of which becomes a record."""

import re
from collections.abc import Iterator

from dshdb.spectra.io import peaks
from dshdb.spectra.io.record import STARTS_A_PEAK, File, Peaks, Record, shown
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


def _peaks(record: Record) -> Peaks:
    """Parse one peak from each line, as SIRIUS writes them, or several, as its manual also allows."""
    several = any(_SEVERAL.match(line) for line in record.peak_lines)
    return peaks.in_pairs(record) if several else peaks.in_columns(record)


def _finish(head: Record, spectra: list[Record]) -> Iterator[Record]:
    """Yield a compound's spectra, each with all its fields, since those may also stand between the spectra."""
    for record in spectra or ([head] if head.line else []):
        if record is not head:
            record.items = [*head.items, *record.items]
            record.damage = record.damage or head.damage
        yield record


def parse(file: File) -> Iterator[Record]:
    head = Record(None, peaks.in_columns)
    spectra: list[Record] = []
    for number, line in enumerate(file.lines(), 1):
        line = line.strip()
        if not line or line[0] == "#":
            continue
        key, text = [*line[1:].split(None, 1), "", ""][:2] if line[0] == ">" else ("", "")
        key = key.lower()
        if key in ("compound", "feature") and (spectra or any(name == "name" for name, _ in head.items)):
            yield from _finish(head, spectra)
            head, spectra = Record(number, peaks.in_columns), []
        head.line = head.line or number
        head.grow(line, number)
        if key in _LEVELS or key in _ENERGIES:
            own: list[Item] = [
                ("ms_level", _LEVELS.get(key, "2")),
                ("collision_energy", text if key in _ENERGIES else ""),
            ]
            spectra.append(Record(number, _peaks, own))
        elif key:
            head.add_item(_KEYS.get(key, key), text, number)
        elif spectra and line[0] in STARTS_A_PEAK:
            spectra[-1].add_peak_line(line, number)
        else:
            problem = f"{shown(line)} is neither a field nor a peak under >ms1, >ms2 or >collision"
            (spectra[-1] if spectra else head).fail(problem, number)
    yield from _finish(head, spectra)
