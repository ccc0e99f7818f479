"""The MS2 format of McDonald and others (2004): a line S for each scan, then lines I, Z and D, then peaks."""

from collections.abc import Iterator

from dshdb.spectra.io import peaks
from dshdb.spectra.io.record import MINUTES, STARTS_A_PEAK, Damage, File, Record, shown

_KEYS = {"rtime": "retention_time", "rettime": "retention_time"}


def _finish(record: Record, charges: list[str]) -> Record:
    record.items.append(("charge", " and ".join(dict.fromkeys(charges))))
    return record


def parse(file: File) -> Iterator[Record]:
    record = None
    charges: list[str] = []
    number = 0
    for number, line in enumerate(file.lines(), 1):
        kind, *cells = line.split() or ["H"]
        if kind == "S":
            if record is not None:
                yield _finish(record, charges)
            record, charges = Record(number, peaks.in_columns, time_unit=MINUTES), []
            if len(cells) < 3:
                record.fail(f"{shown(line)} lacks the first scan, the last scan or the precursor m/z", number)
            record.items += zip(("scans", "last_scan", "precursor_mz"), cells, strict=False)
        elif kind == "H" or kind[0] == "#":
            continue
        elif record is None:
            raise Damage(f"{shown(line)} stands outside a scan: the line S is missing", number)
        elif kind[0] in STARTS_A_PEAK:
            record.grow(line, number)
            record.add_peak_line(line.strip(), number)
        elif kind not in ("I", "Z", "D") or not cells:
            record.fail(f"{shown(line)} is neither a field nor a peak", number)
        elif record.peak_lines:
            record.fail(f"{shown(line)} follows the peaks: the line S is missing", number)
        elif kind == "Z":
            record.grow(line, number)
            charges.append(cells[0])
        elif cells[0].lower() == "numberofpeaks":  # only pParse writes this, and its times are in seconds
            record.declare(" ".join(cells[1:]), number)
            record.time_unit = 1.0
        else:
            record.grow(line, number)
            record.add_item(_KEYS.get(cells[0].lower(), cells[0]), " ".join(cells[1:]), number)
    if record is not None:
        record.require_peaks(number)
        yield _finish(record, charges)
