"""Where a spectrum was seen: all its matches, counted by file or by other fields."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from dshdb.base import sheets
from dshdb.base.errors import InputError
from dshdb.base.sheets import Line
from dshdb.core import results
from dshdb.spectra.engine.options import SpectralOptions
from dshdb.spectra.engine.table import SpectrumTable
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.spectrum import Spectrum

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ("spectra", "best_score", "best_id", "best_scan", "best_retention_time", "highest_precursor_intensity")

Groups = dict[tuple[object, ...], Line]


class Occurrences(list[Line]):
    """A dict for each group of matches, with the keys `columns`. The group with the most `spectra` comes first."""

    def __init__(self, lines: Iterable[Line] = (), columns: Sequence[str] = COLUMNS) -> None:
        super().__init__(lines)
        self.columns = tuple(columns)

    def to_pandas(self) -> "DataFrame":
        """Return the groups as a DataFrame."""
        return results.to_frame(list(self), self.columns)


def check_fields(by: object) -> list[str]:
    fields = list(by) if isinstance(by, list | tuple) else [by]
    if not fields or not all(isinstance(field, str) and field.lower() not in COLUMNS for field in fields):
        raise InputError(f'by must name a field, such as "file", or several, not {by!r}')
    return list(dict.fromkeys(str(field).lower() for field in fields))


def _include(groups: Groups, key: tuple[object, ...], line: dict[str, Any]) -> None:
    known: dict[str, Any] = groups.setdefault(key, line)
    if known is not line:
        heights = known[COLUMNS[-1]], line[COLUMNS[-1]]
        totals = {"spectra": known["spectra"] + line["spectra"], COLUMNS[-1]: max(heights, key=lambda one: one or 0)}
        groups[key] = min(known, line, key=lambda one: (-one["best_score"], one["best_id"])) | totals


def count_in_table(table: SpectrumTable, query: Spectrum, options: SpectralOptions, by: Sequence[str]) -> Groups:
    groups: Groups = {}
    hits = table.search([query], options)
    hits.reverse()
    while hits:  # each holds on to its metadata once that is decoded
        hit = hits.pop()
        fields, height = hit.metadata, to_number(hit.metadata.get("precursor_intensity"))
        values = list(map(fields.get, by))
        key = tuple(sheets.as_json(value) if isinstance(value, list | dict) else value for value in values)
        cells = 1, hit.score, hit.id, fields.get("scan"), fields.get("retention_time"), height if height > 0 else None
        _include(groups, key, dict(zip((*by, *COLUMNS), (*values, *cells), strict=True)))
    return groups


def merge(parts: Iterable[Groups], by: Sequence[str]) -> Occurrences:
    groups: Groups = {}
    for part in parts:
        for key, line in part.items():
            _include(groups, key, line)
    lines: list[dict[str, Any]] = list(groups.values())
    lines.sort(key=lambda line: (-line["spectra"], -line["best_score"], line["best_id"]))
    return Occurrences(lines, (*by, *COLUMNS))
