"""The one reader of tables, as spreadsheets and other programs save them: with any separator, and stray rows."""

import contextlib
import importlib.util
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from dshdb.base import limits
from dshdb.base.errors import InputError

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "n.d.", "nd"})
_GROUPED = {
    point: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{marks} '’][0-9]{{3}})+([{point}][0-9]*)?")
    for point, marks in ((".", ","), (",", "."))
}
_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_AS_WRITTEN = re.compile(r"-?(?:0|[1-9][0-9]{0,17})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")  # "007" is text
AMBIGUOUS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # its mark may be decimal, or group thousands


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def find_point(cell: str) -> str | None:
    """Return the decimal mark that a number shows by itself."""
    marks = [mark for mark in cell if mark in ".,"]
    if not marks or AMBIGUOUS.fullmatch(cell):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return marks[-1]


def to_digits(cell: str, point: str | None = None) -> str:
    """Return a number as Python spells it, or raise ValueError. `point` is the table's decimal mark, if known."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-")
    point = find_point(text) or point
    if point is None and "," in text:
        raise ValueError(f"the comma in {cell[:40]!r} may mark decimals or thousands; save it without a comma")
    point = point or "."
    if _GROUPED[point].fullmatch(text):
        text = re.sub(f"[^-+0-9{point}]", "", text)
    text = text.replace(point, ".")
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError(f"{cell[:40]!r} is not a number")
    return text


def parse(cell: str, point: str | None = None) -> float:
    """Read a number as `to_digits` does. A missing one is NaN."""
    return math.nan if is_missing(cell) else float(to_digits(cell, point))


def is_number(cell: str) -> bool:
    try:
        to_digits(cell, ".")
    except ValueError:
        return False
    return True


def choose_point(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of a table, if its numbers with commas agree on one."""
    points = {find_point(cell) for cell in cells if "," in cell and is_number(cell)} - {None}
    return points.pop() if len(points) == 1 else None


def type_column(cells: Sequence[str]) -> list[object]:
    """Return a column as numbers, if all its cells are empty or spelled as a program spells numbers."""
    if not all(_AS_WRITTEN.fullmatch(cell) for cell in cells if cell):
        return list(cells)
    return [cell and (int(cell) if cell.lstrip("-").isdigit() else float(cell)) for cell in cells]


DELIMITERS = "\t;,|"
HEAD_LINES = 60  # among which the header is
TOTALS = re.compile(r"(?i)(grand |sub)?(totals?|sums?|summe|mean|average):?")
_GUARD = re.compile(r"(\A|[;,])'(?=[ \"]*+[=+\-@])")
_QUOTED_WORD = re.compile(r'"[^"]*"(?= |\Z)|[^ ]+')


def _load_csv() -> Any:
    """Return an instance of Python's parser whose limit on a cell's size is ours, and not that of the whole process."""
    spec: Any = importlib.util.find_spec("_csv")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(limits.LINE_CHARACTERS)  # MS-DIAL puts a spectrum in a cell
    return module


_csv = _load_csv()


class SheetRow(NamedTuple):
    line: int
    cells: list[str]  # stripped


class Sheet(NamedTuple):
    path: Path
    above: list[list[str]]  # the rows over the header
    header: list[str]
    rows: Iterator[SheetRow]  # each with as many cells as the header has

    def find_column(self, *names: str) -> int | None:
        """Return the place of the first of these columns that the table has. The names are folded."""
        folded = list(map(fold, self.header))
        return next((folded.index(name) for name in names if name in folded), None)

    def locate(self, row: SheetRow, column: int) -> str:
        return f"{self.path}, line {row.line}, column {self.header[column]!r}"


class BrokenTable(InputError):
    """The quotes of a table do not pair up."""

    def __init__(self, path: Path, line: int, cause: str) -> None:
        super().__init__(path, line, cause)
        self.line = line
        self.cause = cause

    def __str__(self) -> str:
        return "{}, line {}: {}".format(*self.args)


def fold(name: str) -> str:
    """Return a column's name without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def unguard(cell: str) -> str:
    """Remove the apostrophes that keep the text in our own tables from being taken for a formula."""
    return _GUARD.sub(r"\1", cell) if "'" in cell else cell


def read_number(sheet: Sheet, row: SheetRow, column: int | None, point: str | None = None) -> float:
    """Read a cell. Without a `point`, the number is one without groups of digits, so a comma marks decimals."""
    if column is None:
        return math.nan
    try:
        return parse(row.cells[column], point or ("." if "." in row.cells[column] else ","))
    except ValueError as error:
        raise InputError(f"{sheet.locate(row, column)}: {error}") from None


def _split_words(line: str) -> list[str]:
    """R quotes its names. In a list of word vectors, a lone quote is a word."""
    line = line.replace("\t", " ")
    if '"' not in line:
        return [word for word in line.split(" ") if word]
    return [word[1:-1] if len(word) > 2 and word[0] == word[-1] == '"' else word for word in _QUOTED_WORD.findall(line)]


def split(path: Path, lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Iterator[SheetRow]:
    """Yield all rows, also the empty ones. With `strict`, a stray quote is an error."""
    if delimiter == " ":
        yield from (SheetRow(number, _split_words(line)) for number, line in enumerate(lines, 1))
        return
    ended = (line + "\n" for line in lines)
    reader = _csv.reader(ended, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=strict)
    try:
        for cells in reader:
            yield SheetRow(reader.line_num, list(map(str.strip, cells)))
    except _csv.Error as error:
        raise BrokenTable(path, reader.line_num, str(error)) from None


def choose_delimiter(
    head: list[str], rate: Callable[[list[list[str]]], float], delimiters: str = DELIMITERS
) -> str | None:
    """Return the delimiter under which the first lines get the highest rating, if that is above 0."""
    ratings = dict.fromkeys(delimiters, 0.0)
    for delimiter in delimiters:
        with contextlib.suppress(BrokenTable):
            ratings[delimiter] = rate([cells for _, cells in split(Path(), head, delimiter)])
    best = max(ratings, key=ratings.__getitem__)
    return best if ratings[best] > 0 else None


def find_header(head: list[str], is_header: Callable[[list[str]], bool]) -> tuple[str, int] | None:
    """Return the delimiter that gives the widest header, and the number of rows above that."""

    def rate(rows: list[list[str]]) -> int:
        return next((len(cells) for cells in rows if any(cells) and is_header(cells)), 0)

    if (delimiter := choose_delimiter(head, rate)) is None:
        return None
    rows = enumerate(split(Path(), head, delimiter))
    return delimiter, next(place for place, (_, cells) in rows if any(cells) and is_header(cells))


def _list_body(path: Path, rows: Iterator[SheetRow], header: list[str], has_totals: bool) -> Iterator[SheetRow]:
    for line, cells in rows:
        first = next(filter(None, cells), None)
        if first is None or first.startswith("```") or cells[: len(header)] == header:
            continue
        if has_totals and TOTALS.fullmatch(first):
            continue
        if has_totals and first.startswith("#") and sum(map(bool, cells)) < min(len(header), 3) and len(header) > 1:
            continue
        if any(cells[len(header) :]):
            raise InputError(f"{path}, line {line}: found {len(cells)} cells, and the header has {len(header)}")
        yield SheetRow(line, (cells + [""] * (len(header) - len(cells)))[: len(header)])


def open_sheet(
    path: Path, lines: Iterator[str], is_header: Callable[[list[str]], bool], needed: str, *, has_totals: bool = True
) -> Sheet:
    """Read a table that has a header. `needed` completes the error "it has no header with ...". Without `has_totals`,
    rows that look like totals or comments are kept."""
    head = list(islice(lines, HEAD_LINES))
    if (found := find_header(head, is_header)) is None:
        raise InputError(f"{path} has no header with {needed}" if any(map(str.strip, head)) else f"{path} is empty")
    delimiter, place = found
    rows = split(path, chain(head, lines), delimiter)
    *above, header = (cells for _, cells in islice(rows, place + 1))
    first = list(islice(rows, 1))
    if header[0] and first and len(first[0].cells) == len(header) + 1 and first[0].cells[-1]:
        header = ["", *header]  # R leaves the column of row names out of its header
    return Sheet(path, above, header, _list_body(path, chain(first, rows), header, has_totals))
