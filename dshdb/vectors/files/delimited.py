"""Vectors in a table of text: a row for each, with or without a header, a column of ids, and fields."""

import contextlib
import math
import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dshdb.base import spreadsheet
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.base.metadata import Metadata
from dshdb.base.spreadsheet import HEAD_LINES, SheetRow
from dshdb.storage.ids import Id
from dshdb.vectors.files import layout as layouts
from dshdb.vectors.files.layout import TRUTHS, Chunk, Expected, Layout, is_name, is_value

DELIMITERS = spreadsheet.DELIMITERS + " "
_CHUNK_CELLS = 1 << 18
_ROUNDING = 0.01  # by how much of its largest value a row of totals may be off


def list_rows(path: Path, lines: Iterator[str], delimiter: str) -> Iterator[SheetRow]:
    """Yield the rows that have cells, without the empty ones at their ends."""
    for row in spreadsheet.split(path, lines, delimiter):
        while row.cells and not row.cells[-1]:
            row.cells.pop()
        if row.cells:
            yield row


def _choose_delimiter(head: list[str], length: int) -> str:
    """Prefer the delimiter that gives rows a vector's values, in cells of their own or in one."""

    def rate(rows: list[list[str]]) -> float:
        rows = [[cell for cell in cells if cell] for cells in rows[:25]]
        lists = sum(any(map(layouts.LIST.fullmatch, cells)) for cells in rows)
        wide = sum(sum(map(is_value, cells[: length + 20])) >= length for cells in rows if len(cells) >= length)
        exact = sum(len(cells) in (length, length + 1) for cells in rows)
        return 4 * lists + wide + exact + max(map(len, rows), default=0) / 1e9

    return spreadsheet.choose_delimiter(head, rate, DELIMITERS) or ","


def _without_margin(rows: Iterator[SheetRow], length: int) -> Iterator[SheetRow]:
    """Drop the empty columns to the left of a spreadsheet's table."""
    head = list(islice(rows, HEAD_LINES))
    wide = [cells for _, cells in head if len(cells) > length]
    margin = min((next(place for place, cell in enumerate(cells) if cell) for cells in wide), default=0)
    for line, cells in chain(head, rows):
        yield SheetRow(line, cells if any(cells[:margin]) else cells[margin:])


def _is_preamble(cells: list[str], below: list[str], length: int) -> bool:
    """Tell a title, a comment or word2vec's line of counts from the table's first row."""
    if any(map(layouts.LIST.fullmatch, below)):
        return not any(map(layouts.LIST.fullmatch, cells)) and (len(cells) < len(below) or cells[0].startswith("#"))
    if len(cells) == 2 and cells[0].isdigit() and cells[1] == str(length) and len(below) == length + 1 > 2:
        return True
    is_short = len(cells) < length and not any(map(is_value, cells[1:] or cells))
    return is_short or (cells[0].startswith("#") and len(cells) not in (length, length + 1))


def _read_layout(path: Path, rows: Iterator[SheetRow], wanted: Expected) -> tuple[Layout, Iterator[SheetRow]]:
    head = list(islice(rows, HEAD_LINES))
    while len(head) > 1 and _is_preamble(head[0].cells, head[1].cells, wanted.length):
        del head[0]
    if not head:
        raise InputError(f"{path} is empty")
    place, (first, *below) = f"{path}, line {head[0].line}", (cells for _, cells in head)
    if layouts.is_header(place, first, below, wanted):
        return layouts.of_header(place, first, below, wanted), chain(head[1:], rows)
    return layouts.without_header(place, first, wanted), chain(head, rows)


class _Table:
    """Turns rows into chunks."""

    def __init__(self, path: Path, layout: Layout, wanted: Expected) -> None:
        self._path = path
        self._layout = layout
        self._wanted = wanted
        self._known = {str(symbol): symbol for symbol in range(wanted.alphabet)}
        self._point: str | None = None
        self._sums = np.zeros(wanted.length)
        self.count = 0

    def _list_values(self, line: int, cells: list[str]) -> list[str]:
        layout, place = self._layout, f"{self._path}, line {line}"
        is_ragged = len(cells) > layout.width or (len(cells) < layout.width and not layout.fields)
        found = len(cells) - (layout.id is not None) - len(layout.fields)
        cells += [""] * (layout.width - len(cells))
        values = list(map(cells.__getitem__, layout.places))
        if layout.is_listed:
            if (listed := layouts.split_list(values[0])) is None or "..." in listed:
                raise InputError(f"{place}: {values[0][:40]!r} is no whole list of numbers")
            values, found = listed, len(listed)
            is_ragged = found != self._wanted.length or len(cells) > layout.width
        if is_ragged:
            self._refuse_other_rows(line, values)
            besides = "" if layout.id is None else " besides the id"
            raise InputError(
                f"{place}: found {found} values{besides}, and the database has the length {self._wanted.length}"
            )
        return values

    def _refuse_other_rows(self, line: int, values: list[str]) -> None:
        if spreadsheet.TOTALS.fullmatch(values[0]):
            self._refuse_totals(line)
        if len(values) > 1 and any(map(is_name, values)) and not any(map(is_value, values)):
            raise InputError(
                f"{self._path}, line {line}: this row has no numbers, like one of units or a second header; remove it"
            )

    def _refuse_totals(self, line: int) -> None:
        raise InputError(
            f"{self._path}, line {line}: this looks like a row of totals; remove it, or give the vector another id"
        )

    def _parse_quickly(self, values: list[str]) -> bytes:
        """Raise KeyError or ValueError if the cells need a closer look."""
        if not self._wanted.floats:
            return bytes(map(self._known.__getitem__, values))
        if self._point == "," or "_" in "".join(values):
            raise ValueError
        if not math.isfinite(sum(numbers := array("d", map(float, values)))):
            raise ValueError
        return numbers.tobytes()

    def _parse_cell(self, line: int, position: int, cell: str) -> float:
        place, alphabet = f"{self._path}, line {line}, position {position}", self._wanted.alphabet
        try:
            value = TRUTHS[cell.lower()] if cell.lower() in TRUTHS else float(spreadsheet.to_digits(cell, self._point))
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
        if self._wanted.floats:
            return value
        if value not in range(alphabet):
            raise InputError(f"{place}: {cell[:40]!r} is not a whole number from 0 to {alphabet - 1}")
        if len(self._known) < 4096:
            self._known[cell] = int(value)
        return int(value)

    def _parse(self, row: SheetRow, values: list[str]) -> bytes:
        with contextlib.suppress(KeyError, ValueError):
            return self._parse_quickly(values)
        self._refuse_other_rows(row.line, values)
        try:
            numbers = [self._parse_cell(row.line, position, cell) for position, cell in enumerate(values)]
        except InputError:
            if self._layout.id is not None and spreadsheet.TOTALS.fullmatch(row.cells[self._layout.id]):
                self._refuse_totals(row.line)
            raise
        return array("d", numbers).tobytes() if self._wanted.floats else bytes(map(int, numbers))

    def _is_total(self, vectors: Array, at: int) -> bool:
        """A word such as "mean" can be an id, so the values decide."""
        sums = self._sums + vectors[:at].sum(0)
        totals = (sums, sums / max(self.count + at, 1)) if self.count + at else ()
        return any(np.abs(vectors[at] - total).max() <= _ROUNDING * np.abs(total).max() for total in totals)

    def _read_ids(self, rows: list[SheetRow], vectors: Array, column: int) -> list[Id]:
        for at, (line, cells) in enumerate(rows):
            if not cells[column]:
                raise InputError(f"{self._path}, line {line}: the id is empty, as in a row of units or totals")
            if spreadsheet.TOTALS.fullmatch(cells[column]) and self._is_total(vectors, at):
                self._refuse_totals(line)
            if (
                self._layout.is_id_assumed
                and re.search("[.,][0-9]", cells[column])
                and layouts.is_fraction(cells[column])
            ):
                raise InputError(
                    f"{self._path}, line {line}: there is a column more than the database's length, and "
                    f'{cells[column]} is a fraction; which column holds the ids? Head it "id", or remove it'
                )
        self._sums += vectors.sum(0)
        return [cells[column] for _, cells in rows]

    def _read_fields(self, rows: list[SheetRow]) -> list[Metadata]:
        fields = self._layout.fields
        columns = [spreadsheet.type_column([cells[at] for _, cells in rows]) for at in fields.values()]
        described = (zip(fields, values, strict=True) for values in zip(*columns, strict=True))
        return [{name: value for name, value in row if value != ""} for row in described]

    def take(self, rows: list[SheetRow]) -> Chunk:
        layout = self._layout
        values = [self._list_values(*row) for row in rows]
        with_commas = (cells for cells in values if "," in "".join(cells))
        self._point = self._point or spreadsheet.choose_point(chain.from_iterable(with_commas))
        content = b"".join(map(self._parse, rows, values))
        vectors = np.frombuffer(content, float if self._wanted.floats else np.uint8).reshape(len(rows), -1)
        ids = None if layout.id is None else self._read_ids(rows, vectors, layout.id)
        self.count += len(rows)
        fields = self._read_fields(rows) if layout.fields else None
        return Chunk(self.count - len(rows), len(rows), ids, vectors, fields, layout.columns)


def read(path: Path, lines: Iterator[str], wanted: Expected) -> Iterator[Chunk]:
    """Yield the table's rows in chunks, with any ids as text."""
    head = list(islice(lines, HEAD_LINES))
    rows = list_rows(path, chain(head, lines), _choose_delimiter(head, wanted.length))
    layout, rows = _read_layout(path, _without_margin(rows, wanted.length), wanted)
    table = _Table(path, layout, wanted)
    while some := list(islice(rows, max(1, _CHUNK_CELLS // wanted.length))):
        yield table.take(some)
    if not table.count:
        raise InputError(f"{path} holds no vectors of the length {wanted.length}, only text")
