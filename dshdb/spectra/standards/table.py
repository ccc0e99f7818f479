"""The table of standards, with whatever headers its author gave it."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dshdb.base import spreadsheet, textfile
from dshdb.base.errors import InputError
from dshdb.base.spreadsheet import Sheet, SheetRow, fold
from dshdb.spectra.chemistry import formulas
from dshdb.spectra.metadata import inchi

# Each field's headers, folded. An earlier pattern wins.
_HEADERS = {
    "name": (
        "(compound|standard|metabolite|analyte|chemical|substance|common|primary)?names?",
        "compound|standard|metabolite|analyte|substance|molecule",
        "(molecule|precursor|product|iupac|trivial|systematic|preferred|full|short|target|item)name",
        "(?!.*(file|sample|run|raw|data|list|plate|suppl|vendor|manufact|mix|batch|pool|group|class|project|user)).*name",
    ),
    "formula": ("(molecular|chemical|sum|neutral|mol|compound|summen)?form(ula|el)|mf", ".*formula.*|composition"),
    "smiles": ("(canonical|isomeric)?smiles?(code|string)?", ".*smiles.*|structure"),
    "inchi": ("(std|standard)?inchi(code|string)?",),
    "inchikey": (".*inchikey",),
    "adduct": ("adducts?|precursortype|iontype|ions?|ionspecies", "(?!.*(mz|mass)).*adduct.*"),
    "file": ("(raw|data|mzml|source|run)?file(name|s|path)?|runs?(name)?|mzml", ".*file.*|sample(name)?|mix(ture)?"),
    "time": (
        r"(expected|exp|known|approx)?(rt|tr|ret(ention)?time)(expected)?(in)?(m|min|mins|minutes?|s|sec|secs|seconds?)?",
        "(?!.*(window|toler|index|start|end|delta|error|width|range|shift|diff))"
        "(.*retentiontime.*|(explicit|ref(erence)?|measured|observed|average|mean|lib(rary)?|target|standard)rt.*)",
        "time(min|s|sec)?",
    ),
}
_UNITS = {60.0: "m|mins?|minutes?", 1.0: "s|secs?|seconds?"}
_UNIT = re.compile(rf"(?i)(?:^|(?<=\d))\s*[\[(]?({'|'.join(_UNITS.values())})\.?[\])]?$")
# At the end of a header. A single letter must stand apart, or the plural of "time" would be seconds.
_UNIT_IN_HEADER = re.compile(r"(?i)(mins?|minutes?|secs?|seconds?|(?<![a-z])[ms])[\W_]*$")
_OURS = frozenset(
    {
        "id",
        "method",
        "origin",
        "scans",
        "collision_energy",
        "precursor_mz",
        "charge",
        "ion_mode",
        "retention_time",
        "standards_table",
        *_HEADERS,
    }
)


class Standard(NamedTuple):
    name: str
    line: int
    fields: dict[str, str]  # its formula and structure, and the cells of all other columns
    adducts: list[str]
    files: list[str]
    time: float  # as the table has it; NaN if it has none


class Standards(NamedTuple):
    path: Path
    rows: list[Standard]
    time_unit: float | None  # in seconds, if the table names one


def _find_columns(header: Sequence[str]) -> dict[str, int]:
    folded, found = list(map(fold, header)), dict[str, int]()
    for field, patterns in _HEADERS.items():
        places = (at for one in patterns for at, name in enumerate(folded) if re.fullmatch(one, name))
        if (place := next((at for at in places if at not in found.values()), None)) is not None:
            found[field] = place
    return found


def _is_header(cells: list[str]) -> bool:
    columns = _find_columns(cells)
    return "name" in columns and not columns.keys().isdisjoint(("formula", "smiles", "inchi"))


def _split(cell: str, separators: str) -> list[str]:
    return [part.strip() for part in re.split(separators, cell) if part.strip()]


def _read_row(sheet: Sheet, row: SheetRow, columns: dict[str, int]) -> Standard | None:
    texts = ["" if spreadsheet.is_missing(cell) else spreadsheet.unguard(cell) for cell in row.cells]
    cells = {field: texts[place] for field, place in columns.items() if texts[place]}
    if cells.keys() <= {"name"} and sum(map(bool, texts)) <= 1 and not (cells and len(sheet.header) <= 2):
        return None  # a heading or a note
    if "name" not in cells:
        raise InputError(f"{sheet.path}, line {row.line}: the standard has no name")
    adducts = _split(cells.get("adduct", ""), r"[;,|/]|(?<=[-+\]])\s+(?=\[)")
    for adduct in (adduct for adduct in adducts if formulas.parse_adduct(adduct, 1) is None):
        raise InputError(f"{sheet.locate(row, columns['adduct'])}: {adduct!r} is no adduct such as [M+H]+")
    if cells.get("smiles", "").startswith("InChI="):
        cells["inchi"] = cells.pop("smiles")
    names = {
        place: re.sub(r"\s+", "_", name.lower())
        for place, name in enumerate(sheet.header)
        if place not in columns.values()
    }
    fields = {name: texts[place] for place, name in names.items() if name and name not in _OURS and texts[place]}
    fields |= {field: cells[field] for field in ("formula", "smiles", "inchi") if field in cells}
    fields |= {"inchikey": key} if (key := inchi.find_key(cells.get("inchikey", ""))) else {}
    return Standard(
        cells["name"],
        row.line,
        fields,
        adducts,
        _split(cells.get("file", ""), "[;|]"),
        _read_time(sheet, row, columns.get("time")),
    )


def _read_time(sheet: Sheet, row: SheetRow, column: int | None) -> float:
    cells = [_UNIT.sub("", cell) if at == column else cell for at, cell in enumerate(row.cells)]
    time = spreadsheet.read_number(sheet, row._replace(cells=cells), column)
    return time if time > 0 else math.nan


def _find_time_unit(sheet: Sheet, rows: Sequence[SheetRow], column: int) -> float | None:
    """The unit may stand in the header, in a row of units, or after each number."""
    found = [_UNIT_IN_HEADER.search(sheet.header[column]), *(_UNIT.search(row.cells[column]) for row in rows)]
    units = {
        unit for match in found if match for unit, names in _UNITS.items() if re.fullmatch(names, match[1].lower())
    }
    if len(units) > 1:
        raise InputError(f"{sheet.path} has times both in minutes and in seconds")
    return next(iter(units), None)


def _require_own_names(sheet: Sheet, column: int, rows: Sequence[Standard]) -> None:
    """A name is part of an id, so of two compounds with one name only one would be stored."""
    first: dict[str, Standard] = {}
    for row in rows:
        other = first.setdefault(row.name, row)
        shared = [field for field in ("formula", "inchikey") if field in row.fields and field in other.fields]
        if any(row.fields[field] != other.fields[field] for field in shared) or abs(row.time / other.time - 1) > 0.1:
            raise InputError(
                f"{sheet.path}, lines {other.line} and {row.line}: two compounds have the name {row.name!r} in the "
                f'column {sheet.header[column]!r}; give each its own, in a column headed "name"'
            )


def read_standards(path: Path, encoding: str | None = None) -> Standards:
    sheet = spreadsheet.open_sheet(
        path, textfile.open_lines(path, encoding), _is_header, "a name, and a formula, SMILES or InChI"
    )
    columns, lines = _find_columns(sheet.header), list(sheet.rows)
    time = columns.get("time")
    listed = [row for row in lines if time is None or not _UNIT.fullmatch(row.cells[time])]  # not the row of units
    rows = [standard for row in listed if (standard := _read_row(sheet, row, columns))]
    if not rows:
        raise InputError(f"{path} lists no standard")
    _require_own_names(sheet, columns["name"], rows)
    return Standards(path, rows, None if time is None else _find_time_unit(sheet, lines, time))
