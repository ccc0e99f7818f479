"""The pages that hold rows' metadata, and the typed columns that filters read."""

import re
import struct
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.base.metadata import ABSENT, SCALARS, Metadata, decode, look_up
from dshdb.storage import values

PAGE_ROWS = 128  # a hit checksums its page once, so pages are small
STRIPE_ROWS = 128 * PAGE_ROWS  # a row group, which shares each column's dictionary; codes fit 16 bits
_STORED_COLUMNS = 64
_COLUMN_BYTES = 80  # per row. Longer text, such as comments, would double on disk and is rarely filtered on.
_MAP = ...  # stands for any map in a column


def pack_page(rows: Sequence[bytes]) -> bytes:
    bounds = offsets_of([len(row) for row in rows]) + 4 * (len(rows) + 1)
    return b"".join((bounds.astype("<u4").tobytes(), *rows))


def in_page(page: memoryview, place: int) -> bytes:
    start, end = struct.unpack_from("<II", page, 4 * place)
    return page[start:end].tobytes()


def whole_page(page: memoryview) -> Ragged:
    (start,) = struct.unpack_from("<I", page)
    return Ragged(np.frombuffer(page, np.uint8)[start:], np.frombuffer(page[:start], "<u4").astype(np.int64) - start)


class Column:
    """One field of a row group, dictionary-encoded: row i holds `distinct[codes[i] - 1]`, or no scalar for code 0."""

    def __init__(self, distinct: list[Any], codes: Array) -> None:
        self.distinct = distinct
        self.codes = codes

    @staticmethod
    def of(rows: Sequence[Metadata], field: str) -> "Column":
        cells = [row.get(field, ABSENT) for row in rows]
        if not {str, int, float, object}.issuperset(map(type, cells)):
            # True equals 1 as a key, so booleans are wrapped to keep them apart.
            cells = [(c,) if type(c) is bool else c if type(c) in SCALARS else ABSENT for c in cells]
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(chain((ABSENT,), cells)))}
        coded = np.fromiter(map(codes.__getitem__, cells), np.uint8 if len(codes) <= 256 else np.uint16, len(cells))
        return Column([cell[0] if type(cell) is tuple else cell for cell in codes][1:], coded)

    @staticmethod
    def whole(rows: Sequence[Metadata], field: str) -> "Column":
        """Build a column that also holds lists, as tuples. Such a column is never stored."""
        if "." in field:
            rows = [{} if (value := look_up(row, field)) is ABSENT else {field: value} for row in rows]
        column = Column.of(rows, field)
        nested = [place for place in np.flatnonzero(column.codes == 0).tolist() if field in rows[place]]
        if nested:
            column.codes = column.codes.astype(np.uint16)
            codes: dict[bytes, int] = {}
            for place in nested:
                value = rows[place][field]
                if (code := codes.get(key := values.pack(value))) is None:
                    members = (one if type(one) in SCALARS else _MAP for one in value)
                    column.distinct.append(tuple(members) if type(value) is list else _MAP)
                    code = codes[key] = len(column.distinct)
                column.codes[place] = code
        return column

    def pack(self) -> bytes:
        return values.pack([self.distinct, self.codes.itemsize, self.codes.tobytes()])

    @staticmethod
    def unpack(content: memoryview) -> "Column":
        distinct, width, codes = values.unpack(content)
        return Column(distinct, np.frombuffer(codes, f"<u{width}"))


class Columns(list[tuple[int, Column]]):
    """The first row and the column of each stripe that has a field."""

    inverted: Any = None  # what filters have derived from them, which is kept as long as they are


def may_nest(packed: Ragged, field: str) -> bool:
    """Return False if the packed bytes show that no row has a list or a map in this field."""
    return bool(re.search(re.escape(values.pack(field)) + rb"[\x80-\x9f\xdc-\xdf]", packed.data.tobytes()))


class PackedColumns(NamedTuple):
    packed: dict[str, bytes | None]  # for every field; None where the column is left to be made on first use
    nested: set[str]  # fields whose stored column leaves out a list or a map


def pack_columns(packed: Sequence[bytes]) -> PackedColumns:
    """Build and pack the columns of one row group, for its commonest fields."""
    rows = list(map(decode, packed))
    fields = Counter(chain.from_iterable(rows))
    found = PackedColumns(dict.fromkeys(fields), set())
    for field, count in fields.most_common(_STORED_COLUMNS if len(rows) > PAGE_ROWS else 0):
        column = Column.of(rows, field)
        if len(content := column.pack()) <= _COLUMN_BYTES * len(rows):
            found.packed[field] = content
            if np.count_nonzero(column.codes) < count:
                found.nested.add(field)
    return found
