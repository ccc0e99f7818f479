"""Summing a query's posting lists for one block of rows, and finding the chunks of it that hold a high sum."""

import numpy as np

from dshdb.index.jit import inlined, step
from dshdb.index.machine import (
    Pointer,
    equal,
    f32,
    higher_bits,
    i32,
    i64,
    larger,
    largest,
    load,
    lowest_bit,
    prefetch,
    store,
    u8,
    u32,
    wide,
)
from dshdb.index.sparse.gathering import first_at_least
from dshdb.index.sparse.layout import (
    BLOCK_ROWS,
    BY_TABLE,
    CHUNK_ROWS,
    GROUP_FIELDS,
    GROUP_SKIPPED,
    LIST_CODES,
    LIST_END,
    LIST_FIELDS,
    LIST_GROUP,
    LIST_NEXT,
    LIST_POSTINGS,
    LIST_TABLE,
    TOUCHED,
)
from dshdb.index.structs import Record

NOTHING = -3e38
_DENSE = 8000  # postings in a block, from which a pass over all sums is cheaper than watching each change


@step
def activate(setup: Record, first_row: int) -> tuple[int, int]:
    """Put the lists that are not skipped into `active`, each at its first posting from this row on. Returns
    how many they are, and the postings that they have left."""
    count, left = 0, 0
    for number in range(setup.list_count):
        one = i64(setup.lists + 8 * LIST_FIELDS * number)
        if not i64(setup.groups)[GROUP_FIELDS * one[LIST_GROUP] + GROUP_SKIPPED] and one[LIST_NEXT] < one[LIST_END]:
            postings = u32(one[LIST_POSTINGS])
            if first_row and postings[one[LIST_NEXT]] < first_row << 8:
                one[LIST_NEXT] = first_at_least(postings, one[LIST_NEXT], one[LIST_END], first_row << 8)
            for line in range(0, min(4 * (one[LIST_END] - one[LIST_NEXT]), 256), 64):
                prefetch(one[LIST_POSTINGS] + 4 * one[LIST_NEXT] + line)
            i32(setup.active)[count], count = number, count + 1
            left += one[LIST_END] - one[LIST_NEXT]
    return count, left


@inlined
def top_of(sums: Pointer, first: int) -> float:
    even, odd = load(sums, first), load(sums, first + 16)
    for at in range(first + 32, first + CHUNK_ROWS, 32):
        even, odd = larger(even, load(sums, at)), larger(odd, load(sums, at + 16))
    return float(largest(larger(even, odd)))


@inlined
def _add_list(setup: Record, number: int, high: int, read: int, enough: np.float32, watching: bool) -> int:
    """Add a list's postings below `high`. If `watching`, note their rows, and chunks whose sums are `enough`."""
    one, sums, hot, touched = (
        i64(setup.lists + 8 * LIST_FIELDS * number),
        f32(setup.sums),
        u8(setup.hot),
        i32(setup.touched),
    )
    at, end, postings, table = one[LIST_NEXT], one[LIST_END], u32(one[LIST_POSTINGS]), f32(one[LIST_TABLE])
    start, offset, codes = at, f32(setup.list_offsets)[number], u8(one[LIST_CODES])
    least, by_table = np.float32(0 if setup.optional else NOTHING), setup.measure == BY_TABLE
    while at < end and postings[at] < high:
        posting = wide(postings[at])
        row = (posting >> 8) & (BLOCK_ROWS - 1)
        value = sums[row] + (max(table[posting & 255] + offset, least) if by_table else table[codes[at]])
        sums[row] = value
        if watching:
            touched[(read + at - start) & (TOUCHED - 1)] = row
            if value >= enough:
                hot[row // CHUNK_ROWS] = 1
        at += 1
    for line in range(64, min(4 * (at - start) + 128, 1024) if at > start else 0, 64):
        prefetch(one[LIST_POSTINGS] + 4 * at + line)
    one[LIST_NEXT] = at
    return int(read + at - start)


@step
def sum_block(setup: Record, active: int, first_row: int, rows: int, gate: float, expected: int) -> tuple[int, int]:
    """Add up the block's postings, of which there are about `expected`, and mark as `hot` the chunks in which a sum
    reaches `gate`. Returns how many postings there were, and how many sums `clear` must expect."""
    high, read, enough = (first_row + BLOCK_ROWS) << 8, 0, np.float32(gate * (1 - 1e-6))
    if gate > 0 and expected < _DENSE:
        for place in range(active):
            read = _add_list(setup, i32(setup.active)[place], high, read, enough, True)
        return read, read
    for place in range(active):
        read = _add_list(setup, i32(setup.active)[place], high, read, enough, False)
    for chunk in range(-(-min(BLOCK_ROWS, rows) // CHUNK_ROWS)):
        u8(setup.hot)[chunk] = top_of(f32(setup.sums), chunk * CHUNK_ROWS) >= gate
    return read, BLOCK_ROWS


@step
def clear(setup: Record, rows: int, changed: int, chunks: int) -> None:
    """Zero the sums: those that changed if they are few, or else all."""
    sums = f32(setup.sums)
    if changed > TOUCHED:
        for at in range(0, min(BLOCK_ROWS, rows + CHUNK_ROWS), 16):
            store(sums, at, 0)
        return
    for at in range(changed):
        sums[i32(setup.touched)[at]] = 0
    for chunk in range(chunks):
        for at in range(i32(setup.chunks)[chunk], i32(setup.chunks)[chunk] + CHUNK_ROWS, 16):
            store(sums, at, 0)


@step
def open_chunks(setup: Record, segment: Record, first_row: int) -> int:
    """List the hot chunks, with their sums completed to bounds."""
    sums, bias, count = f32(setup.sums), f32(segment.bias + 4 * first_row), 0
    for some in range(0, BLOCK_ROWS // CHUNK_ROWS, 64):
        hot = equal(load(u8(setup.hot), some), 1)
        store(u8(setup.hot), some, 0)
        while hot and first_row + (some + lowest_bit(hot)) * CHUNK_ROWS < segment.rows:
            first, hot = (some + lowest_bit(hot)) * CHUNK_ROWS, higher_bits(hot)
            for at in range(first, first + CHUNK_ROWS, 16):
                store(sums, at, load(sums, at) + load(bias, at))
            i32(setup.chunks)[count], f32(setup.tops)[count], count = first, top_of(sums, first), count + 1
    store(f32(setup.tops), count, NOTHING)
    return count
