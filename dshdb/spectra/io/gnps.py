"""JSON with a list of peaks in each object: that of GNPS and matchms, of GNPS2, and MZmine's library format.

The objects stand in a list, or one on each line.
"""

import functools
import json
from collections.abc import Iterator

from dshdb.base.documents import Document
from dshdb.spectra.io import json_stream
from dshdb.spectra.io.record import MINUTES, Damage, File, Peaks, Record

_PEAKS = ("peaks_json", "signals", "peaks")
_KEYS = {"mz": "precursor_mz", "lib_id": "title"}  # as MZmine writes them


def _peaks(key: str, listed: object, _: Record) -> Peaks:
    try:
        pairs = json.loads(listed) if isinstance(listed, str) else listed
        if isinstance(pairs, list) and all(isinstance(pair, list) for pair in pairs):
            return [float(pair[0]) for pair in pairs], [float(pair[1]) for pair in pairs]
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError):
        pass
    raise Damage(f"{key} must be a list of [m/z, intensity] pairs")


def _record(value: Document, line: int) -> Record:
    keys = {key.lower(): key for key in reversed(value)}
    kind = next((name for name in _PEAKS if name in keys), _PEAKS[0])
    listed = value.get(keys.get(kind, kind))
    record = Record(line, functools.partial(_peaks, kind, [] if listed in ("N/A", "null", "") else listed))
    fields = {key: item for key, item in value.items() if key.lower() != kind}
    if kind != "peaks_json":
        if isinstance(fields.get("metadata"), dict):
            fields = fields.pop("metadata") | fields
        fields = {_KEYS.get(key.lower(), key): item for key, item in fields.items()}
        record.time_unit = MINUTES if kind == "signals" or "softwaresource" in keys else 1.0
        record.unit_in_doubt = record.time_unit == 1
    record.items += [(key, json_stream.as_text(item)) for key, item in fields.items() if item is not None]
    return record


def parse(file: File) -> Iterator[Record]:
    return (_record(value, line) for value, line in json_stream.stream_objects(file.blocks))
