"""Finding a query's posting lists, and summing them term at a time for one block of rows.

A chunk of the block is hot if it holds a high sum.
"""

import math

from dshdb.index.sparse.layout import BY_ENTROPY, BY_TABLE, FRAGMENTS, KEY_ORIGIN, LOSSES, Entry, Head, level_of
from dshdb.index.sparse.state import (
    BLOCK_ROWS,
    CHUNK_ROWS,
    MOST_LISTS,
    TOUCHED,
    Gathered,
    List,
    SparseContext,
    SparseSegment,
    Sums,
)
from dshdb.jit.kernels import inlined, step
from dshdb.jit.lanes import (
    at_most,
    equal,
    higher_bits,
    larger,
    largest,
    load,
    lowest_bit,
    prefetch,
    select,
    single,
    store,
)
from dshdb.jit.structs import F32, I64, Single, Span
from dshdb.theory.weights import SCALE


@inlined
def first_at_least(values: I64, wanted: int) -> int:
    """Return the index of the first sorted value that is at least `wanted`, by a branchless binary search."""
    first = 0
    count = len(values)
    while count > 1:
        half = count >> 1
        first += half & (values[first + half - 1] - wanted) >> 63
        count -= half
    return first + (count == 1 and values[first] < wanted)


@inlined
def code_of(entry: Entry, measure: int) -> int:
    if measure == BY_TABLE:
        return entry.symbol
    return level_of(entry.share if measure == BY_ENTROPY else entry.unit)


@step
def _gather_entry(setup: SparseContext, segment: SparseSegment, head: Head, entry: Entry, group: int, by: int) -> int:
    """Append the lists within an entry's tolerance, and return their total length; -1 if there are too many."""
    gathered = setup.scratch.gathered
    measure = setup.choices.measure
    cell = setup.tables.cell
    channel = segment.channels[by - 1]
    tiers = segment.tiers
    bounds = setup.choices.bounds[256 * code_of(entry, measure) :]
    codes = channel.levels[max(measure - 1, 0) * len(channel.postings) :]
    own_weight = (entry.direct if by == FRAGMENTS else entry.offset) / SCALE if measure == BY_TABLE else 0.0
    place = entry.position if by == FRAGMENTS else KEY_ORIGIN + head.precursor - entry.position
    last = (place + entry.reach) // cell * tiers + tiers - 1
    at = first_at_least(channel.keys, (place - entry.reach) // cell * tiers)
    length = 0
    while at < len(channel.keys) and 0 <= channel.keys[at] <= last:
        if gathered.count == MOST_LISTS:
            return -1
        end = min(channel.starts[at + 1], len(channel.postings))
        found = gathered.lists[gathered.count]
        found.postings = channel.postings[:end]
        found.codes = codes
        found.next = min(channel.starts[at], end)
        found.bounds = bounds
        found.offset = own_weight
        found.group = group + channel.keys[at] % tiers
        gathered.groups[found.group].length += end - found.next
        gathered.count += 1
        length += end - found.next
        at += 1
    return length


@step
def gather(setup: SparseContext, segment: SparseSegment, head: Head, entries: Span[Entry]) -> int:
    """Find the query's lists, and return their total length; -1 if there are too many."""
    gathered = setup.scratch.gathered
    if len(entries) * segment.tiers > MOST_LISTS:
        return -1
    for group in gathered.groups[: len(entries) * segment.tiers]:
        group.length = 0
        group.skipped = False
    gathered.count = length = 0
    for by in (FRAGMENTS, LOSSES):
        for number in range(len(entries) if head.channels & by else 0):
            more = _gather_entry(setup, segment, head, entries[number], number * segment.tiers, by)
            if more < 0:
                return -1
            length += more
    return length


NOTHING = -3e38
_DENSE = 8000  # postings in a block, from which a pass over all sums is cheaper than watching each change


@inlined
def _skip_to(listed: List, row: int) -> None:
    """Advance a list to its first posting at or after this row, by a binary search."""
    first = listed.next
    count = len(listed.postings) - first
    while count > 1:
        half = count >> 1
        first += half & (listed.postings[first + half - 1] - (row << 8)) >> 63
        count -= half
    listed.next = first + (listed.postings[first] < row << 8)


@step
def activate(gathered: Gathered, first_row: int) -> tuple[int, int]:
    """Activate the lists that are not skipped, each at its first posting from this row on. Return their number, and
    that of the postings that they have left."""
    count = left = 0
    for number in range(gathered.count):
        listed = gathered.lists[number]
        if not gathered.groups[listed.group].skipped and listed.next < len(listed.postings):
            if first_row and listed.postings[listed.next] < first_row << 8:
                _skip_to(listed, first_row)
            unread = len(listed.postings) - listed.next
            for ahead in range(0, min(unread, 64), 16):
                prefetch(listed.postings, listed.next + ahead)
            prefetch(listed.codes, listed.next)
            gathered.active[count] = number
            count += 1
            left += unread
    return count, left


@inlined
def top_of(sums: F32, first: int) -> Single:
    even = load(sums, first)
    odd = load(sums, first + 16)
    for at in range(first + 32, first + CHUNK_ROWS, 32):
        even = larger(even, load(sums, at))
        odd = larger(odd, load(sums, at + 16))
    return largest(larger(even, odd))


@inlined
def _zero_chunk(sums: F32, first: int) -> None:
    for at in range(first, first + CHUNK_ROWS, 16):
        store(sums, at, 0)


@inlined
def _add_list(setup: SparseContext, listed: List, high: int, read: int, enough: Single, watching: bool) -> int:
    """Accumulate a list's postings below `high`, and return their number plus `read`. If `watching`, record the rows
    touched, and mark the chunks in which a sum reaches `enough`."""
    sums, hot, touched = setup.scratch.sums.rows, setup.scratch.sums.hot, setup.scratch.sums.touched
    postings, bounds, codes = listed.postings, listed.bounds, listed.codes
    offset = single(listed.offset)
    least = single(0.0 if setup.tables.optional else NOTHING)
    by_table = setup.choices.measure == BY_TABLE
    at = start = listed.next
    while at < len(postings) and postings[at] < high:
        row = (postings[at] >> 8) & (BLOCK_ROWS - 1)
        value = sums[row] + (max(bounds[postings[at] & 255] + offset, least) if by_table else bounds[codes[at]])
        sums[row] = value
        if watching:
            touched[(read + at - start) & (TOUCHED - 1)] = row
            if value >= enough:
                hot[row // CHUNK_ROWS] = 1
        at += 1
    for ahead in range(16, min(at - start + 32, 256) if at > start else 0, 16):
        prefetch(postings, at + ahead)
    for ahead in range(0, min(at - start + 96, 512) if at > start and not by_table else 0, 64):
        prefetch(codes, at + ahead)
    listed.next = at
    return read + at - start


@step
def sum_block(
    setup: SparseContext, active: int, first_row: int, rows: int, gate: float, expected: int
) -> tuple[int, int]:
    """Accumulate the block's postings, about `expected` of them, and mark as hot the chunks in which a sum reaches
    `gate`. Return the number of postings, and the number of changed sums to pass to `clear`."""
    gathered, sums = setup.scratch.gathered, setup.scratch.sums
    high = (first_row + BLOCK_ROWS) << 8
    enough = single(gate * (1 - 1e-6))
    read = 0
    if gate > 0 and expected < _DENSE:
        for number in gathered.active[:active]:
            read = _add_list(setup, gathered.lists[number], high, read, enough, True)
        return read, read
    for number in gathered.active[:active]:
        read = _add_list(setup, gathered.lists[number], high, read, enough, False)
    for chunk in range(-(-min(BLOCK_ROWS, rows) // CHUNK_ROWS)):
        is_hot = top_of(sums.rows, chunk * CHUNK_ROWS) >= gate
        sums.hot[chunk] = is_hot
        if not is_hot:  # while it is in the nearest cache
            _zero_chunk(sums.rows, chunk * CHUNK_ROWS)
    return read, 0


@step
def clear(sums: Sums, rows: int, changed: int, chunks: int) -> None:
    """Zero the hot chunks, and the other sums that are still changed: one by one if they are few, or else all."""
    values = sums.rows
    if changed > TOUCHED:
        for at in range(0, min(BLOCK_ROWS, rows + CHUNK_ROWS), 16):
            store(values, at, 0)
        return
    for row in sums.touched[:changed]:
        values[row] = 0
    for first in sums.chunks[:chunks]:
        _zero_chunk(values, first)


@inlined
def _add_biases(values: F32, segment: SparseSegment, first_row: int, by_table: bool) -> None:
    """Turn the sums of a chunk into bounds, or into -inf for rows that cannot be hits."""
    allowed, is_filtered = segment.rows.allowed, len(segment.rows.allowed) > 0 and not len(segment.members)
    for at in range(0, CHUNK_ROWS, 16):
        terms = load(segment.listed_terms, first_row + at)
        lanes = ~at_most(terms, -math.inf)
        if is_filtered:
            lanes &= allowed[min((first_row + at) >> 6, len(allowed) - 1)] >> (at & 63)
        bounds = load(values, at) + terms if by_table else load(values, at)
        store(values, at, select(lanes & 0xFFFF, bounds, -math.inf))


@step
def open_chunks(sums: Sums, segment: SparseSegment, first_row: int, by_table: bool) -> int:
    """List the hot chunks, add each row's bias to its sum to make an upper bound, and return how many are hot."""
    values = sums.rows
    count = 0
    for some in range(0, BLOCK_ROWS // CHUNK_ROWS, 64):
        hot = equal(load(sums.hot, some), 1)
        store(sums.hot, some, 0)
        while hot and first_row + (some + lowest_bit(hot)) * CHUNK_ROWS < segment.listed:
            first = (some + lowest_bit(hot)) * CHUNK_ROWS
            _add_biases(values[first:], segment, first_row + first, by_table)
            sums.chunks[count] = first
            sums.tops[count] = top_of(values, first)
            count += 1
            hot = higher_bits(hot)
    store(sums.tops, count, NOTHING)
    return count
