"""A record, as kernels read and write it."""

import math
from typing import NamedTuple

from dshdb.index.engine import Rows
from dshdb.index.sparse.layout import BY_ENTROPY, Entry
from dshdb.jit.kernels import inlined
from dshdb.jit.lanes import as_f32, as_u32
from dshdb.jit.structs import F32, U8, U32


class RecordView(NamedTuple):
    precursor: int
    positions: U32
    values: F32  # [kind, entry]
    symbols: U8


@inlined
def record_of(rows: Rows, row: int) -> U8:
    return rows.records[rows.offsets[row] : rows.offsets[row + 1]]


@inlined
def stored_at(rows: Rows, values: int, row: int) -> RecordView:
    """Return a view of a row. Damage cannot make its entries reach past its record."""
    record = record_of(rows, row)
    words = as_u32(record)
    count = words[0] if 8 + words[0] * (5 + 4 * values) <= len(record) else 0
    end = 2 + count * (1 + values)
    return RecordView(words[1], words[2 : 2 + count], as_f32(words[2 + count : end]), record[4 * end : 4 * end + count])


@inlined
def share_of(stored: RecordView, at: int) -> float:
    return stored.values[at]


@inlined
def unit_of(stored: RecordView, at: int) -> float:
    return stored.values[len(stored.positions) + at]


@inlined
def mass_of(measure: int, entry: Entry) -> float:
    """Return a query entry's part of its spectrum. The parts add up to 1."""
    return entry.share if measure == BY_ENTROPY else entry.unit * entry.unit


@inlined
def level_of(value: float) -> int:
    """Quantise a value from 0 to 1, rounding up to a byte on a square-root scale."""
    return min(int(255 * math.sqrt(value)) + 1, 255) if 0 <= value <= 1 else 255
