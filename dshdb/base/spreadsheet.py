"""Reading tables as spreadsheets and other programs save them: with any separator, decimal commas and stray rows."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from dshdb.base import limits, textfile
from dshdb.base.errors import InputError

_HEAD_LINES = 40  # among which the header is
_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "n.d.", "nd"})
_TOTALS = re.compile(r"(?i)(grand |sub)?(totals?|sums?|summe|mean|average):?")
_GROUPED = {
    point: re.compile(rf"[-+]?[0-9]{{1,3}}([{marks} '’][0-9]{{3}})+([{point}][0-9]*)?")
    for point, marks in ((".", ","), (",", "."))
}
_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_GUARD = re.compile(r"(\A|[;,])'(?=[ \"]*+[=+\-@])")


class SheetRow(NamedTuple):
    line: int
    cells: list[str]  # stripped, and as many as the header has


class Sheet(NamedTuple):
    path: Path
    above: list[list[str]]  # the rows over the header
    header: list[str]
    rows: Iterator[SheetRow]

    def find_column(self, *names: str) -> int | None:
        """Return the place of the first of these columns that the table has. The names are folded."""
        folded = list(map(fold, self.header))
        return next((folded.index(name) for name in names if name in folded), None)

    def locate(self, row: SheetRow, column: int) -> str:
        return f"{self.path}, line {row.line}, column {self.header[column]!r}"


def fold(name: str) -> str:
    """Return a column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def unguard(cell: str) -> str:
    """Remove the apostrophes that keep the text in our own tables from being taken for a formula."""
    return _GUARD.sub(r"\1", cell) if "'" in cell else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def parse_number(cell: str, point: str) -> float:
    """Parse a number whose decimal mark is `point`. Return NaN for a missing one, and raise ValueError for text."""
    if is_missing(cell):
        return math.nan
    text = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if _GROUPED[point].fullmatch(text):
        text = re.sub(f"[^-+0-9{point}]", "", text)
    text = text.replace(point, ".")
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError(f"{cell[:40]!r} is not a number")
    return float(text)


def read_number(sheet: Sheet, row: SheetRow, column: int | None, point: str | None = None) -> float:
    """Read a cell. Without a `point`, the number is one without groups of digits, so a comma marks decimals."""
    if column is None:
        return math.nan
    try:
        return parse_number(row.cells[column], point or ("." if "." in row.cells[column] else ","))
    except ValueError as error:
        raise InputError(f"{sheet.locate(row, column)}: {error}") from None


def _split(path: Path, lines: Iterator[str], delimiter: str) -> Iterator[SheetRow]:
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_CHARACTERS))  # MS-DIAL puts a spectrum in a cell
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        for cells in reader:
            yield SheetRow(reader.line_num, [cell.strip() for cell in cells])
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def _read_lines(path: Path) -> Iterator[str]:
    with textfile.open_binary(path) as stream:
        yield from textfile.read_lines(path, textfile.blocks(path, stream))


def _list_body(path: Path, rows: Iterator[SheetRow], header: list[str], has_totals: bool) -> Iterator[SheetRow]:
    for line, cells in rows:
        first = next(filter(None, cells), None)
        if first is None or first.startswith("```") or cells[: len(header)] == header:
            continue
        if has_totals and _TOTALS.fullmatch(first):
            continue
        if has_totals and first.startswith("#") and sum(map(bool, cells)) < min(len(header), 3) and len(header) > 1:
            continue
        if any(cells[len(header) :]):
            raise InputError(f"{path}, line {line}: found {len(cells)} cells, and the header has {len(header)}")
        yield SheetRow(line, (cells + [""] * (len(header) - len(cells)))[: len(header)])


def open_sheet(path: Path, is_header: Callable[[list[str]], bool], needed: str, *, has_totals: bool = True) -> Sheet:
    """Find the separator and the header. `needed` completes the error "it has no header with ...". Without
    `has_totals`, rows that look like totals or comments are kept."""
    lines = _read_lines(path)
    head = list(islice(lines, _HEAD_LINES))
    found = []
    for delimiter in "\t;,|":
        rows = [cells for _, cells in _split(path, iter(head), delimiter)]
        place = next((at for at, cells in enumerate(rows) if any(cells) and is_header(cells)), None)
        if place is not None:
            found.append((len(rows[place]), delimiter, rows[: place + 1]))
    if not found:
        raise InputError(f"{path} has no header with {needed}" if any(map(str.strip, head)) else f"{path} is empty")
    _, delimiter, (*above, header) = max(found, key=lambda one: one[0])
    body = islice(_split(path, chain(head, lines), delimiter), len(above) + 1, None)
    first = list(islice(body, 1))
    if header[0] and first and len(first[0].cells) == len(header) + 1 and first[0].cells[-1]:
        header = ["", *header]  # R leaves the column of row names out of its header
    return Sheet(path, above, header, _list_body(path, chain(first, body), header, has_totals))
