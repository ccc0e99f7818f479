"""Vectors in CSV or TSV files: a row for each vector, with or without a header and a column of ids."""

import csv
import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dshdb.base import textfile
from dshdb.base.errors import InputError
from dshdb.vectors.files.chunk import Chunk

_CHUNK_CELLS = 1 << 20
_PREAMBLE = 20  # lines that may stand above the table, such as a title
_FLOAT = re.compile(r"[-+]?(?:[0-9]*[.,]?[0-9]+|[0-9]+\.)(?:[eE][-+]?[0-9]+)?")
_TRUTH = {"true": 1, "false": 0}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-", "?", "."}
_ID_HEADERS = {"id", "ids", "query_id", "name", "key", "index", ""}

Row = tuple[int, list[str]]  # with its line number


def _value(cell: str) -> float | None:
    cell = cell.strip()
    if cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    return float(cell.replace(",", ".")) if _FLOAT.fullmatch(cell) else None


def _split(lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for cells in reader:
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _rows(lines: Iterator[str], length: int) -> Iterator[Row]:
    """The delimiter is the one with which most of the first lines have the width of a vector."""
    head = list(islice(lines, 3 * _PREAMBLE))

    def fit(delimiter: str) -> tuple[int, int]:
        widths = [len(cells) for _, cells in _split(iter(head), delimiter)]
        return sum(width in (length, length + 1) for width in widths), sorted(widths or [0])[len(widths) // 2]

    return _split(chain(head, lines), max("\t;,| ", key=fit))


class _Table:
    """Decides, from the first rows, whether there is a header and which column holds ids."""

    def __init__(self, path: Path, rows: Iterator[Row], length: int, alphabet: int) -> None:
        self._path = path
        self._length = length
        self._alphabet = alphabet
        self._known = {str(symbol): symbol for symbol in range(alphabet)}
        head = list(islice(rows, _PREAMBLE))
        while len(head) > 1 and self._is_preamble(head[0][1]):
            line, cells = head.pop(0)
            if not cells[0].startswith(("#", "sep=")):
                warnings.warn(f"{path}, line {line}: {cells[0][:40]!r} is taken for a title, not a row", stacklevel=1)
        if not head:
            raise InputError(f"{path} is empty")
        self.id_column = 0 if len(head[0][1]) == length + 1 else None
        if self._is_header(*head[0]):
            self._read_header(*head.pop(0), head[0][1] if head else [])
        self.rows = chain(head, rows)

    def _is_preamble(self, cells: list[str]) -> bool:
        short = len(cells) < self._length and all(_value(cell) is None for cell in cells[1:] or cells)
        return short or (cells[0].startswith("#") and len(cells) not in (self._length, self._length + 1))

    def _is_header(self, line: int, cells: list[str]) -> bool:
        values = [_value(cell) for cell in cells[-self._length :]]
        names = [
            cell for cell in cells[-self._length :] if _value(cell) is None and cell.strip().lower() not in _MISSING
        ]
        if len(names) > len(values) / 2:
            return True
        numbered = values in ([*range(self._length)], [*range(1, self._length + 1)])  # as pandas and R write them
        if numbered and self.id_column is not None and cells[0].strip().lower() in _ID_HEADERS:
            return True
        if (
            numbered
            and max(value or 0 for value in values) < self._alphabet
            and self._length > 1
            and self.id_column is None
        ):
            raise InputError(f"{self._path}, line {line}: this could be a header or a vector; add a header of names")
        return numbered and max(value or 0 for value in values) >= self._alphabet

    def _read_header(self, line: int, names: list[str], below: list[str]) -> None:
        named = [place for place, name in enumerate(names) if name.strip().lower() in ("id", "ids", "query_id")]
        if len(names) == self._length and named:
            raise InputError(
                f"{self._path}, line {line}: besides the id there are {len(names) - 1} columns, and the database has "
                f"the length {self._length}"
            )
        if self._length + 1 in (len(names), len(below)):  # R leaves the column of row names out of its header
            self.id_column = named[0] if named else 0

    def _symbol(self, line: int, column: int, cell: str) -> int:
        value = _value(cell)
        if (
            value is None
            or not (float(value).is_integer() and 0 <= value < self._alphabet)
            or re.fullmatch(r"\s*[1-9]\d*,000\s*", cell)
        ):
            raise InputError(
                f"{self._path}, line {line}, position {column}: {cell[:40]!r} is not a whole number from 0 to "
                f"{self._alphabet - 1}"
            )
        if len(self._known) < 4096:
            self._known[cell] = int(value)
        return int(value)

    def take(self, line: int, cells: list[str]) -> tuple[str, bytes]:
        has_id = self.id_column is not None
        if len(cells) != self._length + has_id:
            found = f"{len(cells) - 1} values besides the id" if has_id else f"{len(cells)} values"
            raise InputError(
                f"{self._path}, line {line}: found {found}, and the database has the length {self._length}"
            )
        id = "" if self.id_column is None else cells.pop(self.id_column).strip()
        if has_id and not id:
            raise InputError(f"{self._path}, line {line}: the id is empty")
        try:
            return id, bytes(map(self._known.__getitem__, cells))
        except KeyError:
            return id, bytes(self._symbol(line, column, cell) for column, cell in enumerate(cells))


def read(path: Path, length: int, alphabet: int) -> Iterator[Chunk]:
    """Ids are text here."""
    with textfile.opened(path) as stream:
        try:
            table = _Table(
                path, _rows(textfile.lines_of(path, textfile.blocks(path, stream)), length), length, alphabet
            )
            first = 0
            while rows := [table.take(*row) for row in islice(table.rows, max(1, _CHUNK_CELLS // length))]:
                vectors = np.frombuffer(b"".join(vector for _, vector in rows), np.uint8).reshape(-1, length)
                yield Chunk(first, len(rows), None if table.id_column is None else [id for id, _ in rows], vectors)
                first += len(rows)
        except csv.Error as error:
            raise InputError(f"{path} is not a table of vectors: {error}") from None
    if not first:
        raise InputError(f"{path} holds no vectors of the length {length}, only text")
