"""The feature tables of MZmine, MS-DIAL, XCMS, Compound Discoverer and Progenesis."""

import math
import re
from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base import limits, spreadsheet, textfile
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.spreadsheet import Sheet, SheetRow, fold
from dshdb.spectra.metadata.values import SECONDS_IN

_NAMED_WITH_MEASURE = (
    re.compile(r"(?i)datafile:(?P<sample>.+):(?P<measure>area|height)"),  # MZmine
    re.compile(r"(?i)(?P<sample>.+?)(?: filtered)? peak (?P<measure>area|height)"),  # its export for GNPS
    re.compile(r"(?i)(?P<measure>area): (?P<sample>.+?)(?: \(F[0-9]+\))?"),  # Compound Discoverer
)
_RUN = re.compile(r"(?i).+\.(mzml|mzxml|mzdata|cdf|raw|d|wiff2?)(\.gz)?")
# Folded names of what XCMS, CAMERA and the usual tests add after the samples.
_NO_SAMPLE = re.compile(
    r"isotopes?|adducts?|pcgroup|featuregroup|name|id|tstat|anova|metlin|comments?|notes?|(mz|rt)(med|min|max)?"
    r"|(adj(usted)?)?[pq](val(ue)?s?|adj)(adj(usted)?)?|fdr|(log2?)?(fold(change)?|fc)|mean|median|sd|r?sd|cv|vip"
)


class SampleColumns(NamedTuple):
    places: dict[str, int]  # by sample
    measure: str
    blanks: frozenset[str] = frozenset()


def _name_columns(sheet: Sheet, places: Sequence[int], names: Sequence[str] = ()) -> dict[str, int]:
    names = names or [sheet.header[place] for place in places]
    named = dict(zip(names, places, strict=True))
    if len(named) < len(places):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{sheet.path} has two columns for the sample {twice!r}")
    return named


def find_by_measure(sheet: Sheet) -> SampleColumns | None:
    matches = [
        next(filter(None, (form.fullmatch(name) for form in _NAMED_WITH_MEASURE)), None) for name in sheet.header
    ]
    for measure in ("area", "height"):
        found = {
            at: match["sample"] for at, match in enumerate(matches) if match and match["measure"].lower() == measure
        }
        if found:
            return SampleColumns(_name_columns(sheet, list(found), list(found.values())), f"peak {measure}")
    return None


def _find_msdial(sheet: Sheet) -> SampleColumns | None:
    """Rows over the header describe the samples. Under NA there follow the mean and the deviation of each class."""
    for cells in sheet.above:
        if label := next((at for at, cell in enumerate(cells) if fold(cell) in ("filetype", "type")), 0):
            kinds = {at: cells[at].lower() for at in range(label + 1, min(len(cells), len(sheet.header)))}
            places = [at for at, kind in kinds.items() if not spreadsheet.is_missing(kind)]
            blanks = frozenset(sheet.header[at] for at in places if kinds[at] == "blank")
            return SampleColumns(_name_columns(sheet, places), "MS-DIAL abundance", blanks)
    if (last := sheet.find_column("msmsspectrum")) is None:
        return None
    places = [at for at in range(last + 1, len(sheet.header)) if sheet.header.count(sheet.header[at]) == 1]
    return SampleColumns(_name_columns(sheet, [at for at in places if sheet.header[at]]), "MS-DIAL abundance")


def _find_progenesis(sheet: Sheet) -> SampleColumns | None:
    """A row over the header marks where the normalised and the raw abundances start. Both have all samples."""
    for cells in sheet.above:
        if "rawabundance" in (folded := list(map(fold, cells))):
            first = folded.index("rawabundance")
            normalised = next((at for at, name in enumerate(folded[:first]) if name.startswith("normali")), None)
            end = next((at for at in range(first + 1, len(cells)) if cells[at]), len(sheet.header))
            end = end if normalised is None else min(end, 2 * first - normalised)
            return SampleColumns(_name_columns(sheet, range(first, min(end, len(sheet.header)))), "raw abundance")
    return None


def _read_column(rows: Sequence[SheetRow], place: int) -> Array | None:
    """Return a column's numbers, or None if it is one of text."""
    cells = [row.cells[place] for row in rows if not spreadsheet.is_missing(row.cells[place])]
    if 2 * sum(map(spreadsheet.is_number, cells)) < len(cells):
        return None
    return np.array(
        [spreadsheet.parse(cell, ".") if spreadsheet.is_number(cell := row.cells[place]) else 0 for row in rows]
    )


def _skip_peak_counts(rows: Sequence[SheetRow], total: int, width: int) -> int:
    """Return the first column after those that count a feature's peaks by group, which add up to `npeaks` or less."""
    left, place = _read_column(rows, total), total + 1
    while left is not None and left.any() and place < width:
        counts = _read_column(rows, place)
        if counts is None or not counts.any() or (counts % 1).any() or (counts > left).any():
            break
        left, place = left - counts, place + 1
    return place


def _find_xcms(sheet: Sheet, rows: Sequence[SheetRow]) -> SampleColumns | None:
    """The samples are named as their files, or else follow the columns that define a feature."""
    width = len(sheet.header)
    if places := [at for at, name in enumerate(sheet.header) if _RUN.fullmatch(name)]:
        return SampleColumns(_name_columns(sheet, places), "feature abundance")
    first = max((at + 1 for at, name in enumerate(sheet.header) if fold(name) in ("peakidx", "mslevel")), default=0)
    if not first and (total := sheet.find_column("npeaks")) is not None:
        first = _skip_peak_counts(rows, total, width)
    named = [
        at
        for at in range(first or width, width)
        if sheet.header[at] and not _NO_SAMPLE.fullmatch(fold(sheet.header[at]))
    ]
    columns = {at: numbers for at in named if (numbers := _read_column(rows, at)) is not None}
    greatest = max((numbers.max() for numbers in columns.values()), default=0)
    # Beside abundances in the hundreds, a column of fractions or of signed numbers is some statistic.
    places = [at for at, one in columns.items() if greatest < 100 or not (one.min() < 0 or 0 < one.max() < 1)]
    return SampleColumns(_name_columns(sheet, places), "feature abundance") if places else None


def find_samples(sheet: Sheet, rows: Sequence[SheetRow]) -> SampleColumns:
    """`rows` are the first of the table."""
    columns = find_by_measure(sheet) or _find_msdial(sheet) or _find_progenesis(sheet) or _find_xcms(sheet, rows)
    if columns is None or not columns.places:
        raise InputError(
            f'{sheet.path} has no column for a sample: one named as its file, "FILE Peak area" or "datafile:FILE:area"'
        )
    return columns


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
    if sheet.find_column("rowretentiontime") is not None or find_by_measure(sheet):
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
    columns = find_samples(sheet, first)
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
