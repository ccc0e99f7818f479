"""Packing sparse rows, building their postings, and cutting those down to the rows of a narrow filter."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dshdb.base.arrays import Array
from dshdb.index.engine import Rows, Searcher
from dshdb.index.sparse.layout import KEY_ORIGIN, Entry, Head, record_of, stored_at
from dshdb.index.sparse.state import CHUNK_ROWS, Channel, SparseSegment
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.lanes import as_u32
from dshdb.jit.structs import I64, U8, U32, Single, Span, aligned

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


# A cache of posting lists cut down to the rows of a narrow filter. It is built after enough queries with that filter.
# Such rows are searched exactly, before and after, so no result depends on when that happens.


_NARROW = 8  # a filter that keeps one row in this many, or fewer
_QUERIES = 256  # so many lose about as much time on the full lists as filtering the lists costs

Variants = Sequence[Sequence[SparseSegment]]


def is_narrow(allowed: int, rows: int) -> bool:
    return 0 < allowed * _NARROW <= rows


def pad_terms(terms: Array) -> Array:
    padded = aligned(-(-len(terms) // CHUNK_ROWS) * CHUNK_ROWS, np.float32)
    padded[: len(terms)] = terms
    padded[len(terms) :] = -np.inf
    return padded


def _channel(segment: SparseSegment, whole: Channel, numbers: Array) -> Channel:
    starts = np.empty(len(whole.starts), np.uint32)
    places = np.empty(len(whole.postings) + 1, np.uint32)  # only the pages that are needed are touched
    places = places[: thin(segment.rows, whole, starts, places)]
    postings = np.asarray(whole.postings)[places]
    return Channel(
        keys=whole.keys,
        starts=starts,
        postings=numbers[postings >> 8] << 8 | postings & 255,
        levels=np.asarray(whole.levels).reshape(-1, max(len(whole.postings), 1))[:, places].flatten(),
    )


def _filter_postings(segment: SparseSegment) -> SparseSegment:
    if not segment.narrow:
        return segment
    members = np.flatnonzero(np.unpackbits(np.asarray(segment.rows.allowed).view(np.uint8), bitorder="little"))
    numbers = np.zeros(segment.rows.count, np.uint32)
    numbers[members] = np.arange(len(members))
    return segment.replace(
        channels=[_channel(segment, channel, numbers) for channel in segment.channels],
        members=members.astype(np.int32),
        listed=len(members),
        listed_terms=pad_terms(np.asarray(segment.row_terms)[members]),
    )


def build_searcher(variants: Variants, make: Callable[[Variants], Searcher]) -> Searcher:
    searcher = make(variants)
    if any(segment.narrow for variant in variants for segment in variant):
        searcher.replace_after(_QUERIES, lambda: make([list(map(_filter_postings, variant)) for variant in variants]))
    return searcher
