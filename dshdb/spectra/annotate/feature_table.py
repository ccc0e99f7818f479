"""The feature tables of MZmine, MS-DIAL, XCMS, Compound Discoverer and Progenesis."""

import math
import re
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base import limits, spreadsheet, textfile
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.spreadsheet import Sheet, SheetRow, fold
from dshdb.spectra.annotate import feature_samples
from dshdb.spectra.metadata.values import SECONDS_IN

MINUTES, SECONDS = 60.0, 1.0
_LONGEST_RUN = 300  # minutes
_LOOKED_AT = 500  # rows that show which columns are samples
_IDS = ("rowid", "alignmentid", "id", "featureid", "rownames", "featureidx", "name", "")
_MZ = ("rowmz", "averagemz", "mzmed", "mz")
_TIMES = ("rowretentiontime", "averagertmin", "rtmed", "rt", "retentiontime")
_WITH_UNIT = re.compile(
    r"(?i)(?:row |average )?(?:rt|rtmed|retention.?time) ?[\[(] ?(s|sec|seconds|min|minutes) ?[\])]"
)
# Programs whose tables are not read, each with the folded headers that show it.
_OTHERS = {"MetaboScape": {"pepmass", "rt"}, "OpenMS": {"rtcf", "mzcf"}}


class Features(NamedTuple):
    path: Path
    ids: list[str]
    mz: Array
    stated_times: Array  # [feature, time or start or end], as the table has them; NaN if it does not say
    units: tuple[float, ...]  # the seconds that those may be in, the likeliest first
    is_unit_known: bool  # even if no spectrum shows it
    samples: list[str]
    abundances: Array  # [feature, sample]; NaN where the table has none
    measure: str
    blanks: frozenset[str] = frozenset()  # the samples that the table itself marks


def _find_other_program(cells: list[str]) -> str | None:
    names = set(map(fold, cells))
    return next((program for program, own in _OTHERS.items() if own <= names and names.isdisjoint(_MZ)), None)


def _is_header(cells: list[str]) -> bool:
    names = set(map(fold, cells))
    has_time = not names.isdisjoint(_TIMES) or any(map(_WITH_UNIT.fullmatch, cells))
    return (has_time and not names.isdisjoint(_MZ)) or bool(_find_other_program(cells))


def _is_stray(row: SheetRow, mz_column: int) -> bool:
    """Tell a row of units, or a note, from a feature whose m/z is damaged."""
    numbers = sum(bool(re.fullmatch(r"[-+0-9.,eE ]*[0-9]", cell)) for cell in row.cells[: mz_column + 20])
    return numbers == 0


def _read_abundances(sheet: Sheet, row: SheetRow, places: list[int], point: str) -> list[float]:
    if point == ".":
        try:
            numbers = [float(row.cells[place] or "nan") for place in places]
            if math.inf not in numbers and -math.inf not in numbers:
                return numbers
        except ValueError:
            pass
    return [spreadsheet.read_number(sheet, row, place, point) for place in places]


def _find_time(sheet: Sheet) -> tuple[int, float | None]:
    """Return the column of times, and the unit that its header names."""
    for place, name in enumerate(sheet.header):
        if match := _WITH_UNIT.fullmatch(name):
            return place, SECONDS_IN[match[1].lower()]
    place = sheet.find_column(*_TIMES) or 0
    return place, MINUTES if fold(sheet.header[place]) == "averagertmin" else None


def _list_units(sheet: Sheet, named: float | None, last: float) -> tuple[tuple[float, ...], bool]:
    """MZmine writes minutes. XCMS writes seconds, which its users often convert."""
    if named:
        return (named,), True
    if sheet.find_column("rowretentiontime") is not None or feature_samples.find_by_measure(sheet):
        return (MINUTES, SECONDS), last <= _LONGEST_RUN
    return (SECONDS, MINUTES), last > _LONGEST_RUN


def read_features(path: Path, encoding: str | None = None) -> Features:
    needed = "an m/z and a retention time, as the feature tables of MZmine, MS-DIAL and XCMS have"
    sheet = spreadsheet.open_sheet(path, textfile.open_lines(path, encoding), _is_header, needed)
    if program := _find_other_program(sheet.header):
        raise InputError(
            f'{path} is a table of {program}, which dshdb does not read; give it the columns "id", "mz" for the '
            'ion\'s m/z, "rt (s)", and one for each sample, named as its file'
        )
    mz_column, (time_column, unit) = sheet.find_column(*_MZ) or 0, _find_time(sheet)
    rows = (row for row in sheet.rows if not _is_stray(row, mz_column))
    first = list(islice(rows, _LOOKED_AT))
    if not first:
        raise InputError(f"{path} holds no features")
    columns = feature_samples.find_samples(sheet, first)
    ends = sheet.find_column("rtrangemin"), sheet.find_column("rtrangemax")
    # Compound Discoverer's column Name holds annotations, which repeat.
    id_column = None if sheet.find_column("calcmw") is not None else sheet.find_column(*_IDS)
    if columns.measure == "raw abundance":
        id_column = sheet.find_column("compound")
    places = list(columns.places.values())
    lines: dict[str, int] = {}
    numbers, abundances = [], []
    point = None  # an m/z has decimals and no groups of digits, so it shows the table's decimal mark
    for row in chain(first, rows):
        id = (row.cells[id_column] if id_column is not None else "") or str(len(lines) + 1)
        if lines.setdefault(id, row.line) != row.line:
            raise InputError(f"{path}, line {row.line}: the feature id {id[:60]!r} is also in line {lines[id]}")
        if len(id) > limits.ID_BYTES:
            raise InputError(f"{path}, line {row.line}: the feature id is longer than the limit of {limits.ID_BYTES:,}")
        cell = row.cells[mz_column]
        point = point or max(".,", key=cell.rfind) if re.search("[.,]", cell) else point
        numbers.append([spreadsheet.read_number(sheet, row, at, point) for at in (mz_column, time_column, *ends)])
        if not (numbers[-1][0] > 0 and numbers[-1][1] >= 0):
            raise InputError(f"{path}, line {row.line}: the feature {id[:60]!r} lacks its m/z or its retention time")
        abundances.append(np.array(_read_abundances(sheet, row, places, point or ".")))
    table = np.array(numbers)
    units = _list_units(sheet, unit, table[:, 1].max())
    return Features(
        path, list(lines), table[:, 0], table[:, 1:], *units, list(columns.places), np.array(abundances), *columns[1:]
    )
