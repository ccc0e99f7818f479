"""Vectors in CSV or TSV files: a row for each vector, with or without a header and a column of ids."""

import contextlib
import csv
import math
import re
import sys
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dshdb.base.errors import InputError, warn
from dshdb.storage.ids import Id
from dshdb.vectors.files.chunk import Chunk, Expected

_CHUNK_CELLS = 1 << 20
_PREAMBLE = 20  # lines that may stand above the table, such as a title
_FLOAT = re.compile(r"[-+]?(?:[0-9]++(?:[.,][0-9]++|\.)?|[.,][0-9]++)(?:[eE][-+]?[0-9]++)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_TRUTH = {"true": 1, "false": 0}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-", "?", "."}
ID_NAMES = ("id", "ids", "query_id")
_ID_HEADERS = {*ID_NAMES, "name", "key", "index", ""}

_TOTALS = re.compile(r"(?i)(grand |sub)?(totals?|sums?|summe|mean|average):?")


class TableRow(NamedTuple):
    line: int
    cells: list[str]


def _value(cell: str) -> float | None:
    cell = cell.strip()
    if cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    return float(cell.replace(",", ".")) if _FLOAT.fullmatch(cell) else None


def split(lines: Iterator[str], delimiter: str) -> Iterator[TableRow]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for cells in reader:
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield TableRow(reader.line_num, cells)


def _rows(lines: Iterator[str], length: int) -> Iterator[TableRow]:
    """Split the lines by the delimiter that gives most of the first ones the width of a vector."""
    head = list(islice(lines, 3 * _PREAMBLE))

    def fit(delimiter: str) -> tuple[int, int]:
        widths = [len(cells) for _, cells in split(iter(head), delimiter)]
        return sum(width in (length, length + 1) for width in widths), sorted(widths or [0])[len(widths) // 2]

    return _without_margin(split(chain(head, lines), max("\t;,| ", key=fit)), length)


def _without_margin(rows: Iterator[TableRow], length: int) -> Iterator[TableRow]:
    """Drop the empty columns to the left of a spreadsheet's table."""
    head = list(islice(rows, 3 * _PREAMBLE))
    wide = [cells for _, cells in head if len(cells) > length]
    margin = min((next(place for place, cell in enumerate(cells) if cell.strip()) for cells in wide), default=0)
    for line, cells in chain(head, rows):
        yield TableRow(line, cells if any(map(str.strip, cells[:margin])) else cells[margin:])


class _Table:
    """A table's layout, inferred from its first rows: the header, the column of ids and the vector's columns."""

    def __init__(self, path: Path, rows: Iterator[TableRow], wanted: Expected) -> None:
        self._path = path
        self._length = wanted.length
        self._floats = wanted.floats
        self._alphabet = sys.maxsize if wanted.floats else wanted.alphabet
        self._packed = wanted.packed
        self._known = {str(symbol): symbol for symbol in range(wanted.alphabet)}
        self.columns: list[str] | None = None
        self._places: list[int] | None = None  # of the vector's columns, if they are not simply all but the id
        self._width = 0
        self._doubt = ""  # about the first number with a comma
        self._has_sure_comma = False
        head = list(islice(rows, _PREAMBLE))
        while len(head) > 1 and self._is_preamble(head[0].cells):
            line, cells = head.pop(0)
            if not cells[0].startswith(("#", "sep=")):
                warn(f"{path}, line {line}: {cells[0][:40]!r} is taken for a title, not a row")
        if not head:
            raise InputError(f"{path} is empty")
        self.id_column = 0 if len(head[0].cells) == wanted.length + 1 else None
        if self._is_header(*head[0]):
            self._read_header(head.pop(0), head, wanted.columns)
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
        if numbered and (self._packed or self._floats) and self._length > 3:  # no such vector counts up like that
            return True
        if (
            numbered
            and max(value or 0 for value in values) < self._alphabet
            and self._length > 1
            and self.id_column is None
        ):
            raise InputError(f"{self._path}, line {line}: this could be a header or a vector; add a header of names")
        return numbered and max(value or 0 for value in values) >= self._alphabet

    def _read_header(self, header: TableRow, below: list[TableRow], known: list[str] | None) -> None:
        place = f"{self._path}, line {header.line}"
        names = [name.strip() for name in header.cells]
        if below and len(names) == self._length == len(below[0].cells) - 1:
            names.insert(0, "")  # R leaves the column of row names out of its header
        named = [at for at, name in enumerate(names) if name.lower() in ID_NAMES]
        if len(names) == self._length and named:
            raise InputError(
                f"{place}: besides the id there are {len(names) - 1} columns, and the database has the length "
                f"{self._length}"
            )
        by_name = known is not None and len(set(known)) == len(known) and all(names.count(name) == 1 for name in known)
        others = [at for at, name in enumerate(names) if not by_name or name not in (known or ())]
        self.id_column = None
        if len(names) > self._length:
            self.id_column = next(iter(named + others[:1]))
        rest = [name for at, name in enumerate(names) if at != self.id_column]
        if by_name and known and rest != known:
            self._places = list(map(names.index, known))
            self._width = len(names)
            if extra := [name for name in rest if name not in known]:
                warn(f"{place}: the columns {extra[:5]} are not the database's, and are left out")
        elif len(rest) > self._length:
            raise InputError(f"{place}: {self._about_extra_columns(names, below)}")
        elif known and rest != known and all(_value(name) is None for name in rest):
            if moved := [name for name, other in zip(rest, known, strict=False) if name != other and name in known]:
                raise InputError(f"{place}: the column {moved[0]!r} is in another place than it has in the database")
            warn(f"{place}: the columns are named unlike the database's, and are taken in order")
        if len(rest) == self._length and all(_value(name) is None for name in rest):
            self.columns = rest

    def _about_extra_columns(self, names: list[str], below: list[TableRow]) -> str:
        places = [at for at in range(len(names)) if at != self.id_column]
        cells = below[-1].cells if below else []
        unfit = [names[at] for at in places if at >= len(cells) or not self._fits(_value(cells[at]))]
        which = f"; remove the extra columns, such as {unfit[0]!r}" if unfit else "; remove the extra columns"
        return f"there are {len(places)} columns besides the id, and the database has the length {self._length}{which}"

    def _fits(self, value: float | None) -> bool:
        return value is not None and (self._floats or value in range(self._alphabet))

    def _parse_quickly(self, cells: list[str]) -> bytes:
        """Raise KeyError or ValueError if the cells need a closer look."""
        if not self._floats:
            return bytes(map(self._known.__getitem__, cells))
        if "_" in "".join(cells) or not math.isfinite(sum(values := array("d", map(float, cells)))):
            raise ValueError
        return values.tobytes()

    def _number(self, line: int, column: int, cell: str) -> float:
        place = f"{self._path}, line {line}, position {column}"
        if (value := _value(cell)) is None:
            raise InputError(f"{place}: {cell[:40]!r} is not a finite number")
        if "," in cell:
            self._has_sure_comma = self._has_sure_comma or not _THOUSANDS.fullmatch(cell.strip())
            self._doubt = self._doubt or f"{place}: the comma in {cell!r} may mark decimals or thousands"
        return value

    def require_clear_commas(self) -> None:
        if self._doubt and not self._has_sure_comma:
            raise InputError(f"{self._doubt}; save the numbers with decimal points, and without groups of digits")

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

    def _refuse_other_rows(self, line: int, id: str, cells: list[str]) -> None:
        place = f"{self._path}, line {line}"
        if _TOTALS.fullmatch(id) or _TOTALS.fullmatch(cells[0].strip()):
            raise InputError(f"{place}: this looks like a row of totals; remove it, or give the vector another id")
        if len(cells) > 1 and all(_value(cell) is None for cell in cells) and not _MISSING.issuperset(cells):
            raise InputError(f"{place}: this row has no numbers, like one of units or a second header; remove it")

    def take(self, line: int, cells: list[str]) -> tuple[str, bytes]:
        has_id = self.id_column is not None
        id = "" if self.id_column is None or self.id_column >= len(cells) else cells[self.id_column].strip()
        if self._places and len(cells) <= self._width:
            cells = cells + [""] * (self._width - len(cells))
            cells = [cells[place] for place in self._places]
        elif self.id_column is not None and len(cells) > 1:
            cells = cells[: self.id_column] + cells[self.id_column + 1 :]
        if len(cells) == self._length and (not has_id or (id and not _TOTALS.fullmatch(id))):
            with contextlib.suppress(KeyError, ValueError):
                return id, self._parse_quickly(cells)
        self._refuse_other_rows(line, id, cells)
        if len(cells) != self._length:
            found = f"{len(cells)} values besides the id" if has_id else f"{len(cells)} values"
            raise InputError(
                f"{self._path}, line {line}: found {found}, and the database has the length {self._length}"
            )
        if has_id and not id:
            raise InputError(f"{self._path}, line {line}: the id is empty, as in a row of units or totals")
        if self._floats:
            return id, array("d", (self._number(line, column, cell) for column, cell in enumerate(cells))).tobytes()
        return id, bytes(self._symbol(line, column, cell) for column, cell in enumerate(cells))


def read(path: Path, lines: Iterator[str], wanted: Expected) -> Iterator[Chunk]:
    """Yield the table's rows in chunks, with any ids as text."""
    length = wanted.length
    table = _Table(path, _rows(lines, length), wanted)
    first = 0
    while rows := [table.take(*row) for row in islice(table.rows, max(1, _CHUNK_CELLS // length))]:
        vectors = np.frombuffer(b"".join(vector for _, vector in rows), float if wanted.floats else np.uint8).reshape(
            -1, length
        )
        table.require_clear_commas()
        ids: list[Id] | None = None if table.id_column is None else [id for id, _ in rows]
        yield Chunk(first, len(rows), ids, vectors, columns=table.columns)
        first += len(rows)
    if not first:
        raise InputError(f"{path} holds no vectors of the length {length}, only text")
