"""Files of binary codes: raw bytes, text with a hexadecimal code in each line, or fingerprints in FPS."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from dshdb.base import spreadsheet
from dshdb.base.errors import InputError, from_os
from dshdb.base.spreadsheet import SheetRow
from dshdb.storage.ids import Id
from dshdb.vectors import inputs
from dshdb.vectors.files import delimited
from dshdb.vectors.files.layout import ID_NAMES, Chunk, Expected

_CHUNK_ROWS = 1 << 16
_FPS_BITS = 1 << 24  # that are unpacked at a time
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
    return [at for at, cell in enumerate(cells) if inputs.from_hex(cell, width)]


def detect_delimiter(head: list[str], width: int) -> str | None:
    """Return the delimiter, or None if the lines have no hexadecimal codes. One-byte codes are read as decimal."""

    def rate(rows: list[list[str]]) -> bool:
        return any(_code_columns(cells, width) for cells in rows)

    return spreadsheet.choose_delimiter(head, rate, delimited.DELIMITERS) if width > 1 else None


def _layout(path: Path, head: list[SheetRow], width: int) -> tuple[int, int | None]:
    """Return the columns of the code and of the id, and remove the lines above the first code from `head`."""
    start = next(at for at, row in enumerate(head) if _code_columns(row.cells, width))
    above = head[:start]
    del head[:start]
    for line, cells in above:
        if any(
            len(cell) > width and inputs.from_hex(cell.strip().ljust(2 * width, "0")[: 2 * width], width)
            for cell in cells
        ):
            raise InputError(f"{path}, line {line}: this code does not have {2 * width} hexadecimal digits")
    line, cells = head[0]
    names = [name.strip().lower() for name in above[-1].cells] if above and len(above[-1].cells) == len(cells) else []
    named = [at for at, name in enumerate(names) if name in ID_NAMES]
    columns = [at for at in _code_columns(cells, width) if at not in named[:1]]
    others = [at for at, cell in enumerate(cells) if cell.strip() and at not in columns]
    if len(columns) != 1 or (len(others) > 1 and not named):
        raise InputError(f'{path}, line {line}: it is unclear which columns hold the code and the id; name one "id"')
    return columns[0], next(iter(named + others), None)


def read_hex(path: Path, lines: Iterator[str], delimiter: str, width: int) -> Iterator[Chunk]:
    rows = delimited.list_rows(path, lines, delimiter)
    head = list(islice(rows, _HEAD))
    code_column, id_column = _layout(path, head, width)
    rows = chain(head, rows)
    first = 0
    while some := list(islice(rows, _CHUNK_ROWS)):
        content = bytearray()
        ids: list[Id] = []
        for line, cells in some:
            cells += [""] * (max(code_column, id_column or 0) + 1 - len(cells))
            if (code := inputs.from_hex(cells[code_column], width)) is None:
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


def read_fps(path: Path, lines: Iterator[str], wanted: Expected) -> Iterator[Chunk]:
    """FPS, the format of chemfp and Open Babel, puts bit 0 in the lowest place of the first byte."""
    bits = 8 * wanted.length if wanted.packed else wanted.length
    if wanted.floats:
        raise InputError(f"{path} holds fingerprints in FPS, and this is a database of floats")
    rows, first = _list_fingerprints(path, lines, bits), 0
    while some := list(islice(rows, max(1, _FPS_BITS // bits))):
        content = np.frombuffer(b"".join(code for code, _ in some), np.uint8).reshape(len(some), -1)
        table = np.unpackbits(content, axis=1, bitorder="little")
        if table[:, bits:].any():
            raise InputError(f"{path} has FPS fingerprints with bits beyond the database's length {bits}")
        vectors = np.packbits(table, axis=1) if wanted.packed else table[:, :bits]
        yield Chunk(first, len(some), [id for _, id in some], vectors)
        first += len(some)
    if not first:
        raise InputError(f"{path} holds no fingerprints")


def _list_fingerprints(path: Path, lines: Iterator[str], bits: int) -> Iterator[tuple[bytes, Id]]:
    width = -(-bits // 8)
    for number, line in enumerate(lines, 1):
        if line.strip() and not line.startswith("#"):
            text, id, *_ = *(line.split("\t") if "\t" in line else line.split(None, 1)), ""
            if (code := inputs.from_hex(text, width)) is None or not id.strip():
                raise InputError(
                    f"{path}, line {number}: for the database's {bits} bits, FPS has {2 * width} hexadecimal digits, a "
                    "tab and an id"
                )
            yield code, id.strip()
