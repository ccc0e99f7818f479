"""Tables with a row for each peak, as DIA-NN, Spectronaut, OpenSWATH and FragPipe write them.

A spectrum's rows need not be adjacent, so they are gathered in a temporary SQLite file.
"""

import contextlib
import csv
import functools
import json
import operator
import re
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import NamedTuple

from dshdb.base import limits
from dshdb.base.errors import StorageError
from dshdb.spectra import fields
from dshdb.spectra.formats.entries import record_of
from dshdb.spectra.formats.records import Damage, File, Peaks, Record, shown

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
_OF_A_PEAK = ("mz", "intensity", "detecting", "decoy")
_IDENTITY = ("title", "modified_sequence", "label", "sequence", "name", "adduct", "charge", "precursor_mz", "faims_cv")
_UNKNOWN_AS_MINUS_ONE = ("ion_mobility", "collision_energy")
_DELIMITERS = "\t,;"
_PREAMBLE = 20  # lines that may stand above the header
_LONGEST_HEADER = 20_000
_TRUTH = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False, "": False, "na": False}


class _Header(NamedTuple):
    line: int
    delimiter: str
    width: int
    columns: dict[str, int]


def _header_in(lines: Iterable[str]) -> _Header | None:
    for number, line in enumerate(islice(lines, _PREAMBLE), 1):
        for delimiter in _DELIMITERS if len(line) < _LONGEST_HEADER else ():
            names = [re.sub(r"[^a-z0-9]", "", cell) for cell in line.lower().split(delimiter)]
            columns = {}
            for name, headers in _HEADERS.items():
                if present := [header for header in headers.split() if header in names]:
                    columns[name] = names.index(present[0])
            if {"mz", "intensity", "precursor_mz"}.issubset(columns):
                return _Header(number, delimiter, len(names), columns)
    return None


def is_table(head: str) -> bool:
    return _header_in(head.split("\n", _PREAMBLE)) is not None


class _Peak(NamedTuple):
    line: int
    mz: str
    intensity: str
    detecting: str
    decoy: str


def _peaks(listed: list[_Peak], _: Record) -> Peaks:
    mz = []
    intensity = []
    for peak in listed:
        position, height = fields.number_in(peak.mz.strip()), fields.number_in(peak.intensity.strip())
        if position is None or height is None:
            raise Damage(f"{shown(peak.mz)} and {shown(peak.intensity)} are no m/z and intensity", peak.line)
        mz.append(position)
        intensity.append(0.0 if height == -1 else height)  # OpenSWATH's mark for an intensity that it does not know
    return mz, intensity


def _record(values: dict[str, str], listed: list[_Peak], has_decoys: bool) -> Record:
    if "charge" in values:
        values["charge"] = values["charge"].strip().removesuffix(".0")  # as pandas writes a column with gaps
    for name in _UNKNOWN_AS_MINUS_ONE:
        if fields.number_in(values.get(name, "")) == -1:
            del values[name]
    # OpenSWATH gives a real peptide decoy transitions too, which it does not use to detect it.
    deciding = [peak for peak in listed if _TRUTH.get(peak.detecting.strip().lower())] or listed
    marks = [_TRUTH.get(peak.decoy.strip().lower()) for peak in deciding]
    record = record_of(values, functools.partial(_peaks, listed), any(marks) if has_decoys else None, listed[0].line)
    if None in marks:
        odd = deciding[marks.index(None)]
        record.fail(f"{shown(odd.decoy)} does not say whether this is a decoy; 0 or 1 is needed", odd.line)
    return record


def _gather(lines: Iterator[str], header: _Header, store: sqlite3.Connection) -> Iterator[Record]:
    """Keep each run of rows of one spectrum under its identity. Yields only the rows that are damaged."""
    columns = header.columns
    identity = [columns[name] for name in _IDENTITY if name in columns]
    if "decoy" in columns and "detecting" not in columns:
        identity.append(columns["decoy"])
    peak_of = operator.itemgetter(*(columns.get(name, -1) for name in _OF_A_PEAK))
    needed = max(columns[name] for name in (*_OF_A_PEAK, "precursor_mz") if name in columns) + 1
    reader = csv.reader((line + "\n" for line in lines), delimiter=header.delimiter, strict=True)
    damaged: list[Record] = []

    def rows() -> Iterator[tuple[int, list[str]]]:
        for cells in reader:
            line = header.line + reader.line_num
            if not any(map(str.strip, cells)) or (cells[0].startswith("#") and len(cells) < needed):
                continue
            if len(cells) < needed or any(cells[header.width :]):
                problem = Damage(f"the row has {len(cells)} cells, and the header {header.width}", line)
                damaged.append(Record(line, functools.partial(_peaks, []), damage=problem))
            else:
                yield line, cells + [""] * (header.width + 1 - len(cells))

    try:
        for key, run in groupby(rows(), lambda row: [row[1][place].strip() for place in identity]):
            while some := list(islice(run, 10_000)):
                line, first = some[0]
                values = {name: first[place] for name, place in columns.items() if name not in _OF_A_PEAK}
                content = json.dumps([values, [(line, *peak_of(cells)) for line, cells in some]])
                store.execute("INSERT INTO runs VALUES (?, ?, ?)", (repr(key), line, content))
            yield from damaged
            damaged.clear()
    except csv.Error as error:
        raise Damage(f"the table cannot be read: {error}", header.line + reader.line_num) from None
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
        yield _record(values, listed, has_decoys)


def parse(file: File) -> Iterator[Record]:
    lines = file.lines()
    header = _header_in(lines)
    assert header is not None
    try:
        with contextlib.closing(sqlite3.connect("", check_same_thread=False)) as store:
            store.execute("CREATE TABLE runs (key TEXT, line INTEGER, content TEXT)")
            yield from _gather(lines, header, store)
            yield from _spectra(store, "decoy" in header.columns)
    except sqlite3.Error as error:
        raise StorageError(f"cannot sort the rows of {file.name} in a temporary file: {error}") from None
