"""The pages that hold rows' metadata, and the typed columns that filters read."""

import re
import struct
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import msgpack
import numpy as np

from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.metadata import ABSENT, SCALARS, Metadata, list_fields, look_up
from dshdb.storage import packed, values

PAGE_ROWS = 128  # a hit checksums its page once, so pages are small
STRIPE_ROWS = 128 * PAGE_ROWS  # a row group, which shares each column's dictionary; codes fit 16 bits
_STORED_COLUMNS = 64
_COLUMN_BYTES = 80  # per row. Longer text, such as comments, would double on disk and is rarely filtered on.
_MAP = ...  # stands for any map in a column
_IS_MAP = np.isin(np.arange(256), [*range(0x80, 0x90), 0xDE, 0xDF])  # by a value's first byte


def pack_page(rows: Ragged) -> bytes:
    return (packed.list_offsets(rows) + 4 * (len(rows) + 1)).astype("<u4").tobytes() + rows.data.tobytes()


read_bounds = struct.Struct("<II").unpack_from  # of a row within its page, at four times its place


BLANK_PAGE = memoryview(np.full(PAGE_ROWS + 1, 4 * (PAGE_ROWS + 1), "<u4").tobytes())


def join_pages(pages: Sequence[memoryview]) -> Ragged:
    """Return a copy of the rows of some pages. An empty page stands for rows without metadata."""
    whole = [page or BLANK_PAGE for page in pages]
    starts = [read_bounds(page)[0] for page in whole]
    bounds = np.frombuffer(b"".join([page[:start] for page, start in zip(whole, starts, strict=True)]), "<u4")
    rows = np.frombuffer(b"".join([page[start:] for page, start in zip(whole, starts, strict=True)]), np.uint8)
    return Ragged(rows, offsets_of(np.delete(np.diff(bounds), np.cumsum(starts[:-1], dtype=int) // 4 - 1)))


class Column:
    """One field of a row group, dictionary-encoded: row i holds `distinct[codes[i] - 1]`, or nothing for code 0."""

    def __init__(self, distinct: Sequence[Any], codes: Array) -> None:
        self.distinct = distinct
        self.codes = codes

    @staticmethod
    def of(rows: Sequence[Metadata], field: str) -> "Column":
        """Build a column that is not stored. It may be of a dotted name, and holds maps too."""
        found = (look_up(row, field) if "." in field else row.get(field, ABSENT) for row in rows)
        cells = [b"" if value is ABSENT else values.pack(value) for value in found]
        codes = {cell: code for code, cell in enumerate(dict.fromkeys([b"", *cells]))}
        coded = np.fromiter(map(codes.__getitem__, cells), np.uint16, len(cells))
        return Column(_flatten(list(map(_unpack, list(codes)[1:]))), coded)

    @staticmethod
    def unpack(content: memoryview) -> "Column":
        distinct, width, codes = _unpack(content)
        return Column(_flatten(distinct), np.frombuffer(codes, f"<u{width}"))


def _unpack(content: bytes | memoryview) -> Any:
    """Lists come as tuples, which Python's collector need not walk."""
    return msgpack.unpackb(content, strict_map_key=False, use_list=False)


def _flatten(distinct: Sequence[Any]) -> Sequence[Any]:
    """Nothing within a list's members or within a map is kept."""
    kinds = set(map(type, distinct))
    if kinds <= SCALARS or (kinds == {tuple} and SCALARS.issuperset(map(type, chain.from_iterable(distinct)))):
        return distinct

    def flatten_one(value: object) -> object:
        return value if type(value) in SCALARS else _MAP

    return [tuple(map(flatten_one, value)) if type(value) is tuple else flatten_one(value) for value in distinct]


class Columns(list[tuple[int, Column]]):
    """The first row and the column of each stripe that has a field."""

    is_crowded = False  # whether they are too many to keep
    inverted: Any = None  # what filters have derived from them, which is kept as long as they are


def may_nest(rows: Ragged, field: str) -> bool:
    """Return False if the packed bytes show that no row has a list or a map in this field."""
    return bool(re.search(re.escape(values.pack(field)) + rb"[\x80-\x9f\xdc-\xdf]", rows.data.tobytes()))


class PackedColumns(NamedTuple):
    packed: dict[str, bytes | None]  # for every field; None where the column is left to be made on first use
    nested: set[str]  # fields whose stored column leaves out a map


def _pack_column(rows: Ragged, places: Array, starts: Array, ends: Array) -> bytes | None:
    numbers, firsts = packed.number_strings(rows.data, starts, ends)
    if (ends[firsts] - starts[firsts]).sum() > _COLUMN_BYTES * len(rows):
        return None
    codes = np.zeros(len(rows), np.uint8 if len(firsts) < 256 else np.uint16)
    codes[places] = numbers + 1
    packer = msgpack.Packer()
    heads = packer.pack_array_header(3) + packer.pack_array_header(len(firsts))
    distinct = packed.gather(rows.data, starts[firsts], ends[firsts]).tobytes()
    return b"".join((heads, distinct, packer.pack(codes.itemsize), packer.pack(codes.tobytes())))


def pack_columns(rows: Ragged) -> PackedColumns:
    """Build and pack the columns of one row group, for its commonest fields."""
    if len(rows) <= PAGE_ROWS:
        return PackedColumns(dict.fromkeys(sorted(list_fields(rows))), set())
    cells = packed.split_fields(rows)
    fields, firsts = packed.number_strings(rows.data, cells.names, cells.starts)
    names = list(map(values.unpack, rows.between(cells.names[firsts], cells.starts[firsts])))
    found = PackedColumns(dict.fromkeys(names), set())
    is_map = _IS_MAP[rows.data[cells.starts]]
    for number in np.argsort(-np.bincount(fields), kind="stable")[:_STORED_COLUMNS].tolist():
        own = np.flatnonzero(fields == number)
        if is_map[own].any():
            found.nested.add(names[number])
            own = own[~is_map[own]]
        found.packed[names[number]] = _pack_column(rows, cells.rows[own], cells.starts[own], cells.ends[own])
    return found
