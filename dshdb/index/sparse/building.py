"""Kernels that pack sparse rows and list their entries."""

import math

from dshdb.arrays import Array
from dshdb.index.jit import inlined, kernel
from dshdb.index.machine import address_of, f32, i64, u8, u32, wide
from dshdb.index.sparse.layout import KEY_ORIGIN
from dshdb.index.structs import Record

ENTRY_BITS = 28  # a sort key is a list's key above an entry's number, so a segment has fewer entries than this


@inlined
def record_of(segment: Record, values: int, row: int) -> tuple[int, int]:
    """A record's address and its number of entries, which damage cannot make larger than the record."""
    start, end = i64(segment.offsets)[row], i64(segment.offsets)[row + 1]
    count = wide(u32(segment.records + start)[0])
    return segment.records + start, count if 8 + count * (5 + 4 * values) <= end - start else 0


@inlined
def symbols_of(record: int, count: int, values: int) -> int:
    return record + 8 + 4 * count * (1 + values)


@inlined
def level_of(value: float) -> int:
    """A value from 0 to 1, rounded up to a byte on a square-root scale."""
    return min(int(255 * math.sqrt(value)) + 1, 255) if 0 <= value <= 1 else 255


@kernel
def pack(
    heads: Record, entries: Record, values: int, payload: Array, bounds: Array, data: Array, offsets: Array
) -> None:
    """Write records into zeros. `bounds` delimits each row's payload."""
    for row in range(len(heads)):
        record, count = address_of(data) + offsets[row], heads[row].count
        u32(record)[0], u32(record)[1] = count, heads[row].anchor
        for at in range(count):
            entry = entries[heads[row].first + at]
            u32(record)[2 + at], u8(symbols_of(record, count, values))[at] = entry.position, entry.symbol
            if values:
                f32(record)[2 + count + at], f32(record)[2 + 2 * count + at] = entry.share, entry.unit
        size = bounds[row + 1] - bounds[row]
        source, target = u8(address_of(payload) + bounds[row]), u8(address_of(data) + offsets[row + 1] - size)
        for at in range(size):
            target[at] = source[at]


@kernel
def survey(segments: Record, values: int, terms: Array, rows: Array, histogram: Array) -> None:
    """Each row's count of entries, anchor and sum of row terms, and how often each symbol occurs."""
    for row in range(segments[0].rows):
        record, count = record_of(segments[0], values, row)
        term = 0
        for at in range(count):
            symbol = u8(symbols_of(record, count, values))[at]
            term += terms[symbol]
            histogram[symbol] += 1
        rows[0, row], rows[1, row], rows[2, row] = count, u32(record)[1], term


@kernel
def spread(
    segments: Record, values: int, cell: int, by_offset: bool, keys: Array, postings: Array, levels: Array
) -> None:
    """The sort key, posting and levels of each entry in one channel, in the order of the rows."""
    segment, done = segments[0], 0
    for row in range(segment.rows):
        record, count = record_of(segment, values, row)
        anchor = wide(u32(record)[1])
        for at in range(0 if by_offset and not anchor else count):
            position, symbol = wide(u32(record)[2 + at]), u8(symbols_of(record, count, values))[at]
            place = KEY_ORIGIN + anchor - position if by_offset else position
            keys[done] = (place // cell * segment.tiers + u8(segment.tier_of)[symbol]) << ENTRY_BITS | done
            postings[done] = row << 8 | symbol
            for kind in range(values):
                levels[kind, done] = level_of(f32(record)[2 + (1 + kind) * count + at])
            done += 1
