"""Which columns of a feature table are samples, as each program lays them out."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dshdb.base import numerals
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.spreadsheet import Sheet, SheetRow, fold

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
            places = [at for at, kind in kinds.items() if not numerals.is_missing(kind)]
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
    cells = [row.cells[place] for row in rows if not numerals.is_missing(row.cells[place])]
    if 2 * sum(map(numerals.is_number, cells)) < len(cells):
        return None
    return np.array([numerals.parse(cell, ".") if numerals.is_number(cell := row.cells[place]) else 0 for row in rows])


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
