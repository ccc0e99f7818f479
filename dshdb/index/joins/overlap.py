"""The join of spectra by prefix filtering (as in All-Pairs), for any score that a cosine bounds. It misses no pair."""

import math
from collections.abc import Iterator

import numpy as np

from dshdb.base.arrays import offsets_of
from dshdb.base.errors import InputError
from dshdb.index.joins.work import (
    CELLS,
    FULL_LEVEL,
    LEVEL_BITS,
    PIECE,
    ROW_BITS,
    Accumulator,
    Links,
    Lists,
    Overlap,
    PairBuffer,
    Work,
    by_queries,
)
from dshdb.index.sparse.layout import FRAGMENTS, LOSSES, VALUES, RecordView, counts_at, share_of, stored_at, unit_of
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.structs import F32, I64

# Kernels that find the rows whose cosine with a row may reach a threshold.
# A query leaves its light, common entries unread, and sums the products of the others. If those have the norm P and
# the rest R, a row reaches the cosine t only if its sum reaches P × (P t − R √(1 − t²)). That holds for any matching
# in which each entry has one partner at most.


_UNREAD = 0.55  # the norm of the unread entries, as a share of the threshold
_FULL_SUM = 1 << 16
_EPOCH = 1 << 17  # each query's sums start so much above the last one's, which spares clearing them


@inlined
def _weight(overlap: Overlap, stored: RecordView, at: int) -> float:
    return math.sqrt(share_of(stored, at)) if overlap.by_share else unit_of(stored, at)


@inlined
def _level(overlap: Overlap, stored: RecordView, at: int) -> int:
    return min(int(_weight(overlap, stored, at) * FULL_LEVEL) + 1, FULL_LEVEL + 1)


@inlined
def _cell(overlap: Overlap, place: int) -> int:
    """Return the bin of a fragment or a neutral loss, which can be negative."""
    return int((place + (1 << 33)) * (1 / overlap.cell))


@inlined
def _place(stored: RecordView, at: int, channel: int) -> int:
    return stored.positions[at] if channel == FRAGMENTS else stored.precursor - stored.positions[at]


@inlined
def _cells(overlap: Overlap, stored: RecordView, at: int, channel: int) -> tuple[int, int]:
    """Return the range of bins within an entry's tolerance. It is empty if the row cannot use the channel."""
    if not overlap.channels & channel or (channel == LOSSES and not stored.precursor):
        return 0, 0
    reach = int(overlap.reach + overlap.relative_reach * stored.positions[at]) + 2
    place = _place(stored, at, channel)
    return _cell(overlap, place - reach), _cell(overlap, place + reach) + 1


@inlined
def _slot(cell: int, channel: int) -> int:
    return (cell & (CELLS // 2 - 1)) + (CELLS // 2 if channel == LOSSES else 0)


@kernel
def spread(overlap: Overlap, postings: I64) -> int:
    """Write the postings in the order of the rows, and return how many there are."""
    done = 0
    for row in range(overlap.rows.count):
        stored = stored_at(overlap.rows, VALUES, row)
        for channel in (FRAGMENTS, LOSSES):
            if overlap.channels & channel and (channel == FRAGMENTS or stored.precursor):
                for at in range(len(stored.positions)):
                    slot = _slot(_cell(overlap, _place(stored, at, channel)), channel)
                    postings[done] = (slot << ROW_BITS | row) << LEVEL_BITS | _level(overlap, stored, at)
                    done += 1
    return done


@inlined
def _unread(overlap: Overlap, stored: RecordView, costs: F32, limit: float) -> float:
    """Return the squared norm of the entries whose cost is above a limit."""
    squares = 0.0
    for at in range(len(stored.positions)):
        weight = _weight(overlap, stored, at)
        squares += weight * weight * (costs[at] > limit)
    return squares


@step
def _plan(overlap: Overlap, lists: Lists, stored: RecordView, costs: F32, least: float) -> tuple[float, int]:
    """Return the cost above which an entry stays unread, and the sum that a candidate then needs."""
    for at in range(len(stored.positions)):
        postings = 8  # finding an entry's lists costs as much as reading these
        for channel in (FRAGMENTS, LOSSES):
            first, end = _cells(overlap, stored, at, channel)
            for cell in range(first, end):
                slot = _slot(cell, channel)
                postings += lists.ends[slot + 1] - lists.ends[slot]
        weight = _weight(overlap, stored, at)
        costs[at] = postings / (weight * weight + 1e-12)
    low, high = 8.0, 1e30
    limit = 8192.0
    for _ in range(7):
        if _unread(overlap, stored, costs, limit) > (_UNREAD * least) ** 2:
            low = limit
        else:
            high = limit
        limit = math.sqrt(low * high) if high < 1e30 else 32 * low
    rest = math.sqrt(_unread(overlap, stored, costs, high))
    read = math.sqrt(1 - rest * rest)
    need = read * (read * least - rest * math.sqrt(1 - least * least))
    return high, max(int((need - 1e-4) * _FULL_SUM), 1)


@kernel
def candidates(
    overlap: Overlap, lists: Lists, least: float, first: int, end: int, scratch: Accumulator, found: PairBuffer
) -> tuple[int, int]:
    """Collect the candidates of the queries from `first` on, while there is room. Return the next query, and the number
    of pairs. The sums must be zeroed."""
    postings, sums = lists.postings, scratch.sums
    count = 0
    for query in range(first, end):
        if count + overlap.rows.count - query > len(found.first):
            return query, count
        stored = stored_at(overlap.rows, VALUES, query)
        limit, need = _plan(overlap, lists, stored, scratch.costs, least)
        base = (query - first) * _EPOCH
        enough = base + need
        before = count
        for at in range(len(stored.positions)):
            level = _level(overlap, stored, at)
            for channel in (FRAGMENTS, LOSSES):
                start, stop = _cells(overlap, stored, at, channel) if scratch.costs[at] <= limit else (0, 0)
                for cell in range(start, stop):
                    slot = _slot(cell, channel)
                    later = (slot << ROW_BITS | query + 1) << LEVEL_BITS
                    place = lists.ends[slot + 1]
                    while postings[place] >= later:
                        row = (postings[place] >> LEVEL_BITS) & ((1 << ROW_BITS) - 1)
                        old = max(sums[row], base)
                        new = min(old + ((postings[place] & 0xFFFF) * level >> 14) + 1, enough)
                        sums[row] = new
                        found.second[count] = row
                        count += (new == enough) & (old != enough)
                        place -= 1
        for at in range(before, count):
            found.first[at] = query
    return end, count


def work(overlap: Overlap, least: float) -> Work:
    """Plan the search for pairs that may score at least `least`, which is above 0. Their links have no values."""
    rows = overlap.rows.count
    if rows >= 1 << ROW_BITS:
        raise InputError(f"{rows:,} rows are too many to join at once; choose fewer with a filter")
    counts = counts_at(np.asarray(overlap.rows.records), np.asarray(overlap.rows.offsets)[:-1])
    postings = np.full(1 + int(counts.sum()) * overlap.channels.bit_count(), -1)
    postings = postings[: 1 + spread(overlap, postings[1:])]
    postings.sort()
    lists = Lists(postings=postings, ends=offsets_of(np.bincount(postings[1:] >> ROW_BITS + LEVEL_BITS, None, CELLS)))
    longest = int(counts.max())

    def run(first: int, end: int) -> Iterator[Links]:
        while first < end:
            scratch = Accumulator(sums=np.zeros(rows, np.int32), costs=np.empty(longest, np.float32))
            queries, partners = np.empty((2, PIECE + rows), np.int64)
            found = PairBuffer(first=queries, second=partners)
            first, count = candidates(overlap, lists, min(least, 1.0), first, end, scratch, found)
            yield Links(queries[:count], partners[:count])

    return by_queries(rows, run)
