"""MoNA's JSON: one spectrum, or a list of them."""

import functools
from collections.abc import Iterator

from dshdb.base.documents import Document
from dshdb.spectra.io import json_stream
from dshdb.spectra.io.record import MINUTES, Damage, File, Peaks, Record, shown
from dshdb.spectra.metadata import aliases, values
from dshdb.spectra.metadata.normalize import Item


def _peaks(text: object, _: Record) -> Peaks:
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
            text = json_stream.as_text(entry["value"])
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
        yield "accession", json_stream.as_text(value["id"])
    yield from _named_values(value)
    compounds = _objects(value, "compound")
    # A derivatised compound is listed beside the biological one, which is the one that users look for.
    for compound in sorted(compounds, key=lambda compound: compound.get("kind") != "biological")[:1]:
        yield from (
            ("name", json_stream.as_text(name["name"])) for name in _objects(compound, "names") if name.get("name")
        )
        yield from ((key, json_stream.as_text(compound[key])) for key in ("inchiKey", "inchi") if compound.get(key))
        yield from _named_values(compound)
    for key, inner in (("submitter", "institution"), ("library", "library"), ("splash", "splash")):
        if isinstance(part := value.get(key), dict) and part.get(inner):
            yield key, json_stream.as_text(part[inner])


def parse(file: File) -> Iterator[Record]:
    for value, line in json_stream.stream_objects(file.blocks):
        record = Record(line, functools.partial(_peaks, value.get("spectrum")), time_unit=MINUTES)
        try:
            record.items.extend(_items(value))
        except Damage as damage:
            record.fail(str(damage), line)
        yield record
