"""mzSpecLib, as text or JSON, through the mzspeclib package.

The package gives up at the first fault, so it gets the entries in batches, and those of a batch that fails one by
one. It never sees the peaks' annotations, which we do not keep and it cannot always read.
"""

import functools
import json
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from dshdb.base.errors import InputError, missing_extra
from dshdb.base.output import Document
from dshdb.spectra.io.record import Damage, File, Peaks, Record

_ADDRESSES = {
    "MS": "http://purl.obolibrary.org/obo/ms/psi-ms.obo",
    "UO": "http://purl.obolibrary.org/obo/uo.obo",
}


@functools.cache
def load_vocabulary(name: str) -> Any:
    from psims.controlled_vocabulary import OBOCache, unimod, vendor

    if name == "UNIMOD":
        return unimod.Unimod(None, vendor._use_vendored_unimod_xml())
    return OBOCache(enabled=False, use_remote=False).load(_ADDRESSES[name])


_BATCH = 100
_OPENS_AN_ENTRY = re.compile(r"<(Spectrum|Cluster)(=|>)")
_IN_MZ = ("MS:1000744", "MS:1003208")
_PEAK_COUNT = "MS:1003059"
_UNIT = "UO:0000000"
_FIELDS = {
    "MS:1003061": "title",
    "MS:1003063": "usi",
    "MS:1000744": "precursor_mz",
    "MS:1003208": "precursor_mz",
    "MS:1000041": "charge",
    "MS:1000465": "ion_mode",
    "MS:1000894": "retention_time",
    "MS:1002894": "inchikey",
    "MS:1000868": "smiles",
    "MS:1000866": "formula",
    "MS:1002813": "adduct",
}
_THEORETICAL_MZ = "MS:1003053"


def _peaks(listed: list[list[float]], _: Record) -> Peaks:
    return [peak[0] for peak in listed], [peak[1] for peak in listed]


def _overriding(attributes: list[Any]) -> list[Any]:
    """Drop overridden attributes: an entry's own beats that of a set which it names, and that beats the set "all"."""
    ranks = [{None: 2, "all": 0}.get(item.owner_id, 1) for item in attributes]
    keys = [(item.key, item.group_id if item.key.startswith(_UNIT) else None) for item in attributes]
    top = {key: rank for rank, key in sorted(zip(ranks, keys, strict=True), key=lambda pair: pair[0])}
    return [item for item, key, rank in zip(attributes, keys, ranks, strict=True) if rank == top[key]]


def _record(spectrum: Any) -> Record:
    record = _read_attributes(spectrum, list)
    record.mend(_read_attributes(spectrum, _overriding).items)
    return record


def _read_attributes(spectrum: Any, choose: Callable[[list[Any]], list[Any]]) -> Record:
    record = Record(None, functools.partial(_peaks, spectrum.peak_list))
    fallback = []
    for owner in (spectrum, *spectrum.analytes.values()):
        attributes = choose(list(owner.attributes))
        units = {item.group_id: str(item.value) for item in attributes if item.key.startswith(_UNIT)}
        for item in attributes:
            code, _, name = item.key.partition("|")
            text = str(item.value)
            text = text.partition("|")[2] if text[:3] in ("MS:", "UO:") and "|" in text else text
            if code == _PEAK_COUNT:
                record.declare(text, 0)
            elif code == _THEORETICAL_MZ:
                fallback.append(("precursor_mz", text))
            if code not in (_PEAK_COUNT, _UNIT):
                unit = units.get(item.group_id, "").partition("|")[2]
                if code == "MS:1000465":
                    text = text.removesuffix(" scan")
                elif code not in _IN_MZ:
                    text = f"{text} {unit}"
                record.items.append((_FIELDS.get(code, (name or code).replace(":", "")), text))
    if not any(key == "precursor_mz" for key, _ in record.items):
        record.items += fallback[:1]
    record.items += [("name", text) for key, text in record.items if key == "title"][:1]
    return record


class _Entry(NamedTuple):
    line: int | None
    content: Any


def _backend(file: File, name: str) -> Any:
    try:
        from mzspeclib import backends
    except ImportError:
        raise missing_extra(f"reading {file.name.name}", "mzspeclib") from None
    return type("Offline", (getattr(backends, name),), {"load_cv": staticmethod(load_vocabulary)})


def _parse(library_of: Callable[[list[_Entry]], Any], batch: list[_Entry]) -> list[Record]:
    try:
        with warnings.catch_warnings(action="ignore"):
            library = library_of(batch)
            return [_record(entry) for entry in library.read() if hasattr(entry, "peak_list")] if batch else []
    except Exception as error:  # the package raises many kinds
        if not batch:
            raise Damage(f"the library's header is damaged or cut off: {error!r}") from None
        if len(batch) > 1:
            return [record for entry in batch for record in _parse(library_of, [entry])]
        damage = Damage(f"the entry is damaged or cut off: {error!r}", batch[0].line)
        return [Record(damage.line, functools.partial(_peaks, []), damage=damage)]


def _records(library_of: Callable[[list[_Entry]], Any], entries: Iterator[_Entry]) -> Iterator[Record]:
    _parse(library_of, [])
    records = (
        record for batch in iter(lambda: list(islice(entries, _BATCH)), []) for record in _parse(library_of, batch)
    )
    for number, record in enumerate(records):  # the package counts within a batch
        for items in (record.items, record.first_items or []):
            items[:] = [(key, str(number) if key == "library spectrum index" else text) for key, text in items]
        yield record


def _text_entries(file: File) -> Iterator[_Entry]:
    """Yield the text of the header, and then that of each entry."""
    entry = Record(1, functools.partial(_peaks, []))
    lines: list[str] = []
    in_peaks = False
    for number, line in enumerate(file.lines(), 1):
        if _OPENS_AN_ENTRY.match(line):
            yield _Entry(entry.line, "".join(lines))
            entry = Record(number, entry.peaks_from)
            lines = []
        entry.grow(line, number)
        if line.startswith("<"):
            in_peaks = line.startswith("<Peaks>")
        elif in_peaks and line.lstrip()[:1].isdigit():
            line = "\t".join(line.split(None, 2)[:2])
        lines.append(line + "\n")
    yield _Entry(entry.line, "".join(lines))


def parse_text(file: File) -> Iterator[Record]:
    backend = _backend(file, "TextSpectralLibrary")
    entries = _text_entries(file)
    header = next(entries).content.lstrip()
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "batch.mzSpecLib.txt")

        def library_of(batch: list[_Entry]) -> object:
            plain.write_text("".join([header, *(entry.content for entry in batch), "\n"]), "utf-8", newline="\n")
            return backend(str(plain), create_index=False)

        yield from _records(library_of, entries)


def _without_annotations(spectrum: Document) -> Document:
    return spectrum | {"peak_annotations": [[] for _ in spectrum["mzs"]]}


def parse_json(file: File) -> Iterator[Record]:
    backend = _backend(file, "JSONSpectralLibrary")
    try:
        document = json.loads("".join(file.blocks))
        spectra = list(document.pop("spectra", []))
    except (ValueError, TypeError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise Damage(f"the library is damaged or cut off: {error}") from None

    def library_of(batch: list[_Entry]) -> object:
        some = [_without_annotations(entry.content) for entry in batch]
        return backend(document | {"spectra": some, "clusters": []}, create_index=False)

    yield from _records(library_of, (_Entry(None, spectrum) for spectrum in spectra))
