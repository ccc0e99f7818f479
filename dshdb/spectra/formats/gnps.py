"""GNPS JSON: a list of objects, or an object on each line."""

import functools
import json
from collections.abc import Iterator

from dshdb.base.documents import Document
from dshdb.spectra.formats import objects
from dshdb.spectra.formats.records import Damage, File, Peaks, Record


def _peaks(listed: object, _: Record) -> Peaks:
    try:
        pairs = json.loads(listed) if isinstance(listed, str) else listed
        if isinstance(pairs, list) and all(isinstance(pair, list) for pair in pairs):
            return [float(pair[0]) for pair in pairs], [float(pair[1]) for pair in pairs]
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError):
        pass
    raise Damage("peaks_json must be a list of [m/z, intensity] pairs")


def _record(value: Document, line: int) -> Record:
    listed = next((item for key, item in value.items() if key.lower() == "peaks_json"), None)
    record = Record(line, functools.partial(_peaks, [] if listed in ("N/A", "null", "") else listed))
    for key, item in value.items():
        if key.lower() != "peaks_json" and item is not None:
            record.items.append((key, objects.as_text(item)))
    return record


def parse(file: File) -> Iterator[Record]:
    return (_record(value, line) for value, line in objects.streamed(file.blocks))
