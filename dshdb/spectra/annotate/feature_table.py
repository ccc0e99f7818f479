"""The feature tables of MZmine, MS-DIAL and XCMS."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base import spreadsheet
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, warn
from dshdb.base.spreadsheet import Sheet, SheetRow, fold

_LONGEST_RUN = 300  # minutes
_IDS = ("rowid", "alignmentid", "id", "featureid", "rownames", "featureidx", "name", "")
_MZ = ("rowmz", "averagemz", "mzmed", "mz")
# The seconds in each column's unit. XCMS has `rtmed` in seconds, or `rt` beside `npeaks`; MZmine has `rt` in minutes.
_TIMES = {"rowretentiontime": 60, "averagertmin": 60, "rtmed": 1, "rt": 60}
_FULL_EXPORT = re.compile(r"(?i)datafile:(?P<sample>.+):(?P<measure>area|height)")
_GNPS_EXPORT = re.compile(r"(?i)(?P<sample>.+?)(?: filtered)? peak (?P<measure>area|height)")
_RUN = re.compile(r"(?i).+\.(mzml|mzxml|mzdata|cdf|raw|d|wiff2?)(\.gz)?")


class Features(NamedTuple):
    path: Path
    ids: list[str]
    mz: Array
    times: Array  # seconds
    spans: Array  # [feature, start or end] of the peak; NaN if the table does not say
    samples: list[str]
    abundances: Array  # [feature, sample]; NaN where the table has none
    measure: str
    blanks: frozenset[str] = frozenset()  # the samples that the table itself marks


class _Columns(NamedTuple):
    places: dict[str, int]  # by sample
    measure: str
    blanks: frozenset[str] = frozenset()


def _is_header(cells: list[str]) -> bool:
    names = set(map(fold, cells))
    return not names.isdisjoint(_MZ) and not names.isdisjoint(_TIMES)


def _name_columns(sheet: Sheet, places: list[int], name_of: Callable[[str], str] = str) -> dict[str, int]:
    named = {name_of(sheet.header[place]): place for place in places}
    if len(named) < len(places):
        twice = next(name for place in places if named[name := name_of(sheet.header[place])] != place)
        raise InputError(f"{sheet.path} has two columns for the sample {twice!r}")
    return named


def _find_mzmine_samples(sheet: Sheet) -> _Columns | None:
    matches = [_FULL_EXPORT.fullmatch(name) or _GNPS_EXPORT.fullmatch(name) for name in sheet.header]
    for measure in ("area", "height"):
        found = {place: match for place, match in enumerate(matches) if match and match["measure"].lower() == measure}
        if found:
            names = {match[0]: match["sample"] for match in found.values()}
            return _Columns(_name_columns(sheet, list(found), names.__getitem__), f"peak {measure}")
    return None


def _find_msdial_samples(sheet: Sheet) -> _Columns | None:
    """Rows over the header describe the samples. Under NA there follow the mean and the deviation of each class."""
    for cells in sheet.above:
        if label := next((at for at, cell in enumerate(cells) if fold(cell) in ("filetype", "type")), 0):
            kinds = {at: cells[at].lower() for at in range(label + 1, min(len(cells), len(sheet.header)))}
            places = [at for at, kind in kinds.items() if not spreadsheet.is_missing(kind)]
            blanks = frozenset(sheet.header[at] for at in places if kinds[at] == "blank")
            return _Columns(_name_columns(sheet, places), "MS-DIAL abundance", blanks)
    if (last := sheet.find_column("msmsspectrum")) is None:
        return None
    places = [at for at in range(last + 1, len(sheet.header)) if sheet.header.count(sheet.header[at]) == 1]
    return _Columns(_name_columns(sheet, [at for at in places if sheet.header[at]]), "MS-DIAL abundance")


def _find_xcms_samples(sheet: Sheet) -> _Columns | None:
    """The samples are named as their files. Before them stand the peak counts of each group, which are no samples."""
    places = [at for at, name in enumerate(sheet.header) if _RUN.fullmatch(name)]
    last = max((at for at, name in enumerate(sheet.header) if fold(name) in ("peakidx", "mslevel")), default=None)
    if not places and last is not None:
        places = [at for at in range(last + 1, len(sheet.header)) if sheet.header[at]]
    return _Columns(_name_columns(sheet, places), "feature abundance") if places else None


def _is_stray(row: SheetRow, mz_column: int) -> bool:
    """Tell a row of units, or a note, from a feature whose m/z is damaged."""
    numbers = sum(bool(re.fullmatch(r"[-+0-9.,eE ]*[0-9]", cell)) for cell in row.cells[: mz_column + 20])
    return numbers == 0


def _read_abundances(sheet: Sheet, row: SheetRow, places: list[int], point: str) -> list[float]:
    if point == ".":
        try:
            numbers = [float(row.cells[place] or "nan") for place in places]
            if math.inf not in numbers:
                return numbers
        except ValueError:
            pass
    return [spreadsheet.read_number(sheet, row, place, point) for place in places]


def _choose_time(sheet: Sheet) -> tuple[int, float]:
    name, unit = next((name, unit) for name, unit in _TIMES.items() if sheet.find_column(name) is not None)
    return sheet.find_column(name) or 0, 1 if name == "rt" and sheet.find_column("npeaks") is not None else unit


def read_features(path: Path) -> Features:
    needed = "an m/z and a retention time, as the feature tables of MZmine, MS-DIAL and XCMS have"
    sheet = spreadsheet.open_sheet(path, _is_header, needed)
    columns = _find_mzmine_samples(sheet) or _find_msdial_samples(sheet) or _find_xcms_samples(sheet)
    if columns is None or not columns.places:
        raise InputError(
            f'{path} has no column for a sample: one named as its file, "FILE Peak area" or "datafile:FILE:area"'
        )
    mz_column, (time_column, unit) = sheet.find_column(*_MZ) or 0, _choose_time(sheet)
    ends = sheet.find_column("rtrangemin"), sheet.find_column("rtrangemax")
    id_column, places = sheet.find_column(*_IDS), list(columns.places.values())
    lines: dict[str, int] = {}
    numbers, abundances = [], []
    point = None  # an m/z has decimals and no groups of digits, so it shows the table's decimal mark
    for row in (row for row in sheet.rows if not _is_stray(row, mz_column)):
        id = (row.cells[id_column] if id_column is not None else "") or str(len(lines) + 1)
        if lines.setdefault(id, row.line) != row.line:
            raise InputError(f"{path}, line {row.line}: the feature id {id!r} is also in line {lines[id]}")
        cell = row.cells[mz_column]
        point = point or max(".,", key=cell.rfind) if re.search("[.,]", cell) else point
        numbers.append([spreadsheet.read_number(sheet, row, at, point) for at in (mz_column, time_column, *ends)])
        if not (numbers[-1][0] > 0 and numbers[-1][1] >= 0):
            raise InputError(f"{path}, line {row.line}: the feature {id!r} lacks its m/z or its retention time")
        abundances.append(np.array(_read_abundances(sheet, row, places, point or ".")))
    if not lines:
        raise InputError(f"{path} holds no features")
    table = np.array(numbers)
    if unit == 60 and table[:, 1].max() > _LONGEST_RUN:
        warn(f"{path} has retention times of over {_LONGEST_RUN}, so they are taken as seconds and not as minutes")
        unit = 1
    samples, times = list(columns.places), table[:, 1:] * unit
    return Features(
        path, list(lines), table[:, 0], times[:, 0], times[:, 1:], samples, np.array(abundances), *columns[1:]
    )
