"""Kernels that pack sparse rows and build their postings."""

import math

from dshdb.index.engine import Rows
from dshdb.index.sparse.layout import KEY_ORIGIN, Entry, Head
from dshdb.index.sparse.records import record_of, stored_at
from dshdb.index.sparse.state import Channel, SparseSegment
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.lanes import as_u32
from dshdb.jit.structs import I64, U8, U32, Single, Span

ENTRY_BITS = 28  # a sort key is a list's key << 28 | an entry's number, so a segment has under 2^28 entries


@kernel
def pack(heads: Span[Head], entries: Span[Entry], values: int, payloads: Rows, rows: Rows) -> None:
    """Write the records into `rows`, which must be zeroed."""
    for row in range(rows.count):
        head = heads[row]
        record = record_of(rows, row)
        as_u32(record)[0] = head.count
        as_u32(record)[1] = head.precursor
        stored = stored_at(rows, values, row)
        for at in range(head.count):
            entry = entries[head.first + at]
            stored.positions[at] = entry.position
            stored.symbols[at] = entry.symbol
            if values:
                stored.values[at] = entry.share
                stored.values[head.count + at] = entry.unit
        payload = record_of(payloads, row)
        target = record[len(record) - len(payload) :]
        for at in range(len(payload)):
            target[at] = payload[at]


@kernel
def survey(rows: Rows, values: int, weights: I64, counts: I64, precursors: I64, terms: I64, histogram: I64) -> None:
    """Find each row's number of entries, precursor and sum of row terms, and count how often each symbol occurs."""
    for row in range(rows.count):
        stored = stored_at(rows, values, row)
        term = 0
        for symbol in stored.symbols:
            term += weights[symbol]
            histogram[symbol] += 1
        counts[row] = len(stored.symbols)
        precursors[row] = stored.precursor
        terms[row] = term


@inlined
def _stored_level(value: Single) -> int:
    """Quantise as `level_of` does, but take the root in single precision, which is part of the format."""
    return min(int(255 * math.sqrt(value)) + 1, 255) if 0 <= value <= 1 else 255


@kernel
def spread(
    segment: SparseSegment, values: int, cell: int, by_offset: bool, keys: I64, postings: U32, levels: U8
) -> None:
    """Write the sort key, posting and levels of each entry in one channel, in the order of the rows."""
    done = 0
    for row in range(segment.rows.count):
        stored = stored_at(segment.rows, values, row)
        count = 0 if by_offset and not stored.precursor else len(stored.positions)
        for at in range(count):
            position, symbol = stored.positions[at], stored.symbols[at]
            place = KEY_ORIGIN + stored.precursor - position if by_offset else position
            keys[done] = (place // cell * segment.tiers + segment.tier_of[symbol]) << ENTRY_BITS | done
            postings[done] = row << 8 | symbol
            for kind in range(values):
                levels[kind * len(keys) + done] = _stored_level(stored.values[kind * count + at])
            done += 1


@kernel
def thin(rows: Rows, whole: Channel, starts: U32, places: U32) -> int:
    """Record where the allowed rows' postings are, and where each filtered list starts. Return their number."""
    postings, allowed = whole.postings, rows.allowed
    last_word = len(allowed) - 1
    count = end = 0
    for number in range(len(whole.keys)):
        starts[number] = count
        first = end
        end = min(max(whole.starts[number + 1], first), len(postings))
        for at in range(first, end):
            row = postings[at] >> 8
            places[count] = at
            count += allowed[min(row >> 6, last_word)] >> (row & 63) & (row < rows.count)
    starts[len(whole.keys)] = count
    return count
