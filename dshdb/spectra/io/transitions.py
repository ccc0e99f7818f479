"""Tables with a row for each peak, as DIA-NN, Spectronaut, OpenSWATH and FragPipe write them.

A spectrum's rows need not be adjacent, so they are gathered in a temporary SQLite file.
"""

import contextlib
import functools
import json
import operator
import re
import sqlite3
from collections.abc import Iterator
from itertools import chain, groupby, islice
from typing import NamedTuple

from dshdb.base import limits, spreadsheet
from dshdb.base.errors import StorageError
from dshdb.base.spreadsheet import SheetRow
from dshdb.spectra.io.record import Damage, File, Peaks, Record, shown, to_record
from dshdb.spectra.metadata.values import parse_number

# The headers of each column, best first, in lower case and without punctuation.
_HEADERS = {
    "mz": "productmz fragmentmz q3",
    "intensity": "libraryintensity relativeintensity relativefragmentintensity",
    "detecting": "detectingtransition",
    "decoy": "decoy isdecoy",
    "precursor_mz": "precursormz q1",
    "charge": "precursorcharge charge",
    "title": "transitiongroupid precursorid",
    "modified_sequence": (
        "modifiedpeptidesequence modifiedpeptide modifiedsequence fullunimodpeptidename fullpeptidename"
    ),
    "label": "labeledpeptide labeledsequence labeltype",
    "sequence": "peptidesequence strippedpeptide strippedsequence sequence",
    "protein": "proteinid proteingroup proteingroups proteinids uniprotid uniprotids proteinname",
    "gene": "genename genes",
    "name": "compoundname",
    "formula": "sumformula",
    "smiles": "smiles",
    "inchikey": "inchikey",
    "adduct": "adducts adduct",
    "irt": "normalizedretentiontime irt trrecalibrated retentiontimecalculatorscore retentiontime rt",
    "rtinseconds": "averageexperimentalretentiontime",
    "ion_mobility": "precursorionmobility ionmobility im",
    "collision_energy": "collisionenergy",
    "faims_cv": "cv",
}
# Columns that release 2 did not read, and that therefore do not go into ids. The first that a table has counts.
_LATER_HEADERS = {
    "name": "moleculename molecule precursorname transitiongroupname compound metabolitename compoundid name",
    "modified_sequence": "modificationsequence peptidemodifiedsequence",
    "charge": "precz",
    "formula": "molecularformula moleculeformula precursorformula formula",
    "adduct": "precursoradduct",
    "collision_energy": "ce explicitcollisionenergy",
    "irt": "rtdetected explicitretentiontime",
}
_LATER = "+"  # is appended to our name for such a column, once more for each further one
_NAMING = ("title", "modified_sequence", "sequence", "name", "smiles", "inchikey")
_OF_A_PEAK = ("mz", "intensity", "detecting", "decoy")
_IDENTITY = (*_NAMING, "label", "formula", "adduct", "charge", "precursor_mz", "faims_cv")
_UNKNOWN_AS_MINUS_ONE = ("ion_mobility", "collision_energy")
_WITH_CHARGE = re.compile(r"(.+)/([0-9]{1,2})")
_LONGEST_HEADER = 20_000
_TRUTH = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False, "": False, "na": False}


def _find_columns(cells: list[str]) -> dict[str, int]:
    names = [re.sub(r"[^a-z0-9]", "", cell.lower()) for cell in cells]
    columns = {}
    for name, headers in _HEADERS.items():
        if present := [header for header in headers.split() if header in names]:
            columns[name] = names.index(present[0])
    for name, headers in _LATER_HEADERS.items():
        present = [header for header in headers.split() if header in names]
        columns |= {name + _LATER * count: names.index(header) for count, header in enumerate(present, 1)}
    return columns


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 2 and {"mz", "intensity", "precursor_mz"}.issubset(_find_columns(cells))


def _find_header(head: list[str]) -> tuple[str, int] | None:
    return spreadsheet.find_header([line[:_LONGEST_HEADER] for line in head[: spreadsheet.HEAD_LINES]], _is_header)


def is_table(head: str) -> bool:
    return _find_header(head.split("\n", spreadsheet.HEAD_LINES)) is not None


class _Peak(NamedTuple):
    line: int
    mz: str
    intensity: str
    detecting: str
    decoy: str
    energy: str


def _peaks(listed: list[_Peak], _: Record) -> Peaks:
    mz = []
    intensity = []
    for peak in listed:
        point = (
            "," if "," in peak.mz or "." not in peak.mz + peak.intensity else "."
        )  # an m/z has decimals, and no groups of digits
        try:
            position, height = (float(spreadsheet.to_digits(cell, point)) for cell in (peak.mz, peak.intensity))
        except ValueError:
            raise Damage(f"{shown(peak.mz)} and {shown(peak.intensity)} are no m/z and intensity", peak.line) from None
        mz.append(position)
        intensity.append(0.0 if height == -1 else height)  # OpenSWATH's mark for an intensity that it does not know
    return mz, intensity


def _record(values: dict[str, str], listed: list[_Peak], has_decoys: bool) -> Record:
    for name, text in list(values.items()):
        if name.startswith("charge"):
            values[name] = text.strip().removesuffix(".0")  # as pandas writes a column with gaps
        elif name.startswith(_UNKNOWN_AS_MINUS_ONE) and parse_number(text) == -1:
            del values[name]
    later = [(name.rstrip(_LATER), values.pop(name)) for name in list(values) if name.endswith(_LATER)]
    more = {name: text for name, text in reversed(later) if text.strip() and not values.get(name, "").strip()}
    if ion := _WITH_CHARGE.fullmatch(values.get("modified_sequence", "").strip()):
        more |= {"modified_sequence": ion[1], "charge": values.get("charge") or ion[2]}
    # OpenSWATH gives a real peptide decoy transitions too, which it does not use to detect it.
    deciding = [peak for peak in listed if _TRUTH.get(peak.detecting.strip().lower())] or listed
    marks = [_TRUTH.get(peak.decoy.strip().lower()) for peak in deciding]
    decoy = any(marks) if has_decoys else None
    record = to_record(values, functools.partial(_peaks, listed), decoy, listed[0].line, more)
    if len(listed) == 1 and spreadsheet.TOTALS.fullmatch(values.get("name") or more.get("name", "")):
        record.skip = "rows of totals"
    if None in marks:
        odd = deciding[marks.index(None)]
        record.fail(f"{shown(odd.decoy)} does not say whether this is a decoy; 0 or 1 is needed", odd.line)
    return record


def _gather(
    body: Iterator[SheetRow], width: int, columns: dict[str, int], store: sqlite3.Connection
) -> Iterator[Record]:
    """Keep each run of rows of one spectrum under its identity. Yield only the rows that are damaged."""
    kinds = {name.rstrip(_LATER) for name in columns}
    telling = set(_IDENTITY)
    if kinds.isdisjoint(_NAMING):  # nothing else tells isomers apart
        telling |= {"irt", "rtinseconds"}
    if kinds.isdisjoint(("sequence", "modified_sequence")):  # a peptide's assay may have an energy for each transition
        telling.add("collision_energy")
    identity = [place for name, place in columns.items() if name.rstrip(_LATER) in telling]
    if "decoy" in columns and "detecting" not in columns:
        identity.append(columns["decoy"])
    energy = columns.get("collision_energy", columns.get("collision_energy" + _LATER, -1))
    peak_of = operator.itemgetter(*(columns.get(name, -1) for name in _OF_A_PEAK), energy)
    needed = max(columns[name] for name in (*_OF_A_PEAK, "precursor_mz") if name in columns) + 1
    damaged: list[Record] = []

    def rows() -> Iterator[tuple[int, list[str]]]:
        for line, cells in body:
            if not any(cells) or (cells[0].startswith("#") and len(cells) < needed):
                continue
            if len(cells) < needed or any(cells[width:]):
                problem = Damage(f"the row has {len(cells)} cells, and the header {width}", line)
                damaged.append(Record(line, functools.partial(_peaks, []), damage=problem))
            else:
                yield line, cells + [""] * (width + 1 - len(cells))

    try:
        for key, run in groupby(rows(), lambda row: [row[1][place] for place in identity]):
            while some := list(islice(run, 10_000)):
                line, first = some[0]
                values = {name: first[place] for name, place in columns.items() if name not in _OF_A_PEAK}
                content = json.dumps([values, [(line, *peak_of(cells)) for line, cells in some]])
                store.execute("INSERT INTO runs VALUES (?, ?, ?)", (repr(key), line, content))
            yield from damaged
            damaged.clear()
    except spreadsheet.BrokenTable as error:
        raise Damage(f"the table cannot be read: {error.cause}", error.line) from None
    yield from damaged


def _spectra(store: sqlite3.Connection, has_decoys: bool) -> Iterator[Record]:
    store.execute("CREATE INDEX by_key ON runs (key, line)")
    for (key,) in store.execute("SELECT key FROM runs GROUP BY key ORDER BY min(line)"):
        values: dict[str, str] = {}
        listed: list[_Peak] = []
        for (content,) in store.execute("SELECT content FROM runs WHERE key = ? ORDER BY line", (key,)):
            found, peaks = json.loads(content)
            values = values or found
            listed += (_Peak(*peak) for peak in peaks)
            if len(listed) > limits.PEAKS:
                raise Damage(f"the spectrum has more peaks than the limit of {limits.PEAKS:,}", listed[0].line)
        if len({peak.mz for peak in listed}) == len({(peak.mz, peak.energy) for peak in listed}):
            yield _record(values, listed, has_decoys)
            continue
        for energy, some in groupby(sorted(listed, key=lambda peak: peak.energy), lambda peak: peak.energy):
            yield _record(values | {"collision_energy": energy}, list(some), has_decoys)  # a fragment comes twice


def parse(file: File) -> Iterator[Record]:
    lines = file.lines()
    found = _find_header(head := list(islice(lines, spreadsheet.HEAD_LINES)))
    assert found is not None
    delimiter, above = found
    rows = islice(spreadsheet.split(file.name, chain(head, lines), delimiter, strict=True), above, None)
    try:
        _, header = next(rows)
    except spreadsheet.BrokenTable as error:
        raise Damage(f"the table cannot be read: {error.cause}", error.line) from None
    columns = _find_columns(header)
    try:
        with contextlib.closing(sqlite3.connect("", check_same_thread=False)) as store:
            store.execute("CREATE TABLE runs (key TEXT, line INTEGER, content TEXT)")
            yield from _gather(rows, len(header), columns, store)
            yield from _spectra(store, "decoy" in columns)
    except sqlite3.Error as error:
        raise StorageError(f"cannot sort the rows of {file.name} in a temporary file: {error}") from None
