"""The JSON of GNPS, matchms, MZmine and MoNA, read one object at a time."""

import functools
import json
import re
from collections.abc import Iterator

from dshdb.base import limits
from dshdb.base.output import Document
from dshdb.spectra.io.record import MINUTES, Damage, File, Peaks, Record, shown
from dshdb.spectra.metadata import aliases, values
from dshdb.spectra.metadata.normalize import Item

_BETWEEN = re.compile(r"[^\s,\[\]]|\Z")


def as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _doubled(text: str, blocks: Iterator[str]) -> str:
    """Read until the text is twice as long, so that parsing a long object does not take quadratic time."""
    pieces = [text]
    wanted = len(text)
    while wanted >= 0 and (block := next(blocks, "")):
        pieces.append(block)
        wanted -= len(block)
    return "".join(pieces)


def stream_objects(blocks: Iterator[str]) -> Iterator[tuple[Document, int]]:
    """Yield each object, with the number of the line that it starts on."""
    decode = json.JSONDecoder().raw_decode
    text = ""
    at = 0
    line = 1
    depth = 0
    while True:
        between = text[at : next(_BETWEEN.finditer(text, at)).start()]
        at += len(between)
        line += between.count("\n")
        depth += between.count("[") - between.count("]")
        if at < len(text) and text[at] != "{":
            raise Damage("a JSON object with a spectrum is needed here", line)
        try:
            value, end = decode(text, at)
        except (ValueError, RecursionError) as error:
            held = len(text) - at
            if held > limits.RECORD_CHARACTERS:
                raise Damage(f"no valid record ends within {limits.RECORD_CHARACTERS:,} characters", line) from None
            text = _doubled(text[at:], blocks)
            at = 0
            if len(text) > held:
                continue
            if held or depth:
                raise Damage(f"the JSON is damaged or cut off ({getattr(error, 'msg', error)})", line) from None
            return
        yield value, line
        line += text.count("\n", at, end)
        at = end


# JSON with a list of peaks in each object: that of GNPS and matchms, of GNPS2, and MZmine's library format.
# The objects stand in a list, or one on each line.


_PEAKS = ("peaks_json", "signals", "peaks")
_KEYS = {"mz": "precursor_mz", "lib_id": "title"}  # as MZmine writes them


def _gnps_peaks(key: str, listed: object, _: Record) -> Peaks:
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
    record = Record(line, functools.partial(_gnps_peaks, kind, [] if listed in ("N/A", "null", "") else listed))
    fields = {key: item for key, item in value.items() if key.lower() != kind}
    if kind != "peaks_json":
        if isinstance(fields.get("metadata"), dict):
            fields = fields.pop("metadata") | fields
        fields = {_KEYS.get(key.lower(), key): item for key, item in fields.items()}
        record.time_unit = MINUTES if kind == "signals" or "softwaresource" in keys else 1.0
        record.unit_in_doubt = record.time_unit == 1
    record.items += [(key, as_text(item)) for key, item in fields.items() if item is not None]
    return record


def parse_gnps(file: File) -> Iterator[Record]:
    return (_record(value, line) for value, line in stream_objects(file.blocks))


def _mona_peaks(text: object, _: Record) -> Peaks:
    if not isinstance(text, str):
        raise Damage('the record has no "spectrum" of mz:intensity pairs')
    mz = []
    intensity = []
    for peak in text.split():
        try:
            position, height = map(float, peak.split(":"))
        except ValueError:
            raise Damage(f"{shown(peak)} is no peak: mz:intensity is needed") from None
        mz.append(position)
        intensity.append(height)
    return mz, intensity


def _objects(owner: Document, key: str) -> list[Document]:
    listed = owner.get(key) or []
    if not isinstance(listed, list) or not all(isinstance(entry, dict) for entry in listed):
        raise Damage(f'"{key}" must be a list of objects')
    return listed


def _named_values(owner: Document) -> Iterator[Item]:
    for entry in _objects(owner, "metaData"):
        if isinstance(name := entry.get("name"), str) and entry.get("value") is not None:
            text = as_text(entry["value"])
            names = aliases.resolve(name)
            if entry.get("unit") and names.shared != "precursor_mz" and values.parse_number(text) is not None:
                text = f"{text} {entry['unit']}"
            if names.own == "ion type":
                yield "adduct", text
            elif names.own == "accession":  # of the source, in which MoNA's own may differ
                yield "source_accession", text
            else:
                yield names.shared or names.own.replace(" ", "_"), text


def _items(value: Document) -> Iterator[Item]:
    if value.get("id") is not None:
        yield "accession", as_text(value["id"])
    yield from _named_values(value)
    compounds = _objects(value, "compound")
    # A derivatised compound is listed beside the biological one, which is the one that users look for.
    for compound in sorted(compounds, key=lambda compound: compound.get("kind") != "biological")[:1]:
        yield from (("name", as_text(name["name"])) for name in _objects(compound, "names") if name.get("name"))
        yield from ((key, as_text(compound[key])) for key in ("inchiKey", "inchi") if compound.get(key))
        yield from _named_values(compound)
    for key, inner in (("submitter", "institution"), ("library", "library"), ("splash", "splash")):
        if isinstance(part := value.get(key), dict) and part.get(inner):
            yield key, as_text(part[inner])


def parse_mona(file: File) -> Iterator[Record]:
    for value, line in stream_objects(file.blocks):
        record = Record(line, functools.partial(_mona_peaks, value.get("spectrum")), time_unit=MINUTES)
        try:
            record.items.extend(_items(value))
        except Damage as damage:
            record.fail(str(damage), line)
        yield record
