"""Files of binary codes: raw bytes, or text with a hexadecimal code in each line."""

import csv
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dshdb.base.errors import InputError, from_os
from dshdb.storage.ids import Id
from dshdb.vectors import codes
from dshdb.vectors.files import delimited
from dshdb.vectors.files.chunk import Chunk
from dshdb.vectors.files.delimited import TableRow

_CHUNK_ROWS = 1 << 16
_HEAD = 60  # rows among which the first code is


def read_raw(path: Path, width: int) -> Iterator[Chunk]:
    first = 0
    try:
        with open(path, "rb") as file:
            while content := file.read(_CHUNK_ROWS * width):
                if len(content) % width:
                    raise InputError(f"{path} has {first * width + len(content):,} bytes, and a code has {width}")
                yield Chunk(first, len(content) // width, None, np.frombuffer(content, np.uint8).reshape(-1, width))
                first += len(content) // width
    except OSError as error:
        raise from_os(error, f"read {path}") from None
    if not first:
        raise InputError(f"{path} is empty")


def _code_columns(cells: list[str], width: int) -> list[int]:
    return [at for at, cell in enumerate(cells) if codes.from_hex(cell, width)]


def detect_delimiter(head: list[str], width: int) -> str | None:
    """Return the delimiter, or None if the lines have no hexadecimal codes. One-byte codes are read as decimal."""
    for delimiter in "\t;,| " if width > 1 else "":
        try:
            rows = list(delimited.split(iter(head), delimiter))
        except csv.Error:
            continue
        if any(_code_columns(cells, width) for _, cells in rows):
            return delimiter
    return None


def _layout(path: Path, head: list[TableRow], width: int) -> tuple[int, int | None]:
    """Return the columns of the code and of the id, and remove the lines above the first code from `head`."""
    start = next(at for at, row in enumerate(head) if _code_columns(row.cells, width))
    above = head[:start]
    del head[:start]
    for line, cells in above:
        if any(
            len(cell) > width and codes.from_hex(cell.strip().ljust(2 * width, "0")[: 2 * width], width)
            for cell in cells
        ):
            raise InputError(f"{path}, line {line}: this code does not have {2 * width} hexadecimal digits")
    line, cells = head[0]
    names = [name.strip().lower() for name in above[-1].cells] if above and len(above[-1].cells) == len(cells) else []
    named = [at for at, name in enumerate(names) if name in delimited.ID_NAMES]
    columns = [at for at in _code_columns(cells, width) if at not in named[:1]]
    others = [at for at, cell in enumerate(cells) if cell.strip() and at not in columns]
    if len(columns) != 1 or (len(others) > 1 and not named):
        raise InputError(f'{path}, line {line}: it is unclear which columns hold the code and the id; name one "id"')
    return columns[0], next(iter(named + others), None)


def read_hex(path: Path, lines: Iterator[str], delimiter: str, width: int) -> Iterator[Chunk]:
    rows = delimited.split(lines, delimiter)
    head = list(islice(rows, _HEAD))
    code_column, id_column = _layout(path, head, width)
    rows = chain(head, rows)
    first = 0
    while some := list(islice(rows, _CHUNK_ROWS)):
        content = bytearray()
        ids: list[Id] = []
        for line, cells in some:
            cells += [""] * (max(code_column, id_column or 0) + 1 - len(cells))
            if (code := codes.from_hex(cells[code_column], width)) is None:
                raise InputError(
                    f"{path}, line {line}: {cells[code_column][:40]!r} is not {2 * width} hexadecimal digits"
                )
            content += code
            if id_column is not None:
                ids.append(cells[id_column].strip())
                if not ids[-1]:
                    raise InputError(f"{path}, line {line}: the id is empty")
        yield Chunk(first, len(some), ids or None, np.frombuffer(content, np.uint8).reshape(-1, width))
        first += len(some)
